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
        """Return the first and second derivatives."""


@dataclass
class Affine:
    """The map (x - origin) / unit."""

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
    """The map log x."""

    def forward(self, x: Array) -> Array:
        return np.log(np.maximum(x, 1e-300))

    def inverse(self, y: Array) -> Array:
        return np.exp(y)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        return 1 / x, -1 / x**2


@dataclass
class Saturation:
    """Rad's map 1 - exp(-x / length), from the half-line to the unit interval."""

    length: float

    def forward(self, x: Array) -> Array:
        return -np.expm1(-x / self.length)

    def inverse(self, y: Array) -> Array:
        return -self.length * np.log1p(-np.minimum(y, 1 - 1e-9))  # 1 stands for a large x, and not for infinity

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slope = np.exp(-x / self.length) / self.length
        return slope, -slope / self.length


class Cluster(NamedTuple):
    """A place where nodes crowd: within `width` of `centre`, in a number that grows with `weight`."""

    centre: float
    width: float
    weight: float


class Stretch:
    """The map Σ weight · asinh((x - centre) / width). Nodes that are evenly spaced in it crowd around each cluster."""

    def __init__(self, clusters: Sequence[Cluster]) -> None:
        self.clusters = clusters
        self.centres, self.widths, self.weights = np.array(clusters, dtype=float).T.copy()

    def forward(self, x: Array) -> Array:
        return np.arcsinh((x[..., None] - self.centres) / self.widths).dot(self.weights)

    def at(self, x: float) -> float:
        """Return the map of one number, which is quicker than `forward`."""
        return sum(weight * math.asinh((x - centre) / width) for centre, width, weight in self.clusters)

    def inverse(self, y: Array) -> Array:
        if len(self.clusters) > 1:
            return _invert_stretch(np.ascontiguousarray(y), self.centres, self.widths, self.weights)
        centre, width, weight = self.clusters[0]
        return centre + width * np.sinh(y / weight)

    def slopes(self, x: Array) -> tuple[Array | float, Array | float]:
        offsets = x[..., None] - self.centres
        squares = self.widths**2 + offsets**2
        slopes = 1 / np.sqrt(squares)
        return slopes.dot(self.weights), -(slopes * offsets / squares).dot(self.weights)


@compiled
def _invert_stretch(y: Array, centres: Array, widths: Array, weights: Array) -> Array:
    """Return x for each y by Newton's method, kept between the answers that each cluster alone would give."""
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
    """The map z = matrix y. A subclass may bend the first coordinate."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.inverse_matrix = 1 / matrix if len(matrix) == 1 else np.linalg.inv(matrix)

    def forward(self, y: Array) -> Array:
        return y.dot(self.matrix.T)

    def inverse(self, z: Array) -> Array:
        return z.dot(self.inverse_matrix.T)

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """Return the Jacobian, and the Hessian of the first coordinate or None if that is linear."""
        return self.matrix[:, :, None], None


class MapDerivatives(NamedTuple):
    """The first and second derivatives of the coordinates with respect to the state."""

    jacobian: Array
    hessian: Array


@dataclass(frozen=True)
class CoordinateMap:
    """The map stretch(mix(scale(state))), with a scale for each variable and a stretch for each coordinate."""

    scales: Sequence[AxisMap]
    mix: LinearMix
    stretches: Sequence[AxisMap]

    def coordinates(self, states: Array) -> Array:
        """Return the coordinates (n, dimension) of states (n, dimension)."""
        return forward_by_axis(self.stretches, self.mix.forward(forward_by_axis(self.scales, states)))

    def states(self, coordinates: Array) -> Array:
        """Return the states (n, dimension) at coordinates (n, dimension)."""
        return inverse_by_axis(self.scales, self.mix.inverse(inverse_by_axis(self.stretches, coordinates)))

    def derivatives(self, states: Array) -> MapDerivatives:
        """Return the Jacobian and the Hessian of the map at these states.

        With z = mix(scale(x)), the Hessian of stretch(z) is stretch'' ∇z ∇zᵀ + stretch' ∇∇z.
        """
        scaled = forward_by_axis(self.scales, states)
        scale_slope, scale_bend = _slopes(self.scales, states)
        mix_slope, mix_bend = self.mix.derivatives(scaled)
        stretch_slope, stretch_bend = _slopes(self.stretches, self.mix.forward(scaled))

        gradient = mix_slope * scale_slope
        bend = (mix_slope * scale_bend)[:, :, None] * np.eye(len(gradient))[:, :, None]
        if mix_bend is not None:
            bend[0] += scale_slope[:, None] * scale_slope * mix_bend
        outer = gradient[:, :, None] * gradient[:, None]
        hessian = stretch_bend[:, None, None] * outer + stretch_slope[:, None, None] * bend
        return MapDerivatives(stretch_slope[:, None] * gradient, hessian)


def forward_by_axis(maps: Sequence[AxisMap], points: Array) -> Array:
    """Return `points` (n, dimension) with each column under its own map."""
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
    """Return the first and second derivatives (2, dimension, n) of each map on its own column of `points`."""
    slopes = np.empty((2, *points.T.shape))
    for axis, each in enumerate(maps):
        slopes[0, axis], slopes[1, axis] = each.slopes(points[:, axis])
    return slopes
