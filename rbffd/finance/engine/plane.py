"""The solver of a plan whose one contract has a second factor. Its nodes are a product of two lines."""

import math
from functools import lru_cache

import numpy as np

from nodegen.arrays import Array
from rbffd._support.lanes import WIDTH, aligned
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine import plane_march
from rbffd.finance.engine.jump_term import fill_jumps, room_for_jumps
from rbffd.finance.engine.levels import Task
from rbffd.finance.engine.plane_march import FIELDS, MIXED, OBSTACLE, STATE, WORK_ROWS
from rbffd.finance.engine.plane_reading import POINTS_ACROSS, read
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, OPERATOR_ROWS, RATE, SLOPE_POINTS
from rbffd.finance.models.base import Model, coefficients, curve_times, has_jumps
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.records import Interval, Plan
from rbffd.finance.plan.second_factor import SecondFactor

# Speed, measured on the honesty sweep: the steps, over those of one factor. They also grow with the cube root of the
# level: extrapolated steps are of third order, and beside an obstacle the splitting errs as step² / spacing^(2/3).
_STEPS = 0.85
_LEAST_STEPS = 2
_LEAST_CELLS = 1.7  # acceptance: across, at level 1; with fewer, the first levels would all have one stencil's width


class Plane:
    def __init__(self, plan: Plan, contract: Lowered, watch: Stopwatch) -> None:
        self.plan = plan
        self.contract = contract
        self.watch = watch

    def __call__(self, tasks: Array, nodes: Array, readings: Array, noise: Array, sizes: Array) -> None:
        for task in map(Task._make, reversed(tasks.tolist())):  # so that the sizes are those of the first
            if self.contract.terms[task.equation].state == 0:  # which takes the other states of a note along
                sizes[0] = self._solve(task, nodes[task.first_node : task.stop_node], readings, noise)

    def _solve(self, task: Task, spots: Array, readings: Array, noise: Array) -> tuple[int, int]:
        """Returns its nodes and its steps."""
        plan, second, e = self.plan, self.contract.second, task.equation
        assert second
        model, intervals = self.contract.terms[e].model, self.contract.terms[e].intervals
        grid = _Grid(spots, second, task.level, self.contract.slack, len(self.contract.terms[e].line.zones))
        if has_jumps(model):
            (grid.jumps,) = room_for_jumps(1, len(spots))
            equation = plan.equations[e]
            fill_jumps(model, equation, plan.intervals[equation["first_interval"]], spots, grid.jumps)
        changes, later, steps = set(curve_times(model, intervals[0].end)), intervals[0], 0
        self.watch.lap("nodes")

        for k, interval in enumerate(intervals):
            place = plan.equations, e, plan.intervals, k, plan.pieces, spots
            if interval.end in changes:
                grid.sample(model, (interval.start + interval.end) / 2)
            if interval.end in changes or _has_other_bounds(interval, later):
                for fields in grid.states:
                    plane_march.assemble(*place, grid.along, grid.operators, grid.slopes, fields, grid.work)
                self.watch.lap("weights")
            plane_march.apply_events(*place, plan.zones, len(grid.others), grid.states, grid.work)
            count = max(math.ceil(interval.steps * _STEPS * task.level ** (4 / 3)), _LEAST_STEPS)
            count = max(count, grid.stable_steps(interval.end - interval.start))
            advance = grid.march if interval.has_obstacle else grid.march_extrapolated
            later, steps = interval, steps + advance(interval.end - interval.start, count)
            self.watch.lap("solve")

        for own, fields in enumerate(grid.states, e):
            read(
                *(plan.contracts, plan.equations, own, plan.intervals, plan.pieces, plan.pins, plan.points),
                *(second.points, spots, grid.others, fields, readings[:, task.age], noise, task.age == 0),
            )
        self.watch.lap("evaluate")
        return len(grid.others) * len(spots), steps


class _Grid:
    """The arrays of one solve, as `plane_march` describes them.

    others: the second factor at each line. states: the fields of each state of a note, or of the one value function.
    """

    def __init__(self, spots: Array, second: SecondFactor, level: float, slack: float, states: int) -> None:
        self.others, self.first, self.curvature = _nodes_across(second, level)
        lines, count = len(self.others), len(spots)
        blocks = -(-lines // WIDTH)
        self.nodes = np.empty((lines, count, 2))
        self.nodes[:, :, 0], self.nodes[:, :, 1] = spots, self.others[:, None]
        self.states = aligned((states, FIELDS, blocks, count, WIDTH))
        self.operators = aligned((blocks, OPERATOR_ROWS + 3, count, WIDTH))
        self.along, self.across = np.empty((4, lines, count)), np.zeros((4, blocks * WIDTH, blocks * WIDTH))
        self.across[1, :lines, 1 : lines - 1] = self.first[1:-1].T  # an end has no diffusion across, so no mixed term
        self.slopes = np.empty((count, SLOPE_POINTS))
        self.work, self.held = np.empty((WORK_ROWS, max(count, WIDTH))), np.empty(count, dtype=bool)
        self.jumps: Array | None = None
        self.slack, self.implicitness = slack, 1.0

    def sample(self, model: Model, time: float) -> None:
        """Take the coefficients along the lines, and the operator across them."""
        lines, count, _ = self.nodes.shape
        drift, covariance, rate = coefficients(model, self.nodes.reshape(-1, 2), time)
        along = self.along.reshape(4, -1)
        along[DIFFUSION], along[DRIFT], along[RATE], along[MIXED] = (
            covariance[0, 0] / 2,
            drift[0],
            rate,
            covariance[0, 1],
        )
        self.implicitness = _implicitness(covariance[:, :, count // 2 :: count])
        diffusion, pull = covariance[1, 1, ::count] / 2, drift[1, ::count]
        diffusion[0], diffusion[-1], pull[0], pull[-1] = 0.0, 0.0, max(pull[0], 0.0), min(pull[-1], 0.0)
        self.across[0, :lines, :lines] = diffusion * self.curvature.T + pull * self.first.T

    def stable_steps(self, length: float) -> int:
        """So many keep the explicit drift within a cell in the longest step, but for what the pull across damps."""
        speed = plane_march.explicit_speed(self.states[0], self.slopes) + self.implicitness * self.across[0, 0, 0]
        return math.ceil(2 * length * speed)

    def march(self, length: float, steps: int) -> int:
        """Returns the steps taken."""
        operator = self.operators, self.slopes, self.across, POINTS_ACROSS // 2 + 1, self.jumps
        lengths = length * _shares(steps)
        for fields in self.states:
            plane_march.march(lengths, self.implicitness, self.slack, *operator, fields, self.work, self.held)
        return steps

    def march_extrapolated(self, length: float, steps: int) -> int:
        """Richardson's extrapolation from so many steps and twice as many removes the second order."""
        solved, start = self.states[:, :OBSTACLE], self.states[:, STATE].copy()
        self.march(length, steps)
        coarse, solved[:, STATE] = solved.copy(), start
        self.march(length, 2 * steps)
        solved += (solved - coarse) / 3
        return 2 * steps


def _implicitness(covariance: Array) -> float:
    """The θ that damps the sharpest waves at once, or if more, the least that is stable. covariance: (2, 2, n)."""
    correlation = math.sqrt((covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1] + 1e-300)).max())
    return max(1 - math.sqrt(0.5), (1 + min(correlation, 1)) / 6)


def _has_other_bounds(interval: Interval, later: Interval) -> bool:
    return (interval.lower, interval.upper, interval.has_obstacle) != (later.lower, later.upper, later.has_obstacle)


@lru_cache(maxsize=256)
def _shares(steps: int) -> Array:
    """Of an interval. They grow as squares do, so that the first ones damp the sharp waves that an event leaves."""
    return np.diff((np.arange(steps + 1) / steps) ** 2)


def _nodes_across(second: SecondFactor, level: float) -> tuple[Array, Array, Array]:
    """The nodes (m,), at centre + width sinh(ξ) for even ξ; and the matrices (m, m) of the first two derivatives."""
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
    """The first two derivatives on whole numbers, each (count, count). Narrower stencils keep the ends stable."""
    matrices = np.zeros((2, count, count))
    for i in range(count):
        half = min(max(min(i, count - 1 - i), 2), POINTS_ACROSS // 2)
        start = max(min(i - half, count - 2 * half - 1), 0)
        offsets = np.arange(start, start + 2 * half + 1)
        matrices[:, i, offsets] = np.linalg.inv(np.vander(offsets - i, increasing=True))[1:3] * [[1], [2]]
    return matrices[0], matrices[1]
