"""Merton's jump diffusion."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.jumps import NormalJumps


@dataclass(frozen=True, kw_only=True)
class Merton(NormalJumps, BlackScholes):
    """Black-Scholes with jumps, whose logarithms are normal.

    jump_intensity: the mean number of jumps in a year.
    jump_mean, jump_volatility: the mean and the standard deviation of a jump in log S.
    rate, dividend_yield, volatility, dividends: as in `BlackScholes`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_jumps()

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [(self.growth(time) - self._compensator) * state[:, 0]]
