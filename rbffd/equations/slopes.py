"""Derivatives of a user's function, by finite differences whose step is chosen for each point."""

import math
from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.expansions import Expanded

_EPSILON = float(np.finfo(float).eps)
_STEPS = 10.0 ** np.arange(-7, -1)  # of the points' extent
_AGREEMENT = 4  # a longer step is accepted if it agrees with the shorter within so many of its rounding errors

# For pointwise slopes: relative to the argument, and to the terms that were summed to give it.
_RELATIVE_STEP, _LEAST_STEP = 1e-6, 1e-10
_LOST_IN_ROUNDING = 1e-12  # of the function: so small a change calls for a longer step
_LENGTHENING, _MOST_LENGTHENINGS = 1e3, 4


def partial_derivative(function: Callable[[Array], Array], points: Array, orders: tuple[int, ...]) -> Array:
    """Return ∂^orders (n, ...) of a function of points (n, dimension), which may be NaN outside its domain.

    The step grows for as long as that changes the answer by no more than rounding would. So a narrow feature is not
    stepped over, and a smooth function gives some twelve digits of a first derivative.
    """
    if not any(orders):
        return function(points)
    with np.errstate(all="ignore"):
        function = Expanded(function, points, sum(orders))
    extent = max(float(np.ptp(points, axis=0).max()), 1e-3 * float(np.abs(points).max())) or 1.0
    best, rounding = _finite_difference(function, points, orders, extent * _STEPS[0])
    if sum(orders) == 1 and not best.any():  # as for constant materials
        return best
    is_growing = np.ones(best.shape, dtype=bool)
    for step in extent * _STEPS[1:]:
        longer, longer_rounding = _finite_difference(function, points, orders, step)
        is_growing &= np.abs(longer - best) <= _AGREEMENT * rounding
        best, rounding = np.where(is_growing, longer, best), longer_rounding
    return best


def _finite_difference(
    function: Callable[[Array], Array], points: Array, orders: tuple[int, ...], step: float
) -> tuple[Array, Array]:
    """Return a derivative and its rounding error, by central differences or else by one-sided ones."""
    with np.errstate(all="ignore"):
        found, rounding = _stencil_difference(function, points, orders, step, side=0)
        for side in (1, -1):
            if (has_failed := ~np.isfinite(found)).any():
                one_sided, its_rounding = _stencil_difference(function, points, orders, step, side)
                found, rounding = np.where(has_failed, one_sided, found), np.where(has_failed, its_rounding, rounding)
    return found, rounding


def _stencil_difference(
    function: Callable[[Array], Array], points: Array, orders: tuple[int, ...], step: float, side: int
) -> tuple[Array, Array]:
    """Return a fourth-order difference and its rounding error. side: 0 central, 1 forward, -1 backward."""
    moves, weights = np.zeros((1, len(orders))), np.ones(1)
    for axis in np.flatnonzero(orders):
        reach = (orders[axis] + 3) // 2  # for fourth order
        offsets = np.arange(-reach, reach + 1.0) + side * reach
        exact = np.linalg.inv(np.vander(offsets, increasing=True))[orders[axis]] * math.factorial(orders[axis])
        moves = (moves[:, None] + offsets[:, None] * np.eye(len(orders))[axis]).reshape(-1, len(orders))
        weights = np.outer(weights, exact / step ** orders[axis]).ravel()
    samples = np.array([function(points + step * move) for move in moves])
    changes = samples - samples[len(moves) // 2]
    steepness = np.abs(changes).max(axis=0) / step  # which magnifies the rounding of the points
    sizes = np.maximum(np.abs(samples).max(axis=0), steepness * np.abs(points).max())
    return np.tensordot(weights, changes, 1), _EPSILON * np.abs(weights).sum() * sizes


def pointwise_slope(function: Callable[[Array], Array], values: Array, sizes: Array, direction: complex = 1) -> Array:
    """Return the derivative (n,) of a pointwise function at `values` (n,), in the `direction` 1 or 1j.

    It is 0 where the function is not finite on either side.

    sizes: (n,), the size of the terms that were summed to give the values.
    """
    step = _RELATIVE_STEP * np.abs(values) + _LEAST_STEP * sizes + 1e-150
    slope = np.zeros(len(values))
    is_wanted = np.ones(len(values), dtype=bool)
    with np.errstate(all="ignore"):
        middle = function(values)
        for _ in range(_MOST_LENGTHENINGS):
            ahead, behind = function(values + direction * step), function(values - direction * step)
            sides = np.isfinite(ahead) * 1.0 + np.isfinite(behind)
            change = np.where(np.isfinite(ahead), ahead, middle) - np.where(np.isfinite(behind), behind, middle)
            slope = np.where(is_wanted & (sides > 0), change / (sides * step), slope)
            is_wanted &= np.abs(change) < _LOST_IN_ROUNDING * np.abs(middle)
            if not is_wanted.any():
                break
            step = step * _LENGTHENING
    return slope
