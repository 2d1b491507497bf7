"""Autocallable notes: values by Sobol paths, and by finite differences on three grids, each with its uncertainty.

A state is an array of the spots, and then of Heston's variance. A performance is a spot over its initial level.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array
from scipy.interpolate import make_interp_spline

from experiments.truth import lines
from experiments.truth.adi import Generator, Grid
from experiments.truth.baskets import (
    SCRAMBLINGS,
    Estimate,
    curve_changes,
    during,
    over_scramblings,
    sobol_normals,
    square_root,
)
from experiments.truth.differences import jump_matrix

_TRADING_DAYS = 252
_DIGITS = 11  # times and levels that agree to so many are the same
_NUDGE = 1e-9  # of a performance: it moves a node to one side of a level, past the rounding to `_DIGITS`
_NORMALS = 2**22  # of each scrambling, at most, so that a value takes a second or two
_REACH = 7  # deviations over the highest level, where the grid ends; a note is flat long before
_VARIANCE_INTERVALS = 20  # of the coarsest grid, to go with those of `_sizes`
_LEAST_STEPS = 4  # between two dates, on the coarsest grid; two of them are damped
_MOST_CORRELATION = 0.8  # past it, differences along the axes smear a corner more than paths err; empirical
_MOST_DATES_ON_A_PLANE = 30  # past it, differences on two assets take longer than paths; empirical


class Date(NamedTuple):
    """What happens at one time: first the dividends, then the watch on the protection, then the observation.

    trigger: None if there is no observation.
    """

    time: float
    dividends: list[Any]
    is_watched: bool
    trigger: float | None

    def dropped(self, spots: Array) -> Array:
        """The spots after the dividends."""
        for dividend in self.dividends:
            spots = np.maximum(dividend.drop(spots), 0)
        return spots


def note_value(model: Any, note: Any, state: Array, breakpoints: Sequence[float] = (), finer: int = 1) -> Estimate:
    """The value by differences on one asset, by paths on three or more, and by the more certain of both on two.

    breakpoints: times at which the coefficients are not smooth, beside the changes of curves.
    finer: a multiple of the usual grids, and a power of 2. Paths are multiplied by its cube, which costs about as much.
    """
    assets = _asset_count(model)
    if assets == 1:
        return by_differences(model, note, state, breakpoints, finer)
    estimates = [by_sobol(model, note, state, finer)]
    is_brief = len(timeline(model, note)) <= _MOST_DATES_ON_A_PLANE
    if assets == 2 and is_brief and abs(model.correlation[0][1]) <= _MOST_CORRELATION:
        estimates.append(by_differences(model, note, state, breakpoints, finer))
    return min(estimates, key=lambda estimate: estimate.uncertainty)


def timeline(model: Any, note: Any, breakpoints: Sequence[float] = ()) -> list[Date]:
    """Every time after today at which something is paid or watched, or a coefficient changes."""

    def rounded(times: Any) -> list[float]:
        return [round(float(time), _DIGITS) for time in times]

    observed = rounded(note.times)
    maturity = observed[-1]
    triggers = dict(zip(observed, np.broadcast_to(note.trigger, len(observed)), strict=True))
    if isinstance(note.protection_times, str):
        days_left = np.arange(math.ceil(maturity * _TRADING_DAYS))
        watched = {*observed, *rounded(note.times[-1] - days_left / _TRADING_DAYS)}
    else:
        watched = {maturity} if note.protection_times is None else set(rounded(note.protection_times))
    dividends = list(zip(rounded(each.time for each in model.dividends), model.dividends, strict=True))
    times = {*observed, *watched, *dict(dividends), *rounded(curve_changes(model)), *rounded(breakpoints)}
    return [
        Date(time, [each for paid, each in dividends if paid == time], time in watched, triggers.get(time))
        for time in sorted(times)
        if 0 < time <= maturity
    ]


def _asset_count(model: Any) -> int:
    return [factor.name for factor in model.factors].count("spot")


# By paths


def by_sobol(model: Any, note: Any, spots: Array, finer: int = 1) -> Estimate:
    """The value under Black-Scholes, on any number of assets, or under Merton's model.

    finer: a power of 2, whose cube multiplies the usual number of paths.
    """
    dimension = len(spots) * len(timeline(model, note))
    paths = finer**3 * 2 ** int(math.log2(_NORMALS / dimension))
    return over_scramblings([simulated(model, note, spots, paths, seed) for seed in range(SCRAMBLINGS)])


def simulated(model: Any, note: Any, spots: Array, paths: int, seed: int) -> float:
    """The mean of the discounted payments over one scrambling of Sobol's points. paths: a power of 2.

    The steps are exact. The points build the Brownian motions by a bridge; Merton's jumps are pseudo-random.
    """
    dates = timeline(model, note)
    times = np.array([0.0, *(date.time for date in dates)])
    lengths = np.diff(times)[:, None]
    rates, volatilities = during(model.rate, times), during(model.volatility, times)
    drifts = (rates - during(model.dividend_yield, times) - volatilities**2 / 2) * lengths
    discounts = np.exp(-np.cumsum(rates * lengths))
    root = square_root(np.array(getattr(model, "correlation", [[1.0]])))
    bisections = list(_bisections(dates))
    initial = np.reshape(note.initial, (-1, 1))
    random = np.random.default_rng(seed)

    def worst_performances(normals: Array) -> Iterator[Array]:
        motions = _bridge(times, bisections, root @ normals.reshape(len(dates), root.shape[1], -1))
        levels = np.reshape(spots, (-1, 1))
        for k, date in enumerate(dates):
            returns = drifts[k, :, None] + volatilities[k, :, None] * (motions[k + 1] - motions[k])
            if getattr(model, "jump_intensity", 0):
                returns += _compensated_jumps(model, lengths[k, 0], returns.shape, random)
            levels = date.dropped(levels * np.exp(returns))
            yield (levels / initial).min(axis=0)

    blocks = sobol_normals(len(dates) * root.shape[1], paths, seed)
    return float(np.mean([_paid(note, dates, discounts, worst_performances(each)).mean() for each in blocks]))


def _bisections(dates: list[Date]) -> Iterator[tuple[int, int, int]]:
    """The order of a bridge, as (left, middle, right) with today as 0. Observations matter most, and so come first."""
    observations = [0, *(k for k, date in enumerate(dates, 1) if date.trigger is not None)]
    stretches = deque([observations])
    between = deque(list(range(left, right + 1)) for left, right in itertools.pairwise(observations))
    for waiting in (stretches, between):
        while waiting:
            stretch = waiting.popleft()
            if len(stretch) > 2:
                half = len(stretch) // 2
                yield stretch[0], stretch[half], stretch[-1]
                waiting.extend([stretch[: half + 1], stretch[half:]])


def _bridge(times: Array, bisections: list[tuple[int, int, int]], normals: Array) -> Array:
    """Brownian motions (times, assets, paths) from correlated normals (times - 1, assets, paths), the end first."""
    motions = np.zeros((len(times), *normals.shape[1:]))
    motions[-1] = math.sqrt(times[-1]) * normals[0]
    for (left, middle, right), normal in zip(bisections, normals[1:], strict=True):
        share = (times[middle] - times[left]) / (times[right] - times[left])
        deviation = math.sqrt(share * (times[right] - times[middle]))
        motions[middle] = (1 - share) * motions[left] + share * motions[right] + deviation * normal
    return motions


def _compensated_jumps(model: Any, length: float, shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """The sum of Merton's jumps in the logarithm over a step, less the drift that offsets them."""
    counts = random.poisson(model.jump_intensity * length, shape)
    jumps = counts * model.jump_mean + np.sqrt(counts) * model.jump_volatility * random.standard_normal(shape)
    return jumps - model.jump_intensity * length * math.expm1(model.jump_mean + model.jump_volatility**2 / 2)


def _paid(note: Any, dates: list[Date], discounts: Array, performances: Iterator[Array]) -> Array:
    """The discounted payments (paths,), from the worst performance (paths,) on each date."""
    total: Any = 0.0
    is_alive: Any = True
    is_breached, missed = note.breached, note.missed_coupons
    for date, discount, worst in zip(dates, discounts, performances, strict=True):
        if date.is_watched:
            is_breached = is_breached | (worst < note.protection)
        if date.trigger is not None:
            earns, is_called = worst >= note.coupon_barrier, worst >= date.trigger
            coupons = earns * (1 + missed if note.memory else 1)
            total = total + discount * is_alive * (note.coupon * coupons + note.notional * is_called)
            missed = ~earns * (missed + 1)
            is_alive = is_alive & ~is_called
    redemption = note.notional * np.where(is_breached, np.minimum(worst, 1), 1)
    return total + discount * is_alive * redemption


# By differences


def by_differences(model: Any, note: Any, state: Array, breakpoints: Sequence[float] = (), finer: int = 1) -> Estimate:
    """The value under any model of one or two factors, extrapolated, with its change from a coarser extrapolation."""
    dates = timeline(model, note, breakpoints)
    coarse, middle, fine = (_solved(model, note, state, dates, finer * fineness) for fineness in (1, 2, 4))
    earlier, value = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    return Estimate(value, abs(value - earlier))


def _sizes(model: Any) -> tuple[int, int]:
    """The intervals along a spot, and the steps, of the coarsest grid; for a second or two in all."""
    if len(model.factors) == 2:
        return (56, 16) if _asset_count(model) == 2 else (150, 24)
    return (280, 50) if model.jumps(np.inf) else (400, 60)


def _solved(model: Any, note: Any, state: Array, dates: list[Date], fineness: int) -> float:
    """The value on one grid, from three layers (3, x, y) that are stepped back together.

    They are the note with its protection intact, the note with it breached, and the worth of one missed coupon. The
    value is linear in the number missed, so the first two are for none.
    """
    intervals, steps = _sizes(model)
    maturity = dates[-1].time
    initial = np.broadcast_to(note.initial, _asset_count(model))
    performances = _performance_line(model, note, state, dates, intervals, fineness)
    axes = [each * performances for each in initial]
    if len(state) > len(initial):
        axes.append(lines.factor_line(model, state, maturity, _VARIANCE_INTERVALS, fineness))
    grid = Grid(axes[0], axes[1] if len(axes) > 1 else None)
    jumps, everywhere = jump_matrix(model, axes[0]), np.ones((len(performances), 1))
    is_needed = [not note.breached, note.breached or any(date.is_watched for date in dates[:-1]), note.memory]

    layers = None
    for date, start in zip(reversed(dates), reversed([0.0, *(each.time for each in dates[:-1])]), strict=True):
        layers = _before(date, note, initial, performances, layers) * np.ones(grid.shape)
        count = fineness * max(math.ceil(steps * math.sqrt((date.time - start) / maturity)), _LEAST_STEPS)
        marks = date.time - (date.time - start) * np.linspace(0, 1, count + 1) ** 2
        for k, (later, earlier) in enumerate(itertools.pairwise(marks)):
            if k == 0 or not model.constant_in_time:
                generator = Generator(grid, model, (later + earlier) / 2, everywhere, jumps)
            for layer in np.flatnonzero(is_needed):
                layers[layer] = generator.step(layers[layer], later - earlier, 0.0, damps=k < 2)

    intact, breached, missed_coupon = layers
    values = (breached if note.breached else intact) + note.missed_coupons * missed_coupon
    for axis, position in zip(axes, state, strict=True):
        values = make_interp_spline(axis, values)(position)
    return float(values.item())


def _before(date: Date, note: Any, initial: Array, line: Array, layers: Array | None) -> Array:
    """The layers just before a date, from those just after it, which are None at maturity.

    A node on a level takes the limits from either side, each by its share of the node's cell.
    """
    dropped = date.dropped(initial[0] * line) / initial[0]
    if date.dividends and layers is not None:
        layers = make_interp_spline(line, layers, axis=1)(dropped)
    gaps = np.diff(line, prepend=line[0], append=line[-1])
    share_below = gaps[:-1] / (gaps[:-1] + gaps[1:])
    sides = [(share_below, dropped * (1 - _NUDGE)), (1 - share_below, dropped * (1 + _NUDGE))]
    corners = [(share[:, None], first[:, None]) for share, first in sides]
    if len(initial) == 2:
        corners = [(share * other, np.minimum(first, second)) for share, first in corners for other, second in sides]
    return sum(share * _observed(date, note, worst, layers) for share, worst in corners)


def _observed(date: Date, note: Any, worst: Array, layers: Array | None) -> Array:
    """The layers before the watch and the observation, at these worst performances."""
    if layers is None:
        layers = note.notional * np.array([np.ones_like(worst), np.minimum(worst, 1), np.zeros_like(worst)])
    intact, breached, missed_coupon = layers
    if date.is_watched:
        intact = np.where(worst < note.protection, breached, intact)
    if date.trigger is not None:
        earns, is_called = worst >= note.coupon_barrier, worst >= date.trigger
        coupon = np.where(earns, note.coupon, np.where(is_called, 0, missed_coupon))  # paid now, or owed
        intact = coupon + np.where(is_called, note.notional, intact)
        breached = coupon + np.where(is_called, note.notional, breached)
        missed_coupon = coupon * note.memory
    return np.array([intact, breached, missed_coupon])


def _performance_line(model: Any, note: Any, state: Array, dates: list[Date], intervals: int, fineness: int) -> Array:
    """Nodes from 0, with one on each level. They crowd there and at the spots, to a deviation between two dates."""
    assets, maturity = _asset_count(model), dates[-1].time
    initial = np.broadcast_to(note.initial, assets)
    today = state[:assets] / initial
    volatilities = [lines.local_coefficients(model, state, maturity, k)[1] / state[k] for k in range(assets)]
    volatility = math.sqrt(np.square(volatilities).mean(axis=1).max())

    soonest: dict[float, float] = {}  # for each level, the shortest time since the last date on which any mattered
    last = 0.0
    for date in (each for each in dates if each.is_watched or each.trigger is not None):
        levels = [note.protection] * date.is_watched + [date.trigger, note.coupon_barrier] * (date.trigger is not None)
        for level in filter(None, levels):
            for dividend in reversed(date.dividends):
                level = dividend.before(level * initial[0]) / initial[0]
            level = round(level, _DIGITS)
            soonest[level] = min(soonest.get(level, maturity), date.time - last)
        last = date.time

    def width(time: float) -> float:
        return min(volatility * math.sqrt(time), 0.5) / 2

    deviation = volatility * math.sqrt(maturity)
    clusters = [(level, level * width(time)) for level, time in soonest.items()]
    clusters += [(each, each * width(dates[0].time)) for each in today]
    clusters.append((0.0, max(math.exp(-3 * deviation), 0.01)))  # which spaces the nodes as a logarithm would
    stops = sorted({0.0, 1.0, *soonest})
    highest = max(*today, *stops) * math.exp(_REACH * deviation + (2 if model.jumps(np.inf) else 0.1))
    return lines.line([*stops, highest], clusters, intervals, fineness)
