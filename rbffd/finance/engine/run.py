"""From a plan to its values, Greeks and errors: each round solves the pending levels of all contracts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.estimate import LEVELS_COMPARED
from rbffd.finance.engine.levels import TASK, estimate, first_levels, highest_levels, next_levels, tasks_of
from rbffd.finance.engine.lines import Lines
from rbffd.finance.engine.nodes import measure, place
from rbffd.finance.engine.plane import Plane
from rbffd.finance.engine.reading import PROBES
from rbffd.finance.models.base import Model
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.planner import plan_of
from rbffd.finance.plan.records import Plan

# It solves tasks on their nodes, and adds to the readings, their noise and the sizes. If it has changed the foci of
# any contracts, it returns which (contracts,).
Solver = Callable[[Array, Array, Array, Array, Array], Array | None]


class Outcome(NamedTuple):
    """readings, errors: (points, quantities).

    is_met: (contracts,), whether all tolerances are. sizes: (contracts, 2), the nodes and steps of the finest solve.
    levels: (contracts,), that of the finest solve.
    plan, models: as `plan_of` gives them, with the foci that were found.
    """

    readings: Array
    errors: Array
    is_met: Array
    sizes: Array
    levels: Array
    plan: Plan
    models: dict[int, Model]


def run_contracts(contracts: list[Lowered], watch: Stopwatch) -> Outcome:
    """One contract with a second factor, or any number without."""
    plan, models = plan_of(contracts)
    watch.lap("domain")
    return Outcome(*run(plan, _solver(plan, models, contracts, watch), watch), plan, models)


def run_once(contracts: list[Lowered], level: float) -> Array:
    """The same contracts' readings (points, quantities) at one level, and so without errors."""
    plan, models = plan_of(contracts)
    tables, count, shape = (
        (plan.contracts, plan.equations, plan.intervals),
        len(contracts),
        (len(plan.points), plan.units.shape[1]),
    )
    lengths, sizes = measure(plan.equations, plan.foci, plan.pins), np.empty((count, 2), dtype=np.int64)
    levels = np.minimum(level, highest_levels(*tables, lengths))[:, None]
    tasks = tasks_of(*tables, lengths, levels, np.full(count, 1), sizes).view(TASK)
    nodes, readings = (
        place(plan.equations, plan.foci, plan.pins, lengths, tasks),
        np.zeros((shape[0], LEVELS_COMPARED, PROBES, shape[1])),
    )
    _solver(plan, models, contracts, Stopwatch())(tasks, nodes, readings, np.zeros(shape), sizes)
    return readings[:, 0, 0]


def _solver(plan: Plan, models: dict[int, Model], contracts: list[Lowered], watch: Stopwatch) -> Solver:
    return Plane(plan, contracts[0], watch) if contracts[0].second else Lines(plan, models, watch)


def run(plan: Plan, solve: Solver, watch: Stopwatch) -> tuple[Array, Array, Array, Array, Array]:
    contracts, equations, intervals, _, _, foci, pins, points, tolerances, units = plan
    count, shape = len(contracts), (len(points), tolerances.shape[1])
    readings, noise, errors = (
        np.zeros((len(points), LEVELS_COMPARED, PROBES, shape[1])),
        np.zeros(shape),
        np.empty(shape),
    )
    sizes = np.empty((count, 2), dtype=np.int64)
    lengths = measure(equations, foci, pins)
    highest = highest_levels(contracts, equations, intervals, lengths)
    levels, new = first_levels(contracts, highest), np.full(count, LEVELS_COMPARED - 1)
    while True:
        tasks = tasks_of(contracts, equations, intervals, lengths, levels, new, sizes).view(TASK)
        nodes = place(equations, foci, pins, lengths, tasks)
        watch.lap("nodes")
        is_moved = solve(tasks, nodes, readings, noise, sizes)
        growths = estimate(contracts, tolerances, units, levels, readings, noise, errors)
        watch.lap("evaluate")
        if is_moved is None and not np.count_nonzero(growths):
            break
        levels, new = next_levels(levels, growths, highest)
        if is_moved is not None:  # those begin again, on their new nodes
            lengths = measure(equations, foci, pins)
            highest = highest_levels(contracts, equations, intervals, lengths)
            levels[is_moved], new[is_moved] = first_levels(contracts, highest)[is_moved], LEVELS_COMPARED - 1
        if not new.any():
            break
        new_at_points = np.repeat(new, contracts["stop_point"] - contracts["first_point"])
        earlier = (np.arange(LEVELS_COMPARED) - new_at_points[:, None])[:, :, None, None]
        readings = np.where(earlier < 0, 0.0, np.take_along_axis(readings, earlier, 1))
        noise[new_at_points > 0] = 0.0
    return readings[:, 0, 0], errors, growths == 0, sizes, levels[:, 0]
