"""Studies of condition numbers and eigenvalues."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from nodegen.arrays import Array
from rbffd._support.table import Row, Table, rows_of
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.job import Job
from rbffd.linear.base import shifted
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.scheme import DEFAULT_STEPS
from rbffd.pipeline.spectrum import rightmost
from rbffd.space.basis import Basis
from rbffd.space.kernels import Kernel
from rbffd.space.nearest import Nearest
from rbffd.space.scattered import ScatteredStencils
from rbffd.stepping.bdf import equal_beta_steps
from rbffd.study.plots import plot_conditioning, plot_eigenvalues, plot_stencil_conditions
from rbffd.study.subject import Methods, Subject, as_subject, methods_by_label, own_method, prepare, sweep, sweep_values

_MOST_DENSE_ROWS = 1500  # up to here, dense linear algebra is quick
_ARNOLDI_ACCURACY = 1e-8


def conditioning(
    subject: Subject,
    *,
    sizes: Sequence[int] | None = None,
    methods: Methods | None = None,
    over: str = "nodes",
    executor: Executor | None = None,
) -> Table:
    """Return the 1-norm condition number of the system matrix for each method, with its field `over` at `sizes`.

    With time, that matrix is BDF2's I - βL with the method's steps (or 100). `estimate` comes from Hager's method on
    the LU factors; `condition` is exact up to 1,500 nodes, and the estimate beyond.
    """
    studied = as_subject(subject)
    chosen, values = methods_by_label(studied, methods), sweep_values(studied, over, sizes)
    return Table(sweep(partial(_condition, studied), chosen, over, values, executor), plot=plot_conditioning)


def stencil_conditions(subject: Subject, method: Method | None = None) -> Table:
    """Return the 2-norm condition number of each scattered stencil's scaled saddle matrix, at its node x0, x1, ..."""
    studied = as_subject(subject)
    method = method or own_method(studied)
    prepared = prepare(studied, filled_in(method, space=ScatteredStencils.name) if method.space == "auto" else method)
    assembly = prepared.assemble()
    space = assembly.space
    if not isinstance(space, Nearest):
        raise InputError(f"space is {method.space!r}, but a map of stencils needs 'scattered'")
    stencils, rule = space.neighbours(assembly.nodes.points), space.stencils
    columns = {
        **{f"x{axis}": x.tolist() for axis, x in enumerate(prepared.states.T)},
        "condition": _saddle_conditions(space.sites[stencils], rule.kernel, rule.degree).tolist(),
    }
    table = Table(rows_of(columns), plot=plot_stencil_conditions)
    if isinstance(studied, Job):
        table._axis_names = [factor.name for factor in studied.model.factors]
    return table


def eigenvalues(subject: Subject, method: Method | None = None, *, count: int = 40) -> Table:
    """Return the eigenvalues of the operator with its boundary conditions, rightmost first.

    A mode with a positive real part grows in time. Up to 1,500 nodes all are computed; beyond that, the `count` nearest
    to a point a little to their right.
    """
    studied = as_subject(subject)
    assembly = prepare(studied, method or own_method(studied)).assemble()
    if assembly.system.nonlinear:
        raise InputError("the operator is nonlinear, so it has no eigenvalues of its own")
    found = _all_eigenvalues(assembly) if _is_small(assembly) else rightmost(assembly, count, _ARNOLDI_ACCURACY)[0]
    rows = ({"real": float(z.real), "imaginary": float(z.imag)} for z in found[np.argsort(-found.real)])
    return Table(rows, plot=plot_eigenvalues)


def _is_small(assembly: Assembly) -> bool:
    return len(assembly.nodes) * assembly.form.width <= _MOST_DENSE_ROWS


def _all_eigenvalues(assembly: Assembly) -> Array:
    """Return the eigenvalues of M⁻¹ K, with the boundary unknowns eliminated from the mass M and the operator K."""
    system, evolving = assembly.system, assembly.rows.evolving.ravel()
    inner, edge = np.flatnonzero(evolving), np.flatnonzero(~evolving)

    def dense(real: csr_matrix) -> Array:
        full = real.toarray()
        return full[::2, ::2] + 1j * full[1::2, ::2] if assembly.form.is_complex else full

    matrix = dense(system.matrix(0.0)) + np.diag(assembly.rows.fixed.ravel())
    eliminated = np.linalg.solve(matrix[np.ix_(edge, edge)], matrix[np.ix_(edge, inner)])

    def reduced(full: Array) -> Array:
        return full[np.ix_(inner, inner)] - full[np.ix_(inner, edge)] @ eliminated

    if system.mass is None:
        return np.linalg.eigvals(reduced(matrix))
    return np.linalg.eigvals(np.linalg.solve(reduced(dense(system.mass)), reduced(matrix)))


def _system_matrix(assembly: Assembly) -> csr_matrix:
    """Return the matrix that a step or a steady solve factorises, with nonlinear terms linearised at the start."""
    system = assembly.system
    matrix = system.jacobian(assembly.start, 0.0) if system.nonlinear else system.matrix(0.0)
    if assembly.problem.duration:
        beta = assembly.problem.duration / sum(equal_beta_steps(assembly.scheme.steps or DEFAULT_STEPS))
        return shifted(*system.rows(beta, 0.0, matrix))
    return shifted(*system.steady_rows()._replace(matrix=matrix))


def interpolation_condition(subject: Problem | Job, method: Method) -> float:
    """Return the condition number of the global interpolation matrix, or the median over a sample of stencils."""
    nodes, _, scheme, _ = prepare(subject, method)
    discretization = scheme.discretization
    if discretization.is_dense:
        return discretization.on(nodes).condition or np.nan
    _, coordinates = discretization.sample_stencils(nodes)
    return float(np.median(_saddle_conditions(coordinates, discretization.kernel, discretization.degree)))


def _saddle_conditions(coordinates: Array, kernel: Kernel, degree: int) -> Array:
    """Return the condition numbers (stencils,) of the saddle matrices at coordinates (stencils, size, dimension)."""
    chunks = np.array_split(coordinates, 1 + len(coordinates) // 200)
    sizes = np.vstack([np.abs(np.linalg.eigvalsh(Basis(chunk, kernel, degree).saddle())) for chunk in chunks])
    return sizes.max(axis=1) / np.maximum(sizes.min(axis=1), 1e-300)


def _condition(subject: Problem | Job, method: Method) -> Row:
    assembly = prepare(subject, method).assemble()
    matrix = _system_matrix(assembly)
    estimate = float(abs(matrix).sum(axis=0).max()) * _inverse_norm(matrix)
    condition = float(np.linalg.cond(matrix.toarray(), 1)) if _is_small(assembly) else estimate
    return {"nodes": len(assembly.nodes), "condition": condition, "estimate": estimate}


def _inverse_norm(matrix: csr_matrix) -> float:
    factors = splu(matrix.tocsc())
    inverse = LinearOperator(matrix.shape, factors.solve, rmatvec=lambda x: factors.solve(x, "T"), dtype=float)
    return float(onenormest(inverse, t=1))  # one column needs no random numbers
