"""The linear solvers by name, and the choice among them. A new solver is a function that is listed here."""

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
    """What a solver may need to know before it is given a matrix.

    accuracy: the relative residual at which an iteration stops.
    pattern: a matrix that is coupled like those to come. points: (n, dimension), those of its rows.
    """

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

# Speed, measured by experiments/benchmarks/solvers.py and scale.py.
_DENSE_FROM, _DENSE_SHARE = 200, 0.7  # rows, and the share of their entries that are nonzero
_BANDED_WORK_PER_ENTRY = 2500  # multiplications for each entry, beyond which the other solvers are quicker
_MOST_BANDED_WORK = 3e8  # multiplications in all, beyond which the multifrontal solver is
# The rows beyond which an iteration is quicker than factors: for a single solve, and for the many of time steps.
_MOST_DIRECT_STEADY, _MOST_DIRECT = 40_000, 150_000
_MOST_DIRECT_STEADY_IN_SPACE, _MOST_DIRECT_IN_SPACE = 2000, 8000

_MOST_ENTRIES_FOR_FALLBACK = 10_000_000  # the factors of a larger matrix could fill the memory


def choose(
    matrix: csr_matrix, dimension: int, steady: bool, reused: bool, multigrid_from: float, may_iterate: bool
) -> str:
    """Return the name of the solver that is quickest for a matrix like this, by the measurements.

    reused: whether one factorisation serves every step.
    multigrid_from: the rows from which multigrid beats ILU in 3-D; infinite if it does not suit the discretization.
    may_iterate: whether the preconditioners suit the equation.
    """
    size = matrix.shape[0]
    if size > _DENSE_FROM and matrix.nnz > _DENSE_SHARE * size**2 and (reused or dimension > 1):
        return "dense"
    if dimension == 1 and size < 3000:  # even a full matrix, since policy iteration can resume its factorisation
        return "banded"
    if skyline.work(matrix) < min(_BANDED_WORK_PER_ENTRY * matrix.nnz, _MOST_BANDED_WORK if reused else np.inf):
        return "banded"
    if not may_iterate:
        return "frontal"
    suits_multigrid = dimension == 3 and multigrid_from < np.inf
    most_in_space = _MOST_DIRECT_STEADY_IN_SPACE if steady and suits_multigrid else _MOST_DIRECT_IN_SPACE
    if dimension >= 3 and size > most_in_space:
        return "amg" if suits_multigrid and size > multigrid_from else "gmres"
    if not reused:
        return "gmres"
    return "amg" if dimension == 2 and size > (_MOST_DIRECT_STEADY if steady else _MOST_DIRECT) else "frontal"


def named(name: str, choices: SolverChoices, *, with_fallback: bool) -> LinearSolver:
    """Return the solver of this name. With the fallback, a failed iteration hands its matrix to a direct solver."""
    solver = SOLVERS[name](choices)
    return (
        partial(_with_fallback, solver, SOLVERS["frontal"](choices)) if with_fallback and name in ITERATIVE else solver
    )


def _with_fallback(iterative: LinearSolver, fallback: LinearSolver, matrix: csr_matrix) -> Solve:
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
