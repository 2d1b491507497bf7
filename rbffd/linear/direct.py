"""Direct solvers. Those that skip pivoting test their factors, and fall back on pivoting if they must."""

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array
from rbffd.errors import SolveError
from rbffd.linear import skyline
from rbffd.linear.base import Solve

_SINGULAR = "the system matrix is singular; check that the boundary conditions determine the solution"
MAX_BANDED_WORK = 3e10


def banded(matrix: csr_matrix) -> Solve:
    """LU inside the envelope of the matrix, in the order of the nodes."""
    if skyline.work(matrix) > MAX_BANDED_WORK:
        return sparse_lu(matrix)
    factors = skyline.allocate(matrix)
    ones = np.ones(matrix.shape[0])
    skyline.factorise(factors, matrix.indptr, matrix.indices, matrix.data, 0 * ones, ones, 0)

    def solve(rhs: Array, guess: Array) -> Array:
        return skyline.substitute(factors, ones, rhs, np.zeros(len(factors[0])), 0)

    return solve if _is_sound(matrix, solve) else sparse_lu(matrix)


def sparse_lu(matrix: csr_matrix) -> Solve:
    """SuperLU. A symmetric ordering with diagonal pivots is several times faster than its defaults."""
    from scipy.sparse.linalg import splu

    quick = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    for options in (quick, {}):
        try:
            factors = splu(matrix.tocsc(), **options)
        except RuntimeError:
            continue

        def solve(rhs: Array, guess: Array, factors: object = factors) -> Array:
            return factors.solve(rhs)  # type: ignore[attr-defined]

        if _is_sound(matrix, solve, 1e-8 if options else 1e-4):
            return solve
    raise SolveError(_SINGULAR)


def dense_lu(matrix: csr_matrix) -> Solve:
    """LAPACK's LU with partial pivoting."""
    from scipy.linalg import lapack

    factors, pivots, singular = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)

    def solve(rhs: Array, guess: Array) -> Array:
        return lapack.dgetrs(factors, pivots, rhs)[0]

    if singular or not _is_sound(matrix, solve, 1e-4):
        raise SolveError(_SINGULAR)
    return solve


def _is_sound(matrix: csr_matrix, solve: Solve, accuracy: float = 1e-8) -> bool:
    """Whether the factors recover a known solution."""
    known = 1 + 0.5 * np.sin(np.arange(matrix.shape[0]))
    return bool(np.abs(solve(matrix @ known, known) - known).max() < accuracy)
