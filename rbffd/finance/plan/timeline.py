"""A claim's life as intervals, each with its coefficients and the events at its end."""

import itertools
import math

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.market.curves import value_at
from rbffd.finance.market.dividends import drops_of
from rbffd.finance.models.base import Model
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.plan.records import Interval
from rbffd.finance.plan.zones import zone_ranges

_SAMPLED = (math.nan, math.nan, math.nan)
_OPEN = Corridor()

# Speed, measured on the honesty sweep: the steps at level 1 that balance the error of the nodes.
_STEPS = 0.8
_STEPS_WITH_OBSTACLE = 1.5
# Acceptance: refinement sees the error of an interval, however short, only if its steps multiply.
_LEAST_STEPS = 0.35
# Derived: a step leaves a sixth of the sharpest waves, which a jump is full of and gamma magnifies.
_MORE_STEPS_AFTER_JUMP = 1.6

Numbers = tuple[float, float, float]


def numbers_of(model: Model, changes: list[float]) -> list[Numbers] | None:
    """Return the variance, growth and short rate between each two changes; None unless the model is Black-Scholes."""
    if type(model) is not BlackScholes:  # a subclass may have other coefficients
        return None
    starts = changes[:-1]
    return [(value_at(model.volatility, time) ** 2, model.growth(time), value_at(model.rate, time)) for time in starts]


def timeline(model: Model, claim: Claim, changes: list[float], numbers: list[Numbers] | None = None) -> list[Interval]:
    """Return the intervals of a claim's life, from maturity back to today.

    changes: the model's `curve_times`. numbers: its coefficients between those, unless they are to be sampled.
    """
    maturity, exercise = claim.maturity, claim.exercise
    drops = drops_of(model.dividends, maturity)
    periods, gates = map(dict, claim.schedule)
    zones = zone_ranges(claim.note) if claim.note else {}
    times = sorted({*changes, *drops, *gates, *zones, *periods, *exercise.times}, reverse=True)
    steps = _STEPS_WITH_OBSTACLE if exercise.has_obstacle_before(maturity) else _STEPS
    has_jumps = claim.has_barrier or claim.payoff.has_jump
    intervals, piece = [], len(changes) - 2
    for end, start in itertools.pairwise(times[times.index(maturity) :]):
        while changes[piece] > start:
            piece -= 1
        variance, growth, rate = numbers[piece] if numbers else _SAMPLED
        corridor, gate = claim.corridor_at(start), gates.get(end, _OPEN)
        kept, cash = drops.get(end, (1.0, 0.0))
        has_obstacle = exercise.has_obstacle_before(end)
        may_exercise = not has_obstacle and exercise.allows(end) and (end < maturity or end in drops)
        is_observed = end == maturity or end in gates or end in zones
        is_singular = is_observed or may_exercise or (end in drops and (has_obstacle or claim.has_barrier))
        share = (end - start) / maturity
        count = max(steps * (math.sqrt(share) if is_singular else share), _LEAST_STEPS)
        if is_singular and has_jumps and not has_obstacle:
            count = _MORE_STEPS_AFTER_JUMP * (max(count, _STEPS) if start == 0 else count)
        is_graded = has_obstacle and is_singular  # an exercise boundary starts as the root of the time
        intervals.append(
            Interval(
                start,
                end,
                variance,
                growth,
                rate,
                corridor.lower,
                corridor.upper,
                has_obstacle,
                count,
                is_graded,
                False,
                kept,
                cash,
                gate.lower,
                gate.upper,
                may_exercise,
                *zones.get(end, (0, 0)),
            )
        )
    return intervals


def without_idle_rights(model: Model, claim: Claim, states: Array, numbers: list[Numbers] | None = None) -> Claim:
    """Return the claim without its obstacle if waiting never loses, as for a call on an asset without a yield.

    Exercise can then pay only just before a dividend. numbers: as `numbers_of` gives them, which saves time.
    """
    if claim.has_barrier or not claim.exercise.has_obstacle_before(claim.maturity):
        return claim
    if numbers:
        growths, rates = [[growth] for _, growth, _ in numbers], [rate for _, _, rate in numbers]
        dividend_times = list(drops_of(model.dividends, claim.maturity))
    else:  # the halves and doubles show whether growth and interest depend on the state
        forwards = claim.forwards(model, np.concatenate([states, 0.5 * states, 2 * states]))
        if not forwards.is_exact:
            return claim
        growths, rates = forwards.growths[:, 0].tolist(), forwards.rates[:, 0].tolist()
        dividend_times = [time for time, _ in forwards.dividends]
    if not claim.payoff.waiting_never_loses(growths, rates):
        return claim
    return Claim(claim.payoff, claim.maturity, claim.exercise.only_at([0.0, *dividend_times]))
