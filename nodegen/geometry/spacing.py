"""The radius: the wanted distance between neighbouring nodes, as a number or a function of position."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, NodeError, nearest

RadiusFunction = Callable[[Array], Array]
Radius = float | RadiusFunction


def radii(radius: Radius, points: Array, *, checked: bool = True) -> Array:
    """Evaluate a radius at points (n, dimension), giving (n,). If `checked`, it must be positive and finite."""
    with np.errstate(all="ignore"):
        values = np.asarray(radius(points) if callable(radius) else radius, dtype=float)
    if values.shape not in ((), (len(points),)):
        raise NodeError(f"radius returned shape {values.shape} for {len(points)} points; it must give one number each")
    values = np.full(len(points), values)
    if checked and not (valid := np.isfinite(values) & (values > 0)).all():
        first = np.argmin(valid)
        raise NodeError(f"radius is {values[first]} at {points[first]}; it must be positive and finite in the domain")
    return values


def measured_spacing(points: Array, neighbours: int, at: Array | None = None) -> Array:
    """Return the mean distance (n,) from each point to its nearest neighbours; or only from those points `at`."""
    return nearest(points, points if at is None else at, neighbours + 1)[0][:, 1:].mean(axis=1)
