"""Rights of exercise before maturity. Times are calendar times in years."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import Payoff


class Exercise:
    """European exercise, which has no such right; and what every other kind must answer.

    dates: the times, before maturity, of rights that last for a moment.
    has_free_boundary: whether a right lasts, so that the payoff is an obstacle to the solution.
    start: when such a right begins.
    """

    dates: tuple[float, ...] = ()
    has_free_boundary = False
    start: float = 0.0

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

    def lasts_before(self, time: float) -> bool:
        """Whether there is a right at every moment just before this time."""
        return self.has_free_boundary and (time > self.start or self.start == 0)

    def guaranteed(self, payoff: Payoff, states: Array, time: float = 0.0) -> Array | float:
        """What the holder can have at any such moment: (n,) for states (n, factors), or minus infinity."""
        return payoff(states) if self.lasts_before(time) else -np.inf

    def if_waiting_never_loses(self, dividend_times: Sequence[float]) -> "Exercise":
        """Fewer rights of the same value, given that exercise can pay only just before a dividend."""
        return self


EUROPEAN = Exercise()


@dataclass(frozen=True)
class Bermudan(Exercise):
    dates: tuple[float, ...]


@dataclass(frozen=True)
class American(Exercise):
    start: float = 0.0
    has_free_boundary = True

    def allows(self, time: float) -> bool:
        return time >= self.start

    def event_times(self, dividend_times: Sequence[float]) -> set[float]:
        """A dividend moves the solution, which may take it under the obstacle."""
        return set(filter(self.allows, dividend_times))

    def if_waiting_never_loses(self, dividend_times: Sequence[float]) -> Exercise:
        return Bermudan(tuple(filter(self.allows, (0.0, *dividend_times))))


_FROM_TODAY = American()


def exercise_of(option: Option) -> Exercise:
    """The rights that an option's `exercise` and `exercise_from` spell."""
    if not isinstance(option.exercise, str):
        return Bermudan(tuple(float(time) for time in option.exercise if time < option.maturity))
    start = option.exercise_from or 0.0
    if option.exercise != "american" or 0 < option.maturity <= start:
        return EUROPEAN
    return American(start) if start else _FROM_TODAY
