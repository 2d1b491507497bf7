"""What a stepper and a treatment of obstacles must say about themselves."""

from collections.abc import Callable
from typing import NamedTuple

from nodegen.arrays import Array
from rbffd.stepping.system import ObstacleStep, Steps, System

# From the system, the values, the start, the end and a number of steps: the time and the values after each step.
Advance = Callable[[System, Array, float, float, int], Steps]


class StepChoices(NamedTuple):
    """The fields of a `Method` that steppers and treatments take as parameters."""

    theta: float = 0.5
    rannacher: int = 0
    penalty: tuple[float, float] | None = None


class Stepper(NamedTuple):
    """A way to advance a `System` in time.

    chooses_steps: whether it finds its own steps. It then takes no obstacle.
    is_exact: whether it leaves no error in time. It then needs a constant matrix.
    refactorises: whether each step has a matrix of its own.
    implicit_weight: the share of each step that is taken implicitly.
    usual_treatment: the treatment of an obstacle that suits it.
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
    """A way to keep the solution above an obstacle.

    start: makes the function that takes each step, and that may remember earlier ones.
    is_exact: whether each step's complementarity problem is solved exactly, so that the stepper keeps its order.
    refactorises: whether the matrix changes with the nodes that lie on the obstacle.
    usual_stepper: the stepper that suits it.
    """

    start: Callable[[System], ObstacleStep]
    is_exact: bool = False
    refactorises: bool = False
    usual_stepper: str = "bdf4"
