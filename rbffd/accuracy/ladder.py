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
from rbffd._support.work import OutOfWork, metered
from rbffd.accuracy.estimate import Convergence, discretization_error
from rbffd.errors import SolveError

Solved = TypeVar("Solved")

# These bear on speed and on when refinement gives up, never on what it accepts. All are empirical.
_MAX_RATIO = 1.8  # of a level to the one before, since a prediction over a longer way would be too rough
_LOWEST_LEVEL = 0.05  # to which a small budget can push the first level
_MAX_FAILURES = 5  # of solves that diverge, since a finer one often does not
_ROUNDING_MARGIN = 300  # an estimate within this many rounding errors is taken to have stopped falling
_FAR_OFF = 1.5  # tolerances: after a smaller change, one more level will do
_LEVELS_COMPARED = 4  # acceptance, empirical: three can agree by chance

OUT_OF_BUDGET = "the budget of nodes and steps ran out (method.max_nodes raises it)"
AT_ROUNDING = "rounding errors allow no less"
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
        """Under a tight budget two levels can share the least grid that holds a stencil, and agree for no reason."""


@dataclass
class Gauge(Generic[Solved]):
    """Something that is read from each solve, and how closely it is wanted.

    read: gives the readings (probes, n, ...) that stand for each of n answers. Two levels can agree at one point by
        chance, but hardly at its neighbours as well.
    reserve: the error, shaped like one answer, that is set aside for iterations and rounding.
    """

    read: Callable[[Solved], Array]
    tolerance: float
    convergence: Convergence
    reserve: Array | float


class Ladder(Generic[Solved]):
    """The solves so far, coarsest first, with their `levels`; and as `trouble`, why refinement stopped short.

    aim: the level that should meet the tolerance, if that is known better than the subject knows it.
    """

    def __init__(self, subject: Refinable, aim: float | None = None) -> None:
        self.subject = subject
        self.aim = aim
        self.levels: list[float] = []
        self.solves: list[Solved] = []
        self.trouble = ""

    def climb(
        self,
        solve: Callable[[float], Solved],
        gauges: Sequence[Gauge[Solved]],
        gives_up: Callable[[Solved], bool] | None = None,
        pauses_before: Callable[[float], bool] | None = None,
    ) -> list[Array]:
        """Refine until each gauge's error estimate (n, ...), which is returned, is within its tolerance.

        gives_up: sees the first solve. If it finds that another grid would do better, nothing is returned.
        pauses_before: sees each level that a wide miss calls for, and may end the climb with `PAUSED`.
        """
        with metered(self.subject.work):
            return self._climb(solve, gauges, gives_up, pauses_before)

    def _climb(
        self,
        solve: Callable[[float], Solved],
        gauges: Sequence[Gauge[Solved]],
        gives_up: Callable[[Solved], bool] | None,
        pauses_before: Callable[[float], bool] | None,
    ) -> list[Array]:
        subject = self.subject
        least_ratio = subject.convergence.least_ratio
        level = self._first_level()
        histories: list[list[Array]] = [[] for _ in gauges]
        errors: list[Array] = []
        failures = 0
        while True:
            try:
                solved = solve(level)
                if gives_up and not self.solves and gives_up(solved):
                    return []
                readings = [gauge.read(solved) for gauge in gauges]
            except OutOfWork as problem:
                if not errors:
                    raise SolveError(str(problem)) from None
                self.trouble = str(problem)
                return errors
            except SolveError as problem:
                failures += 1
                self.trouble = str(problem)
                level *= least_ratio
                if failures < _MAX_FAILURES and subject.is_affordable(level):
                    continue
                if not errors:
                    raise
                return [np.full(error.shape, np.inf) for error in errors]
            self.levels.append(level)
            self.solves.append(solved)
            for history, reading in zip(histories, readings, strict=True):
                history.append(reading)
            errors = [
                self._estimate(gauge, history[-_LEVELS_COMPARED:])
                for gauge, history in zip(gauges, histories, strict=True)
            ]
            missed = [k for k, gauge in enumerate(gauges) if not errors[k].max() <= gauge.tolerance]
            if not missed:
                self.trouble = ""
                return errors
            if len(self.levels) > 3 and missed[0] == 0 and errors[0].max() < _ROUNDING_MARGIN * subject.rounding:
                self.trouble = AT_ROUNDING
                return errors
            ratio = least_ratio
            if np.isfinite(errors[0].max()):
                ratio = max(self._next_ratio(gauges[k], histories[k]) for k in missed)
                is_far = any(_last_change(histories[k]) > _FAR_OFF * gauges[k].tolerance for k in missed)
                if is_far and pauses_before and pauses_before(level * ratio):
                    self.trouble = PAUSED
                    return errors
            if not subject.is_affordable(level * ratio):
                ratio = least_ratio
            level *= ratio
            if not subject.is_affordable(level):
                self.trouble = OUT_OF_BUDGET
                return errors

    def error(self, gauge: Gauge[Solved]) -> Array:
        """The error estimate (n, ...) of other readings of the same solves."""
        return self._estimate(gauge, [gauge.read(solved) for solved in self.solves[-_LEVELS_COMPARED:]])

    def _first_level(self) -> float:
        """The usual one, or a coarser one that leaves room in the budget for a second."""
        convergence = self.subject.convergence
        level = convergence.first_level
        if self.aim:
            level = self.aim / convergence.least_ratio ** (convergence.levels_needed - 1)
        while not self.subject.is_affordable(level * convergence.least_ratio) and level > _LOWEST_LEVEL:
            level /= convergence.least_ratio
        return level

    def _estimate(self, gauge: Gauge[Solved], readings: list[Array]) -> Array:
        if len(readings) < gauge.convergence.levels_needed or not self.subject.is_finer(*self.levels[:-3:-1]):
            return np.full(readings[-1].shape[1:], np.inf)
        changes = [np.abs(fine - coarse).max(axis=0) for coarse, fine in itertools.pairwise(readings)]
        return discretization_error(changes, self.levels, gauge.convergence) + gauge.reserve

    def _next_ratio(self, gauge: Gauge[Solved], readings: list[Array]) -> float:
        """A change measures the coarser level's error, so go as far as would bring this level's within tolerance."""
        order = gauge.convergence.usual_order
        latest_error = _last_change(readings) / (self.levels[-1] / self.levels[-2]) ** order
        needed = (latest_error / gauge.tolerance) ** (1 / order)
        return min(max(needed, gauge.convergence.least_ratio), _MAX_RATIO)


def _last_change(readings: list[Array]) -> float:
    return float(np.abs(readings[-1] - readings[-2]).max())
