"""How far the spot can go by maturity, and how fast it spreads. Lengths are in the coordinate: log S, or else S."""

import math
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Model, coefficients, coefficients_over, curve_times
from rbffd.finance.plan.records import Interval
from rbffd.finance.plan.second_factor import SecondFactor

# Acceptance: the ends of the domain are reached with a chance of this share of the relative tolerance, or less.
_CHANCE = 0.1
_LEAST_DEVIATIONS = 5.0
# A spot that falls to this share of the relative tolerance is as good as 0. Since it is a martingale, the inverse
# bounds the chance that it rises so far.
_NEGLIGIBLE = 0.01

_MOST_DRIFT_BESIDE = 2.5  # deviations; on a plane a stronger drift is stepped explicitly, which needs many steps

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_STRIDES = np.arange(1, 9) / 8  # of one look outward
_LOOK = 2.5  # deviations
_MOST_LOOKS = 60
_CHERNOFF_SLOPES = np.geomspace(0.1, 30, 24)  # over the largest jump; any slope gives a bound


class Reach(NamedTuple):
    """How far the spot can go, and how fast.

    lower, upper: the ends of the domain, as spots.
    variances: for each interval, the variance that the coordinate gains near today's spots.
    fall, rise: the most by which its mean moves down and up. peclet: drift × deviation / variance, at its largest.
    discount: ∫ |rate| dt. jumps: their expected number.
    """

    lower: float
    upper: float
    variances: list[float]
    fall: float
    rise: float
    peclet: float
    discount: float
    jumps: float = 0.0


class Coverage(NamedTuple):
    """What a domain must cover, and how accurately.

    lowest, highest: the ends of today's spots. least, most: the ends of those and the payoff's kinks together.
    powers: as a `Payoff` has them. magnitude: the claim's, to which the tolerance is relative.
    """

    lowest: float
    highest: float
    least: float
    most: float
    powers: tuple[float, float]
    relative_tolerance: float
    magnitude: float

    @property
    def negligible(self) -> float:
        """The share of a spot that is as good as 0."""
        return _NEGLIGIBLE * min(self.relative_tolerance, _NEGLIGIBLE)


def deviations_for(relative_tolerance: float) -> float:
    """Return the number of standard deviations beyond which paths are too unlikely to matter at this tolerance."""
    return math.sqrt(max(-2 * math.log(_CHANCE * relative_tolerance), _LEAST_DEVIATIONS**2))


def lognormal_reach(intervals: list[Interval], coverage: Coverage) -> Reach:
    """Return the reach of a lognormal spot, from the coefficients in its intervals."""
    variances, growth, fall, rise, steepest, discount = [], 0.0, 0.0, 0.0, 0.0, 0.0
    for interval in reversed(intervals):
        length = interval.end - interval.start
        variances.append(interval.variance * length)
        growth += interval.growth * length
        if growth < fall:
            fall = growth
        elif growth > rise:
            rise = growth
        steepest = max(steepest, abs(interval.growth) / interval.variance if interval.variance > 0 else math.inf)
        discount += abs(interval.rate) * length
    variance = sum(variances)
    deviation = math.sqrt(variance)
    spread = deviations_for(coverage.relative_tolerance) * deviation
    down, up = (spread + variance * (0.5 + coverage.powers[0]), spread + variance * (0.5 + coverage.powers[1]))
    if not any(coverage.powers):
        down = min(down, math.log(coverage.lowest / (coverage.least * coverage.negligible)) + rise)
        up = min(up, math.log(coverage.most / (coverage.highest * coverage.negligible)) - fall)
    lower, upper = coverage.lowest * _exp(fall - down), coverage.highest * _exp(rise + up)
    lower = _after_dividends(lower, intervals, coverage)
    return Reach(lower, upper, variances[::-1], fall, rise, steepest * deviation if deviation else math.inf, discount)


def sampled_reach(model: Model, intervals: list[Interval], coverage: Coverage) -> Reach:
    """Return the reach of a spot under any diffusion; with an infinite `peclet` if it has no bound, or no noise.

    It walks outward from today's spots until ∫ dx / deviation(x), less what the drift covers, is large enough.
    """
    kind = model.factors[0].range
    is_logarithmic = kind == "positive"
    shares = _GAUSS if not model.constant_in_time else np.array([0.5])
    starts, ends = np.array([interval[:2] for interval in intervals]).T
    times = (starts[:, None] + (ends - starts)[:, None] * shares).ravel()
    weights = np.repeat((ends - starts) / len(shares), len(shares))

    def sample(x: Array) -> tuple[Array, Array, Array]:
        """Return the variance, the drift and the rate (times, n) of the coordinate, without Itô's term."""
        spots = np.exp(x) if is_logarithmic else x
        drift, covariance, rate = (
            each.reshape(len(times), -1) for each in coefficients_over(model, spots[:, None], times)
        )
        return (covariance / spots**2, drift / spots, rate) if is_logarithmic else (covariance, drift, rate)

    today = np.array([coverage.lowest, coverage.highest])
    x = np.log(today) if is_logarithmic else today
    variance, drift, rate = sample(x)
    variances = (weights * variance.min(axis=1)).reshape(len(intervals), -1).sum(axis=1)
    deviation, discount = math.sqrt(max(variances.sum(), 0)), float(weights @ np.abs(rate).max(axis=1))
    moves = np.cumsum((weights[:, None] * drift)[::-1], axis=0)
    fall, rise = min(float(moves.min()), 0.0), max(float(moves.max()), 0.0)
    if not variances.min() > 0:
        return Reach(coverage.lowest, coverage.highest, variances.tolist(), fall, rise, math.inf, discount)
    peclet = deviation * float((np.abs(drift) / variance.clip(min=1e-300)).max())

    limits = [0.0 if kind == "nonnegative" else -math.inf, math.inf]
    if is_logarithmic:
        limits = [
            math.log(coverage.least * coverage.negligible) - rise,
            math.log(coverage.most / coverage.negligible) - fall,
        ]
    if any(coverage.powers):
        limits = [-math.inf, math.inf]
    sides = np.array([-1.0, 1.0])
    local, covered, carried = np.sqrt(weights @ variance), np.zeros(2), np.zeros(2)
    is_open = np.ones(2, dtype=bool)
    for _ in range(_MOST_LOOKS):
        strides = _LOOK * np.maximum(local, deviation / 4)
        strides = np.minimum(strides, _LOOK) if is_logarithmic else strides
        ahead = (x[:, None] + (is_open * sides * strides)[:, None] * _STRIDES).clip(*limits)
        variance, drift, _ = (each.reshape(len(times), 2, -1) for each in sample(ahead.ravel()))
        deviations = np.sqrt(np.tensordot(weights, variance, 1).clip(min=1e-300))
        outward = np.tensordot(weights, (sides[:, None] * drift).clip(min=0), 1)
        if is_logarithmic:  # Itô's term, for the numeraire that makes it point outward
            outward += deviations**2 * (0.5 + np.array(coverage.powers))[:, None]
        widths = np.abs(np.diff(ahead, prepend=x[:, None]))
        distances = covered[:, None] + np.cumsum(widths / deviations, axis=1)
        # A path gains the mean of the drift along its way; all in deviations.
        sums = carried[:, None] + np.cumsum(widths * outward / deviations**2, axis=1)
        is_far = distances - sums / distances.clip(min=1e-300) >= deviations_for(coverage.relative_tolerance) + 1
        last = np.where(is_far.any(axis=1), is_far.argmax(axis=1), len(_STRIDES) - 1)
        x, local, covered, carried = (each[[0, 1], last] for each in (ahead, deviations, distances, sums))
        is_open &= ~is_far.any(axis=1) & (x != limits)
        if not is_open.any():
            lower, upper = map(_exp, x) if is_logarithmic else x.tolist()
            lower = _after_dividends(lower, intervals, coverage)
            return Reach(lower, upper, variances.tolist(), fall, rise, peclet, discount)
    return Reach(coverage.lowest, coverage.highest, variances.tolist(), fall, rise, math.inf, discount)


def reach_beside(
    model: Model, second: SecondFactor, intervals: list[Interval], coverage: Coverage, *, has_no_other_way: bool
) -> Reach:
    """Return the reach of a spot beside a second factor.

    The spread is that at the factor's usual value, and the ends are those at whichever extreme goes further.
    """
    usual, low, high = (_Held(model, value) for value in (second.usual, *second.extremes))
    if not vars(type(model)).get("scales"):
        reaches = [sampled_reach(each, intervals, coverage) for each in (usual, low, high)]
        if any(each.lower == coverage.lowest for each in (reaches[::2] if has_no_other_way else reaches)):
            return reaches[0]._replace(peclet=math.inf)
    else:
        states, numbers = np.array([[1.0, each.value] for each in (usual, low, high)]), []
        changes = set(curve_times(model, intervals[0].end))
        for interval in intervals:
            if interval.end in changes:
                drift, covariance, rate = coefficients(model, states, (interval.start + interval.end) / 2)
                latest = list(zip(covariance[0, 0].tolist(), drift[0].tolist(), rate.tolist(), strict=True))
            numbers.append(latest)
        reaches = [
            lognormal_reach(
                [Interval._make((*each[:2], *own[k], *each[5:])) for each, own in zip(intervals, numbers, strict=True)],
                coverage,
            )
            for k in range(3)
        ]
    travel = max(each.rise - each.fall for each in reaches)
    if travel > _MOST_DRIFT_BESIDE * math.sqrt(sum(reaches[0].variances)) and not has_no_other_way:
        return reaches[0]._replace(peclet=math.inf)
    return reaches[0]._replace(lower=min(each.lower for each in reaches), upper=max(each.upper for each in reaches))


def jump_reach(sizes: Array, intensities: Array, maturity: float, tail: float) -> tuple[float, float]:
    """Return how far jumps can carry the log spot down and up, under either numeraire.

    By Chernoff's bound, a move of (K(s) + tail² / 2) / s is as unlikely as the tail, for the cumulant function K.
    """
    slopes = _CHERNOFF_SLOPES / max(np.abs(sizes).max(), 1e-12)
    likeliest = intensities * np.exp(np.maximum(sizes, 0))

    def reach(sign: int) -> float:
        cumulants = maturity * np.expm1(sign * np.outer(slopes, sizes)) @ likeliest
        bounds = (np.maximum(cumulants, 0) + tail**2 / 2) / slopes
        return float(bounds.min())

    return reach(-1), reach(1)


def with_jumps(reach: Reach, sizes: Array, intensities: Array, maturity: float, coverage: Coverage) -> Reach:
    """Return the reach widened by as far as jumps go, but not past a negligible spot or its inverse."""
    sizes, intensities = np.asarray(sizes, dtype=float), np.asarray(intensities, dtype=float)
    tilted = intensities * np.maximum(np.exp(-coverage.powers[0] * sizes), np.exp(coverage.powers[1] * sizes))
    down, up = jump_reach(sizes, tilted, maturity, deviations_for(coverage.relative_tolerance))
    lower, upper = reach.lower * _exp(-down), reach.upper * _exp(up)
    if not any(coverage.powers):
        lower = max(lower, min(reach.lower, coverage.least * coverage.negligible * _exp(-reach.rise)))
        upper = min(upper, max(reach.upper, coverage.most / coverage.negligible * _exp(-reach.fall)))
    return reach._replace(lower=lower, upper=upper, jumps=float(intensities.sum()) * maturity)


class _Held(Model):
    """The dynamics of the spot alone, with the second factor held at one value."""

    constant_in_time = True

    def __init__(self, model: Model, value: float) -> None:
        self.model = model
        self.value = value

    def drift(self, state: Array, time: float) -> Any:
        return [self.model.drift(self._both(state), time)[0]]  # type: ignore[index]

    def covariance(self, state: Array, time: float) -> Any:
        return [[self.model.covariance(self._both(state), time)[0][0]]]  # type: ignore[index]

    def discount(self, state: Array, time: float) -> Any:
        return self.model.discount(self._both(state), time)

    def _both(self, state: Array) -> Array:
        return np.column_stack([state[:, 0], np.full(len(state), self.value)])


def _after_dividends(lower: float, intervals: list[Interval], coverage: Coverage) -> float:
    """Return the lower end of the domain less all dividends, but no less than a negligible spot."""
    end = lower
    for interval in intervals:
        end = interval.kept * end - interval.cash
    return end if end == lower else max(end, min(lower, coverage.least * coverage.negligible))


def _exp(x: float) -> float:
    return math.exp(x) if x < 700 else math.inf
