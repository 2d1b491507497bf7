"""The error indicator: where the error of a solve arises, and how smooth the solution is there.

A stencil errs as its interpolation does, which the leave-one-out error of each nodal value shows. In time, that error
feeds the solution's at the operator's own rate, and what it feeds spreads by diffusion until the end.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from rbffd.accuracy.features import generic_time
from rbffd.equations.blocks import blocks_of
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.equations.fields import Field
from rbffd.equations.operators import along, varies_in_space
from rbffd.equations.problem import field_of
from rbffd.errors import SolveError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.poles import beside_boundary
from rbffd.pipeline.singularities import MILDEST_POWER, plain_corners
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.start import terms_at_start
from rbffd.space.nearest import Nearest

_SAMPLED_NODES = 600  # speed: enough for a statistic of the leave-one-out errors
_RESIDUAL_SHARE = 0.3  # measured: puts a residual on the boundary on the scale of a leave-one-out error
_HAIR, _JUMP = 1e-6, 1e-3  # a source jumps if it changes by _JUMP of its size within _HAIR of a spacing

# Empirical, for finding singular points.
_NEAR, _AROUND = {1: 6, 2: 12, 3: 30}, {1: 24, 2: 100, 3: 300}  # the numbers of nodes beside a point, and around it
_CONTRAST = 5  # of the indicator beside a corner over that around it, above which the corner is singular
_CONTRAST_IF_UNLIKELY = 20  # the same at a mild corner, or away from the corners
_NEGLIGIBLE = 1 / 20  # of the largest indicator
_SMOOTH_GAIN = 6  # by two degrees, above which the solution is smooth there after all
_MOST_LONE_PEAKS = 8
_CORNER_ERROR = 5  # acceptance: a singular corner's error, over the indicator beside it
_LEAST_GAIN = 4  # at a singular point, in each iteration
_MOST_SHRINKING, _MOST_SHRINKING_IF_GUESSED = 1e5, 16  # of the radius there, if its power is known, and if not
_GUESSED_POWER = 1.0  # of the distance, where the solution is singular in an unknown way


class SingularNode(NamedTuple):
    """A node at which the solution goes as a power of the distance, and the error that this causes."""

    node: int
    power: float
    error: float
    most_shrinking: float

    def shrinking(self, wanted_error: float) -> float:
        """Return the factor by which the spacing at the node must shrink, since the error goes as spacing^power."""
        return min(max(self.error / wanted_error, _LEAST_GAIN) ** (1 / self.power), self.most_shrinking)


class Indicator:
    """Each node's contribution to the error of one solve. In time, call it with the solution after each step.

    spacing: (n,), the distance between the nodes.
    wanted_at: the times at which the solution is wanted, in order.
    peak, ceiling: the largest value so far, and that at which the solve is given up as unstable.
    """

    def __init__(self, assembly: Assembly, spacing: Array, wanted_at: list[float]) -> None:
        problem, nodes = assembly.problem, assembly.nodes
        assert isinstance(assembly.space, Nearest)
        self.assembly, self.space, self.spacing, self.wanted_at = assembly, assembly.space, spacing, wanted_at
        self.leave_one_out = self.space.leave_one_out(np.arange(len(nodes)))
        self.accumulated = np.zeros(len(nodes))
        self.time = self.peak = 0.0
        self.ceiling = np.inf
        self.initial, self.initial_share = np.zeros(len(self.space.points)), np.zeros(len(nodes))
        if problem.duration is None:
            return
        blocks = terms_at_start(problem, nodes, time=problem.duration / 2)
        characters = [character_of(terms, is_steady=False) for (i, j), terms in blocks.items() if i == j]
        self.rate = fastest_coupled_rate(blocks, spacing)
        self.spreading = np.maximum(np.min([each.principal for each in characters], 0), 0) / spacing[:, None] ** 2
        self.power = 1 / 2  # of the time, as which a spike widens
        if (order := max(each.order for each in characters)) > 2 and order % 2 == 0:  # which smooths as well
            self.spreading, self.power = np.outer(self.rate, np.ones(nodes.dimension)), 1 / order
        self.initial = assembly.form.unpacked(assembly.system.complete(assembly.start, 0.0))
        self.initial_share = self._share_left(next(time for time in wanted_at if time > 0))

    def __call__(self, solution: Snapshot) -> None:
        self.peak = max(self.peak, float(np.abs(solution.values).max()))
        if self.peak > self.ceiling:
            raise SolveError(f"a spurious mode grows at t = {solution.time:g}")
        share_left = self._share_left(next(time for time in self.wanted_at if time >= solution.time) - self.time)
        local = _largest(self.leave_one_out @ solution.state)
        self.accumulated += (solution.time - self.time) * self.rate * share_left * local
        self.time = solution.time

    def errors(self, solution: Snapshot) -> Array:
        """Return the error (n,) that arises at each node, in the solution's units."""
        errors = self._local_errors(self.leave_one_out, solution, slice(None)) + self.accumulated
        if not (weak := self.assembly.weak):
            return errors
        time = solution.time if solution.eigenvalues is None else None
        return np.maximum(errors, _RESIDUAL_SHARE * weak.boundary_residuals(solution.state, time))

    def sampling_error(self, solution: Snapshot) -> float:
        """Return the error that collocation makes by knowing the data at the nodes alone.

        The nodes' shares have random signs. Those beside a Dirichlet boundary do not reach far enough to add up.
        """
        errors = self._data_errors(self.leave_one_out, solution, slice(None))
        if not errors.any():
            return 0.0
        reach = np.minimum(4 * self._depths / np.ptp(self.assembly.nodes.points, axis=0).max(), 1)
        return max(float(errors.max()), float(np.linalg.norm(errors * np.sqrt(reach))))

    def gain_by_degree(self, solution: Snapshot, rows: Array) -> float:
        """Return the factor by which the last two degrees cut the error at these nodes. Two more should do so again."""
        lower_degree = self.space.of_degree(max(self.space.degree - 2, 1))
        lower = self._local_errors(lower_degree.leave_one_out(rows), solution, rows)
        own = self._local_errors(self.leave_one_out[rows], solution, rows)
        return float(np.linalg.norm(lower) / (np.linalg.norm(own) + 1e-300))

    def singular_nodes(self, solution: Snapshot, errors: Array) -> list[SingularNode]:
        """Return the nodes at which the `errors` (n,) peak, and where a higher degree would not help.

        They are sought at the corners, and then at the highest lone peaks, such as a jump of the data on a line.
        """
        points = self.assembly.nodes.points
        near, around = _NEAR[points.shape[1]], _AROUND[points.shape[1]]

        def peak_at(point: Array, contrast: float) -> tuple[Array, float]:
            nodes = np.argsort(((points - point) ** 2).sum(axis=1))[:around]
            peak, background = float(errors[nodes[:near]].max()), np.median(errors[nodes[len(nodes) // 2 :]])
            stands_out = peak > max(contrast * background, _NEGLIGIBLE * errors.max())
            return nodes, peak if stands_out and self.gain_by_degree(solution, nodes[:near]) <= _SMOOTH_GAIN else 0.0

        found, unclaimed = [], errors.copy()
        most_shrinking = _MOST_SHRINKING_IF_GUESSED if self.assembly.form.shape else _MOST_SHRINKING
        for corner, power in plain_corners(self.assembly):
            nodes, peak = peak_at(corner, _CONTRAST_IF_UNLIKELY if power > 0.99 * MILDEST_POWER else _CONTRAST)
            if peak:
                found.append(SingularNode(int(nodes[0]), power, _CORNER_ERROR * peak, most_shrinking))
                unclaimed[nodes] = 0
        for _ in range(_MOST_LONE_PEAKS):
            if not unclaimed.any():
                break
            nodes, peak = peak_at(points[unclaimed.argmax()], _CONTRAST_IF_UNLIKELY)
            if not peak or (errors[nodes] > peak / _CONTRAST).sum() > near:
                break
            found.append(SingularNode(int(nodes[0]), _GUESSED_POWER, peak, _MOST_SHRINKING_IF_GUESSED))
            unclaimed[nodes] = 0
        return found

    @cached_property
    def smallest_body(self) -> int:
        """The number of nodes in the smallest connected piece of the domain."""
        count = self.leave_one_out.shape[0]
        return int(np.bincount(connected_components(self.leave_one_out[:, :count], directed=False)[1]).min())

    def _local_errors(self, leave_one_out: csr_matrix, solution: Snapshot, rows: Array | slice) -> Array:
        """Return the leave-one-out errors at the wanted times, with what is left of the initial ones, or the data's."""
        wanted = np.max([_largest(leave_one_out @ each.state) for each in (solution, *solution.saved.values())], axis=0)
        own = wanted + self.initial_share[rows] * _largest(leave_one_out @ self.initial)
        return np.maximum(own, self._data_errors(leave_one_out, solution, rows))

    def _data_errors(self, leave_one_out: csr_matrix, solution: Snapshot, rows: Array | slice) -> Array:
        """Return the leave-one-out errors of the source f and the reaction c u, times the time for which they act."""
        if self._data is None:
            return np.zeros(leave_one_out.shape[0])
        source, reactions, lifetimes = self._data
        sizes = _largest(solution.state)
        of_reactions = _largest(leave_one_out @ reactions) * sizes[: len(lifetimes)][rows]
        if len(poles := self.assembly.rows.poles.indices):  # beside which c is rough, though c u need not be
            of_reactions = np.minimum(of_reactions, _largest(leave_one_out @ (reactions * sizes[:, None])))
            of_reactions[leave_one_out[:, poles].getnnz(axis=1) > 0] = 0
        return lifetimes[rows] * (_largest(leave_one_out @ source) + of_reactions)

    @cached_property
    def _data(self) -> tuple[Array, Array, Array] | None:
        """f and c at the nodes, and the time for which each node's error acts; None if constant or integrated."""
        problem, nodes, rows = self.assembly.problem, self.assembly.nodes, self.assembly.rows
        source, operators = field_of(problem, "source"), blocks_of(problem.operator).values()
        if self.assembly.weak or not ((source and source.is_function) or any(map(varies_in_space, operators))):
            return None
        time = generic_time(problem)
        blocks, zero = terms_at_start(problem, nodes, time=time), np.zeros(len(nodes))
        reactions = np.column_stack([terms.get(along(nodes.dimension), zero) for terms in blocks.values()])
        rates = fastest_coupled_rate(blocks, self.spacing)
        if nodes.dimension == 1:  # where an error spreads undiminished, as far as a value that is given
            rates /= 1 + self._depths / self.spacing
        rates += 1 / (problem.duration or np.inf)
        lifetimes = np.divide(1, rates, out=zero.copy(), where=rates > 0)
        return rows.padded(_inner_values(source, nodes, time) if source else zero), rows.padded(reactions), lifetimes

    @cached_property
    def _depths(self) -> Array:
        """The distance (n,) from each node to the nearest Dirichlet node, or the nodes' extent if there is none."""
        points = self.assembly.nodes.points
        given = points[self.assembly.rows.fixed[: len(points)].all(axis=1)]
        return nearest(given, points, 1)[0][:, 0] if len(given) else np.full(len(points), np.ptp(points, axis=0).max())

    def _share_left(self, time: float) -> Array:
        """Return the height (n,) to which diffusion brings an error of 1 at one node, within this time."""
        return (1 + 4 * np.pi * self.spreading * time).prod(axis=1) ** -self.power


def some_rows(count: int) -> Array:
    """Return the indices of some hundreds of nodes, evenly spread among `count`."""
    return np.arange(0, count, 1 + count // _SAMPLED_NODES)


def _inner_values(source: Field, nodes: Nodes, time: float) -> Array:
    """Return the source at the nodes, but from a little inside at boundary nodes where it jumps or is infinite."""
    rim, inside = beside_boundary(nodes)
    if len(rim) == 0:
        return source(nodes.points, time)
    with np.errstate(all="ignore"):
        values, near = source.unchecked(nodes.points, time).copy(), source(beside_boundary(nodes, _HAIR)[1], time)
        jumps = ~(_largest(values[rim] - near) <= _JUMP * np.abs(values[nodes.interior]).max(initial=0))
    if jumps.any():
        values[rim[jumps]] = source(inside[jumps], time)
    return values


def _largest(values: Array) -> Array:
    """Return the largest size (n,) among the components of values (n, ...)."""
    return np.abs(values).max(axis=tuple(range(1, values.ndim)))
