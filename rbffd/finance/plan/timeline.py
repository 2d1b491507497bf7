"""A claim's life as intervals, each with its coefficients and the events at its end."""

import math
from collections.abc import Sequence

import numpy as np

from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.market.dividends import Dividend
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import Interval

_UNIT_SPOT = np.ones((1, 1))
_OPEN = Corridor()

# Speed, measured on the honesty sweep: the steps at level 1 that balance the error of the nodes.
_STEPS = 0.8
_STEPS_WITH_OBSTACLE = 1.7
# Acceptance: refinement sees the error of an interval, however short, only if its steps multiply.
_LEAST_STEPS = 0.35
# Derived: a step leaves a sixth of the sharpest waves, which a jump is full of and gamma magnifies.
_MORE_STEPS_AFTER_JUMP = 1.6

Numbers = tuple[float, float, float]


def is_lognormal(model: Model) -> bool:
    """Whether three numbers give the coefficients of each interval. A subclass does not inherit that promise."""
    is_promised = model.constant_in_time and vars(type(model)).get("scales", False)
    return is_promised and len(model.factors) == 1 and model.factors[0].range == "positive"


def numbers_at(model: Model, time: float) -> Numbers:
    """The variance, the growth and the short rate of a lognormal model."""
    covariance, drift = model.covariance(_UNIT_SPOT, time), model.drift(_UNIT_SPOT, time)
    return _number(covariance[0][0]), _number(drift[0]), _number(model.discount(_UNIT_SPOT, time))  # type: ignore[index]


def _number(given: object) -> float:
    return given.item() if isinstance(given, np.ndarray) else float(given)  # type: ignore[arg-type]


def timeline(model: Model, claim: Claim, changes: list[float], numbers: list[Numbers]) -> list[Interval]:
    """From maturity back to today. changes: the model's `curve_times`. numbers: its coefficients between those."""
    maturity, exercise = claim.maturity, claim.exercise
    drops = drops_of(model.dividends, maturity)
    gates, periods = dict(claim.schedule.gates), dict(claim.schedule.periods)
    times = sorted({*changes, *drops, *gates, *periods, *exercise.dates, exercise.start}, reverse=True)
    times = [time for time in times if time <= maturity]
    steps = _STEPS_WITH_OBSTACLE if exercise.has_free_boundary else _STEPS
    intervals, piece = [], len(numbers) - 1
    for k in range(len(times) - 1):
        end, start = times[k], times[k + 1]
        while changes[piece] > start:
            piece -= 1
        corridor, gate = claim.corridor_at(start), gates.get(end, _OPEN)
        kept, cash = drops.get(end, (1.0, 0.0))
        has_obstacle = exercise.lasts_before(end)
        may_exercise = exercise.allows(end) and not has_obstacle and (k > 0 or end in drops)
        is_singular = k == 0 or end in gates or may_exercise or (end in drops and (has_obstacle or claim.has_barrier))
        share = (end - start) / maturity
        own_steps = max(steps * (math.sqrt(share) if is_singular else share), _LEAST_STEPS)
        if is_singular and (claim.payoff.has_jump or claim.has_barrier) and not has_obstacle:
            own_steps = _MORE_STEPS_AFTER_JUMP * (max(own_steps, _STEPS) if start == 0 else own_steps)
        is_graded = has_obstacle and is_singular  # an exercise boundary starts as the root of the time
        intervals.append(
            Interval(
                *(start, end, *numbers[piece]),
                *(corridor.lower, corridor.upper, has_obstacle, own_steps, is_graded, False),
                *(kept, cash, gate.lower, gate.upper, may_exercise),
            )
        )
    return intervals


def drops_of(dividends: Sequence[Dividend], maturity: float) -> dict[float, tuple[float, float]]:
    """By time, the share of the spot that is kept and the cash that is then taken, with those of one time as one."""
    drops: dict[float, tuple[float, float]] = {}
    for dividend in dividends:
        if dividend.time <= maturity:
            kept, cash = drops.get(dividend.time, (1.0, 0.0))
            share = 1 - (dividend.proportion or 0.0)
            drops[dividend.time] = kept * share, cash * share + (dividend.cash or 0.0)
    return drops
