"""Solve a plan: all of its contracts are refined together, each until its own tolerances are met.

The loop is not that of `accuracy/refinement.py`, which adds a meter of work and retries after divergence. The engine
needs neither, since its budgets are in the plan, and the meter would add 3% to the time of a European price.
"""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.estimate import LEVELS_COMPARED
from rbffd.accuracy.refinement import AT_ROUNDING, OUT_OF_BUDGET
from rbffd.finance.engine.levels import FIRST_LEVELS, aged, discretize, estimate, first_levels, next_levels
from rbffd.finance.engine.lines import solve_lines
from rbffd.finance.engine.plane import solve_plane
from rbffd.finance.engine.reading import PROBES
from rbffd.finance.models.base import Model
from rbffd.finance.plan.lowering import Lowered
from rbffd.finance.plan.planner import plan_of
from rbffd.finance.plan.records import Plan

_SHORTFALL_BY_GROWTH = {0.0: "", 1.0: AT_ROUNDING}  # at any other growth, a finer level would have helped


class Outcome(NamedTuple):
    """What the finest level of each contract gave.

    readings, errors: (points, quantities).
    shortfalls: for each contract, why it missed a tolerance; empty if it met them all.
    sizes: (contracts, 2), the numbers of nodes and of steps. levels: (contracts,).
    plan, models: as `plan_of` gives them, with any foci that were added at exercise boundaries.
    """

    readings: Array
    errors: Array
    shortfalls: list[str]
    sizes: Array
    levels: Array
    plan: Plan
    models: dict[int, Model]


def run_contracts(contracts: list[Lowered], watch: Stopwatch) -> Outcome:
    """Solve to their tolerances any number of contracts with one factor, or one contract with two."""
    run = _Run(contracts, watch)
    tables = run.plan.contracts, run.plan.tolerances, run.plan.units
    while True:
        run.solve()
        growths = estimate(*tables, run.levels, run.readings, run.biases, run.errors)
        watch.lap("evaluate")
        if not run.refine(growths):
            break
    shortfalls = [_SHORTFALL_BY_GROWTH.get(growth, OUT_OF_BUDGET) for growth in growths.tolist()]
    return Outcome(run.readings[:, 0, 0], run.errors, shortfalls, run.sizes, run.levels[:, 0], run.plan, run.models)


def run_once(contracts: list[Lowered], level: float) -> Array:
    """Return the readings (points, quantities) of contracts at one level, without an error estimate."""
    run = _Run(contracts, Stopwatch())
    run.levels[:, 0], run.new[:] = np.minimum(level, run.highest), 1
    run.solve()
    return run.readings[:, 0, 0]


class _Run:
    """The levels of all contracts of a plan, and what was read at each. `levels.estimate` describes the arrays.

    new: (contracts,), how many of the finest levels are still to be solved.
    refocused: (contracts,), which were given a focus at an exercise boundary by the last solve; None if none was.
    """

    def __init__(self, contracts: list[Lowered], watch: Stopwatch) -> None:
        self.contracts, self.watch = contracts, watch
        self.plan, self.models = plan_of(contracts)
        watch.lap("domain")
        self.levels, self.highest, self.lengths = first_levels(self.plan)
        self.new = np.array([FIRST_LEVELS] * len(contracts))
        self.sizes = np.empty((len(contracts), 2), dtype=np.int64)
        self.refocused: Array | None = None
        points, quantities = len(self.plan.points), self.plan.units.shape[1]
        self.readings = np.zeros((points, LEVELS_COMPARED, PROBES, quantities))
        self.biases, self.errors = np.zeros((points, quantities)), np.empty((points, quantities))

    def solve(self) -> None:
        tasks, nodes = discretize(self.plan, self.lengths, self.levels, self.new, self.sizes)
        self.watch.lap("nodes")
        plan, first = self.plan, self.contracts[0]
        if first.second:
            self.sizes[0] = solve_plane(plan, first, tasks, nodes, self.readings, self.biases, self.watch)
        else:
            self.refocused = solve_lines(plan, self.models, tasks, nodes, self.readings, self.biases, self.watch)

    def refine(self, growths: Array) -> bool:
        """Choose the next levels, and return whether any contract has one."""
        if self.refocused is None and not np.count_nonzero(growths):
            return False
        self.levels, self.new = next_levels(self.levels, growths, self.highest)
        if self.refocused is not None:  # these start again, on their new nodes
            first, self.highest, self.lengths = first_levels(self.plan)
            self.levels[self.refocused], self.new[self.refocused] = first[self.refocused], FIRST_LEVELS
        new_at_points = self.new.repeat(self.plan.contracts["stop_point"] - self.plan.contracts["first_point"])
        self.readings = aged(self.readings, new_at_points)
        self.biases[new_at_points > 0] = 0.0
        return bool(self.new.any())
