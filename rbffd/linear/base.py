"""The interface of a linear solver, and the matrices that it is given."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd._support.sparse import trusted_csr

Solve = Callable[[Array, Array], Array]
LinearSolver = Callable[[csr_matrix], Solve]


def shifted(matrix: csr_matrix, diagonal: Array, scale: Array) -> csr_matrix:
    """diag(diagonal) + diag(scale) @ matrix, without the rows of `matrix` that are scaled to zero."""
    data, columns, ends = _shifted(matrix.indptr, matrix.indices, matrix.data, diagonal, scale)
    return trusted_csr(data, columns, ends, matrix.shape)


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
