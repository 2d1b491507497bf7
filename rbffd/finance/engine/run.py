"""From a plan to its values, Greeks and errors: each round solves the pending levels of all contracts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine.contact import survey
from rbffd.finance.engine.levels import KEPT, TASK, estimate, first_levels, highest_levels, next_levels, tasks_of
from rbffd.finance.engine.march import EXCESS, march
from rbffd.finance.engine.nodes import measure, place
from rbffd.finance.engine.reading import PROBES, read
from rbffd.finance.plan.records import Plan

# From the tasks and their nodes, the samples of their coefficients. It fills the tasks' `first_sample` and `samples`.
Sampler = Callable[[Array, Array], Array]

_NO_SAMPLES = np.empty(0)


class Outcome(NamedTuple):
    """readings, errors: (points, quantities).

    is_met: (contracts,), whether all tolerances are. nodes, steps: (contracts,), those of the finest solve.
    """

    readings: Array
    errors: Array
    is_met: Array
    nodes: Array
    steps: Array


def run(plan: Plan, sampler: Sampler | None, watch: Stopwatch) -> Outcome:
    contracts, equations, intervals, pieces, foci, pins, points, tolerances, units = plan
    count, shape = len(contracts), (len(points), tolerances.shape[1])
    readings, noise, errors = np.zeros((len(points), KEPT, PROBES, shape[1])), np.zeros(shape), np.empty(shape)
    is_moved, sizes = np.zeros(count, dtype=bool), np.empty((count, 2), dtype=np.int64)
    lengths = measure(equations, foci, pins)
    highest = highest_levels(contracts, equations, intervals, lengths)
    levels, new = first_levels(contracts, highest), np.full(count, KEPT - 1)
    while True:
        tasks = tasks_of(contracts, equations, intervals, lengths, levels, new, sizes).view(TASK)
        nodes = place(equations, foci, pins, lengths, tasks)
        watch.lap("nodes")
        samples = sampler(tasks, nodes) if sampler else _NO_SAMPLES
        watch.lap("weights")
        today = np.empty((EXCESS + 1, len(nodes)))
        march(plan, tasks, nodes, samples, today)
        watch.lap("solve")
        read(contracts, equations, intervals, pieces, pins, points, tasks, nodes, today, readings, noise)
        has_moved = np.count_nonzero(tasks["has_obstacle"]) and survey(
            contracts, equations, intervals, foci, points, tasks, nodes, today, noise, is_moved
        )
        growths = estimate(contracts, tolerances, units, levels, readings, noise, errors)
        watch.lap("evaluate")
        if not (has_moved or np.count_nonzero(growths)):
            break
        levels, new = next_levels(levels, growths, highest)
        if has_moved:  # those begin again, on their new nodes
            lengths = measure(equations, foci, pins)
            highest = highest_levels(contracts, equations, intervals, lengths)
            levels[is_moved], new[is_moved] = first_levels(contracts, highest)[is_moved], KEPT - 1
            is_moved[:] = False
        if not new.any():
            break
        new_at_points = np.repeat(new, contracts["stop_point"] - contracts["first_point"])
        earlier = (np.arange(KEPT) - new_at_points[:, None])[:, :, None, None]
        readings = np.where(earlier < 0, 0.0, np.take_along_axis(readings, earlier, 1))
        noise[new_at_points > 0] = 0.0
    return Outcome(readings[:, 0, 0], errors, growths == 0, *sizes.T)
