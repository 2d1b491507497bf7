"""The picture of an implied surface."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rbffd.finance.smile.arbitrage import Arbitrage
from rbffd.finance.smile.fit import Fit

_STRIKES = 80  # along each curve


def draw(figure: Figure, fit: Fit, arbitrage: list[Arbitrage]) -> None:
    """The quotes and the fit; beside them the local volatility just before each expiry."""
    (times, strikes, aimed), quoted = fit.quotes, fit.quoted
    implied, local = figure.subplots(1, 2, sharex=True)
    line = np.linspace(0.97 * strikes.min(), 1.03 * strikes.max(), _STRIKES)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(fit.expiries)))
    for expiry, colour in zip(fit.expiries, colours, strict=True):
        own, at = times == expiry, np.full(len(line), expiry)
        implied.plot(strikes[own], quoted[own], "o", color=colour, markersize=3)
        implied.plot(line, fit.implied(at, line, np.interp(line, strikes[own], aimed[own])), color=colour, linewidth=1)
        local.plot(line, fit.local_volatility(line, at * (1 - 1e-9)), color=colour, linewidth=1, label=f"{expiry:.3g}")
    named = {(each.time, each.strike) for each in arbitrage}
    if any(is_named := [each in named for each in zip(times, strikes, strict=True)]):
        implied.plot(strikes[is_named], quoted[is_named], "x", color="tab:red", label="arbitrage")
        implied.legend()
    implied.set(xlabel="strike", ylabel="implied volatility", title="Quotes and fit")
    local.set(xlabel="spot", ylabel="local volatility", title="Local volatility before each expiry")
    figure.legend(handles=local.lines, title="years", loc="outside right upper", ncols=1 + len(fit.expiries) // 16)
