"""LU without pivoting inside the envelope of a matrix, for the narrow bands of small pricing problems.

Rows are stored in whole vectors of eight columns, and four pivots are applied in each pass over a row. Work can
resume from any row, which is what makes policy iteration cheap. The band of a single line of nodes is too narrow for
vectors, and is taken one number at a time.
"""

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support.lanes import WIDTH, aligned_zeros, load, splat, store, total

# The factors: (first, stop, lower_at, upper_at, lower, upper, inverse pivots, last). Numba takes plain tuples fastest.
# Row i spans the columns first[i] to stop[i]. Its column j is lower[lower_at[i] + j], or the same of upper.
# If the band is narrow, the row's last entry is in the column last[i]; and otherwise `last` is empty.
Skyline = tuple[Array, Array, Array, Array, Array, Array, Array, Array]

_NARROW = 4  # measured: the mean number of entries to one side of the diagonal, up to which vectors do not pay


def work(matrix: csr_matrix) -> float:
    """Estimate how many multiplications the factorisation takes."""
    return _work(matrix.indptr, matrix.indices)


def entries(factors: Skyline) -> int:
    lower, upper = factors[4:6]
    return len(lower) + len(upper)


def allocate(matrix: csr_matrix) -> Skyline:
    """Allocate the factors of any matrix with this one's pattern."""
    return room_for(matrix.indptr, matrix.indices)


@compiled
def _work(ends: Array, columns: Array) -> float:
    first, stop, _ = _envelope(ends, columns)
    multiplications = 0.0
    for row in range(len(first)):
        multiplications += float(row - first[row]) * (stop[row] - row)
    return multiplications


@compiled
def room_for(ends: Array, columns: Array) -> Skyline:
    """Allocate the factors of any CSR matrix with these row ends and columns."""
    first, stop, last = _envelope(ends, columns)
    lower_at, upper_at = np.empty_like(first), np.empty_like(first)
    lower_end = upper_end = 0
    for row in range(len(first)):
        own = row & -WIDTH
        lower_end += own + WIDTH - (first[row] & -WIDTH)
        upper_end += stop[row] - own
        lower_at[row] = lower_end - own - WIDTH
        upper_at[row] = upper_end - stop[row]
    if last.sum() - first.sum() > 2 * _NARROW * len(first):
        last = last[:0]
    lower, upper = aligned_zeros(lower_end), aligned_zeros(upper_end)
    return first, stop, lower_at, upper_at, lower, upper, np.zeros(len(first)), last


@compiled
def _envelope(ends: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Return for each row its first column, the end of its last whole vector, and its last column after fill."""
    size = len(ends) - 1
    padded = (size + WIDTH - 1) & -WIDTH
    first, stop, last = np.empty(padded, np.int64), np.empty(padded, np.int64), np.empty(padded, np.int64)
    furthest = 0
    for group in range(0, padded, 4):
        for row in range(group, group + 4):
            first[row], furthest = row, max(furthest, row)
            if row < size:
                for k in range(ends[row], ends[row + 1]):
                    first[row], furthest = min(first[row], columns[k]), max(furthest, columns[k])
            last[row] = furthest
        for row in range(group, group + 4):
            stop[row] = (furthest + WIDTH) & -WIDTH
    return first, stop, last


@compiled
def factorise(
    factors: Skyline, ends: Array, columns: Array, data: Array, diagonal: Array, scale: Array, resume: int
) -> None:
    """Factorise diag(diagonal) + diag(scale) @ matrix from row `resume` on."""
    first, stop, lower_at, upper_at, lower, upper, inverse, last = factors
    if len(last):
        _factorise_narrow(factors, ends, columns, data, diagonal, scale, resume)
        return
    row = aligned_zeros(len(first))
    for i in range(resume, len(scale)):
        row[i] = diagonal[i]
        if scale[i] != 0:
            for k in range(ends[i], ends[i + 1]):
                row[columns[k]] += scale[i] * data[k]
            for k in range(first[i] & -4, i, 4):
                u0, u1, u2, u3 = upper_at[k], upper_at[k + 1], upper_at[k + 2], upper_at[k + 3]
                l0 = row[k] * inverse[k]
                l1 = (row[k + 1] - l0 * upper[u0 + k + 1]) * inverse[k + 1] if k + 1 < i else 0.0
                l2 = l3 = 0.0
                if k + 2 < i:
                    l2 = (row[k + 2] - l0 * upper[u0 + k + 2] - l1 * upper[u1 + k + 2]) * inverse[k + 2]
                if k + 3 < i:
                    rest = row[k + 3] - l0 * upper[u0 + k + 3] - l1 * upper[u1 + k + 3] - l2 * upper[u2 + k + 3]
                    l3 = rest * inverse[k + 3]
                at = lower_at[i] + k
                lower[at], lower[at + 1], lower[at + 2], lower[at + 3] = l0, l1, l2, l3
                for j in range(k & -WIDTH, stop[k], WIDTH):
                    lanes = load(row, j) - splat(l0) * load(upper, u0 + j) - splat(l1) * load(upper, u1 + j)
                    store(row, j, lanes - splat(l2) * load(upper, u2 + j) - splat(l3) * load(upper, u3 + j))
        inverse[i] = 1 / row[i]
        for j in range(first[i] & -WIDTH, i + 1):
            row[j] = 0.0
        for j in range(i & -WIDTH, stop[i], WIDTH):
            store(upper, upper_at[i] + j, load(row, j))
            store(row, j, splat(0.0))


@compiled
def substitute(factors: Skyline, scale: Array, rhs: Array, forward: Array, resume: int) -> Array:
    """Solve with the factors. `forward`, padded like the skyline, holds L⁻¹ rhs, which is valid before `resume`."""
    first, stop, lower_at, upper_at, lower, upper, inverse, last = factors
    if len(last):
        return _substitute_narrow(factors, scale, rhs, forward, resume)
    for i in range(resume, len(scale)):
        known = splat(0.0)
        if scale[i] != 0:
            for j in range(first[i] & -WIDTH, i, WIDTH):
                known = known + load(lower, lower_at[i] + j) * load(forward, j)
        forward[i] = rhs[i] - total(known)
    solution = aligned_zeros(len(first))
    for i in range(len(scale) - 1, -1, -1):
        known = splat(0.0)
        if scale[i] != 0:
            for j in range(stop[i] - WIDTH, (i & -WIDTH) - 1, -WIDTH):
                known = known + load(upper, upper_at[i] + j) * load(solution, j)
        solution[i] = (forward[i] - total(known)) * inverse[i]
    return solution[: len(scale)]


@compiled
def _factorise_narrow(
    factors: Skyline, ends: Array, columns: Array, data: Array, diagonal: Array, scale: Array, resume: int
) -> None:
    first, _, lower_at, upper_at, lower, upper, inverse, last = factors
    row = np.zeros(len(first))
    for i in range(np.uint64(resume), np.uint64(len(scale))):
        row[i] = diagonal[i]
        if scale[i] != 0:
            for k in range(np.uint64(ends[i]), np.uint64(ends[i + np.uint64(1)])):
                row[np.uint32(columns[k])] += scale[i] * data[k]
            for k in range(np.uint64(first[i]), np.uint64(i)):
                multiplier = row[k] * inverse[k]
                row[k] = 0.0
                lower[np.uint64(lower_at[i]) + k] = multiplier
                for j in range(k + np.uint64(1), np.uint64(last[k] + 1)):
                    row[j] -= multiplier * upper[np.uint64(upper_at[k]) + j]
        inverse[i] = 1 / row[i]
        for j in range(np.uint64(i), np.uint64(last[i] + 1)):
            upper[np.uint64(upper_at[i]) + j] = row[j]
            row[j] = 0.0


@compiled
def _substitute_narrow(factors: Skyline, scale: Array, rhs: Array, forward: Array, resume: int) -> Array:
    first, _, lower_at, upper_at, lower, upper, inverse, last = factors
    for i in range(np.uint64(resume), np.uint64(len(scale))):
        rest = rhs[i]
        if scale[i] != 0:
            for j in range(np.uint64(first[i]), np.uint64(i)):
                rest -= lower[np.uint64(lower_at[i]) + j] * forward[j]
        forward[i] = rest
    solution = np.empty(len(scale))
    for i in range(len(scale) - 1, -1, -1):
        rest = forward[i]
        if scale[i] != 0:
            for j in range(np.uint64(i + 1), np.uint64(last[i] + 1)):
                rest -= upper[np.uint64(upper_at[i]) + j] * solution[j]
        solution[i] = rest * inverse[i]
    return solution
