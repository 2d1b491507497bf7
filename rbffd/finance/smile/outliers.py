"""Quotes that are far from all their neighbours, as one with a misplaced decimal point is.

The nearest surface does not depend on how far off such a quote is, but the search for it does. So it is first brought
nearer, to where it is still an arbitrage.
"""

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.smile.quotes import black_call

_MOST_RATIO_ALONG_STRIKES, _MOST_RATIO_ALONG_TIMES = 1.25, 1.6  # to the median of a quote and its neighbours
_GROSS = 1e-5  # of the forward: a butterfly that no rounding of quotes explains


def butterflies(x: Array, calls: Array) -> Array:
    """By how much each call (k,) of one expiry lies under the chord of its neighbours; in units of the forward.

    A call of strike 0 is worth 1, and none is dearer than one of a lower strike.
    """
    x, calls = np.append(0.0, x), np.append(1.0, calls)
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return np.append((1 - shares) * calls[:-2] + shares * calls[2:], calls[-2]) - calls[1:]


def without_outliers(times: Array, moneyness: Array, volatilities: Array) -> Array:
    """The volatilities (n,), of which only those beside an arbitrage may have moved."""
    found, expiries = volatilities.copy(), np.unique(times)
    members = [np.flatnonzero(times == expiry) for expiry in expiries]
    for own in (each for each in members if len(each) > 2):
        x = np.exp(moneyness[own])
        is_negative = butterflies(x, black_call(x, found[own] * np.sqrt(times[own]))) < -_GROSS
        is_beside = np.convolve(is_negative, np.ones(3), "same") > 0
        found[own] = np.where(is_beside, _limited(found[own], _MOST_RATIO_ALONG_STRIKES), found[own])
    along_strikes = found.copy()
    for period, own in enumerate(members if len(members) > 2 else ()):
        table = np.array([np.interp(moneyness[own], moneyness[each], along_strikes[each]) for each in members])
        falls = np.diff(table**2 * expiries[:, None], axis=0)[max(period - 1, 0) : period + 1].min(axis=0) < 0
        found[own] = np.where(falls, _limited(table, _MOST_RATIO_ALONG_TIMES)[period], found[own])
    return found


def _limited(values: Array, ratio: float) -> Array:
    """Within this ratio of their running median along the first axis. An end is compared with the next two."""
    medians = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    medians = np.concatenate([medians[:1], medians, medians[-1:]])
    return values.clip(medians / ratio, medians * ratio)
