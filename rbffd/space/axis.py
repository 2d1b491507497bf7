"""Axis stencils on a product layout, whose weights are products of one-dimensional weights along each axis."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from nodegen.geometry.nodes import Nodes
from rbffd._support.sparse import trusted_csr
from rbffd.equations.operators import Orders, Terms
from rbffd.space.base import Discretization, Errors, Ghosts, ProblemTraits, Space, SpaceChoices
from rbffd.space.basis import Functionals
from rbffd.space.classical import classical_weights, stretch_around
from rbffd.space.periods import Periods
from rbffd.space.upwinding import with_upwind_terms, with_upwind_weights
from rbffd.space.weights import Stencils, default_kernel

# Speed, measured by experiments/benchmarks/choices.py: a higher degree widens the band by more than it saves in nodes.
_DEGREE = 6
# Speed, derived: the second derivative jumps at a free boundary, so a high degree gains nothing there.
_DEGREE_WITH_FREE_BOUNDARY = 4
_USUAL_ROW = 50  # entries in a row, for the first allocation


@dataclass(frozen=True)
class AxisStencils(Discretization):
    """One-dimensional stencils along each axis.

    By default a stencil has one node more than its degree, which makes its weights classical finite differences.

    leans_upwind: whether the drift is differenced upwind where it outweighs the diffusion.
    seams: nodes of the first axis, at least a stencil apart, at which the solution may have a kink. Only their own
        stencils reach across them.
    """

    stencil_size: int
    leans_upwind: bool = False
    seams: tuple[int, ...] = ()

    name = "axis"
    needs_product_layout = True
    errors = Errors.REGULAR
    spacing_factor = 1.0

    @classmethod
    def resolve(cls, choices: SpaceChoices, traits: ProblemTraits) -> "AxisStencils":
        degree, size = choices.degree, choices.stencil_size
        if degree is None and size is not None:
            degree = size - 1
        elif degree is None:
            usual = _DEGREE_WITH_FREE_BOUNDARY if traits.has_obstacle else _DEGREE
            degree = max(usual, traits.order + 2)
        centred_size = max(degree + 1 + degree % 2, 3)
        leans_upwind = traits.may_lean_upwind and choices.degree is None and size is None
        return cls(choices.kernel or default_kernel(traits.order), degree, size or centred_size, leans_upwind)

    @property
    def least_intervals(self) -> int:
        return self.stencil_size - 1

    @property
    def boundary_layers(self) -> int:
        return max(self.least_intervals // 2, 1)

    def on(
        self, nodes: Nodes, ghosts: Ghosts | None = None, periods: Periods | None = None, *, reused: bool = False
    ) -> "Axis":
        assert nodes.axes is not None and ghosts is None
        shortest = min(map(len, nodes.axes))
        stencils = Stencils.checked(1, self.stencil_size, self.degree, self.kernel, shortest)
        return Axis(nodes, stencils, self.leans_upwind, self.seams)

    def sample_stencils(self, nodes: Nodes) -> tuple[Array, Array]:
        """Return the stencils of the middle line along the first axis."""
        assert nodes.axes is not None
        numbers = np.arange(len(nodes)).reshape(len(nodes.axes[0]), -1)
        middle_line = numbers[:, numbers.shape[1] // 2]
        stencils = np.lib.stride_tricks.sliding_window_view(middle_line, self.stencil_size)
        return stencils, nodes.points[stencils, :1]


class Axis(Space):
    """The space of a product layout. `axes` are the coordinates along each axis, and `points` their product."""

    def __init__(
        self, nodes: Nodes, stencils: Stencils, leans_upwind: bool = False, seams: tuple[int, ...] = ()
    ) -> None:
        assert nodes.axes is not None
        self.nodes = nodes
        self.points = nodes.points
        self.axes = axes = nodes.axes
        self.degree = stencils.degree
        self.stencils = stencils
        self.leans_upwind = leans_upwind
        self.seams = np.array(seams, dtype=np.int64)
        self.stencil_size = stencils.size
        self.shape = np.array([len(axis) for axis in axes])
        self._lines = np.concatenate(axes)  # all axes end to end, so that one call gives all their weights
        self._at_nodes: dict[int, tuple[Array, Array, Array]] = {}

    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        coefficients = np.array(list(terms.values()))[:, None]
        ends, columns, data = self._csr_arrays(tuple(terms), coefficients, at)
        return trusted_csr(data[0, : len(columns)], columns, ends, (len(ends) - 1, len(self.points)))

    def combine_many(self, terms: Terms, is_wanted: Array) -> tuple[Array, Array, Array]:
        """Return k matrices with one CSR pattern (ends, columns, data), for coefficients (k, n) at the nodes.

        is_wanted: (n,), the rows that are not left empty.
        """
        return self._csr_arrays(tuple(terms), np.array(list(terms.values())) * is_wanted, None)

    def derivatives(self, values: Array, orders: list[Orders], at: Array | None = None) -> Array:
        table, highest = _as_table(tuple(orders))
        weights, starts, rows = self._weights(at, highest)
        functions = np.ascontiguousarray(values.reshape(-1, len(self.points)), dtype=float)
        found = _contract(weights, starts, rows, self.shape, table, functions)
        return found.reshape(*values.shape[:-1], len(orders), len(rows))

    def _csr_arrays(
        self, orders: tuple[Orders, ...], coefficients: Array, at: Array | None
    ) -> tuple[Array, Array, Array]:
        table, highest = _as_table(orders)
        weights, starts, rows = self._weights(at, highest)
        if self.leans_upwind and at is None and highest == 2:
            table, coefficients = with_upwind_terms(table, coefficients, self.axes)
            if len(table) > len(orders) and len(weights) == highest + 1:
                weights = with_upwind_weights(weights, self._lines, self.shape, self.seams, starts)
                self._at_nodes[highest] = weights, starts, rows
        return _kronecker_sums(weights, starts, rows, self.shape, table, coefficients)

    def _weights(self, at: Array | None, order: int) -> tuple[Array, Array, Array]:
        """Return the weights (order + 1, k, size) of k line stencils, their starts (k,), and each point's (m, axes)."""
        if at is None and order in self._at_nodes:
            return self._at_nodes[order]
        size = self.stencils.size
        points = self.points[:0] if at is None else np.ascontiguousarray(at)
        positions, firsts, starts, rows = _line_stencils(self._lines, self.shape, self.seams, size, points, at is None)
        if size == self.stencils.degree + 1:
            weights = classical_weights(self._lines, positions, firsts, size, order)
        else:
            stencils = (firsts[:, None] + np.arange(size)).astype(np.int32)
            mix = np.eye(order + 1)[None, None, None].repeat(len(firsts), axis=0)
            derivatives = tuple((k,) for k in range(order + 1))
            asked = Functionals(positions[:, None], positions[:, None, None, None], derivatives, mix)
            weights = self.stencils.weights(self._lines[:, None], stencils, asked)[:, 0].swapaxes(0, 1).copy()
            if at is None:  # interpolation at a node is exact, and exact zeros keep the matrix sparse
                weights[0] = stencils == np.arange(len(firsts))[:, None]
        if at is None:
            self._at_nodes[order] = weights, starts, rows
        return weights, starts, rows


@cache
def _as_table(orders: tuple[Orders, ...]) -> tuple[Array, int]:
    return np.array(orders), max(map(max, orders))


@compiled
def _line_stencils(
    lines: Array, shape: Array, seams: Array, size: int, points: Array, is_at_nodes: bool
) -> tuple[Array, Array, Array, Array]:
    """Choose a stencil on a line for each coordinate of each point, or else for each entry of `lines`.

    Return the position (k,) at which each is used; its first node in `lines`, and along its own axis; and the stencils
    (m, axes) of each point. An odd stencil is centred on the nearest node, and an even one on the cell.
    """
    axes = len(shape)
    count = len(lines) if is_at_nodes else points.size
    positions, firsts, starts = np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64)
    rows = np.empty((shape.prod() if is_at_nodes else len(points), axes), np.int64)
    offset = run = 0
    stride = len(rows)
    for axis in range(axes):
        length = shape[axis]
        line = lines[offset : offset + length]
        stride //= length
        for row in range(len(rows)):
            rows[row, axis] = run + (row // stride % length if is_at_nodes else row)
        for k in range(length if is_at_nodes else len(points)):
            position = line[k] if is_at_nodes else points[k, axis]
            middle = np.searchsorted(line, position)
            if size % 2 and middle > 0 and (middle == length or position <= (line[middle - 1] + line[middle]) / 2):
                middle -= 1
            positions[run] = position
            first, last = stretch_around(position, line, seams[: len(seams) * (axis == 0)])
            starts[run] = min(max(middle - size // 2, first), last + 1 - size)
            firsts[run] = offset + starts[run]
            run += 1
        offset += length
    return positions, firsts, starts, rows


@compiled
def _contract(weights: Array, starts: Array, rows: Array, shape: Array, orders: Array, functions: Array) -> Array:
    """Return derivatives (functions, len(orders), m) of `functions` (functions, n), without forming a matrix."""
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
def _kronecker_sums(
    weights: Array, starts: Array, rows: Array, shape: Array, orders: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """Return the CSR ends, columns and data (k, entries or more) of k sums of Kronecker products.

    orders: (terms, axes). coefficients: (terms, k, m).
    """
    count, axes = rows.shape
    size, matrices = weights.shape[2], coefficients.shape[1]
    box = size**axes
    room = count * min(box, _USUAL_ROW) + box
    data, columns = np.empty((matrices, room)), np.empty(room, np.int32)
    ends, slots = np.zeros(count + 1, np.int32), np.full(shape.prod(), -1, np.int64)
    factors, indices = np.empty((2, box)), np.empty((2, box), np.int64)
    filled = 0
    for row in range(count):
        if filled + box > len(columns):
            data, columns = _with_more_room(data, filled, 2 * len(columns)), np.concatenate((columns, columns))
        for term in range(len(orders)):
            is_used = False
            for matrix in range(matrices):
                is_used |= coefficients[term, matrix, row] != 0
            if not is_used:
                continue
            factors[0, 0], indices[0, 0], length = 1.0, 0, 1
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
                    slots[column], columns[filled] = filled, column
                    for matrix in range(matrices):
                        data[matrix, filled] = 0.0
                    filled += 1
                for matrix in range(matrices):
                    data[matrix, slots[column]] += coefficients[term, matrix, row] * factors[axes % 2, k]
        ends[row + 1] = filled
    return ends, columns[:filled], data


@compiled
def _with_more_room(data: Array, filled: int, room: int) -> Array:
    """Return a copy of the first `filled` columns, in an array that has `room` columns."""
    copy = np.empty((len(data), room))
    for matrix in range(len(data)):
        for k in range(filled):
            copy[matrix, k] = data[matrix, k]
    return copy
