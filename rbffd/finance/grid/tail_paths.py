"""How far a model's state can get, found from its drift and covariance alone.

A tail event of z standard deviations has a likeliest path, along which the noise pushes steadily in one direction.
Integrating such paths, for many directions and for pushes that last long and briefly, outlines the region that a
solve must cover. It follows mean reversion, and a variance that rises and drags the spot further.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.finance.contracts.payoff import Numeraire
from rbffd.finance.models.base import Model, asset_count, coefficients, curve_times

# Empirical; the first two are shares of the maturity.
_TIMES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_PUSH_DURATIONS = np.array([1, 1 / 4, 1 / 16, 1 / 256])  # a brief push goes furthest against mean reversion
_DIRECTIONS_IN_A_PLANE = 12
_SPARE_LOG_MOVE = 8  # beyond the bound on a martingale, for its drift
_MEAN_SHARE = 0.01  # of the mean covariance in the low one, which keeps that above 0
_CHERNOFF_SLOPES = np.geomspace(0.1, 30, 24)  # over the largest jump; any slope gives a bound

_NUDGE = 1e-4  # of a factor, for the slope of its drift
_LEAST_REVERSION = 1e-9  # keeps a division finite


class TailPaths(NamedTuple):
    """Paths from some starts, in logarithms for positive factors.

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


def tail_paths(model: Model, starts: Array, maturity: float, tail: float, numeraire: Numeraire) -> TailPaths:
    """Paths from `starts` (k, factors) that are `tail` standard deviations out, under the numeraire's measure."""
    count, size = starts.shape
    is_logarithmic = np.array([factor.range == "positive" for factor in model.factors])
    origins = np.where(is_logarithmic, np.log(np.where(is_logarithmic, starts, 1)), starts)
    limits = _limits(model, origins, is_logarithmic, tail)
    reversion = _mean_reversion(model, starts, is_logarithmic)

    # A push of strength z / √τ for a time τ is as likely as z standard deviations.
    directions, shares = _pushes(size)
    durations = maturity * np.repeat(shares, count)
    pushes = np.repeat(directions, count, axis=0) * tail / np.sqrt(durations)[:, None]

    times = np.array(sorted({*(maturity * _TIMES), *curve_times(model, maturity)}))
    positions = [np.tile(origins, (len(directions), 1))]
    states = np.tile(starts, (len(directions), 1))
    accumulated = np.zeros((len(pushes), size, size))
    # The midpoint rule; but a lognormal path keeps its velocity, so one stage does.
    stages = (1.0,) if model.scales and size == asset_count(model) else (0.5, 1.0)
    for start, end in itertools.pairwise(times):
        active = pushes * (durations > start)[:, None]
        anchor = position = positions[-1]
        for stage in stages:
            drift, covariance, _ = coefficients(model, states, (start + end) / 2)
            velocity, local = _velocity(states, drift, covariance, active, is_logarithmic, *numeraire)
            position, states = _step(
                anchor, position, velocity, stage * (end - start), reversion, is_logarithmic, limits
            )
        positions.append(position)
        exponent = (end - start) * np.add.outer(reversion, reversion)
        accumulated = np.exp(-exponent) * accumulated - (end - start) * np.expm1(-exponent) / exponent * local

    by_push = np.reshape(positions, (len(times), -1, count, size))
    central = accumulated[:count]
    low = (1 - _MEAN_SHARE) * central[np.argmin(central[:, 0, 0])] + _MEAN_SHARE * central.mean(axis=0)
    return TailPaths(times, by_push[:, 0], by_push[:, 1:], low, accumulated[:, 0, 0].max(), reversion)


def jump_reach(sizes: Array, intensities: Array, maturity: float, tail: float) -> tuple[float, float]:
    """How far jumps can carry the log spot down and up, under either numeraire.

    By Chernoff's bound, a move of (K(s) + tail² / 2) / s is as unlikely as the tail, for the cumulant function K.
    """
    slopes = _CHERNOFF_SLOPES / max(np.abs(sizes).max(), 1e-12)
    likeliest = intensities * np.exp(np.maximum(sizes, 0))

    def reach(sign: int) -> float:
        cumulants = maturity * np.expm1(sign * np.outer(slopes, sizes)) @ likeliest
        bounds = (np.maximum(cumulants, 0) + tail**2 / 2) / slopes
        return max(float(bounds.min()), 0.0)

    return reach(-1), reach(1)


@cache
def _pushes(size: int) -> tuple[Array, Array]:
    """Unit directions (paths, size), and the duration of each over the maturity. The first path has no push."""
    if size == 2:
        angles = 2 * np.pi * np.arange(_DIRECTIONS_IN_A_PLANE) / _DIRECTIONS_IN_A_PLANE
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        directions = np.array([each for each in itertools.product((-1.0, 0.0, 1.0), repeat=size) if any(each)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    pushed = np.tile(directions, (len(_PUSH_DURATIONS), 1))
    return np.vstack([np.zeros(size), pushed]), np.concatenate([[1], np.repeat(_PUSH_DURATIONS, len(directions))])


def _limits(model: Model, origins: Array, is_logarithmic: Array, tail: float) -> Array:
    """(2, factors). A positive martingale grows by a factor F with a likelihood of at most 1 / F."""
    move = tail**2 / 2 + _SPARE_LOG_MOVE
    in_logarithms = [origins.min(axis=0) - move, origins.max(axis=0) + move]
    lowest = [0.0 if factor.range == "nonnegative" else -np.inf for factor in model.factors]
    return np.where(is_logarithmic, in_logarithms, [lowest, [np.inf] * len(lowest)])


def _mean_reversion(model: Model, starts: Array, is_logarithmic: Array) -> Array:
    """The rate (factors,) at which the drift pulls each factor back, which an explicit step would overshoot."""
    nudges = np.diag(_NUDGE * np.where(is_logarithmic, starts[0], 1))
    states = np.vstack([starts[0], starts[0] + nudges])
    drift = coefficients(model, states, 0.0).drift.T / np.where(is_logarithmic, states, 1)
    return np.maximum(np.diag(drift[0] - drift[1:]) / _NUDGE, _LEAST_REVERSION)


@compiled
def _velocity(
    states: Array, drift: Array, covariance: Array, pushes: Array, is_logarithmic: Array, cash: float, weights: Array
) -> tuple[Array, Array]:
    """The velocity (n, factors) and the covariance C (n, factors, factors), in logarithms for positive factors.

    The velocity is the drift, plus the numeraire's tilt C ∇log N, less Itô's ½ C, plus √C times the push.
    """
    count, size = states.shape
    velocity = np.empty((count, size))
    local = np.empty((count, size, size))
    root = np.zeros((size, size))
    units = np.empty(size)
    for path in range(count):
        numeraire = cash
        for i in range(size):
            numeraire += weights[i] * states[path, i]
            units[i] = states[path, i] if is_logarithmic[i] else 1.0
        for i in range(size):
            total = drift[i, path] / units[i]
            for j in range(size):
                local[path, i, j] = covariance[i, j, path] / (units[i] * units[j])
                total += covariance[i, j, path] * weights[j] / (units[i] * numeraire)
            if is_logarithmic[i]:
                total -= local[path, i, i] / 2
            for j in range(i + 1):  # Cholesky's method, forgiving a singular matrix
                rest = local[path, i, j]
                for k in range(j):
                    rest -= root[i, k] * root[j, k]
                if i == j:
                    root[i, j] = np.sqrt(max(rest, 0.0))
                else:
                    root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0
                total += root[i, j] * pushes[path, j]
            velocity[path, i] = total
    return velocity, local


@compiled
def _step(
    anchor: Array,
    position: Array,
    velocity: Array,
    length: float,
    reversion: Array,
    is_logarithmic: Array,
    limits: Array,
) -> tuple[Array, Array]:
    """One exponential Euler step from `anchor`, with the velocity found at `position`: new positions and states."""
    moved = np.empty_like(anchor)
    states = np.empty_like(anchor)
    for i in range(anchor.shape[1]):
        damped_length = -np.expm1(-reversion[i] * length) / reversion[i]
        for path in range(len(anchor)):
            at_anchor = velocity[path, i] + reversion[i] * (position[path, i] - anchor[path, i])
            moved[path, i] = min(max(anchor[path, i] + damped_length * at_anchor, limits[0, i]), limits[1, i])
            states[path, i] = np.exp(moved[path, i]) if is_logarithmic[i] else moved[path, i]
    return moved, states
