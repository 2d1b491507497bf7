"""The scales on which a price changes: with each factor, and with each parameter of the model."""

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.models.base import Model, coefficients

_LEAST_DEVIATION = 1e-7  # of the factor itself, or of 1 if that is 0


def deviations(model: Model, state: Array, maturity: float) -> Array:
    """Roughly those (factors,) at maturity, from a state (factors,); but at most a positive factor's own size."""
    covariance = coefficients(model, state[None], maturity / 2).covariance[:, :, 0]
    found = np.sqrt(np.abs(np.diag(covariance)) * maturity)
    most = np.where([factor.range == "positive" for factor in model.factors], state, np.inf)
    return np.clip(found, _LEAST_DEVIATION * np.where(state == 0, 1, np.abs(state)), most)


def neighbourhood(model: Model, state: Array, deviation: Array, distances: Array) -> Array:
    """States (distances × factors, factors), each so many deviations from this one along one factor."""
    steps = (distances[:, None, None] * np.diag(deviation)).reshape(-1, len(state))
    is_bounded = np.array([factor.range != "real" for factor in model.factors])
    in_logarithms = state * np.exp(np.clip(steps / np.maximum(np.abs(state), deviation), -50, 50))
    return np.where(is_bounded & (steps < 0), in_logarithms, state + steps)


def effects(model: Model, states: Array, time: float, deviation: Array, maturity: float) -> Array:
    """The coefficients at these states as one vector, in units in which a change of 1 throughout changes everything.

    That is a drift of one deviation by maturity, as much variance again, or a discount of a factor e.
    """
    drift, covariance, rate = coefficients(model, states, time)
    by_deviation = drift / deviation[:, None], covariance / np.outer(deviation, deviation)[:, :, None] / 2, rate
    return maturity * np.concatenate([each.ravel() for each in by_deviation])
