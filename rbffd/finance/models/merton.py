"""Merton's jump diffusion."""

from dataclasses import dataclass

from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.jumps import NormalJumps


@dataclass(frozen=True, kw_only=True)
class Merton(NormalJumps, BlackScholes):
    """Black-Scholes with jumps, whose logarithms are normal.

    jump_intensity: the mean number of jumps in a year.
    jump_mean, jump_volatility: the mean and the standard deviation of a jump in log S.
    rate, dividend_yield, volatility, dividends: as in `BlackScholes`.
    """
