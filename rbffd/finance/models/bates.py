"""Bates' stochastic variance with jumps."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd.finance.models.heston import Heston
from rbffd.finance.models.jumps import NormalJumps


@dataclass(frozen=True, kw_only=True)
class Bates(NormalJumps, Heston):
    """`Heston` with the jumps of `Merton`, and the parameters of both.

    Today's variance is the keyword `variance` of `price`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_jumps()

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [(self.growth(time) - self._compensator) * state[:, 0], self.kappa * (self.theta - state[:, 1])]
