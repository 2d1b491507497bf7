"""Prices without uncertainty: at a maturity of zero, or with no volatility."""

import itertools
from dataclasses import replace

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.claim import Claim
from rbffd.finance.forward import Forward
from rbffd.finance.model import Model, coefficients
from rbffd.finance.quotes import Quotes

_SAMPLES = 20_001  # of each stretch, for the best time to exercise; the error falls with the square


class Certain:
    """A surface like those that solves give. With `knock_in`, the claim's barriers start it and do not end it."""

    def __init__(self, model: Model, claim: Claim, knock_in: bool = False) -> None:
        self.model, self.claim, self.knock_in = model, claim, knock_in

    def values(self, states: Array) -> Array:
        return np.array([self._value(state) for state in states])

    def quotes(self, states: Array) -> Quotes:
        value, slope = self.values(states), np.zeros_like(states)
        for factor in np.flatnonzero(self.claim.payoff.weights):
            step = np.zeros_like(states)
            step[:, factor] = 1e-7 * np.maximum(np.abs(states[:, factor]), 1e-6)
            rise = self.values(states + step) - self.values(states - step)
            slope[:, factor] = 0 if self.claim.payoff.digital else rise / (2 * step[:, factor])
        drift, _, rate = coefficients(self.model, states, 0.0)
        held = self.claim.american & (value <= self.claim.payoff(states)) | ~self.claim.is_alive(states) & (
            not self.knock_in
        )
        theta = np.where(held, 0.0, rate * value - (drift.T * slope).sum(axis=1))
        return Quotes(value, slope, np.zeros_like(states), theta)

    def covers(self, states: Array) -> bool:
        return True

    def _value(self, state: Array) -> float:
        claim, states = self.claim, state[None]
        forward = Forward(self.model, replace(claim, maturity=max(claim.maturity, 1e-300)), states)
        best, discount, hit = -np.inf, 1.0, False
        for start, end in itertools.pairwise(forward.stops):
            lengths = np.linspace(0, end - start, _SAMPLES if claim.american or claim.has_barrier else 2)
            path, discounts = forward.advance(states, start, lengths[:, None])
            crossed = hit | np.logical_or.accumulate(~claim.is_alive(path))
            may_exercise = np.full(len(path), claim.american)
            may_exercise[0] |= start == 0 and 0.0 in claim.dates
            may_exercise[-1] |= end in claim.dates
            gains = discount * discounts * claim.payoff(path)
            best = max(best, gains[may_exercise & (crossed == self.knock_in)].max(initial=-np.inf))
            if crossed[-1] and not self.knock_in:
                return max(best, discount * self._at_the_hit(path, discounts, int(np.argmax(crossed))))
            states, discount, hit = forward.paid(path[-1:], end), discount * discounts[-1], crossed[-1]
        final = claim.rebate if self.knock_in and not hit else claim.terminal(states)[0]
        return max(best, discount * final)

    def _at_the_hit(self, path: Array, discounts: Array, first: int) -> float:
        if first == 0:
            return self.claim.rebate
        before, after = path[first - 1 : first + 1]
        share = (np.clip(after[0], self.claim.lower, self.claim.upper) - before[0]) / (after[0] - before[0])
        exercised = self.claim.payoff((before + share * (after - before))[None])[0] if self.claim.american else 0.0
        return float(np.interp(share, [0, 1], discounts[first - 1 : first + 1]) * max(self.claim.rebate, exercised))
