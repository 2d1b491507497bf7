"""Treatments of an obstacle that leave the step's matrix unchanged: projection, splitting and PSOR."""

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
    """Return the step that ignores the obstacle and then takes the maximum with it. It has first order."""
    return lambda beta, rhs, time, guess: np.maximum(system.free_step(beta, rhs, time, guess), system.floor(time))


def splitting(system: System) -> ObstacleStep:
    """Return the step of Ikonen and Toivanen's splitting, which carries a Lagrange multiplier λ along.

    It solves ũ - β (L ũ + f) = rhs + β λ. Then u = max(ũ - β λ, obstacle), and the next λ is (u - ũ) / β + λ.
    """
    multiplier = np.zeros(len(system.evolving))

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        free = system.free_step(beta, rhs + beta * multiplier, time, guess) - beta * multiplier
        values = np.maximum(free, system.floor(time))
        multiplier[:] = (values - free) / beta
        return values

    return step


def psor(system: System) -> ObstacleStep:
    """Return the step of projected successive over-relaxation, which lowers its relaxation if it diverges."""
    relaxations = list(_RELAXATIONS)

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, floor = shifted(*system.rows(beta, time)), system.floor(time)
        rhs = system.right_side(beta, rhs, time)
        target = system.accuracy * np.abs(rhs).max()
        while relaxations:
            values = np.maximum(guess, floor)
            if _sweep_until_converged(
                matrix.indptr, matrix.indices, matrix.data, rhs, floor, values, relaxations[0], target
            ):
                return values
            del relaxations[0]
        raise SolveError("PSOR did not converge; use more steps, or obstacle='policy'")

    return step


@compiled
def _sweep_until_converged(
    ends: Array, columns: Array, data: Array, rhs: Array, floor: Array, values: Array, relaxation: float, target: float
) -> bool:
    """Relax `values` in place until a sweep changes them by `target` at most. Return whether it did."""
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
