"""How far a model's state spreads, found from its drift and covariance alone.

A tail event of z standard deviations has a likeliest path, along which the noise pushes steadily in one direction.
Integrating such paths, for many directions and for pushes that last long and briefly, outlines the region that a
solve must cover. It follows mean reversion, and a variance that rises and drags the spot further.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.finance.model import Model, asset_count, coefficients, knots

_TIMES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_PUSHES = np.array([1, 1 / 4, 1 / 16, 1 / 256])  # how long each push lasts, as a share of the maturity


@dataclass
class Spread:
    """In logarithms for positive factors.

    central: (times, starts, factors), the paths without noise.
    extreme: (times, paths, starts, factors).
    covariance: (factors, factors), accumulated along the central paths; a low one, if they differ.
    peak: the most variance that the first factor accumulates along any path.
    """

    times: Array
    central: Array
    extreme: Array
    covariance: Array
    peak: float


def shoot(model: Model, starts: Array, maturity: float, tail: float, numeraire: tuple[float, Array]) -> Spread:
    """Paths from `starts` (k, factors) that are `tail` standard deviations out, under the numeraire's measure."""
    count, size = starts.shape
    logarithmic = np.array([factor.range == "positive" for factor in model.factors])
    origin = np.where(logarithmic, np.log(np.where(logarithmic, starts, 1)), starts)
    limit = tail**2 / 2 + 8  # a martingale is no likelier than that to move this far in its logarithm
    floor = [0.0 if factor.range == "nonnegative" else -np.inf for factor in model.factors]
    limits = np.where(logarithmic, [origin.min(axis=0) - limit, origin.max(axis=0) + limit], [floor, [np.inf] * size])
    noise, lasts = (np.repeat(each, count, axis=0) for each in _pushes(size))
    noise, lasts = noise * tail / np.sqrt(maturity * lasts)[:, None], maturity * lasts
    times = np.array(sorted({*(maturity * _TIMES), *knots(model, maturity)}))
    stiffness = _mean_reversion(model, starts, logarithmic)
    paths, states = [np.tile(origin, (len(noise) // count, 1))], np.tile(starts, (len(noise) // count, 1))
    is_lognormal = model.scales and size == asset_count(model)  # then a path's velocity does not change along it
    covariance = np.zeros((len(noise), size, size))
    for start, end in itertools.pairwise(times):
        pushed = noise * (lasts > start)[:, None]
        position = paths[-1]
        for length in ((end - start) / 2, end - start)[is_lognormal:]:  # the midpoint rule
            drift, local, _ = coefficients(model, states, (start + end) / 2)
            position, states, scaled = _move(
                paths[-1], position, states, drift, local, pushed, length, stiffness, logarithmic, limits, *numeraire
            )
        paths.append(position)
        covariance += (end - start) * scaled
    grouped = np.reshape(paths, (len(times), -1, count, size))
    variances = covariance[:, 0, 0]
    low = covariance[np.argmin(variances[:count])] * 0.99 + 0.01 * covariance[:count].mean(axis=0)
    return Spread(times, grouped[:, 0], grouped[:, 1:], low, variances.max())


def jump_reach(sizes: Array, rates: Array, maturity: float, tail: float) -> tuple[float, float]:
    """How far jumps can carry the log spot down and up, by Chernoff's bound, under either numeraire."""
    slopes = np.geomspace(0.1, 30, 24) / max(np.abs(sizes).max(), 1e-12)

    def reach(sign: int) -> float:
        cumulants = maturity * np.expm1(sign * np.outer(slopes, sizes)) @ (rates * np.exp(np.maximum(sizes, 0)))
        return max(float(((np.maximum(cumulants, 0) + tail**2 / 2) / slopes).min()), 0.0)

    return reach(-1), reach(1)


@cache
def _pushes(size: int) -> tuple[Array, Array]:
    """Unit directions (paths, size) and the duration of each. The first path has no push."""
    if size == 2:
        angles = np.pi * np.arange(12) / 6
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        directions = np.array([each for each in itertools.product((-1.0, 0.0, 1.0), repeat=size) if any(each)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    noise = np.vstack([np.zeros(size), np.tile(directions, (len(_PUSHES), 1))])
    return noise, np.concatenate([[1], np.repeat(_PUSHES, len(directions))])


def _mean_reversion(model: Model, starts: Array, logarithmic: Array) -> Array:
    """The rate (factors,) at which the drift pulls each factor back, which an explicit step would overshoot."""
    states = starts[0] + np.vstack([0 * starts[0], np.diag(1e-4 * np.where(logarithmic, starts[0], 1))])
    drift = coefficients(model, states, 0.0)[0].T / np.where(logarithmic, states, 1)
    return np.maximum(np.diag(drift[0] - drift[1:]) / 1e-4, 1e-9)


@compiled
def _move(
    anchor: Array,
    position: Array,
    states: Array,
    drift: Array,
    covariance: Array,
    noise: Array,
    length: float,
    stiffness: Array,
    logarithmic: Array,
    limits: Array,
    constant: float,
    weights: Array,
) -> tuple[Array, Array, Array]:
    """One exponential Euler step from `anchor`, with the velocity at `position`: positions, states and covariances."""
    count, size = states.shape
    moved, natural, scaled = np.empty((count, size)), np.empty((count, size)), np.empty((count, size, size))
    root = np.zeros((size, size))
    for path in range(count):
        numeraire = constant
        for i in range(size):
            numeraire += weights[i] * states[path, i]
        for i in range(size):
            unit = states[path, i] if logarithmic[i] else 1.0
            velocity = drift[i, path] / unit
            for j in range(size):
                scaled[path, i, j] = covariance[i, j, path] / (unit * (states[path, j] if logarithmic[j] else 1.0))
                velocity += covariance[i, j, path] * weights[j] / (unit * numeraire)
            for j in range(i + 1):  # Cholesky's method, forgiving a singular matrix
                rest = scaled[path, i, j]
                for k in range(j):
                    rest -= root[i, k] * root[j, k]
                root[i, j] = np.sqrt(max(rest, 0.0)) if i == j else rest / root[j, j] if root[j, j] > 0 else 0.0
                velocity += root[i, j] * noise[path, j]
            velocity += stiffness[i] * (position[path, i] - anchor[path, i]) - logarithmic[i] * scaled[path, i, i] / 2
            step = -np.expm1(-stiffness[i] * length) / stiffness[i] * velocity
            moved[path, i] = min(max(anchor[path, i] + step, limits[0, i]), limits[1, i])
            natural[path, i] = np.exp(moved[path, i]) if logarithmic[i] else moved[path, i]
    return moved, natural, scaled
