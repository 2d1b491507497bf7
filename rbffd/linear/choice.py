"""Linear solvers by name, and the default among them. A new one is a function in a file of its own, listed here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from rbffd._support.work import OutOfWork
from rbffd.errors import SolveError
from rbffd.linear import direct, krylov, skyline
from rbffd.linear.base import LinearSolver, Solve


class SolverChoices(NamedTuple):
    """For matrices like `pattern`, whose rows belong to `points` (n, dimension). accuracy: of an iteration."""

    accuracy: float
    pattern: csr_matrix
    points: Array


SOLVERS: dict[str, Callable[[SolverChoices], LinearSolver]] = {
    "banded": lambda choices: direct.banded,
    "lu": lambda choices: direct.sparse_lu,
    "frontal": lambda choices: direct.Multifrontal(choices.points, choices.pattern),
    "dense": lambda choices: direct.dense_lu,
    "gmres": lambda choices: partial(krylov.gmres_ilu, accuracy=choices.accuracy),
    "amg": lambda choices: partial(
        krylov.gmres_amg, accuracy=choices.accuracy, points=choices.points if choices.points.shape[1] == 3 else None
    ),
}
ITERATIVE = ("gmres", "amg")

# Speed, measured by experiments/benchmarks/scale.py.
_BANDED_WORK = 3e8  # multiplications, beyond which dense fronts are quicker
_BANDED_WORK_PER_ENTRY = 2500  # the same, beside GMRES, for a matrix that is used once
_MOST_DIRECT_STEADY = 40_000  # rows
_MOST_DIRECT = 150_000
_MOST_DIRECT_IN_SPACE, _MOST_DIRECT_STEADY_IN_SPACE = 8000, 2000
_MOST_ENTRIES_FOR_FALLBACK = 10_000_000


def choose(matrix: csr_matrix, dimension: int, steady: bool, reused: bool, multigrid_from: float = np.inf) -> str:
    """The solver that the measurements in docs/performance.md favour for a matrix like this.

    reused: whether one factorisation serves every step. multigrid_from: the rows from which it beats ILU in space.
    """
    size = matrix.shape[0]
    if size > 200 and matrix.nnz > 0.7 * size**2 and (reused or dimension > 1):
        return "dense"
    if dimension == 1 and size < 3000:
        return "banded"
    if skyline.work(matrix) < (_BANDED_WORK if reused else _BANDED_WORK_PER_ENTRY * matrix.nnz):
        return "banded"
    if (
        dimension == 3
        and size > _MOST_DIRECT_STEADY_IN_SPACE
        and multigrid_from < np.inf
        and (steady or size > _MOST_DIRECT_IN_SPACE)
    ):
        return "amg" if size > multigrid_from else "gmres"
    if not reused or (dimension >= 3 and size > _MOST_DIRECT_IN_SPACE):
        return "gmres"
    return "amg" if size > (_MOST_DIRECT_STEADY if steady else _MOST_DIRECT) and dimension > 1 else "frontal"


def named(name: str, choices: SolverChoices, *, with_fallback: bool) -> LinearSolver:
    """with_fallback: an iteration that fails hands its matrix to a direct solver."""
    solver = SOLVERS[name](choices)
    return partial(_or_direct, solver, SOLVERS["frontal"](choices)) if with_fallback and name in ITERATIVE else solver


def _or_direct(iterative: LinearSolver, fallback: LinearSolver, matrix: csr_matrix) -> Solve:
    chosen: list[Solve] = []

    def solve(rhs: Array, guess: Array) -> Array:
        try:
            if not chosen:
                chosen.append(iterative(matrix))
            return chosen[0](rhs, guess)
        except OutOfWork:
            raise
        except SolveError:
            if matrix.nnz > _MOST_ENTRIES_FOR_FALLBACK:
                raise
            chosen[:] = [fallback(matrix)]
            return chosen[0](rhs, guess)

    return solve
