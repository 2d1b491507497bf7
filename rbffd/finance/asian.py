"""Asian options, reduced to one factor.

With the asset as numeraire, z = (the value of a portfolio that replicates the average, less the strike) / spot is
a martingale whose volatility is σ (holding(t) - z). This is Večeř's equation; for an average strike it is Belova's
reduction, seen from a frame that moves with its drift.
"""

import itertools
import math
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd.finance.contracts import Option
from rbffd.finance.market import value_at
from rbffd.finance.model import Factor, Model, knots
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.quotes import Quotes, Surface


class Reduced(Model):
    """The dynamics of z. The price is spot × `prepaid` × that of `option` on z = `holding(0)` - `debt` / spot."""

    factors = (Factor("spot", "real"),)
    rate = 0.0
    smooth = True

    def __init__(self, model: BlackScholes, option: Option) -> None:
        self.model, self.maturity = model, option.maturity
        self.curves = model.rate, model.dividend_yield, model.volatility  # so that steps end where these change
        self.pieces = list(itertools.pairwise(knots(model, option.maturity)))
        self.prepaid = math.exp(-sum(value_at(model.dividend_yield, a) * (b - a) for a, b in self.pieces))
        self.debt = (option.strike or 0.0) * math.exp(-sum(model.growth(a) * (b - a) for a, b in self.pieces))
        self.option = replace(option, on="spot", strike=0.0)
        if option.on == "average_strike":
            self.option = replace(option, on="spot", strike=1.0, payoff="put" if option.payoff == "call" else "call")

    def holding(self, time: float) -> float:
        """The shares, in units of those that grow to one by maturity, that replicate the rest of the average."""
        if self.maturity == 0:
            return 1.0
        total, carry = 0.0, 1.0
        for start, end in reversed(self.pieces):
            length, growth = max(end - max(start, time), 0), self.model.growth(start)
            total += carry * (-math.expm1(-growth * length) / growth if growth else length)
            carry *= math.exp(-growth * length)
        return total / self.maturity

    def states(self, spots: Array) -> Array:
        return self.holding(0.0) - self.debt / spots

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [0.0]

    def covariance(self, state: Array, time: float) -> ArrayLike:
        return [[(value_at(self.model.volatility, time) * (self.holding(time) - state[:, 0])) ** 2]]


@dataclass
class Restored:
    """The surface over spots, from the one over z."""

    reduced: Reduced
    inner: Surface

    def covers(self, states: Array) -> bool:
        return self.inner.covers(self.reduced.states(states))

    def values(self, states: Array) -> Array:
        return self.reduced.prepaid * states[:, 0] * self.inner.values(self.reduced.states(states))

    def quotes(self, states: Array) -> Quotes:
        reduced, model = self.reduced, self.reduced.model
        inner, ratio = self.inner.quotes(reduced.states(states)), reduced.debt / states
        value = reduced.prepaid * states * inner.value[:, None]
        delta = reduced.prepaid * (inner.value[:, None] + ratio * inner.slope)
        gamma = reduced.prepaid * ratio**2 * inner.curvature / states
        # The change in a day that also adds to the average, from the pricing equation.
        theta = value_at(model.rate, 0.0) * value - model.growth(0.0) * states * delta
        theta -= (value_at(model.volatility, 0.0) * states) ** 2 * gamma / 2
        return Quotes(value[:, 0], delta, gamma, theta[:, 0])
