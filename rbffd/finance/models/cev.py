"""Constant elasticity of variance."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.market.curves import Parameter, checked_volatility, value_at
from rbffd.finance.models.base import SingleAsset


@dataclass(frozen=True, kw_only=True)
class CEV(SingleAsset):
    """dS = (rate - dividend_yield) S dt + volatility S^exponent dW, absorbed at 0.

    Above exponent 1 a call has two prices; this is the one that keeps put-call parity.

    volatility: a number or a `Curve`, in the spot's units to the power 1 - exponent.
    exponent: from -4 to 4; 1 is Black-Scholes.
    rate, dividend_yield, dividends: as in `BlackScholes`.
    """

    volatility: Parameter
    exponent: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, volatility=checked_volatility(self.volatility, is_lognormal=False))
        checks.number("exponent", self.exponent, -4, 4)

    def covariance(self, state: Array, time: float) -> ArrayLike:
        return [[(value_at(self.volatility, time) * state[:, 0] ** self.exponent) ** 2]]
