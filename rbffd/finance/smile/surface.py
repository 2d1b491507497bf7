"""`ImpliedSurface`: the model whose local volatility reproduces a grid of implied volatilities."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief, warn
from rbffd.finance.dating import model_in_years
from rbffd.finance.market.curves import checked_volatility
from rbffd.finance.market.dates import Calendar, as_times, has_dates
from rbffd.finance.market.dividends import have_dates
from rbffd.finance.models.base import GriddedVolatility, Model, curves_of
from rbffd.finance.smile.arbitrage import Arbitrage, warning_text
from rbffd.finance.smile.fit import Fit
from rbffd.finance.smile.forward_equation import ForwardCurve
from rbffd.finance.smile.quotes import Quotes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_QUOTES = 5000
_GAPS = (None, "", "-", "nan", "none")


@dataclass(frozen=True, kw_only=True)
class ImpliedSurface(GriddedVolatility):
    """The local volatility model that gives European options these implied volatilities.

    dS = (rate - dividend_yield) S dt + σ(S, t) S dW, where σ is fitted to the quotes.

    spot: the spot at which they were quoted. At any other spot, σ(S, t) stays as it is.
    times, strikes: increasing. volatility: a row for each time and a column for each strike; NaN or None is a gap.
    rate, dividend_yield, dividends: as in `BlackScholes`.
    tol: in volatility, how closely the quotes are to be reproduced. A larger one gives a smoother σ.
    quoted_on: with cash dividends, "spot" for the volatilities of `BlackScholes` with the same dividends, as
        `implied_volatility` gives them; or "forward" for those of Black's formula.
    """

    spot: float
    times: Sequence[Any]
    strikes: Sequence[float]
    volatility: Any
    tol: float = 2e-4
    quoted_on: str = "spot"
    _fit: Any = field(default=None, init=False, repr=False, compare=False)
    _takes_a_time_for_each_state = True
    _not_parameters = ("spot", "strikes", "tol", "arbitrage")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("quoted_on", self.quoted_on, ("spot", "forward"))
        spot, tol = checks.number("spot", self.spot, 0, above=True), checks.number("tol", self.tol, 1e-5, 0.1)
        strikes = checks.increasing("strikes", self.strikes).tolist()
        checks.number("strikes", strikes[0], 0, above=True)
        times = (
            as_times("times", self.times) if has_dates(self.times) else checks.increasing("times", self.times).tolist()
        )
        table = _table(self.volatility, times, strikes)
        checks.settle(self, spot=spot, tol=tol, times=tuple(times), strikes=tuple(strikes), volatility=table)
        if has_dates(self.times) or have_dates(self.dividends) or any(each.has_dates for each in curves_of(self)):
            return  # it is fitted once they are years
        checks.number("the first of times", times[0], 0, above=True)
        fit = _fitted(self)
        breakpoints = (*fit.quotes.expiries[:-1].tolist(), *fit.quotes.forwards.starts[1:].tolist())
        checks.settle(self, _fit=fit, breakpoints=breakpoints, smooth=fit.is_smooth, _feature_width=fit.splines.spacing)
        if fit.arbitrage:
            warn(warning_text(fit.arbitrage, tol), stacklevel=3)

    @property
    def arbitrage(self) -> list[Arbitrage]:
        """The quotes that have an arbitrage, as (time, strike, kind, change); the most changed first."""
        return list(self._fit_in_years.arbitrage)

    def in_years(self, today: Any = None, day_count: Any = None, holidays: Any = None) -> "ImpliedSurface":
        """Return the surface with its dates turned into years, as `price` sees it on this day."""
        return cast(ImpliedSurface, model_in_years(self, Calendar(today, day_count, holidays)))

    def local_volatility(self, spot: ArrayLike, time: ArrayLike) -> Array:
        """Return σ(spot, time). The arguments are broadcast."""
        spots, times = np.broadcast_arrays(
            checks.numbers("spot", spot, 1e-300, depth=2), checks.numbers("time", time, 0, depth=2)
        )
        return self._fit_in_years.local_volatility(spots, times)

    def implied_volatility(self, strike: ArrayLike, time: ArrayLike) -> Array:
        """Return the fit's implied volatilities, broadcast; NaN where an option is worth too little to tell."""
        fit = self._fit_in_years
        strikes, times = np.broadcast_arrays(
            checks.numbers("strike", strike, 1e-300, depth=2), checks.numbers("time", time, 1e-12, depth=2)
        )
        guesses = np.full(times.size, np.median(fit.quotes.volatilities))
        return fit.implied(times.ravel(), strikes.ravel(), guesses).reshape(times.shape)

    def plot(self) -> "Figure":
        """Draw the quotes, the fit and the local volatility."""
        from matplotlib import pyplot

        from rbffd.finance.smile.picture import draw

        figure = pyplot.figure(figsize=(11, 4.2), layout="constrained")
        draw(figure, self._fit_in_years)
        return figure

    def covariance(self, state: Array, time: Any) -> ArrayLike:
        spots = state[:, 0]
        return [[(self._fit_in_years.local_volatility(np.maximum(spots, 1e-300), time) * spots) ** 2]]

    def shifted(self, name: str, shift: float, asset: int = 0) -> Model:
        """Return the model with a parameter moved. The local volatility is fitted anew to the quotes."""
        return self._refitted(shift) if name == "volatility" else super().shifted(name, shift)

    def with_entry_moved(self, entry: int, shift: float) -> Model:
        return self._refitted(shift * (np.flatnonzero(self._is_quoted) == entry))

    def by_entries(self, times: Array, spots: Array, by_log_volatility: Array) -> Array:
        found = np.zeros((len(by_log_volatility), self._is_quoted.size))
        places = np.tile(spots, len(times)), np.repeat(times, len(spots))
        found[:, self._is_quoted.ravel()] = self._fit.by_quotes(*places, by_log_volatility.reshape(len(found), -1))
        return found

    def _with(self, **values: Any) -> Model:
        return checks.amended(self, **values)._refitted(0.0)

    def _refitted(self, shifts: Array | float) -> "ImpliedSurface":
        return checks.amended(self, _fit=self._fit.moved(ForwardCurve(self, np.array([self.spot])), shifts))

    @property
    def _is_quoted(self) -> Array:
        return ~np.isnan(np.array(self.volatility, dtype=float))

    @property
    def _fit_in_years(self) -> Fit:
        if self._fit is None:
            raise InputError(
                "this surface has dates or tenors, so it has no values until they are years: use in_years(today)"
            )
        return self._fit


def _table(given: Any, times: Sequence[Any], strikes: Sequence[float]) -> tuple[tuple[float | None, ...], ...]:
    """Return the checked rows of volatilities, with None in each gap."""
    try:
        filled = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given
        cells = np.array(filled, dtype=object, ndmin=2)
        table = np.array(
            [np.nan if not isinstance(each, float) and each in _GAPS else each for each in cells.flat], dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(
            f"volatility is {brief(given)}; it must be equally long rows of numbers, with NaN or None in each gap"
        ) from None
    if cells.shape != (len(times), len(strikes)):
        raise InputError(f"volatility has shape {cells.shape}; it needs {len(times)} rows (times) of {len(strikes)}")
    table = table.reshape(cells.shape)
    if len(bad := np.argwhere((table <= 0) | np.isinf(table))):
        row, column = bad[0]
        others = f"; so are {len(bad) - 1} more like it" * (len(bad) > 1)
        place = f"time {times[row]}, strike {strikes[column]:g}"
        warn(f"volatility is {table[row, column]:g} at {place}, and is left out{others}", stacklevel=4)
        table[tuple(bad.T)] = np.nan
    checks.number("the number of quotes in volatility", np.count_nonzero(~np.isnan(table)), 1, MAX_QUOTES)
    checked_volatility(float(np.nanmax(table)))
    return tuple(tuple(None if np.isnan(each) else each for each in row) for row in table.tolist())


@lru_cache(maxsize=16)  # a surface with dates is made anew for each price
def _fitted(surface: ImpliedSurface) -> Fit:
    rows, columns = np.nonzero(surface._is_quoted)
    times, strikes = np.array(surface.times)[rows], np.array(surface.strikes)[columns]
    volatilities = np.array(surface.volatility, dtype=float)[rows, columns]
    quotes = Quotes(ForwardCurve(surface, np.array([surface.spot])), times, strikes, volatilities)
    return Fit.of(quotes, surface.tol, surface.quoted_on == "forward")
