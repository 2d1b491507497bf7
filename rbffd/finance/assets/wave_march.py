"""One solve of a note on the worst of several assets, on a tensor product of `Waves` along the log performances.

A step multiplies each coefficient by the characteristic function of the move, which is exact for any covariance. And
the worst is above a level where each asset is, so an observation is a sum of Kronecker products of small matrices.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.moments import Moments
from rbffd.finance.assets.steps import along_each, derivatives_at_point
from rbffd.finance.assets.waves import Waves
from rbffd.finance.contracts.observations import Observation

_ALIKE = 14  # decimals to which the moments of two steps agree, if they are to share their multiplier


class Stage:
    """The basis on which a run of observations is solved, with what it has computed for them."""

    def __init__(self, axes: Sequence[Waves]) -> None:
        self.axes = axes
        self.shape = tuple(len(axis.wavenumbers) for axis in reversed(axes))
        self.payments = functools.cache(self._payments)
        self.masks = functools.cache(self._masks)
        self.multiplier = functools.lru_cache(maxsize=4)(self._multiplier)  # days, weekends and what falls between

    def observe(self, observation: Observation, values: Sequence[Array], source: "Stage") -> list[Array]:
        """The coefficients of each state just before, from those just after, which are on the basis `source`."""
        found = list(self.payments(observation))
        below = [(0.0,) * len(values)] * len(found)
        for zone, outcomes in enumerate(observation.outcomes if values else ()):
            masked: dict[tuple[float, ...], Array] = {}
            for state, outcome in enumerate(outcomes):
                change = tuple(now - before for now, before in zip(outcome.weights, below[state], strict=True))
                if any(change) and change not in masked:
                    pairs = zip(change, values, strict=True)
                    terms = [each if weight == 1 else weight * each for weight, each in pairs if weight]
                    masked[change] = functools.reduce(np.add, terms)
                    if zone or source is not self:
                        matrices = [each[zone] for each in self.masks(observation, source)]
                        masked[change] = along_each(matrices, masked[change])
                if any(change):
                    found[state] = masked[change] if found[state] is None else found[state] + masked[change]
            below = [outcome.weights for outcome in outcomes]
        return [np.zeros(self.shape, dtype=complex) if each is None else each for each in found]

    def _masks(self, observation: Observation, source: "Stage") -> list[Array]:
        levels = _logarithms(observation)
        return [axis.masks(levels, other) for axis, other in zip(self.axes, source.axes, strict=True)]

    def _payments(self, observation: Observation) -> list[Array | None]:
        """For each state that is paid anything, a sum of steps; since p itself is ∫ [p ≥ u] du."""
        cash, units = np.array([[each[:2] for each in zone] for zone in observation.outcomes]).T  # (states, zones)
        lowest, highest = min(axis.lower for axis in self.axes), min(axis.upper for axis in self.axes)
        edges = np.append(_logarithms(observation), np.inf).clip(lowest, highest)
        starts, ends = np.exp(edges[:-1]), np.exp(edges[1:])
        jumps = cash + units * starts
        jumps[:, 1:] -= (cash + units * ends)[:, :-1]
        levels, sizes = [_logarithms(observation)], [jumps]
        for zone in np.flatnonzero(units.any(axis=0)):
            length = edges[zone + 1] - edges[zone]
            fastest = max(axis.modes[-1] for axis in self.axes)
            nodes, weights = _gauss_rule(math.ceil(length * fastest / 2) + 4)
            levels.append(edges[zone] + length * nodes)
            sizes.append(units[:, zone, None] * (length * weights * np.exp(levels[-1])))
        first, *others = (axis.steps(np.concatenate(levels)) for axis in self.axes)
        across = functools.reduce(lambda low, high: (high[:, None] * low).reshape(-1, first.shape[1]), others)
        return [(across @ (first * each).T).reshape(self.shape) if each.any() else None for each in np.hstack(sizes)]

    def _multiplier(self, discount: float, mean: tuple[float, ...], covariance: tuple[float, ...]) -> Array:
        """exp(i κ·mean - κ·covariance κ / 2 - discount)."""
        count = len(self.axes)
        decay, phase, earlier = np.array(discount), np.array(1.0), list[Array]()
        for k, axis in enumerate(self.axes):
            own = axis.wavenumbers.reshape(-1, *[1] * k)
            mixed = sum([covariance[k * count + j] * each for j, each in enumerate(earlier)])
            decay = decay + own * (covariance[k * count + k] / 2 * own + mixed)
            phase = phase * np.exp(1j * mean[k] * own)
            earlier.append(own)
        return np.exp(-np.minimum(decay, 100.0)) * phase  # not down to the subnormal numbers, which are slow


def march(
    stages: Sequence[Stage], observations: Sequence[Observation], start: Sequence[float], steps: Moments, today: Array
) -> tuple[float, Array, Array]:
    """The value, its gradient and its Hessian at the log performances `today`.

    stages, observations: one for each time. steps: the moments of the interval before each.
    """
    discounts, means, covariances = (each.reshape(len(stages), -1).round(_ALIKE).tolist() for each in steps)
    values: list[Array] = []
    for k in range(len(stages) - 1, -1, -1):
        values = stages[k].observe(observations[k], values, stages[min(k + 1, len(stages) - 1)])
        multiplier = stages[k].multiplier(discounts[k][0], tuple(means[k]), tuple(covariances[k]))
        values = [each * multiplier for each in values]
    held = functools.reduce(np.add, [amount * each for amount, each in zip(start, values, strict=True) if amount])
    return derivatives_at_point([axis.at(x) for axis, x in zip(stages[0].axes, today, strict=True)], held)


def _logarithms(observation: Observation) -> Array:
    return np.array([-np.inf, *map(math.log, observation.levels[1:])])


@functools.cache
def _gauss_rule(count: int) -> tuple[Array, Array]:
    """On the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
