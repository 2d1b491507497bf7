"""Maps from the variables of an equation, its state, to the coordinates in which nodes are evenly spaced.

Derivatives put the points last: a Jacobian is (coordinate, variable, n), and a Hessian (coordinate, variable,
variable, n).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled

_NEWTON_STEPS = 200
_NEWTON_MISS = 1e-10  # one more step is taken after this, which squares it
_BISECT_EVERY = 8  # steps, in case Newton's method cycles


class AxisMap(Protocol):
    """An increasing function of one variable."""

    def forward(self, x: Array) -> Array: ...

    def inverse(self, y: Array) -> Array: ...

    def slopes(self, x: Array) -> tuple[Array | float, Array | float]:
        """The first and second derivatives."""


@dataclass
class Affine:
    """(x - origin) / unit."""

    origin: float = 0.0
    unit: float = 1.0

    def forward(self, x: Array) -> Array:
        return (x - self.origin) / self.unit

    def at(self, x: float) -> float:
        return (x - self.origin) / self.unit

    def inverse(self, y: Array) -> Array:
        return self.origin + self.unit * y

    def slopes(self, x: Array) -> tuple[float, float]:
        return 1 / self.unit, 0.0


class Logarithm:
    """log x."""

    def forward(self, x: Array) -> Array:
        return np.log(np.maximum(x, 1e-300))

    def inverse(self, y: Array) -> Array:
        return np.exp(y)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        return 1 / x, -1 / x**2


@dataclass
class Saturation:
    """1 - exp(-x / length): Rad's map of the half-line to the unit interval."""

    length: float

    def forward(self, x: Array) -> Array:
        return -np.expm1(-x / self.length)

    def inverse(self, y: Array) -> Array:
        return -self.length * np.log1p(-np.minimum(y, 1 - 1e-9))  # 1 stands for a large x, and not for infinity

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slope = np.exp(-x / self.length) / self.length
        return slope, -slope / self.length


class Cluster(NamedTuple):
    """Nodes crowd within `width` of `centre`. The `weight` sets how many do."""

    centre: float
    width: float
    weight: float


class Stretch:
    """Σ weight · asinh((x - centre) / width) over some clusters. Nodes that are even in it crowd around each."""

    def __init__(self, clusters: Sequence[Cluster]) -> None:
        self.clusters = clusters
        self.centres, self.widths, self.weights = np.array(clusters, dtype=float).T.copy()

    def forward(self, x: Array) -> Array:
        return np.arcsinh((x[..., None] - self.centres) / self.widths).dot(self.weights)

    def at(self, x: float) -> float:
        """`forward` for one number."""
        return sum(weight * math.asinh((x - centre) / width) for centre, width, weight in self.clusters)

    def inverse(self, y: Array) -> Array:
        if len(self.clusters) > 1:
            return _unstretch(np.ascontiguousarray(y), self.centres, self.widths, self.weights)
        centre, width, weight = self.clusters[0]
        return centre + width * np.sinh(y / weight)

    def slopes(self, x: Array) -> tuple[Array | float, Array | float]:
        first, second = _stretch_slopes(x.ravel(), self.centres, self.widths, self.weights)
        return first.reshape(x.shape), second.reshape(x.shape)


@compiled
def _stretch_slopes(x: Array, centres: Array, widths: Array, weights: Array) -> tuple[Array, Array]:
    first, second = np.zeros(len(x)), np.zeros(len(x))
    for k in range(len(centres)):
        for i in range(len(x)):
            offset = x[i] - centres[k]
            square = widths[k] ** 2 + offset**2
            slope = weights[k] / np.sqrt(square)
            first[i] += slope
            second[i] -= slope * offset / square
    return first, second


@compiled
def _unstretch(y: Array, centres: Array, widths: Array, weights: Array) -> Array:
    """Newton's method, kept inside the bracket of the answers that each cluster alone would give."""
    x = np.empty(len(y))
    total = weights.sum()
    for i in range(len(y)):
        if i > 0 and y[i] == y[i - 1]:  # as along the other axes of a product layout
            x[i] = x[i - 1]
            continue
        low, high = np.inf, -np.inf
        for k in range(len(centres)):
            alone = centres[k] + widths[k] * np.sinh(y[i] / total)
            low = min(low, alone)
            high = max(high, alone)
        guess = (low + high) / 2
        extrapolated = 2 * x[i - 1] - x[i - 2] if i > 1 else guess  # which is close, along a line of nodes
        if low < extrapolated < high:
            guess = extrapolated
        for step in range(1, _NEWTON_STEPS + 1):
            miss, slope = -y[i], 0.0
            for k in range(len(centres)):
                miss += weights[k] * np.arcsinh((guess - centres[k]) / widths[k])
                slope += weights[k] / np.hypot(guess - centres[k], widths[k])
            if miss < 0:
                low = guess
            else:
                high = guess
            guess -= miss / slope
            if abs(miss) < _NEWTON_MISS:
                break
            if not low < guess < high or step % _BISECT_EVERY == 0:
                guess = (low + high) / 2
        x[i] = guess
    return x


class LinearMix:
    """z = matrix y. A subclass may bend the first coordinate."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.inverse_matrix = 1 / matrix if len(matrix) == 1 else np.linalg.inv(matrix)

    def forward(self, y: Array) -> Array:
        return y.dot(self.matrix.T)

    def inverse(self, z: Array) -> Array:
        return z.dot(self.inverse_matrix.T)

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """The Jacobian, and the Hessian of the first coordinate if that is curved."""
        return self.matrix[:, :, None], None


class MapDerivatives(NamedTuple):
    """Of the coordinates with respect to the state."""

    jacobian: Array
    hessian: Array


@dataclass(frozen=True)
class CoordinateMap:
    """coordinates = stretch(mix(scale(state))), with a scale for each variable and a stretch for each coordinate."""

    scales: Sequence[AxisMap]
    mix: LinearMix
    stretches: Sequence[AxisMap]

    def coordinates(self, states: Array) -> Array:
        """(n, dimension) from (n, dimension)."""
        return forward_by_axis(self.stretches, self.mix.forward(forward_by_axis(self.scales, states)))

    def states(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        return inverse_by_axis(self.scales, self.mix.inverse(inverse_by_axis(self.stretches, coordinates)))

    def derivatives(self, states: Array) -> MapDerivatives:
        """By the chain rule. With z = mix(scale(x)), the Hessian of stretch(z) is stretch'' ∇z ∇zᵀ + stretch' ∇∇z."""
        scaled = forward_by_axis(self.scales, states)
        scale_slopes = _slopes(self.scales, states)
        stretch_slopes = _slopes(self.stretches, self.mix.forward(scaled))
        mix_slope, mix_bend = self.mix.derivatives(scaled)

        bend = np.empty((0, 0, 0)) if mix_bend is None else np.ascontiguousarray(mix_bend)
        return MapDerivatives(*_chain_rule(scale_slopes, np.ascontiguousarray(mix_slope), bend, stretch_slopes))


@compiled
def _chain_rule(scale: Array, mix_slope: Array, mix_bend: Array, stretch: Array) -> tuple[Array, Array]:
    """scale, stretch: (2, dimension, n), their first and second derivatives."""
    _, size, count = scale.shape
    jacobian, hessian = np.empty((size, size, count)), np.empty((size, size, size, count))
    for k in range(size):
        for i in range(size):
            for n in range(count):
                at = n if mix_slope.shape[2] > 1 else 0
                gradient = mix_slope[k, i, at] * scale[0, i, n]
                jacobian[k, i, n] = stretch[0, k, n] * gradient
                for j in range(size):
                    bend = mix_slope[k, i, at] * scale[1, i, n] if i == j else 0.0
                    if k == 0 and len(mix_bend):
                        bend += scale[0, i, n] * scale[0, j, n] * mix_bend[i, j, n]
                    hessian[k, i, j, n] = (
                        stretch[1, k, n] * gradient * mix_slope[k, j, at] * scale[0, j, n] + stretch[0, k, n] * bend
                    )
    return jacobian, hessian


def forward_by_axis(maps: Sequence[AxisMap], points: Array) -> Array:
    """Each column of `points` (n, dimension) under its own map."""
    mapped = np.empty(points.shape)
    for axis, each in enumerate(maps):
        mapped[:, axis] = each.forward(points[:, axis])
    return mapped


def inverse_by_axis(maps: Sequence[AxisMap], points: Array) -> Array:
    mapped = np.empty(points.shape)
    for axis, each in enumerate(maps):
        mapped[:, axis] = each.inverse(points[:, axis])
    return mapped


def _slopes(maps: Sequence[AxisMap], points: Array) -> Array:
    slopes = np.empty((2, *points.T.shape))
    for axis, each in enumerate(maps):
        slopes[0, axis], slopes[1, axis] = each.slopes(points[:, axis])
    return slopes
