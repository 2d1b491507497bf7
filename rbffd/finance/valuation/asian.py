"""Asian options, reduced to one factor.

With the asset as numeraire, z = (the value of a portfolio that replicates the average, less the strike) / spot is
a martingale whose volatility is σ (holding(t) - z). This is Večeř's equation; for an average strike it is Belova's
reduction, seen from a frame that moves with its drift.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.option import Option
from rbffd.finance.grid.automatic import PROBE_DISTANCE
from rbffd.finance.market.curves import value_at
from rbffd.finance.models.base import Factor, Model, curve_times
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.results.value_function import Greeks, ValueFunction
from rbffd.finance.valuation.base import Valuation
from rbffd.pipeline.snapshot import Snapshot


class Reduced(Model):
    """The dynamics of z. The price is spot × `prepaid` × that of `option` on z = `holding(0)` - `debt` / spot."""

    factors = (Factor("spot", "real"),)
    rate = 0.0
    smooth = True
    _takes_a_time_for_each_state = True

    def __init__(self, model: Model, option: Option) -> None:
        assert isinstance(model, BlackScholes)
        self.model = model
        self.maturity = option.maturity
        self.curves = model.rate, model.dividend_yield, model.volatility  # so that steps end where these change
        times = np.array(curve_times(model, option.maturity))
        self.ends, lengths = times[1:], np.diff(times)
        self.growths = model.growth(times[:-1]) + np.zeros(len(lengths))
        grown = self.growths * lengths
        # For each piece of the curves: the exponential at its end, and the integral over all later pieces.
        self.carries = np.exp(np.cumsum(grown) - grown.sum())
        whole = self.carries * _integral(self.growths, lengths)
        self.later = whole.sum() - np.cumsum(whole)
        self.prepaid = math.exp(-np.sum(value_at(model.dividend_yield, times[:-1]) * lengths))
        self.debt = (option.strike or 0.0) * math.exp(-grown.sum())
        if option.on == "average_strike":
            self.option = replace(option, on="spot", strike=1.0, payoff="put" if option.payoff == "call" else "call")
        else:
            self.option = replace(option, on="spot", strike=0.0)

    def holding(self, time: Any) -> Any:
        """The shares, in units of those that grow to one by maturity, that replicate the rest of the average.

        That is (1 / T) ∫ exp(-∫ growth from s to T) ds, for s from `time` to T; at one time, or at an array of them.
        """
        if self.maturity == 0:
            return 1.0
        piece = np.minimum(np.searchsorted(self.ends, time), len(self.ends) - 1)
        rest = _integral(self.growths[piece], self.ends[piece] - time)
        return (self.later[piece] + self.carries[piece] * rest) / self.maturity

    def states(self, spots: Array) -> Array:
        return self.holding(0.0) - self.debt / spots

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [0.0]

    def covariance(self, state: Array, time: float) -> ArrayLike:
        return [[(value_at(self.model.volatility, time) * (self.holding(time) - state[:, 0])) ** 2]]


def _integral(growth: Any, length: Any) -> Any:
    """∫ exp(-growth s) ds from 0 to `length`."""
    growth = np.where(growth == 0, 1e-200, growth)
    return -np.expm1(-growth * length) / growth


class Asian(Valuation):
    """valuation_of: makes the valuation of the reduced option, from its model, itself, its states and its tolerance."""

    def __init__(
        self,
        model: Model,
        option: Option,
        states: Array,
        tolerance: float,
        valuation_of: Callable[[Model, Option, Array, float], Valuation],
    ) -> None:
        self.option = option
        self.reduced = reduced = Reduced(model, option)
        self.unit = reduced.prepaid * float(states.max())  # the most that one unit of the reduced price is worth
        self.inner = valuation_of(reduced, reduced.option, reduced.states(states), tolerance / self.unit)
        super().__init__(self.inner.claim, states, self.inner.solvers)

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        reduced = Reduced(model, self.option)
        return _Restored(reduced, self.inner.solve(reduced, level, watch))

    def probes(self, states: Array) -> Array:
        if not self.solvers:
            return states[None]
        step = math.exp(PROBE_DISTANCE * min(self.solvers[0].grid.deviation, 1))
        return np.array([states, states / step, states * step])

    def error_without_refinement(self, states: Array) -> float:
        return self.unit * self.inner.error_without_refinement(self.reduced.states(states))


@dataclass
class _Restored(ValueFunction):
    """The price by spot, from the one by z."""

    reduced: Reduced
    inner: ValueFunction

    @property
    def solution(self) -> Snapshot | None:
        return self.inner.solution

    def covers(self, states: Array) -> bool:
        return self.inner.covers(self.reduced.states(states))

    def values(self, states: Array) -> Array:
        return self.reduced.prepaid * states[:, 0] * self.inner.values(self.reduced.states(states))

    def greeks(self, states: Array) -> Greeks:
        """For V = P S u(z) and dz/dS = debt / S²: V' = P (u + u' debt / S), and V'' = P u'' debt² / S³."""
        reduced, model = self.reduced, self.reduced.model
        inner = self.inner.greeks(reduced.states(states))
        leverage = reduced.debt / states
        value = reduced.prepaid * states * inner.value[:, None]
        delta = reduced.prepaid * (inner.value[:, None] + leverage * inner.delta)
        gamma = reduced.prepaid * leverage**2 * inner.hessian[:, 0] / states
        # The change in a day that also adds to the average, from the pricing equation.
        theta = value_at(model.rate, 0.0) * value - model.growth(0.0) * states * delta
        theta -= (value_at(model.volatility, 0.0) * states) ** 2 * gamma / 2
        return Greeks(value[:, 0], delta, gamma[:, None], theta[:, 0])
