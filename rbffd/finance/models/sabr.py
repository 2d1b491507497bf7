"""The SABR model of a forward."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.market.curves import Parameter, checked_rate
from rbffd.finance.models.base import Factor, Model


@dataclass(frozen=True, kw_only=True)
class SABR(Model):
    """dF = α F^beta dW, absorbed at 0, and dα = nu α dZ; dW dZ = rho dt.

    Today's F and α are the keywords `spot` and `volatility` of `price`.

    rate: a number or a `Curve`, used only for discounting.
    beta: the exponent, from 0 to 1.
    nu: the volatility of α.
    rho: the correlation of α with the forward.
    dividend_yield: must be 0.
    """

    rate: Parameter
    beta: float
    nu: float
    rho: float
    dividend_yield: float = 0.0
    # The price is flat in a small α, on which logarithms would spend half of the nodes.
    factors = (Factor("spot"), Factor("volatility", "nonnegative"))
    constant_in_time = smooth = True

    def __post_init__(self) -> None:
        checks.settle(self, rate=checked_rate("rate", self.rate))
        checks.number("beta", self.beta, 0, 1)
        checks.number("nu", self.nu, 0)
        checks.number("rho", self.rho, -1, 1)
        if checks.number("dividend_yield", self.dividend_yield):
            raise InputError("dividend_yield must be 0 under SABR, whose spot is a forward")

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [0.0, 0.0]

    def covariance(self, state: Array, time: float) -> ArrayLike:
        forward, volatility = state.T
        first, second = volatility * forward**self.beta, self.nu * volatility
        return [[first**2, self.rho * first * second], [self.rho * first * second, second**2]]
