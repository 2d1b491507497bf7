"""Options that one solve values: those without a barrier, and knock-outs."""

from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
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


class Direct(Valuation):
    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        alive = states[claim.today.contains(states)]
        super().__init__(claim, states, [ClaimSolver(model, claim, alive, tolerance, method)] if len(alive) else [])

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        (solver,) = self.solvers
        solved = solver.solve(solver.prepare(model, level), watch)
        return _KnockedOut(self.claim.today, solved) if self.claim.today.levels else solved

    def focused(self, pilot: ValueFunction, *, for_greeks: bool) -> Valuation | None:
        solved = pilot.inside if isinstance(pilot, _KnockedOut) else pilot
        assert isinstance(solved, Solved)
        solver = self.solvers[0].focused(solved, for_greeks=for_greeks)
        return checks.amended(self, solvers=[solver]) if solver else None


@dataclass
class _KnockedOut(ValueFunction):
    """The solution inside the corridor, and the rebate outside, even past a barrier that the solve left out."""

    corridor: Corridor
    inside: Solved

    @property
    def solution(self) -> Snapshot:
        return self.inside.solution

    def covers(self, states: Array) -> bool:
        return self.inside.covers(states[self.corridor.contains(states)])

    def values(self, states: Array) -> Array:
        return np.where(self.corridor.contains(states), self.inside.values(states), self.corridor.rebate)

    def greeks(self, states: Array) -> Greeks:
        greeks, is_alive = self.inside.greeks(states), self.corridor.contains(states)
        return Greeks(
            value=np.where(is_alive, greeks.value, self.corridor.rebate),
            delta=greeks.delta * is_alive[:, None],
            hessian=greeks.hessian * is_alive[:, None, None],
            theta=greeks.theta * is_alive,
        )
