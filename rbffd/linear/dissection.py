"""Nested dissection: an order of elimination in which factors fill little, and fill in dense blocks.

The nodes are halved along an axis. Those of one half that are coupled to the other form a separator, which is
eliminated after both halves, and each half is treated alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled

# Speed, empirical: a set is split only if it holds this many times the entries of a typical row, or this many nodes.
_LEAF_ROWS = 2
_LEAST_LEAF = 100


class Ordering(NamedTuple):
    """`order` (n,) lists the rows as they are eliminated. Front k eliminates order[starts[k] : starts[k + 1]]."""

    order: Array
    starts: Array


def dissected(matrix: csr_matrix, points: Array) -> Ordering:
    """For a matrix whose rows and columns belong to `points` (n, dimension)."""
    leaf = max(_LEAF_ROWS * matrix.nnz // len(points), _LEAST_LEAF)
    sides = np.zeros(len(points), np.int8)
    fronts: list[Array] = []

    def split(rows: Array) -> None:
        if len(rows) > leaf:
            cuts = [
                _cut(matrix.indptr, matrix.indices, rows, points[rows, axis], sides)
                for axis in _long_axes(points[rows])
            ]
            is_upper, is_separator = min(cuts, key=lambda cut: cut[1].sum())
            if not is_separator.all() and is_upper.any() and not is_upper.all():
                split(rows[~is_upper & ~is_separator])
                split(rows[is_upper & ~is_separator])
                rows = rows[is_separator]
        if len(rows):
            fronts.append(rows)

    split(np.arange(len(points)))
    return Ordering(np.concatenate(fronts), np.cumsum([0, *map(len, fronts)]))


def _long_axes(points: Array) -> Array:
    """Those worth cutting across. Where nodes are graded the longest need not be the best."""
    deviations = points.std(axis=0)
    return np.flatnonzero(deviations >= 0.7 * deviations.max())


def _cut(ends: Array, columns: Array, rows: Array, coordinates: Array, sides: Array) -> tuple[Array, Array]:
    """Which of these rows lie in the upper half, and which separate the halves."""
    is_upper = coordinates > np.partition(coordinates, len(rows) // 2)[len(rows) // 2]
    return is_upper, _separator(ends, columns, rows, is_upper, sides)


@compiled
def _separator(ends: Array, columns: Array, rows: Array, is_upper: Array, sides: Array) -> Array:
    """The lower end of every coupling between the halves. `sides` is work space, and is left as zeros."""
    lower, upper, separating = 1, 2, 3
    for k, row in enumerate(rows):
        sides[row] = upper if is_upper[k] else lower
    for row in rows:
        for entry in range(ends[row], ends[row + 1]):
            column = np.uint32(columns[entry])
            if sides[row] == upper and sides[column] == lower:
                sides[column] = separating
            elif sides[row] == lower and sides[column] == upper:
                sides[row] = separating
                break
    is_separator = np.empty(len(rows), np.bool_)
    for k, row in enumerate(rows):
        is_separator[k] = sides[row] == separating
        sides[row] = 0
    return is_separator
