"""Knock-ins. Past the barrier one is the plain option; before it, a second solve is needed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.models.base import Model
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.claim_solver import ClaimSolver
from rbffd.finance.valuation.solved import Solved
from rbffd.finance.valuation.value_function import Greeks, ValueFunction
from rbffd.method import Method
from rbffd.pipeline.snapshot import Snapshot


class KnockInByParity(Valuation):
    """A European knock-in, as the plain option less a knock-out."""

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        solvers = [ClaimSolver(model, claim.without_barrier(), states, tolerance, method)]
        if len(waiting := states[claim.today.contains(states)]):
            solvers.append(ClaimSolver(model, claim.parity_knock_out(), waiting, tolerance, method))
        super().__init__(claim, states, solvers)

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        plain, *others = (solver.solve(solver.prepare(model, level), watch) for solver in self.solvers)
        return _KnockedIn(self.claim.today, plain, others[0] if others else None, np.subtract)


class KnockInWithExercise(Valuation):
    """A knock-in with early exercise, for which parity fails. A second solve takes the plain option's value at the
    barrier.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        levels = claim.corridor.levels or claim.schedule.levels
        at_barriers = [
            np.column_stack([np.full(len(states), at), states[:, 1:]]) for at in levels[:1] + levels[1:][-1:]
        ]
        plain = claim.without_barrier()
        solvers = [ClaimSolver(model, plain, np.vstack([states, *at_barriers]), tolerance, method, in_step=True)]
        if len(waiting := states[claim.today.contains(states)]):
            solvers.append(ClaimSolver(model, claim.only_rebate(), waiting, tolerance, method, in_step=True))
        super().__init__(claim, states, solvers)

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        claim, plain_solver = self.claim, self.solvers[0]
        steps = max(solver.steps(level) or 0 for solver in self.solvers)
        history: list[Solved] = []
        rights = {claim.maturity - date for date in claim.exercise.dates if date > 0}
        events = [*claim.exercise.times, *(time for time, _ in claim.schedule.gates)]
        stops = [claim.maturity - time for time in events if 0 < time < claim.maturity]
        prepared = plain_solver.prepare(model, level, steps=steps)
        plain = plain_solver.solve(prepared, watch, stops=stops, callback=history.append)
        times = np.array([each.solution.time for each in history])
        midpoints = (times[1:] + times[:-1]) / 2

        def plain_prices(states: Array, time_left: float) -> Array:
            if time_left == 0:
                return claim.payoff(states)
            prices = history[np.searchsorted(midpoints, time_left)].waiting_values(states)
            is_exercisable = claim.exercise.has_obstacle_before(claim.maturity - time_left)
            if is_exercisable or (claim.schedule.gates and time_left in rights):
                return np.maximum(prices, claim.payoff.intrinsic(states))
            return prices

        waiting = None
        for solver in self.solvers[1:]:
            prepared = solver.prepare(model, level, steps=steps, barrier_prices=plain_prices)
            waiting = solver.solve(prepared, watch, stops=stops)
        return _KnockedIn(claim.today, plain, waiting, lambda plain, second: second)


@dataclass
class _KnockedIn(ValueFunction):
    """The plain option past the barrier, and a combination of it and the second solve before.

    before_barrier: gives that combination, from a reading of each.
    """

    corridor: Corridor
    plain: Solved
    second: Solved | None
    before_barrier: Callable[[Array, Array], Array]

    @property
    def solution(self) -> Snapshot:
        return self.plain.solution

    def covers(self, states: Array) -> bool:
        waiting = states[self.corridor.contains(states)]
        return self.plain.covers(states) and (self.second.covers(waiting) if self.second else len(waiting) == 0)

    def values(self, states: Array) -> Array:
        plain = self.plain.values(states)
        return self._joined(states, plain, self.second.values(states)) if self.second else plain

    def greeks(self, states: Array) -> Greeks:
        plain = self.plain.greeks(states)
        if self.second is None:
            return plain
        return Greeks(*(self._joined(states, *pair) for pair in zip(plain, self.second.greeks(states), strict=True)))

    def _joined(self, states: Array, plain: Array, second: Array) -> Array:
        return np.where(self.corridor.contains(states), self.before_barrier(plain, second).T, plain.T).T
