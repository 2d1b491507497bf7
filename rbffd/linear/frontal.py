"""Multifrontal LU: sparse elimination as a sequence of dense ones, which LAPACK does at full speed.

Each front is a dense matrix over its own rows and its border, the later rows that they are coupled to:

    [F₁₁ F₁₂]      Y = F₂₁ F₁₁⁻¹, and F₂₂ - Y F₁₂ is added to the front that holds the first of the border.
    [F₂₁ F₂₂]

Rows are pivoted within each front only. Wide stencils make the fronts large, and then this is quicker than SuperLU.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support import work

# Speed, empirical: a set is split only if it holds this many times the entries of a typical row, or this many nodes.
_LEAF_ROWS = 2
_LEAST_LEAF = 100
_BLOCK = 64  # columns of work space, with which LAPACK inverts by blocks


class Ordering(NamedTuple):
    """An order (n,) in which rows are eliminated. Front k eliminates order[starts[k] : starts[k + 1]]."""

    order: Array
    starts: Array


class Factors(NamedTuple):
    """The factors of a matrix, whose rows are numbered in the order of elimination.

    borders, border_starts: the border of each front, end to end.
    blocks, block_starts: for each front, F₁₁⁻¹, then F₁₂, then Y, row by row.
    """

    order: Array
    starts: Array
    borders: Array
    border_starts: Array
    blocks: Array
    block_starts: Array


class _Entries(NamedTuple):
    """A matrix's entries, grouped by the front that eliminates their row or their column, whichever comes first."""

    rows: Array
    columns: Array
    values: Array
    starts: Array


def nested_dissection(matrix: csr_matrix, points: Array) -> Ordering:
    """Return an ordering with little fill, for a matrix whose rows and columns belong to `points` (n, dimension).

    The points are halved along an axis. Those of one half that are coupled to the other form a separator, which is
    eliminated after both halves. Each half is ordered in the same way.
    """
    leaf = max(_LEAF_ROWS * matrix.nnz // len(points), _LEAST_LEAF)
    sides = np.zeros(len(points), np.int8)
    fronts: list[Array] = []

    def cut(rows: Array, axis: int) -> tuple[Array, Array]:
        """Return which rows lie above the median along an axis, and which separate the two halves."""
        coordinates = points[rows, axis]
        is_upper = coordinates > np.partition(coordinates, len(rows) // 2)[len(rows) // 2]
        return is_upper, _separator(matrix.indptr, matrix.indices, rows, is_upper, sides)

    def split(rows: Array) -> None:
        if len(rows) > leaf:
            cuts = [cut(rows, axis) for axis in _long_axes(points[rows])]
            is_upper, is_separator = min(cuts, key=lambda each: each[1].sum())
            if is_upper.any():  # or else most of them lie in one plane, and they stay one front
                split(rows[~is_upper & ~is_separator])
                split(rows[is_upper & ~is_separator])
                rows = rows[is_separator]
        if len(rows):
            fronts.append(rows)

    split(np.arange(len(points)))
    return Ordering(np.concatenate(fronts), np.cumsum([0, *map(len, fronts)]))


def _long_axes(points: Array) -> Array:
    """Return the axes that are worth cutting across. Where nodes are graded, the longest need not be the best."""
    deviations = points.std(axis=0)
    return np.flatnonzero(deviations >= 0.7 * deviations.max())


@compiled
def _separator(ends: Array, columns: Array, rows: Array, is_upper: Array, sides: Array) -> Array:
    """Mark the lower row of every coupling between the halves. `sides` is work space, and is left as zeros."""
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


def factorise(matrix: csr_matrix, ordering: Ordering) -> Factors:
    """Factorise a matrix. Any ordering gives the right factors, and a good one gives small ones."""
    order, starts = ordering
    entries = _Entries(*_by_front(matrix.indptr, matrix.indices, matrix.data, order, starts))
    borders, border_starts, parents = _borders(entries, starts)
    sizes, widths = np.diff(starts), np.diff(border_starts)
    block_starts = np.concatenate([[0], np.cumsum(sizes * (sizes + 2 * widths))])
    work.spend(work.PER_MULTIPLICATION * float(sizes @ (sizes + widths) ** 2.0) / 2)
    blocks = np.zeros(block_starts[-1])
    local = np.empty(len(order), np.int64)
    updates: dict[int, list[tuple[Array, Array]]] = {}

    for front, (size, width) in enumerate(zip(sizes.tolist(), widths.tolist(), strict=True)):
        border = borders[border_starts[front] : border_starts[front + 1]]
        local[starts[front] : starts[front + 1]] = np.arange(size)
        local[border] = np.arange(size, size + width)
        own = blocks[block_starts[front] : block_starts[front + 1]]
        f11 = own[: size * size].reshape(size, size)
        f12 = own[size * size : size * (size + width)].reshape(size, width)
        f21 = own[size * (size + width) :].reshape(width, size)
        f22 = np.zeros((width, width))
        _add_entries(f11, f12, f21, entries, front, local)
        for rows, update in updates.pop(front, ()):
            _add_update(f11, f12, f21, f22, update, local[rows])

        # LAPACK reads each block as its transpose, and overwrites it.
        _, exchanges, _ = lapack.dgetrf(f11.T, overwrite_a=True)
        lapack.dgetri(f11.T, exchanges, lwork=_BLOCK * size, overwrite_lu=True)
        if width:
            f21[:] = blas.dgemm(1.0, f11.T, f21.T).T
            blas.dgemm(-1.0, f12.T, f21.T, beta=1.0, c=f22.T, overwrite_c=True)
            updates.setdefault(parents[front], []).append((border, f22))
    return Factors(order, starts, borders, border_starts, blocks, block_starts)


@compiled
def _by_front(
    ends: Array, columns: Array, data: Array, order: Array, starts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the fields of `_Entries` for a CSR matrix, by a counting sort."""
    numbers, fronts = np.empty(len(order), np.uint32), np.empty(len(order), np.uint32)
    for front in range(len(starts) - 1):
        for number in range(starts[front], starts[front + 1]):
            numbers[order[number]] = number
            fronts[order[number]] = front
    entry_starts = np.zeros(len(starts) + 1, np.int64)
    for row in range(len(order)):
        for entry in range(ends[row], ends[row + 1]):
            entry_starts[min(fronts[row], fronts[np.uint32(columns[entry])]) + 2] += 1
    for front in range(len(starts)):
        entry_starts[front + 1] += entry_starts[front]
    count = ends[-1]
    new_rows, new_columns, values = np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count)
    for row in range(len(order)):
        for entry in range(ends[row], ends[row + 1]):
            column = np.uint32(columns[entry])
            front = min(fronts[row], fronts[column])
            place = entry_starts[front + 1]
            entry_starts[front + 1] += 1
            new_rows[place], new_columns[place], values[place] = numbers[row], numbers[column], data[entry]
    return new_rows, new_columns, values, entry_starts[:-1]


@compiled
def _borders(entries: _Entries, starts: Array) -> tuple[Array, Array, Array]:
    """Return the fronts' borders end to end, where each starts, and the front that takes each front's update."""
    count, size = len(starts) - 1, starts[-1]
    borders, border_starts = np.empty(4 * size, np.int64), np.zeros(count + 1, np.int64)
    parents, first_child, sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    is_marked = np.zeros(size, np.bool_)
    for front in range(count):
        for entry in range(entries.starts[front], entries.starts[front + 1]):
            is_marked[max(entries.rows[entry], entries.columns[entry])] = True
        child = first_child[front]
        while child >= 0:
            for k in range(border_starts[child], border_starts[child + 1]):
                is_marked[borders[k]] = True
            child = sibling[child]
        filled = border_starts[front]
        if filled + size > len(borders):
            borders = np.concatenate((borders, borders))
        for number in range(starts[front + 1], size):
            if is_marked[number]:
                is_marked[number] = False
                borders[filled] = number
                filled += 1
        border_starts[front + 1] = filled
        if filled > border_starts[front]:
            parent = front
            while starts[parent + 1] <= borders[border_starts[front]]:
                parent += 1
            parents[front] = parent
            sibling[front], first_child[parent] = first_child[parent], front
    return borders[: border_starts[-1]], border_starts, parents


@compiled
def _add_entries(f11: Array, f12: Array, f21: Array, entries: _Entries, front: int, local: Array) -> None:
    size = len(f11)
    for entry in range(entries.starts[front], entries.starts[front + 1]):
        i, j = local[entries.rows[entry]], local[entries.columns[entry]]
        if i >= size:
            f21[i - size, j] += entries.values[entry]
        elif j >= size:
            f12[i, j - size] += entries.values[entry]
        else:
            f11[i, j] += entries.values[entry]


@compiled
def _add_update(f11: Array, f12: Array, f21: Array, f22: Array, update: Array, places: Array) -> None:
    """Add a child's update to a front. The increasing `places` say where its rows and columns stand there."""
    size = len(f11)
    own = 0
    while own < len(places) and places[own] < size:
        own += 1
    for i in range(len(places)):
        left = f11[places[i]] if i < own else f21[places[i] - size]
        right = f12[places[i]] if i < own else f22[places[i] - size]
        for j in range(own):
            left[np.uint64(places[j])] += update[i, j]
        for j in range(own, len(places)):
            right[np.uint64(places[j] - size)] += update[i, j]


@compiled
def substitute(factors: Factors, rhs: Array) -> Array:
    """Solve with the factors: forward, b₂ -= Y b₁ in each front; then backward, x₁ = F₁₁⁻¹ (b₁ - F₁₂ x₂)."""
    order, starts, borders, border_starts, blocks, block_starts = factors
    x, gathered, rest = np.empty(len(rhs)), np.empty(len(rhs)), np.empty(len(rhs))
    for number in range(len(rhs)):
        x[number] = rhs[order[number]]
    for front in range(len(starts) - 1):
        first, size = starts[front], starts[front + 1] - starts[front]
        border = borders[border_starts[front] : border_starts[front + 1]]
        y = block_starts[front] + size * (size + len(border))
        for i in range(len(border)):
            x[border[i]] -= _dot(blocks, y + i * size, x, first, size)
    for front in range(len(starts) - 2, -1, -1):
        first, size = starts[front], starts[front + 1] - starts[front]
        border = borders[border_starts[front] : border_starts[front + 1]]
        for i in range(len(border)):
            gathered[i] = x[border[i]]
        inverse = block_starts[front]
        f12 = inverse + size * size
        for i in range(size):
            rest[i] = x[first + i] - _dot(blocks, f12 + i * len(border), gathered, 0, len(border))
        for i in range(size):
            x[first + i] = _dot(blocks, inverse + i * size, rest, 0, size)
    solution = np.empty(len(rhs))
    for number in range(len(rhs)):
        solution[order[number]] = x[number]
    return solution


@compiled
def _dot(first: Array, first_at: int, second: Array, second_at: int, length: int) -> float:
    total = 0.0
    for k in range(length):  # unsigned, so that no index is tested for wrapping round
        total += first[np.uint64(first_at + k)] * second[np.uint64(second_at + k)]
    return total
