"""Building CSR matrices from arrays that are known to be valid."""

from scipy.sparse import csr_matrix

from nodegen.arrays import Array

_MAX_PRINTED = 50  # scipy's default


def trusted_csr(data: Array, columns: Array, ends: Array, shape: tuple[int, int]) -> csr_matrix:
    """Return a CSR matrix without SciPy's checks, which take longer than a small solve.

    `columns` and `ends` are SciPy's `indices` and `indptr`, and must have the same dtype.
    """
    matrix = csr_matrix.__new__(csr_matrix)
    vars(matrix).update(data=data, indices=columns, indptr=ends, _shape=shape, maxprint=_MAX_PRINTED)
    return matrix
