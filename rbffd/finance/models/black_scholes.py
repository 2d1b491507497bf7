"""Geometric Brownian motion."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.market.curves import Parameter, checked_volatility, value_at
from rbffd.finance.models.base import SingleAsset


@dataclass(frozen=True, kw_only=True)
class BlackScholes(SingleAsset):
    """dS = (rate - dividend_yield) S dt + volatility S dW.

    rate, dividend_yield: continuously compounded; each a number or a `Curve`.
    volatility: yearly; a number or a `Curve`.
    dividends: discrete `Dividend`s, on top of the yield.
    """

    volatility: Parameter
    scales = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, volatility=checked_volatility(self.volatility))

    def covariance(self, state: Array, time: float) -> ArrayLike:
        return [[(value_at(self.volatility, time) * state[:, 0]) ** 2]]
