"""Radius functions: the wanted distance between neighbouring nodes, as a function of position."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, check_count
from nodegen.geometry.spacing import Radius, RadiusFunction, radii

_FIRST_SAMPLES = 257
_SUBDIVISION = np.arange(1, 4) / 4
_SHORTEST = 1e-14  # of a curve's length, under which rounding cannot tell points apart
_ROUND_UP = 0.55  # so that no gap exceeds 1.45 radii


def elliptic_radius(
    *, centre: ArrayLike, widths: ArrayLike, angle: float = 0.0, density: float = 1.0
) -> RadiusFunction:
    """Milovanović's radius in 2-D: 1/√density at `centre`, and twice that on an ellipse around it.

    `widths` are the ellipse's half-axes (his P and Q); the first points along `angle` (his G, in radians).
    """
    half_axes = np.asarray(widths, dtype=float)
    if half_axes.shape != (2,) or not (half_axes > 0).all() or not density > 0:
        raise NodeError(f"widths={widths!r} must be two positive numbers, and density={density} positive")
    turn = np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]]) / half_axes
    origin = np.asarray(centre, dtype=float)
    return lambda points: (1 + (((points - origin) @ turn) ** 2).sum(axis=1)) / np.sqrt(density)


def along_curve(position: Callable[[Array], Array], breaks: Array, radius: Radius) -> Array:
    """The arc lengths (k,) of points one radius apart on a curve, among them all the `breaks`, which increase.

    position: from arc lengths (m,) to points (m, dimension).
    """
    lengths, local = _sampled(position, breaks, radius)
    gaps = np.diff(lengths)
    travelled = np.concatenate([[0], np.cumsum(2 * gaps / (local[1:] + local[:-1]))])  # in radii
    at_breaks = np.interp(breaks, lengths, travelled)
    intervals = np.maximum(np.diff(at_breaks) + _ROUND_UP, 1).astype(int)
    numbers = np.concatenate([[0], np.cumsum(intervals)])
    found = np.interp(np.interp(np.arange(numbers[-1] + 1), numbers, at_breaks), travelled, lengths)
    found[numbers] = breaks
    return found


def _sampled(position: Callable[[Array], Array], breaks: Array, radius: Radius) -> tuple[Array, Array]:
    """Arc lengths that are closer than the radius, wherever that varies; and the radii there."""
    if not callable(radius):
        local = radii(radius, position(breaks))
        check_count((breaks[-1] - breaks[0]) / local[0], least=0)
        return breaks, local
    lengths = np.union1d(breaks, np.linspace(breaks[0], breaks[-1], _FIRST_SAMPLES))
    local = radii(radius, position(lengths))
    while True:
        gaps = np.diff(lengths)
        check_count((gaps / np.maximum(local[1:], local[:-1])).sum(), least=0)
        is_long = gaps > np.maximum(np.minimum(local[1:], local[:-1]), _SHORTEST * abs(breaks).max())
        if not is_long.any():
            return lengths, local
        added = (lengths[:-1][is_long, None] + gaps[is_long, None] * _SUBDIVISION).ravel()
        order = np.argsort(np.concatenate([lengths, added]))
        lengths = np.concatenate([lengths, added])[order]
        local = np.concatenate([local, radii(radius, position(added))])[order]


def along_segment(start: Array, end: Array, radius: Radius) -> Array:
    """Points (k, dimension) from `start` to `end`, both included, spaced by the radius."""
    length = np.linalg.norm(end - start)

    def position(lengths: Array) -> Array:
        return start + lengths[:, None] / length * (end - start)

    points = position(along_curve(position, np.array([0, length]), radius))
    points[-1] = end
    return points
