"""Butterfly and calendar arbitrage in quotes: limiting outliers before a fit, and naming the quotes that it moved."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support.table import abridged
from rbffd.finance.smile.quotes import Quotes, black_call

# Empirical: a quote beside an arbitrage is an outlier beyond this ratio to the median of itself and its neighbours.
_OUTLIER_RATIO = 1.6
_LEAST_BUTTERFLY = 1e-9  # in forwards: more than the rounding of arithmetic explains


class Arbitrage(NamedTuple):
    """A quote that the fit could not reproduce.

    kind: "butterfly", "calendar", or "near" for a quote that is beside an arbitrage or almost is one.
    change: the fitted volatility less the quoted one.
    """

    time: float
    strike: float
    kind: str
    change: float


def limit_outliers(quotes: Quotes) -> Array:
    """Return the volatilities (n,) with each outlier, such as a misplaced decimal point, moved towards its neighbours.

    It remains an arbitrage, so the nearest surface without one is the same, but the fit finds it more easily.
    """
    found, moneyness, by_expiry = quotes.volatilities.copy(), quotes.moneyness, quotes.by_expiry
    for own in by_expiry:
        if len(own) > 2:
            x = np.exp(moneyness[own])
            is_negative = _butterflies(x, black_call(x, found[own] * np.sqrt(quotes.times[own]))) < -_LEAST_BUTTERFLY
            is_beside = np.convolve(is_negative, np.ones(3), "same") > 0
            found[own] = np.where(is_beside, _near_median(found[own]), found[own])
    if len(by_expiry) > 2:
        smiles = [(moneyness[own], found[own]) for own in by_expiry]
        for period, own in enumerate(by_expiry):
            table = np.array([np.interp(moneyness[own], *smile) for smile in smiles])
            rises = np.diff(table**2 * quotes.expiries[:, None], axis=0)
            falls = rises[max(period - 1, 0) : period + 1].min(axis=0) < 0
            found[own] = np.where(falls, _near_median(table)[period], found[own])
    return found


def classify(quotes: Quotes, calls: Array, changes: Array, tol: float) -> list[Arbitrage]:
    """Return the quotes that a fit moved by more than `tol`, and any other butterflies; the most moved first.

    calls: (n,), the quoted prices in forwards. changes: (n,), the fitted volatilities less the quoted ones.
    """
    times, moneyness, by_expiry = quotes.times, quotes.moneyness, quotes.by_expiry
    variances = quotes.volatilities**2 * times
    kinds = np.where(np.abs(changes) > tol, "near", "").astype(object)
    for period, own in enumerate(by_expiry):
        for other in by_expiry[max(period - 1, 0) : period + 2]:
            excess = variances[own] - np.interp(moneyness[own], moneyness[other], variances[other])
            falls = excess * (times[own] - times[other[0]]) < 0
            kinds[own[falls & (kinds[own] == "near")]] = "calendar"
        kinds[own[_butterflies(np.exp(moneyness[own]), calls[own]) < -_LEAST_BUTTERFLY]] = "butterfly"
    order = [k for k in np.argsort(-np.abs(changes), kind="stable") if kinds[k]]
    return [Arbitrage(float(times[k]), float(quotes.strikes[k]), kinds[k], float(changes[k])) for k in order]


def warning_text(found: list[Arbitrage], tol: float) -> str:
    fault = "has an arbitrage"
    named = [f"{each.kind} at time {each.time:g}, strike {each.strike:g}" for each in found if each.kind != "near"]
    if not named:
        fault = f"is too near a butterfly or calendar arbitrage to be returned within tol={tol:g}"
        named = [f"at time {each.time:g}, strike {each.strike:g}" for each in found]
    named, largest = abridged(named), found[0]
    return (
        f"volatility {fault}: {'; '.join(named)}. The nearest surface without one is used; its largest change is "
        f"{largest.change:+.3g}, at time {largest.time:g}, strike {largest.strike:g}"
    )


def _butterflies(x: Array, calls: Array) -> Array:
    """Return how far each call (k,) of one expiry lies under the chord of its neighbours, in forwards.

    At the ends, a call of strike 0 is worth 1, and the last call is compared with the one before.
    """
    x, calls = np.append(0.0, x), np.append(1.0, calls)
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return np.append((1 - shares) * calls[:-2] + shares * calls[2:], calls[-2]) - calls[1:]


def _near_median(values: Array) -> Array:
    """Clip values to within a fixed ratio of their running median of three, along the first axis."""
    medians = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    medians = np.concatenate([medians[:1], medians, medians[-1:]])
    return values.clip(medians / _OUTLIER_RATIO, medians * _OUTLIER_RATIO)
