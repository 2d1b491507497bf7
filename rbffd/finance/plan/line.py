"""One claim on its line of nodes along the spot: the domain, the foci and the pins."""

import math
from typing import NamedTuple

from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model
from rbffd.finance.plan.pieces import pieces_of
from rbffd.finance.plan.reach import Coverage, Reach
from rbffd.finance.plan.records import Focus, Interval, Piece
from rbffd.finance.plan.singularities import has_close_events, singularities_of, spread_until_first_event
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
_NARROWEST_FOCUS = 1e-3
_BULK = 2.0  # acceptance: within so many, even the first level sees each bump of the coefficients,
_AT_FEATURES = 2.5  # by a focus of so many times their width
_SPARE_FOCUS = Focus(0.0, 0.0, math.inf)  # for today's exercise boundary, once a solve has found it


class Line(NamedTuple):
    """It serves under shifted models too.

    zones: the rows of each state of a note.
    deviation, first_deviation: those of the coordinate by maturity, and by the first event.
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


def line_of(claim: Claim, intervals: list[Interval], coverage: Coverage, reach: Reach, model: Model) -> Line | None:
    """None if no such line suits."""
    kind = model.factors[0].range
    is_logarithmic, deviation = kind == "positive", math.sqrt(sum(reach.variances))
    if not (reach.peclet <= _MOST_PECLET and max(reach.discount, reach.jumps) <= _MOST_DISCOUNT):
        return None
    if deviation < _LEAST_DEVIATION * (1 if is_logarithmic else max(-coverage.lowest, coverage.highest)):
        return None
    if is_logarithmic and not 0 < reach.upper < _WIDEST_RANGE * reach.lower:
        return None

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
    width, narrowest = min(deviation, top - bottom), _NARROWEST_FOCUS * deviation
    foci, pins = [Focus(start, end, width)], [lower, upper]
    first_deviation = min(max(spread_until_first_event(intervals, reach, model.smooth), narrowest), width)
    if first_deviation < width / 2:
        foci.append(Focus(lowest, highest, max(first_deviation, (highest - lowest) / _MOST_WIDTHS)))
    if (finest := _AT_FEATURES * model._feature_width) < deviation:
        foci.append(Focus(start - _BULK * deviation, end + _BULK * deviation, finest))
    for spot, width, lasts in singularities_of(claim, intervals, reach):
        if lower <= spot <= upper:
            at = x(spot)
            if reach.jumps or max(start - at, at - end) < _FARTHEST_FOCUS * deviation:
                foci.append(Focus(at, at, max(width, narrowest)))
            if lasts:
                pins = sorted({*pins, spot})
    if reach.jumps:  # they reach a kink from afar, and it stays as narrow as the diffusion leaves it
        kinks = [x(spot) for spot in claim.payoff.kink_spots() if lower < spot < upper]
        foci += [Focus(at - reach.rise, at - reach.fall, deviation) for at in kinks if not start <= at <= end]
    if kind == "nonnegative" and lower == 0:
        foci.append(Focus(0.0, 0.0, narrowest))
    if claim.exercise.has_free_boundary:
        foci.append(_SPARE_FOCUS)

    pieces = pieces_of(
        claim.payoff, lower, upper, _PAYOFF_SHARE * coverage.relative_tolerance + 1e-14, coverage.magnitude
    )
    if pieces is None:
        return None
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
        has_close_events(intervals, reach),
    )
