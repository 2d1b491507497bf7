"""The value of a claim if the state followed its forward: the far-field condition, and the limit of no volatility."""

import bisect
import itertools

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.claim import Claim
from rbffd.finance.market import Dividend
from rbffd.finance.model import Model, SingleAsset, coefficients, knots

_LAST_MOMENT = 1 - 1e-9  # a dividend at maturity is paid before the payoff is taken


def dividends_until(model: Model, maturity: float) -> list[tuple[float, Dividend]]:
    """The dividends that matter, with their times."""
    return [(min(each.time, _LAST_MOMENT * maturity), each) for each in model.dividends if each.time <= maturity]


class Forward:
    """Paths from `states` (n, factors), with growth and short rate frozen at those states.

    That is exact when neither depends on the state, as under every built-in model.
    """

    def __init__(self, model: Model, claim: Claim, states: Array) -> None:
        self.claim, self.states = claim, states
        self.dividends = dividends_until(model, claim.maturity)
        self.knots = knots(model, claim.maturity)
        if not model.constant_in_time and not isinstance(model, SingleAsset):
            self.knots = sorted({*self.knots, *np.linspace(0, claim.maturity, 65)})
        self.logarithmic = claim.payoff.positive
        jumps = model.jumps(np.inf)
        self.growths, self.rates = [], []
        for start, end in itertools.pairwise(self.knots):
            drift, _, rate = coefficients(model, states, (start + end) / 2)
            growth = drift.T / np.maximum(states, 1e-300) if self.logarithmic else drift.T
            growth = growth + (jumps[1] @ np.expm1(jumps[0]) if jumps else 0)
            self.growths.append(np.where(claim.payoff.weights != 0, growth, 0.0))
            self.rates.append(rate)
        self.fixed_stops = {*self.knots, *(time for time, _ in self.dividends)}
        self.stops = sorted({*self.fixed_stops, *claim.dates})

    @property
    def is_exact(self) -> bool:
        return all(np.ptp(each, axis=0).max() < 1e-12 for each in (*self.growths, *self.rates))

    def advance(self, states: Array, start: float, length: float | Array) -> tuple[Array, Array]:
        """The states and the discount factors `length` after `start`, with no stop between."""
        piece = min(bisect.bisect_right(self.knots, start), len(self.rates)) - 1
        change = self.growths[piece] * length
        return states * np.exp(change) if self.logarithmic else states + change, np.exp(
            -self.rates[piece] * np.squeeze(length)
        )

    def paid(self, states: Array, time: float) -> Array:
        """The states after any dividends at this time."""
        for _, dividend in (each for each in self.dividends if each[0] == time):
            states = np.column_stack([np.maximum(dividend.drop(states[:, 0]), 0), states[:, 1:]])
        return states

    def value(self, time: float, states: Array | None = None) -> Array:
        """The value (n,) at a calendar time, just after any dividend, of the best exercise at a stop. No barriers."""
        claim, states = self.claim, self.states if states is None else states
        discount: Array | float = 1.0
        best = claim.payoff(states) if claim.american else -np.inf
        later = time + 1e-13 * claim.maturity
        # Along a forward, neighbouring exercise dates are worth much the same, so the next few are enough.
        following = bisect.bisect_right(claim.dates, later)
        dates = claim.dates[following : following + 4]
        for stop in sorted({*self.fixed_stops, *dates}):
            if stop > later:
                states, factor = self.advance(states, time, stop - time)
                discount, time = discount * factor, stop
                if stop < claim.maturity:
                    if claim.american or stop in claim.dates:
                        best = np.maximum(best, discount * claim.payoff(states))
                    states = self.paid(states, stop)
        return np.maximum(best, discount * claim.terminal(states))
