"""Refinement until successive levels agree.

Each level has closer nodes and more steps than the one before, and is read where the answer is wanted. So the change
between levels covers the errors of space, time and evaluation, and of truncation if the domain grows with them.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from nodegen.arrays import Array
from rbffd.accuracy.estimate import LEVELS_COMPARED, Convergence, discretization_error, stall_factor
from rbffd.accuracy.refinement import AT_ROUNDING, OUT_OF_BUDGET, Refinement, refine_to_tolerance
from rbffd.errors import SolveError

Solved = TypeVar("Solved")

# These bear on speed and on when refinement gives up, never on what it accepts. All are empirical.
_MAX_RATIO = 1.8  # of a level to the one before, since a prediction over a longer way would be too rough
_LOWEST_LEVEL = 0.05  # to which a small budget can push the first level
_ROUNDING_MARGIN = 300  # an estimate within this many rounding errors is taken to have stopped falling
_FAR_OFF = 1.5  # tolerances: after a smaller change, one more level will do

PAUSED = "refinement was paused"


class Refinable(ABC):
    """Something that can be solved at any level, which is 1 at the spacing that should about meet the tolerance."""

    @property
    @abstractmethod
    def convergence(self) -> Convergence: ...

    @property
    @abstractmethod
    def rounding(self) -> float:
        """The error that rounding alone leaves."""

    @property
    @abstractmethod
    def work(self) -> float:
        """The most that all its solves together may take."""

    @abstractmethod
    def is_affordable(self, level: float) -> bool: ...

    @abstractmethod
    def is_finer(self, level: float, than: float) -> bool:
        """Return whether a level has a finer grid. Under a tight budget two can share one, and agree for no reason."""


@dataclass
class Quantity(Generic[Solved]):
    """A quantity of interest: something that is read from each solve, and how closely it is wanted.

    read: gives the readings (probes, n, ...) that stand for each of n answers. Two levels can agree at one point by
        chance, but hardly at its neighbours as well.
    reserve: the error, shaped like one answer, that is set aside for iterations and rounding.
    """

    read: Callable[[Solved], Array]
    tolerance: float
    convergence: Convergence
    reserve: Array | float


class Levels(Refinement, Generic[Solved]):
    """Solves at rising levels, until each quantity's error estimate is within its tolerance.

    aim: the level that should meet the tolerance, if that is known better than the subject knows it.
    gives_up: is shown the first solve. If it finds that another grid would do better, there are no `errors`.
    pauses_before: is shown each level that a wide miss calls for, and may end refinement with `PAUSED`.

    Afterwards it holds the `solves`, coarsest first, with their `levels`; the `errors` (n, ...) of each quantity;
    and the `shortfall`, which says why it stopped short.
    """

    most_failures = 5

    def __init__(
        self,
        subject: Refinable,
        solve: Callable[[float], Solved],
        quantities: Sequence[Quantity[Solved]],
        aim: float | None = None,
        gives_up: Callable[[Solved], bool] | None = None,
        pauses_before: Callable[[float], bool] | None = None,
    ) -> None:
        self.subject, self.solve, self.quantities, self.aim = subject, solve, quantities, aim
        self.gives_up, self.pauses_before = gives_up, pauses_before
        self.level = self._first_level()
        self.levels: list[float] = []
        self.solves: list[Solved] = []
        self.histories: list[list[Array]] = [[] for _ in quantities]
        self.errors: list[Array] = []
        self.shortfall, divergence = refine_to_tolerance(self, subject.work)
        if self.shortfall and not self.errors:
            raise divergence or SolveError(self.shortfall)
        if divergence:
            self.errors = [np.full(error.shape, np.inf) for error in self.errors]
        del self.solve, self.quantities, self.gives_up  # they refer to whatever keeps this, which would be a cycle

    def solve_and_estimate(self) -> bool:
        solved = self.solve(self.level)
        if self.gives_up and not self.solves and self.gives_up(solved):
            return True
        readings = [quantity.read(solved) for quantity in self.quantities]
        self.levels.append(self.level)
        self.solves.append(solved)
        self.errors = []
        for quantity, history, reading in zip(self.quantities, self.histories, readings, strict=True):
            history.append(reading)
            self.errors.append(self._estimate(quantity, history[-LEVELS_COMPARED:]))
        return not self._missed()

    def refine(self) -> str:
        subject, missed, worst = self.subject, self._missed(), self.errors[0].max()
        if len(self.levels) > 3 and missed[0] == 0 and worst < _ROUNDING_MARGIN * subject.rounding:
            return AT_ROUNDING
        ratio = least_ratio = subject.convergence.least_ratio
        if np.isfinite(worst):
            ratio = max(self._next_ratio(self.quantities[k], self.histories[k]) for k in missed)
            is_far = any(_last_change(self.histories[k]) > _FAR_OFF * self.quantities[k].tolerance for k in missed)
            if is_far and self.pauses_before and self.pauses_before(self.level * ratio):
                return PAUSED
        self.level *= ratio if subject.is_affordable(self.level * ratio) else least_ratio
        return "" if subject.is_affordable(self.level) else OUT_OF_BUDGET

    def refine_after_failure(self) -> bool:
        self.level *= self.subject.convergence.least_ratio
        return self.subject.is_affordable(self.level)

    def _missed(self) -> list[int]:
        return [k for k, quantity in enumerate(self.quantities) if not self.errors[k].max() <= quantity.tolerance]

    def error(self, quantity: Quantity[Solved]) -> Array:
        """Return the error estimate (n, ...) of another quantity, from the same solves."""
        return self._estimate(quantity, [quantity.read(solved) for solved in self.solves[-LEVELS_COMPARED:]])

    def _first_level(self) -> float:
        """Return the usual first level, or a coarser one that leaves room in the budget for a second."""
        convergence = self.subject.convergence
        level = convergence.first_level
        if self.aim:
            level = self.aim / convergence.least_ratio ** (convergence.levels_needed - 1)
        while not self.subject.is_affordable(level * convergence.least_ratio) and level > _LOWEST_LEVEL:
            level /= convergence.least_ratio
        return level

    def _estimate(self, quantity: Quantity[Solved], readings: list[Array]) -> Array:
        if len(readings) < quantity.convergence.levels_needed or not self.subject.is_finer(*self.levels[:-3:-1]):
            return np.full(readings[-1].shape[1:], np.inf)
        changes = [np.abs(fine - coarse).max(axis=0) for coarse, fine in itertools.pairwise(readings)]
        _, trusted, highest, *_ = quantity.convergence
        error = discretization_error(changes[::-1], self.levels[::-1], trusted, highest)
        return error * (stall_factor(changes[-2].max(), changes[-1].max()) if changes[1:] else 1.0) + quantity.reserve

    def _next_ratio(self, quantity: Quantity[Solved], readings: list[Array]) -> float:
        """Return the ratio to the next level that would bring the error of the present one within the tolerance."""
        order = quantity.convergence.usual_order
        latest_error = _last_change(readings) / (self.levels[-1] / self.levels[-2]) ** order
        needed = (latest_error / quantity.tolerance) ** (1 / order)
        return min(max(needed, quantity.convergence.least_ratio), _MAX_RATIO)


def _last_change(readings: list[Array]) -> float:
    return float(np.abs(readings[-1] - readings[-2]).max())
