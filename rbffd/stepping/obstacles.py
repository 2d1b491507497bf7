"""Treatments of an obstacle that need no change to the step's matrix."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.errors import SolveError
from rbffd.linear.base import row_product, shifted
from rbffd.stepping.system import ObstacleStep, System

_RELAXATIONS = (1.5, 1.2, 1.0, 0.7)  # tried in turn
_MAX_SWEEPS = 20_000
_DIVERGED = 1e4  # times the first sweep's change


def projection(system: System) -> ObstacleStep:
    """Step freely, then lift the result onto the obstacle: the Bermudan approximation, of first order."""
    return lambda beta, rhs, time, guess: np.maximum(system.free_step(beta, rhs, time, guess), system.floor(time))


def splitting(system: System) -> ObstacleStep:
    """Ikonen and Toivanen's splitting: the obstacle's push is carried from each step to the next.

    With the push λ of the last step, solve ũ - β (L ũ + f) = rhs + β λ. Then u = max(ũ - β λ, obstacle), and the new
    push is (u - ũ) / β + λ.
    """
    push = np.zeros(len(system.evolving))

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        free = system.free_step(beta, rhs + beta * push, time, guess) - beta * push
        values = np.maximum(free, system.floor(time))
        push[:] = (values - free) / beta
        return values

    return step


def psor(system: System) -> ObstacleStep:
    """Projected successive over-relaxation. Wide stencils can make it diverge, so the relaxation backs off."""
    relaxations = list(_RELAXATIONS)

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, floor = shifted(*system.rows(beta, time)), system.floor(time)
        rhs = system.right_side(beta, rhs, time)
        target = system.accuracy * np.abs(rhs).max()
        while relaxations:
            values = np.maximum(guess, floor)
            if _relax(matrix.indptr, matrix.indices, matrix.data, rhs, floor, values, relaxations[0], target):
                return values
            del relaxations[0]
        raise SolveError("PSOR did not converge; use more steps, or obstacle='policy'")

    return step


@compiled
def _relax(
    ends: Array, columns: Array, data: Array, rhs: Array, floor: Array, values: Array, relaxation: float, target: float
) -> bool:
    first_change = np.inf
    for sweep in range(_MAX_SWEEPS):
        change = 0.0
        for row in range(len(rhs)):
            residual = rhs[row] - row_product(columns, data, ends[row], ends[row + 1], values)
            new = max(floor[row], values[row] + relaxation * residual / data[ends[row]])  # the diagonal stands first
            change, values[row] = max(change, abs(new - values[row])), new
        first_change = change if sweep == 0 else first_change
        if change <= target or not change < _DIVERGED * first_change:
            return change <= target
    return False
