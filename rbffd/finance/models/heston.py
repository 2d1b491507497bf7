"""Heston's stochastic variance."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.models.base import Factor, SingleAsset


@dataclass(frozen=True, kw_only=True)
class Heston(SingleAsset):
    """dS = (rate - dividend_yield) S dt + √v S dW and dv = kappa (theta - v) dt + sigma √v dZ; dW dZ = rho dt.

    Today's variance v is the keyword `variance` of `price`.

    kappa: the yearly speed at which the variance reverts.
    theta: the variance to which it reverts.
    sigma: the volatility of the variance.
    rho: the correlation of the variance with the spot.
    rate, dividend_yield, dividends: as in `BlackScholes`.
    """

    kappa: float
    theta: float
    sigma: float
    rho: float
    factors = (Factor("spot"), Factor("variance", "nonnegative"))
    scales = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("kappa", "theta", "sigma"):
            checks.number(name, getattr(self, name), 0)
        checks.number("rho", self.rho, -1, 1)

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [self.growth(time) * state[:, 0], self.kappa * (self.theta - state[:, 1])]

    def covariance(self, state: Array, time: float) -> ArrayLike:
        spot, variance = state.T
        mixed = self.rho * self.sigma * variance * spot
        return [[variance * spot**2, mixed], [mixed, self.sigma**2 * variance]]
