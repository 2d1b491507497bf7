"""Implied volatilities as the prices that a fit must return. All are in the units of `forward_equation`."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nodegen.arrays import Array
from rbffd.finance.smile.forward_equation import ForwardEquation

# Beyond so many deviations a quote is worth under a millionth of the spot, and counts for less and less.
FARTHEST = 4.2
_LEAST_DENSITY = np.exp(-(FARTHEST**2) / 2) / np.sqrt(2 * np.pi)
_MOST_ITERATIONS, _SETTLED = 40, 1e-9  # of Newton's method, in volatility


def black_call(x: Array, deviations: Array) -> Array:
    d = -np.log(x) / deviations + deviations / 2
    return ndtr(d) - x * ndtr(d - deviations)


class Targets(NamedTuple):
    """prices, vegas: of the options out of the money. intrinsic: what a call is worth beyond those."""

    prices: Array
    vegas: Array
    intrinsic: Array
    least_price: Array
    least_vega: Array

    def misfits(self, calls: Array) -> tuple[Array, Array]:
        """About by how much the volatilities of these calls exceed the quotes; and the derivatives of that by them.

        Far from the money a volatility is nearly linear in the logarithm of a price, but not in the price.
        """
        wanted = self.prices + self.least_price
        ratios, scales = (
            np.maximum(calls - self.intrinsic + self.least_price, self.least_price / 2) / wanted,
            self.vegas + self.least_vega,
        )
        return wanted * np.log(ratios) / scales, 1 / (ratios * scales)


class Convention:
    """What an implied volatility means: that of Black's formula on the forward, unless there are `drops`.

    With those it is the constant volatility of a spot that falls by each cash dividend, and needs a solve.
    """

    def __init__(self, equation: ForwardEquation, drops: dict[float, float]) -> None:
        self.equation, self.drops = equation, drops

    def targets(self, times: Array, x: Array, volatilities: Array) -> Targets:
        """For quotes (n,) at x = strike / forward."""
        deviations = volatilities * np.sqrt(times)
        d = -np.log(x) / deviations + deviations / 2
        prices = np.minimum(x, 1) * black_call(np.maximum(x, 1 / x), deviations)  # a put is a call on the inverse
        vegas, intrinsic = np.sqrt(times / (2 * np.pi)) * np.exp(-(d**2) / 2), np.maximum(1 - x, 0.0)
        if len(solved := np.flatnonzero(times >= min(self.drops, default=np.inf))):
            equation, readers = self.equation, self.equation.reader(x[solved]).toarray()
            start, ones = np.column_stack([equation.payoff, 0 * equation.payoff]), np.ones((len(equation.nodes), 1))
            for k, reader in zip(solved, readers, strict=True):
                call, by_logarithm = reader @ equation.advance(start, volatilities[k], 0.0, times[k], self.drops, ones)
                prices[k], vegas[k] = max(call - intrinsic[k], 0.0), max(by_logarithm / volatilities[k], 0.0)
        least_vega = _LEAST_DENSITY * np.sqrt(times)
        return Targets(prices, vegas, intrinsic, least_vega * volatilities / FARTHEST**2, least_vega)

    def implied(self, times: Array, x: Array, calls: Array, guesses: Array) -> Array:
        """The volatilities of these calls, by Newton's method. It is NaN where a price is too small to tell."""
        volatilities, is_open = guesses.copy(), np.ones(len(x), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            if not len(some := np.flatnonzero(is_open)):
                break
            targets = self.targets(times[some], x[some], volatilities[some])
            steps = targets.misfits(calls[some])[0] * (targets.vegas + targets.least_vega) / (targets.vegas + 1e-300)
            volatilities[some] += steps.clip(-volatilities[some] / 3, volatilities[some] / 2)
            is_open[some] = np.abs(steps) > _SETTLED / targets.vegas.clip(_SETTLED, 1e-3) * 1e-3
            volatilities[some[calls[some] - targets.intrinsic < targets.least_price * 1e-2]] = np.nan
            is_open &= ~np.isnan(volatilities)
        return np.where(is_open, np.nan, volatilities)
