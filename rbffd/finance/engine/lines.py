"""The solver of a plan whose contracts have one factor each."""

import numpy as np

from nodegen.arrays import Array
from rbffd._support.lanes import WIDTH
from rbffd._support.timing import Stopwatch
from rbffd.finance.engine.contact import survey
from rbffd.finance.engine.jump_term import fill_jumps, room_for_jumps
from rbffd.finance.engine.march import EXCESS, in_lanes, march
from rbffd.finance.engine.reading import read
from rbffd.finance.models.base import Model, has_jumps
from rbffd.finance.plan.records import Plan
from rbffd.finance.plan.sampling import samples_for

_NO_SAMPLES = np.empty(0)


class Lines:
    """models: by equation, those whose coefficients must be sampled."""

    def __init__(self, plan: Plan, models: dict[int, Model], watch: Stopwatch) -> None:
        self.plan = plan
        self.models = models
        self.jumping = [equation for equation, model in models.items() if has_jumps(model)]
        self.watch = watch

    def __call__(self, tasks: Array, nodes: Array, readings: Array, noise: Array, sizes: Array) -> Array | None:
        contracts, equations, intervals, pieces, _, foci, pins, points, tolerances, _ = self.plan
        samples = samples_for(self.plan, self.models, tasks, nodes) if self.models else _NO_SAMPLES
        self.watch.lap("weights")
        today = np.empty((EXCESS + 1, len(nodes)))
        self._march(in_lanes(tasks), nodes, samples, today)
        self.watch.lap("solve")
        read(contracts, equations, intervals, pieces, pins, points, tasks, nodes, today, readings, noise)
        if not np.count_nonzero(tasks["has_obstacle"]):
            return None
        is_moved = np.zeros(len(contracts), dtype=bool)
        has_moved = survey(
            contracts, equations, intervals, foci, points, tolerances, tasks, nodes, today, noise, is_moved
        )
        return is_moved if has_moved else None

    def _march(self, tasks: Array, nodes: Array, samples: Array, today: Array) -> None:
        """Those with jumps take one set of lanes at a time, since their matrices are dense."""
        if self.jumping:
            has_matrix = np.isin(tasks["equation"], self.jumping)
            tasks, jumping = tasks[~has_matrix], tasks[has_matrix]
            lanes = WIDTH - WIDTH % self.plan.equations["states"][0]  # a note is alone in its plan
            for start in range(0, len(jumping), lanes):
                some = jumping[start : start + lanes]
                march(self.plan, some, nodes, samples, self._jumps(some, nodes), today)
        if len(tasks):
            march(self.plan, tasks, nodes, samples, None, today)

    def _jumps(self, tasks: Array, nodes: Array) -> Array:
        matrices = room_for_jumps(len(tasks), (tasks["stop_node"] - tasks["first_node"]).max())
        for task, matrix in zip(tasks, matrices, strict=True):
            equation, spots = self.plan.equations[task.equation], nodes[task.first_node : task.stop_node]
            interval = self.plan.intervals[equation.first_interval]
            fill_jumps(self.models[task.equation], equation, interval, spots, matrix)
        return matrices
