"""The dimension-adaptive combination technique of Gerstner and Griebel, with an estimate of its error.

A grid has an index, whose entries say how far it is refined in each direction. The surplus of an index is the mixed
difference of the results, in every direction in which its entry is positive. The surpluses of all indices add up to
the exact result, and few of them matter. Those on the frontier of the set that was summed estimate the rest.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support.work import spend
from rbffd.accuracy.estimate import stall_factor
from rbffd.accuracy.refinement import OUT_OF_BUDGET, Refinement

Index = tuple[int, ...]

SMOOTH_DECAY = 0.2  # acceptance: a surplus that is a smaller share of the one before may be so by chance
_FIRST_DEPTH = 2  # acceptance: the sum of entries; three results in each direction, and each pair of directions once
_NEGLIGIBLE = 0.03  # speed: a direction whose surpluses are all under this share of the tolerance is mixed no further
# Speed. With many axes the frontier can grow faster than its surpluses fall. So from this share of the budget on,
# refinement ends if so many times the work has not lowered the estimate.
_FIRST_REVIEW, _REVIEW_RATIO = 0.04, 3.0
_WORTHWHILE = 0.25  # speed: the share of the error that must be reducible, once the tolerance is out of reach


def first_indices(directions: int) -> list[Index]:
    """Return the indices with which every combination starts, each after its parents."""
    return [
        tuple(map(steps.count, range(directions)))
        for depth in range(_FIRST_DEPTH + 1)
        for steps in itertools.combinations_with_replacement(range(directions), depth)
    ]


class Combination(Refinement):
    """The sum of the surpluses of a growing set of indices.

    solve: gives the quantities (q,) on one grid. work: gives its cost, which is infinite if the grid is too large.
    decays: for each direction, the least share of the surplus before it that a surplus counts for in the estimate.
    tolerances: (q,). budget: for all grids together.
    """

    most_failures = 1

    def __init__(
        self,
        solve: Callable[[Index], Array],
        work: Callable[[Index], float],
        decays: Sequence[float],
        tolerances: Array,
        budget: float,
    ) -> None:
        self.solve, self.work, self.decays, self.tolerances, self.budget = solve, work, decays, tolerances, budget
        self.spent = 0.0
        self.surpluses: dict[Index, Array] = {}
        self._frontier: dict[Index, Array] = {}  # with the error that each index stands for
        self._refinable: dict[Index, float] = {}  # those not yet tried, with that error over the tolerance
        self._importance = np.zeros(len(decays))  # of each direction: the largest such ratio of an index along it
        self._estimate = np.zeros(len(tolerances))  # a running sum over the frontier
        self._pending = first_indices(len(decays))
        self._next_review, self._excess_at_review = _FIRST_REVIEW * budget, np.inf

    def values_and_errors(self) -> tuple[Array, Array]:
        assert not self._pending  # or else the frontier would lack some of the error
        return np.sum(list(self.surpluses.values()), axis=0), np.sum(list(self._frontier.values()), axis=0)

    def solve_and_estimate(self) -> bool:
        for index in self._pending:
            spend(self.work(index))
            self.spent += self.work(index)
            coarser = np.sum([self.surpluses[each] for each in _up_to(index)[:-1]], axis=0)
            self.surpluses[index] = self.solve(index) - coarser
            error = self._remainder(index)
            excess = self._excess(error)
            self._importance = np.maximum(self._importance, excess * np.sign(index))
            if sum(index) >= _FIRST_DEPTH:
                self._frontier[index], self._refinable[index] = error, excess
                self._estimate += error
        self._pending = []
        return self._excess(self._estimate) <= 1

    def refine(self) -> str:
        """Choose the children of the index that has the largest error, if the budget allows them."""
        excess = self._excess(self._estimate)
        if not sum(self._refinable.values()) > _WORTHWHILE * (excess - 1):
            return OUT_OF_BUDGET
        if self.spent > self._next_review:
            if excess >= self._excess_at_review:
                return "more work has not lowered the estimate"
            self._next_review, self._excess_at_review = _REVIEW_RATIO * self.spent, excess
        index = max(self._refinable, key=self._refinable.__getitem__)
        del self._refinable[index]
        # All its children, and not only those whose other parents are refined: one of those may be small by chance.
        children = [_moved(index, k, 1) for k, entry in enumerate(index) if entry or self._importance[k] > _NEGLIGIBLE]
        new = sorted({each for child in children for each in _up_to(child) if each not in self.surpluses})
        if self.spent + sum(map(self.work, new)) <= self.budget:
            self._estimate -= self._frontier.pop(index)
            self._pending = new
        return ""

    def refine_after_failure(self) -> bool:
        return False

    def _excess(self, errors: Array) -> float:
        return float((errors / self.tolerances).max())

    def _remainder(self, index: Index) -> Array:
        """Estimate what the indices beyond this one add: as much as its surplus, or more where those fall slowly."""
        own = error = np.abs(self.surpluses[index])
        for direction, entry in enumerate(index):
            if entry > 1:
                before = np.abs(self.surpluses[_moved(index, direction, -1)])
                error = np.maximum(
                    error, np.maximum(_stall_factors(before, own) * own, self.decays[direction] * before)
                )
        return error


@compiled
def _stall_factors(earlier_changes: Array, changes: Array) -> Array:
    factors = np.empty(len(changes))
    for k in range(len(changes)):
        factors[k] = stall_factor(earlier_changes[k], changes[k])
    return factors


def _moved(index: Index, direction: int, change: int) -> Index:
    return (*index[:direction], index[direction] + change, *index[direction + 1 :])


def _up_to(index: Index) -> list[Index]:
    """Return all indices whose entries are no greater than this one's, with the index itself last."""
    return list(itertools.product(*(range(entry + 1) for entry in index)))
