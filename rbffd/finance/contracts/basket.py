"""Calls, puts and digitals on a weighted sum of the spots: one asset, a basket or a spread."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.finance.contracts.payoff import PayoffCoordinates, Rights, SmoothedStep, StrikePayoff
from rbffd.space.coordinates import LinearMix


class Basket(StrikePayoff):
    """A call, put or digital on the underlying weights · state."""

    @property
    def is_convex(self) -> bool:
        return not self.is_digital

    def intrinsic(self, states: Array) -> Array:
        return self.sign * (states.dot(self.weights) - self.strike)

    def slope(self, states: Array) -> Array:
        return np.full(states.shape, self.sign * self.weights)

    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        return self._smoothed_on(self.weights, states, step, 1.0)

    def kink_spots(self) -> tuple[float, ...]:
        return (self.strike / self.weights[0],) if self.assets == 1 else ()

    def coordinates(self, covariance: Array, exercise: Rights) -> PayoffCoordinates:
        if self.assets == 1:
            into_the_money = np.eye(len(self.weights))
            into_the_money[0, 0] = self.sign if self.weights[0] > 0 else -self.sign
            return PayoffCoordinates(LinearMix(into_the_money))
        # A call on U is a put on -U. Take the side on which some asset is long and the strike is not negative.
        is_long = (self.weights > 0).any() and (self.strike >= 0 or (self.weights >= 0).all())
        side = 1 if is_long else -1
        return PayoffCoordinates(Moneyness(side * self.weights, max(side * self.strike, 0.0), side * self.sign))


class Moneyness(LinearMix):
    """Coordinates whose first is sign · log(long / (short + strike)), so that the kink of a basket lies at 0.

    `long` and `short` are the values of the assets of positive and of negative weight. The other coordinates are log
    spots of short assets, and log ratios among long ones; the solution varies slowly along them.
    """

    def __init__(self, weights: Array, strike: float, sign: int) -> None:
        self.long = np.maximum(weights, 0)
        self.short = np.maximum(-weights, 0)
        self.sign = sign
        self.strike = strike if strike or self.short.any() else 1.0  # with neither there is no kink, and any will do
        self.is_long = (weights > 0).astype(float)
        identity = np.eye(len(weights))
        largest = np.argmax(weights)
        ratios = identity - self.is_long[:, None] * identity[largest]
        super().__init__(np.array([sign * identity[largest], *ratios[:largest], *ratios[largest + 1 :]]))

    def _moneyness(self, y: Array) -> Array:
        spots = np.exp(y)
        return np.log(spots.dot(self.long) / (spots.dot(self.short) + self.strike))

    def forward(self, y: Array) -> Array:
        z = super().forward(y)
        z[:, 0] = self.sign * self._moneyness(y)
        return z

    def inverse(self, z: Array) -> Array:
        """Invert `forward`, using that scaling all long assets by c adds log c to the moneyness and changes nothing
        else.
        """
        y = super().inverse(z)
        return y + (self.sign * z[:, 0] - self._moneyness(y))[:, None] * self.is_long

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """Return the Jacobian and the Hessian of the first coordinate.

        With the assets' shares p of the long side and q of the short, they are p - q and diag(p - q) - p pᵀ + q qᵀ.
        """
        return _moneyness_derivatives(np.exp(y), self.long, self.short, self.strike, self.sign, self.matrix)


@compiled
def _moneyness_derivatives(
    spots: Array, long: Array, short: Array, strike: float, sign: int, matrix: Array
) -> tuple[Array, Array]:
    count, size = spots.shape
    jacobian, hessian = np.empty((size, size, count)), np.empty((size, size, count))
    p, q = np.empty(size), np.empty(size)
    for n in range(count):
        assets, debts = 0.0, strike
        for i in range(size):
            assets += long[i] * spots[n, i]
            debts += short[i] * spots[n, i]
        for i in range(size):
            p[i], q[i] = long[i] * spots[n, i] / assets, short[i] * spots[n, i] / debts
        for i in range(size):
            for j in range(size):
                jacobian[i, j, n] = matrix[i, j] if i else sign * (p[j] - q[j])
                hessian[i, j, n] = sign * ((i == j) * (p[i] - q[i]) - p[i] * p[j] + q[i] * q[j])
    return jacobian, hessian
