"""Linear solvers by name, and the default among them."""

from functools import partial

from scipy.sparse import csr_matrix

from nodegen.nodes import Array
from rbffd.errors import SolveError
from rbffd.linear import direct, krylov, skyline
from rbffd.linear.base import LinearSolver, Solve

NAMES = ("auto", "banded", "lu", "dense", "gmres", "amg")


def choose(matrix: csr_matrix, dimension: int, steady: bool, reused: bool) -> str:
    """The solver that the measurements in docs/performance.md favour for a matrix like this.

    reused: whether one factorisation serves every step.
    """
    size = matrix.shape[0]
    if size > 200 and matrix.nnz > 0.7 * size**2 and (reused or dimension > 1):
        return "dense"
    if dimension == 1 and size < 3000:
        return "banded"
    if skyline.work(matrix) < (max(1000 * size**1.5, 1e9 * (dimension >= 3)) if reused else 700 * matrix.nnz):
        return "banded"
    if dimension >= 3 or not reused:
        return "gmres"
    return "amg" if size > (20_000 if steady else 150_000) and dimension > 1 else "lu"


def named(name: str, accuracy: float, *, with_fallback: bool) -> LinearSolver:
    """A solver by name. `with_fallback`, an iteration that fails hands its matrix to sparse LU."""
    if name in ("gmres", "amg"):
        iterative = partial(krylov.gmres_ilu if name == "gmres" else krylov.gmres_amg, accuracy=accuracy)
        return partial(_or_direct, iterative) if with_fallback else iterative
    return {"banded": direct.banded, "lu": direct.sparse_lu, "dense": direct.dense_lu}[name]


def _or_direct(iterative: LinearSolver, matrix: csr_matrix) -> Solve:
    chosen: list[Solve] = []

    def solve(rhs: Array, guess: Array) -> Array:
        try:
            if not chosen:
                chosen.append(iterative(matrix))
            return chosen[0](rhs, guess)
        except SolveError:
            if matrix.nnz > 10_000_000:
                raise
            chosen[:] = [direct.sparse_lu(matrix)]
            return chosen[0](rhs, guess)

    return solve
