"""A narrow matrix that acts on smooth functions as a wide one does, for multigrid to work on."""

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support.sparse import trusted_csr

# Measured, by the time of a whole solve.
_KEPT = 22  # of a row's columns, the nearest
_DISTANCE_POWER = 6  # by which far ones count for less
_RIDGE = 1e-4  # it drops the moments that those columns cannot carry, as across a thin wall


def low_order(matrix: csr_matrix, points: Array) -> csr_matrix:
    """Each row keeps its sum and its first and second moments about its own point (n, dimension), on a few columns."""
    data, columns, ends = _narrowed(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(points))
    return trusted_csr(data, columns, ends, matrix.shape)


@compiled
def _narrowed(ends: Array, columns: Array, data: Array, points: Array) -> tuple[Array, Array, Array]:
    """The weights of least norm are w = D Pᵀ (P D Pᵀ)⁻¹ moments, where D falls with the distance."""
    count, dimension = points.shape
    moments = dimension * (dimension + 3) // 2
    new_data, new_columns = np.empty(count * (_KEPT + 1)), np.empty(count * (_KEPT + 1), np.int32)
    new_ends, longest = np.zeros(count + 1, np.int32), np.diff(ends).max()
    monomials, squares = np.empty((longest, moments)), np.empty(longest)
    system, shares, kept = np.empty((moments, moments + 1)), np.empty(_KEPT), np.empty(_KEPT, np.int64)
    for row in range(count):
        first, length, total, found = ends[row], ends[row + 1] - ends[row], 0.0, 0
        system[:] = 0.0
        for k in range(length):
            place, squares[k] = dimension, 0.0
            for i in range(dimension):
                monomials[k, i] = points[columns[first + k], i] - points[row, i]
                squares[k] += monomials[k, i] ** 2
                for j in range(i + 1):
                    monomials[k, place] = monomials[k, i] * monomials[k, j]
                    place += 1
            total += data[first + k]
            for i in range(moments):
                system[i, moments] += data[first + k] * monomials[k, i]
            if squares[k] > 0 and (found < _KEPT or squares[k] < squares[kept[found - 1]]):
                place = min(found, _KEPT - 1)
                found = place + 1
                while place and squares[kept[place - 1]] > squares[k]:
                    kept[place] = kept[place - 1]
                    place -= 1
                kept[place] = k

        for k in range(found):
            shares[k] = (squares[kept[k]] / squares[kept[found - 1]] + 0.1) ** (-_DISTANCE_POWER // 2)
            for i in range(moments):
                for j in range(moments):
                    system[i, j] += shares[k] * monomials[kept[k], i] * monomials[kept[k], j]
        for i in range(moments):
            system[i, i] = system[i, i] * (1 + _RIDGE) + 1e-300
        _solve_in_place(system)
        filled = new_ends[row]
        for k in range(found):
            weight = 0.0
            for i in range(moments):
                weight += shares[k] * monomials[kept[k], i] * system[i, moments]
            new_data[filled + k], new_columns[filled + k] = weight, columns[first + kept[k]]
            total -= weight
        new_data[filled + found], new_columns[filled + found] = total, row
        new_ends[row + 1] = filled + found + 1
    return new_data[: new_ends[-1]], new_columns[: new_ends[-1]], new_ends


@compiled
def _solve_in_place(system: Array) -> None:
    """Gauss-Jordan on a definite matrix, with the right side as its last column."""
    for pivot in range(len(system)):
        inverse = 1 / system[pivot, pivot]
        for column in range(pivot, system.shape[1]):
            system[pivot, column] *= inverse
        for row in range(len(system)):
            factor = system[row, pivot] * (row != pivot)
            for column in range(pivot, system.shape[1]):
                system[row, column] -= factor * system[pivot, column]
