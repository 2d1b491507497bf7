"""The direct solvers. Those that skip pivoting test their factors, and fall back on SuperLU if they fail."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.errors import SolveError
from rbffd.linear import frontal, skyline
from rbffd.linear.base import Solve, product, row_sizes

_SINGULAR = (
    "the system matrix is singular; check that the boundary conditions determine the solution, "
    "and that the spacing of the nodes does not jump"
)
_MAX_BANDED_WORK = 3e10  # multiplications: a user's choice of a wider band could fill the memory
# How well factors must recover a known solution.
_BACKWARD_ERROR = 1e-10  # more shows that pivoting is needed
_FORWARD_ERROR = 1e-4  # more shows that the matrix is singular, or nearly so
_EQUILIBRATIONS = 10  # each halves the logarithm of the imbalance, which is at most some hundred digits
_KNOWN = 1 + 0.5 * np.sin(np.arange(4093))  # that solution, which is repeated for a larger matrix


class Banded:
    """A `Solve` by skyline factors, which compiled code can use directly too."""

    def __init__(self, factors: skyline.Skyline, size: int) -> None:
        self.factors = factors
        self.cost = work.PER_ENTRY * skyline.entries(factors)
        self.ones = np.ones(size)

    def __call__(self, rhs: Array, guess: Array) -> Array:
        work.spend(work.PER_CALL + self.cost)
        return skyline.substitute(self.factors, self.ones, rhs, np.zeros(len(self.factors[0])), 0)


def banded(matrix: csr_matrix) -> Solve:
    """Factorise by LU inside the envelope of the matrix, in the order of the nodes."""
    multiplications = skyline.work(matrix)
    if multiplications > _MAX_BANDED_WORK:
        return sparse_lu(matrix)
    work.spend(work.PER_MULTIPLICATION * multiplications)
    size = matrix.shape[0]
    solve = Banded(skyline.allocate(matrix), size)
    skyline.factorise(solve.factors, matrix.indptr, matrix.indices, matrix.data, np.zeros(size), solve.ones, 0)
    return solve if _is_accurate(matrix, solve) else sparse_lu(matrix)


class Multifrontal:
    """The multifrontal solver, for matrices whose rows belong to `points` (n, dimension).

    The ordering is found once, from `pattern`, and serves every matrix that is coupled much as that is.
    """

    def __init__(self, points: Array, pattern: csr_matrix) -> None:
        self.points = points
        self.pattern = pattern

    @cached_property
    def ordering(self) -> frontal.Ordering:
        return frontal.nested_dissection(self.pattern, self.points)

    def __call__(self, matrix: csr_matrix) -> Solve:
        factors = frontal.factorise(matrix, self.ordering)

        def solve(rhs: Array, guess: Array) -> Array:
            work.spend(work.PER_CALL + work.PER_ENTRY * len(factors.blocks))
            return frontal.substitute(factors, rhs)

        if _is_accurate(matrix, solve):
            return solve
        refined = partial(_with_iterative_refinement, matrix.copy(), solve)
        return refined if _is_accurate(matrix, refined) else sparse_lu(matrix)


def _with_iterative_refinement(matrix: csr_matrix, solve: Solve, rhs: Array, guess: Array) -> Array:
    """Solve, and correct once by the residual. That regains the digits that a small pivot cost, without new factors."""
    first = solve(rhs, guess)
    return first + solve(rhs - product(matrix, first), guess)


def sparse_lu(matrix: csr_matrix) -> Solve:
    """Factorise by SuperLU. If that fails, equilibrate first, since a system's components may be in any units."""
    if solve := _superlu(matrix):
        return solve
    rows, columns = _equilibrate(matrix)
    if not (scaled := _superlu(csr_matrix(diags(rows) @ matrix @ diags(columns)))):
        raise SolveError(_SINGULAR)
    return lambda rhs, guess: columns * scaled(rows * rhs, guess)


def _equilibrate(matrix: csr_matrix) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the largest entry of each near 1, by Ruiz's iteration."""
    rows, columns = np.ones((2, matrix.shape[0]))
    for _ in range(_EQUILIBRATIONS):
        sizes = abs(diags(rows) @ matrix @ diags(columns))
        for factors, axis in ((rows, 1), (columns, 0)):
            largest = sizes.max(axis=axis).toarray().ravel()
            factors /= np.sqrt(np.where((largest > 0) & (largest < np.inf), largest, 1))
    return rows, columns


def _superlu(matrix: csr_matrix) -> Solve | None:
    """Factorise by SuperLU, or return None if the matrix is singular.

    A symmetric ordering with diagonal pivots is tried first, since it is several times faster than the defaults.
    """
    quick = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    for options in (quick, {}):
        try:
            factors = splu(matrix.tocsc(), **options)
        except RuntimeError:
            continue

        work.spend(work.PER_MULTIPLICATION * factors.nnz**2 / matrix.shape[0])

        def solve(rhs: Array, guess: Array, factors: Any = factors) -> Array:
            work.spend(work.PER_CALL + work.PER_ENTRY * factors.nnz)
            return factors.solve(rhs)

        if _is_accurate(matrix, solve, is_pivoted=not options):
            return solve
    return None


def dense_lu(matrix: csr_matrix) -> Solve:
    """Factorise by LAPACK's dense LU with partial pivoting."""
    work.spend(work.PER_MULTIPLICATION * matrix.shape[0] ** 3 / 6)
    factors, pivots, singular = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)

    def solve(rhs: Array, guess: Array) -> Array:
        work.spend(work.PER_CALL + work.PER_ENTRY * factors.size)
        return lapack.dgetrs(factors, pivots, rhs)[0]

    if singular or not _is_accurate(matrix, solve, is_pivoted=True):
        raise SolveError(_SINGULAR)
    return solve


def _is_accurate(matrix: csr_matrix, solve: Solve, *, is_pivoted: bool = False) -> bool:
    """Return whether the factors recover a known solution and, unless pivoted, have a small backward error."""
    known = _KNOWN[: matrix.shape[0]] if matrix.shape[0] <= len(_KNOWN) else np.resize(_KNOWN, matrix.shape[0])
    with np.errstate(all="ignore"):
        miss = solve(product(matrix, known), known) - known
        worst = np.abs(miss).max()
        if is_pivoted or not _BACKWARD_ERROR < worst < _FORWARD_ERROR:
            return bool(worst < _FORWARD_ERROR)
        return bool((np.abs(matrix @ miss) <= _BACKWARD_ERROR * row_sizes(matrix)).all())
