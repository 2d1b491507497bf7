"""Rights of exercise before maturity. Times are calendar times in years."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.payoff import Payoff


class Exercise:
    """European exercise, which has no such right; and what every other kind must answer.

    dates: the times, before maturity, of rights that last for a moment.
    has_free_boundary: whether a right lasts, so that the payoff is an obstacle to the solution.
    """

    dates: tuple[float, ...] = ()
    has_free_boundary = False

    @property
    def is_early(self) -> bool:
        """Whether there is any right before maturity."""
        return self.has_free_boundary or bool(self.dates)

    def allows(self, time: float) -> bool:
        after = bisect.bisect_right(self.dates, time)
        return after > 0 and self.dates[after - 1] == time

    def event_times(self, dividend_times: Sequence[float]) -> set[float]:
        """When the value must be lifted to the payoff, outside the steps of a solve."""
        return set(self.dates)

    def guaranteed(self, payoff: Payoff, states: Array) -> Array | float:
        """What the holder can have at any moment: (n,) for states (n, factors), or minus infinity."""
        return -np.inf

    def if_waiting_never_loses(self, dividend_times: Sequence[float]) -> "Exercise":
        """Fewer rights of the same value, given that exercise can pay only just before a dividend."""
        return self


EUROPEAN = Exercise()


@dataclass(frozen=True)
class Bermudan(Exercise):
    dates: tuple[float, ...]


class American(Exercise):
    has_free_boundary = True

    def allows(self, time: float) -> bool:
        return True

    def event_times(self, dividend_times: Sequence[float]) -> set[float]:
        """A dividend moves the solution, which may take it under the obstacle."""
        return set(dividend_times)

    def guaranteed(self, payoff: Payoff, states: Array) -> Array:
        return payoff(states)

    def if_waiting_never_loses(self, dividend_times: Sequence[float]) -> Exercise:
        return Bermudan((0.0, *dividend_times))


def exercise_of(given: str | Sequence[float], maturity: float) -> Exercise:
    """The rights that `Option.exercise` spells."""
    if isinstance(given, str):
        return {"european": EUROPEAN, "american": American()}[given]
    return Bermudan(tuple(time for time in given if time < maturity))
