"""The region that a solve must cover, along each axis of a chart before it is stretched."""

import math
from dataclasses import replace

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.chart import Affine, BasketMix, Chart, LinearMix, Logarithm
from rbffd.finance.claim import Claim
from rbffd.finance.forward import Forward, dividends_until
from rbffd.finance.model import Model, asset_count, coefficients
from rbffd.finance.spread import jump_reach, shoot

LEAST_WIDTH = 1e-6


class Extent:
    """Arrays (2, axes) hold the lower side, then the upper.

    claim: the claim without any barrier that is out of reach; `walls` (2,) are the others, on the first axis.
    core: (2, axes), around the points asked for and the kinks that matter.
    travel, reach, margin: (2, axes), how far the drift carries the state, how far it can get with a likelihood
        of the tolerance, and how far the box extends beyond the core.
    deviation: (axes,), the standard deviation at maturity.
    velocity: (factors,), the drift that is taken out by carrying the spots forward.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float) -> None:
        self.model, self.claim = model, claim
        self.size, self.assets = len(model.factors), asset_count(model)
        self.relative = float(np.clip(tolerance / claim.magnitude(states), 1e-14, 1e-3))
        self.tail = math.sqrt(-2 * math.log(self.relative))
        self._shoot(states[np.unique([states.argmin(axis=0), states.argmax(axis=0)])])
        scales = [Logarithm() if factor.range == "positive" else Affine() for factor in model.factors]
        self.chart = Chart(scales, _mix(claim, self.assets, self.spread.covariance), [Affine()] * self.size)
        samples = np.array([scale.inverse(y) for scale, y in zip(scales, self.spread.extreme[-1, :, 0].T, strict=True)])
        self.forward = Forward(model, claim, samples.T)
        self.far_field_is_exact = self.forward.is_exact
        self.velocity, self.walls = np.zeros(self.size), np.array([-np.inf, np.inf])
        if claim.has_barrier:
            self._measure(states)
            self._drop_distant_barriers()
        if model.scales and not self.claim.american and not self.claim.has_barrier:
            # Follow the drift of the log spot, but leave a large share of it that is only Itô's term: that share is
            # mild beside the diffusion, and following it would carry the spots out of the range of floating point.
            knots = np.array(self.forward.knots)
            drifts = [coefficients(model, states[:1], middle)[0][:, 0] for middle in (knots[1:] + knots[:-1]) / 2]
            growth = np.diff(knots) @ np.array(drifts)[:, : self.assets] / states[0, : self.assets]
            travel = (self.spread.central[-1] - self.spread.central[0]).mean(axis=0)[: self.assets]
            self.velocity[: self.assets] = np.clip(growth + np.clip(travel - growth, -1, 1), -50, 50) / claim.maturity
        self._measure(states)

    @property
    def time_value(self) -> float:
        """A bound, relative to the claim's magnitude, on what the noise adds to the value without it."""
        variance = self.spread.peak + np.trace(self.spread.covariance[: self.assets, : self.assets])
        is_abrupt = self.claim.payoff.digital or self.claim.has_barrier
        if self.model.jumps(np.inf) is not None or not self.far_field_is_exact or (variance and is_abrupt):
            return math.inf
        return 2 * math.sqrt(variance) * math.exp(min(np.abs(self.forward.rates).max() * self.claim.maturity, 50))

    def position(self, spot: float, time_left: float = 0.0) -> float:
        """Where a value of the one spot lies on the first axis."""
        carried = spot * math.exp(self.velocity[0] * time_left)
        return float(self.chart.mix.matrix[0, 0] * self.chart.scales[0].forward(np.array(carried)))

    def is_within(self, position: float, reaches: float, axis: int = 0) -> bool:
        low, high = self.core[:, axis] + reaches * self.reach[:, axis] * [-1, 1]
        return low < position < high

    def include(self, positions: list[float], axis: int = 0) -> None:
        self.core[:, axis] = min([self.core[0, axis], *positions]), max([self.core[1, axis], *positions])

    def ends(self, refinement: float) -> Array:
        """The box (2, axes). It grows with refinement, so that comparing levels also measures truncation."""
        ends = self.core + self.margin * [[-1], [1]] * (
            1 + 0.3 * math.log(refinement) if refinement > 1 else refinement**0.05
        )
        for axis, factor in enumerate(self.model.factors):
            if factor.range == "nonnegative":
                sign = self.chart.mix.matrix[axis, axis]
                ends[:, axis] = sign * np.maximum(sign * ends[:, axis], 0)
        ends[:, 0] = np.where(np.isfinite(self.walls), self.walls, ends[:, 0])
        return ends

    def _shoot(self, starts: Array) -> None:
        model, payoff, numeraire = self.model, self.claim.payoff, self.claim.payoff.numeraire()
        self.spread = shoot(model, starts, self.claim.maturity, self.tail, numeraire)
        if not model.scales and payoff.positive:
            # A likeliest path misses a tail that falls off as a power, but that tail is likely under the other measure.
            other = (1.0, 0 * payoff.weights) if numeraire[1].any() else (0.0, np.abs(payoff.weights))
            more = shoot(model, starts, self.claim.maturity, self.tail, other).extreme
            self.spread.extreme = np.concatenate([self.spread.extreme, more], axis=1)

    def _measure(self, states: Array) -> None:
        spread, claim, mix = self.spread, self.claim, self.chart.mix
        carried = np.outer(claim.maturity - spread.times, self.velocity)

        def furthest(paths: Array) -> Array:
            mixed = mix.forward(paths.reshape(-1, self.size)).reshape(paths.shape)
            moves = (mixed - mixed[0]).reshape(-1, self.size)
            return np.array([-moves.min(axis=0), moves.max(axis=0)])

        points = self.chart.coordinates(states * np.exp(self.velocity * claim.maturity))
        self.core = np.array([points.min(axis=0), points.max(axis=0)])
        self.travel = furthest(spread.central + carried[:, None])
        noise = np.maximum(furthest(spread.extreme + carried[:, None, None]) - self.travel, 0)
        jacobian = mix.derivatives(spread.central[len(spread.times) // 2])[0]
        variances = np.einsum("kin,ij,kjn->kn", jacobian, spread.covariance, jacobian).mean(axis=1)
        is_spot = np.arange(self.size) < self.assets  # other factors may revert, so their paths tell their spread
        self.deviation = np.where(is_spot, np.sqrt(np.abs(variances)), noise.mean(axis=0) / self.tail) + LEAST_WIDTH
        least = self.tail * self.deviation * np.where(is_spot, 1, 0.5) - self.travel[::-1]
        noise = np.maximum(noise, least) + 1e-3 * self.travel.max(axis=0) + 10 * LEAST_WIDTH
        # To do harm, a path must reach the edge and come back to a kink, so little over half the reach will do.
        share = [0.62 if self.far_field_is_exact else 0.95] + [0.8] * (self.size - 1)
        self.margin, self.reach = self.travel + (0.95 if claim.payoff.extreme else share) * noise, self.travel + noise
        leaps = self._leaps(states)
        self.margin[:, 0] += leaps
        self.reach[:, 0] += leaps
        if self.far_field_is_exact and claim.payoff.positive and self.assets == 1:
            # Beyond this, the far-field value is within the tolerance whatever the volatility.
            self.margin[:, 0] = np.minimum(self.margin[:, 0], self.travel[:, 0] + self.tail**2 / 2 + 2)

    def _leaps(self, states: Array) -> Array:
        """How much further (2,) jumps and dividends can move the one spot."""
        leaps, direction = np.zeros(2), -1 if self.chart.mix.matrix[0, 0] < 0 else 1
        if jumps := self.model.jumps(np.inf):
            leaps += jump_reach(*jumps, self.claim.maturity, self.tail)
        if dividends := dividends_until(self.model, self.claim.maturity):
            spot = lowest = states[:, 0].min() * math.exp(-min(self.reach[::direction, 0][0] + leaps[0], 50))
            for _, dividend in dividends:
                spot = dividend.drop(spot)
            leaps[0] -= math.log(max(spot / lowest, 0.1 * self.relative))
        return leaps[::direction]

    def _drop_distant_barriers(self) -> None:
        for name, side in (("lower", -1), ("upper", 1)):
            level = getattr(self.claim, name)
            # Tails are fatter, and less well outlined, when the volatility is random.
            if math.isfinite(level) and self.is_within(self.position(level), 1.6 if self.size == 1 else 3):
                self.walls[int(side * self.chart.mix.matrix[0, 0] > 0)] = self.position(level)
            else:
                self.claim = replace(self.claim, **{name: side * math.inf})  # type: ignore[arg-type]


def has_ridge(claim: Claim) -> bool:
    """Whether two assets are exercised on the line where they are equal, so that the price keeps a kink there."""
    return claim.american and not claim.payoff.is_convex and len(claim.payoff.weights) == 2


def _mix(claim: Claim, assets: int, covariance: Array) -> LinearMix:
    """Put the moneyness first, growing into the money, so that policy iteration refactorises only the last rows."""
    payoff, size = claim.payoff, len(claim.payoff.weights)
    if has_ridge(claim):
        return LinearMix(payoff.sign * np.array([[0.5, 0.5], [1, -1]]))
    if payoff.extreme:  # no one coordinate can follow its kinks, so take the principal axes, which need no mixed terms
        variances, directions = np.linalg.eigh(covariance[:assets, :assets])
        matrix = np.eye(size)
        matrix[:assets, :assets] = (directions * np.sign(directions.sum(axis=0) + 1e-9))[:, ::-1].T * payoff.sign
        if claim.american and variances[0] > 1e-3 * variances[-1]:
            # This payoff cannot be smoothed, so turn the grid until no kink runs along it and the errors average out.
            skew = 0.187 * (np.tri(assets).T - np.tri(assets)) * np.sqrt(np.add.outer(*[np.arange(assets)] * 2))
            turn = np.linalg.solve(np.eye(assets) - skew, np.eye(assets) + skew)
            matrix[:assets] = turn @ (np.sqrt(variances[-1] / variances[::-1])[:, None] * matrix[:assets])
        return LinearMix(matrix)
    if assets == 1:
        return LinearMix(np.diag([payoff.sign * np.sign(payoff.weights[0])] + [1.0] * (size - 1)))
    side = 1 if (payoff.weights > 0).any() and (payoff.strike >= 0 or (payoff.weights >= 0).all()) else -1
    return BasketMix(side * payoff.weights, max(side * payoff.strike, 0.0), side * payoff.sign)
