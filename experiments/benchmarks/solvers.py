"""Each of our linear solvers where it is chosen, beside SciPy's best and our own next best, on one thread."""

from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray as Array
from scipy.linalg import expm, lapack
from scipy.sparse import csr_matrix, identity
from scipy.sparse.linalg import LinearOperator, gmres, spilu

import nodegen
import rbffd
from experiments.output import Output, one_thread, timed
from rbffd.linear import choice, direct, skyline, small
from rbffd.linear.base import LinearSolver, Solve
from rbffd.study import Table

_SOLVES = 20  # with each factorisation, as a time step's matrix is used; GMRES serves matrices that are used once
_WIDEST_BAND = 2e9  # multiplications; a wider band is not raced, since it takes long to lose
_CASES = [
    ("banded", 1, 400, "axis"),
    ("banded", 2, 3000, "axis"),
    ("frontal", 2, 2000, "scattered"),
    ("frontal", 2, 20_000, "scattered"),
    ("frontal", 3, 6000, "scattered"),
    ("gmres", 2, 20_000, "scattered"),
    ("gmres", 3, 6000, "scattered"),
]


def step_matrix(dimension: int, nodes: int, space: str) -> tuple[csr_matrix, Array]:
    """Return the matrix I - 0.001 Δ on a box with Dirichlet conditions, and its points."""
    box = nodegen.Box([0] * dimension, [1] * dimension)
    heat = rbffd.Problem(box, rbffd.laplacian, boundary=rbffd.Dirichlet(0), initial=1, duration=1)
    system = rbffd.assemble(heat, rbffd.Method(nodes=nodes, space=space))
    is_interior = np.isin(np.arange(len(system.points)), system.nodes.interior)
    evolving = csr_matrix(system.matrix(0.0).multiply(is_interior[:, None]))
    evolving.eliminate_zeros()
    return csr_matrix(identity(len(system.points)) - 1e-3 * evolving), system.points


def lapack_banded(matrix: csr_matrix) -> Solve:
    entries = matrix.tocoo()
    below, above = (int(each.max()) for each in (entries.row - entries.col, entries.col - entries.row))
    bands = np.zeros((2 * below + above + 1, matrix.shape[0]), order="F")
    bands[below + above + entries.row - entries.col, entries.col] = entries.data
    factors, pivots, _ = lapack.dgbtrf(bands, below, above, overwrite_ab=True)
    return lambda rhs, _: lapack.dgbtrs(factors, below, above, rhs, pivots)[0]


def scipy_gmres(matrix: csr_matrix) -> Solve:
    factors = spilu(matrix.tocsc(), drop_tol=1e-3, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    preconditioner = LinearOperator(matrix.shape, factors.solve)
    return lambda rhs, guess: gmres(matrix, rhs, guess, rtol=1e-10, restart=50, M=preconditioner)[0]


def ours(name: str, points: Array) -> LinearSolver:
    """Return one of our solvers, which repeats all its set-up, such as the ordering, at each call."""
    return lambda matrix: choice.SOLVERS[name](choice.SolverChoices(1e-10, matrix, points))(matrix)


def factorise_and_solve(solver: LinearSolver, matrix: csr_matrix, solves: int) -> None:
    solve, known = solver(matrix), np.cos(np.arange(matrix.shape[0]))
    rhs = matrix @ known
    for _ in range(solves):
        found = solve(rhs, 0 * rhs)
    assert np.abs(found - known).max() < 1e-6


def race(name: str, matrix: csr_matrix, points: Array, turns: int) -> dict[str, Any]:
    """Time our solver against its rivals. A ratio above 1 means that it wins."""
    scipys: dict[str, LinearSolver] = {"SuperLU": direct.sparse_lu}
    rivals = {"banded", "frontal"} - {name}
    if skyline.work(matrix) < _WIDEST_BAND:
        scipys["LAPACK's banded LU"] = lapack_banded
    else:
        rivals -= {"banded"}
    if name == "gmres":
        scipys["SciPy's GMRES and ILU"] = scipy_gmres

    def quickest(solvers: dict[str, LinearSolver]) -> tuple[float, str]:
        solves = 1 if name == "gmres" else _SOLVES
        run = partial(timed, factorise_and_solve, matrix=matrix, solves=solves, repeats=turns)
        return min((run(solver)[1], key) for key, solver in solvers.items())

    seconds = quickest({name: ours(name, points)})[0]
    peer_seconds, peer = quickest(scipys)
    found = {"seconds": seconds, "best_peer": peer, "ratio": peer_seconds / seconds}
    if rivals:
        rival_seconds, rival = quickest({each: ours(each, points) for each in rivals})
        found |= {"our_next_best": rival, "ratio_to_ours": rival_seconds / seconds}
    return found


def main(output: Output) -> None:
    rows, turns, scale = [], 1 if output.quick else 5, 20 if output.quick else 1
    with one_thread():
        for name, dimension, nodes, space in _CASES:
            matrix, points = step_matrix(dimension, max(nodes // scale, 300), space)
            case = f"{len(points)} {space} nodes in {dimension}-D"
            rows.append({"ours": name, "case": case, **race(name, matrix, points, turns)})
        dense = -np.abs(np.random.default_rng(0).normal(size=(16, 16))) - 30 * np.eye(16)
        seconds, peer = (timed(f, dense, repeats=40 * turns)[1] for f in (small.first_column_of_exponential, expm))
        times = {"seconds": seconds, "best_peer": "SciPy's expm", "ratio": peer / seconds}
        rows.append({"ours": "small exponential", "case": "16 rows", **times})
    output.publish("solvers", Table(rows))
