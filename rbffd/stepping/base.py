"""The records that describe a time stepper and a treatment of obstacles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError
from rbffd.stepping.system import ObstacleStep, Steps, System

# advance(system, values, start, end, steps) yields the time and the values after each step.
Advance = Callable[[System, Array, float, float, int], Steps]

_SAME_TIME = 1e-6  # relative: more than the rounding in any sum of steps


def checked_steps(advance: Advance, system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Yield the steps of a user's stepper, and refuse them if they have another form or do not finish at `end`."""
    if isinstance(advance, type) and "__call__" in vars(advance):
        raise InputError(f"stepper is the class {advance.__name__}; give an instance of it, {advance.__name__}()")
    time = start
    for step in advance(system, values, start, end, steps):
        if not (isinstance(step, tuple | list) and len(step) == 2 and np.ndim(step[0]) == 0):
            raise InputError("stepper must yield a pair after each step: the time, and then the values")
        time = step[0]
        yield time, step[1]
    if not math.isclose(time, end, rel_tol=_SAME_TIME):
        raise InputError(f"stepper stopped at the time {time:g}, but it must go on to exactly {end:g}")


class StepChoices(NamedTuple):
    """The fields of a `Method` that steppers and treatments take as parameters."""

    theta: float = 0.5
    rannacher: int = 0
    penalty: tuple[float, float] | None = None


class Stepper(NamedTuple):
    """A time stepper, with what the pipeline must know of it.

    chooses_steps: whether it adapts its own steps. Such a stepper takes no obstacle.
    is_exact: whether it leaves no error in time. Such a stepper needs a constant matrix.
    refactorises: whether each step has a matrix of its own.
    implicit_weight: the fraction θ of each step that is taken implicitly.
    usual_treatment: the name of the obstacle treatment that is used with it by default.
    starts_on_boundary: whether the boundary conditions are imposed on the initial values.
    """

    advance: Advance
    chooses_steps: bool = False
    is_exact: bool = False
    refactorises: bool = False
    implicit_weight: float = 1.0
    usual_treatment: str = "policy"
    starts_on_boundary: bool = True


class Treatment(NamedTuple):
    """A method that keeps the solution above an obstacle.

    start: returns the function that takes each implicit step, which may remember earlier steps.
    is_exact: whether each step's complementarity problem is solved exactly, so that the stepper keeps its order.
    refactorises: whether the matrix changes with the nodes that lie on the obstacle.
    usual_stepper: the name of the stepper that is used with it by default.
    """

    start: Callable[[System], ObstacleStep]
    is_exact: bool = False
    refactorises: bool = False
    usual_stepper: str = "bdf4"
