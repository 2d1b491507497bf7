"""Prices without uncertainty: at a maturity of zero, or with no volatility."""

import itertools

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.models.base import Model, coefficients
from rbffd.finance.models.forwards import Forwards
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.value_function import Greeks, ValueFunction

# Acceptance, derived: the best time to exercise is sought among so many, which leaves about 1 / samples² of the value.
_SAMPLES = 20_001
_SAMPLING_ERROR = 1e-9

_BESIDE_KINK = 1e-10
_NUDGE = 1e-7  # of a spot, for delta
_CURVATURE_NUDGE = 1e-4
_LEAST_NUDGED_SPOT = 1e-6
_LEAST_REACH = 10 * _NUDGE  # of the probes for a kink, which must lie beyond the nudge


class ZeroVolatilityLimit(Valuation):
    """An option whose volatility or maturity is zero, or too small to matter.

    neglected: the most that the neglected volatility could be worth.
    reach: how far it could move a spot, as a share of the spot.
    """

    def __init__(
        self, claim: Claim, states: Array, tolerance: float, neglected: float = 0.0, reach: float = 0.0
    ) -> None:
        super().__init__(claim, states, [])
        self.tolerance = tolerance
        self.neglected = neglected
        self.reach = reach

    def solve(self, model: Model, level: float, watch: Stopwatch) -> ValueFunction:
        return _AlongForwards(model, self.claim)

    def probes(self, states: Array) -> Array:
        moves = max(self.reach, _LEAST_REACH) * np.eye(states.shape[1])[self.claim.payoff.depends_on]
        return states * (1 + np.vstack([moves, -moves]))[:, None]

    def error_without_refinement(self, states: Array) -> float:
        claim = self.claim
        is_sampled = claim.maturity > 0 and (claim.exercise.has_obstacle_before(claim.maturity) or claim.has_barrier)
        sampling = min(_SAMPLING_ERROR * claim.magnitude(states), self.tolerance / 2) if is_sampled else 0.0
        return sampling + self.neglected


class _AlongForwards(ValueFunction):
    """The value of a claim if each state follows its forward."""

    solution = None

    def __init__(self, model: Model, claim: Claim) -> None:
        self.model = model
        self.claim = claim

    def covers(self, states: Array) -> bool:
        return True

    def values(self, states: Array) -> Array:
        return np.array([self._value(state[None]) for state in states])

    def greeks(self, states: Array) -> Greeks:
        """Return the Greeks by differences. Without diffusion, the pricing equation gives θ = r V - μ · ∇V."""
        claim = self.claim
        value = self.values(states)
        delta = np.zeros_like(states)
        if claim.payoff.homogeneity:  # so no digital
            for factor in np.flatnonzero(claim.payoff.depends_on):
                nudge = np.zeros_like(states)
                nudge[:, factor] = _NUDGE * np.maximum(np.abs(states[:, factor]), _LEAST_NUDGED_SPOT)
                delta[:, factor] = (self.values(states + nudge) - self.values(states - nudge)) / (2 * nudge[:, factor])
        is_settled = value <= claim.exercise.guaranteed(claim.payoff, states)
        if not claim.knocks_in:
            is_settled |= ~claim.today.contains(states)
        drift, _, rate = coefficients(self.model, states, 0.0)
        theta = np.where(is_settled, 0.0, rate * value - (drift.T * delta).sum(axis=1))
        hessian = np.zeros((*states.shape, states.shape[1]))
        if claim.payoff.needs_quadrature:  # so it may curve
            hessian = self._curvature(states)
        return Greeks(value, delta, hessian, theta)

    def _curvature(self, states: Array) -> Array:
        moves = _CURVATURE_NUDGE * np.maximum(np.abs(states), _LEAST_NUDGED_SPOT)
        hessian = np.zeros((*states.shape, states.shape[1]))
        for i, j in itertools.product(np.flatnonzero(self.claim.payoff.depends_on), repeat=2):
            first, second = (moves * (np.arange(states.shape[1]) == k) for k in (i, j))
            corners = (a * b * self.values(states + a * first + b * second) for a in (1, -1) for b in (1, -1))
            hessian[:, i, j] = sum(corners) / (4 * moves[:, i] * moves[:, j])
        return hessian

    def _value(self, state: Array) -> float:
        """Return the best that the holder can get along the forward of one state (1, factors)."""
        claim, exercise = self.claim, self.claim.exercise
        forwards = Forwards(self.model, max(claim.maturity, 1e-300), state, claim.payoff.depends_on)
        gates = dict(claim.schedule.gates)
        dividend_times = {time for time, _ in forwards.dividends}
        stops = {*forwards.stops, *exercise.times, *gates, *dict(claim.schedule.periods)}
        best = -np.inf
        discount = 1.0
        has_left = not claim.today.contains(state)[0]
        for start, end in itertools.pairwise(sorted(stops)):
            corridor = claim.corridor_at(start)
            path, discounts = forwards.advance(state, start, self._lengths(forwards, state, start, end)[:, None])
            discounts = discount * discounts
            is_outside = has_left | np.logical_or.accumulate(~corridor.contains(path))
            state = forwards.after_dividends(path[-1:], end)
            fails_gate = end in gates and not gates[end].contains(state)[0]

            may_exercise = np.full(len(path), exercise.has_obstacle_before(end))
            may_exercise[0] |= start == 0 and exercise.allows(0.0)
            is_alive = is_outside if claim.knocks_in else ~is_outside
            gains = discounts * claim.payoff(path)
            best = max(best, gains[may_exercise & is_alive].max(initial=-np.inf))
            has_left = is_outside[-1] or (fails_gate and end not in dividend_times)
            if exercise.allows(end) and has_left == claim.knocks_in:
                best = max(best, gains[-1])

            has_left = has_left or fails_gate
            discount = discounts[-1]
            if is_outside[-1] and not claim.knocks_in:
                return max(best, self._at_the_hit(corridor, end, path, discounts, int(np.argmax(is_outside))))
            if has_left and not claim.knocks_in:
                return max(best, discount * claim.corridor.rebate)
        never_started = claim.knocks_in and not has_left
        return max(best, discount * (claim.corridor.rebate if never_started else claim.at_maturity(state)[0]))

    def _lengths(self, forwards: Forwards, state: Array, start: float, end: float) -> Array:
        """Return the times after `start` at which the path is looked at, with those at which it passes a kink."""
        claim = self.claim
        if not (claim.exercise.has_obstacle_before(end) or claim.corridor_at(start).levels):
            return np.array([0, end - start])
        lengths = np.linspace(0, end - start, _SAMPLES)
        if claim.payoff.is_plain or not claim.seams:
            return lengths
        spots = forwards.advance(state, start, lengths[:, None])[0][:, 0]
        order = np.argsort(spots)
        passed = np.interp(np.outer(claim.seams, [1 - _BESIDE_KINK, 1 + _BESIDE_KINK]), spots[order], lengths[order])
        return np.union1d(lengths, passed)

    def _at_the_hit(self, corridor: Corridor, end: float, path: Array, discounts: Array, first_outside: int) -> float:
        """Return the discounted value at the barrier, which the path crosses just before the sample `first_outside`."""
        if first_outside == 0:  # today, or by a dividend, which leaves no moment to exercise at the barrier
            return float(discounts[0] * corridor.rebate)
        around = slice(first_outside - 1, first_outside + 1)
        before, after = path[around]
        share = (np.clip(after[0], corridor.lower, corridor.upper) - before[0]) / (after[0] - before[0])
        at_barrier = before + share * (after - before)
        return float(np.interp(share, [0, 1], discounts[around]) * self.claim.at_barrier(at_barrier[None], end)[0])
