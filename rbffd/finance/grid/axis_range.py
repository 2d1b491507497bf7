"""The part of one axis that a solve must cover."""

import math
from collections.abc import Iterable
from typing import NamedTuple

# Acceptance, empirical: how the margin grows with the level, so that comparing levels measures truncation too.
_GROWTH_ABOVE_FIRST_LEVEL = 0.3  # times log(level)
_GROWTH_BELOW_FIRST_LEVEL = 0.05  # a power of the level


class Sides(NamedTuple):
    """A pair of numbers, for the lower and the upper side of an axis."""

    lower: float
    upper: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def length(self) -> float:
        return self.upper - self.lower

    def widened(self, by: "Sides", times: float = 1.0) -> "Sides":
        return Sides(self.lower - times * by.lower, self.upper + times * by.upper)

    def plus(self, other: "Sides", times: float = 1.0) -> "Sides":
        return Sides(self.lower + times * other.lower, self.upper + times * other.upper)

    def clip(self, position: float) -> float:
        return min(max(position, self.lower), self.upper)


UNBOUNDED = Sides(-math.inf, math.inf)


class AxisRange(NamedTuple):
    """Positions and distances along one of the payoff's coordinates, before it is stretched.

    core: the interval around the points asked for and the kinks that matter.
    travel: how far the drift carries the state, down and up.
    reach: how far the state can get, with a likelihood of the relative tolerance.
    margin: how far the domain extends beyond the core.
    deviation: the state's standard deviation at maturity.
    limits: what the state cannot pass, as a variance cannot pass 0.
    barriers: where those lie that are within reach.
    is_outflow: whether the drift carries the state so firmly away from each end that it needs no values.
    """

    core: Sides
    travel: Sides
    reach: Sides
    margin: Sides
    deviation: float
    limits: Sides = UNBOUNDED
    barriers: Sides = UNBOUNDED
    is_outflow: tuple[bool, bool] = (False, False)

    def is_within(self, position: float, reaches: float) -> bool:
        """Return whether a position is nearer to the core than this many times the reach."""
        lower, upper = self.core.widened(self.reach, reaches)
        return lower < position < upper

    def including(self, positions: Iterable[float]) -> "AxisRange":
        """Return the range with these positions in its core."""
        covered = [*self.core, *positions]
        return self._replace(core=Sides(min(covered), max(covered)))

    def ends(self, level: float) -> Sides:
        """Return the ends of the domain at a level of refinement."""
        growth = 1 + _GROWTH_ABOVE_FIRST_LEVEL * math.log(level) if level > 1 else level**_GROWTH_BELOW_FIRST_LEVEL
        open_ends = self.core.widened(self.margin, growth)
        lower = max(open_ends.lower, self.limits.lower) if self.barriers.lower == -math.inf else self.barriers.lower
        upper = min(open_ends.upper, self.limits.upper) if self.barriers.upper == math.inf else self.barriers.upper
        return Sides(lower, upper)
