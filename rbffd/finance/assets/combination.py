"""The dimension-adaptive combination technique of Gerstner and Griebel, with an estimate of its error.

A grid has an index, whose entries say how far it is refined in each direction. The surplus of an index is the mixed
difference of the results, in every direction in which its entry is positive. The surpluses of all indices add up to
the exact result, and few of them matter. Those on the frontier of the set that was summed estimate the rest.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from nodegen.arrays import Array
from rbffd._support.work import spend
from rbffd.accuracy.estimate import MAX_STALL_FACTOR

Index = tuple[int, ...]

_FIRST_DEPTH = 2  # the sum of entries: three results in each direction, and each pair of directions once
SMOOTH_FALL = 0.2  # acceptance: a surplus that is a smaller share of the one before may be so by chance
_NEGLIGIBLE = 0.03  # of the tolerance: a direction whose surpluses are all less is not mixed with others again
# Speed. With many axes the frontier can grow faster than its surpluses fall. So from this share of the budget on,
# refinement ends if so many times the work has not lowered the estimate.
_FIRST_REVIEW, _REVIEW_RATIO = 0.04, 3.0
_WORTHWHILE = 0.25  # speed: the share of the error that must be reducible, once the tolerance is out of reach


def first_indices(directions: int) -> list[Index]:
    """Those with which every combination starts, each after its parents."""
    return [
        tuple(map(steps.count, range(directions)))
        for depth in range(_FIRST_DEPTH + 1)
        for steps in itertools.combinations_with_replacement(range(directions), depth)
    ]


def combine(
    solve: Callable[[Index], Array],
    work: Callable[[Index], float],
    falls: Sequence[float],
    tolerances: Array,
    budget: float,
) -> tuple[Array, Array, list[Index]]:
    """The quantities (q,), their errors (q,) and the indices that were used.

    work: that of a grid, which is infinite if the grid is too large. budget: for all grids together.
    falls: for each direction, the least share of the surplus before it that a surplus counts for.
    """
    whole_budget = budget
    surpluses: dict[Index, Array] = {}
    frontier: dict[Index, Array] = {}  # with the error that each stands for
    excess: dict[Index, float] = {}  # of those that can be refined: that error over the tolerance
    weights = np.zeros(len(falls))  # of each direction: the largest excess of an index that is refined along it

    def add(index: Index) -> None:
        nonlocal budget
        budget -= work(index)
        spend(work(index))
        surpluses[index] = solve(index) - np.sum([surpluses[each] for each in _up_to(index)[:-1]], axis=0)
        frontier[index] = _remainder(index, surpluses, falls)
        excess[index] = float((frontier[index] / tolerances).max())
        np.maximum(weights, excess[index] * np.sign(index), out=weights)

    for index in first_indices(len(falls)):
        add(index)
        if sum(index) < _FIRST_DEPTH:
            del frontier[index], excess[index]
    errors = np.sum(list(frontier.values()), axis=0)
    review_at, reviewed_total = _FIRST_REVIEW * whole_budget, np.inf
    while (total := (errors / tolerances).max()) > 1 and sum(excess.values()) > _WORTHWHILE * (total - 1):
        if (spent := whole_budget - budget) > review_at:
            if total >= reviewed_total:
                break
            review_at, reviewed_total = _REVIEW_RATIO * spent, total
        index = max(excess, key=excess.__getitem__)
        del excess[index]
        # All its children, and not only those whose other parents are refined: one of those may be small by chance.
        children = [_moved(index, k, 1) for k, entry in enumerate(index) if entry or weights[k] > _NEGLIGIBLE]
        new = sorted({each for child in children for each in _up_to(child) if each not in surpluses})
        if sum(map(work, new)) <= budget:
            errors = errors - frontier.pop(index)
            for each in new:
                add(each)
                errors += frontier[each]
    return np.sum(list(surpluses.values()), axis=0), np.sum(list(frontier.values()), axis=0), list(surpluses)


def _remainder(index: Index, surpluses: dict[Index, Array], falls: Sequence[float]) -> Array:
    """What the indices beyond this one may add: as much again, or more where surpluses fall slowly."""
    own = error = np.abs(surpluses[index])
    for k, entry in enumerate(index):
        if entry > 1:
            before = np.abs(surpluses[_moved(index, k, -1)])
            stall = own / np.maximum(before - own, np.maximum(own / MAX_STALL_FACTOR, np.finfo(float).tiny))
            error = np.maximum(error, np.maximum(stall * own, falls[k] * before))
    return error


def _moved(index: Index, direction: int, change: int) -> Index:
    return (*index[:direction], index[direction] + change, *index[direction + 1 :])


def _up_to(index: Index) -> list[Index]:
    """All whose entries are no greater, with the index itself last."""
    return list(itertools.product(*(range(entry + 1) for entry in index)))
