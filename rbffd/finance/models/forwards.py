"""The forwards of the spots: the paths that they would take at zero volatility."""

import bisect
import itertools
from functools import cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.market.dividends import dividends_until, drops_of
from rbffd.finance.models.base import Model, SingleAsset, coefficients, curve_times, has_positive_spots

# Acceptance, empirical: the pieces over which a drift that changes with time is taken as constant.
_PIECES_OF_VARYING_DRIFT = 64
_SAME_RATE = 1e-12  # rates that differ by less differ by rounding


class Forwards:
    """The forward paths from some states, with the growth and the short rate frozen at those states.

    That is exact when neither depends on the state, as under every built-in model.

    states: (n, factors). moving: (factors,), whether each factor is followed or held still.
    times: from today to maturity. Between two of them the coefficients are constant.
    growths, rates: (pieces, n, factors) and (pieces, n).
    stops: the times, and those of the dividends.
    """

    def __init__(self, model: Model, maturity: float, states: Array, moving: Array) -> None:
        self.model = model
        self.dividends = dividends_until(model.dividends, maturity)
        self.times = curve_times(model, maturity)
        if not model.constant_in_time and not isinstance(model, SingleAsset):
            self.times = sorted({*self.times, *np.linspace(0, maturity, _PIECES_OF_VARYING_DRIFT + 1)})
        self.stops = sorted({*self.times, *(time for time, _ in self.dividends)})
        self.is_logarithmic = has_positive_spots(model)

        self.growths = np.empty((len(self.times) - 1, *states.shape))
        self.rates = np.empty(self.growths.shape[:2])
        units = moving / np.maximum(states, 1e-300) if self.is_logarithmic else moving
        for piece, (start, end) in enumerate(itertools.pairwise(self.times)):
            drift, _, self.rates[piece] = coefficients(model, states, (start + end) / 2)
            self.growths[piece] = drift.T * units
        if jumps := model.jumps(np.inf):
            sizes, intensities = jumps
            self.growths += moving * (intensities @ np.expm1(sizes))

        self._drops = drops_of([checks.amended(each, time=time) for time, each in self.dividends], maturity)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the growth and the rate are the same at all the states."""
        return all(np.abs(each - each[:, :1]).max() < _SAME_RATE for each in (self.growths, self.rates))

    def drop_at(self, time: float) -> tuple[float, float]:
        """Return (kept, cash), such that the dividends at this time take the spot S to kept S - cash."""
        return self._drops.get(time, (1.0, 0.0))

    def advance(self, states: Array, start: float, length: float | Array) -> tuple[Array, Array]:
        """Return the states and the discount factors at `length` after `start`. No stop may lie between."""
        piece = min(bisect.bisect_right(self.times, start), len(self.rates)) - 1
        change = self.growths[piece] * length
        moved = states * np.exp(change) if self.is_logarithmic else states + change
        return moved, np.exp(-self.rates[piece] * np.squeeze(length))

    def after_dividends(self, states: Array, time: float) -> Array:
        """Return the states after any dividends at this time."""
        if time not in self._drops:
            return states
        kept, cash = self._drops[time]
        return np.column_stack([np.maximum(kept * states[:, 0] - cash, 0), states[:, 1:]])
