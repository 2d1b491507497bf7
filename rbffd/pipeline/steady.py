"""The solution of steady problems, linear or not."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from rbffd._support.checks import amended
from rbffd.errors import InputError
from rbffd.linear.base import Solve, shifted
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.null_space import balanced_solver, null_space, projector
from rbffd.pipeline.snapshot import Snapshot
from rbffd.stepping.newton import NewtonFailure, newton
from rbffd.stepping.system import System

_FOREVER = 1e16  # times the system's own unit of time: an implicit step so long that only the steady terms count
# Speed, measured on flows, whose inertia is raised in stages.
_FIRST_REYNOLDS = 100.0
_MOST_GROWTH, _LEAST_GROWTH = 3.5, 1.1  # of the inertia, from one stage to the next
_STAGE_ACCURACY = 3e-2  # of each stage before the last


def steady_state(assembly: Assembly) -> Snapshot:
    """Return the solution of L u + f = 0 with the boundary conditions and any obstacle."""
    return steady_solver(assembly)(assembly.system.data(0.0))


def steady_solver(assembly: Assembly) -> Callable[[Array], Snapshot]:
    """Return a function from the rows' data to the solution. A linear problem is factorised once, here."""
    system = assembly.system
    if system.nonlinear:
        return lambda data: _by_newton(assembly, _right_side(system, data))
    null = null_space(assembly, system.matrix(0.0))
    if system.obstacle is not None:
        if null.size:
            raise InputError(
                "boundary: any constant could be added to this solution; give a Dirichlet or Robin condition"
            )
        step = _FOREVER * system.steady_unit()
        return lambda data: assembly.snapshot(
            amended(system, data=lambda time: data).fresh().implicit(step, 0 * data, 0.0)
        )
    rows = system.steady_rows()
    scale = _right_side(system, np.ones(len(system.evolving)))
    if null.size:
        balanced = balanced_solver(assembly, rows, null)

        def orthogonal(data: Array) -> Snapshot:
            values, offsets = balanced(scale * data)
            imbalance = _imbalance(assembly, values, offsets, lambda: np.abs(balanced(np.abs(scale * data))[1]).max())
            return assembly.snapshot(values, imbalance=imbalance, inverse=lambda residual: balanced(residual)[0])

        return orthogonal
    solver = system.linear_solver(shifted(*rows))

    def plain(data: Array) -> Snapshot:
        values = solver(scale * data, 0 * data)
        # As a change to the solution, so that an iteration need gain only the digits that matter.
        return assembly.snapshot(values, inverse=lambda residual: solver(scale * data + residual, values) - values)

    return plain


def _right_side(system: System, data: Array) -> Array:
    return np.where(system.evolving, -system.steady_rows().scale * data, data)


def _imbalance(assembly: Assembly, values: Array, offsets: Array, gross: Callable[[], float]) -> float:
    """Return the source that had to be taken off, over the `gross` one; in a flow, divergence over speed / length."""
    if flow := assembly.flow:
        return flow.leak(values, float(np.abs(offsets).max()) / assembly.system.steady_unit())
    return float(np.abs(offsets).max()) / max(gross(), 1e-300)


def _by_newton(assembly: Assembly, right_side: Array) -> Snapshot:
    system, start = assembly.system, assembly.start
    rows, linear, nonlinear = system.steady_rows(), system.matrix(0.0), system.nonlinear
    assert nonlinear
    null = null_space(assembly, linear)
    if null.size:  # the nonlinear terms may remove it, if not at the start then elsewhere
        elsewhere = start + (np.abs(start).max() or 1.0) * np.random.default_rng(0).random(len(start))
        null = null_space(assembly, linear + nonlinear.jacobian(elsewhere, 0.0))
    offsets = np.zeros(1)

    def solved(share: float, guess: Array, accuracy: float) -> tuple[Array, Solve]:
        """Solve with this share of the nonlinear terms."""

        def residual(values: Array) -> Array:
            applied = system.applied(values, 0.0) - ((1 - share) * nonlinear.value(values, 0.0) if share < 1 else 0)
            return rows.diagonal * values + rows.scale * applied - right_side

        def factorised(values: Array) -> Solve:
            jacobian: csr_matrix = linear + share * nonlinear.jacobian(values, 0.0)
            if not null.size:
                return system.linear_solver(shifted(*rows._replace(matrix=jacobian)))
            balanced = balanced_solver(assembly, rows._replace(matrix=jacobian), null)

            def solve(left: Array, guess: Array) -> Array:
                nonlocal offsets
                correction, offsets = balanced(left)
                return correction

            return solve

        with np.errstate(all="ignore"):
            return newton(residual, factorised, guess, accuracy, None)

    reynolds = assembly.flow.reynolds if assembly.flow and assembly.problem.guess is None else 0.0
    first_share = _FIRST_REYNOLDS / max(reynolds, _FIRST_REYNOLDS)
    values, solver = _by_continuation(solved, start, first_share, system.accuracy)
    imbalance = 0.0
    if null.size:
        values = projector(assembly, null)(values)
        sizes = np.abs(right_side) + np.abs(rows.scale * nonlinear.value(values, 0.0))
        imbalance = _imbalance(assembly, values, offsets, lambda: float(sizes.mean()))
    return assembly.snapshot(values, imbalance=imbalance, inverse=lambda residual: solver(residual, 0 * values))


def _by_continuation(
    solved: Callable[[float, Array, float], tuple[Array, Solve]], guess: Array, share: float, accuracy: float
) -> tuple[Array, Solve]:
    """Solve by continuation in the share of the nonlinear terms, from this share up to 1."""
    reached, growth = 0.0, _MOST_GROWTH
    while True:
        try:
            values, solver = solved(share, guess, accuracy if share == 1 else _STAGE_ACCURACY)
        except NewtonFailure:
            if not reached or (growth := np.sqrt(share / reached)) < _LEAST_GROWTH:
                raise
        else:
            if share == 1:
                return values, solver
            reached, guess = share, values
        share = min(growth * reached, 1.0)
