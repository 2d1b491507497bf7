"""Calls, puts and digitals on the highest or the lowest of several spots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.payoff import PayoffCoordinates, Rights, SmoothedStep, StrikePayoff
from rbffd.space.coordinates import LinearMix

# Speed, empirical. The turn is no simple fraction of a right angle, so that no kink runs along a line of nodes.
_TURN = 0.187
_LEAST_VARIANCE_RATIO = 1e-3  # between principal axes; under this, turning would cost more nodes than it saves


@dataclass(eq=False)
class Rainbow(StrikePayoff):
    """A call, put or digital on the highest spot if `side` is 1, or on the lowest if it is -1."""

    side: int

    @property
    def is_convex(self) -> bool:
        return not self.is_digital and self.sign == self.side

    @property
    def kinked_axes(self) -> int:
        return len(self.weights)

    def intrinsic(self, states: Array) -> Array:
        underlying = self.side * (self.side * states[:, : self.assets]).max(axis=1)
        return self.sign * (underlying - self.strike)

    def slope(self, states: Array) -> Array:
        leader = np.argmax(self.side * states[:, : self.assets], axis=1)
        return self.sign * np.eye(len(self.weights))[leader]

    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        return self._by_leader(lambda spot, width: self._smoothed_on(spot, states, step, width), step)

    def smoothed_intrinsic(self, states: Array, step: SmoothedStep) -> Array:
        if self.is_convex:
            return self.intrinsic(states)
        return self._by_leader(lambda spot, width: self.sign * (states @ spot - self.strike), step)

    def _by_leader(self, paid: Callable[[Array, float], Array], step: SmoothedStep) -> Array:
        """Return the smoothed sum over the assets of paid(asset) where that asset leads. Assets are unit vectors
        (factors,).

        Where two kinks meet, smoothing over a width w leaves an error of order w³, or w² for a digital. So this is
        2 f(w) - f(w'), where w' doubles that error.
        """
        spots = np.eye(len(self.weights))[: self.assets]

        def leads(own: Array, width: float) -> Array:
            margins = [self.side * (own - other) for other in spots if other @ own == 0]
            return np.prod([self._above(margin, 0.0, step, width) for margin in margins], axis=0)

        def total(width: float) -> Array:
            return np.sum([paid(own, width) * leads(own, width) for own in spots], axis=0)

        error_order = 2 if self.is_digital else 3
        return 2 * total(1.0) - total(2 ** (1 / error_order))

    def coordinates(self, covariance: Array, exercise: Rights) -> PayoffCoordinates:
        if exercise.is_early and not self.is_convex and len(self.weights) == 2:
            # A concave kink is exercised, so the price keeps it. Let a line of nodes run along it.
            mean_and_difference = np.array([[0.5, 0.5], [1, -1]])
            return PayoffCoordinates(LinearMix(self.sign * mean_and_difference), has_ridge=True)

        # The kinks of an obstacle cannot be smoothed, so their sampling errors must average out instead.
        return principal_axes(covariance, self.assets, self.sign, is_turned=exercise.obstacle_from < np.inf)


def principal_axes(covariance: Array, assets: int, sign: int, *, is_turned: bool) -> PayoffCoordinates:
    """Return the principal axes of the covariance as coordinates, along which the equation has no mixed derivatives.

    is_turned: whether to turn them until the errors of sampling along each kink average out.
    """
    variances, directions = np.linalg.eigh(covariance[:assets, :assets])
    upward = directions * np.sign(directions.sum(axis=0) + 1e-9)
    matrix = np.eye(len(covariance))
    matrix[:assets, :assets] = sign * upward[:, ::-1].T
    if is_turned and variances[0] > _LEAST_VARIANCE_RATIO * variances[-1]:
        to_equal_variance = np.sqrt(variances[-1] / variances[::-1])
        matrix[:assets] = _rotation(assets) @ (to_equal_variance[:, None] * matrix[:assets])
    return PayoffCoordinates(LinearMix(matrix))


def _rotation(size: int) -> Array:
    """Return a rotation that turns each pair of axes by a different angle: Cayley's (I - A)⁻¹ (I + A) for a skew A."""
    rows, columns = np.indices((size, size))
    skew = _TURN * np.sign(columns - rows) * np.sqrt(rows + columns)
    return np.linalg.solve(np.eye(size) - skew, np.eye(size) + skew)
