"""Two assets as the value of a basket of them, and their ratio. A payoff on the basket is then one on a spot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Factor, Model, coefficients, curves_of


class BasketValue(Model):
    """The dynamics of B = w₁ S₁ + w₂ S₂ and y = log(w₁ S₁ / w₂ S₂), by Itô's lemma. The weights are positive."""

    factors = (Factor("spot"), Factor("ratio", "real"))
    constant_in_time = scales = True

    def __init__(self, model: Model, weights: Sequence[float]) -> None:
        self.model = model
        self.weights = np.array(weights)
        self.curves = tuple(curves_of(model))  # so that steps end where these change
        self.breakpoints, self.smooth = model.breakpoints, model.smooth
        self._known: dict[float, list[Any]] = {}

    def states(self, spots: Array) -> Array:
        held = spots * self.weights
        return np.column_stack([held[:, 0] + held[:, 1], np.log(held[:, 0] / held[:, 1])])

    def drift(self, state: Array, time: float) -> Any:
        (first, second), ((a, _), (_, c)), _ = self._numbers(time)
        return [state[:, 0] * (second + (first - second) * _share(state)), first - second - (a - c) / 2]

    def covariance(self, state: Array, time: float) -> Any:
        _, ((a, b), (_, c)), _ = self._numbers(time)
        share, apart = _share(state), a - 2 * b + c
        mixed = b - c + apart * share
        return [[state[:, 0] ** 2 * (c + share * (b - c + mixed)), state[:, 0] * mixed], [state[:, 0] * mixed, apart]]

    def discount(self, state: Array, time: float) -> Any:
        return self._numbers(time)[2]

    def derivatives(
        self, spots: Array, slopes: Array, curvatures: Array, *, of_errors: bool = False
    ) -> tuple[Array, Array]:
        """Return the gradient (n, 2) and Hessian (n, 2, 2) by the spots, from those by B and y; or bounds on their
        errors.
        """
        signs = np.array([1.0, 1.0 if of_errors else -1.0])
        jacobian = np.empty((len(spots), 2, 2))
        jacobian[:, 0], jacobian[:, 1] = self.weights, signs / spots
        hessian = jacobian.swapaxes(1, 2) @ curvatures @ jacobian
        hessian.reshape(-1, 4)[:, ::3] += (1 if of_errors else -1) * slopes[:, 1:] * signs / spots**2
        return (slopes[:, None] @ jacobian)[:, 0], hessian

    def _numbers(self, time: float) -> list[Any]:
        """Return the growths (2,), the covariance of the log spots (2, 2) and the short rate."""
        if time not in self._known:
            self._known[time] = [each[..., 0].tolist() for each in coefficients(self.model, np.ones((1, 2)), time)]
        return self._known[time]


def _share(state: Array) -> Array:
    """Return the first asset's share of the basket."""
    return (1 + np.tanh(state[:, 1] / 2)) / 2
