"""Truncation: the bounded domain that stands for all states, and the frame that moves with the drift."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.grid.axis_range import UNBOUNDED, AxisRange, Sides
from rbffd.finance.grid.tail_paths import TailPaths, tail_paths
from rbffd.finance.models.base import Model, asset_count, curve_times, has_jumps, has_positive_spots
from rbffd.finance.plan.reach import jump_reach
from rbffd.finance.plan.records import Interval
from rbffd.finance.plan.timeline import timeline
from rbffd.space.coordinates import Affine, AxisMap, CoordinateMap, Logarithm, inverse_by_axis

LEAST_WIDTH = 1e-6  # of any feature, in a logarithm; it keeps a vanishing volatility from collapsing an axis
_LARGEST_EXPONENT = 50  # keeps exponentials finite
_RELATIVE_TOLERANCES = Sides(1e-14, 1e-3)  # from rounding, up to where a smaller domain would save nothing

# Empirical: the margin's share of the noise's reach. To do harm a path must get to the edge and come back to a kink.
_MARGIN_WITH_EXACT_FAR_FIELD = 0.62
_MARGIN_ALONG_KINKS = 0.8
_USUAL_MARGIN = 1.0
_SPARE_LOG_MARGIN = 2  # beyond the distance at which the far field holds under any volatility

# Empirical: the least reach of the noise.
_LEAST_TAIL_OF_OTHER_FACTORS = 0.5  # of a normal law's; they may revert, or be skewed
_LEAST_SHARE_OF_TRAVEL = 1e-3
_LEAST_REACH = 10 * LEAST_WIDTH

_STRONG_REVERSION = 0.3  # empirical: its rate times the maturity, from which a far field with frozen drift is useless
_STRONG_TRAVEL = 5  # empirical: in deviations, from which the same holds beside a barrier
_ROOM_BEHIND = 0.1  # empirical: of that travel, so that no state lies among the one-sided stencils
_RUIN_SHARE = 0.1  # empirical: a spot under this share of the tolerance is as good as 0
_MAX_ITO_TRAVEL = 1  # empirical: the most of Itô's term, in a logarithm, that the moving frame follows

# Acceptance, empirical: a barrier beyond this many reaches is left out, which refinement cannot see. Random volatility
# has fatter tails. Keeping a barrier is costly under a strong drift, since the frame then cannot move.
_BARRIER_REACHES, _BARRIER_REACHES_WITH_MORE_FACTORS = 1.6, 3


class Truncation:
    """The domain for a claim, in the payoff's coordinates.

    claim: the claim without any barrier that is out of reach.
    axes: the range along each coordinate.
    velocity: (factors,), the yearly growth by which spots are carried forward to maturity, to take out their drift.
    relative_tolerance: over the claim's magnitude.
    tail: the number of standard deviations that are as unlikely as that.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, relative_tolerance: float) -> None:
        self.model = model
        self.claim = claim
        self.states = states
        self.factors = len(model.factors)
        self.assets = asset_count(model)
        self.relative_tolerance = _RELATIVE_TOLERANCES.clip(relative_tolerance)
        self.tail = math.sqrt(-2 * math.log(self.relative_tolerance))
        self.paths = self._tail_paths()

        scales: list[AxisMap] = [Logarithm() if each.range == "positive" else Affine() for each in model.factors]
        mix, self.has_ridge = claim.payoff.coordinates(self.paths.covariance, claim.exercise)
        self.coordinate_map = CoordinateMap(scales, mix, [Affine()] * self.factors)
        self.forwards = claim.forwards(model, inverse_by_axis(scales, self.paths.extreme[-1, :, 0]))
        self.far_field_is_exact = self.forwards.is_exact

        self.velocity = np.zeros(self.factors)
        if claim.corridor.levels:
            first, *others = self._ranges()
            self.claim, first = self._within_reach(first)
            self.axes = [first, *others]
        if not self.claim.corridor.levels:
            # A barrier or an obstacle would have to move through a moving frame.
            if model.scales and not (claim.exercise.has_obstacle_before(claim.maturity) or any(claim.schedule)):
                self.velocity = self._frame_velocity()
            self.axes = self._ranges()
        if self.assets == 1:
            self.axes[0] = self._with_outflows(self.axes[0])

    @property
    def time_value(self) -> float:
        """A bound, relative to the claim's magnitude, on what the noise adds to the value without it."""
        variance = self.paths.peak_variance + sum(self.paths.covariance.diagonal()[: self.assets].tolist())
        is_abrupt = self.claim.payoff.has_jump or not self.claim.payoff.is_plain or self.claim.has_barrier
        if has_jumps(self.model) or not self.far_field_is_exact or (variance and is_abrupt):
            return math.inf
        interest = min(np.abs(self.forwards.rates).max() * self.claim.maturity, _LARGEST_EXPONENT)
        return 2 * math.sqrt(variance) * math.exp(interest)

    @cached_property
    def intervals(self) -> list[Interval]:
        """The claim's timeline."""
        return timeline(self.model, self.claim, curve_times(self.model, self.claim.maturity))

    def spread_over_time(self, deviation: float) -> list[float]:
        """Return the variance that each interval adds, if the state spreads evenly to this deviation by maturity."""
        return [deviation**2 * (each.end - each.start) / self.claim.maturity for each in self.intervals]

    @cached_property
    def orientation(self) -> float:
        """On one asset, 1 if the first coordinate grows with the spot, and -1 if it falls."""
        return float(self.coordinate_map.mix.matrix[0, 0])

    def position(self, spot: float) -> float:
        """Return where a value of the one spot at maturity lies on the first axis."""
        return self.orientation * (math.log(max(spot, 1e-300)) if has_positive_spots(self.model) else spot)

    def _tail_paths(self) -> TailPaths:
        """Return the paths from the states that are outermost along any factor."""
        model, payoff, states = self.model, self.claim.payoff, self.states
        starts = states[sorted({*states.argmin(axis=0).tolist(), *states.argmax(axis=0).tolist()})]
        numeraires = [payoff.numeraire()]
        if has_positive_spots(model) and not model.scales:
            # A likeliest path misses a tail that falls off as a power, but that is likely under the other measure.
            spots = payoff.depends_on.astype(float)
            numeraires.append(Numeraire(1.0, 0 * spots) if numeraires[0].weights.any() else Numeraire(0.0, spots))
        return tail_paths(model, starts, self.claim.maturity, self.tail, numeraires)

    def _frame_velocity(self) -> Array:
        """Return the velocity of the moving frame: the drift of the log spots, but without a large Itô term.

        That share is mild beside the diffusion, and following it would carry the spots out of floating point's range.
        """
        forwards, central = self.forwards, self.paths.central
        lengths = [end - start for start, end in itertools.pairwise(forwards.times)]
        growths = np.dot(lengths, forwards.growths[:, 0]).tolist()
        travels = ((central[-1] - central[0]).sum(axis=0) / central.shape[1]).tolist()
        velocity = np.zeros(self.factors)
        for spot in range(self.assets):
            followed = growths[spot] + Sides(-_MAX_ITO_TRAVEL, _MAX_ITO_TRAVEL).clip(travels[spot] - growths[spot])
            velocity[spot] = Sides(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).clip(followed) / self.claim.maturity
        return velocity

    def _ranges(self) -> list[AxisRange]:
        paths, maturity = self.paths, self.claim.maturity
        every_path = np.concatenate([paths.central[:, None], paths.extreme], axis=1)
        carried = every_path + ((maturity - paths.times)[:, None] * self.velocity)[:, None, None]
        mixed = self.coordinate_map.mix.forward(carried.reshape(-1, self.factors)).reshape(carried.shape)
        points = self.coordinate_map.coordinates(self.states * np.exp(self.velocity * maturity))
        jacobian, _ = self.coordinate_map.mix.derivatives(paths.central[len(paths.times) // 2])
        extents = _extents(mixed, points, np.ascontiguousarray(jacobian), paths.covariance).tolist()
        return [
            self._range(axis, Sides(*each[:2]), Sides(*each[2:4]), Sides(*each[4:6]), each[6])
            for axis, each in enumerate(extents)
        ]

    def _range(self, axis: int, core: Sides, travel: Sides, furthest: Sides, spot_deviation: float) -> AxisRange:
        """Return the range along one axis.

        travel, furthest: how far the central paths get, and how far any path does.
        """
        noise = furthest.plus(travel, -1)
        if axis < self.assets:
            deviation = spot_deviation + LEAST_WIDTH
            normal_tail = self.tail * deviation
        else:  # it may revert, so its paths tell its deviation
            deviation = noise.middle / self.tail + LEAST_WIDTH
            normal_tail = self.tail * deviation * _LEAST_TAIL_OF_OTHER_FACTORS
        spare = _LEAST_SHARE_OF_TRAVEL * max(travel) + _LEAST_REACH
        noise = Sides(
            max(noise.lower, normal_tail - travel.upper) + spare, max(noise.upper, normal_tail - travel.lower) + spare
        )

        reach = travel.plus(noise)
        margin = travel.plus(noise, self._margin_share(axis))
        if axis == 0:
            # Under the measure of a payoff that grows as a power, the log spot drifts by that times its variance.
            leaps = self._leaps(reach).plus(Sides(*self.claim.payoff.powers), deviation**2)
            reach, margin = reach.plus(leaps), margin.plus(leaps)
            if self._far_field_is_right and has_positive_spots(self.model) and self.assets == 1:
                # Beyond this, the far-field value is within the tolerance whatever the volatility.
                enough = self.tail**2 / 2 + _SPARE_LOG_MARGIN
                margin = Sides(min(margin.lower, travel.lower + enough), min(margin.upper, travel.upper + enough))
        return AxisRange(core, travel, reach, margin, deviation, self._limits(axis))

    @property
    def _far_field_is_right(self) -> bool:
        """Whether the forwards are exact, and there is no barrier within the domain, nor a payoff that curves."""
        return self.far_field_is_exact and not (any(self.claim.schedule) or self.claim.payoff.needs_quadrature)

    def _margin_share(self, axis: int) -> float:
        if self.claim.payoff.has_corners:
            return _USUAL_MARGIN
        if axis > 0:
            return _MARGIN_ALONG_KINKS
        return _MARGIN_WITH_EXACT_FAR_FIELD if self._far_field_is_right else _USUAL_MARGIN

    def _leaps(self, reach: Sides) -> Sides:
        """Return how much further jumps and dividends can move the one spot along the first axis, beyond this reach."""
        down = up = 0.0
        if jumps := self.model.jumps(np.inf):
            down, up = jump_reach(*jumps, self.claim.maturity, self.tail)
        if self.forwards.dividends:
            lowest = float(self.states[:, 0].min()) * math.exp(
                -min(reach[self.orientation < 0] + down, _LARGEST_EXPONENT)
            )
            dropped = lowest
            for _, dividend in self.forwards.dividends:
                dropped = dividend.drop(dropped)
            down -= math.log(max(dropped / lowest, _RUIN_SHARE * self.relative_tolerance))
        return Sides(down, up) if self.orientation > 0 else Sides(up, down)

    def _limits(self, axis: int) -> Sides:
        if self.model.factors[axis].range != "nonnegative":
            return UNBOUNDED
        return Sides(0.0, math.inf) if self.coordinate_map.mix.matrix[axis, axis] > 0 else Sides(-math.inf, 0.0)

    def _with_outflows(self, first: AxisRange) -> AxisRange:
        """Return the first axis, with no boundary value at each end where the far field would be wrong.

        The far field knows of no reversion, random drift or barrier, and under a strong drift its error would not fade.
        """
        is_reverting = self.paths.reversion[0] * self.claim.maturity > _STRONG_REVERSION
        if not self.far_field_is_exact and (is_reverting or self.factors > 1):
            least = self.tail * first.deviation  # against a strong drift, the likeliest paths are too brief to sample
            margin = Sides(max(first.margin.lower, least), max(first.margin.upper, least))
            return first._replace(margin=margin, is_outflow=(True, True))
        may_be_ruined = has_positive_spots(self.model) and (self.forwards.dividends or not self.model.scales)
        if may_be_ruined and any(self.claim.schedule):  # then no margin makes the lower end unlikely
            return first._replace(is_outflow=(self.orientation > 0, self.orientation < 0))
        if not self.claim.corridor.levels or max(first.travel) < _STRONG_TRAVEL * first.deviation or self.factors > 1:
            return first
        is_rising = first.travel.upper > first.travel.lower
        room = _ROOM_BEHIND * max(first.travel)
        margin = first.margin.plus(Sides(room, 0) if is_rising else Sides(0, room))
        return first._replace(margin=margin, is_outflow=(is_rising, not is_rising))

    def _within_reach(self, first: AxisRange) -> tuple[Claim, AxisRange]:
        """Return the claim without its distant barriers, and the first axis with the others."""
        corridor, barriers = self.claim.corridor, UNBOUNDED
        reaches = _BARRIER_REACHES if self.factors == 1 else _BARRIER_REACHES_WITH_MORE_FACTORS
        for level in self.claim.corridor.levels:
            position = self.position(level)
            if not first.is_within(position, reaches):
                corridor = corridor.without(level)
            elif (level == corridor.upper) == (self.orientation > 0):
                barriers = barriers._replace(upper=position)
            else:
                barriers = barriers._replace(lower=position)
        return replace(self.claim, corridor=corridor), first._replace(barriers=barriers)


@compiled
def _extents(paths: Array, points: Array, jacobian: Array, covariance: Array) -> Array:
    """Return seven numbers for each axis: the least and the greatest of the points; how far down and up the central
    paths get from their starts; the same for all paths; and √(J C Jᵀ), averaged over the Jacobians (axes, factors, k).

    paths: (times, pushes, starts, axes), with the central ones first.
    """
    times, pushes, starts, axes = paths.shape
    extents = np.zeros((axes, 7))
    for axis in range(axes):
        extents[axis, 0], extents[axis, 1] = points[:, axis].min(), points[:, axis].max()
        for time in range(times):
            for push in range(pushes):
                for start in range(starts):
                    move = paths[time, push, start, axis] - paths[0, push, start, axis]
                    side = int(move > 0)
                    extents[axis, 4 + side] = max(extents[axis, 4 + side], abs(move))
                    if push == 0:
                        extents[axis, 2 + side] = max(extents[axis, 2 + side], abs(move))
        variance = 0.0
        for k in range(jacobian.shape[2]):
            for i in range(axes):
                for j in range(axes):
                    variance += jacobian[axis, i, k] * covariance[i, j] * jacobian[axis, j, k]
        extents[axis, 6] = math.sqrt(abs(variance) / jacobian.shape[2])
    return extents
