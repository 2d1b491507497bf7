"""Finding the jumps, bends and spikes in time of coefficients that are known only as functions.

Steps that pass over a spike agree with one another at every level, so refinement cannot find it. The coefficients are
sampled finely instead, and the time to maturity is cut until each piece of them is close to a polynomial.
The search for a payoff's kinks cannot serve here: it passes over bumps that are smooth but brief.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.market.curves import MAX_DATES
from rbffd.finance.models.base import GriddedVolatility, Model, curve_times
from rbffd.finance.models.scales import deviations, effects, neighbourhood

# Acceptance: a spike that is narrower than the gap between samples can go unseen.
_SAMPLES_A_YEAR = 800  # two a day
_LEAST_SAMPLES, _MOST_SAMPLES = 400, 8000
_DISTANCES = np.array([-2.5, -1.2, -0.5, 0.0, 0.5, 1.2, 2.5])  # from the state, in deviations
# Acceptance, empirical: refining the steps of one piece finds all of a polynomial of this degree.
_DEGREE = 16
# Acceptance: but only if the few samples of the first levels see most of the change, as this degree does.
_SEEN_DEGREE, _UNSEEN_SHARE = 4, 0.2
_LEAST_SAMPLES_OF_A_PIECE = 64  # or else that polynomial could hardly fail to fit
MOMENT = 1e-7  # of the maturity: a piece that is too short to cut, in which the coefficients are held constant
INSET = 1e-8  # of a piece, which keeps its ends from seeing the next piece's coefficients

# Speed, empirical: where to cut.
_JUMP_SHARE = 0.25  # of the largest change between samples: by so much a jump stands out from its neighbours
_ORDER_OF_DIFFERENCES = 4  # whose largest marks where a piece is roughest
_ROUGH = 12  # times their mean
_END_SHARE = 1 / 8  # of a piece, that is cut off at a singular end
_BISECTIONS = 40
_NOISE = 1e-6  # of the coefficients

Sample = Callable[[Array], Array]  # from times (k,), the coefficients (k, m)


def with_breakpoints(model: Model, state: Array, maturity: float, relative_tolerance: float) -> Model:
    """Return the model with all the breakpoints that matter to this accuracy near a state (factors,)."""
    if model.constant_in_time or (isinstance(model, GriddedVolatility) and model.has_table) or maturity == 0:
        return model
    deviation = deviations(model, state, maturity)
    states = neighbourhood(model, state, deviation, _DISTANCES)
    gap = maturity / min(max(_SAMPLES_A_YEAR * maturity, _LEAST_SAMPLES), _MOST_SAMPLES)

    def sample(times: Array) -> Array:
        return effects(model, states, times, deviation, maturity)

    def spread(start: float, end: float, count: int) -> Array:
        return start + (end - start) * (np.arange(count) + 0.5) / count

    pieces = []
    for start, end in itertools.pairwise(curve_times(model, maturity)):
        times = spread(start, end, math.ceil((end - start) / gap))
        pieces.append((start, end, times, sample(times)))
    # A deviation that was taken at a quiet moment must not make every change look large.
    sizes = np.maximum(np.abs(np.vstack([samples for *_, samples in pieces])).mean(axis=0), 1)

    found: list[float] = []
    while pieces:
        start, end, times, samples = pieces.pop()
        if end - start <= MOMENT * maturity:
            continue
        if len(times) < _LEAST_SAMPLES_OF_A_PIECE:
            times = spread(start, end, _LEAST_SAMPLES_OF_A_PIECE)
            samples = sample(times)
        allowed = relative_tolerance * maturity / (end - start)
        if _is_smooth(samples / sizes, allowed) and not _is_singular(sample, start, end, samples, sizes):
            continue
        cut = _cut(sample, start, end, times, samples / sizes)
        found.append(cut)
        if len(found) > MAX_DATES:
            raise InputError(f"model: its coefficients jump or bend at more than {MAX_DATES} times")
        is_before = times < cut
        pieces.append((start, cut, times[is_before], samples[is_before]))
        pieces.append((cut, end, times[~is_before], samples[~is_before]))
    return checks.amended(model, breakpoints=(*model.breakpoints, *sorted(found))) if found else model


def _is_smooth(samples: Array, allowed: float) -> bool:
    if _misfit(samples, _DEGREE) > allowed:
        return False
    return _misfit(samples, _SEEN_DEGREE) <= _UNSEEN_SHARE * max(allowed, _misfit(samples, 0))


def _misfit(samples: Array, degree: int) -> float:
    """Return the mean leave-one-out error of a polynomial fit to samples (k, m) at even times, in the worst column.

    A fit to all of them would follow a jump beside an end.
    """
    basis = _polynomials(len(samples))[:, : degree + 1]
    leverages = (basis**2).sum(axis=1, keepdims=True)
    return float((np.abs(samples - basis @ (basis.T @ samples)) / (1 - leverages)).mean(axis=0).max())


@lru_cache(maxsize=8)
def _polynomials(count: int) -> Array:
    return np.linalg.qr(chebyshev.chebvander(np.linspace(-1, 1, count), _DEGREE))[0]


def _is_singular(sample: Sample, start: float, end: float, samples: Array, sizes: Array) -> bool:
    """Return whether the coefficients at an end of a piece are far from those near it, as they are at a pole."""
    ends = sample(start + (end - start) * np.array([INSET, 1 - INSET]))
    allowed = 2 * np.ptp(samples, axis=0) + _NOISE * sizes
    return bool((np.abs(ends - samples[[0, -1]]) > allowed).any())


def _cut(sample: Sample, start: float, end: float, times: Array, samples: Array) -> float:
    """Return where to cut a piece: at a jump or a bend if there is one, near a singular end, or else in the middle."""
    changes = np.abs(np.diff(samples, axis=0)).max(axis=1)
    excess = changes[1:-1] - 2 * np.minimum(changes[:-2], changes[2:])
    if excess.max() > _JUMP_SHARE * changes.max():
        before = int(np.argmax(excess)) + 1
        return _jump(sample, times[before], times[before + 1])
    roughness = np.abs(np.diff(samples, _ORDER_OF_DIFFERENCES, axis=0)).max(axis=1)
    if roughness.max() <= _ROUGH * roughness.mean():
        return (start + end) / 2
    margin = _END_SHARE * (end - start)
    return float(np.clip(times[np.argmax(roughness) + _ORDER_OF_DIFFERENCES // 2], start + margin, end - margin))


def _jump(sample: Sample, before: float, after: float) -> float:
    """Locate a jump by bisection, into the half over which the coefficients change more."""
    left, right = sample(np.array([before, after]))
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        (value,) = sample(np.array([middle]))
        if np.abs(value - left).max() > np.abs(right - value).max():
            after, right = middle, value
        else:
            before, left = middle, value
    return (before + after) / 2
