"""A claim is what one solve values: a payoff of the state, barriers and exercise rights."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts import Option
from rbffd.finance.model import Model, asset_count

Level = Callable[[Array], Array]
Step = Callable[[Level, float], Array]  # the smoothed step of a level at the nodes, at a multiple of the usual width


@dataclass(frozen=True, eq=False)
class Payoff:
    """(sign (U - strike))⁺, or its indicator. U is `weights` (factors,) times the state, or the max or min spot."""

    sign: int
    strike: float
    digital: bool
    weights: Array
    extreme: int  # 1 for the max, -1 for the min, and otherwise 0
    positive: bool  # whether spots are

    @staticmethod
    def of(option: Option, model: Model) -> "Payoff":
        weights = np.zeros(len(model.factors))
        weights[: asset_count(model)] = option.weights or 1.0
        extreme = {"max": 1, "min": -1}.get(option.on, 0) if asset_count(model) > 1 else 0
        sign = 1 if option.payoff.endswith("call") else -1
        positive = model.factors[0].range == "positive"
        return Payoff(sign, option.strike or 0.0, option.payoff.startswith("digital"), weights, extreme, positive)

    def intrinsic(self, state: Array) -> Array:
        """sign (U - strike), which is negative out of the money; (n,) from (n, factors)."""
        if self.extreme:
            return self.sign * (self.extreme * (self.extreme * state[:, self.weights != 0]).max(axis=1) - self.strike)
        return self.sign * (state @ self.weights - self.strike)

    def slope(self, state: Array) -> Array:
        """The gradient (n, factors) of `intrinsic`."""
        if not self.extreme:
            return np.tile(self.sign * self.weights, (len(state), 1))
        leader = np.argmax(self.extreme * state[:, self.weights != 0], axis=1)
        return self.sign * np.eye(len(self.weights))[leader]

    def __call__(self, state: Array) -> Array:
        intrinsic = self.intrinsic(state)
        return (intrinsic > 0).astype(float) if self.digital else np.maximum(intrinsic, 0)

    @property
    def is_convex(self) -> bool:
        return not self.digital and self.sign * self.extreme >= 0

    def numeraire(self) -> tuple[float, Array]:
        """(c, weights) such that the payoff over c + weights · state is bounded."""
        gains = np.maximum(self.sign * self.weights, 0)
        if self.digital or not self.positive or not gains.any():
            return 1.0, 0 * gains
        return max(-self.sign * self.strike, 0.0), gains

    def smoothed(self, state: Array, step: Step, *, floored: bool = True) -> Array:
        """The payoff with its kinks smoothed; if not `floored`, the same of `intrinsic`."""

        def piece(weights: Array, width: float) -> Array:
            intrinsic = self.sign * (state @ weights - self.strike)
            if not floored:
                return intrinsic
            return (1 if self.digital else intrinsic) * self._above(
                self.sign * weights, self.sign * self.strike, step, width
            )

        if not self.extreme:
            return piece(self.weights, 1.0)
        spots = np.eye(len(self.weights))[self.weights != 0]

        def pieces(width: float) -> Array:
            def leads(own: Array) -> Array:
                rivals = (self.extreme * (own - other) for other in spots if other @ own == 0)
                return np.prod([self._above(rival, 0.0, step, width) for rival in rivals], axis=0)

            return np.sum([piece(own, width) * leads(own) for own in spots], axis=0)

        # Where two kinks meet, smoothing leaves an error of order width³ (width² for a digital). Extrapolate it away.
        return 2 * pieces(1.0) - pieces(2 ** (1 / 2 if self.digital else 1 / 3))

    def _above(self, weights: Array, threshold: float, step: Step, width: float) -> Array:
        """The smoothed indicator of weights · state > threshold."""
        if not self.positive:
            return step(lambda state: state @ weights - threshold, width)
        gains, losses = np.maximum(weights, 0), np.maximum(-weights, 0)
        credit, debit = max(-threshold, 0) + 1e-300, max(threshold, 0) + 1e-300
        return step(lambda state: np.log(state @ gains + credit) - np.log(state @ losses + debit), width)


@dataclass(frozen=True, eq=False)
class Claim:
    """Pays `units` of the payoff plus `cash` at maturity, or `rebate` once the spot is outside `lower` to `upper`.

    american: the payoff can be taken at any time. dates: calendar times at which it can be.
    """

    payoff: Payoff
    maturity: float
    american: bool = False
    dates: tuple[float, ...] = ()
    lower: float = -math.inf
    upper: float = math.inf
    rebate: float = 0.0
    units: float = 1.0
    cash: float = 0.0

    @property
    def has_barrier(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    def is_alive(self, state: Array) -> Array:
        return (state[:, 0] > self.lower) & (state[:, 0] < self.upper)

    def terminal(self, state: Array) -> Array:
        return self.units * self.payoff(state) + self.cash

    def magnitude(self, states: Array) -> float:
        """How large values near these states can be."""
        size = 1.0 if self.payoff.digital else abs(self.payoff.strike)
        constant, weights = self.payoff.numeraire()
        if weights.any() or not self.payoff.positive and not self.payoff.digital:
            size = max(size, np.abs(states @ (weights if weights.any() else self.payoff.weights)).max() + constant)
        return max(size, self.rebate, abs(self.cash)) or 1.0
