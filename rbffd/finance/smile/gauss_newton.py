"""Levenberg and Marquardt's method with bounds, on the normal equations.

SciPy's `least_squares` takes a singular value decomposition at each step, and keeps away from the bounds. On a surface
it needs several times as long; `experiments/benchmarks/risk.py` measures that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from nodegen.arrays import Array

_MOST_STEPS = 50
_FIRST_DAMPING = 1e-2  # times the cost, so that the first step is of about unit length
# The iteration ends when a step promises to lower the cost by less than this share of it, or by less than this amount.
_RELATIVE_GAIN, _LEAST_GAIN = 1e-4, 1e-8


class _Point(NamedTuple):
    """An iterate. Its residuals and Jacobian are weighted, so that their squares have the gradient of the cost."""

    x: Array
    cost: float
    residuals: Array
    jacobian: Array


def damped_gauss_newton(
    function: Callable[[Array], tuple[Array, Array]], start: Array, bounds: Array, robust: int
) -> Array:
    """Return the x within the bounds (2, n) that minimises Σ r².

    function: gives the residuals r at x, and their Jacobian.
    robust: so many leading residuals count by Huber's loss instead, which is 2 |r| - 1 beyond 1.
    """

    def at(x: Array) -> _Point:
        residuals, jacobian = function(x)
        sizes = np.maximum(np.abs(residuals), 1.0)
        sizes[robust:] = 1.0
        cost = np.where(sizes > 1, 2 * sizes - 1, residuals**2).sum()
        return _Point(x, cost, residuals / np.sqrt(sizes), jacobian / np.sqrt(sizes)[:, None])

    point = at(start)
    damping = _FIRST_DAMPING * point.cost
    for _ in range(_MOST_STEPS):
        x, expected = _step(point, damping, bounds)
        trial = at(x)
        if trial.cost > point.cost - expected / 2:  # along a curved valley, one more step leads back to its floor
            trial = min(trial, at(_step(trial, damping, bounds)[0]), key=lambda each: each.cost)
        gain = point.cost - trial.cost
        damping *= 0.03 if gain > expected / 2 else 0.5 if gain > 0 else 8
        point = trial if gain > 0 else point
        if expected < max(_RELATIVE_GAIN * point.cost, _LEAST_GAIN):
            break
    return point.x


def _step(point: _Point, damping: float, bounds: Array) -> tuple[Array, float]:
    """Return the next x, and by how much the cost would fall if the residuals were linear."""
    gradient, step = point.residuals @ point.jacobian, np.zeros(len(point.x))
    is_free = np.where(gradient > 0, point.x > bounds[0], point.x < bounds[1])
    free = point.jacobian[:, is_free]
    normal = free.T @ free
    normal[np.diag_indices(len(normal))] += damping
    step[is_free] = cho_solve(cho_factor(normal, check_finite=False), -gradient[is_free])
    return (point.x + step).clip(*bounds), -2 * gradient @ step - np.sum((point.jacobian @ step) ** 2)
