"""Each hand-written linear solver beside SciPy's best for the same job, on one thread. One that loses should go."""

from collections.abc import Callable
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
from rbffd.linear import direct, krylov, small
from rbffd.study import Table

_SOLVES = 20  # with each factorisation, as a time step's matrix is used


def step_matrix(dimension: int, nodes: int, space: str) -> tuple[csr_matrix, Array]:
    """I - 0.001 Δ in a box with values on its boundary; and the points."""
    box = nodegen.Box([0] * dimension, [1] * dimension)
    heat = rbffd.Problem(box, rbffd.laplacian, boundary=rbffd.Dirichlet(0), initial=1, duration=1)
    system = rbffd.assemble(heat, rbffd.Method(nodes=nodes, space=space))
    evolving = csr_matrix(
        system.matrix(0.0).multiply(np.isin(np.arange(len(system.points)), system.nodes.interior)[:, None])
    )
    evolving.eliminate_zeros()
    return csr_matrix(identity(len(system.points)) - 1e-3 * evolving), system.points


def lapack_banded(matrix: csr_matrix) -> Callable[[Array, Array], Array]:
    entries = matrix.tocoo()
    below, above = (int(each.max()) for each in (entries.row - entries.col, entries.col - entries.row))
    bands = np.zeros((2 * below + above + 1, matrix.shape[0]), order="F")
    bands[below + above + entries.row - entries.col, entries.col] = entries.data
    factors, pivots, _ = lapack.dgbtrf(bands, below, above, overwrite_ab=True)
    return lambda rhs, _: lapack.dgbtrs(factors, below, above, rhs, pivots)[0]


def scipy_gmres(matrix: csr_matrix) -> Callable[[Array, Array], Array]:
    factors = spilu(matrix.tocsc(), drop_tol=1e-3, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    preconditioner = LinearOperator(matrix.shape, factors.solve)
    return lambda rhs, guess: gmres(matrix, rhs, guess, rtol=1e-10, restart=50, M=preconditioner)[0]


def used(solver: Callable[[csr_matrix], Any], matrix: csr_matrix, solves: int) -> float:
    """The error after a factorisation and so many solves."""
    solve, known = solver(matrix), np.cos(np.arange(matrix.shape[0]))
    rhs = matrix @ known
    return float(np.abs([solve(rhs, 0 * rhs) for _ in range(solves)][-1] - known).max())


def row(
    ours: str, case: str, mine: Callable[[], Any], peers: dict[str, Callable[[], Any]], turns: int
) -> dict[str, Any]:
    mine()  # which may compile
    seconds = timed(mine, repeats=turns)[1]
    peer_seconds, peer = min((timed(each, repeats=turns)[1], name) for name, each in peers.items())
    return {"ours": ours, "case": case, "seconds": seconds, "best_peer": peer, "ratio": peer_seconds / seconds}


def main(output: Output) -> None:
    rows, turns, scale = [], 1 if output.quick else 5, 20 if output.quick else 1
    direct_peers = {"SuperLU": direct.sparse_lu, "LAPACK's banded LU": lapack_banded}
    cases = [("banded", 1, 400, "axis"), ("banded", 2, 3000, "axis"), ("frontal", 2, 20_000, "scattered")]
    cases += [("frontal", 3, 6000, "scattered"), ("gmres", 2, 20_000, "scattered"), ("gmres", 3, 6000, "scattered")]
    with one_thread():
        for name, dimension, nodes, space in cases:
            matrix, points = step_matrix(dimension, max(nodes // scale, 300), space)
            solver: Any = {
                "banded": direct.banded,
                "frontal": lambda each, points=points: direct.Multifrontal(points, each)(each),
                "gmres": partial(krylov.gmres_ilu, accuracy=1e-10),
            }[name]
            peers = direct_peers if name == "banded" else {"SuperLU": direct.sparse_lu}
            peers = peers | ({"SciPy's GMRES and ILU": scipy_gmres} if name == "gmres" else {})
            solves = 1 if name == "gmres" else _SOLVES
            assert used(solver, matrix, 1) < 1e-6
            races = {peer: partial(used, each, matrix, solves) for peer, each in peers.items()}
            rows.append(
                row(
                    name,
                    f"{len(points)} {space} nodes in {dimension}-D",
                    partial(used, solver, matrix, solves),
                    races,
                    turns,
                )
            )
        dense = -np.abs(np.random.default_rng(0).normal(size=(16, 16))) - 30 * np.eye(16)
        mine = partial(small.first_column_of_exponential, dense)
        rows.append(row("small exponential", "16 rows", mine, {"SciPy's expm": partial(expm, dense)}, 200 // scale))
    output.publish("solvers", Table(rows))
