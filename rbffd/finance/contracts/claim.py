"""A `Claim` is an option as the solvers see it: a payoff, rights of exercise and barriers, in place of words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.basket import Basket
from rbffd.finance.contracts.corridor import Corridor, Schedule, corridors_of
from rbffd.finance.contracts.exercise import EUROPEAN, Exercise, exercise_of
from rbffd.finance.contracts.general import Function, Nothing, Polyline, Tabulated
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.observations import Observations
from rbffd.finance.contracts.option import Option, PayoffTable
from rbffd.finance.contracts.payoff import Payoff
from rbffd.finance.contracts.rainbow import Rainbow
from rbffd.finance.models.base import Model, asset_count, has_positive_spots
from rbffd.finance.models.forwards import Forwards
from rbffd.finance.models.scales import deviations

_SIGN_AND_IS_DIGITAL = {"call": (1, False), "put": (-1, False), "digital_call": (1, True), "digital_put": (-1, True)}
_ON_SEVERAL_ASSETS = {"max": partial(Rainbow, side=1), "min": partial(Rainbow, side=-1)}


@dataclass(eq=False)
class Claim:
    """A right to `units` of the payoff plus `cash` at maturity, unless it is exercised or hits a barrier before.

    corridor, schedule: the barriers that hold at all times, and those that hold for a period or on a date.
    note: for a structured note, the observations at which it pays instead.
    knocks_in: whether hitting a barrier starts the claim. Otherwise that ends it.
    """

    payoff: Payoff
    maturity: float
    exercise: Exercise = EUROPEAN
    corridor: Corridor = Corridor()
    units: float = 1.0
    cash: float = 0.0
    schedule: Schedule = Schedule()
    note: Observations | None = None
    knocks_in: bool = False

    def __post_init__(self) -> None:
        self.has_barrier = self.corridor.lower > -math.inf or self.corridor.upper < math.inf or any(self.schedule)

    @staticmethod
    def of(option: Option, model: Model) -> "Claim":
        corridor, schedule = corridors_of(option.barrier, option.maturity)
        knocks_in = option.barrier is not None and option.barrier.knock == "in"
        payoff, exercise = payoff_of(option, model), exercise_of(option)
        return Claim(payoff, option.maturity, exercise, corridor, schedule=schedule, knocks_in=knocks_in)

    @staticmethod
    def of_note(note: Observations, size: float, factors: int) -> "Claim":
        """Return the claim of a note on one asset, whose payments are about `size`."""
        return Claim(Nothing(factors, 1, True, size), max(note.by_time), note=note)

    def surveyed(self, model: Model, states: Array) -> "Claim":
        """Return the claim with its payoff's kinks located, as far as they can be reached from these states."""
        if self.payoff.is_plain:
            return self
        return replace(self, payoff=self.payoff.surveyed(states, deviations(model, states[0], self.maturity)))

    def without_barrier(self) -> "Claim":
        return replace(self, corridor=Corridor(), schedule=Schedule(), knocks_in=False)

    def parity_knock_out(self) -> "Claim":
        """Return the knock-out that pays the payoff less the rebate. A European knock-in is the plain claim less it."""
        return replace(self, corridor=replace(self.corridor, rebate=0.0), cash=-self.corridor.rebate, knocks_in=False)

    def only_rebate(self) -> "Claim":
        """Return what a knock-in pays if its barrier is never hit."""
        return replace(self, exercise=EUROPEAN, units=0.0, cash=self.corridor.rebate, knocks_in=False)

    def corridor_at(self, time: float) -> Corridor:
        """Return the corridor that is watched continuously from this calendar time."""
        if not self.schedule.periods:
            return self.corridor
        return replace(self.schedule.period_at(time), rebate=self.corridor.rebate)

    @property
    def today(self) -> Corridor:
        """The corridor within which no barrier is hit today."""
        if not self.has_barrier:
            return self.corridor
        for time, gate in self.schedule.gates[:1]:
            if time == 0:
                return replace(gate, rebate=self.corridor.rebate)
        return self.corridor_at(0.0)

    @property
    def seams(self) -> list[float]:
        """The spots at which the price keeps a kink over time: barriers that step, and kinks of an obstacle."""
        spots = self.schedule.levels if self.schedule.periods else []
        if self.exercise.has_obstacle_before(self.maturity) and not self.payoff.is_plain:
            spots += self.payoff.kink_spots()
        return spots

    def observed_spots(self, time: float) -> list[float]:
        """Return the spots at which a note's observation at this time leaves a jump or a kink."""
        if self.note is None or time not in self.note.by_time:
            return []
        return [level * self.note.initial[0] for level in self.note.by_time[time].levels[1:]]

    def at_maturity(self, states: Array) -> Array:
        return self.units * self.payoff(states) + self.cash

    def at_barrier(self, states: Array, time: float) -> Array:
        """Return the value (n,) on hitting a barrier: the rebate, or the payoff if exercise pays more."""
        rebate = np.full(len(states), self.corridor.rebate)
        return np.maximum(rebate, self.exercise.guaranteed(self.payoff, states, time))

    def magnitude(self, states: Array) -> float:
        """Return the scale of the claim's values near these states, against which errors are measured."""
        return float(max(self.payoff.magnitude(states), self.corridor.rebate, abs(self.cash))) or 1.0

    def is_convex_under(self, model: Model) -> bool:
        """Return whether the price is known to be convex in the spots."""
        return model.scales and self.payoff.is_convex and not (model.dividends or self.has_barrier)

    def forwards(self, model: Model, states: Array) -> Forwards:
        """Return the forwards of the spots on which the payoff depends."""
        return Forwards(model, self.maturity, states, self.payoff.depends_on)


def payoff_of(option: Option | Note, model: Model) -> Payoff:
    """Return the payoff that an option's `payoff`, `strike`, `on` and `weights` describe, on this model's factors."""
    assets = asset_count(model)
    if isinstance(option, Note):
        return Nothing(len(model.factors), assets, True, option.size)
    if not isinstance(option.payoff, str):
        return _without_strike(option, model)
    weights = _weights(option.weights, assets, len(model.factors))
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


@lru_cache(maxsize=64)
def _weights(given: Sequence[float] | None, assets: int, factors: int) -> Array:
    weights = np.zeros(factors)
    weights[:assets] = given or 1.0
    return weights


def _without_strike(option: Option, model: Model) -> Payoff:
    assets = asset_count(model)
    shared = len(model.factors), assets, has_positive_spots(model), 1.0
    if callable(option.payoff):
        return Function(*shared, option.payoff)
    assert isinstance(option.payoff, PayoffTable)
    line = Polyline(option.payoff)
    if assets == 1 and option.on != "basket":
        return Tabulated(*shared, line)
    if option.on == "basket":
        return Function(*shared, lambda *spots: line(np.dot(option.weights or (), spots)))
    extreme = np.max if option.on == "max" else np.min
    return Function(*shared, lambda *spots: line(extreme(spots, axis=0)))


def scales_with_strike(model: Model, option: Option | Note) -> bool:
    """Return whether the option at a strike c K and spots c S is worth a power of c times that at K and S."""
    if isinstance(option, Note):
        return False
    has_amounts = option.barrier or option.mean_so_far or any([each.cash for each in model.dividends])
    return model.scales and isinstance(option.payoff, str) and not has_amounts
