"""Where a price is not smooth. The nodes, and the order at which errors fall, follow from that."""

import math
from typing import NamedTuple

from rbffd.finance.contracts.claim import Claim
from rbffd.finance.plan.reach import Reach
from rbffd.finance.plan.records import Interval

# All for speed, measured on the honesty sweep.
_AT_GATE = 2.0  # the width, in deviations since the event before
_AT_OBSTACLE = 0.7  # in deviations of the whole life
_AT_CLIPPED_JUMP = 0.05  # the same, or as a share of that at a gate
_AT_BEND = 0.05  # the same, at least: a smile is narrow at short times
_LAYER = 0.5  # in variance / drift: the thickness of the layer in which a price settles against the drift
# Acceptance, measured: a kink that has spread by fewer deviations is still narrower than a coarse cell.
_CLOSE = 0.2


class Singularity(NamedTuple):
    """At this spot the price changes over `width`, in the coordinate. If it `lasts`, a node must lie there."""

    spot: float
    width: float
    lasts: bool


def singularities_of(claim: Claim, intervals: list[Interval], reach: Reach) -> list[Singularity]:
    """The kinks of a payoff are not among them unless it is an obstacle: they are smoothed, and soon spread."""
    if len(intervals) == 1 and not (claim.exercise.has_free_boundary or claim.has_barrier):
        return []
    deviation = math.sqrt(sum(reach.variances))
    layer = min(deviation, _LAYER * deviation / reach.peclet) if reach.peclet else deviation
    found = []
    if claim.exercise.has_free_boundary:
        width = min(_AT_OBSTACLE * deviation, layer)
        found += [Singularity(spot, width, not claim.payoff.is_plain) for spot in claim.payoff.kink_spots()]
    if len(intervals) > 1 and _is_event(intervals[1]) and (last := math.sqrt(reach.variances[0])) < _CLOSE * deviation:
        found += [Singularity(spot, _AT_GATE * last, False) for spot in claim.payoff.kink_spots()]
    if not (claim.has_barrier or claim.note):
        return found
    widths: dict[tuple[float, bool], float] = {}
    for k, (interval, variance) in enumerate(zip(intervals, reach.variances, strict=True)):
        later = intervals[max(k - 1, 0)]
        has_jump = k == 0 or _is_event(interval) or (interval.lower, interval.upper) != (later.lower, later.upper)
        width = _AT_GATE * math.sqrt(variance)
        for spot in (interval.lower, interval.upper) if has_jump and claim.has_barrier else ():
            widths[spot, True] = min(widths.get((spot, True), layer), width)
        for spot in claim.observed_spots(interval.end) if claim.note else (interval.gate_lower, interval.gate_upper):
            widths[spot, False] = min(widths.get((spot, False), deviation), width)
        if interval.has_obstacle:  # which clips the ripples of a smoothed jump, and so spoils its moments
            widths.update(
                dict.fromkeys(
                    [(spot, False) for spot in _jumps(interval, later)], _AT_CLIPPED_JUMP * min(width, deviation)
                )
            )
    return found + [Singularity(spot, width, lasts) for (spot, lasts), width in widths.items() if math.isfinite(spot)]


def _jumps(interval: Interval, later: Interval) -> list[float]:
    """The spots at which the event that ends an interval cuts the price off: at a gate, or by a drop past a barrier."""
    levels = [interval.gate_lower, interval.gate_upper]
    if interval.cash != 0 or interval.kept != 1:
        levels += [later.lower, later.upper]
    return [(level + interval.cash) / interval.kept for level in levels if math.isfinite(level) and interval.kept > 0]


def has_clipped_jump(intervals: list[Interval]) -> bool:
    return any(each.has_obstacle and _jumps(each, intervals[max(k - 1, 0)]) for k, each in enumerate(intervals))


def has_close_events(intervals: list[Interval], reach: Reach) -> bool:
    """Whether a right of exercise or a dividend meets the kink of the event after it, before that has spread."""
    if len(intervals) == 1:
        return False
    spread, least = 0.0, _CLOSE**2 * sum(reach.variances)
    for k, interval in enumerate(intervals[1:]):
        spread += reach.variances[k]
        if _is_event(interval) and spread < least:
            return True
        if interval.may_exercise:
            spread = 0.0
    return False


def _is_event(interval: Interval) -> bool:
    return interval.may_exercise or interval.cash != 0 or interval.kept != 1


def spread_until_first_event(intervals: list[Interval], reach: Reach, is_smooth: bool) -> float:
    """The deviation from today to the first event that leaves a kink or a jump, or to a bend of rough coefficients."""
    if len(intervals) == 1:
        return math.sqrt(reach.variances[0])
    variance, least_at_bend = 0.0, _AT_BEND**2 * sum(reach.variances)
    for k in range(len(intervals) - 1, -1, -1):
        interval, variance = intervals[k], variance + reach.variances[k]
        has_gate = interval.gate_lower > -math.inf or interval.gate_upper < math.inf or interval.stop_zone > 0
        has_right = (
            interval.may_exercise or interval.is_graded or (intervals[k - 1].has_obstacle and not interval.has_obstacle)
        )
        if has_gate or has_right or (not is_smooth and variance > least_at_bend):
            break
    return math.sqrt(variance)
