"""A claim is what one solve values. Here the words of an `Option` become its parts, once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.basket import Basket
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.contracts.exercise import EUROPEAN, Exercise, exercise_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import Payoff
from rbffd.finance.contracts.rainbow import Rainbow
from rbffd.finance.models.base import Model, asset_count, has_positive_spots
from rbffd.finance.models.forwards import Forwards

_SIGN_AND_IS_DIGITAL = {"call": (1, False), "put": (-1, False), "digital_call": (1, True), "digital_put": (-1, True)}
_ON_SEVERAL_ASSETS = {"max": partial(Rainbow, side=1), "min": partial(Rainbow, side=-1)}


@dataclass(frozen=True, eq=False)
class Claim:
    """Pays `units` of the payoff plus `cash` at maturity, unless it is exercised or leaves its corridor before."""

    payoff: Payoff
    maturity: float
    exercise: Exercise = EUROPEAN
    corridor: Corridor = Corridor()
    units: float = 1.0
    cash: float = 0.0

    @staticmethod
    def of(option: Option, model: Model) -> "Claim":
        """The option, with its barrier as a knock-out."""
        exercise = exercise_of(option.exercise, option.maturity)
        return Claim(payoff_of(option, model), option.maturity, exercise, Corridor.of(option.barrier))

    def at_maturity(self, states: Array) -> Array:
        return self.units * self.payoff(states) + self.cash

    def at_barrier(self, states: Array) -> Array:
        """The rebate; but a holder who can exercises just before the hit, if that pays more."""
        return np.maximum(np.full(len(states), self.corridor.rebate), self.exercise.guaranteed(self.payoff, states))

    def magnitude(self, states: Array) -> float:
        """How large values near these states can be."""
        return float(max(self.payoff.magnitude(states), self.corridor.rebate, abs(self.cash))) or 1.0

    def forwards(self, model: Model, states: Array) -> Forwards:
        """Those of the spots on which the payoff depends."""
        return Forwards(model, self.maturity, states, self.payoff.depends_on)


def payoff_of(option: Option, model: Model) -> Payoff:
    """The payoff that an option's `payoff`, `strike`, `on` and `weights` spell, on this model's factors."""
    assets = asset_count(model)
    weights = np.zeros(len(model.factors))
    weights[:assets] = option.weights or 1.0
    sign, is_digital = _SIGN_AND_IS_DIGITAL[option.payoff]
    kind = _ON_SEVERAL_ASSETS.get(option.on, Basket) if assets > 1 else Basket
    return kind(
        sign=sign,
        strike=option.strike or 0.0,
        is_digital=is_digital,
        weights=weights,
        assets=assets,
        has_positive_spots=has_positive_spots(model),
    )
