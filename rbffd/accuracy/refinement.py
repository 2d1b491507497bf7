"""The one loop of refinement in Python: solve, estimate the error, and refine, until that is within the tolerance.

`adaptive` gives it new nodes for `solve` and `eigenmodes`. `levels` gives it uniformly finer grids for `price`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from rbffd._support.work import OutOfWork, metered
from rbffd.errors import SolveError

OUT_OF_BUDGET = "the budget of nodes and steps ran out (method.max_nodes raises it)"
AT_ROUNDING = "rounding errors allow no less"


class Refinement(ABC):
    """A way to refine. most_failures: of solves that diverge, since a finer one often does not."""

    most_failures: int

    @abstractmethod
    def solve_and_estimate(self) -> bool:
        """Solve on the present discretization. Returns whether the error estimate is within the tolerance."""

    @abstractmethod
    def refine(self) -> str:
        """Choose the next discretization from the last estimate. Returns why there is none, if so."""

    @abstractmethod
    def refine_after_failure(self) -> bool:
        """The same without an estimate. Returns whether there is one."""


class Ending(NamedTuple):
    """shortfall: why the tolerance was not met; empty if it was. divergence: of the last solve, if that is why."""

    shortfall: str = ""
    divergence: SolveError | None = None


def refine_to_tolerance(refinement: Refinement, work: float) -> Ending:
    """work: the most that all solves together may take."""
    failures = 0
    with metered(work):
        while True:
            try:
                if refinement.solve_and_estimate():
                    return Ending()
                if shortfall := refinement.refine():
                    return Ending(shortfall)
            except OutOfWork as exhausted:
                return Ending(str(exhausted))
            except SolveError as failure:
                failures += 1
                if failures == refinement.most_failures or not refinement.refine_after_failure():
                    return Ending(str(failure), failure)
