"""Axis stencils on a product layout: one-dimensional weights along each axis, multiplied together."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.compiled import compiled
from nodegen.nodes import Array, Nodes
from rbffd._support.sparse import trusted_csr
from rbffd.equations.operators import Orders, Terms
from rbffd.space.base import Demands, Discretization, Errors, Ghosts, Space, SpaceChoices
from rbffd.space.classical import classical_weights
from rbffd.space.weights import Stencils, default_kernel

# Speed, measured by experiments/choices.py: a higher degree widens the band by more than it saves in nodes.
_DEGREE = 6
# Speed, derived: the second derivative jumps at a free boundary, so a high degree gains nothing there.
_DEGREE_WITH_FREE_BOUNDARY = 4


@dataclass(frozen=True)
class AxisStencils(Discretization):
    """By default a stencil has one node more than its degree, which makes its weights classical finite differences."""

    stencil_size: int

    name = "axis"
    needs_product_layout = True
    errors = Errors.REGULAR
    spacing_factor = 1.0

    @classmethod
    def resolve(cls, choices: SpaceChoices, demands: Demands) -> "AxisStencils":
        degree, size = choices.degree, choices.stencil_size
        if degree is None and size is not None:
            degree = size - 1
        elif degree is None:
            usual = _DEGREE_WITH_FREE_BOUNDARY if demands.has_free_boundary else _DEGREE
            degree = max(usual, demands.order + 2)
        centred_size = max(degree + 1 + degree % 2, 3)
        return cls(choices.kernel or default_kernel(demands.order), degree, size or centred_size)

    @property
    def least_intervals(self) -> int:
        return self.stencil_size - 1

    @property
    def boundary_layers(self) -> int:
        return max(self.least_intervals // 2, 1)

    def on(self, nodes: Nodes, ghosts: Ghosts | None = None, *, reused: bool = False) -> "Axis":
        assert nodes.axes is not None and ghosts is None
        shortest = min(map(len, nodes.axes))
        stencils = Stencils.checked(1, self.stencil_size, self.degree, self.kernel, shortest)
        return Axis(nodes.points, nodes.axes, stencils)

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """The stencils of the middle line along the first axis."""
        assert nodes.axes is not None
        numbers = np.arange(len(nodes)).reshape(len(nodes.axes[0]), -1)
        middle_line = numbers[:, numbers.shape[1] // 2]
        stencils = np.lib.stride_tricks.sliding_window_view(middle_line, self.stencil_size)
        return stencils, nodes.points[stencils, :1]


class Axis(Space):
    """`axes` are the coordinates along each axis, and `points` their product."""

    def __init__(self, points: Array, axes: tuple[Array, ...], stencils: Stencils) -> None:
        self.points = points
        self.axes = axes
        self.stencils = stencils
        self.stencil_size = stencils.size
        self.shape = np.array([len(axis) for axis in axes])
        self._lines = np.concatenate(axes)[:, None]  # all axes end to end, so that one call gives all their weights
        self._offsets = np.cumsum(self.shape) - self.shape
        self._at_nodes: dict[int, tuple[Array, Array, Array]] = {}

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        orders = np.array(list(terms))
        weights, starts, rows = self._weights(at, int(orders.max()))
        coefficients = np.array(list(terms.values()))
        data, columns, ends = _multiply_out(weights, starts, rows, self.shape, orders, coefficients)
        return trusted_csr(data, columns, ends, (len(rows), len(self.points)))

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        weights, starts, rows = self._weights(at, max(map(max, orders)))
        functions = np.ascontiguousarray(values.reshape(-1, len(self.points)), dtype=float)
        found = _contract(weights, starts, rows, self.shape, np.array(orders), functions)
        return found.reshape(*values.shape[:-1], len(orders), len(rows))

    def _weights(self, at: Array | None, order: int) -> tuple[Array, Array, Array]:
        """Weights (order + 1, k, size) on k runs of nodes, their starts (k,), and each point's runs (m, axes)."""
        if at is not None:
            weights, starts = self._along_axes(list(at.T), order)
            return weights, starts, np.arange(at.size).reshape(at.shape[::-1]).T.copy()
        if order not in self._at_nodes:
            weights, starts = self._along_axes(list(self.axes), order)
            positions = np.concatenate([np.arange(size) for size in self.shape])
            weights[0] = starts[:, None] + np.arange(self.stencils.size) == positions[:, None]  # exact, hence sparse
            rows = np.indices(tuple(self.shape)).reshape(len(self.shape), -1).T + self._offsets
            self._at_nodes[order] = weights, starts, np.ascontiguousarray(rows)
        return self._at_nodes[order]

    def _along_axes(self, coordinates: list[Array], order: int) -> tuple[Array, Array]:
        size = self.stencils.size
        starts = []
        for axis, wanted in zip(self.axes, coordinates, strict=True):
            # An odd stencil is centred on the nearest node, and an even one on the cell.
            middle = np.searchsorted((axis[1:] + axis[:-1]) / 2 if size % 2 else axis, wanted)
            starts.append(np.minimum(np.maximum(middle - size // 2, 0), len(axis) - size))
        first = np.concatenate([start + offset for start, offset in zip(starts, self._offsets, strict=True)])
        at = np.concatenate(coordinates)
        if size == self.stencils.degree + 1:
            return classical_weights(self._lines[:, 0], at, first, size, order), np.concatenate(starts)
        stencils = (first[:, None] + np.arange(size)).astype(np.int32)
        mix = np.eye(order + 1)[None, None].repeat(len(first), axis=0)
        derivatives = tuple((k,) for k in range(order + 1))
        weights = self.stencils.weights(self._lines, at[:, None, None], stencils, derivatives, mix)
        return weights[:, :, 0], np.concatenate(starts)


@compiled
def _contract(weights: Array, starts: Array, rows: Array, shape: Array, orders: Array, functions: Array) -> Array:
    """Derivatives (functions, len(orders), m) of `functions` (functions, n), without forming a matrix."""
    count, axes = rows.shape
    size = weights.shape[2]
    found = np.zeros((len(functions), len(orders), count))
    for row in range(count):
        for corner in range(size**axes):
            for term in range(len(orders)):
                weight, column, rest = 1.0, 0, corner
                for axis in range(axes):
                    line, j = rows[row, axis], rest % size
                    weight *= weights[orders[term, axis], line, j]
                    column = column * shape[axis] + starts[line] + j
                    rest //= size
                for function in range(len(functions)):
                    found[function, term, row] += weight * functions[function, column]
    return found


@compiled
def _multiply_out(
    weights: Array, starts: Array, rows: Array, shape: Array, orders: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """CSR arrays of a sum of Kronecker products, with `orders` (terms, axes) and `coefficients` (terms, m)."""
    count, axes = rows.shape
    size = weights.shape[2]
    box = size**axes
    data, columns = np.empty(16 * count + box), np.empty(16 * count + box, np.int32)
    ends, slots = np.zeros(count + 1, np.int32), np.full(shape.prod(), -1, np.int64)
    factors, indices = np.empty((2, box)), np.empty((2, box), np.int64)
    filled = 0
    for row in range(count):
        if filled + box > len(data):
            data, columns = np.concatenate((data, data)), np.concatenate((columns, columns))
        for term in range(len(orders)):
            if coefficients[term, row] == 0:
                continue
            factors[0, 0], indices[0, 0], length = coefficients[term, row], 0, 1
            for axis in range(axes):
                line, old, grown = rows[row, axis], axis % 2, 0
                for j in range(size):
                    weight = weights[orders[term, axis], line, j]
                    if weight != 0:
                        for k in range(length):
                            factors[1 - old, grown] = factors[old, k] * weight
                            indices[1 - old, grown] = indices[old, k] * shape[axis] + starts[line] + j
                            grown += 1
                length = grown
            for k in range(length):
                column = indices[axes % 2, k]
                if slots[column] < ends[row]:
                    slots[column], data[filled], columns[filled] = filled, 0.0, column
                    filled += 1
                data[slots[column]] += factors[axes % 2, k]
        ends[row + 1] = filled
    return data[:filled], columns[:filled], ends
