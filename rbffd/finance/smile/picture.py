"""The picture of an implied surface."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rbffd.finance.smile.fit import Fit

_STRIKES = 80  # along each curve


def draw(figure: Figure, fit: Fit) -> None:
    """Draw the quotes and the fit, and beside them the local volatility just before each expiry."""
    quotes, quoted = fit.quotes, fit.given.volatilities
    times, strikes, expiries = quotes.times, quotes.strikes, quotes.expiries
    implied, local = figure.subplots(1, 2, sharex=True)
    line = np.linspace(0.97 * strikes.min(), 1.03 * strikes.max(), _STRIKES)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(expiries)))
    for expiry, own, colour in zip(expiries, quotes.by_expiry, colours, strict=True):
        at, guesses = np.full(len(line), expiry), np.interp(line, strikes[own], quotes.volatilities[own])
        implied.plot(strikes[own], quoted[own], "o", color=colour, markersize=3)
        implied.plot(line, fit.implied(at, line, guesses), color=colour, linewidth=1)
        local.plot(line, fit.local_volatility(line, at * (1 - 1e-9)), color=colour, linewidth=1, label=f"{expiry:.3g}")
    named = {(each.time, each.strike) for each in fit.arbitrage}
    if any(is_named := [each in named for each in zip(times, strikes, strict=True)]):
        implied.plot(strikes[is_named], quoted[is_named], "x", color="tab:red", label="arbitrage")
        implied.legend()
    implied.set(xlabel="strike", ylabel="implied volatility", title="Quotes and fit")
    local.set(xlabel="spot", ylabel="local volatility", title="Local volatility before each expiry")
    figure.legend(handles=local.lines, title="years", loc="outside right upper", ncols=1 + len(expiries) // 16)
