"""Evening out nodes: repulsion, and thinning where they crowd."""

from collections.abc import Callable

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from nodegen.radius import Radius, radii


def nearest(points: Array, targets: Array, count: int) -> tuple[Array, Array]:
    """Distances and indices, each (targets, count), of the nearest points; fewer if there are fewer points."""
    from scipy.spatial import KDTree  # slow to import, and product layouts never need it

    return KDTree(points, balanced_tree=False).query(targets, list(range(1, min(count, len(points)) + 1)))


def repel(
    moving: Array, still: Array, radius: Radius, confine: Callable[[Array, Array], Array], iterations: int, count: int
) -> Array:
    """Push the `moving` points apart with a force of r⁻³ from their `count` nearest neighbours.

    `confine(old, new)` returns the positions that are accepted.
    """
    if len(moving) == 0 or len(moving) + len(still) < 2:
        return moving
    neighbours = nearest(np.vstack([moving, still]), moving, count + 1)[1][:, 1:]
    for _ in range(iterations):
        local = radii(radius, moving)[:, None]
        away = (moving[:, None] - np.vstack([moving, still])[neighbours]) / local[:, None]
        force = (away / np.maximum((away**2).sum(axis=2, keepdims=True), 1e-12) ** 2).sum(axis=1)
        size = np.linalg.norm(force, axis=1, keepdims=True)
        moving = confine(moving, moving + local * force / (12 + 5 * size))  # never more than a fifth of a radius
    return moving


def thin(points: Array, gaps: Array, protected: int = 0) -> Array:
    """Mark (n,) the points to keep so that none is within its gap of another.

    Earlier points win, and the first `protected` always stay.
    """
    if len(points) < 2:
        return np.ones(len(points), dtype=bool)
    distances, neighbours = nearest(points, points, 4 * points.shape[1] ** 2)
    return _keep_earlier(distances, neighbours, gaps, protected)


@compiled
def _keep_earlier(distances: Array, neighbours: Array, gaps: Array, protected: int) -> Array:
    keep = np.ones(len(gaps), np.bool_)
    for i in range(protected, len(gaps)):
        for k in range(neighbours.shape[1]):
            other = neighbours[i, k]
            if other < i and keep[other] and distances[i, k] < max(gaps[i], gaps[other]):
                keep[i] = False
    return keep
