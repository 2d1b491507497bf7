"""Truncation: the bounded domain that stands for all states, and the frame that moves with the drift."""

import math
from dataclasses import replace

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.grid.axis_range import UNBOUNDED, AxisRange, Sides
from rbffd.finance.grid.tail_paths import TailPaths, jump_reach, tail_paths
from rbffd.finance.models.base import Model, asset_count, coefficients, has_jumps, has_positive_spots
from rbffd.space.coordinates import Affine, AxisMap, CoordinateMap, Logarithm, inverse_by_axis

LEAST_WIDTH = 1e-6  # of any feature, in a logarithm; it keeps a vanishing volatility from collapsing an axis
_LARGEST_EXPONENT = 50  # keeps exponentials finite
_RELATIVE_TOLERANCES = Sides(1e-14, 1e-3)  # from rounding, up to where a smaller domain would save nothing

# Empirical: the margin's share of the noise's reach. To do harm a path must get to the edge and come back to a kink.
_MARGIN_WITH_EXACT_FAR_FIELD = 0.62
_MARGIN_WITH_ROUGH_FAR_FIELD = 0.95
_MARGIN_ALONG_KINKS = 0.8
_MARGIN_WITH_CORNERS = 0.95
_SPARE_LOG_MARGIN = 2  # beyond the distance at which the far field holds under any volatility

# Empirical: the least reach of the noise.
_LEAST_TAIL_OF_OTHER_FACTORS = 0.5  # of a normal law's; they may revert, or be skewed
_LEAST_SHARE_OF_TRAVEL = 1e-3
_LEAST_REACH = 10 * LEAST_WIDTH

_STRONG_REVERSION = 0.3  # empirical: its rate times the maturity, from which a far field with frozen drift is useless
_RUIN_SHARE = 0.1  # empirical: a spot under this share of the tolerance is as good as 0
_MAX_ITO_TRAVEL = 1  # empirical: the most of Itô's term, in a logarithm, that the moving frame follows

# Acceptance, empirical: a barrier beyond this many reaches is left out, which refinement cannot see. Tails are fatter,
# and less well outlined, when the volatility is random.
_BARRIER_REACHES = 1.6
_BARRIER_REACHES_WITH_MORE_FACTORS = 3


class Truncation:
    """The domain for a claim, in the payoff's coordinates.

    claim: the claim without any barrier that is out of reach.
    axes: the range along each coordinate.
    velocity: (factors,), the yearly growth by which spots are carried forward to maturity, to take out their drift.
    relative_tolerance: over the claim's magnitude.
    tail: the number of standard deviations that are as unlikely as that.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float) -> None:
        self.model = model
        self.claim = claim
        self.states = states
        self.factors = len(model.factors)
        self.assets = asset_count(model)
        self.relative_tolerance = _RELATIVE_TOLERANCES.clip(tolerance / claim.magnitude(states))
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
            if model.scales and not claim.exercise.has_free_boundary:
                self.velocity = self._frame_velocity()
            self.axes = self._ranges()
        if self.assets == 1 and not self.far_field_is_exact:
            self.axes[0] = self.axes[0]._replace(reverts=self.paths.reversion[0] * claim.maturity > _STRONG_REVERSION)

    @property
    def time_value(self) -> float:
        """A bound, relative to the claim's magnitude, on what the noise adds to the value without it."""
        variance = self.paths.peak_variance + np.trace(self.paths.covariance[: self.assets, : self.assets])
        is_abrupt = self.claim.payoff.has_jump or self.claim.corridor.levels
        if has_jumps(self.model) or not self.far_field_is_exact or (variance and is_abrupt):
            return math.inf
        interest = min(np.abs(self.forwards.rates).max() * self.claim.maturity, _LARGEST_EXPONENT)
        return 2 * math.sqrt(variance) * math.exp(interest)

    @property
    def orientation(self) -> float:
        """On one asset, 1 if the first coordinate grows with the spot, and -1 if it falls."""
        return float(self.coordinate_map.mix.matrix[0, 0])

    def position(self, spot: float, time_left: float = 0.0) -> float:
        """Where a value of the one spot lies on the first axis."""
        carried = spot * math.exp(self.velocity[0] * time_left)
        return self.orientation * float(self.coordinate_map.scales[0].forward(np.array(carried)))

    def _tail_paths(self) -> TailPaths:
        """From the states that are outermost along any factor."""
        model, payoff, states = self.model, self.claim.payoff, self.states
        starts = states[np.unique([states.argmin(axis=0), states.argmax(axis=0)])]
        numeraire = payoff.numeraire()
        paths = tail_paths(model, starts, self.claim.maturity, self.tail, numeraire)
        if model.scales or not has_positive_spots(model):
            return paths
        # A likeliest path misses a tail that falls off as a power, but that tail is likely under the other measure.
        spots = payoff.depends_on.astype(float)
        other = Numeraire(1.0, 0 * spots) if numeraire.weights.any() else Numeraire(0.0, spots)
        more = tail_paths(model, starts, self.claim.maturity, self.tail, other)
        return paths._replace(extreme=np.concatenate([paths.extreme, more.extreme], axis=1))

    def _frame_velocity(self) -> Array:
        """The drift of the log spots, but for a large share of it that is only Itô's term.

        That share is mild beside the diffusion, and following it would carry the spots out of floating point's range.
        """
        spots, state = slice(self.assets), self.states[:1]
        times = np.array(self.forwards.times)
        drifts = [coefficients(self.model, state, middle).drift[spots, 0] for middle in (times[1:] + times[:-1]) / 2]
        growth = np.diff(times) @ np.array(drifts) / state[0, spots]
        travel = (self.paths.central[-1] - self.paths.central[0]).mean(axis=0)[spots]
        followed = growth + np.clip(travel - growth, -_MAX_ITO_TRAVEL, _MAX_ITO_TRAVEL)
        velocity = np.zeros(self.factors)
        velocity[spots] = np.clip(followed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT) / self.claim.maturity
        return velocity

    def _ranges(self) -> list[AxisRange]:
        """Distances are (2, axes): down, then up."""
        paths, maturity = self.paths, self.claim.maturity
        carried = np.outer(maturity - paths.times, self.velocity)
        travel = self._furthest(paths.central + carried[:, None])
        noise = np.maximum(self._furthest(paths.extreme + carried[:, None, None]) - travel, 0)

        is_spot = np.arange(self.factors) < self.assets
        # The other factors may revert, so their paths tell their deviation.
        deviations = np.where(is_spot, self._spot_deviations(), noise.mean(axis=0) / self.tail) + LEAST_WIDTH
        normal_tail = self.tail * deviations * np.where(is_spot, 1, _LEAST_TAIL_OF_OTHER_FACTORS)
        noise = np.maximum(noise, normal_tail - travel[::-1])
        noise = noise + _LEAST_SHARE_OF_TRAVEL * travel.max(axis=0) + _LEAST_REACH

        reach = travel + noise
        margin = travel + self._margin_shares() * noise
        leaps = self._leaps(reach[:, 0])
        reach[:, 0] += leaps
        margin[:, 0] += leaps
        if self.far_field_is_exact and has_positive_spots(self.model) and self.assets == 1:
            # Beyond this, the far-field value is within the tolerance whatever the volatility.
            margin[:, 0] = np.minimum(margin[:, 0], travel[:, 0] + self.tail**2 / 2 + _SPARE_LOG_MARGIN)

        points = self.coordinate_map.coordinates(self.states * np.exp(self.velocity * maturity))
        core = np.array([points.min(axis=0), points.max(axis=0)])
        by_axis = np.array([core, travel, reach, margin]).transpose(2, 0, 1).tolist()
        return [
            AxisRange(Sides(*core), Sides(*travel), Sides(*reach), Sides(*margin), deviations[axis], self._limits(axis))
            for axis, (core, travel, reach, margin) in enumerate(by_axis)
        ]

    def _furthest(self, paths: Array) -> Array:
        """How far (2, axes) any of these paths (times, ..., factors) gets from its start."""
        mixed = self.coordinate_map.mix.forward(paths.reshape(-1, self.factors)).reshape(paths.shape)
        moves = (mixed - mixed[0]).reshape(-1, self.factors)
        return np.array([-moves.min(axis=0), moves.max(axis=0)])

    def _spot_deviations(self) -> Array:
        """√diag(J C Jᵀ), with the Jacobian J of the coordinates halfway along the central paths."""
        halfway = self.paths.central[len(self.paths.times) // 2]
        jacobian, _ = self.coordinate_map.mix.derivatives(halfway)
        variances = np.einsum("kin,ij,kjn->kn", jacobian, self.paths.covariance, jacobian).mean(axis=1)
        return np.sqrt(np.abs(variances))

    def _margin_shares(self) -> list[float]:
        if self.claim.payoff.has_corners:
            return [_MARGIN_WITH_CORNERS] * self.factors
        across = _MARGIN_WITH_EXACT_FAR_FIELD if self.far_field_is_exact else _MARGIN_WITH_ROUGH_FAR_FIELD
        return [across] + [_MARGIN_ALONG_KINKS] * (self.factors - 1)

    def _leaps(self, reach: Array) -> Array:
        """How much further (2,) jumps and dividends can move the one spot along the first axis, beyond this reach."""
        by_spot = slice(None, None, -1 if self.orientation < 0 else 1)
        down = up = 0.0
        if jumps := self.model.jumps(np.inf):
            down, up = jump_reach(*jumps, self.claim.maturity, self.tail)
        if self.forwards.dividends:
            lowest = self.states[:, 0].min() * math.exp(-min(reach[by_spot][0] + down, _LARGEST_EXPONENT))
            dropped = lowest
            for _, dividend in self.forwards.dividends:
                dropped = dividend.drop(dropped)
            down -= math.log(max(dropped / lowest, _RUIN_SHARE * self.relative_tolerance))
        return np.array([down, up])[by_spot]

    def _limits(self, axis: int) -> Sides:
        if self.model.factors[axis].range != "nonnegative":
            return UNBOUNDED
        return Sides(0.0, math.inf) if self.coordinate_map.mix.matrix[axis, axis] > 0 else Sides(-math.inf, 0.0)

    def _within_reach(self, first: AxisRange) -> tuple[Claim, AxisRange]:
        """The claim without its distant barriers, and the first axis with the others."""
        reaches = _BARRIER_REACHES if self.factors == 1 else _BARRIER_REACHES_WITH_MORE_FACTORS
        corridor, barriers = self.claim.corridor, UNBOUNDED
        for level in self.claim.corridor.levels:
            position = self.position(level)
            if not first.is_within(position, reaches):
                corridor = corridor.without(level)
            elif (level == corridor.upper) == (self.orientation > 0):
                barriers = barriers._replace(upper=position)
            else:
                barriers = barriers._replace(lower=position)
        return replace(self.claim, corridor=corridor), first._replace(barriers=barriers)
