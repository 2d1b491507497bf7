"""Solve the tasks of one contract with a second factor, on nodes that are the product of two lines."""

import math
from functools import lru_cache

import numpy as np

from nodegen.arrays import Array
from rbffd._support.lanes import WIDTH, aligned
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine import plane_march, plane_reading, tridiagonal
from rbffd.finance.engine.jump_term import jump_matrices
from rbffd.finance.engine.plane_march import FIELDS, OBSTACLE, POINTS_ACROSS, STATE, WORK_ROWS, Operators
from rbffd.finance.engine.stencils import SLOPE_POINTS
from rbffd.finance.engine.tasks import Task
from rbffd.finance.models.base import Model, coefficients, curve_times, has_jumps
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.records import Interval, Plan
from rbffd.finance.plan.second_factor import SecondFactor

# Speed, measured on the honesty sweep: the steps, over those of one factor. They also grow with the cube root of the
# level: extrapolated steps are of third order, and beside an obstacle the splitting errs as step² / spacing^(2/3).
_STEPS = 0.85
_LEAST_CELLS = 1.7  # acceptance: across, at level 1; with fewer, the first levels would all have one stencil's width


def solve_plane(
    plan: Plan, contract: Lowered, tasks: Array, nodes: Array, readings: Array, biases: Array, watch: Stopwatch
) -> tuple[int, int]:
    """Add each task's share to the readings and the biases. Return the first task's numbers of nodes and of steps."""
    second, states, sizes = contract.second, len(contract.terms[0].line.zones), []
    assert second
    for coupled in tasks.reshape(-1, states):  # the states of a note, or else one task
        task = Task._make(coupled.item(0))
        term, level, spots = contract.terms[task.equation], task.level, nodes[task.first_node : task.stop_node]
        jumps = jump_matrices(plan, [term.model], coupled[:1], nodes)[0] if has_jumps(term.model) else None
        plane = _Plane(spots, second, level, states, contract.slack, jumps)
        changes, later, steps = set(curve_times(term.model, term.intervals[0].end)), term.intervals[0], 0
        watch.lap("nodes")

        for k, interval in enumerate(term.intervals):
            if interval.end in changes:
                along = plane.sample(term.model, (interval.start + interval.end) / 2)
            if interval.end in changes or _has_other_bounds(interval, later):
                for fields in plane.states:
                    plane_march.assemble_along(plan, coupled, nodes, k, along, plane.operators, fields, plane.work)
                watch.lap("weights")
            plane_march.apply_events(plan, coupled, nodes, k, len(plane.others), plane.states, plane.work)
            later, steps = interval, steps + plane.advance(interval, level)
            watch.lap("solve")

        plane_reading.read(plan, coupled, nodes, plane.others, second.points, plane.states, readings, biases)
        watch.lap("evaluate")
        sizes.append((len(plane.others) * len(spots), steps))
    return sizes[0]


class _Plane:
    """The arrays of one solve, as `plane_march` describes them.

    others: the second factor on each line. states: the fields of each state of a note, or of the one value function.
    """

    def __init__(
        self, spots: Array, second: SecondFactor, level: float, states: int, slack: float, jumps: Array | None
    ) -> None:
        self.others, self.by_other, self.twice_by_other = _nodes_across(second, level)
        lines, count = len(self.others), len(spots)
        blocks = -(-lines // WIDTH)
        self.nodes = np.empty((lines, count, 2))
        self.nodes[:, :, 0], self.nodes[:, :, 1] = spots, self.others[:, None]
        self.states = aligned((states, FIELDS, blocks, count, WIDTH))
        across = np.zeros((4, blocks * WIDTH, blocks * WIDTH))
        systems = aligned((blocks, tridiagonal.ROWS, count, WIDTH))
        self.operators = Operators(systems, np.empty((count, SLOPE_POINTS)), across)
        self.work, self.held = np.empty((WORK_ROWS, max(count, WIDTH))), np.empty(count, dtype=bool)
        self.slack, self.jumps, self.theta = slack, jumps, 1.0

    def sample(self, model: Model, time: float) -> Array:
        """Set the operator across the lines. Return the coefficients along them and the mixed one, as (4, lines, n)."""
        drift, covariance, rate = coefficients(model, self.nodes.reshape(-1, 2), time)
        across = self.operators.across
        self.theta = plane_march.assemble_across(drift, covariance, self.by_other, self.twice_by_other, across)
        return np.array([covariance[0, 0] / 2, drift[0], rate, covariance[0, 1]]).reshape(4, len(self.others), -1)

    def advance(self, interval: Interval, level: float) -> int:
        """March through an interval, and return the number of steps.

        Without an obstacle, Richardson's extrapolation from n and 2n steps removes the error of second order.
        """
        length, (_, slopes, across) = interval.end - interval.start, self.operators
        # The explicit drift must stay within a cell in the longest step, but for what the drift across damps.
        speed = plane_march.explicit_speed(self.states[0], slopes) + self.theta * across[0, 0, 0]
        steps = math.ceil(max(interval.steps * _STEPS * level ** (4 / 3), 2 * length * speed))
        if interval.has_obstacle:
            self._march(length, steps)
            return steps
        solved, start = self.states[:, :OBSTACLE], self.states[:, STATE].copy()
        self._march(length, steps)
        coarse, solved[:, STATE] = solved.copy(), start
        self._march(length, 2 * steps)
        solved += (solved - coarse) / 3
        return 2 * steps

    def _march(self, length: float, steps: int) -> None:
        lengths = length * _step_shares(steps)
        for fields in self.states:
            plane_march.march(lengths, self.theta, self.slack, self.operators, self.jumps, fields, self.work, self.held)


def _has_other_bounds(interval: Interval, later: Interval) -> bool:
    return (interval.lower, interval.upper, interval.has_obstacle) != (later.lower, later.upper, later.has_obstacle)


@lru_cache(maxsize=256)
def _step_shares(steps: int) -> Array:
    """Return each step's share of an interval. The first are short, to damp the sharp waves that an event leaves."""
    return np.diff((np.arange(steps + 1) / steps) ** 2)


def _nodes_across(second: SecondFactor, level: float) -> tuple[Array, Array, Array]:
    """Return nodes (m,) at centre + width sinh(ξ) for evenly spaced ξ, and the matrices (m, m) of two derivatives."""
    start, end = (math.asinh((each - second.centre) / second.width) for each in (second.lower, second.upper))
    cells = max(math.ceil(max((end - start) * second.density, _LEAST_CELLS) * level), POINTS_ACROSS - 1)
    spacing = (end - start) / cells
    today = math.asinh((second.coordinate - second.centre) / second.width) - start
    if today > 2 * spacing:  # a node on today's value spares interpolating across an exercise boundary
        spacing = today / round(today / spacing)
        cells = max(round((end - start) / spacing), POINTS_ACROSS - 1)
    even = start + spacing * np.arange(cells + 1)
    nodes = second.centre + second.width * np.sinh(even)
    nodes[0] = second.lower
    nodes = np.exp(nodes) if second.is_logarithmic else nodes
    by_index, twice_by_index = _differences(cells + 1)
    # By the same differences, the chain rule is exact for a price that is linear in the factor.
    slope, bend = by_index @ nodes, twice_by_index @ nodes
    first = by_index / slope[:, None]
    return nodes, first, (twice_by_index - bend[:, None] * first) / slope[:, None] ** 2


@lru_cache(maxsize=256)
def _differences(count: int) -> tuple[Array, Array]:
    """Return the matrices of the first two derivatives at unit spacing. Narrower stencils keep the ends stable."""
    matrices = np.zeros((2, count, count))
    for i in range(count):
        half = min(max(min(i, count - 1 - i), 2), POINTS_ACROSS // 2)
        start = max(min(i - half, count - 2 * half - 1), 0)
        offsets = np.arange(start, start + 2 * half + 1)
        matrices[:, i, offsets] = np.linalg.inv(np.vander(offsets - i, increasing=True))[1:3] * [[1], [2]]
    return matrices[0], matrices[1]
