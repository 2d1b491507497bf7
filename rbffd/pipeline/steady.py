"""Steady problems."""

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError
from rbffd.linear.base import row_sizes, shifted
from rbffd.stepping.system import System

_NULL_RESIDUAL = 1e-13  # of each row's size: a matrix that gives no more than this on constants is singular
_FOREVER = 1e16  # times the system's own unit of time: an implicit step so long that only the steady terms count


def steady_state(system: System) -> Array:
    """The solution of L u + f = 0 with the boundary conditions and any obstacle."""
    matrix, data = system.matrix(0.0), system.data(0.0)
    start = np.zeros(len(data))
    if not system.fixed.any() and (np.abs(matrix @ np.ones(len(data))) <= _NULL_RESIDUAL * row_sizes(matrix)).all():
        raise InputError("boundary: any constant could be added to this solution; give a Dirichlet or Robin condition")
    if system.obstacle is not None:
        return system.implicit(_FOREVER * system.steady_unit(), start, 0.0)
    rows = system.steady_rows()
    return system.linear_solver(shifted(*rows))(np.where(system.evolving, -rows.scale * data, data), start)
