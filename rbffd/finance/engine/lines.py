"""Solve the tasks of contracts that have one factor: sample their coefficients, march, and read the results."""

import numpy as np

from nodegen.arrays import Array
from rbffd._support.lanes import WIDTH
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine.contact import focus_on_boundaries
from rbffd.finance.engine.jump_term import jump_matrices
from rbffd.finance.engine.march import TODAY_ROWS, in_lanes, march
from rbffd.finance.engine.reading import read
from rbffd.finance.models.base import Model, has_jumps
from rbffd.finance.plan.records import Plan
from rbffd.finance.plan.sampling import samples_for

_NO_SAMPLES = np.empty(0)


def solve_lines(
    plan: Plan, models: dict[int, Model], tasks: Array, nodes: Array, readings: Array, biases: Array, watch: Stopwatch
) -> Array | None:
    """Add each task's share to the readings and the biases. Return which contracts got a new focus, if any did.

    models: by equation, those whose coefficients must be sampled.
    """
    samples = samples_for(plan, models, tasks, nodes) if models else _NO_SAMPLES
    watch.lap("weights")

    today, plain = np.empty((TODAY_ROWS, len(nodes))), in_lanes(tasks)
    if with_jumps := [equation for equation, model in models.items() if has_jumps(model)]:
        has_matrix = np.isin(plain["equation"], with_jumps)
        plain, jumping = plain[~has_matrix], plain[has_matrix]
        lanes = WIDTH - WIDTH % plan.equations["states"][0]  # a note is alone in its plan
        for start in range(0, len(jumping), lanes):  # the matrices are dense, so few are held at once
            group = jumping[start : start + lanes]
            matrices = jump_matrices(plan, [models[each] for each in group["equation"]], group, nodes)
            march(plan, group, nodes, samples, matrices, today)
    if len(plain):
        march(plan, plain, nodes, samples, None, today)
    watch.lap("solve")

    read(plan, tasks, nodes, today, readings, biases)
    if not np.count_nonzero(tasks["has_obstacle"]):
        return None
    refocused = np.zeros(len(plan.contracts), dtype=bool)
    focus_on_boundaries(plan, tasks, nodes, today, biases, refocused)
    return refocused if np.count_nonzero(refocused) else None
