"""Implied volatility."""

import math
from collections.abc import Callable
from dataclasses import replace

from rbffd._support import checks
from rbffd.errors import InputError, SolveError
from rbffd.finance.contracts.option import Option
from rbffd.finance.market.curves import value_at
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.pricing import price

_LOWEST = 1e-3  # under this, convection dominates the solves
_HIGHEST = 4.9  # just under the volatility that is warned of

# Speed, empirical.
_GUESSES = (0.05, 2.0)  # between which the model's own volatility is taken as the first
_ROUGH_VOLATILITY = 1e-5  # the search uses prices to about this much volatility,
_ROUGH_SHARE = 1e-2  # or to this share of the value if that is less,
_ROUGH_ROOT = 1e-4  # until it has the root to this
_VEGA_SHIFT = 0.02  # of the volatility
_NEWTON_STEPS = 8
# Acceptance, empirical; in units of the tolerance.
_PRICE_SHARE = 0.3  # what the last price's error may move the root by
_LAST_STEP = 3  # after a Newton step no longer than this, what is left is far under the tolerance


def implied_volatility(model: BlackScholes, option: Option, *, spot: float, value: float, tol: float = 1e-5) -> float:
    """The constant volatility, to within `tol`, at which the option is worth `value`.

    `model` gives the rate and the dividends; its own volatility is the first guess.
    """
    from scipy.optimize import brentq

    if not isinstance(model, BlackScholes) or option.barrier or option.payoff.startswith("digital"):
        raise InputError("implied_volatility needs a BlackScholes model, and a call or put without a barrier")
    spot, value = checks.number("spot", spot, 0, above=True), checks.number("value", value, 0, above=True)
    checks.number("tol", tol, 1e-9, 0.1)
    checks.number("maturity", option.maturity, 0, above=True)

    def excess(volatility: float, accuracy: float) -> float:
        result = price(replace(model, volatility=volatility), option, spot=spot, tol=accuracy)
        if not result.converged:
            raise SolveError(f"the price at volatility {volatility:g} cannot be found to {accuracy:.1e}; raise tol")
        return float(result.value[0]) - value

    rough = min(_ROUGH_VOLATILITY * spot * math.sqrt(option.maturity), _ROUGH_SHARE * value)
    guess = min(max(value_at(model.volatility, 0.0), _GUESSES[0]), _GUESSES[1])
    low, high = _bracket(lambda volatility: excess(volatility, rough), guess, value, rough)
    root = brentq(excess, low, high, args=(rough,), xtol=_ROUGH_ROOT)
    for _ in range(_NEWTON_STEPS):  # with prices just accurate enough for this vega
        shift = _VEGA_SHIFT * root
        vega = (excess(root + shift, rough) - excess(root, rough)) / shift
        if vega <= 0:
            break
        step = excess(root, min(_PRICE_SHARE * tol * vega, rough)) / vega
        root = min(max(root - step, root / 2), _HIGHEST / (1 + _VEGA_SHIFT))
        if abs(step) < _LAST_STEP * tol:
            return float(root)
    raise InputError(f"value is {value:g}, which hardly depends on the volatility, so that it implies none")


def _bracket(excess: Callable[[float], float], guess: float, value: float, accuracy: float) -> tuple[float, float]:
    """Volatilities at which the option is worth less than `value`, and more."""
    low = high = guess
    while excess(high) < accuracy:
        if high == _HIGHEST:
            raise InputError(f"value is {value:g}, more than the option is worth at a volatility of {_HIGHEST:.0%}")
        high = min(2 * high, _HIGHEST)
    while (over := excess(low)) > -1e-12 * value:
        if low == _LOWEST:
            raise InputError(f"value is {value:g}, but the option is worth {value + over:g} even without volatility")
        low = max(low / 2, _LOWEST)
    return low, high
