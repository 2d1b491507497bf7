"""The interface of a linear solver, and quick operations on the CSR matrices that it is given."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support.sparse import trusted_csr

Solve = Callable[[Array, Array], Array]  # from a right side and a first guess to the solution
LinearSolver = Callable[[csr_matrix], Solve]


def shifted(matrix: csr_matrix, diagonal: Array, scale: Array) -> csr_matrix:
    """Return diag(diagonal) + diag(scale) @ matrix, without the rows of `matrix` that are scaled to zero."""
    data, columns, ends = _shifted(matrix.indptr, matrix.indices, matrix.data, diagonal, scale)
    return trusted_csr(data, columns, ends, matrix.shape)


def product(matrix: csr_matrix, vector: Array) -> Array:
    """Return matrix @ vector. SciPy takes up to 1.7 times as long on small matrices and on long rows."""
    return _product(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(vector))


def row_sizes(matrix: csr_matrix) -> Array:
    """Return the sum (n,) of the absolute values in each row."""
    return trusted_csr(np.abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape) @ np.ones(matrix.shape[1])


def summed(first: csr_matrix, second: csr_matrix, scale: Array) -> csr_matrix:
    """Return first + diag(scale) @ second."""
    data = np.repeat(scale, np.diff(second.indptr)) * second.data
    if np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices):
        return trusted_csr(first.data + data, first.indices, first.indptr, first.shape)
    return first + trusted_csr(data, second.indices, second.indptr, second.shape)


@compiled
def _shifted(ends: Array, columns: Array, data: Array, diagonal: Array, scale: Array) -> tuple[Array, Array, Array]:
    new_data, new_columns = np.empty(len(data) + len(scale)), np.empty(len(data) + len(scale), np.int32)
    new_ends, filled = np.zeros(len(ends), np.int32), 0
    for row in range(len(scale)):
        first = filled
        new_data[first], new_columns[first] = diagonal[row], row
        filled += 1
        if scale[row] != 0:
            for k in range(ends[row], ends[row + 1]):
                if columns[k] == row:
                    new_data[first] += scale[row] * data[k]
                else:
                    new_data[filled], new_columns[filled] = scale[row] * data[k], columns[k]
                    filled += 1
        new_ends[row + 1] = filled
    return new_data[:filled], new_columns[:filled], new_ends


@compiled
def row_product(columns: Array, data: Array, start: int, stop: int, vector: Array) -> float:
    """Return the product of the CSR entries from `start` to `stop` with a vector."""
    total = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):  # unsigned, so that no index is tested for wrapping round
        total += data[k] * vector[np.uint32(columns[k])]
    return total


@compiled
def _product(ends: Array, columns: Array, data: Array, vector: Array) -> Array:
    result = np.empty(len(ends) - 1)
    for row in range(len(result)):
        result[row] = row_product(columns, data, ends[row], ends[row + 1], vector)
    return result
