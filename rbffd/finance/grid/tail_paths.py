"""How far a model's state can get, found from its drift and covariance alone.

A tail event of z standard deviations has a likeliest path, along which the noise pushes steadily in one direction.
Integrating such paths, for many directions and for pushes that last long and briefly, outlines the region that a
solve must cover. It follows mean reversion, and a variance that rises and drags the spot further.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.models.base import Model, asset_count, coefficients, coefficients_over, curve_times

# Empirical; the first two are shares of the maturity.
_TIMES = (0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
_PUSH_DURATIONS = np.array([1, 1 / 4, 1 / 16, 1 / 256])  # a brief push goes furthest against mean reversion
_DIRECTIONS_IN_A_PLANE = 12
_SPARE_LOG_MOVE = 8  # beyond the bound on a martingale, for its drift
_MEAN_SHARE = 0.01  # of the mean covariance in the low one, which keeps that above 0

_WITHIN_A_STEP = (np.arange(8) + 0.5) / 8
_POSITIVE, _NONNEGATIVE, _REAL = range(3)
_RANGES = {"positive": _POSITIVE, "nonnegative": _NONNEGATIVE, "real": _REAL}
_NUDGE = 1e-4  # of a factor, for the slope of its drift
_LEAST_REVERSION = 1e-9  # keeps a division finite


class TailPaths(NamedTuple):
    """The likeliest paths to the tails from some starts, in logarithms for positive factors.

    central: (times, starts, factors), the paths without noise.
    extreme: (times, paths, starts, factors).
    covariance: (factors, factors), accumulated along the central paths, less what mean reversion forgets; a low one,
        if they differ.
    peak_variance: the most that the first factor accumulates along any path.
    reversion: (factors,), the yearly rate at which the drift pulls each factor back.
    """

    times: Array
    central: Array
    extreme: Array
    covariance: Array
    peak_variance: float
    reversion: Array


def tail_paths(model: Model, starts: Array, maturity: float, tail: float, numeraires: list[Numeraire]) -> TailPaths:
    """Return the paths from `starts` (k, factors) that go `tail` standard deviations out, under each numeraire's
    measure.

    The central paths are those under the first.
    """
    count, size = starts.shape
    ranges = np.array([_RANGES[factor.range] for factor in model.factors])
    # A lognormal path's coefficients are the same wherever it goes, so they are needed only once for each piece.
    is_lognormal = model.scales and model.constant_in_time and size == asset_count(model)
    reversion = np.full(size, _LEAST_REVERSION) if is_lognormal else _mean_reversion(model, starts[0], ranges)
    changes = curve_times(model, maturity)
    times = np.array(sorted({*(maturity * share for share in _TIMES), *changes}))
    measures = np.array([[each.cash, *each.weights] for each in numeraires])
    positions, states, accumulated = _set_out(starts, ranges, len(times), len(measures) * len(_pushes(size)[0]))
    shared = times, *_pushes(size), measures, ranges, reversion, tail, positions, states, accumulated

    def advance(first: int, last: int, looks_ahead: bool) -> None:
        start, end = times[first], times[max(last, 1)]
        if model.constant_in_time or not len(model.breakpoints):
            drift, covariance, _ = coefficients(model, states, (start + end) / 2)
        else:  # it may change by orders of magnitude within a piece
            drift, covariance, _ = coefficients_over(model, states, start + (end - start) * _WITHIN_A_STEP)
        _advance(drift, covariance, first, last, looks_ahead, *shared)

    if is_lognormal:
        for first, last in itertools.pairwise(np.searchsorted(times, changes).tolist()):
            advance(first, last, False)
    else:  # the midpoint rule, with each midpoint foreseen by the coefficients of the step before
        advance(0, 0, True)
        for step in range(len(times) - 1):
            advance(step, step + 1, step + 2 < len(times))

    by_push = positions.reshape(len(times), -1, count, size)
    central = accumulated[:count]
    low = (1 - _MEAN_SHARE) * central[central[:, 0, 0].argmin()] + _MEAN_SHARE / count * central.sum(axis=0)
    return TailPaths(times, by_push[:, 0], by_push[:, 1:], low, accumulated[:, 0, 0].max(), reversion)


@cache
def _pushes(size: int) -> tuple[Array, Array]:
    """Return the directions (paths, size) of the pushes, and their durations over the maturity. The first is 0."""
    if size == 2:
        angles = 2 * np.pi * np.arange(_DIRECTIONS_IN_A_PLANE) / _DIRECTIONS_IN_A_PLANE
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        directions = np.array([each for each in itertools.product((-1.0, 0.0, 1.0), repeat=size) if any(each)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    pushed = np.tile(directions, (len(_PUSH_DURATIONS), 1))
    return np.vstack([np.zeros(size), pushed]), np.concatenate([[1], np.repeat(_PUSH_DURATIONS, len(directions))])


def _mean_reversion(model: Model, start: Array, ranges: Array) -> Array:
    """Return the rate (factors,) at which the drift pulls each factor back, which an explicit step would overshoot."""
    is_logarithmic = ranges == _POSITIVE
    states = start + _NUDGE * np.eye(len(start) + 1, len(start), -1) * np.where(is_logarithmic, start, 1)
    drift = coefficients(model, states, 0.0).drift.T / np.where(is_logarithmic, states, 1)
    return np.maximum((drift[0] - drift[1:].diagonal()) / _NUDGE, _LEAST_REVERSION)


@compiled
def _set_out(starts: Array, ranges: Array, times: int, pushes: int) -> tuple[Array, Array, Array]:
    """Allocate the positions (times, paths, factors), the states and their covariances, at the starts."""
    count, size = starts.shape
    positions, states = np.empty((times, pushes * count, size)), np.empty((pushes * count, size))
    for path in range(len(states)):
        for i in range(size):
            states[path, i] = starts[path % count, i]
            positions[0, path, i] = math.log(states[path, i]) if ranges[i] == _POSITIVE else states[path, i]
    return positions, states, np.zeros((len(states), size, size))


@compiled
def _advance(
    drifts: Array,
    covariances: Array,
    first: int,
    last: int,
    looks_ahead: bool,
    times: Array,
    directions: Array,
    durations: Array,
    measures: Array,
    ranges: Array,
    reversion: Array,
    tail: float,
    positions: Array,
    states: Array,
    accumulated: Array,
) -> None:
    """Take exponential Euler steps from times[first] to times[last], and half a step more if it `looks_ahead`.

    In logarithms for positive factors, the velocity is the drift, plus the numeraire's tilt C ∇log N, less Itô's ½ C,
    plus √C times the push. A push of strength z / √τ for a time τ is as likely as z standard deviations.
    Coefficients that are given at several times are averaged.
    """
    paths, size = states.shape
    count = paths // (len(directions) * len(measures))
    samples = drifts.shape[1] // paths
    drift, local, root = np.empty(size), np.empty((size, size)), np.zeros((size, size))
    units, sampled_at, velocity = np.empty(size), np.empty(size), np.empty(size)
    # A positive martingale grows by a factor F with a likelihood of at most 1 / F.
    furthest = tail**2 / 2 + _SPARE_LOG_MOVE
    for path in range(paths):
        measure, push = divmod(path // count, len(directions))
        duration = durations[push] * times[-1]
        for i in range(size):
            units[i] = states[path, i] if ranges[i] == _POSITIVE else 1.0
            sampled_at[i] = math.log(states[path, i]) if ranges[i] == _POSITIVE else states[path, i]
        for i in range(size):
            drift[i] = 0.0
            local[i] = 0.0
            for column in range(path, samples * paths, paths):
                drift[i] += drifts[i, column] / (samples * units[i])
                for j in range(size):
                    local[i, j] += covariances[i, j, column] / (samples * units[i] * units[j])
            for j in range(i + 1):  # Cholesky's method, forgiving a singular matrix
                rest = local[i, j]
                for k in range(j):
                    rest -= root[i, k] * root[j, k]
                if i == j:
                    root[i, j] = math.sqrt(max(rest, 0.0))
                else:
                    root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0

        for step in range(first, last + looks_ahead):
            length = (times[step + 1] - times[step]) / (1 if step < last else 2)
            strength = tail / math.sqrt(duration) if duration > times[step] else 0.0
            numeraire = measures[measure, 0]
            for i in range(size):
                numeraire += measures[measure, 1 + i] * states[path, i]
            for i in range(size):
                velocity[i] = drift[i] - (local[i, i] / 2 if ranges[i] == _POSITIVE else 0.0)
                for j in range(size):
                    unit = states[path, j] if ranges[j] == _POSITIVE else 1.0
                    velocity[i] += local[i, j] * unit * measures[measure, 1 + j] / numeraire
                    velocity[i] += root[i, j] * strength * directions[push, j]
                    if step < last:
                        forgotten = math.expm1(-(reversion[i] + reversion[j]) * length)
                        accumulated[path, i, j] += forgotten * (
                            accumulated[path, i, j] - local[i, j] / (reversion[i] + reversion[j])
                        )
            for i in range(size):
                anchor = positions[step, path, i]
                at_anchor = velocity[i] + reversion[i] * (sampled_at[i] - anchor)
                moved = anchor - math.expm1(-reversion[i] * length) / reversion[i] * at_anchor
                if ranges[i] == _POSITIVE:
                    origin = positions[0, path, i]
                    moved = min(max(moved, origin - furthest), origin + furthest)
                elif ranges[i] == _NONNEGATIVE:
                    moved = max(moved, 0.0)
                positions[step + 1, path, i] = moved
                states[path, i] = math.exp(moved) if ranges[i] == _POSITIVE else moved
