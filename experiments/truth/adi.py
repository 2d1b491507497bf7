"""The modified Craig-Sneyd scheme on a product of two uneven lines, with central differences of second order.

With one factor the second line is a single point. Arrays are (x, y), and a tridiagonal matrix is (3, x, y).
"""

from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

_THETA = 1 / 3


def differences(line: Array) -> tuple[Array, Array]:
    """The weights (3, n) of the first and the second derivative. At the ends a solution is taken to be straight."""
    first, second = np.zeros((2, 3, len(line)))
    if len(line) > 1:
        gaps = np.diff(line)
        left, right = gaps[:-1], gaps[1:]
        first[:, 1:-1] = np.array([-(right**2), right**2 - left**2, left**2]) / (left * right * (left + right))
        second[:, 1:-1] = 2 * np.array([right, -left - right, left]) / (left * right * (left + right))
        first[1:, 0] = np.array([-1, 1]) / gaps[0]
        first[:2, -1] = np.array([-1, 1]) / gaps[-1]
    return first, second


@numba.njit(cache=True)
def _apply(matrix: Array, values: Array) -> Array:
    result = matrix[1] * values
    for i in range(1, len(values)):
        for j in range(values.shape[1]):
            result[i, j] += matrix[0, i, j] * values[i - 1, j]
            result[i - 1, j] += matrix[2, i - 1, j] * values[i, j]
    return result


@numba.njit(cache=True, error_model="numpy")
def _solve(matrix: Array, weight: float, rhs: Array) -> Array:
    """(I - weight matrix)⁻¹ rhs along the first axis, by Thomas's algorithm."""
    upper, result = np.zeros(rhs.shape), np.zeros(rhs.shape)
    for i in range(len(rhs)):
        for j in range(rhs.shape[1]):
            lower = -weight * matrix[0, i, j]
            inverse = 1 / (1 - weight * matrix[1, i, j] - lower * upper[i - 1, j])
            upper[i, j] = -weight * matrix[2, i, j] * inverse
            result[i, j] = (rhs[i, j] - lower * result[i - 1, j]) * inverse
    for i in range(len(rhs) - 2, -1, -1):
        for j in range(rhs.shape[1]):
            result[i, j] -= upper[i, j] * result[i + 1, j]
    return result


def _turned(values: Array) -> Array:
    return np.ascontiguousarray(values.swapaxes(-1, -2))


class Grid:
    def __init__(self, x: Array, y: Array | None) -> None:
        self.lines = [x] if y is None else [x, y]
        self.shape = len(x), 1 if y is None else len(y)
        self.states = np.stack(np.meshgrid(*self.lines, indexing="ij"), axis=-1).reshape(-1, len(self.lines))
        self.weights = [differences(line) for line in self.lines]


class Generator:
    """½ C : ∇∇ + μ · ∇ - r at one time, on the nodes that are `alive` (x, 1), and 0 on the others."""

    def __init__(self, grid: Grid, model: Any, time: float, alive: Array, jumps: Array | None) -> None:
        def field(values: Any) -> Array:
            return np.broadcast_to(values, len(grid.states)).reshape(grid.shape) * alive

        drift, covariance = model.drift(grid.states, time), model.covariance(grid.states, time)
        (x_first, x_second), *others = [(first[..., None], second[..., None]) for first, second in grid.weights]
        self.jumps, self.alive = jumps, alive
        self.along_x = field(drift[0]) * x_first + field(covariance[0][0]) / 2 * x_second
        self.along_x[1] -= field(model.discount(grid.states, time))
        self.along_y = None
        for y_first, y_second in others:
            self.along_y = np.ascontiguousarray(field(drift[1]).T * y_first + field(covariance[1][1]).T / 2 * y_second)
            self.mixed_x = field(covariance[0][1]) * x_first
            self.mixed_y = np.repeat(y_first, grid.shape[0], axis=2)

    def __call__(self, values: Array) -> Array:
        return self._explicit(values) + self._implicit(values)

    def step(self, values: Array, length: float, source: Array | float, *, damps: bool) -> Array:
        """One step, with a `source` that is already multiplied by its length. Damping costs it an order."""
        rhs = length * self(values) + source
        if damps:
            return values + self._solved(length, rhs)
        change = self._solved(_THETA * length, rhs)
        correction = self._explicit(change) / 2 + (1 / 2 - _THETA) * self._implicit(change)
        return values + self._solved(_THETA * length, rhs + length * correction)

    def _explicit(self, values: Array) -> Array | float:
        jumped = 0.0 if self.jumps is None else self.alive * (self.jumps @ values)
        if self.along_y is None:
            return jumped
        return jumped + _apply(self.mixed_x, _turned(_apply(self.mixed_y, _turned(values))))

    def _implicit(self, values: Array) -> Array:
        along_x = _apply(self.along_x, values)
        return along_x if self.along_y is None else along_x + _apply(self.along_y, _turned(values)).T

    def _solved(self, weight: float, rhs: Array) -> Array:
        solved = _solve(self.along_x, weight, rhs)
        return solved if self.along_y is None else _turned(_solve(self.along_y, weight, _turned(solved)))
