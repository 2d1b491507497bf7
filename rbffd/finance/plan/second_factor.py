"""The range and the scales of a factor beside the spot, such as a variance."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Model, coefficients

_PROBE = np.sinh(np.linspace(0, 7, 48))  # distances outward, in deviations
_FARTHEST_LOGARITHM = 12.0
_LEAST_DEVIATION = 1e-4  # of the factor; with less noise its drift would need upwinding
# Acceptance: the price is smooth at an end, and the drift points in, so it may be nearer than the spot's.
_FEWER_DEVIATIONS = 0.5
_SHARE_FOR_THE_SPOT = 0.6  # of its deviations, at which the factor is held to find the spot's reach
_MOST_PECLET = 60.0
_ROOM_FOR_DRIFT = 0.2  # a quiet factor gets the nodes of one whose deviation is this share of its drift
# Measured, in the factor's usual size. A variance that spreads further lingers near 0, where no kink is smoothed.
_MOST_SPREAD = 1.3
# Speed, measured on the honesty sweep.
_WIDTH_AT_ZERO = 0.7  # of the factor's usual size
_DENSITY = {"nonnegative": 0.48, "positive": 0.5, "real": 0.35}  # the nodes across, over those along the spot


class SecondFactor(NamedTuple):
    """The layout of a second factor's nodes: from `lower` to `upper`, crowded within `width` of `centre`.

    is_logarithmic: whether the coordinate of those is its logarithm.
    coordinate: that of the first point. points: (n,), the factor's values at the points.
    density: its cells at level 1, in a unit of asinh(distance / width).
    usual, extremes: values of it over the life, by which to judge the spot's spread and its reach.
    lingers_at_zero, is_quiet: whether its noise is too much or too little for a plane to be the quickest way.
    """

    lower: float
    upper: float
    centre: float
    width: float
    density: float
    is_logarithmic: bool
    coordinate: float
    points: Array
    usual: float
    extremes: tuple[float, float]
    lingers_at_zero: bool
    is_quiet: bool


def second_factor_of(model: Model, states: Array, times: list[float], deviations: float) -> SecondFactor | None:
    """Return the layout of the second factor; None if its dynamics depend on the spot, or it reaches too far.

    times: the model's `curve_times`. deviations: how far its domain must reach.
    """
    kind, maturity, spot = model.factors[1].range, times[-1], float(states[0, 0])
    is_logarithmic, points = kind == "positive", np.ascontiguousarray(states[:, 1])
    coordinates = np.log(points).tolist() if is_logarithmic else points.tolist()
    lowest, highest = min(coordinates), max(coordinates)

    def sample(at: Array, spots: Array | float) -> tuple[Array, Array]:
        """Return the drift and the variance of the coordinate, averaged over the life."""
        probes, drift, variance = np.empty((len(at), 2)), np.zeros(len(at)), np.zeros(len(at))
        probes[:, 0], probes[:, 1] = spots, np.exp(at) if is_logarithmic else at
        for start, end in itertools.pairwise(times):
            found = coefficients(model, probes, (start + end) / 2)
            drift = drift + found.drift[1] * ((end - start) / maturity)
            variance = variance + found.covariance[1, 1] * ((end - start) / maturity)
        if is_logarithmic:
            variance = variance / probes[:, 1] ** 2
            drift = drift / probes[:, 1] - variance / 2
        return drift, variance

    nudge = 1e-3 * max(abs(highest), 1e-3)
    drift, variance = (
        each.tolist() for each in sample(np.array([highest] * 3 + [highest + nudge]), spot * np.array([1, 0.7, 1.3, 1]))
    )
    if any(abs(each[k] - each[0]) > 1e-12 * abs(each[0]) for each in (drift, variance) for k in (1, 2)):
        return None
    # As if its drift and its variance were linear in it.
    reversion = max((drift[0] - drift[3]) / nudge * maturity, 1e-6)
    settled = -math.expm1(-reversion) / reversion
    shift = drift[0] * maturity * (1 - settled) / reversion
    usual_variance = max(variance[0] + (variance[3] - variance[0]) / nudge * shift, 0.0)
    deviation = math.sqrt(usual_variance * maturity * -math.expm1(-2 * reversion) / (2 * reversion))
    least_variance = 1e-100
    if is_quiet := not deviation > max(_LEAST_DEVIATION * max(abs(highest), 1e-3), abs(shift) / _MOST_PECLET):
        deviation = max(_ROOM_FOR_DRIFT * abs(shift), _ROOM_FOR_DRIFT**2 * max(abs(highest), 1e-3))
        least_variance = deviation**2 / maturity

    lingers_at_zero = kind != "real" and deviation > _MOST_SPREAD * (1 if is_logarithmic else lowest + shift)

    # The action of the likeliest path out to each probe: by maturity, or at any time against the drift.
    steps = np.minimum(deviation * _PROBE, _FARTHEST_LOGARITHM if is_logarithmic else np.inf)
    paths = np.array([lowest - steps, highest + steps])
    if kind == "nonnegative":
        np.maximum(paths, 0.0, out=paths)
    moves = paths[:, 1:] - paths[:, :-1]
    drifts, variances = (each.reshape(2, -1) for each in sample((paths[:, :-1] + moves / 2).ravel(), spot))
    variances = np.maximum(variances, least_variance)
    distances = np.cumsum(np.abs(moves) / np.sqrt(variances), axis=1)
    potentials = np.cumsum(-2 * drifts * moves / variances, axis=1)
    climbs = potentials - np.minimum.accumulate(np.minimum(potentials, 0), axis=1)
    actions = np.maximum.accumulate(np.maximum(distances**2 / (2 * maturity) + potentials / 2, climbs), axis=1)
    wanted = np.array([deviations - _FEWER_DEVIATIONS, _SHARE_FOR_THE_SPOT * deviations]) ** 2 / 2
    (lower, low), (upper, high) = (np.interp(wanted, actions[side], paths[side, 1:]).tolist() for side in (0, 1))
    if actions[1, -1] < wanted[0]:
        return None

    usual = (lowest + highest) / 2 + shift
    centre, width = usual, 1.5 * deviation + (highest - lowest) / 2 + abs(shift)
    if kind == "nonnegative" and lower < usual / 4:
        lower, centre, width = 0.0, 0.0, _WIDTH_AT_ZERO * usual
    value = math.exp if is_logarithmic else float
    return SecondFactor(
        lower,
        upper,
        centre,
        width,
        _DENSITY[kind],
        is_logarithmic,
        coordinates[0],
        points,
        value(usual),
        (value(low), value(high)),
        lingers_at_zero,
        is_quiet,
    )
