"""Leave-one-out interpolation errors, which show where a function is not resolved."""

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd._support.threads import in_chunks
from rbffd.equations.operators import along
from rbffd.space.basis import monomials
from rbffd.space.batched import Functionals
from rbffd.space.kernels import polyharmonic
from rbffd.space.neighbours import Search
from rbffd.space.weights import Stencils

_CHUNK = 8192  # nodes of stencils
_NEIGHBOURS_PER_MONOMIAL = 1.7  # speed, empirical: fewer than a stencil has, since no stability is at stake


def leave_one_out_matrix(nodes: Nodes, search: Search, degree: int, rows: Array) -> csr_matrix:
    """The matrix (len(rows), n) that gives the leave-one-out interpolation error at these nodes.

    That is (u - its interpolant from the neighbours alone) / (1 + Σ |weights|).

    The divisor evens out the boundary, where the neighbours extrapolate. A node whose neighbours cannot carry the
    degree gets a row of zeros.
    """
    points, dimension = nodes.points, nodes.dimension
    needed = len(monomials(dimension, degree))
    size = min(max(round(_NEIGHBOURS_PER_MONOMIAL * needed), 2 * dimension + 2), len(nodes) - 1)
    columns = np.zeros((len(rows), size + 1), np.int32)
    weights = np.zeros((len(rows), size + 1))
    rule = Stencils(size, degree, polyharmonic(3))

    def solve(run: slice) -> None:
        at = points[rows[run]]
        columns[run] = search(at, size + 1)
        neighbours = np.ascontiguousarray(columns[run, 1:])
        found, failed = rule.quick_weights(
            points, neighbours, Functionals(at, at[:, None, None], (along(dimension),), np.ones((len(at), 1, 1, 1, 1)))
        )
        row = np.column_stack([np.ones(len(at)), -np.where(failed[:, None], 0.0, found[:, 0, 0])])
        weights[run] = ~failed[:, None] * row / np.abs(row).sum(axis=1, keepdims=True)

    if size >= needed:
        in_chunks(solve, len(rows), _CHUNK // size)
    ends = (size + 1) * np.arange(len(rows) + 1)
    return csr_matrix((weights.ravel(), columns.ravel(), ends), shape=(len(rows), len(nodes)))


def leave_one_out_on_grid(nodes: Nodes, values: Array) -> Array:
    """The same (n,) on a product layout: the largest sixth difference along an axis, over 2⁶."""
    assert nodes.axes is not None
    grid = values.reshape([len(axis) for axis in nodes.axes])
    largest = np.zeros_like(grid)
    for axis in np.flatnonzero(np.array(grid.shape) > 6):
        padding = [(3, 3) if other == axis else (0, 0) for other in range(grid.ndim)]
        largest = np.maximum(largest, np.pad(np.abs(np.diff(grid, 6, axis)) / 2**6, padding))
    return largest.ravel()
