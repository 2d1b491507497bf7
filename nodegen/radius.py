"""Radius functions: the wanted distance between neighbouring nodes, as a function of position."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array, NodeError, check_count

RadiusFunction = Callable[[Array], Array]
Radius = float | RadiusFunction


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


def radii(radius: Radius, points: Array, *, checked: bool = True) -> Array:
    """Evaluate a radius at points (n, dimension), giving (n,)."""
    with np.errstate(all="ignore"):
        values = np.asarray(radius(points) if callable(radius) else radius, dtype=float)
    if values.shape not in ((), (len(points),)):
        raise NodeError(f"radius returned shape {values.shape} for {len(points)} points; it must give one number each")
    values = np.full(len(points), values)
    if checked and not (valid := np.isfinite(values) & (values > 0)).all():
        first = np.argmin(valid)
        raise NodeError(f"radius is {values[first]} at {points[first]}; it must be positive and finite in the domain")
    return values


def along_segment(start: Array, end: Array, radius: Radius) -> Array:
    """Points (k, dimension) from `start` to `end`, both included, spaced by the radius."""
    length = np.linalg.norm(end - start)
    samples = np.linspace(0, 1, 257)
    for _ in range(4):  # each pass moves the samples to where the radius is small
        density = length / radii(radius, start + samples[:, None] * (end - start))
        gaps = np.concatenate([[0], np.cumsum(np.diff(samples) * (density[1:] + density[:-1]) / 2)])
        check_count(gaps[-1], least=0)
        intervals = max(1, int(gaps[-1] + 0.55))
        samples = np.interp(np.linspace(0, gaps[-1], intervals * max(2, 256 // intervals) + 1), gaps, samples)
    points = start + samples[:: (len(samples) - 1) // intervals, None] * (end - start)
    points[-1] = end
    return points
