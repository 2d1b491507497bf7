"""The base class of the ways in which the general pipeline breaks an option into claims."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.balance import Balance
from rbffd.accuracy.estimate import BY_ERRORS, ERRATIC, Convergence
from rbffd.accuracy.levels import Refinable
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import ROUNDING
from rbffd.finance.plan.shifts import SHIFT
from rbffd.finance.valuation.claim_solver import ClaimSolver
from rbffd.finance.valuation.value_function import ValueFunction
from rbffd.space.base import Errors

_NODES_WORTH_BALANCING = 5000  # speed, empirical: smaller solves cost less than finding their balance would


class Valuation(Refinable):
    """An option, as claims that take one solve each.

    claim: the option, with any barrier as a knock-out.
    states: (n, factors), where it is wanted.
    solvers: one for each claim; none if nothing is uncertain.
    """

    def __init__(self, claim: Claim, states: Array, solvers: Sequence[ClaimSolver]) -> None:
        self.claim = claim
        self.states = states
        self.solvers = solvers

    @abstractmethod
    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        """Solve every claim at one level, under a model that may differ a little from the one that chose the grids."""

    def probes(self, states: Array) -> Array:
        """Return the points (copies, n, factors) at which levels are compared: these states, and some beside them."""
        return np.concatenate([states[None], self.solvers[0].grid.beside(states)])

    def focused(self, pilot: ValueFunction, *, for_greeks: bool) -> "Valuation | None":
        """Return the valuation on a better grid, if a first solve shows the need.

        for_greeks: whether any Greek has a tolerance.
        """
        return None

    def is_worth_balancing(self, level: float) -> bool:
        """Return whether to find out which directions need refinement, before solving at this level."""
        if not all(solver.can_be_balanced for solver in self.solvers):
            return False
        return sum(solver.grid.node_count(level) for solver in self.solvers) > _NODES_WORTH_BALANCING

    def balanced(self, balance: Balance) -> "Valuation":
        return checks.amended(self, solvers=[solver.balanced(balance) for solver in self.solvers])

    @property
    def shift_share(self) -> float:
        """How far to move a parameter at level 1, as a share of what would change the price entirely."""
        return self.solvers[0].grid.shift_share if self.solvers else SHIFT

    def error_without_refinement(self, states: Array) -> float:
        """Return the error of a valuation that needs no solve; NaN for any other."""
        return np.nan

    @cached_property
    def convergence(self) -> Convergence:
        kinds = {solver.errors for solver in self.solvers}
        if Errors.CRUDE in kinds:
            return BY_ERRORS[Errors.CRUDE]
        return BY_ERRORS[kinds.pop()] if len(kinds) == 1 else ERRATIC

    @cached_property
    def rounding(self) -> float:
        return ROUNDING * self.claim.magnitude(self.states)

    @property
    def work(self) -> float:
        return max(solver.budget.work for solver in self.solvers)

    def is_affordable(self, level: float) -> bool:
        return all(solver.is_affordable(level) for solver in self.solvers)

    def is_finer(self, level: float, than: float) -> bool:
        return all(solver.grid.is_finer(level, than) for solver in self.solvers)
