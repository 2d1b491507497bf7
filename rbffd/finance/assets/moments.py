"""The moments of the log spots under `MultiBlackScholes`, whose distribution is normal."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.market.curves import value_at
from rbffd.finance.models.base import Model, curve_times
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes


class Moments(NamedTuple):
    """Integrals from today to each of k times.

    discount: (k,), of the short rate.
    mean: (k, assets), of the drift of the log spots.
    covariance: (k, assets, assets), of their covariance.
    """

    discount: Array
    mean: Array
    covariance: Array

    def increments(self) -> "Moments":
        """Return the integrals over each interval between consecutive times."""
        return Moments(*(each[1:] - each[:-1] for each in self))


def moments_of(model: Model, times: Array) -> Moments:
    """Return the moments at times (k,) that increase from 0."""
    assert isinstance(model, MultiBlackScholes)
    changes = np.array(curve_times(model, times[-1]))
    starts = changes[:-1].tolist()
    rates = np.array([value_at(model.rate, time) for time in starts])
    yields = np.array([[value_at(each, time) for each in model.dividend_yield] for time in starts])
    volatilities = np.array([[value_at(each, time) for each in model.volatility] for time in starts])
    covariances = volatilities[:, :, None] * volatilities[:, None] * np.array(model.correlation)
    elapsed = np.maximum(np.minimum(times[:, None], changes[1:]) - changes[:-1], 0.0)  # (times, pieces)
    covariance = (elapsed @ covariances.reshape(len(starts), -1)).reshape(len(times), *covariances.shape[1:])
    return Moments(elapsed @ rates, elapsed @ (rates[:, None] - yields - volatilities**2 / 2), covariance)
