"""The solver of a plan whose contracts have one factor each."""

import numpy as np

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine.contact import survey
from rbffd.finance.engine.march import EXCESS, march
from rbffd.finance.engine.reading import read
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import Plan
from rbffd.finance.plan.sampling import samples_for

_NO_SAMPLES = np.empty(0)


class Lines:
    """models: by equation, those whose coefficients must be sampled."""

    def __init__(self, plan: Plan, models: dict[int, Model], watch: Stopwatch) -> None:
        self.plan = plan
        self.models = models
        self.watch = watch

    def __call__(self, tasks: Array, nodes: Array, readings: Array, noise: Array, sizes: Array) -> Array | None:
        contracts, equations, intervals, pieces, foci, pins, points, tolerances, _ = self.plan
        samples = samples_for(self.plan, self.models, tasks, nodes) if self.models else _NO_SAMPLES
        self.watch.lap("weights")
        today = np.empty((EXCESS + 1, len(nodes)))
        march(self.plan, tasks, nodes, samples, today)
        self.watch.lap("solve")
        read(contracts, equations, intervals, pieces, pins, points, tasks, nodes, today, readings, noise)
        if not np.count_nonzero(tasks["has_obstacle"]):
            return None
        is_moved = np.zeros(len(contracts), dtype=bool)
        has_moved = survey(
            contracts, equations, intervals, foci, points, tolerances, tasks, nodes, today, noise, is_moved
        )
        return is_moved if has_moved else None
