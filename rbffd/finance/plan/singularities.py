"""Where a price on one asset is not smooth. Both solvers crowd their nodes there.

All of it is read from a claim's timeline. `variances` are those that the coordinate gains in each interval.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from rbffd.finance.contracts.claim import Claim
from rbffd.finance.plan.records import Interval

# Widths of singularities. They bear on speed, and were measured on the honesty sweep.
_AT_EVENT = 2.0  # in deviations until the next event
_AT_OBSTACLE = 0.7  # in deviations of the whole life
_AT_CLIPPED_JUMP = 0.05  # as a share of the width of a jump that no obstacle clips
NARROWEST = 1e-3  # in deviations of the whole life, however close two events are
_AT_BEND = 0.05  # at least, in deviations of the whole life: a smile is narrow at short times
_BOUNDARY_LAYER = 0.5  # in variance / drift: the thickness of the layer in which a price settles against the drift
# Acceptance, measured: a kink that has spread by fewer deviations is still narrower than a coarse cell.
_CLOSE = 0.2


class Singularity(NamedTuple):
    """A spot at which the price changes over a short `width`, in the coordinate. If it `lasts`, it needs a node."""

    spot: float
    width: float
    lasts: bool


def singularities_of(
    claim: Claim, intervals: list[Interval], variances: list[float], peclet: float
) -> list[Singularity]:
    """Return the singularities that barriers, events and an obstacle leave.

    A kink of the payoff counts only if an obstacle or an event meets it. Otherwise it is smoothed, and soon spreads.
    peclet: drift × deviation / variance, which makes boundary layers thin.
    """
    last = intervals[0]
    if len(intervals) == 1 and not (last.has_obstacle or claim.has_barrier):
        return []
    deviation = math.sqrt(sum(variances))
    layer = deviation * _BOUNDARY_LAYER / max(peclet, _BOUNDARY_LAYER)
    found = []
    if last.has_obstacle:
        width = min(_AT_OBSTACLE * deviation, layer)
        found += [Singularity(spot, width, not claim.payoff.is_plain) for spot in claim.payoff.kink_spots()]
    if len(intervals) > 1 and _is_event(intervals[1]) and (spread := math.sqrt(variances[0])) < _CLOSE * deviation:
        found += [Singularity(spot, _AT_EVENT * spread, False) for spot in claim.payoff.kink_spots()]
    if claim.has_barrier or claim.note:
        narrowest: dict[tuple[float, bool], float] = {}
        for spot, width, lasts in _at_levels(claim, intervals, variances, layer):
            narrowest[spot, lasts] = min(narrowest.get((spot, lasts), width), width)
        found += [Singularity(spot, width, lasts) for (spot, lasts), width in narrowest.items()]
    least = NARROWEST * deviation
    return [each if each.width >= least else each._replace(width=least) for each in found]


def _at_levels(
    claim: Claim, intervals: list[Interval], variances: list[float], layer: float
) -> Iterator[tuple[float, float, bool]]:
    """Yield a singularity for each jump at a barrier or a note's level, which spreads only until the next event."""
    deviation, later = math.sqrt(sum(variances)), intervals[0]
    for interval, variance in zip(intervals, variances, strict=True):
        width = min(_AT_EVENT * math.sqrt(variance), deviation)
        barriers = interval.lower, interval.upper
        if interval is later or _is_event(interval) or barriers != (later.lower, later.upper):
            for spot in filter(math.isfinite, barriers):
                yield spot, min(width, layer), True
        gates = claim.observed_spots(interval.end) if claim.note else (interval.gate_lower, interval.gate_upper)
        for spot in filter(math.isfinite, gates):
            yield spot, width, False
        if interval.has_obstacle:  # which clips the ripples of a smoothed jump, and so spoils its moments
            for spot in _jumps(interval, later):
                yield spot, _AT_CLIPPED_JUMP * width, False
        later = interval


def _jumps(interval: Interval, later: Interval) -> list[float]:
    """Return the spots at which the event that ends an interval knocks the claim out, by a gate or a dividend."""
    levels = [interval.gate_lower, interval.gate_upper]
    if interval.cash != 0 or interval.kept != 1:
        levels += [later.lower, later.upper]
    return [(level + interval.cash) / interval.kept for level in levels if math.isfinite(level) and interval.kept > 0]


def _is_event(interval: Interval) -> bool:
    """Return whether the interval ends with a right of exercise or a dividend."""
    return interval.may_exercise or interval.cash != 0 or interval.kept != 1


def event_jumps(intervals: list[Interval], variances: list[float]) -> list[Singularity]:
    """Return the jumps that events leave. Each is as wide as the price's layer at the barrier has grown by then."""
    found, least = [], NARROWEST * math.sqrt(sum(variances))
    for k, interval in enumerate(intervals[1:]):
        width = max(_AT_EVENT * math.sqrt(variances[k]), least)
        found += [Singularity(spot, width, False) for spot in _jumps(interval, intervals[k])]
    return found


def has_clipped_jump(intervals: list[Interval]) -> bool:
    """Return whether a jump in the price meets an obstacle."""
    return any(each.has_obstacle and _jumps(each, intervals[max(k - 1, 0)]) for k, each in enumerate(intervals))


def has_close_events(intervals: list[Interval], variances: list[float]) -> bool:
    """Return whether a right of exercise or a dividend meets the kink of the event after it, before that has spread."""
    if len(intervals) == 1:
        return False
    spread, least = 0.0, _CLOSE**2 * sum(variances)
    for interval, variance in zip(intervals[1:], variances, strict=False):
        spread += variance
        if _is_event(interval) and spread < least:
            return True
        if interval.may_exercise:
            spread = 0.0
    return False


def spread_until_first_event(intervals: list[Interval], variances: list[float], is_smooth: bool) -> float:
    """Return the deviation from today to the first event that leaves a kink or a jump: the scale of today's price.

    is_smooth: whether the model's coefficients are. If not, their breakpoints count as such events.
    """
    if len(intervals) == 1:
        return math.sqrt(variances[0])
    variance, least_at_bend = 0.0, _AT_BEND**2 * sum(variances)
    for k in range(len(intervals) - 1, -1, -1):
        interval, variance = intervals[k], variance + variances[k]
        has_gate = interval.gate_lower > -math.inf or interval.gate_upper < math.inf or interval.stop_zone > 0
        has_right = interval.may_exercise or interval.is_graded
        if has_gate or has_right or (not is_smooth and variance > least_at_bend):
            break
    return math.sqrt(max(variance, NARROWEST**2 * sum(variances)))
