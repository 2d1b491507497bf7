"""The layout of one claim's nodes along the spot: the domain, where nodes crowd, and which spots must be nodes."""

import math
from typing import NamedTuple

from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model
from rbffd.finance.plan.pieces import pieces_of
from rbffd.finance.plan.reach import Coverage, Reach
from rbffd.finance.plan.records import Focus, Interval, Piece
from rbffd.finance.plan.singularities import NARROWEST, has_close_events, singularities_of, spread_until_first_event
from rbffd.finance.plan.zones import zones_of

# Beyond these a fixed line of nodes is the wrong tool: the general pipeline moves its nodes with the drift.
_MOST_PECLET = 20
_MOST_WIDTHS = 300  # that the spots, their drift and their dividends span
_MOST_DISCOUNT = 50  # and the most jumps that are expected
_LEAST_DEVIATION = 1e-5  # of the spot
_WIDEST_RANGE = 1e60

_PAYOFF_SHARE = 1e-3  # acceptance: of the tolerance, for the fit of a payoff
# Speed, in deviations.
_FARTHEST_FOCUS = 3.5  # from the spots
# Acceptance: even the first level must see each bump of the coefficients within so many deviations of the spots.
_BULK = 2.0
_AT_FEATURES = 2.5  # the width of the focus that sees them, over theirs
_SPARE_FOCUS = Focus(0.0, 0.0, math.inf)  # for today's exercise boundary, once a solve has found it


class Line(NamedTuple):
    """What the engine needs to solve one claim at any level. It serves under shifted models too.

    pieces: the payoff. zones: the rows of each state of a note.
    foci: where nodes crowd. pins: the spots that must be nodes, of which the first and the last end the domain.
    deviation, first_deviation: the standard deviation of the coordinate at maturity, and at the first event.
    """

    claim: Claim
    intervals: list[Interval]
    pieces: list[Piece]
    zones: list[list[list[float]]]
    foci: list[Focus]
    pins: list[float]
    deviation: float
    first_deviation: float
    peclet: float
    has_close_events: bool


def _suits_a_line(coverage: Coverage, reach: Reach, deviation: float, is_logarithmic: bool) -> bool:
    if not (reach.peclet <= _MOST_PECLET and max(reach.discount, reach.jumps) <= _MOST_DISCOUNT):
        return False
    if is_logarithmic:
        return deviation >= _LEAST_DEVIATION and 0 < reach.upper < _WIDEST_RANGE * reach.lower
    return deviation >= _LEAST_DEVIATION * max(-coverage.lowest, coverage.highest)


def line_of(claim: Claim, intervals: list[Interval], coverage: Coverage, reach: Reach, model: Model) -> Line | None:
    """Return the claim's line, or None if a fixed line of nodes does not suit it."""
    kind = model.factors[0].range
    is_logarithmic, deviation = kind == "positive", math.sqrt(sum(reach.variances))
    if not _suits_a_line(coverage, reach, deviation, is_logarithmic):
        return None

    # The nodes are even from `start` to `end`, where the drift and the dividends take today's spots.
    x = math.log if is_logarithmic else float
    lower, upper = max(reach.lower, claim.corridor.lower), min(reach.upper, claim.corridor.upper)
    lowest, highest, bottom, top = x(coverage.lowest), x(coverage.highest), x(lower), x(upper)
    after_dividends = coverage.lowest
    for interval in reversed(intervals):
        after_dividends = interval.kept * after_dividends - interval.cash
    start = max(x(after_dividends) + reach.fall, bottom) if after_dividends > lower else bottom
    end = min(highest + reach.rise, top)
    if end - start > _MOST_WIDTHS * deviation:
        return None

    width = min(deviation, top - bottom)
    foci, pins = [Focus(start, end, width)], [lower, upper]
    first_deviation = min(spread_until_first_event(intervals, reach.variances, model.smooth), width)
    if first_deviation < width / 2:
        foci.append(Focus(lowest, highest, max(first_deviation, (highest - lowest) / _MOST_WIDTHS)))
    if (finest := _AT_FEATURES * model._feature_width) < deviation:
        foci.append(Focus(start - _BULK * deviation, end + _BULK * deviation, finest))
    for spot, width, lasts in singularities_of(claim, intervals, reach.variances, reach.peclet):
        if lower <= spot <= upper:
            at = x(spot)
            if reach.jumps or max(start - at, at - end) < _FARTHEST_FOCUS * deviation:
                foci.append(Focus(at, at, width))
            if lasts:
                pins = sorted({*pins, spot})
    if reach.jumps:  # they reach a kink from afar, and it stays as narrow as the diffusion leaves it
        kinks = [x(spot) for spot in claim.payoff.kink_spots() if lower < spot < upper]
        foci += [Focus(at - reach.rise, at - reach.fall, deviation) for at in kinks if not start <= at <= end]
    if kind == "nonnegative" and lower == 0:
        foci.append(Focus(0.0, 0.0, NARROWEST * deviation))
    if intervals[0].has_obstacle:
        foci.append(_SPARE_FOCUS)

    pieces = pieces_of(
        claim.payoff, lower, upper, _PAYOFF_SHARE * coverage.relative_tolerance + 1e-14, coverage.magnitude
    )
    if pieces is None:
        return None
    # More steps are needed where the drift, the discount or the jumps act faster than the diffusion.
    pace = max((reach.rise - reach.fall) / deviation, reach.discount, reach.jumps, deviation if is_logarithmic else 0.0)
    if pace > 1:
        intervals = [each._replace(steps=each.steps * pace) for each in intervals]
    return Line(
        claim,
        intervals,
        pieces,
        zones_of(claim.note) if claim.note else [[]],
        foci,
        pins,
        deviation,
        first_deviation,
        reach.peclet,
        has_close_events(intervals, reach.variances),
    )
