"""Volatility as a function of spot and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support import checks
from rbffd._support.elementwise import at_times
from rbffd.errors import InputError
from rbffd.finance.market.curves import checked_volatility
from rbffd.finance.market.dates import as_times, has_dates
from rbffd.finance.models.base import GriddedVolatility, Model

_SUBCELLS = 8  # accuracy: the parts of a cell over which the derivatives by a table's entries are averaged


@dataclass(frozen=True, kw_only=True)
class LocalVolatility(GriddedVolatility):
    """dS = (rate - dividend_yield) S dt + σ(S, t) S dW, with t calendar time.

    volatility: a vectorised function σ(spot, time); or a table with a row for each of `times` and a column for each
        of `spots`, which is bilinear between its entries and flat beyond them.
    times, spots: increasing; for a table only.
    rate, dividend_yield, dividends: as in `BlackScholes`.
    """

    volatility: Callable[[Array, float], ArrayLike] | Sequence[Sequence[float]]
    times: Sequence[Any] | None = None
    spots: Sequence[float] | None = None
    _shift: float = field(default=0.0, init=False, repr=False)
    _table: Any = field(default=None, init=False, repr=False, compare=False)
    smooth = False
    _takes_a_time_for_each_state = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.volatility):
            return
        if has_dates(self.times):  # the table is checked once they are years
            checks.settle(self, times=as_times("times", self.times))
            return
        times, spots = checks.increasing("times", self.times), checks.increasing("spots", self.spots)
        table = checks.numbers("volatility", self.volatility, 0, depth=2)
        if table.shape != (len(times), len(spots)):
            raise InputError(f"volatility has shape {table.shape}; it needs {len(times)} rows (times) of {len(spots)}")
        checked_volatility(table.min())
        checks.settle(self, times=tuple(times.tolist()), spots=tuple(spots.tolist()), breakpoints=_bends(times, table))
        checks.settle(self, volatility=tuple(map(tuple, table.tolist())), _table=(times, spots, table.copy()))

    def covariance(self, state: Array, time: Any) -> ArrayLike:
        spot = state[:, 0]
        if callable(self.volatility):
            try:
                volatility = np.broadcast_to(at_times(self.volatility, spot, time), spot.shape)
            except (TypeError, ValueError) as problem:
                raise InputError(
                    "volatility must take an array of spots (n,) and one time, and give one number or an array (n,); "
                    f"numpy.vectorize can adapt it. It failed with: {problem}"
                ) from problem
            if volatility.min(initial=0) < 0:
                when = np.broadcast_to(time, spot.shape)[np.argmin(volatility)]
                raise InputError(f"volatility is negative at time {when:g}, down to {volatility.min():g}")
        else:
            volatility = _bilinear(*self._table, np.full(len(spot), time, dtype=float), np.array(spot, dtype=float))
        return [[((volatility + self._shift) * spot) ** 2]]

    def shifted(self, name: str, shift: float, asset: int = 0) -> Model:
        if name != "volatility":
            return super().shifted(name, shift)
        return self._with(_shift=self._shift + shift)

    def with_entry_moved(self, entry: int, shift: float) -> Model:
        table = np.array(self.volatility, dtype=float)
        table.flat[entry] += shift
        return self._with(
            volatility=tuple(map(tuple, table.tolist())), _table=self._table and (*self._table[:2], table)
        )

    def by_entries(self, times: Array, spots: Array, by_log_volatility: Array) -> Array:
        rows, columns, table = self._table
        in_time, in_spot = _hats(rows, times), _hats(columns, spots)
        volatility = in_time @ table @ in_spot.T + self._shift
        by_volatility = by_log_volatility / np.where(volatility > 0, volatility, np.inf)
        # Columns may be closer than nodes, so each inner node takes the mean of an entry's hat over its own cell.
        places = np.arange(1, len(spots) - 1)[:, None] + (np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5
        within = _hats(columns, np.interp(places.ravel(), np.arange(len(spots)), spots))
        in_spot[1:-1] = within.reshape(*places.shape, -1).mean(axis=1)
        return (in_time.T @ by_volatility @ in_spot).reshape(len(by_volatility), -1)


def _hats(line: Array, positions: Array) -> Array:
    """Return the matrix (positions, line) of linear interpolation, which is flat beyond the ends."""
    indices = np.interp(positions, line, np.arange(len(line)))
    return np.maximum(1 - np.abs(indices[:, None] - np.arange(len(line))), 0.0)


def _bends(times: Array, table: Array) -> tuple[float, ...]:
    """Return the times of the rows that differ from a neighbouring row."""
    changes = np.abs(np.diff(table, axis=0, prepend=table[:1], append=table[-1:])).max(axis=1) > 0
    return tuple(times[changes[:-1] | changes[1:]].tolist())


@compiled
def _bilinear(times: Array, spots: Array, table: Array, at_times: Array, at_spots: Array) -> Array:
    values = np.empty(len(at_spots))
    for k in range(len(values)):
        row, next_row, later = _cell(times, at_times[k])
        column, next_column, higher = _cell(spots, at_spots[k])
        lower_edge = (1 - later) * table[row, column] + later * table[next_row, column]
        upper_edge = (1 - later) * table[row, next_column] + later * table[next_row, next_column]
        values[k] = (1 - higher) * lower_edge + higher * upper_edge
    return values


@inner
def _cell(line: Array, position: float) -> tuple[int, int, float]:
    """Return the entries to either side, and the share of the way between them. Beyond an end, both are that end."""
    after = int(np.searchsorted(line, position))
    before, after = max(after - 1, 0), min(after, len(line) - 1)
    return before, after, (position - line[before]) / (line[after] - line[before]) if after > before else 0.0
