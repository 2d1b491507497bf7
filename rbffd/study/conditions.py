"""Condition numbers and eigenvalues."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, eigs, onenormest, splu

from nodegen.nodes import Array
from rbffd._support.table import Row, Table, rows_of
from rbffd.equations.character import character_of
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.job import Job
from rbffd.linear.base import shifted
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.scheme import DEFAULT_STEPS
from rbffd.space.basis import Basis
from rbffd.space.nearest import Nearest
from rbffd.space.scattered import ScatteredStencils
from rbffd.stepping.bdf import equal_beta_steps
from rbffd.stepping.system import System
from rbffd.study.plots import plot_conditioning, plot_eigenvalues, plot_stencil_conditions
from rbffd.study.subject import Methods, Subject, as_subject, default_sizes, labelled, own_method, prepare, run

_SMALL = 1500  # rows up to which dense algebra is quick
_SHIFTS = 4


def conditioning(
    subject: Subject,
    *,
    sizes: Sequence[int] | None = None,
    methods: Methods | None = None,
    executor: Executor | None = None,
) -> Table:
    """The 1-norm condition number of the system matrix, for each method and number of nodes.

    In time, that matrix is BDF2's I - βL with the method's steps (or 100). `estimate` comes from Hager's method on
    the LU factors; `condition` is exact up to 1,500 nodes, and the estimate beyond.
    """
    studied = as_subject(subject)
    sizes = default_sizes(studied) if sizes is None else list(sizes)
    rows = run(partial(_condition, studied), labelled(studied, methods), "nodes", sizes, executor)
    return Table(rows, plot=plot_conditioning)


def stencil_conditions(subject: Subject, method: Method | None = None) -> Table:
    """The 2-norm condition number of each scattered stencil's scaled saddle matrix, at its node x0, x1, ..."""
    studied = as_subject(subject)
    method = method or own_method(studied)
    prepared = prepare(studied, filled_in(method, space=ScatteredStencils.name) if method.space == "auto" else method)
    assembly = prepared.assemble()
    space = assembly.space
    if not isinstance(space, Nearest):
        raise InputError(f"space is {method.space!r}, but a map of stencils needs 'scattered'")
    stencils, rule = space.neighbours(assembly.nodes.points), space.stencils
    chunks = np.array_split(stencils, 1 + len(stencils) // 200)
    sizes = np.vstack(
        [np.abs(np.linalg.eigvalsh(Basis(space.points[c], rule.kernel, rule.degree).saddle())) for c in chunks]
    )
    columns = {
        **{f"x{axis}": x.tolist() for axis, x in enumerate(prepared.states.T)},
        "condition": (sizes.max(axis=1) / sizes.min(axis=1)).tolist(),
    }
    return Table(rows_of(columns), plot=plot_stencil_conditions)


def eigenvalues(subject: Subject, method: Method | None = None, *, count: int = 40) -> Table:
    """Eigenvalues of the operator with its boundary conditions, rightmost first; a positive real part grows in time.

    All of them up to 1,500 nodes; beyond, the `count` nearest to a point a little right of them.
    """
    studied = as_subject(subject)
    assembly = prepare(studied, method or own_method(studied)).assemble()
    system = assembly.system
    found = _all_eigenvalues(system) if len(assembly.nodes) <= _SMALL else _rightmost_eigenvalues(assembly, count)
    rows = ({"real": float(z.real), "imaginary": float(z.imag)} for z in found[np.argsort(-found.real)])
    return Table(rows, plot=plot_eigenvalues)


def _all_eigenvalues(system: System) -> Array:
    """Of M⁻¹ K, once the boundary rows have been eliminated."""
    inner, edge = np.flatnonzero(system.evolving), np.flatnonzero(~system.evolving)
    matrix = system.matrix(0.0).toarray() + np.diag(system.fixed)
    eliminated = np.linalg.solve(matrix[np.ix_(edge, edge)], matrix[np.ix_(edge, inner)])

    def reduced(full: Array) -> Array:
        return full[np.ix_(inner, inner)] - full[np.ix_(inner, edge)] @ eliminated

    if system.mass is None:
        return np.linalg.eigvals(reduced(matrix))
    return np.linalg.eigvals(np.linalg.solve(reduced(system.mass.toarray()), reduced(matrix)))


def _rightmost_eigenvalues(assembly: Assembly, count: int) -> Array:
    """Those nearest to a shift σ, by Arnoldi's method on (σ M - K)⁻¹ M.

    No eigenvalue of diffusion and drift lies right of the largest reaction, so σ is a little beyond that. If some are
    found further right all the same, as with an unstable method, σ moves on past them.
    """
    system, size = assembly.system, len(assembly.system.evolving)
    character = character_of(assembly.problem.operator.terms(assembly.nodes.points, 0.0), is_steady=False)
    fastest = 1 / system.steady_unit()
    shift = character.reaction.max() + fastest / len(assembly.nodes) ** (1 / assembly.nodes.dimension)
    start = np.random.default_rng(0).random(size)
    for _ in range(_SHIFTS):
        shift = shift or fastest * 1e-12
        factors = splu(shifted(*system.rows(1 / shift, 0.0)).tocsc())

        def step(values: Array, factors: Any = factors) -> Array:
            return factors.solve(system.evolving * system.weighted(values))

        operator = LinearOperator((size, size), step, dtype=float)
        found = shift * (1 - 1 / eigs(operator, count, v0=start, tol=1e-8, return_eigenvectors=False))
        if found.real.max() < shift:
            break
        shift += 2 * (found.real.max() - shift) + np.abs(found - shift).max()
    return found


def _beta(assembly: Assembly) -> float:
    steps = assembly.scheme.steps or DEFAULT_STEPS
    return (assembly.problem.duration or 1.0) / sum(equal_beta_steps(steps))


def system_matrix(assembly: Assembly) -> csr_matrix:
    system = assembly.system
    return shifted(*(system.rows(_beta(assembly), 0.0) if assembly.problem.duration else system.steady_rows()))


def _condition(subject: Problem | Job, method: Method) -> Row:
    assembly = prepare(subject, method).assemble()
    matrix = system_matrix(assembly)
    estimate = float(abs(matrix).sum(axis=0).max()) * _inverse_norm(matrix)
    condition = float(np.linalg.cond(matrix.toarray(), 1)) if len(assembly.nodes) <= _SMALL else estimate
    return {"nodes": len(assembly.nodes), "condition": condition, "estimate": estimate}


def _inverse_norm(matrix: csr_matrix) -> float:
    factors = splu(matrix.tocsc())
    inverse = LinearOperator(matrix.shape, factors.solve, rmatvec=lambda x: factors.solve(x, "T"), dtype=float)
    return float(onenormest(inverse, t=1))  # one column needs no random numbers
