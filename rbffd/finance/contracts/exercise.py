"""Rights of exercise before maturity. Times are calendar times in years."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import Payoff


@dataclass(frozen=True)
class Exercise:
    """The holder's rights to take the payoff before maturity. By default there are none, as for a European option.

    dates: the times of Bermudan rights, in order. At each, the price is raised to the payoff.
    obstacle_from: the start of an American right. From then until maturity, the payoff is an obstacle to the price.
    """

    dates: tuple[float, ...] = ()
    obstacle_from: float = math.inf

    @property
    def is_early(self) -> bool:
        return self.obstacle_from < math.inf or bool(self.dates)

    @property
    def times(self) -> tuple[float, ...]:
        """The times at which a right begins."""
        return self.dates if self.obstacle_from == math.inf else (*self.dates, self.obstacle_from)

    def allows(self, time: float) -> bool:
        """Return whether the holder may exercise at this time."""
        after = bisect.bisect_right(self.dates, time)
        return time >= self.obstacle_from or (after > 0 and self.dates[after - 1] == time)

    def has_obstacle_before(self, time: float) -> bool:
        """Return whether the holder may exercise at every moment just before this time, or from today if it is 0."""
        return time > self.obstacle_from or self.obstacle_from == 0

    def guaranteed(self, payoff: Payoff, states: Array, time: float = 0.0) -> Array | float:
        """Return the obstacle (n,) at states (n, factors) just before this time, or minus infinity if there is none."""
        return payoff(states) if self.has_obstacle_before(time) else -np.inf

    def only_at(self, times: Sequence[float]) -> "Exercise":
        """Return Bermudan rights at those of these times at which the holder may exercise."""
        return Exercise(tuple(filter(self.allows, times)))


EUROPEAN = Exercise()
_AMERICAN = Exercise(obstacle_from=0.0)


def exercise_of(option: Option) -> Exercise:
    """Return the rights that an option's `exercise` and `exercise_from` describe."""
    if not isinstance(option.exercise, str):
        return Exercise(tuple(float(time) for time in option.exercise if time < option.maturity))
    start = option.exercise_from or 0.0
    if option.exercise != "american" or 0 < option.maturity <= start:
        return EUROPEAN
    return Exercise(obstacle_from=start) if start else _AMERICAN
