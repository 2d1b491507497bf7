"""Checks of a model that the user wrote, by a few samples of its coefficients."""

import itertools

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, warn
from rbffd.finance.models.base import Model, coefficients, coefficients_over, curve_times

_SAMPLED_SHARES = np.array([0.07, 0.45, 0.94])  # of a piece of time; uneven, so that no period fits between them
_NUDGE = 0.02  # of a state: small enough to stay where the model is defined
# Of the coefficients.
_ROUNDING = 1e-6  # they may have been computed in single precision
_MOST_MIXING = 1e-3  # or by an iteration over all states at once; a mix-up of states changes them by about the nudge


def validated(model: Model, state: Array, maturity: float) -> Model:
    """Return the model without a false promise to be constant in time, or refuse it. state: (factors,), today's."""
    if type(model).__module__.startswith("rbffd."):
        return model
    name = type(model).__name__
    if type(model).discount is Model.discount and not hasattr(model, "rate"):
        raise InputError(f"model: {name} needs an attribute `rate`, or its own method `discount`")
    start, end = max(itertools.pairwise(curve_times(model, maturity)), key=lambda piece: piece[1] - piece[0])
    times = start + (end - start) * _SAMPLED_SHARES
    if maturity > 0 and _mixes_states(model, state, float(times[1])):
        raise InputError(
            f"model: the coefficients of {name} at one state depend on the other states given with it. "
            "Each row is a state, so write state[:, 0] for the spots, and not state[0]"
        )
    if model.constant_in_time and _changes_in_time(model, state, times):
        warn(f"{name} is not constant_in_time as it promises, so that promise is ignored", stacklevel=6)
        return checks.amended(model, constant_in_time=False)
    return model


def _mixes_states(model: Model, state: Array, time: float) -> bool:
    """Return whether the coefficients at a state change when it is given among other states."""
    other = np.where(state == 0, _NUDGE, (1 + _NUDGE) * state)
    among_others = coefficients(model, np.array([other, state, other]), time)
    alone = coefficients(model, np.array([state, state, state]), time)
    pairs = (np.stack([mixed[..., 1], own[..., 1]], axis=-1) for mixed, own in zip(among_others, alone, strict=True))
    return any(_differ(pair, _MOST_MIXING) for pair in pairs)


def _changes_in_time(model: Model, state: Array, times: Array) -> bool:
    return any(_differ(samples, _ROUNDING) for samples in coefficients_over(model, state[None], times))


def _differ(samples: Array, share: float) -> bool:
    """Return whether samples (..., k) differ along their last axis, by more than this share of their size."""
    return bool((np.ptp(samples, axis=-1) > share * np.abs(samples).max(axis=-1)).any())
