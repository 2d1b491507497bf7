"""Volatility as a function of spot and time."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.market.curves import SUSPECT_VOLATILITY, parameter
from rbffd.finance.models.base import Model, SingleAsset


@dataclass(frozen=True, kw_only=True)
class LocalVolatility(SingleAsset):
    """dS = (rate - dividend_yield) S dt + σ(S, t) S dW, with t calendar time.

    volatility: a vectorised function σ(spot, time); or a table with a row for each of `times` and a column for each
        of `spots`, which is bilinear between its entries and flat beyond them.
    times, spots: increasing; for a table only.
    rate, dividend_yield, dividends: as in `BlackScholes`.
    """

    volatility: Callable[[Array, float], ArrayLike] | Sequence[Sequence[float]]
    times: Sequence[float] | None = None
    spots: Sequence[float] | None = None
    _shift: float = field(default=0.0, init=False, repr=False)
    _table: Any = field(default=None, init=False, repr=False, compare=False)
    constant_in_time = smooth = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.volatility):
            return
        times, spots = checks.increasing("times", self.times), checks.increasing("spots", self.spots)
        table = checks.numbers("volatility", self.volatility, 0, depth=2)
        if table.shape != (len(times), len(spots)):
            raise InputError(f"volatility has shape {table.shape}; it needs {len(times)} rows (times) of {len(spots)}")
        parameter("volatility", table.min(), suspect=SUSPECT_VOLATILITY)
        checks.settle(self, times=tuple(times.tolist()), spots=tuple(spots.tolist()), _table=(times, spots, table))
        checks.settle(self, volatility=tuple(map(tuple, table.tolist())), breakpoints=_bends(times, table))

    def covariance(self, state: Array, time: float) -> ArrayLike:
        spot = state[:, 0]
        if callable(self.volatility):
            volatility = np.asarray(self.volatility(spot, time), dtype=float)
            if (volatility < 0).any():
                raise InputError(f"volatility is negative at time {time:g}, down to {volatility.min():g}")
        else:
            times, spots, table = self._table
            row, share = divmod(float(np.interp(time, times, np.arange(len(times)))), 1)
            between = (1 - share) * table[int(row)] + share * table[min(int(row) + 1, len(times) - 1)]
            volatility = np.interp(spot, spots, between)
        return [[((volatility + self._shift) * spot) ** 2]]

    def shifted(self, name: str, shift: float, asset: int = 0) -> Model:
        if name != "volatility":
            return super().shifted(name, shift)
        model = copy.copy(self)
        checks.settle(model, _shift=self._shift + shift)
        return model


def _bends(times: Array, table: Array) -> tuple[float, ...]:
    """The times of the rows, but for those that equal both of their neighbours."""
    changes = np.abs(np.diff(table, axis=0, prepend=table[:1], append=table[-1:])).max(axis=1) > 0
    return tuple(times[changes[:-1] | changes[1:]].tolist())
