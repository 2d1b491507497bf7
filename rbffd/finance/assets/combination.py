"""The dimension-adaptive combination technique of Gerstner and Griebel, with an estimate of its error.

A grid has an index, whose entries say how far it is refined in each direction. The surplus of an index is the mixed
difference of the results, in every direction in which its entry is positive. The surpluses of all indices add up to
the exact result, and few of them matter. Those on the frontier of the set that was summed estimate the rest.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from nodegen.nodes import Array
from rbffd._support.work import spend
from rbffd.accuracy.estimate import MAX_STALL_FACTOR

Index = tuple[int, ...]

_FIRST_DEPTH = 2  # the sum of entries: three results in each direction, and each pair of directions once
SMOOTH_FALL = 0.2  # acceptance: a surplus that is a smaller share of the one before may be so by chance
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
    surpluses: dict[Index, Array] = {}
    frontier: dict[Index, Array] = {}  # with the error that each stands for
    excess: dict[Index, float] = {}  # of those that can be refined: that error over the tolerance

    def add(index: Index) -> None:
        nonlocal budget
        budget -= work(index)
        spend(work(index))
        below = [surpluses[each] for each in itertools.product(*(range(entry + 1) for entry in index)) if each != index]
        surpluses[index] = solve(index) - np.sum(below, axis=0)
        frontier[index] = _remainder(index, surpluses, falls)
        excess[index] = float((frontier[index] / tolerances).max())

    for index in first_indices(len(falls)):
        add(index)
        if sum(index) < _FIRST_DEPTH:
            del frontier[index], excess[index]
    errors = np.sum(list(frontier.values()), axis=0)
    while (total := (errors / tolerances).max()) > 1 and sum(excess.values()) > _WORTHWHILE * (total - 1):
        index = max(excess, key=excess.__getitem__)
        del excess[index]
        children = [
            child
            for child in _children(index)
            if all(each == index or (each in surpluses and each not in frontier) for each in _parents(child))
        ]
        if sum(map(work, children)) <= budget:
            errors = errors - frontier.pop(index)
            for child in children:
                add(child)
                errors += frontier[child]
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


def _children(index: Index) -> Iterator[Index]:
    return (_moved(index, k, 1) for k in range(len(index)))


def _parents(index: Index) -> Iterator[Index]:
    return (_moved(index, k, -1) for k, entry in enumerate(index) if entry)
