"""Refinement until successive levels agree.

Each level has closer nodes and more steps than the one before, and is read where the answer is wanted. So the change
between levels covers the errors of space, time and evaluation, and of truncation if the domain grows with them.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from nodegen.nodes import Array
from rbffd._support.work import OutOfWork, metered
from rbffd.accuracy.estimate import ITERATION_SHARE, Convergence, discretization_error
from rbffd.errors import SolveError

Solved = TypeVar("Solved")

# These bear on speed and on when refinement gives up, never on what it accepts. All are empirical.
_MAX_RATIO = 1.8  # of a level to the one before, since a prediction over a longer way would be too rough
_LOWEST_LEVEL = 0.05  # to which a small budget can push the first level
_MAX_FAILURES = 5  # of solves that diverge, since a finer one often does not
_ROUNDING_MARGIN = 300  # an estimate within this many rounding errors is taken to have stopped falling

OUT_OF_BUDGET = "the budget of nodes and steps ran out (method.max_nodes raises it)"
AT_ROUNDING = "rounding errors allow no less"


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


class Ladder(Generic[Solved]):
    """The solves so far, coarsest first, with their `levels`; and as `trouble`, why refinement stopped short."""

    def __init__(self, subject: Refinable, tolerance: float) -> None:
        self.subject = subject
        self.tolerance = tolerance
        self.levels: list[float] = []
        self.solves: list[Solved] = []
        self.trouble = ""

    def climb(self, solve: Callable[[float], Solved], read: Callable[[Solved], Array]) -> Array:
        """Refine until the error estimate (n,), which is returned, is within the tolerance.

        read: from a solve, the readings (probes, n) that stand for each of n answers. Two levels can agree at one
            point by chance, but hardly at its neighbours as well.
        """
        with metered(self.subject.work):
            return self._climb(solve, read)

    def _climb(self, solve: Callable[[float], Solved], read: Callable[[Solved], Array]) -> Array:
        subject = self.subject
        least_ratio = subject.convergence.least_ratio
        level = self._first_level()
        readings: list[Array] = []
        failures = 0
        while True:
            try:
                solved = solve(level)
                reading = read(solved)
            except OutOfWork as problem:
                if not readings:
                    raise SolveError(str(problem)) from None
                self.trouble = str(problem)
                return self._estimate(readings[-3:])
            except SolveError as problem:
                failures += 1
                self.trouble = str(problem)
                level *= least_ratio
                if failures < _MAX_FAILURES and subject.is_affordable(level):
                    continue
                if not readings:
                    raise
                return np.full(readings[-1].shape[1], np.inf)
            self.levels.append(level)
            self.solves.append(solved)
            readings.append(reading)
            error = self._estimate(readings[-3:])
            if error.max() <= self.tolerance:
                self.trouble = ""
                return error
            if len(self.levels) > 3 and error.max() < _ROUNDING_MARGIN * subject.rounding:
                self.trouble = AT_ROUNDING
                return error
            ratio = self._next_ratio(readings) if np.isfinite(error.max()) else least_ratio
            if not subject.is_affordable(level * ratio):
                ratio = least_ratio
            level *= ratio
            if not subject.is_affordable(level):
                self.trouble = OUT_OF_BUDGET
                return error

    def error(self, read: Callable[[Solved], Array]) -> Array:
        """The error estimate (n,) of other readings of the same solves."""
        return self._estimate([read(solved) for solved in self.solves[-3:]])

    def _first_level(self) -> float:
        """The usual one, or a coarser one that leaves room in the budget for a second."""
        convergence = self.subject.convergence
        level = convergence.first_level
        while not self.subject.is_affordable(level * convergence.least_ratio) and level > _LOWEST_LEVEL:
            level /= convergence.least_ratio
        return level

    def _estimate(self, readings: list[Array]) -> Array:
        subject = self.subject
        if len(readings) < subject.convergence.levels_needed or not subject.is_finer(self.levels[-1], self.levels[-2]):
            return np.full(readings[-1].shape[1], np.inf)
        changes = [np.abs(fine - coarse).max(axis=0) for coarse, fine in itertools.pairwise(readings)]
        reserve = max(ITERATION_SHARE * self.tolerance, subject.rounding)
        return discretization_error(changes, self.levels, subject.convergence) + reserve

    def _next_ratio(self, readings: list[Array]) -> float:
        """A change measures the coarser level's error, so go as far as would bring this level's within tolerance."""
        convergence = self.subject.convergence
        order = convergence.usual_order
        change = float(np.abs(readings[-1] - readings[-2]).max())
        latest_error = change / (self.levels[-1] / self.levels[-2]) ** order
        needed = (latest_error / self.tolerance) ** (1 / order)
        return min(max(needed, convergence.least_ratio), _MAX_RATIO)
