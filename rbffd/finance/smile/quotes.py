"""Quoted volatilities, and their conversion to and from prices in the units of `forward_equation`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nodegen.arrays import Array
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation

# Beyond so many deviations a quote is worth under a millionth of the spot, and its weight in a fit fades.
FARTHEST = 4.2
_MOST_ITERATIONS = 40  # of Newton's method
_PRICE_ROUNDING = 1e-12  # in forwards


@dataclass(frozen=True, eq=False)
class Quotes:
    """Implied volatilities (n,) at times and strikes (n,), sorted by time and then by strike."""

    forwards: ForwardCurve
    times: Array
    strikes: Array
    volatilities: Array

    @cached_property
    def expiries(self) -> Array:
        return np.unique(self.times)

    @cached_property
    def by_expiry(self) -> list[Array]:
        """The positions of the quotes of each expiry."""
        return [np.flatnonzero(self.times == expiry) for expiry in self.expiries]

    @cached_property
    def moneyness(self) -> Array:
        """The log(strike / forward) of each quote."""
        return np.log(self.strikes) - self.forwards.log_forward(self.times)


def black_call(x: Array, deviations: Array) -> Array:
    """Return Black's undiscounted call in forwards, at x = strike / forward and deviations σ √T."""
    d = -np.log(x) / deviations + deviations / 2
    return ndtr(d) - x * ndtr(d - deviations)


class Targets(NamedTuple):
    """The prices and vegas (n,) of the quoted options that are out of the money.

    intrinsic: what each call is worth beyond that price.
    least_price, least_vega: about those at `FARTHEST` deviations, which are added so that farther quotes fade.
    """

    prices: Array
    vegas: Array
    intrinsic: Array
    least_price: Array
    least_vega: Array

    def misfits(self, calls: Array) -> tuple[Array, Array]:
        """Return about how far the volatilities of `calls` exceed the quotes, and the derivatives by the calls.

        Far from the money a volatility is nearly linear in the logarithm of a price, but not in the price.
        """
        wanted, scales = self.prices + self.least_price, self.vegas + self.least_vega
        ratios = np.maximum(calls - self.intrinsic + self.least_price, self.least_price / 2) / wanted
        return wanted * np.log(ratios) / scales, 1 / (ratios * scales)


class Convention(NamedTuple):
    """The meaning of an implied volatility: that of Black's formula on the forward, unless there are `drops`.

    With those it is the constant volatility of a spot that falls by each cash dividend, which takes a solve.
    """

    equation: ForwardEquation
    drops: dict[float, float]

    def targets(self, times: Array, x: Array, volatilities: Array) -> Targets:
        """Return the prices of quotes (n,) at x = strike / forward."""
        deviations, intrinsic = volatilities * np.sqrt(times), np.maximum(1 - x, 0.0)
        prices = np.minimum(x, 1) * black_call(np.maximum(x, 1 / x), deviations)  # a put is a call on the inverse
        d = -np.log(x) / deviations + deviations / 2
        vegas, least_vega = (np.sqrt(times / (2 * np.pi)) * np.exp(-(each**2) / 2) for each in (d, FARTHEST))
        if len(after_dividend := np.flatnonzero(times >= min(self.drops, default=np.inf))):
            equation = self.equation
            start, ones = np.column_stack([equation.payoff, 0 * equation.payoff]), np.ones((len(equation.nodes), 1))
            for k, reader in zip(after_dividend, equation.reader(x[after_dividend]).toarray(), strict=True):
                call, by_logarithm = reader @ equation.advance(start, volatilities[k], 0.0, times[k], self.drops, ones)
                prices[k], vegas[k] = max(call - intrinsic[k], 0.0), max(by_logarithm / volatilities[k], 0.0)
        return Targets(prices, vegas, intrinsic, least_vega * volatilities / FARTHEST**2, least_vega)

    def implied(self, times: Array, x: Array, calls: Array, guesses: Array) -> Array:
        """Return the implied volatilities of calls (n,) by Newton's method; NaN where a price is too small to tell."""
        volatilities, active = guesses.copy(), np.arange(len(x))
        for _ in range(_MOST_ITERATIONS):
            targets = self.targets(times[active], x[active], volatilities[active])
            vegas = targets.vegas + 1e-300
            steps = targets.misfits(calls[active])[0] * (vegas + targets.least_vega) / vegas
            volatilities[active] += steps.clip(-volatilities[active] / 3, volatilities[active] / 2)
            is_too_small = calls[active] - targets.intrinsic < targets.least_price / 100
            volatilities[active[is_too_small]] = np.nan
            is_moving = np.abs(steps) > (_PRICE_ROUNDING / vegas).clip(1e-9, 1e-3)
            if not len(active := active[is_moving & ~is_too_small]):
                break
        volatilities[active] = np.nan
        return volatilities
