"""Bates' stochastic variance with jumps."""

from dataclasses import dataclass

from rbffd.finance.models.heston import Heston
from rbffd.finance.models.jumps import NormalJumps


@dataclass(frozen=True, kw_only=True)
class Bates(NormalJumps, Heston):
    """Heston's model with Merton's jumps. It takes the parameters of `Heston`, and the three of `Merton`'s jumps.

    Today's variance is the keyword `variance` of `price`.
    """
