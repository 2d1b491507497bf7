"""A narrow matrix that acts on smooth functions as a wide one does, for multigrid to work on."""

import numpy as np
from scipy.sparse import csr_matrix, diags

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.sparse import trusted_csr
from rbffd.linear.small import divided

# Speed, measured by the time of a whole solve.
_KEPT = 22  # the nearest columns of a row, which it keeps
_DISTANCE_POWER = 6  # of the distance, by which far ones count for less
_RIDGE = 1e-4  # it drops the moments that those columns cannot carry, as across a thin wall

_VANISHED = 1e-8  # of the wide row's unit diagonal: a narrow row that is smaller holds nothing but rounding


def low_order(matrix: csr_matrix, points: Array) -> csr_matrix:
    """Return a matrix with fewer entries, whose rows act on quadratics as these do. points: (n, dimension)."""
    data, columns, ends = _narrow_rows(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(points))
    return trusted_csr(data, columns, ends, matrix.shape)


def with_negative_couplings(narrow: csr_matrix) -> csr_matrix:
    """Return the matrix with each positive coupling moved to the diagonal, which keeps the sums of the rows.

    On a sliver or a thin wall a narrow row may have a small or negative diagonal, and Gauss-Seidel then diverges.
    A row that ties a node to its neighbours is zero on quadratics, so its narrow row vanishes. It gets a unit diagonal.
    """
    ones = np.ones(narrow.shape[0])
    couplings = (narrow - diags(narrow.diagonal())).minimum(0)
    diagonal = narrow @ ones - couplings @ ones
    return csr_matrix(couplings + diags(np.where(np.abs(diagonal) < _VANISHED, 1.0, diagonal)))


@compiled
def _narrow_rows(ends: Array, columns: Array, data: Array, points: Array) -> tuple[Array, Array, Array]:
    """Give each row the weights of least norm with its moments: w = D Pᵀ (P D Pᵀ)⁻¹ moments.

    P holds the monomials of degree 1 and 2 about the row's point, and the diagonal D falls with the distance.
    The weight of the point itself then restores the row's sum.
    """
    count, dimension = points.shape
    terms, longest = dimension * (dimension + 3) // 2, np.diff(ends).max()
    new_data, new_columns = np.empty(count * (_KEPT + 1)), np.empty(count * (_KEPT + 1), np.int32)
    new_ends, filled = np.zeros(count + 1, np.int32), 0
    monomials, squares = np.empty((longest, terms)), np.empty(longest)
    gram, moments = np.empty((terms, terms)), np.empty((terms, 1))
    shares, kept = np.empty(_KEPT), np.empty(_KEPT, np.int64)
    for row in range(count):
        first, length, total = ends[row], ends[row + 1] - ends[row], 0.0
        gram[:], moments[:] = 0.0, 0.0
        _fill_monomials(monomials, squares, points, columns[first : first + length], row)
        for k in range(length):
            total += data[first + k]
            for i in range(terms):
                moments[i, 0] += data[first + k] * monomials[k, i]

        found = _select_nearest(kept, squares[:length])
        for k in range(found):
            shares[k] = (squares[kept[k]] / squares[kept[found - 1]] + 0.1) ** (-_DISTANCE_POWER // 2)
            for i in range(terms):
                scaled = shares[k] * monomials[kept[k], i]
                for j in range(i + 1):
                    gram[i, j] += scaled * monomials[kept[k], j]
        for i in range(terms):
            for j in range(i):
                gram[j, i] = gram[i, j]
            gram[i, i] = gram[i, i] * (1 + _RIDGE) + 1e-300
        multipliers = divided(gram, moments)

        for k in range(found):
            weight = 0.0
            for i in range(terms):
                weight += shares[k] * monomials[kept[k], i] * multipliers[i, 0]
            new_data[filled + k], new_columns[filled + k] = weight, columns[first + kept[k]]
            total -= weight
        new_data[filled + found], new_columns[filled + found] = total, row
        filled += found + 1
        new_ends[row + 1] = filled
    return new_data[:filled], new_columns[:filled], new_ends


@inner
def _fill_monomials(monomials: Array, squares: Array, points: Array, others: Array, centre: int) -> None:
    """Write the monomials of degree 1 and 2, and the squared length, of each other point's offset from the centre."""
    for k in range(len(others)):
        place, squares[k] = points.shape[1], 0.0
        for i in range(points.shape[1]):
            monomials[k, i] = points[others[k], i] - points[centre, i]
            squares[k] += monomials[k, i] ** 2
            for j in range(i + 1):
                monomials[k, place] = monomials[k, i] * monomials[k, j]
                place += 1


@inner
def _select_nearest(kept: Array, squares: Array) -> int:
    """Write the indices of the smallest positive `squares` to `kept`, by insertion sort, and return their number."""
    found = 0
    for k in range(len(squares)):
        if squares[k] > 0 and (found < len(kept) or squares[k] < squares[kept[found - 1]]):
            place = min(found, len(kept) - 1)
            found = place + 1
            while place and squares[kept[place - 1]] > squares[k]:
                kept[place] = kept[place - 1]
                place -= 1
            kept[place] = k
    return found
