"""One solve of a note on the worst of several assets, by Galerkin's method on Fourier modes of the log performances.

A step multiplies each coefficient by the characteristic function of the move, which is exact for any covariance. The
worst asset is above a level where every asset is, so an observation is a sum of Kronecker products of small matrices.

A level that is observed every day leaves a layer far thinner than anything else. Its short waves all have the form
exp(-iκ level) f(κ) with a smooth f, so a few wave packets hold them. Those are polynomials in log κ, divided by κ.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.finance.assets.moments import Moments
from rbffd.finance.assets.steps import along_each, derivatives_at_point
from rbffd.finance.contracts.observations import Observation

_DECIMALS = 14  # to which the moments of two steps agree, if they are to share their multiplier


class Packets(NamedTuple):
    """Wave packets at the log performance `level`: `number` of each sign, of the modes up to the number `highest`."""

    level: float
    number: int
    highest: int


class FourierAxis:
    """Orthonormal functions, periodic from `lower` to `upper`: the modes up to the number `highest`, and any packets.

    wavenumbers: (n,); the derivative multiplies each coefficient by i times its own.
    """

    def __init__(self, lower: float, upper: float, highest: int, packets: Packets | None) -> None:
        self.lower, self.upper = lower, upper
        top = packets.highest if packets else highest
        self.modes = self.wavenumbers = np.arange(-top, top + 1) * (2 * math.pi / (upper - lower))
        self.basis = None  # (modes, n), where there are packets
        if packets:
            short = self.modes[top + highest + 1 :]
            wavenumbers, rising = _packets(short, packets)
            long = slice(top - highest, top + highest + 1)
            self.wavenumbers = np.concatenate([-wavenumbers, self.modes[long], wavenumbers])
            self.basis = np.zeros((len(self.modes), len(self.wavenumbers)), dtype=complex)
            self.basis[: len(short), : packets.number] = rising[::-1].conj()
            self.basis[long, packets.number : -packets.number] = np.eye(2 * highest + 1)
            self.basis[long.stop :, -packets.number :] = rising

    def at(self, x: float) -> Array:
        """Return the basis functions and their first two derivatives at x, as (3, n)."""
        values = np.exp(1j * x * self.modes) / math.sqrt(self.upper - self.lower)
        rows = values * (1j * self.modes) ** np.arange(3)[:, None]
        return rows if self.basis is None else rows @ self.basis

    def steps(self, levels: Array) -> Array:
        """Return the coefficients (n, levels) of the functions that are 1 from each level up."""
        columns = _integrals(self.modes, np.zeros(1), levels.clip(self.lower, self.upper), self.upper)[:, :, 0].T
        columns /= math.sqrt(self.upper - self.lower)
        return columns if self.basis is None else self.basis.conj().T @ columns

    def masks(self, levels: Array, source: "FourierAxis") -> Array:
        """Return the matrices (levels, n, m) that multiply a function on the axis `source` by each of these `steps`."""
        matrices = _integrals(self.modes, source.modes, levels.clip(self.lower, self.upper), self.upper)
        matrices /= math.sqrt((self.upper - self.lower) * (source.upper - source.lower))
        matrices = matrices if self.basis is None else self.basis.conj().T @ matrices
        return matrices if source.basis is None else matrices @ source.basis


class TensorBasis:
    """The product of one axis for each asset. Consecutive observations share it, so their matrices are cached."""

    def __init__(self, axes: Sequence[FourierAxis]) -> None:
        self.axes = axes
        self.shape = tuple(len(axis.wavenumbers) for axis in reversed(axes))
        self.payments = functools.cache(self._payments)
        self.masks = functools.cache(self._masks)
        self.multiplier = functools.lru_cache(maxsize=4)(self._multiplier)  # days, weekends and what falls between

    def observe(self, observation: Observation, values: Sequence[Array], source: "TensorBasis") -> list[Array]:
        """Return each state's coefficients just before an observation, from those just after on the basis `source`."""
        found = list(self.payments(observation))
        below = [(0.0,) * len(values)] * len(found)
        for zone, outcomes in enumerate(observation.outcomes if values else ()):
            masked: dict[tuple[float, ...], Array] = {}
            for state, outcome in enumerate(outcomes):
                change = tuple(now - before for now, before in zip(outcome.weights, below[state], strict=True))
                if not any(change):
                    continue
                if change not in masked:
                    pairs = zip(change, values, strict=True)
                    terms = [each if weight == 1 else weight * each for weight, each in pairs if weight]
                    masked[change] = functools.reduce(np.add, terms)
                    if zone or source is not self:
                        matrices = [each[zone] for each in self.masks(observation, source)]
                        masked[change] = along_each(matrices, masked[change])
                found[state] = masked[change] if found[state] is None else found[state] + masked[change]
            below = [outcome.weights for outcome in outcomes]
        return [np.zeros(self.shape, dtype=complex) if each is None else each for each in found]

    def _masks(self, observation: Observation, source: "TensorBasis") -> list[Array]:
        levels = _log_levels(observation)
        return [axis.masks(levels, other) for axis, other in zip(self.axes, source.axes, strict=True)]

    def _payments(self, observation: Observation) -> list[Array | None]:
        """Return the coefficients of what each state is paid, or None for nothing.

        A payment is a sum of steps, since the performance itself is p = ∫ [p ≥ u] du.
        """
        cash, units = np.array([[each[:2] for each in zone] for zone in observation.outcomes]).T  # (states, zones)
        lowest, highest = min(axis.lower for axis in self.axes), min(axis.upper for axis in self.axes)
        edges = np.append(_log_levels(observation), np.inf).clip(lowest, highest)
        starts, ends = np.exp(edges[:-1]), np.exp(edges[1:])
        jumps = cash + units * starts
        jumps[:, 1:] -= (cash + units * ends)[:, :-1]
        levels, sizes = [_log_levels(observation)], [jumps]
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
        """Return exp(i κ·mean - κ·covariance κ / 2 - discount) at each wave vector κ."""
        count = len(self.axes)
        decay, phase, earlier = np.array(discount), np.array(1.0), list[Array]()
        for k, axis in enumerate(self.axes):
            own = axis.wavenumbers.reshape(-1, *[1] * k)
            mixed = sum([covariance[k * count + j] * each for j, each in enumerate(earlier)])
            decay = decay + own * (covariance[k * count + k] / 2 * own + mixed)
            phase = phase * np.exp(1j * mean[k] * own)
            earlier.append(own)
        return np.exp(-decay) * phase


def march(
    bases: Sequence[TensorBasis],
    observations: Sequence[Observation],
    start: Sequence[float],
    steps: Moments,
    today: Array,
) -> tuple[float, Array, Array]:
    """Return the value, its gradient and its Hessian at the log performances `today`.

    bases, observations: one for each time. steps: the moments of the interval before each.
    """
    discounts, means, covariances = (each.reshape(len(bases), -1).round(_DECIMALS).tolist() for each in steps)
    values: list[Array] = []
    for k in range(len(bases) - 1, -1, -1):
        values = bases[k].observe(observations[k], values, bases[min(k + 1, len(bases) - 1)])
        multiplier = bases[k].multiplier(discounts[k][0], tuple(means[k]), tuple(covariances[k]))
        values = [each * multiplier for each in values]
    held = functools.reduce(np.add, [amount * each for amount, each in zip(start, values, strict=True) if amount])
    return derivatives_at_point([axis.at(x) for axis, x in zip(bases[0].axes, today, strict=True)], held)


def _packets(modes: Array, packets: Packets) -> tuple[Array, Array]:
    """Return the wavenumbers (count,) of the packets of these modes, and their coefficients (modes, count)."""
    position = np.log(modes / modes[0]) / math.log(modes[-1] / modes[0]) * 2 - 1
    shapes = np.linalg.qr(chebyshev.chebvander(position, packets.number - 1) / modes[:, None]).Q
    wavenumbers, turn = np.linalg.eigh(shapes.T @ (modes[:, None] * shapes))
    return wavenumbers, np.exp(-1j * packets.level * modes)[:, None] * (shapes @ turn)


@compiled
def _integrals(tests: Array, trials: Array, starts: Array, end: float) -> Array:
    """Return ∫ exp(i (trial - test) x) dx from each start to the end, as (starts, tests, trials)."""
    found = np.empty((len(starts), len(tests), len(trials)), dtype=np.complex128)
    tests_at_end, trials_at_end = np.exp(-1j * end * tests), np.exp(1j * end * trials)
    for s, start in enumerate(starts):
        tests_at_start, trials_at_start = np.exp(-1j * start * tests), np.exp(1j * start * trials)
        for j in range(len(tests)):
            for k in range(len(trials)):
                gap = trials[k] - tests[j]
                first, last = tests_at_start[j] * trials_at_start[k], tests_at_end[j] * trials_at_end[k]
                if abs(gap) * (end - start) < 1e-5:  # where the trapezoid rule is more precise than the difference
                    found[s, j, k] = (first + last) * ((end - start) / 2)
                else:
                    found[s, j, k] = (last - first) * complex(0.0, -1 / gap)
    return found


def _log_levels(observation: Observation) -> Array:
    return np.array([-np.inf, *map(math.log, observation.levels[1:])])


@functools.cache
def _gauss_rule(count: int) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
