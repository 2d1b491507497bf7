"""The change from a model's state to the coordinates of a solve, in three maps: scale, mix and stretch.

Derivatives put the points last: a Jacobian is (coordinate, factor, n), and a Hessian (coordinate, factor, factor, n).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array


class AxisMap(Protocol):
    """An increasing function of one variable."""

    def forward(self, x: Array) -> Array: ...

    def inverse(self, y: Array) -> Array: ...

    def slopes(self, x: Array) -> tuple[Array | float, Array | float]:
        """The first and second derivatives."""


@dataclass
class Affine:
    origin: float = 0.0
    unit: float = 1.0

    def forward(self, x: Array) -> Array:
        return (x - self.origin) / self.unit

    def inverse(self, y: Array) -> Array:
        return self.origin + self.unit * y

    def slopes(self, x: Array) -> tuple[float, float]:
        return 1 / self.unit, 0.0


class Logarithm:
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
        return -self.length * np.log1p(-np.minimum(y, 1 - 1e-9))

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slope = np.exp(-x / self.length) / self.length
        return slope, -slope / self.length


class Stretch:
    """Σ weight · asinh((x - centre) / width), over foci (centre, width, weight): even nodes crowd around each."""

    def __init__(self, foci: Sequence[tuple[float, float, float]]) -> None:
        self.foci = np.array(foci, dtype=float)

    def forward(self, x: Array) -> Array:
        return np.arcsinh((x[..., None] - self.foci[:, 0]) / self.foci[:, 1]) @ self.foci[:, 2]

    def inverse(self, y: Array) -> Array:
        if len(self.foci) > 1:
            return _unstretch(np.ascontiguousarray(y), self.foci)
        centre, width, weight = self.foci[0]
        return centre + width * np.sinh(y / weight)

    def slopes(self, x: Array) -> tuple[Array | float, Array | float]:
        first = second = 0.0
        for centre, width, weight in self.foci:
            square = width**2 + (x - centre) ** 2
            slope = weight / np.sqrt(square)
            first, second = first + slope, second - slope * (x - centre) / square
        return first, second


@compiled
def _unstretch(y: Array, foci: Array) -> Array:
    """Newton's method, kept inside a bracket that each focus alone would give."""
    x, total = np.empty(len(y)), foci[:, 2].sum()
    for i in range(len(y)):
        if i > 0 and y[i] == y[i - 1]:
            x[i] = x[i - 1]
            continue
        low, high = np.inf, -np.inf
        for k in range(len(foci)):
            alone = foci[k, 0] + foci[k, 1] * np.sinh(y[i] / total)
            low, high = min(low, alone), max(high, alone)
        guess = (low + high) / 2
        for iteration in range(200):
            miss, slope = -y[i], 0.0
            for k in range(len(foci)):
                miss += foci[k, 2] * np.arcsinh((guess - foci[k, 0]) / foci[k, 1])
                slope += foci[k, 2] / np.hypot(guess - foci[k, 0], foci[k, 1])
            low, high = (guess, high) if miss < 0 else (low, guess)
            guess -= miss / slope
            if abs(miss) < 1e-10:
                break
            if not low < guess < high or iteration % 8 == 7:
                guess = (low + high) / 2
        x[i] = guess
    return x


class LinearMix:
    def __init__(self, matrix: Array) -> None:
        self.matrix, self.back = matrix, np.linalg.inv(matrix)

    def forward(self, y: Array) -> Array:
        return y @ self.matrix.T

    def inverse(self, z: Array) -> Array:
        return z @ self.back.T

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """The Jacobian, and the Hessian of the first coordinate, the only one that can be curved."""
        return self.matrix[:, :, None], None


class BasketMix(LinearMix):
    """Makes the first coordinate sign · log(gains / losses), so that the kink of a basket or a spread lies at 0.

    The gains are the assets of positive weight; the losses are the others and the strike, which must not be negative.
    The other coordinates are log spots of losses, and log ratios among gains; the solution varies slowly along them.
    """

    def __init__(self, weights: Array, strike: float, sign: int) -> None:
        self.gains, self.losses, self.sign = np.maximum(weights, 0), np.maximum(-weights, 0), sign
        self.strike = strike if strike or self.losses.any() else 1.0
        self.direction, pivot = (weights > 0).astype(float), np.argmax(weights)
        identity = np.eye(len(weights))
        others = np.delete(identity - np.outer(self.direction, identity[pivot]), pivot, axis=0)
        super().__init__(np.vstack([sign * identity[pivot], others]))

    def _moneyness(self, y: Array) -> Array:
        spots = np.exp(y)
        return np.log((spots @ self.gains) / (spots @ self.losses + self.strike))

    def forward(self, y: Array) -> Array:
        z = super().forward(y)
        z[:, 0] = self.sign * self._moneyness(y)
        return z

    def inverse(self, z: Array) -> Array:
        y = super().inverse(z)
        return y + np.outer(self.sign * z[:, 0] - self._moneyness(y), self.direction)

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        spots = np.exp(y.T)
        gain = self.gains[:, None] * spots / (self.gains @ spots)
        loss = self.losses[:, None] * spots / (self.losses @ spots + self.strike)
        jacobian = np.repeat(self.matrix[:, :, None], len(y), axis=2)
        jacobian[0] = self.sign * (gain - loss)
        hessian = np.eye(len(gain))[:, :, None] * (gain - loss) - gain[:, None] * gain + loss[:, None] * loss
        return jacobian, self.sign * hessian


@dataclass
class Chart:
    """coordinates = stretch(mix(scale(state))), with a scale for each factor and a stretch for each coordinate."""

    scales: Sequence[AxisMap]
    mix: LinearMix
    stretches: Sequence[AxisMap]

    def scaled(self, states: Array) -> Array:
        return np.array([scale.forward(x) for scale, x in zip(self.scales, states.T, strict=True)]).T

    def coordinates(self, states: Array) -> Array:
        mixed = self.mix.forward(self.scaled(states))
        return np.array([stretch.forward(z) for stretch, z in zip(self.stretches, mixed.T, strict=True)]).T

    def states(self, coordinates: Array) -> Array:
        mixed = np.array([stretch.inverse(c) for stretch, c in zip(self.stretches, coordinates.T, strict=True)]).T
        return np.array([scale.inverse(y) for scale, y in zip(self.scales, self.mix.inverse(mixed).T, strict=True)]).T

    def derivatives(self, states: Array) -> tuple[Array, Array]:
        """The Jacobian and the Hessian of the coordinates with respect to the state."""
        scaled = self.scaled(states)
        inner, inner_bend = _slopes(self.scales, states)
        outer, outer_bend = _slopes(self.stretches, self.mix.forward(scaled))
        mixing, curved = self.mix.derivatives(scaled)
        jacobian = mixing * inner
        hessian = (outer_bend[:, None] * jacobian)[:, :, None] * jacobian[:, None]
        for factor in range(len(inner)):
            hessian[:, factor, factor] += outer * mixing[:, factor] * inner_bend[factor]
        if curved is not None:
            hessian[0] += outer[0] * inner[:, None] * inner * curved
        return outer[:, None] * jacobian, hessian


def _slopes(maps: Sequence[AxisMap], points: Array) -> Array:
    slopes = np.empty((2, *points.T.shape))
    for axis, each in enumerate(maps):
        slopes[0, axis], slopes[1, axis] = each.slopes(points[:, axis])
    return slopes
