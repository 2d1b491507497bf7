"""Barriers as one solve sees them."""

import math
from dataclasses import dataclass, replace

from nodegen.nodes import Array
from rbffd.finance.contracts.option import Barrier


@dataclass(frozen=True)
class Corridor:
    """A claim lives while the first spot is between `lower` and `upper`, and pays `rebate` when it leaves."""

    lower: float = -math.inf
    upper: float = math.inf
    rebate: float = 0.0

    @staticmethod
    def of(barrier: Barrier | None) -> "Corridor":
        if barrier is None:
            return Corridor()
        return Corridor(barrier.lower or -math.inf, barrier.upper or math.inf, barrier.rebate)

    @property
    def levels(self) -> list[float]:
        """The barriers that exist."""
        return [level for level in (self.lower, self.upper) if math.isfinite(level)]

    @property
    def bounds_payoff(self) -> bool:
        """Whether it stops the spot from growing, and so a call too."""
        return self.upper < math.inf

    def contains(self, states: Array) -> Array:
        """(n,) from (n, factors)."""
        return (states[:, 0] > self.lower) & (states[:, 0] < self.upper)

    def without(self, level: float) -> "Corridor":
        return replace(self, lower=-math.inf) if level == self.lower else replace(self, upper=math.inf)
