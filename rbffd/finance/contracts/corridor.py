"""Barriers as the solvers see them. Times are calendar times in years."""

import bisect
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from nodegen.arrays import Array
from rbffd.finance.contracts.option import Barrier
from rbffd.finance.market.curves import Curve

_ON_THE_LEVEL = 1e-11  # relative


@dataclass(frozen=True)
class Corridor:
    """A pair of barriers on the first spot, either of which may be infinite, and the `rebate` that a hit pays."""

    lower: float = -math.inf
    upper: float = math.inf
    rebate: float = 0.0

    @property
    def levels(self) -> list[float]:
        """The finite barriers."""
        return [level for level in (self.lower, self.upper) if math.isfinite(level)]

    @property
    def bounds_payoff(self) -> bool:
        """Whether there is an upper barrier, which bounds the payoff of a call."""
        return self.upper < math.inf

    def contains(self, states: Array) -> Array:
        """Return whether each of the states (n, factors) lies strictly between the barriers."""
        return (states[:, 0] > self.lower) & (states[:, 0] < self.upper)

    def surrounds(self, states: Array) -> Array:
        """Return whether each node lies between the barriers. One that misses a barrier by rounding is on it."""
        return Corridor(self.lower * (1 + _ON_THE_LEVEL), self.upper * (1 - _ON_THE_LEVEL)).contains(states)

    def without(self, level: float) -> "Corridor":
        return replace(self, lower=-math.inf) if level == self.lower else replace(self, upper=math.inf)


class Schedule(NamedTuple):
    """The barriers that hold only for a time. They are narrower than the claim's own corridor, and share its rebate.

    periods: each holds from its time until the next, and the first from today.
    gates: each is looked at only at its time.
    """

    periods: tuple[tuple[float, Corridor], ...] = ()
    gates: tuple[tuple[float, Corridor], ...] = ()

    @property
    def levels(self) -> list[float]:
        """All its barriers, in order, except those that are looked at only today."""
        corridors = {each for _, each in self.periods} | {each for time, each in self.gates if time > 0}
        return sorted({level for each in corridors for level in each.levels})

    def period_at(self, time: float) -> Corridor:
        return self.periods[max(bisect.bisect_right(self.periods, time, key=lambda each: each[0]) - 1, 0)][1]


_NONE = Corridor(), Schedule()


def corridors_of(barrier: Barrier | None, maturity: float) -> tuple[Corridor, Schedule]:
    """Return the corridor that holds at all times, and the schedule of narrower ones."""
    if barrier is None:
        return _NONE

    def at(time: float, side: Any) -> Corridor:
        lower, upper = (
            each.values[side(each.changes, time)] if isinstance(each, Curve) else each
            for each in (barrier.lower, barrier.upper)
        )
        return Corridor(lower or -math.inf, upper or math.inf)

    if barrier.times is not None:
        times = sorted(set(barrier.times))
        gates = tuple((time, at(time, bisect.bisect_left)) for time in times)  # a level holds at its own time too
        return Corridor(rebate=barrier.rebate), Schedule(gates=gates)
    starts = [0.0, *(time for time in barrier.steps if time < maturity)]
    corridors = [at(time, bisect.bisect_right) for time in starts]
    widest = Corridor(min(each.lower for each in corridors), max(each.upper for each in corridors), barrier.rebate)
    periods = tuple(zip(starts, corridors, strict=True)) if len(set(corridors)) > 1 else ()
    return widest, Schedule(periods=periods)
