"""Vega and rho, by central differences between solves on the same nodes."""

import math

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.market import value_at
from rbffd.finance.model import Model, asset_count, coefficients
from rbffd.finance.quotes import Quotes
from rbffd.finance.valuation import Valuation
from rbffd.timing import Stopwatch

GREEKS = ("vega", "rho")


def sensitivity(name: str, model: Model, valuation: Valuation, level: float, states: Array, quotes: Quotes) -> Array:
    """Vega (n, assets) or rho (n, 1), per unit of volatility or rate."""
    names = [factor.name for factor in model.factors]
    if name == "vega" and "variance" in names:
        return (2 * np.sqrt(states.T[names.index("variance")]) * quotes.slope.T[names.index("variance")])[:, None]
    if name == "vega" and "volatility" in names:
        return quotes.slope[:, [names.index("volatility")]]

    def difference(parameter: str, shift: float, asset: int = 0) -> Array:
        # A free boundary that crosses a node makes the price slightly rough in a parameter, so it needs a wider step.
        shift *= 5 if valuation.claim.american else 1
        up, down = (
            valuation.surface(model.shifted(parameter, sign * shift, asset), level, Stopwatch()).values(states)
            for sign in (1, -1)
        )
        return (up - down) / (2 * shift)

    maturity, assets = valuation.option.maturity, asset_count(model)
    if maturity == 0 or (name == "vega" and not valuation.legs):
        return np.zeros((len(states), assets if name == "vega" else 1))
    covariance = coefficients(model, states[:1], maturity / 2)[1][:, :, 0]
    volatilities = np.sqrt(np.diag(covariance))[:assets] / np.maximum(np.abs(states[0, :assets]), 1e-300)
    if name == "rho":
        return difference(
            "rate", float(np.clip(2e-3 * volatilities.max() / math.sqrt(maturity), 1e-6, 2e-3 / max(maturity, 10)))
        )[:, None]
    own = getattr(model, "volatility", None)
    sizes = [value_at(own, maturity / 2)] if isinstance(own, float) else volatilities
    return np.column_stack([difference("volatility", 2e-3 * max(size, 1e-4), k) for k, size in enumerate(sizes)])
