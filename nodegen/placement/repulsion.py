"""Two ways to even out nodes: repulsion, and thinning where they crowd.

Points on a boundary may come with their normals. Those on opposite faces of a cut or a thin part ignore each other.
"""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.compiled import compiled
from nodegen.geometry.gaps import OPPOSITE
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.tree import SEARCH_ROOM, Tree, empty_tree, insert, within

# Empirical: a force f, in radii, moves a node by f / (12 + 5 |f|), and so never by more than a fifth of a radius.
_STIFFNESS = 12
_LEAST_MOVES_PER_RADIUS = 5


def repel(
    moving: Array,
    still: Array,
    radius: Radius,
    confine: Callable[[Array, Array], Array],
    iterations: int,
    count: int,
    normals: Array | None = None,
) -> Array:
    """Push the `moving` points apart with a force of r⁻³ from their `count` nearest neighbours, and return them.

    confine: a function from the old and the new positions to those that are accepted.
    normals: those of the moving points and then of the `still` ones.
    """
    if len(moving) == 0 or len(moving) + len(still) < 2:
        return moving
    neighbours = nearest(np.vstack([moving, still]), moving, count + 1)[1][:, 1:].copy()
    if normals is not None:
        is_opposite = np.einsum("ni,nki->nk", normals[: len(moving)], normals[neighbours]) < OPPOSITE
        neighbours[is_opposite] = -1
    for _ in range(iterations):
        moving = confine(moving, _repulsion_step(np.vstack([moving, still]), neighbours, radii(radius, moving)))
    return moving


@compiled
def _repulsion_step(points: Array, neighbours: Array, local: Array) -> Array:
    dimension = points.shape[1]
    moved = np.empty((len(neighbours), dimension))
    force = np.empty(dimension)
    for i in range(len(neighbours)):
        force[:] = 0.0
        for other in neighbours[i]:
            if other < 0:
                continue
            square = 1e-12
            for axis in range(dimension):
                square += ((points[i, axis] - points[other, axis]) / local[i]) ** 2
            for axis in range(dimension):
                force[axis] += (points[i, axis] - points[other, axis]) / (local[i] * square * square)
        size = 0.0
        for axis in range(dimension):
            size += force[axis] ** 2
        mobility = local[i] / (_STIFFNESS + _LEAST_MOVES_PER_RADIUS * np.sqrt(size))
        for axis in range(dimension):
            moved[i, axis] = points[i, axis] + mobility * force[axis]
    return moved


def thin(points: Array, gaps: Array, protected: int = 0, normals: Array | None = None) -> Array:
    """Return which points (n,) to keep so that none is within its gap of an earlier one. The first `protected` stay."""
    if len(points) < 2:
        return np.ones(len(points), dtype=bool)
    points = np.ascontiguousarray(points)
    tree = empty_tree(points.min(axis=0), points.max(axis=0), len(points))
    return _keep_earlier(tree, points, gaps, protected, np.zeros_like(points) if normals is None else normals)


@compiled
def _keep_earlier(tree: Tree, points: Array, gaps: Array, protected: int, normals: Array) -> Array:
    is_kept = np.ones(len(points), np.bool_)
    kept = np.empty(len(points), np.int64)
    near = np.empty(SEARCH_ROOM, np.int64)
    stack = np.empty(SEARCH_ROOM, np.int64)
    for i in range(len(points)):
        for k in range(within(tree, points[i], gaps[i], near, stack) if i >= protected else 0):
            cosine = 0.0
            for axis in range(points.shape[1]):
                cosine += normals[i, axis] * normals[kept[near[k]], axis]
            if cosine >= OPPOSITE:
                is_kept[i] = False
        if is_kept[i]:
            kept[tree.used[0]] = i
            insert(tree, points[i])
    return is_kept
