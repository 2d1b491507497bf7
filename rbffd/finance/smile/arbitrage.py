"""Which quotes a fit has had to move, and why."""

from typing import NamedTuple

import numpy as np

from rbffd.finance.smile.fit import Fit
from rbffd.finance.smile.outliers import butterflies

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
    """The quotes that are moved by more than the tolerance, most moved first; then any other butterflies."""
    times, strikes, _ = fit.quotes
    repaired, quoted = fit.of_own_volatilities, fit.quoted
    changes = repaired.quotes.volatilities - quoted + repaired.misfits()
    kinds = np.where(np.abs(changes) > fit.tol, "near", "").astype(object)
    if not kinds.any():
        return []
    targets = fit.convention.targets(times, np.exp(fit.moneyness), quoted)
    calls, variances = targets.prices + targets.intrinsic, quoted**2 * times
    members = [np.flatnonzero(times == expiry) for expiry in fit.expiries]
    for period, own in enumerate(members):
        for other in members[max(period - 1, 0) : period + 2]:
            excess = variances[own] - np.interp(fit.moneyness[own], fit.moneyness[other], variances[other])
            falls = excess * (times[own] - times[other[0]]) < 0
            kinds[own[falls & (kinds[own] == "near")]] = "calendar"
        kinds[own[butterflies(np.exp(fit.moneyness[own]), calls[own]) < -_ROUNDING]] = "butterfly"
    order = [k for k in np.argsort(-np.abs(changes), kind="stable") if kinds[k]]
    return [Arbitrage(float(times[k]), float(strikes[k]), kinds[k], float(changes[k])) for k in order]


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
