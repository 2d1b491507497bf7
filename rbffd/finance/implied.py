"""Implied volatility."""

import math
from dataclasses import replace

from rbffd import checks
from rbffd.errors import InputError, SolveError
from rbffd.finance.contracts import Option
from rbffd.finance.market import value_at
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.pricing import price

_LOWEST, _HIGHEST = 1e-3, 4.9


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

    rough = min(1e-5 * spot * math.sqrt(option.maturity), 1e-2 * value)
    low = high = min(max(value_at(model.volatility, 0.0), 0.05), 2.0)
    while excess(high, rough) < rough:
        if high == _HIGHEST:
            raise InputError(f"value is {value:g}, more than the option is worth at a volatility of {_HIGHEST:.0%}")
        high = min(2 * high, _HIGHEST)
    while (over := excess(low, rough)) > -1e-12 * value:
        if low == _LOWEST:
            raise InputError(f"value is {value:g}, but the option is worth {value + over:g} even without volatility")
        low = max(low / 2, _LOWEST)
    root = brentq(excess, low, high, args=(rough,), xtol=1e-4)
    for _ in range(8):  # Newton's method, with prices just accurate enough for this vega
        vega = (excess(1.02 * root, rough) - excess(root, rough)) / (0.02 * root)
        if vega <= 0:
            break
        step = excess(root, min(0.3 * tol * vega, rough)) / vega
        root = min(max(root - step, root / 2), _HIGHEST / 1.02)
        if abs(step) < 3 * tol:
            return float(root)
    raise InputError(f"value is {value:g}, which hardly depends on the volatility, so that it implies none")
