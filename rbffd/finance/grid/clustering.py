"""Where nodes crowd along each axis.

Widths are in standard deviations of the state unless they say otherwise, and weights are relative to that of a kink.
All these constants are empirical.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from rbffd.finance.grid.axis_range import AxisRange, Sides
from rbffd.finance.grid.resolution import MAX_DEVIATIONS_TRAVELLED, Resolution
from rbffd.finance.grid.truncation import LEAST_WIDTH, Truncation
from rbffd.finance.models.base import coefficients, has_positive_spots, violates_feller
from rbffd.finance.models.breakpoints import MOMENT
from rbffd.space.coordinates import Cluster

# Across kinks.
_KINK_WIDTH = 1.2
_WIDEST = 1.5  # in a logarithm: the payoff bends on this scale however far the state spreads
_KINK_REACHES = 1.3  # a kink further from the core than this many reaches gets no cluster
_EVENT_WEIGHT = 0.7
_SHARPENING = 1.35  # times the central deviation over the largest: a kink stays sharp where the volatility is low
_SHARPEST = 0.12

# For events that come soon after today, or soon before maturity. All are shares of the kink's width.
_SOON = 0.5
_LEAST_SPREAD_OF_KINK = 2  # times the root of the tolerance, which is relative to the time value
_LEAST_SPREAD_OF_JUMP = 30  # times the relative tolerance
_SPREAD_FROM_SINGULAR_START = 0.1  # as of a local volatility whose skew grows without bound towards today
_LEAST_TOP_UP = 0.3  # of an event's weight
_MOST_MOVES = 2  # of a sharp kink by dividends, that are followed

# At barriers.
_BARRIER_WIDTH = 0.5  # of the kink's width, or of the boundary layer
_BARRIER_WIDTH_WITH_MORE_FACTORS = 0.15
_BARRIER_WEIGHT = 0.7
_WIDTHS_FROM_BARRIER_TO_KINK = 3  # or else the smoothed kink would reach through the barrier
_GATE_WIDTH, _GATE_WEIGHT = 1.5, 0.9  # the width is of how far a kink spreads from one date to the next
_STEP_WEIGHT = 0.45  # of a level that holds for a time only
_ON_THE_BARRIER = 1e-4  # of the kink's width

SAME_SEAM = 1e-9  # two that are no further apart are one; not in deviations

# Along the way of a kink that the drift carries.
_LONG_TRAVEL = 3
_WEIGHT_PER_DEVIATION_TRAVELLED = 0.25

# Along the way of an exercise boundary. The centre and the width are shares of that way.
_BOUNDARY_SPEED_FROM_STRIKE = 2
_BOUNDARY_SPEED_FROM_AFAR = 0.7
_BOUNDARY_CENTRE, _BOUNDARY_WIDTH = 0.75, 0.4
_FANNED_CENTRE, _FANNED_WIDTH = 0.5, 0.9  # a random volatility fans the boundary out
_WEIGHT_OF_DISTANT_STRIKE = 0.4

# Along the other axes.
_CROSS_WIDTH = 2
_CROSS_EVENT_WEIGHT = 0.25
_WIDEST_CROSS = 2.5  # in a logarithm
_DEVIATIONS_TO_DOUBLE_WEIGHT = 10  # for points that are spread far along another factor
_MARGINS_TO_ZERO = 1.35  # a variance whose margin comes this near to 0 is solved down to 0
_WIDTH_AT_ZERO = 0.5  # of the usual variance
_WIDTH_AT_ZERO_WITH_BARRIER = 0.1  # the solution is singular where a barrier or a free boundary meets a variance of 0
_LEAST_USUAL_VARIANCE = 0.02  # of the highest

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
    along = truncation.axes[axis]
    if axis == 1 and truncation.has_ridge and along.is_within(0.0, 1):
        return ClusteredAxis([Cluster(0.0, _RIDGE_WIDTH * along.deviation, _RIDGE_WEIGHT)], along.including([0.0]))
    if truncation.claim.payoff.has_corners:
        around = _around_core(along, _CORNER_WIDTH * along.deviation, _CORNER_WEIGHT)
        return _sharp_today(truncation, around, along.core, _KINK_WIDTH * along.deviation)
    if axis == 0:
        return _graded_to_seams(truncation, resolution, _across_kinks(truncation))
    across = _along_kinks(truncation, resolution, axis)
    if axis < truncation.assets or not truncation.claim.exercise.dates:
        return across
    # The kink that an early date of exercise leaves moves with a factor such as the variance, and so crosses its axis.
    return _sharp_today(truncation, across, along.core, _CROSS_WIDTH * along.deviation, _CROSS_EVENT_WEIGHT)


def _along_kinks(truncation: Truncation, resolution: Resolution, axis: int) -> ClusteredAxis:
    along = truncation.axes[axis]
    if axis < truncation.assets:
        weight = resolution.spot_weight * (1 + min(along.deviation, _WIDEST))
        return _around_core(along, min(_CROSS_WIDTH * along.deviation, _WIDEST_CROSS), weight)
    if along.limits.lower == 0 and along.core.lower < _MARGINS_TO_ZERO * along.margin.lower:
        return _at_zero(truncation, axis, resolution.factor_weight)
    half_length = along.core.widened(along.travel).length / 2
    extra_weight = min(half_length / along.deviation / _DEVIATIONS_TO_DOUBLE_WEIGHT, 1)
    return _around_core(along, _CROSS_WIDTH * along.deviation, resolution.factor_weight * (1 + extra_weight))


def _around_core(along: AxisRange, width: float, weight: float) -> ClusteredAxis:
    """One cluster over the core and the drift's way from it, and `width` beyond."""
    visited = along.core.widened(along.travel)
    return ClusteredAxis([Cluster(visited.middle, width + visited.length / 2, weight)], along)


def _at_zero(truncation: Truncation, axis: int, weight: float) -> ClusteredAxis:
    """For a factor such as a variance, near whose 0 the solution changes fastest."""
    along = truncation.axes[axis]
    highest = along.core.upper + along.travel.upper
    lowest_peak = truncation.paths.central[:, :, axis].max(axis=0).min()
    usual = max(lowest_peak, _LEAST_USUAL_VARIANCE * highest, LEAST_WIDTH)
    claim = truncation.claim
    is_singular = claim.has_barrier or (
        claim.exercise.has_free_boundary and violates_feller(truncation.model, truncation.states[0])
    )
    share = _WIDTH_AT_ZERO_WITH_BARRIER if is_singular else _WIDTH_AT_ZERO
    down_to_zero = along._replace(margin=Sides(math.inf, along.margin.upper))
    return ClusteredAxis([Cluster(0.0, share * usual, weight)], down_to_zero)


def _across_kinks(truncation: Truncation) -> ClusteredAxis:
    """The first axis: clusters at kinks, exercise boundaries and barriers, and along the drift's way."""
    along = truncation.axes[0]
    widest = _WIDEST if has_positive_spots(truncation.model) else math.inf
    width = min(_kink_width(truncation), widest)
    payoff = truncation.claim.payoff
    kinks = [truncation.position(spot) for spot in payoff.kink_spots()]
    kinks = kinks or [0.0 if payoff.is_plain else along.core.middle]

    def distance_to_kink(position: float) -> float:
        return min(abs(position - kink) for kink in kinks)

    def matters(cluster: Cluster) -> bool:
        is_alive = along.barriers.lower <= cluster.centre <= along.barriers.upper
        return is_alive and along.is_within(cluster.centre, _KINK_REACHES)

    clusters = [cluster for kink in kinks for cluster in _from_kink(truncation, kink, width) if matters(cluster)]
    if not payoff.is_plain:  # whose kinks may be many, and close together
        clusters = functools.reduce(_topped_up, clusters, [])
    of_events = [
        Cluster(at, width, _EVENT_WEIGHT) for at in _kinks_of_events(truncation) if distance_to_kink(at) > width
    ]
    for cluster in filter(matters, of_events + _before_last_event(truncation, kinks, width)):
        clusters = _topped_up(clusters, cluster)
    for cluster in filter(matters, _at_scheduled_barriers(truncation, width)):
        clusters = _topped_up(clusters, cluster)
    for barrier in filter(math.isfinite, along.barriers):
        clusters.append(_at_barrier(truncation, barrier, width, distance_to_kink(barrier)))
    if not clusters:
        return ClusteredAxis([Cluster(along.core.middle, min(max(width, along.core.length / 4), widest), 1.0)], along)

    widened = along.including(cluster.centre for cluster in clusters)
    if max(along.travel) > _LONG_TRAVEL * along.deviation:
        clusters.append(_along_travel(along, widened.core))
    return _sharp_today(truncation, ClusteredAxis(clusters, widened), along.core, width)


def _graded_to_seams(truncation: Truncation, resolution: Resolution, axis: ClusteredAxis) -> ClusteredAxis:
    """A stencil must fit between two seams however close they are, and the nodes around must close in on that."""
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
    """With as much of another cluster as it takes to bring the nodes at its centre as close as it alone would."""
    density = sum(each.weight / math.hypot(wanted.centre - each.centre, each.width) for each in clusters)
    weight = wanted.weight - density * wanted.width
    return [*clusters, wanted._replace(weight=weight)] if weight > _LEAST_TOP_UP * wanted.weight else clusters


def _sharp_today(
    truncation: Truncation, axis: ClusteredAxis, core: Sides, width: float, weight: float = _EVENT_WEIGHT
) -> ClusteredAxis:
    """The axis with a cluster at the states, if the solution there may be much sharper than a kink of this width."""
    scale = width * _share_before_first_event(truncation)
    if scale >= _SOON * width:
        return axis
    at_states = Cluster(core.middle, core.length / 2 + scale, weight)
    clusters = _topped_up(axis.clusters, at_states) if at_states.width < _SOON * width else axis.clusters
    return ClusteredAxis(clusters, axis.range, scale)


def _event_times(truncation: Truncation) -> list[float]:
    exercise = truncation.claim.exercise
    dates = [time for time in (*exercise.dates, exercise.start) if time > 0]
    return dates + [time for time, _ in truncation.forwards.dividends]


def _spread_share(truncation: Truncation, time: float, *, is_jump: bool = False) -> float:
    """How far a kink spreads in this time, over how far it does by maturity; but no less than could matter.

    An event that meets a kink before it has spread over a spacing h errs by about h², and one that meets a jump by h.
    """
    relative = truncation.relative_tolerance
    if is_jump or truncation.claim.payoff.has_jump:
        least = _LEAST_SPREAD_OF_JUMP * relative
    else:
        least = _LEAST_SPREAD_OF_KINK * math.sqrt(relative / min(truncation.axes[0].deviation, 1))
    return max(math.sqrt(time / truncation.claim.maturity), least)


def _before_last_event(truncation: Truncation, kinks: list[float], width: float) -> list[Cluster]:
    """An event shortly before maturity finds the payoff's kinks still sharp. A dividend then moves them elsewhere."""
    maturity = truncation.claim.maturity
    share = _spread_share(truncation, maturity - max(_event_times(truncation), default=0.0))
    if share > _SOON:
        return []
    clusters = [Cluster(kink, share * width, _EVENT_WEIGHT) for kink in kinks]
    spots = truncation.claim.payoff.kink_spots()
    for time, dividend in truncation.forwards.dividends[::-1][:_MOST_MOVES]:
        spots = tuple(dividend.before(spot) for spot in spots)
        if (share := _spread_share(truncation, maturity - time)) < _SOON:
            clusters += [
                Cluster(truncation.position(spot, maturity - time), share * width, _EVENT_WEIGHT) for spot in spots
            ]
    return clusters


def _share_before_first_event(truncation: Truncation) -> float:
    """An event soon after today may leave a kink beside the states, which is then still sharp."""
    claim = truncation.claim
    if any(0 < time <= MOMENT * claim.maturity for time in truncation.model.breakpoints):
        return _SPREAD_FROM_SINGULAR_START
    if not (claim.exercise.is_early or claim.has_barrier):
        return 1.0
    return _spread_share(truncation, min(_event_times(truncation), default=claim.maturity))


def _kink_width(truncation: Truncation) -> float:
    width = _KINK_WIDTH * truncation.axes[0].deviation
    if truncation.factors == 1 and not truncation.model.scales:
        return width * _volatility_at_kink(truncation)
    if truncation.factors == truncation.assets:
        return width
    paths = truncation.paths
    central_share = math.sqrt(paths.covariance[0, 0] / (paths.peak_variance + 1e-300))
    return width * min(max(_SHARPENING * central_share, _SHARPEST), 1)


def _volatility_at_kink(truncation: Truncation) -> float:
    """Over that at the states, halfway to maturity; if that is less than 1."""
    spots = np.array([truncation.states[0, 0], *truncation.claim.payoff.kink_spots()])
    kind = truncation.model.factors[0].range
    if kind != "real" and spots.min() <= 0:
        return 1.0
    variances = coefficients(truncation.model, spots[:, None], truncation.claim.maturity / 2).covariance[0, 0]
    if kind == "positive":
        variances = variances / spots**2
    return max(math.sqrt(abs(variances.min()) / variances[0]), _SHARPEST) if variances[0] > 0 else 1.0


def _at_barrier(truncation: Truncation, barrier: float, kink_width: float, distance_to_kink: float) -> Cluster:
    along = truncation.axes[0]
    layer = along.deviation**2 / max(*along.travel, 1e-300)  # the thickness of a boundary layer against the drift
    share = _BARRIER_WIDTH if truncation.factors == 1 else _BARRIER_WIDTH_WITH_MORE_FACTORS
    width = share * min(kink_width, layer)
    distances = [distance_to_kink]
    lower = truncation.claim.corridor.lower
    if lower > 0 and barrier == truncation.position(lower):  # a dividend knocks out the spots up to a new kink
        distances += [
            abs(truncation.position(each.before(lower)) - barrier) for _, each in truncation.forwards.dividends
        ]
    for distance in distances:
        if distance > _ON_THE_BARRIER * kink_width:
            width = min(width, distance / _WIDTHS_FROM_BARRIER_TO_KINK)
    return Cluster(barrier, width, _BARRIER_WEIGHT)


def _at_scheduled_barriers(truncation: Truncation, kink_width: float) -> list[Cluster]:
    """Each date or step leaves a jump or a kink, which spreads only until the next."""
    claim = truncation.claim
    if not any(claim.schedule):
        return []
    changes = claim.schedule.periods or claim.schedule.gates
    times = [0.0, *(time for time, _ in changes), claim.maturity]
    briefest: dict[float, float] = {}
    for k, (time, corridor) in enumerate(changes):
        lengths = [length for length in (time - times[k], times[k + 2] - time) if length > 0]
        for level in corridor.levels if time > 0 or claim.schedule.periods else ():
            briefest[level] = min(briefest.get(level, claim.maturity), *lengths)
    clusters = []
    for level, length in briefest.items():
        position, spread = truncation.position(level), kink_width * _spread_share(truncation, length, is_jump=True)
        if claim.schedule.gates:
            clusters.append(Cluster(position, _GATE_WIDTH * spread, _GATE_WEIGHT))
        else:
            usual = _at_barrier(truncation, position, kink_width, math.inf)
            clusters.append(Cluster(position, min(usual.width, spread), _STEP_WEIGHT))
    return clusters


def _along_travel(along: AxisRange, core_with_kinks: Sides) -> Cluster:
    """A kink that the drift carries many deviations needs even nodes along its whole way."""
    travel = max(along.travel)
    heading = 1 if along.travel.upper > along.travel.lower else -1
    midway = core_with_kinks.clip(along.core.middle + heading * travel / 2)
    deviations = min(travel / along.deviation, MAX_DEVIATIONS_TRAVELLED)
    return Cluster(midway, (travel + along.core.length) / 2, _WEIGHT_PER_DEVIATION_TRAVELLED * deviations)


def _kinks_of_events(truncation: Truncation) -> list[float]:
    """Where the kinks stand at the first exercise date and before all dividends, and where a dividend ruins."""
    claim, dividends = truncation.claim, truncation.forwards.dividends
    spots = list(claim.payoff.kink_spots())
    positions = []
    if claim.exercise.dates:
        positions += [truncation.position(spot, claim.maturity - claim.exercise.dates[0]) for spot in spots]
    if dividends:
        for _, dividend in reversed(dividends):
            spots = [dividend.before(spot) for spot in spots]
        spots.append(max(dividend.cash or 0 for _, dividend in dividends))
        time_left = claim.maturity - dividends[0][0]
        positions += [truncation.position(spot, time_left) for spot in spots if spot > 0]
    return positions


def _from_kink(truncation: Truncation, kink: float, width: float) -> list[Cluster]:
    """A cluster at a kink; or along the way of the exercise boundary that starts from it."""
    way = _way_of_exercise_boundary(truncation)
    if way is None:
        return [Cluster(kink, width, 1.0)]
    start, length = way
    # The boundary's error counts most at the end of its way, so the cluster lies nearer that end.
    is_fanned = truncation.factors > truncation.assets
    centre_share, width_share = (_FANNED_CENTRE, _FANNED_WIDTH) if is_fanned else (_BOUNDARY_CENTRE, _BOUNDARY_WIDTH)
    clusters = [Cluster(kink + start + centre_share * length, min(width_share * length, _WIDEST), 1.0)]
    if start > length / 2:
        is_cheap = truncation.factors == 1 or truncation.forwards.dividends
        clusters.append(Cluster(kink, width, 1.0 if is_cheap else _WEIGHT_OF_DISTANT_STRIKE))
    return clusters


def _way_of_exercise_boundary(truncation: Truncation) -> tuple[float, float] | None:
    """How far into the money the boundary starts, and how far it then goes, under constant coefficients.

    Take a put that earns the yield r and gives up q. Its boundary starts at K min(1, r / q), and approaches that of the
    perpetual option, K γ / (1 + γ), where ½ σ² γ² - (r - q - ½ σ²) γ - r = 0.
    """
    claim, forwards = truncation.claim, truncation.forwards
    if not (claim.exercise.has_free_boundary and has_positive_spots(truncation.model)):
        return None
    rate = forwards.rates[-1][0]
    dividend_yield = rate - forwards.growths[-1][0, : truncation.assets].mean()
    earned, given_up = claim.payoff.exercise_yields(rate, dividend_yield)
    if earned <= 1e-12:
        return None
    deviation = truncation.axes[0].deviation
    variance = deviation**2 / claim.maturity
    drift = earned - given_up - variance / 2
    gamma = 2 * earned / max(math.sqrt(drift**2 + 2 * earned * variance) - drift, 1e-15)

    start = math.log(max(given_up / earned, 1))
    whole_way = max(math.log1p(1 / gamma) - start, 1e-3 * LEAST_WIDTH)
    speed = _BOUNDARY_SPEED_FROM_STRIKE if start < deviation else _BOUNDARY_SPEED_FROM_AFAR
    return start, -whole_way * math.expm1(-speed * deviation / whole_way)
