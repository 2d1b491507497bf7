"""Which quotes a fit has had to move, and why."""

from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.smile.fit import Fit

_MOST_NAMED = 6  # in a warning
_ROUNDING = 1e-9  # of the forward; a smaller butterfly is no arbitrage


class Arbitrage(NamedTuple):
    """kind: "butterfly", "calendar", or "near" for a quote that is beside one, or all but one.

    change: in volatility.
    """

    time: float
    strike: float
    kind: str
    change: float


def arbitrage_of(fit: Fit) -> list[Arbitrage]:
    """The quotes that are moved by more than the tolerance, or are the middle of a butterfly; the most moved first."""
    times, strikes, quoted = fit.quotes
    changes = fit.of_own_volatilities.quotes.volatilities - quoted
    kinds = np.where(np.abs(fit.misfits()) > fit.tol, "near", "").astype(object)
    calls, variances = fit.targets.prices + fit.targets.intrinsic, quoted**2 * times
    members = [np.flatnonzero(times == expiry) for expiry in fit.expiries]
    for period, own in enumerate(members):
        for other in members[max(period - 1, 0) : period + 2]:
            excess = variances[own] - np.interp(fit.moneyness[own], fit.moneyness[other], variances[other])
            falls = excess * (times[own] - times[other[0]]) < 0
            kinds[own[falls & (kinds[own] == "near")]] = "calendar"
        kinds[own[_butterflies(np.exp(fit.moneyness[own]), calls[own]) < -_ROUNDING]] = "butterfly"
    order = [k for k in np.argsort(-np.abs(changes), kind="stable") if kinds[k]]
    return [Arbitrage(float(times[k]), float(strikes[k]), kinds[k], float(changes[k])) for k in order]


def _butterflies(x: Array, calls: Array) -> Array:
    """By how much each call lies under the chord of its neighbours. One of strike 0 is worth 1, and none is dearer than
    one of a lower strike."""
    x, calls = np.append(0.0, x), np.append(1.0, calls)
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    return np.append((1 - shares) * calls[:-2] + shares * calls[2:], calls[-2]) - calls[1:]


def described(found: list[Arbitrage], tol: float) -> str:
    """For a warning."""
    true = [each for each in found if each.kind != "near"]
    named = [
        f"{each.kind + ' ' if true else ''}at time {each.time:g}, strike {each.strike:g}" for each in true or found
    ]
    listed = "; ".join(named[:_MOST_NAMED] + [f"and {len(named) - _MOST_NAMED} more"] * (len(named) > _MOST_NAMED))
    fault = (
        "has an arbitrage"
        if true
        else f"is too near a butterfly or calendar arbitrage to be returned within tol={tol:g}"
    )
    largest = found[0]
    return (
        f"volatility {fault}: {listed}. The nearest surface without one is used; its largest change is "
        f"{largest.change:+.3g}, at time {largest.time:g}, strike {largest.strike:g}"
    )
