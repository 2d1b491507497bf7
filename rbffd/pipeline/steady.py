"""Steady problems."""

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError
from rbffd.linear.base import shifted
from rbffd.stepping.system import System

_NULL_RESIDUAL = 1e-10  # of the largest entry: a matrix that gives no more than this on constants is singular


def steady_state(system: System) -> Array:
    """The solution of L u + f = 0 with the boundary conditions and any obstacle."""
    matrix, data = system.matrix(0.0), system.data(0.0)
    largest = np.abs(matrix.data).max()
    if not system.fixed.any() and np.abs(matrix @ np.ones(len(data))).max() < _NULL_RESIDUAL * largest:
        raise InputError("boundary: any constant could be added to this solution; give a Dirichlet or Robin condition")
    if system.obstacle is None:
        return system.linear_solver(shifted(matrix, *system.steady_rows()))(data, np.zeros(len(data)))
    forever = 1e16 / largest  # an implicit step so long that only the steady terms count
    return system.implicit(forever, np.zeros(len(data)), 0.0)
