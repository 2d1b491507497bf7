"""Vega and rho, by central differences between solves on the same nodes.

The sizes of the shifts are empirical. They bear on these Greeks alone, and on no price.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model, asset_count, coefficients
from rbffd.finance.results.value_function import Greeks

NAMES = ("vega", "rho")

_SHIFT = 2e-3  # of the volatility; and for the rate, what moves the forward by this many standard deviations
_WIDENING_WITH_FREE_BOUNDARY = 5  # a boundary that crosses a node makes the price slightly rough in a parameter
_LEAST_VOLATILITY = 1e-4
_LEAST_RATE_SHIFT = 1e-6
_LEAST_YEARS = 10  # over which the rate's shift may add up to `_SHIFT`


@dataclass
class Sensitivities:
    """revalue: the values (n,) at `states` under a model that differs a little."""

    model: Model
    claim: Claim
    states: Array
    revalue: Callable[[Model], Array]

    def vega(self, greeks: Greeks, is_noiseless: bool) -> Array:
        """(n, assets), per unit of volatility. Where that is a factor, it is by today's value of that factor."""
        names = [factor.name for factor in self.model.factors]
        if "variance" in names:
            column = [names.index("variance")]
            return 2 * np.sqrt(self.states[:, column]) * greeks.delta[:, column]
        if "volatility" in names:
            return greeks.delta[:, [names.index("volatility")]]
        if is_noiseless:
            return np.zeros((len(self.states), asset_count(self.model)))
        own = getattr(self.model, "volatility", None)
        sizes = [own] if isinstance(own, float) else self._volatilities()
        shifts = [_SHIFT * max(size, _LEAST_VOLATILITY) for size in sizes]
        return np.column_stack([self._slope("volatility", shift, asset) for asset, shift in enumerate(shifts)])

    def rho(self) -> Array:
        """(n,), per unit of rate."""
        maturity = self.claim.maturity
        if maturity == 0:
            return np.zeros(len(self.states))
        shift = _SHIFT * self._volatilities().max() / math.sqrt(maturity)
        return self._slope("rate", min(max(shift, _LEAST_RATE_SHIFT), _SHIFT / max(maturity, _LEAST_YEARS)))

    def _volatilities(self) -> Array:
        """(assets,), of the log spots at the first state, halfway to maturity."""
        spots = slice(asset_count(self.model))
        covariance = coefficients(self.model, self.states[:1], self.claim.maturity / 2).covariance[:, :, 0]
        return np.sqrt(np.diag(covariance))[spots] / np.maximum(np.abs(self.states[0, spots]), 1e-300)

    def _slope(self, parameter: str, shift: float, asset: int = 0) -> Array:
        if self.claim.exercise.has_free_boundary:
            shift *= _WIDENING_WITH_FREE_BOUNDARY
        up = self.revalue(self.model.shifted(parameter, shift, asset))
        down = self.revalue(self.model.shifted(parameter, -shift, asset))
        return (up - down) / (2 * shift)
