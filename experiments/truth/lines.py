"""Lines of nodes for the finite differences. Doubling `fineness` halves every interval, and barriers are nodes."""

import itertools
import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from experiments.truth import terms

_TABLE = 500  # points for each cluster, in the table that inverts the stretch


def line(ends: list[float], clusters: list[tuple[float, float]], intervals: int, fineness: int) -> Array:
    """Nodes that are even in Σ asinh((x - centre) / width) between each two `ends`."""
    centres, widths = np.transpose(clusters)

    def stretch(x: Any) -> Any:
        return np.arcsinh((np.asarray(x)[..., None] - centres) / widths).sum(axis=-1)

    reaches = np.arcsinh((np.array([ends[0], ends[-1]])[:, None] - centres) / widths)
    table = np.sort((centres + widths * np.sinh(np.linspace(*reaches, _TABLE))).ravel())
    marks = stretch(ends)
    pieces = [np.array(ends[:1])]
    for (start, stop), end in zip(itertools.pairwise(marks), ends[1:], strict=True):
        wanted = np.linspace(start, stop, 1 + fineness * math.ceil(intervals * (stop - start) / np.ptp(marks)))[1:-1]
        x = np.interp(wanted, stretch(table), table)
        for _ in range(2):
            x -= (stretch(x) - wanted) / (1 / np.hypot(x[:, None] - centres, widths)).sum(axis=1)
        pieces += [x, np.array([end])]
    return np.concatenate(pieces)


def local_coefficients(model: Any, state: Array, maturity: float, axis: int) -> tuple[Array, Array]:
    """The drift and the volatility of one factor at this state, over time."""
    times = maturity * (np.arange(64) + 0.5) / 64
    drifts = [np.ravel(model.drift(state[None], time)[axis])[0] for time in times]
    variances = [np.ravel(model.covariance(state[None], time)[axis][axis])[0] for time in times]
    return np.array(drifts), np.sqrt(variances)


def spot_line(model: Any, option: Any, state: Array, axis: int, intervals: int, fineness: int) -> Array:
    """Crowded at the spot, the strike and the barriers, each by how soon an event comes after what happens there."""
    spot, maturity, barrier = state[axis], option.maturity, option.barrier
    drifts, volatilities = local_coefficients(model, state, maturity, axis)
    deviation = math.sqrt(maturity * np.mean(volatilities**2))
    dividends = [each for each in model.dividends if each.time <= maturity]
    dates = [] if isinstance(option.exercise, str) else [time for time in option.exercise if 0 < time < maturity]
    events = [*dates, *(each.time for each in dividends), *filter(None, [option.exercise_from])]
    kinks = terms.kinks(option)
    soonest = max(math.sqrt(min(events, default=maturity) / maturity), 0.03)
    latest = max(math.sqrt(1 - max(dates, default=0) / maturity), 0.03)
    is_random = len(state) > 1 and model.factors[1].name != "spot"
    width = deviation * (0.15 if is_random else 0.4)
    if model.factors[axis].range == "positive":
        width = min(width, 0.3 * spot)
    if option.exercise == "american" and option.on == "spot":  # the spot may lie beside the exercise boundary
        soonest = min(soonest, 0.3 if is_random else 0.07)
    clusters = [(spot, width * soonest)]
    if option.on in ("max", "min"):
        clusters = [(each, width * soonest) for each in state]
    if option.on == "spot":
        clusters += [(kink, width * latest) for kink in kinks]

    reach = (8 if model.scales and not is_random else 30) * deviation + maturity * np.abs(drifts).max()
    if model.factors[axis].range == "positive":
        growth = math.exp(min(reach / spot + (5 if model.jumps(np.inf) else 0), 12))
        lower, upper = min(spot, kinks[0] or spot) / growth, max(spot, kinks[-1] or spot) * growth
        for each in dividends:
            lower = each.drop(lower)
        if lower < 0.1 * spot or option.on != "spot" and deviation > 0.1 * spot:
            lower = 0.0
            clusters.append((0.0, spot * max(math.exp(-4 * deviation / spot), 0.01)))
    else:
        lower, upper = min(spot, kinks[0]) - reach, max(spot, kinks[-1]) + reach
        lower = 0.0 if model.factors[axis].range == "nonnegative" else lower
    levels = terms.all_levels(barrier)
    changes = (barrier.times or terms.steps(barrier)) if barrier else ()
    briefest = max(math.sqrt(np.diff(sorted({0, *changes, maturity})).min() / maturity), 0.03)
    clusters += [(level, width * min(briefest, 1 / 4)) for level in levels]
    stops = [*levels, *(kinks if terms.has_table(option) else [])]
    ends = sorted({min([lower, *stops]), *stops, max([upper, *stops])})
    if barrier and barrier.knock == "out" and not (changes or model.jumps(np.inf)):
        first, last = barrier.lower or ends[0], barrier.upper or ends[-1]
        ends = [first, *(each for each in ends if first < each < last), last]
    return line(ends, clusters, intervals, fineness)


def factor_line(model: Any, state: Array, maturity: float, intervals: int, fineness: int) -> Array:
    """For a second factor that is no spot."""
    start = state[1]
    drifts, volatilities = local_coefficients(model, state, maturity, 1)
    deviation = volatilities.max() * math.sqrt(maturity)
    if model.factors[1].name == "volatility":  # which is lognormal
        spread = deviation / start
        return start * np.exp(line([-5 * spread - spread**2 / 2, 5 * spread], [(0, spread)], intervals, fineness))
    usual = start + max(drifts.max(), 0) * min(maturity, 1)
    highest = 4 * usual + 12 * deviation + 12 * deviation**2 / start
    return line([0, math.sqrt(highest)], [(0, math.sqrt(usual) / 2)], intervals, fineness) ** 2
