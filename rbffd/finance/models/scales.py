"""The scales on which a price changes: with each factor, and with each parameter of the model."""

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Model, asset_count, coefficients, coefficients_over

# All empirical, and rough. The first two are shares of the factor itself, or of 1 if that is 0.
_LEAST_DEVIATION = 1e-7
_LEAST_DEVIATION_OF_OTHERS = 0.1  # than spots; the price is smooth in them even without their noise
_TIME_TO_RISE = 0.25  # years
_SHARES = np.array([0.03, 0.5, 0.97])  # of the maturity
_LINE = np.linspace(-3, 3, 97)  # deviations
_LEAST_KINK = 2e-5  # of the coefficients


def deviations(model: Model, state: Array, maturity: float) -> Array:
    """Return rough standard deviations (factors,) at maturity from a state; at most a positive factor's own size."""
    is_spot = np.arange(len(state)) < asset_count(model)
    typical = state
    if not is_spot.all() or model.factors[0].range == "nonnegative":  # a variance of 0 today will not stay so
        drift = coefficients(model, state[None], 0.0).drift[:, 0]
        is_rising = [factor.range == "nonnegative" for factor in model.factors] & (drift > 0)
        typical = state + is_rising * drift * min(maturity / 2, _TIME_TO_RISE)
    times = maturity * (_SHARES[1:2] if model.constant_in_time else _SHARES)
    variances = np.einsum("iin->in", coefficients_over(model, typical[None], times).covariance).mean(axis=1)
    least = np.where(is_spot, _LEAST_DEVIATION, _LEAST_DEVIATION_OF_OTHERS) * np.where(typical == 0, 1, np.abs(typical))
    most = np.where([factor.range == "positive" for factor in model.factors], state, np.inf)
    return np.minimum(np.maximum(np.sqrt(np.abs(variances) * maturity), least), most)


def looks_smooth(model: Model, state: Array, maturity: float) -> bool:
    """Return whether samples around a state (1,) show no kink in the coefficients. This only guides a first guess.

    Sixth differences at a spacing h are of size h⁶ where a function is smooth, and of size h at a kink.
    """
    deviation = deviations(model, state, maturity)
    steps = _LINE[:, None] * deviation
    is_real = model.factors[0].range == "real"
    states = state + steps if is_real else state * np.exp(steps / np.maximum(state, deviation))
    samples = effects(model, states, maturity * _SHARES, deviation, maturity).reshape(-1, len(states))
    return bool(np.abs(np.diff(samples, 6)).max() < _LEAST_KINK * np.abs(samples).max())


def neighbourhood(model: Model, state: Array, deviation: Array, distances: Array) -> Array:
    """Return states (distances × factors, factors), each so many deviations from this one along one factor."""
    steps = (distances[:, None, None] * np.diag(deviation)).reshape(-1, len(state))
    is_bounded = np.array([factor.range != "real" for factor in model.factors])
    in_logarithms = state * np.exp(np.clip(steps / np.maximum(np.abs(state), deviation), -50, 50))
    return np.where(is_bounded & (steps < 0), in_logarithms, state + steps)


def effects(model: Model, states: Array, times: Array, deviation: Array, maturity: float) -> Array:
    """Return the coefficients at these states as a row for each time, scaled by their effect on a price.

    A lasting change of 1 is a drift of one deviation by maturity, as much variance again, or a discount by a factor e.
    """
    drift, covariance, rate = coefficients_over(model, states, times)
    by_deviation = drift / deviation[:, None], covariance / np.outer(deviation, deviation)[:, :, None] / 2, rate
    columns = np.concatenate([each.reshape(-1, len(times), len(states)) for each in by_deviation])
    return maturity * columns.swapaxes(0, 1).reshape(len(times), -1)
