"""Steady problems."""

import numpy as np

from nodegen.nodes import Array
from nodegen.repulsion import nearest
from rbffd.errors import InputError
from rbffd.linear.base import Solve, row_sizes, shifted
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot
from rbffd.stepping.newton import newton
from rbffd.stepping.system import System

_NULL_RESIDUAL = 1e-13  # of each row's size: a matrix that gives no more than this on constants is singular
_FOREVER = 1e16  # times the system's own unit of time: an implicit step so long that only the steady terms count


def steady_state(assembly: Assembly) -> Snapshot:
    """The solution of L u + f = 0 with the boundary conditions and any obstacle."""
    system = assembly.system
    rows, data = system.steady_rows(), system.data(0.0)
    right_side = np.where(system.evolving, -rows.scale * data, data)
    if system.nonlinear:
        values, solver = _by_newton(system, right_side, assembly.start)
        return assembly.snapshot(values, inverse=lambda residual: solver(residual, 0 * data))
    free = _free_constants(assembly)
    if system.obstacle is not None:
        if len(free):
            raise InputError(
                "boundary: any constant could be added to this solution; give a Dirichlet or Robin condition"
            )
        return assembly.snapshot(system.implicit(_FOREVER * system.steady_unit(), 0 * data, 0.0))
    if len(free):
        return _of_mean_zero(assembly, right_side, free)
    solver = system.linear_solver(shifted(*rows))
    values = solver(right_side, 0 * data)
    # As a change to the solution, so that an iteration need gain only the digits that matter.
    return assembly.snapshot(values, inverse=lambda residual: solver(right_side + residual, values) - values)


def _by_newton(system: System, right_side: Array, guess: Array) -> tuple[Array, Solve]:
    rows = system.steady_rows()

    def residual(values: Array) -> Array:
        return rows.diagonal * values + rows.scale * system.applied(values, 0.0) - right_side

    def factorised(values: Array) -> Solve:
        return system.linear_solver(shifted(*rows._replace(matrix=system.jacobian(values, 0.0))))

    with np.errstate(all="ignore"):
        return newton(residual, factorised, guess, system.accuracy, None)


def _free_constants(assembly: Assembly) -> Array:
    """Which of the real numbers at a node could have any constant added to them."""
    system, width = assembly.system, assembly.form.width
    matrix = system.matrix(0.0)
    constants = np.tile(np.eye(width), (len(system.points), 1))
    is_null = (np.abs(matrix @ constants) <= _NULL_RESIDUAL * row_sizes(matrix)[:, None]).all(axis=0)
    return np.flatnonzero(is_null & ~system.fixed.reshape(-1, width).any(axis=0))


def _of_mean_zero(assembly: Assembly, right_side: Array, free: Array) -> Snapshot:
    """Solve A u = b - C λ, where the columns of C are constant sources, and λ is whatever makes that possible.

    Adding 1 to A's diagonal at one node makes it regular, and changes nothing for a u that is 0 there.
    """
    system, width = assembly.system, assembly.form.width
    rows = system.steady_rows()
    pins = width * _innermost(assembly) + free
    diagonal = rows.diagonal.copy()
    diagonal[pins] += 1
    solver = system.linear_solver(shifted(*rows._replace(diagonal=diagonal)))

    def solve(vector: Array) -> Array:
        return solver(vector, 0 * vector)

    constants = np.tile(np.eye(width)[free], len(system.points))
    responses = np.array([solve(system.evolving * system.weighted(each)) for each in constants]).T

    def balanced(sources: Array) -> tuple[Array, float]:
        """u, and the largest λ."""
        vector = solve(sources)
        offsets = np.linalg.solve(responses[pins], vector[pins])
        columns = (vector - responses @ offsets).reshape(-1, width)
        columns[:, free] -= assembly.space.volumes @ columns[:, free] / assembly.space.volumes.sum()
        return columns.ravel(), float(np.abs(offsets).max())

    values, offset = balanced(right_side)
    imbalance = offset / max(balanced(np.abs(right_side))[1], 1e-300)
    return assembly.snapshot(values, imbalance=imbalance, inverse=lambda residual: balanced(residual)[0])


def _innermost(assembly: Assembly) -> int:
    """The node that is furthest from those that hold no PDE."""
    points, is_inner = assembly.space.points, assembly.rows.evolving.all(axis=1)
    return int(nearest(points[~is_inner], points, 1)[0].argmax()) if not is_inner.all() else len(points) // 2
