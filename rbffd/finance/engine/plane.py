"""The solver of a plan whose one contract has a second factor. Its nodes are the product of the spot's and that one's."""

import math
from functools import lru_cache

import numpy as np

from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH, aligned
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine import plane_march
from rbffd.finance.engine.plane_march import FIELDS, SLOPE_POINTS, STATE, WORK_ROWS
from rbffd.finance.engine.plane_reading import POINTS_ACROSS, read
from rbffd.finance.engine.stencils import OPERATOR_ROWS
from rbffd.finance.models.base import Model, coefficients, curve_times
from rbffd.finance.plan.records import Plan
from rbffd.finance.plan.second_factor import SecondFactor

# Speed, measured on the honesty sweep. The steps are of second order, so without an obstacle they grow as the square.
_STEPS_BY_LEVEL = 0.5
_MORE_STEPS_WITH_OBSTACLE = 1.5


class Plane:
    """models: by equation."""

    def __init__(self, plan: Plan, models: dict[int, Model], second: SecondFactor, watch: Stopwatch) -> None:
        self.plan = plan
        self.models = models
        self.second = second
        self.watch = watch

    def __call__(self, tasks: Array, nodes: Array, readings: Array, noise: Array, sizes: Array) -> None:
        for task in tasks[::-1]:  # so that the sizes are those of the first
            sizes[0] = self._solve(task, nodes[task.first_node : task.stop_node], readings, noise)

    def _solve(self, task: np.record, spots: Array, readings: Array, noise: Array) -> tuple[int, int]:
        """Returns its nodes and its steps."""
        plan, model, level, second = self.plan, self.models[task.equation], task.level, self.second
        equation = plan.equations[task.equation]
        intervals = plan.intervals[equation.first_interval : equation.stop_interval]
        pieces = plan.pieces[equation.first_piece : equation.stop_piece]
        others, first, curvature = _nodes_across(second, level)
        lines, count = len(others), len(spots)
        blocks = -(-lines // WIDTH)
        states = np.empty((lines, count, 2))
        states[:, :, 0], states[:, :, 1] = spots, others[:, None]
        fields, operators = aligned((FIELDS, blocks, count, WIDTH)), aligned((blocks, OPERATOR_ROWS + 3, count, WIDTH))
        across, work = aligned((4, blocks * WIDTH, blocks * WIDTH)), np.empty((WORK_ROWS, max(count, WIDTH)))
        slopes, held, along = np.empty((count, SLOPE_POINTS)), np.empty(count, dtype=bool), np.empty((4, lines, count))
        across[1, :lines, 1 : lines - 1] = first[1:-1].T  # an end has no diffusion across, and so no mixed term
        pace = _MORE_STEPS_WITH_OBSTACLE if equation.has_obstacle else max(_STEPS_BY_LEVEL * level, 1.0)
        changes, later, steps = set(curve_times(model, intervals[0].end)), intervals[0], 0
        self.watch.lap("nodes")

        for k, interval in enumerate(intervals):
            if interval.end in changes:
                drift, covariance, rate = coefficients(
                    model, states.reshape(-1, 2), (interval.start + interval.end) / 2
                )
                along.reshape(4, -1)[:] = covariance[0, 0] / 2, drift[0], rate, covariance[0, 1]
                diffusion, pull = covariance[1, 1, ::count] / 2, drift[1, ::count]
                diffusion[0], diffusion[-1], pull[0], pull[-1] = 0.0, 0.0, max(pull[0], 0.0), min(pull[-1], 0.0)
                across[0, :lines, :lines] = diffusion * curvature.T + pull * first.T
            if interval.end in changes or _has_other_bounds(interval, later):
                plane_march.assemble(equation, interval, pieces, spots, along, operators, slopes, fields, work)
                self.watch.lap("weights")
            plane_march.apply_events(equation, interval, later, k == 0, pieces, spots, lines, fields[STATE], work)
            shares = _shares(math.ceil(interval.steps * level * pace))
            lengths = (interval.end - interval.start) * shares
            plane_march.march(lengths, equation.slack, operators, slopes, across, POINTS_ACROSS - 1, fields, work, held)
            later, steps = interval, steps + len(lengths)
            self.watch.lap("solve")

        own_pins = plan.pins[equation.first_pin : equation.stop_pin]
        read(
            plan.contracts[0],
            equation,
            later,
            task,
            pieces,
            own_pins,
            spots,
            others,
            fields,
            plan.points,
            second.points,
            readings,
            noise,
        )
        self.watch.lap("evaluate")
        return lines * count, steps


def _has_other_bounds(interval: np.record, later: np.record) -> bool:
    return (interval.lower, interval.upper, interval.has_obstacle) != (later.lower, later.upper, later.has_obstacle)


@lru_cache(maxsize=256)
def _shares(steps: int) -> Array:
    """Of an interval. They grow as squares do, so that the first ones damp the sharp waves that an event leaves."""
    return np.diff((np.arange(steps + 1) / steps) ** 2)


def _nodes_across(second: SecondFactor, level: float) -> tuple[Array, Array, Array]:
    """The nodes (m,), at centre + width sinh(ξ) for even ξ; and the matrices (m, m) of the first two derivatives."""
    start, end = (math.asinh((each - second.centre) / second.width) for each in (second.lower, second.upper))
    cells = max(math.ceil((end - start) * level * second.density), POINTS_ACROSS - 1)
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
    """The first two derivatives on whole numbers, each (count, count). Stencils narrow towards the ends, to be stable."""
    matrices = np.zeros((2, count, count))
    for i in range(count):
        half = min(max(min(i, count - 1 - i), 2), POINTS_ACROSS // 2)
        start = max(min(i - half, count - 2 * half - 1), 0)
        offsets = np.arange(start, start + 2 * half + 1)
        matrices[:, i, offsets] = np.linalg.inv(np.vander(offsets - i, increasing=True))[1:3] * [[1], [2]]
    return matrices[0], matrices[1]
