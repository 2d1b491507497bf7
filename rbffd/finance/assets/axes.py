"""The nodes along one axis, and the matrices that solve the heat equation along it."""

import math
from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from numpy.polynomial import hermite_e

from nodegen.arrays import Array
from nodegen.compiled import compiled

# Derived, so that sampling a Gaussian errs by under 1e-11.
_RESOLVED_DEVIATION = 1.2  # in spacings: the least that the trapezoid rule resolves
_BASIS_DEVIATION, _TERMS = 1.6, 11  # a narrower Gaussian is one of this deviation, times a series of so many terms
_REACH = 9.5  # deviations, beyond which either is under rounding
_MOST_CACHED = 100  # memory: an axis of more nodes builds its matrices anew for each grid


class Axis(ABC):
    """The nodes along one axis. Many grids share them, so the matrices that were built are cached.

    largest_wavenumber: about the norm of the matrix of the first derivative.
    """

    def __init__(self, nodes: Array, largest_wavenumber: float) -> None:
        self.nodes = nodes
        self.largest_wavenumber = largest_wavenumber
        self._matrices: dict[object, Array] = {}

    @abstractmethod
    def expectation(self, targets: Array, variance: float, derivative: int = 0) -> Array:
        """Return the matrix from f at the nodes to a derivative of E f(z + √variance ξ) at the targets; ξ is normal."""

    def step_to(self, other: "Axis | None", variance: float) -> Array:
        """Return the `expectation` at the nodes of another axis; for None, it and two derivatives at z = 0."""
        if (matrix := self._matrices.get((other, variance))) is None:
            if other is None:
                matrix = np.concatenate([self.expectation(np.zeros(1), variance, order) for order in range(3)])
            else:
                matrix = self.expectation(other.nodes, variance)
            if len(self.nodes) <= _MOST_CACHED and other is not self:
                self._matrices[other, variance] = matrix
        return matrix

    def derivative(self) -> Array:
        return self.expectation(self.nodes, 0.0, 1)


class EvenAxis(Axis):
    """Evenly spaced nodes around 0, with a Gaussian radial basis function at each. Beyond the ends f is constant."""

    def __init__(self, reach: float, spacing: float) -> None:
        count = math.ceil(reach / spacing)
        super().__init__(np.arange(-count, count + 1) * spacing, 2 / spacing)
        self.spacing = spacing

    def expectation(self, targets: Array, variance: float, derivative: int = 0) -> Array:
        """Return the weights of the trapezoid rule against the normal density.

        A density too narrow for that is written as exp((variance - s²) ∂²/2) of a wider one, of deviation s, and the
        series is cut short. That is the quasi-interpolant of Maz'ya and Schmidt.
        """
        deviation = math.sqrt(variance) / self.spacing
        if deviation >= _RESOLVED_DEVIATION:
            factor = _hermite_table(derivative, 1)[0]
        else:
            narrowing = ((deviation / _BASIS_DEVIATION) ** 2 - 1) ** np.arange(_TERMS)
            factor, deviation = narrowing @ _hermite_table(derivative, _TERMS), _BASIS_DEVIATION
        positions = (targets - self.nodes[0]) / self.spacing
        matrix = _sampled_gaussians(positions, len(self.nodes), deviation, factor)
        return matrix / (deviation * self.spacing) ** derivative if derivative else matrix


class HermiteAxis(Axis):
    """The Gauss-Hermite nodes of a normal density of deviation `width`, with the polynomial through them."""

    def __init__(self, count: int, width: float) -> None:
        nodes, self.analysis = _hermite_rule(count)
        super().__init__(width * nodes, math.sqrt(count) / width)
        self.width = width

    def expectation(self, targets: Array, variance: float, derivative: int = 0) -> Array:
        means = _hermite_means(targets / self.width, variance / self.width**2, len(self.nodes), derivative)
        return means @ self.analysis / self.width**derivative


@cache
def _hermite_table(derivative: int, terms: int) -> Array:
    """Return in row m the coefficients of He_(2m + derivative) / (2^m m!), from the highest power down."""
    table = np.zeros((terms, 2 * terms - 1 + derivative))
    for m, row in enumerate(table):
        degree = 2 * m + derivative
        row[: degree + 1] = hermite_e.herme2poly([0] * degree + [1]) / (2**m * math.factorial(m))
    return table[:, ::-1].copy()


@compiled
def _sampled_gaussians(positions: Array, count: int, deviation: float, factor: Array) -> Array:
    """Return the matrix whose entry (i, j) is φ(u) factor(u) / deviation at u = (j - positions[i]) / deviation."""
    matrix = np.zeros((len(positions), count))
    size = int(2 * _REACH * deviation) + 1
    polynomial = np.empty(size)
    step = 1 / deviation
    decay = math.exp(-step * step)
    for i, position in enumerate(positions):
        first = math.ceil(position - _REACH * deviation)
        start = (first - position) * step
        for j in range(size):
            polynomial[j] = 0.0
        for coefficient in factor:
            for j in range(size):
                polynomial[j] = polynomial[j] * (start + j * step) + coefficient
        gaussian = step * math.exp(-start * start / 2) / math.sqrt(2 * math.pi)
        ratio = math.exp(-step * (start + step / 2))
        for j in range(size):
            matrix[i, min(max(first + j, 0), count - 1)] += gaussian * polynomial[j]
            gaussian *= ratio
            ratio *= decay
    return matrix


@cache
def _hermite_rule(count: int) -> tuple[Array, Array]:
    """Return the nodes, and the matrix from values to the coefficients of the He_k / √k!."""
    nodes, weights = hermite_e.hermegauss(count)
    weights /= weights.sum()
    return nodes, _hermite_means(nodes, 0.0, count, 0).T * weights


@compiled
def _hermite_means(targets: Array, variance: float, count: int, derivative: int) -> Array:
    """Return (targets, count) a derivative of E He_k(y + √variance ξ) / √k!, by a scaled form of the recurrence."""
    means = np.zeros((len(targets), count))
    for i, y in enumerate(targets):
        before, now = 0.0, 1.0
        for k in range(count - derivative):
            means[i, k + derivative] = now
            for j in range(1, derivative + 1):
                means[i, k + derivative] *= math.sqrt(k + j)
            before, now = now, (y * now - math.sqrt(k) * (1 - variance) * before) / math.sqrt(k + 1)
    return means
