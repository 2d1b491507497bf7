"""Where nodes crowd along each axis: at the payoff's kinks, at the claim's singularities, and around today's states.

Widths are in standard deviations of the state unless they say otherwise, and weights are relative to that of a kink.
All these constants are empirical.
"""

import functools
import itertools
import math
from typing import NamedTuple

from rbffd.finance.grid.axis_range import AxisRange, Sides
from rbffd.finance.grid.resolution import MAX_DEVIATIONS_TRAVELLED, Resolution
from rbffd.finance.grid.truncation import LEAST_WIDTH, Truncation
from rbffd.finance.models.base import has_positive_spots
from rbffd.finance.plan.singularities import NARROWEST, event_jumps, singularities_of, spread_until_first_event
from rbffd.space.coordinates import Cluster

# Across kinks.
_KINK_WIDTH = 1.2
_WIDEST = 1.5  # in a logarithm: the payoff bends on this scale however far the state spreads
_KINK_REACHES = 1.3  # a kink further from the core than this many reaches gets no cluster
_SHARPENING = 1.35  # times the central deviation over the largest: a kink stays sharp where the volatility is low
_SHARPEST = 0.12

# At singularities.
_LASTING_WIDTH = 0.5  # of a singularity's own, for one that lasts
_WIDTHS_FROM_BARRIER_TO_KINK = 3  # or else a smoothed kink or jump would reach through the barrier
_SINGULAR_WEIGHT = 0.7
_LEAST_TOP_UP = 0.3  # of a cluster's weight: a smaller addition is not worth another cluster
_SOON = 0.5  # of the deviation: an event within this leaves today's price sharper than the payoff's kinks are
SAME_SEAM = 1e-9  # two that are no further apart are one; not in deviations

# Along the way of a kink that the drift carries.
_LONG_TRAVEL = 3
_WEIGHT_PER_DEVIATION_TRAVELLED = 0.25

# Along the way of an exercise boundary. The centre and the width are shares of that way.
_BOUNDARY_SPEED = 2  # in deviations, until it nears the perpetual boundary
_BOUNDARY_CENTRE, _BOUNDARY_WIDTH = 0.75, 0.4  # its error counts most at the end of its way
_FANNED_CENTRE, _FANNED_WIDTH = 0.5, 0.9  # a random volatility fans the boundary out

# Along the other axes.
_CROSS_WIDTH = 2
_MARGINS_TO_ZERO = 1.35  # a variance whose margin comes this near to 0 is solved down to 0
_WIDTH_AT_ZERO = 0.5  # of the usual variance
_WIDTH_AT_ZERO_WITH_BARRIER = 0.1  # the solution is singular where a barrier meets a variance of 0

# For kinks that no coordinate follows, and for one that stays.
_CORNER_WIDTH, _CORNER_WEIGHT = 2.5, 1.7
_RIDGE_WIDTH, _RIDGE_WEIGHT = 0.02, 0.6


class ClusteredAxis(NamedTuple):
    """The clusters along an axis, and its range, which is widened to hold them.

    scale: the length over which the solution may change near the states today, if that is less than a deviation.
    """

    clusters: list[Cluster]
    range: AxisRange
    scale: float = math.inf


def clustered(truncation: Truncation, resolution: Resolution, axis: int) -> ClusteredAxis:
    """Return the clusters along one of the payoff's coordinates."""
    along = truncation.axes[axis]
    if axis == 1 and truncation.has_ridge and along.is_within(0.0, 1):
        return ClusteredAxis([Cluster(0.0, _RIDGE_WIDTH * along.deviation, _RIDGE_WEIGHT)], along.including([0.0]))
    if truncation.claim.payoff.has_corners:
        around = _around_core(along, _CORNER_WIDTH * along.deviation, _CORNER_WEIGHT)
        return _sharp_today(truncation, around, along.core, _KINK_WIDTH * along.deviation)
    if axis == 0:
        return _graded_to_seams(truncation, resolution, _across_kinks(truncation))
    if axis < truncation.assets:
        return _around_core(along, _CROSS_WIDTH * along.deviation, resolution.spot_weight * (1 + along.deviation))
    if along.limits.lower == 0 and along.core.lower < _MARGINS_TO_ZERO * along.margin.lower:
        return _at_zero(truncation, axis, resolution.factor_weight)
    return _around_core(along, _CROSS_WIDTH * along.deviation, resolution.factor_weight)


def _around_core(along: AxisRange, width: float, weight: float) -> ClusteredAxis:
    """Return one cluster that covers the core, the drift's way from it, and `width` beyond."""
    visited = along.core.widened(along.travel)
    return ClusteredAxis([Cluster(visited.middle, width + visited.length / 2, weight)], along)


def _at_zero(truncation: Truncation, axis: int, weight: float) -> ClusteredAxis:
    """Return a cluster at 0 for a factor such as a variance, since the solution changes fastest there."""
    along = truncation.axes[axis]
    usual = max(truncation.paths.central[:, :, axis].max(axis=0).min(), LEAST_WIDTH)
    share = _WIDTH_AT_ZERO_WITH_BARRIER if truncation.claim.has_barrier else _WIDTH_AT_ZERO
    down_to_zero = along._replace(margin=Sides(math.inf, along.margin.upper))
    return ClusteredAxis([Cluster(0.0, share * usual, weight)], down_to_zero)


def _across_kinks(truncation: Truncation) -> ClusteredAxis:
    """Return the first axis, with clusters at kinks, at singularities and along the drift's way."""
    along, claim, width = truncation.axes[0], truncation.claim, _kink_width(truncation)
    kinks = [truncation.position(spot) for spot in claim.payoff.kink_spots()]
    kinks = kinks or [0.0 if claim.payoff.is_plain else along.core.middle]
    wanted = [cluster for kink in kinks for cluster in _from_kink(truncation, kink, width)]
    wanted += [Cluster(kink, width, _SINGULAR_WEIGHT) for kink in _kinks_of_events(truncation)]

    variances = truncation.spread_over_time(width / _KINK_WIDTH)
    peclet = max(along.travel) / along.deviation
    jumps = event_jumps(truncation.intervals, variances)
    smoothed = [*kinks, *(truncation.position(jump.spot) for jump in jumps)]
    for spot, narrow, lasts in singularities_of(claim, truncation.intervals, variances, peclet) + jumps:
        position = truncation.position(spot)
        if lasts:
            narrow *= _LASTING_WIDTH
        elif len(truncation.intervals) == 1:  # an obstacle's kink that no event renews has its clusters already
            continue
        if position in along.barriers:
            gaps = [abs(position - each) for each in smoothed if abs(position - each) > NARROWEST * width]
            narrow = min(narrow, min(gaps, default=math.inf) / _WIDTHS_FROM_BARRIER_TO_KINK)
        wanted.append(Cluster(position, narrow, _SINGULAR_WEIGHT))

    def matters(cluster: Cluster) -> bool:
        is_alive = along.barriers.lower <= cluster.centre <= along.barriers.upper
        return is_alive and (cluster.centre in along.barriers or along.is_within(cluster.centre, _KINK_REACHES))

    clusters: list[Cluster] = functools.reduce(_topped_up, filter(matters, wanted), [])
    if not clusters:
        return ClusteredAxis([Cluster(along.core.middle, max(width, along.core.length / 4), 1.0)], along)
    widened = along.including(cluster.centre for cluster in clusters)
    if peclet > _LONG_TRAVEL:
        clusters.append(_along_travel(along, widened.core))
    return _sharp_today(truncation, ClusteredAxis(clusters, widened), along.core, width)


def _kink_width(truncation: Truncation) -> float:
    """Return how far a kink of the payoff has spread by today, along the first axis."""
    width, paths = _KINK_WIDTH * truncation.axes[0].deviation, truncation.paths
    if truncation.factors > truncation.assets:
        central_share = math.sqrt(paths.covariance[0, 0] / (paths.peak_variance + 1e-300))
        width *= min(max(_SHARPENING * central_share, _SHARPEST), 1)
    return min(width, _WIDEST) if has_positive_spots(truncation.model) else width


def _from_kink(truncation: Truncation, kink: float, width: float) -> list[Cluster]:
    """Return a cluster at a kink, or along the way of the exercise boundary that starts from it.

    Under constant coefficients, the boundary of a put that earns the yield r and gives up q starts at K min(1, r / q).
    It approaches that of the perpetual put, K γ / (1 + γ), where ½ σ² γ² - (r - q - ½ σ²) γ - r = 0.
    """
    claim, forwards, deviation = truncation.claim, truncation.forwards, truncation.axes[0].deviation
    rate = forwards.rates[-1][0]
    earned, given_up = claim.payoff.exercise_yields(rate, rate - forwards.growths[-1][0, : truncation.assets].mean())
    if not (truncation.intervals[0].has_obstacle and has_positive_spots(truncation.model) and earned > 1e-12):
        return [Cluster(kink, width, 1.0)]
    variance = deviation**2 / claim.maturity
    drift = earned - given_up - variance / 2
    gamma = 2 * earned / max(math.sqrt(drift**2 + 2 * earned * variance) - drift, 1e-15)
    start = math.log(max(given_up / earned, 1))
    whole_way = max(math.log1p(1 / gamma) - start, 1e-3 * LEAST_WIDTH)
    length = -whole_way * math.expm1(-_BOUNDARY_SPEED * deviation / whole_way)

    is_fanned = truncation.factors > truncation.assets
    centre, spread = (_FANNED_CENTRE, _FANNED_WIDTH) if is_fanned else (_BOUNDARY_CENTRE, _BOUNDARY_WIDTH)
    along_way = Cluster(kink + start + centre * length, min(spread * length, _WIDEST), 1.0)
    return [along_way, Cluster(kink, width, 1.0)] if start > length / 2 else [along_way]


def _kinks_of_events(truncation: Truncation) -> list[float]:
    """Return the positions of the kinks at the first date of exercise and before all dividends, and that of ruin."""
    claim, dividends = truncation.claim, truncation.forwards.dividends
    spots = list(claim.payoff.kink_spots())
    found = [(spot, date) for date in claim.exercise.dates[:1] for spot in spots]
    if dividends:
        for _, dividend in reversed(dividends):
            spots = [dividend.before(spot) for spot in spots]
        spots.append(max(dividend.cash or 0 for _, dividend in dividends))
        found += [(spot, dividends[0][0]) for spot in spots if spot > 0]
    velocity = truncation.velocity[0]
    return [truncation.position(spot * math.exp(velocity * (claim.maturity - time))) for spot, time in found]


def _along_travel(along: AxisRange, core_with_kinks: Sides) -> Cluster:
    """Return a cluster that gives even nodes along the whole way of a kink that the drift carries far."""
    travel = max(along.travel)
    heading = 1 if along.travel.upper > along.travel.lower else -1
    midway = core_with_kinks.clip(along.core.middle + heading * travel / 2)
    deviations = min(travel / along.deviation, MAX_DEVIATIONS_TRAVELLED)
    return Cluster(midway, (travel + along.core.length) / 2, _WEIGHT_PER_DEVIATION_TRAVELLED * deviations)


def _sharp_today(truncation: Truncation, axis: ClusteredAxis, core: Sides, width: float) -> ClusteredAxis:
    """Add a cluster at the states if an early event leaves the price there much sharper than a kink of this width."""
    scale = spread_until_first_event(truncation.intervals, truncation.spread_over_time(width), truncation.model.smooth)
    if scale >= _SOON * width:
        return axis
    at_states = Cluster(core.middle, core.length / 2 + scale, _SINGULAR_WEIGHT)
    return ClusteredAxis(_topped_up(axis.clusters, at_states), axis.range, scale)


def _graded_to_seams(truncation: Truncation, resolution: Resolution, axis: ClusteredAxis) -> ClusteredAxis:
    """Add a cluster between each two seams, since a stencil must fit there however close they are."""
    positions = {truncation.position(spot) for spot in truncation.claim.seams}
    if not positions:
        return axis
    weight = resolution.discretization.least_intervals * resolution.first_spacing() / (2 * math.asinh(1))
    clusters = axis.clusters
    for lower, upper in itertools.pairwise(sorted(filter(math.isfinite, {*positions, *axis.range.barriers}))):
        if upper - lower > SAME_SEAM and axis.range.is_within(lower, _KINK_REACHES):
            clusters = _topped_up(clusters, Cluster((lower + upper) / 2, (upper - lower) / 2, weight))
    return axis._replace(clusters=clusters)


def _topped_up(clusters: list[Cluster], wanted: Cluster) -> list[Cluster]:
    """Add as much of a cluster as it takes to bring the nodes at its centre as close as it alone would."""
    density = sum(each.weight / math.hypot(wanted.centre - each.centre, each.width) for each in clusters)
    weight = wanted.weight - density * wanted.width
    return [*clusters, wanted._replace(weight=weight)] if weight > _LEAST_TOP_UP * wanted.weight else clusters
