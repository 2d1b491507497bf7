"""Condition numbers and eigenvalues."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, eigs, onenormest, splu

from rbffd._support.table import Row, Table, rows_of
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.job import Job
from rbffd.linear.base import shifted
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.scheme import DEFAULT_STEPS
from rbffd.space.basis import Basis
from rbffd.space.scattered import Scattered, ScatteredStencils
from rbffd.stepping.bdf import equal_beta_steps
from rbffd.study.plots import plot_conditioning, plot_eigenvalues, plot_stencil_conditions
from rbffd.study.subject import Methods, Subject, as_subject, default_sizes, labelled, own_method, prepare, run

_SMALL = 1500  # rows up to which dense algebra is quick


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
    if not isinstance(space, Scattered):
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

    All of them up to 1,500 nodes; beyond, the `count` that an implicit step amplifies most.
    """
    studied = as_subject(subject)
    assembly = prepare(studied, method or own_method(studied)).assemble()
    system = assembly.system
    inner, size = np.flatnonzero(system.evolving), len(system.evolving)
    if len(assembly.nodes) <= _SMALL:
        matrix, edge = system.matrix(0.0).toarray() + np.diag(system.fixed), np.flatnonzero(~system.evolving)
        eliminated = np.linalg.solve(matrix[np.ix_(edge, edge)], matrix[np.ix_(edge, inner)])
        found = np.linalg.eigvals(matrix[np.ix_(inner, inner)] - matrix[np.ix_(inner, edge)] @ eliminated)
    else:
        beta = _beta(assembly) if assembly.problem.duration else 1.0
        factors = splu(shifted(system.matrix(0.0), *system.rows(beta)).tocsc())
        step = LinearOperator((size, size), lambda x: factors.solve(system.evolving * x), dtype=float)
        start = np.random.default_rng(0).random(size)
        found = (1 - 1 / eigs(step, count, v0=start, tol=1e-8, return_eigenvectors=False)) / beta
    rows = ({"real": float(z.real), "imaginary": float(z.imag)} for z in found[np.argsort(-found.real)])
    return Table(rows, plot=plot_eigenvalues)


def _beta(assembly: Assembly) -> float:
    steps = assembly.scheme.steps or DEFAULT_STEPS
    return (assembly.problem.duration or 1.0) / sum(equal_beta_steps(steps))


def system_matrix(assembly: Assembly) -> csr_matrix:
    system = assembly.system
    rows = system.rows(_beta(assembly)) if assembly.problem.duration else system.steady_rows()
    return shifted(system.matrix(0.0), *rows)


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
