"""From a plan to its values, Greeks and errors: each round solves the pending levels of all contracts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine import contact
from rbffd.finance.engine import levels as refinement
from rbffd.finance.engine.march import FOURTH_ORDER, RATES, SECOND_ORDER, march
from rbffd.finance.engine.nodes import measure, place
from rbffd.finance.engine.reading import PROBES, read
from rbffd.finance.plan.records import Plan

# From the tasks and their nodes, the samples of their coefficients. It fills the tasks' `first_sample` and `samples`.
Sampler = Callable[[Array, Array], Array]

_NO_SAMPLES = np.empty(0)


class Outcome(NamedTuple):
    """readings, errors: (points, quantities).

    summaries: (contracts, 3), the nodes and the steps of the finest solve, and whether all tolerances are met.
    """

    readings: Array
    errors: Array
    summaries: Array


def run(plan: Plan, sampler: Sampler | None, watch: Stopwatch) -> Outcome:
    contracts, equations, intervals, pieces, foci, pins, points, tolerances, units = plan
    lengths = measure(equations, foci, pins)
    count, shape = len(contracts), (len(points), tolerances.shape[1])
    levels, highest, pending = np.empty((count, refinement.KEPT)), np.empty(count), np.empty(count, dtype=np.int64)
    is_moved, noise, has_obstacle = np.ones(count, dtype=bool), np.zeros(shape), equations["has_obstacle"].any()
    readings = np.zeros((refinement.KEPT, len(points), PROBES, tolerances.shape[1]))
    errors, summaries = np.empty(shape), np.empty((count, 3), dtype=np.int64)
    while True:
        refinement.begin(contracts, equations, intervals, lengths, is_moved, levels, pending, highest, readings)
        tasks = refinement.tasks_of(contracts, equations, intervals, lengths, levels, pending).view(refinement.TASK)
        nodes = place(equations, foci, pins, lengths, tasks)
        watch.lap("nodes")
        samples = sampler(tasks, nodes) if sampler else _NO_SAMPLES
        watch.lap("weights")
        today = np.empty((RATES + 1, len(nodes)))
        for group in _groups(tasks):
            butcher = SECOND_ORDER if group[0].has_obstacle else FOURTH_ORDER
            march(equations, intervals, pieces, group, nodes, samples, butcher, today)
        watch.lap("solve")
        if has_obstacle and contact.survey(
            contracts, equations, intervals, pieces, foci, points, tasks, nodes, today, noise, is_moved
        ):
            lengths = measure(equations, foci, pins)
        read(contracts, equations, intervals, pieces, pins, points, tasks, nodes, today, readings, noise, summaries)
        unfinished = refinement.estimate(
            contracts, tolerances, units, highest, levels, pending, readings, noise, errors, summaries
        )
        watch.lap("evaluate")
        if not unfinished and not is_moved.any():
            return Outcome(readings[0, :, 0], errors, summaries)


def _groups(tasks: Array) -> list[Array]:
    """Tasks that can share the lanes of one march: with the same stepper, and of about one size, to spare padding."""
    has_obstacle = tasks["has_obstacle"]
    count = np.count_nonzero(has_obstacle)
    if len(tasks) <= WIDTH and count in (0, len(tasks)):
        return [tasks]
    tasks = tasks[np.lexsort((tasks["stop_node"] - tasks["first_node"], tasks["steps"], ~has_obstacle))]
    return [
        each[start : start + WIDTH] for each in (tasks[:count], tasks[count:]) for start in range(0, len(each), WIDTH)
    ]
