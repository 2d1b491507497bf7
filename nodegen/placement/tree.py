"""A k-d tree into which compiled code inserts points one at a time. SciPy's must be rebuilt after each insertion.

Cells are halved along their longest side, so the depth does not depend on the order in which points arrive.
"""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled

_LEAF_SIZE = 12  # speed, measured: from 8 to 24 it makes little difference
_SMALLEST_CELL = 2.0**-50  # of the first, which bounds the depth: halving never parts points that lie beyond a corner
SEARCH_ROOM = 1024  # the length of the arrays for a search: far more than its results, or than the tree's depth

# The columns of `Tree.cells`.
_CHILD = 0  # the lower half, which the upper follows; 0 in a leaf
_AXIS = 1
_FIRST = 2  # a leaf's latest point, or -1
_SIZE = 3


class Tree(NamedTuple):
    """A k-d tree with room for a fixed number of points.

    points: (room, dimension). following: (room,), the next point of the same leaf, or -1.
    cells: (room + 1, 4). bounds: (room + 1, 2, dimension), the corners of each cell.
    used: (2,), the numbers of points and of cells.
    """

    points: Array
    following: Array
    cells: Array
    bounds: Array
    used: Array


def empty_tree(lower: Array, upper: Array, room: int) -> Tree:
    """Return a tree for points that lie mostly within this box. Those outside it are found too."""
    cells = np.empty((room + 1, 4), np.int64)
    bounds = np.empty((room + 1, 2, len(lower)))
    cells[0] = 0, 0, -1, 0
    bounds[0] = lower, upper
    return Tree(np.empty((room, len(lower))), np.empty(room, np.int64), cells, bounds, np.array([0, 1]))


def doubled(tree: Tree) -> Tree:
    """Return the same tree with twice the room."""
    points, following, cells, bounds = (np.concatenate([each, np.empty_like(each)]) for each in tree[:-1])
    return Tree(points, following, cells, bounds, tree.used)


@compiled
def insert(tree: Tree, point: Array) -> None:
    """Add a point to the tree, which must have room for it."""
    points, following, cells, bounds, used = tree
    new = used[0]
    used[0] += 1
    for axis in range(len(point)):
        points[new, axis] = point[axis]
    cell = 0
    while cells[cell, _CHILD] > 0:
        lower_half, axis = cells[cell, _CHILD], cells[cell, _AXIS]
        cell = lower_half + (point[axis] > bounds[lower_half, 1, axis])
    following[new] = cells[cell, _FIRST]
    cells[cell, _FIRST] = new
    cells[cell, _SIZE] += 1
    if cells[cell, _SIZE] > _LEAF_SIZE and used[1] + 2 <= len(cells):
        for axis in range(len(point)):
            width, whole = bounds[cell, 1, axis] - bounds[cell, 0, axis], bounds[0, 1, axis] - bounds[0, 0, axis]
            if width > _SMALLEST_CELL * whole:
                _halve(tree, cell)
                return


@compiled
def _halve(tree: Tree, cell: int) -> None:
    points, following, cells, bounds, used = tree
    child = used[1]
    used[1] += 2
    axis = 0
    for k in range(points.shape[1]):
        if bounds[cell, 1, k] - bounds[cell, 0, k] > bounds[cell, 1, axis] - bounds[cell, 0, axis]:
            axis = k
        for half in range(child, child + 2):
            bounds[half, 0, k] = bounds[cell, 0, k]
            bounds[half, 1, k] = bounds[cell, 1, k]
    middle = (bounds[cell, 0, axis] + bounds[cell, 1, axis]) / 2
    bounds[child, 1, axis] = middle
    bounds[child + 1, 0, axis] = middle
    for half in range(child, child + 2):
        cells[half, _CHILD], cells[half, _FIRST], cells[half, _SIZE] = 0, -1, 0
    point = cells[cell, _FIRST]
    while point >= 0:
        half = child + (points[point, axis] > middle)
        later = following[point]
        following[point] = cells[half, _FIRST]
        cells[half, _FIRST] = point
        cells[half, _SIZE] += 1
        point = later
    cells[cell, _CHILD] = child
    cells[cell, _AXIS] = axis


@compiled
def within(tree: Tree, centre: Array, reach: float, found: Array, stack: Array) -> int:
    """Write the indices of the points nearer than `reach` to `found`, as many as fit, and return their number."""
    points, following, cells, bounds, _ = tree
    count = 0
    stack[0] = 0
    depth = 1
    while depth > 0:
        depth -= 1
        cell = stack[depth]
        child = cells[cell, _CHILD]
        if child > 0:
            beyond = centre[cells[cell, _AXIS]] - bounds[child, 1, cells[cell, _AXIS]]
            if beyond <= reach:
                stack[depth] = child
                depth += 1
            if beyond > -reach:
                stack[depth] = child + 1
                depth += 1
            continue
        point = cells[cell, _FIRST]
        while point >= 0:
            square = 0.0
            for axis in range(len(centre)):
                square += (points[point, axis] - centre[axis]) ** 2
            if square < reach * reach and count < len(found):
                found[count] = point
                count += 1
            point = following[point]
    return count
