"""Asian options, without a factor for the average.

With the asset as numeraire, z = (the value of a portfolio that replicates the average, less the strike) / spot is
a martingale whose volatility is σ (holding(t) - z). This is Večeř's equation; for an average strike it is Belova's
reduction, seen from a frame that moves with its drift.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.option import Option
from rbffd.finance.grid.automatic import PROBE_DISTANCE
from rbffd.finance.market.curves import Curve, value_at
from rbffd.finance.models.base import Factor, Model, SingleAsset, coefficients, curve_times, curves_of
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.value_function import Greeks, ValueFunction
from rbffd.pipeline.snapshot import Snapshot


class Reduced(Model):
    """The model of z, and of any other factors, with the asset as numeraire.

    The price is spot × `prepaid` × that of `option` on z = `shares` - `debt` / spot.
    """

    rate = 0.0
    smooth = True
    _takes_a_time_for_each_state = True

    def __init__(self, model: Model, option: Option) -> None:
        assert isinstance(model, SingleAsset)
        self.model = model
        self.factors = (Factor("spot", "real"), *model.factors[1:])
        self.maturity = option.maturity
        self.curves = tuple(curves_of(model))  # so that steps end where these change
        times = np.array(curve_times(model, option.maturity))
        self.ends, lengths = times[1:], np.diff(times)
        self.growths = model.growth(times[:-1]) + np.zeros(len(lengths))
        grown = self.growths * lengths
        # For each piece of the curves: the exponential at its end, and the integral over all later pieces.
        self.carries = np.exp(np.cumsum(grown) - grown.sum())
        whole = self.carries * _integral(self.growths, lengths)
        self.later = whole.sum() - np.cumsum(whole)
        self.prepaid = math.exp(-np.sum(value_at(model.dividend_yield, times[:-1]) * lengths))

        self.steps: Curve | None = None
        self.shares = self.holding(0.0)
        owed, last = option.strike or 0.0, option.maturity
        if option.fixings:
            fixings = np.minimum(option.fixings, option.maturity)
            self._hold_for(fixings)
            owed -= (option.mean_so_far or 0.0) * float(np.mean(fixings < 0))
            last = max(fixings[-1], 0.0)
        self.debt = owed * math.exp(-grown.sum())
        if option.on == "average_strike":
            self.option = Option("put" if option.payoff == "call" else "call", strike=1.0, maturity=option.maturity)
        else:  # after the last fixing z keeps its sign and its mean
            self.option = Option(option.payoff, strike=0.0, maturity=last)

    def _hold_for(self, fixings: Array) -> None:
        """Set up the replicating portfolio of discrete fixings: the shares for each are sold at its time."""
        times, counts = np.unique(fixings[fixings >= 0], return_counts=True)
        piece = self._piece(times)
        shares = counts / len(fixings) * self.carries[piece] * np.exp(-self.growths[piece] * (self.ends[piece] - times))
        held = np.append(np.cumsum(shares[::-1])[::-1], 0.0)
        self.shares = held[0]
        today = int((times == 0).sum())
        self.steps = Curve([0.0, *times[today:]], held[today:].tolist())
        self.constant_in_time = True

    def holding(self, time: Any) -> Any:
        """Return the shares that replicate the rest of the average, in units of those that grow to one by maturity.

        That is (1 / T) ∫ exp(-∫ growth from s to T) ds, for s from `time` to T, or the same as a mean over the fixings;
        at one time, or at an array of them.
        """
        if self.steps:
            return value_at(self.steps, time)
        if self.maturity == 0:
            return 1.0
        piece = self._piece(time)
        rest = _integral(self.growths[piece], self.ends[piece] - time)
        return (self.later[piece] + self.carries[piece] * rest) / self.maturity

    def states(self, given: Array) -> Array:
        return np.column_stack([self.shares - self.debt / given[:, 0], given[:, 1:]])

    def drift(self, state: Array, time: float) -> Any:
        """Return the drift: none for z, while the other factors gain their covariance with the log spot."""
        if len(self.factors) == 1:
            return [0.0]
        drift, covariance = self._at_unit_spot(state, time)
        return [0.0, *(drift[k] + covariance[0][k] for k in range(1, len(self.factors)))]

    def covariance(self, state: Array, time: float) -> Any:
        _, covariance = self._at_unit_spot(state, time)
        exposures = [self.holding(time) - state[:, 0], *[1.0] * (len(self.factors) - 1)]
        return [
            [a * b * entry for b, entry in zip(exposures, row, strict=True)]
            for a, row in zip(exposures, covariance, strict=True)
        ]

    def _at_unit_spot(self, state: Array, time: float) -> tuple[Any, Any]:
        unit = state.copy()
        unit[:, 0] = 1.0
        return self.model.drift(unit, time), self.model.covariance(unit, time)

    def _piece(self, time: Any) -> Any:
        return np.minimum(np.searchsorted(self.ends, time), len(self.ends) - 1)


def _integral(growth: Any, length: Any) -> Any:
    """Return ∫ exp(-growth s) ds from 0 to `length`."""
    return length * exprel(-growth * length)


class Asian(Valuation):
    """An Asian option, valued as a European one on z.

    valuation_of: makes that valuation, from the reduced model, option, states and tolerance.
    """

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
        self.unit = reduced.prepaid * float(states[:, 0].max())  # the most that one unit of the reduced price is worth
        self.inner = valuation_of(reduced, reduced.option, reduced.states(states), tolerance / self.unit)
        super().__init__(self.inner.claim, states, self.inner.solvers)

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        reduced = Reduced(model, self.option)
        return _Restored(reduced, self.inner.solve(reduced, level, watch))

    def probes(self, states: Array) -> Array:
        if not self.solvers:
            return states[None]
        step = np.ones(states.shape[1])
        step[0] = math.exp(PROBE_DISTANCE * min(self.solvers[0].grid.deviation, 1))
        return np.array([states, states / step, states * step])

    def error_without_refinement(self, states: Array) -> float:
        return self.unit * self.inner.error_without_refinement(self.reduced.states(states))


@dataclass
class _Restored(ValueFunction):
    """The price as a function of the spot, from that as a function of z."""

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
        """Return the Greeks. Theta is from the pricing equation, so it includes what the passing time adds to the
        average.

        A fixing today has by then been taken, and no longer moves with the spot.
        """
        reduced, spots = self.reduced, states[:, 0]
        inner = self.inner.greeks(reduced.states(states))
        value, leverage = reduced.prepaid * spots * inner.value, reduced.debt / spots
        delta, hessian = self._by_state(inner, spots, leverage + reduced.holding(0.0) - reduced.shares)
        drift, covariance, rate = coefficients(reduced.model, states, 0.0)
        theta = rate * value - np.einsum("in,ni->n", drift, delta) - np.einsum("ijn,nij->n", covariance, hessian) / 2
        return Greeks(value, *self._by_state(inner, spots, leverage), theta)

    def _by_state(self, inner: Greeks, spots: Array, leverage: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian by the state, from those by z.

        For V = P S u(z) and dz/dS = leverage / S: V' = P (u + leverage u'), and V'' = P leverage² u'' / S.
        """
        stretch = np.ones(inner.delta.shape)
        stretch[:, 0] = leverage / spots
        delta = spots[:, None] * stretch * inner.delta
        hessian = spots[:, None, None] * stretch[:, :, None] * stretch[:, None] * inner.hessian
        delta[:, 0] += inner.value
        hessian[:, 0, 1:] += inner.delta[:, 1:]
        hessian[:, 1:, 0] += inner.delta[:, 1:]
        return self.reduced.prepaid * delta, self.reduced.prepaid * hessian
