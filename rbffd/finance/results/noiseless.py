"""Prices without uncertainty: at a maturity of zero, or with no volatility."""

import itertools

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model, coefficients
from rbffd.finance.models.forwards import Forwards
from rbffd.finance.results.value_function import Greeks, ValueFunction

# Acceptance, derived: the best time to exercise is sought among so many, which leaves about 1 / samples² of the value.
_SAMPLES = 20_001
SAMPLING_ERROR = 1e-9

_NUDGE = 1e-7  # of a spot, for delta
_LEAST_NUDGED_SPOT = 1e-6


class Noiseless(ValueFunction):
    """The value along each state's forward. With `knocks_in`, leaving the corridor starts the claim."""

    solution = None

    def __init__(self, model: Model, claim: Claim, knocks_in: bool = False) -> None:
        self.model = model
        self.claim = claim
        self.knocks_in = knocks_in

    def covers(self, states: Array) -> bool:
        return True

    def values(self, states: Array) -> Array:
        return np.array([self._value(state[None]) for state in states])

    def greeks(self, states: Array) -> Greeks:
        """Without diffusion, the pricing equation gives θ = r V - μ · ∇V."""
        claim = self.claim
        value = self.values(states)
        delta = np.zeros_like(states)
        if not claim.payoff.has_jump:
            for factor in np.flatnonzero(claim.payoff.depends_on):
                nudge = np.zeros_like(states)
                nudge[:, factor] = _NUDGE * np.maximum(np.abs(states[:, factor]), _LEAST_NUDGED_SPOT)
                delta[:, factor] = (self.values(states + nudge) - self.values(states - nudge)) / (2 * nudge[:, factor])
        is_settled = value <= claim.exercise.guaranteed(claim.payoff, states)
        if not self.knocks_in:
            is_settled |= ~claim.corridor.contains(states)
        drift, _, rate = coefficients(self.model, states, 0.0)
        theta = np.where(is_settled, 0.0, rate * value - (drift.T * delta).sum(axis=1))
        return Greeks(value, delta, np.zeros((*states.shape, states.shape[1])), theta)

    def _value(self, state: Array) -> float:
        """From one state (1, factors)."""
        claim, exercise = self.claim, self.claim.exercise
        forwards = Forwards(self.model, max(claim.maturity, 1e-300), state, claim.payoff.depends_on)
        samples = _SAMPLES if exercise.has_free_boundary or claim.corridor.levels else 2
        best = -np.inf
        discount = 1.0
        has_left = False
        for start, end in itertools.pairwise(sorted({*forwards.stops, *exercise.dates})):
            path, discounts = forwards.advance(state, start, np.linspace(0, end - start, samples)[:, None])
            discounts = discount * discounts
            is_outside = has_left | np.logical_or.accumulate(~claim.corridor.contains(path))

            may_exercise = np.full(samples, exercise.has_free_boundary)
            may_exercise[0] |= start == 0 and exercise.allows(0.0)
            may_exercise[-1] |= exercise.allows(end)
            is_alive = is_outside if self.knocks_in else ~is_outside
            gains = discounts * claim.payoff(path)
            best = max(best, gains[may_exercise & is_alive].max(initial=-np.inf))

            has_left = is_outside[-1]
            if has_left and not self.knocks_in:
                return max(best, self._at_the_hit(path, discounts, int(np.argmax(is_outside))))
            state = forwards.after_dividends(path[-1:], end)
            discount = discounts[-1]
        never_started = self.knocks_in and not has_left
        return max(best, discount * (claim.corridor.rebate if never_started else claim.at_maturity(state)[0]))

    def _at_the_hit(self, path: Array, discounts: Array, first_outside: int) -> float:
        """The discounted value at the barrier, which the path crosses just before that sample."""
        corridor = self.claim.corridor
        if first_outside == 0:  # today, or by a dividend, which leaves no moment to exercise at the barrier
            return float(discounts[0] * corridor.rebate)
        around = slice(first_outside - 1, first_outside + 1)
        before, after = path[around]
        share = (np.clip(after[0], corridor.lower, corridor.upper) - before[0]) / (after[0] - before[0])
        at_barrier = before + share * (after - before)
        return float(np.interp(share, [0, 1], discounts[around]) * self.claim.at_barrier(at_barrier[None])[0])
