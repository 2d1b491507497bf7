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
    """A way to refine. most_failures: the number of solves that may diverge, since a finer one often does not."""

    most_failures: int

    @abstractmethod
    def solve_and_estimate(self) -> bool:
        """Solve on the present discretization, and return whether the error estimate is within the tolerance."""

    @abstractmethod
    def refine(self) -> str:
        """Choose the next discretization from the last estimate. Return why there is none, or an empty string."""

    @abstractmethod
    def refine_after_failure(self) -> bool:
        """Choose the next discretization after a solve that diverged, and return whether there is one."""


class Ending(NamedTuple):
    """How refinement ended.

    shortfall: why the tolerance was not met, or empty if it was.
    divergence: the error of the last solve, if that is why.
    """

    shortfall: str = ""
    divergence: SolveError | None = None


def refine_to_tolerance(refinement: Refinement, work: float) -> Ending:
    """Solve and refine in turn, until the tolerance is met or all solves together have taken this much `work`."""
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
