"""What `calibrate` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STAGGER = 0.04  # of the range of strikes: the maturities are drawn so far apart that their bars do not overlap


@dataclass(eq=False, kw_only=True)
class Calibration:
    """The result of `calibrate`. Arrays have an entry for each option, which is NaN if its quote was left out.

    model, state: the fitted model and state, for `price(fit.model, option, spot=spot, **fit.state)`.
    parameters, errors: by name, the fitted values and their standard errors.
    undetermined: the names of the parameters whose standard error is as large as they are.
    values: the model's prices. residuals: those prices less the quotes.
    converged: whether the fit is a local minimum, and every price is within its tolerance.
    left_out: by position, the reason for each quote that was not used.
    """

    model: Model
    state: dict[str, float]
    parameters: dict[str, Any]
    errors: dict[str, Any]
    undetermined: list[str]
    values: Array = field(repr=False)
    residuals: Array = field(repr=False)
    converged: bool
    left_out: dict[int, str]
    _options: dict[int, Any] = field(repr=False)  # by position, in years
    _half_spreads: Array = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the quotes and the model's prices, and beside them the residuals, with a colour for each maturity."""
        from matplotlib import colormaps, pyplot

        figure = pyplot.figure(figsize=(11, 4.2), layout="constrained")
        prices, misfits = figure.subplots(1, 2, sharex=True)
        has_strikes = all(each.strike is not None for each in self._options.values())
        places = {k: each.strike if has_strikes else k for k, each in self._options.items()}
        series: dict[tuple[float, str], list[int]] = {}
        for k in sorted(places, key=places.__getitem__):
            series.setdefault((self._options[k].maturity, str(getattr(self._options[k], "payoff", ""))), []).append(k)
        maturities, handles = sorted({maturity for maturity, _ in series}), {}
        colours = dict(zip(maturities, colormaps["viridis"](np.linspace(0, 0.9, len(maturities))), strict=True))
        for (maturity, _), own in sorted(series.items()):
            x, style = [places[k] for k in own], {"color": colours[maturity], "linewidth": 1, "markersize": 3}
            prices.plot(x, (self.values - self.residuals)[own], "o", **style)
            (handles[f"{maturity:.3g}"],) = prices.plot(x, self.values[own], **style)
            offset = np.ptp(list(places.values())) * _STAGGER * (maturities.index(maturity) / len(maturities) - 0.5)
            misfits.errorbar(np.add(x, offset), self.residuals[own], self._half_spreads[own], fmt="o", **style)
        misfits.axhline(0, color="black", linewidth=0.6)
        label = "strike" if has_strikes else "position"
        prices.set(xlabel=label, ylabel="price", title="Quotes (dots) and model (lines)")
        title = "Residuals, with bid and ask" if np.nanmax(self._half_spreads) else "Residuals"
        misfits.set(xlabel=label, ylabel="model less quote", title=title)
        figure.legend(handles.values(), handles, title="years", loc="outside right upper", ncols=1 + len(handles) // 16)
        return figure
