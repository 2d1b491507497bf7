"""European calls and puts of all strikes and maturities from one solve, where the model allows that.

Under one factor that is Dupire's forward equation. Under an affine variance, as in Heston's and Bates's models, each
Fourier mode of log S obeys Riccati's equation. Neither estimates its error: they only guide the fit towards the
prices of `price`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.calibration.quotes import forwards_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.models import scales
from rbffd.finance.models.base import Model, coefficients, curve_times, curves_of, has_jumps
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation
from rbffd.finance.smile.quotes import black_call

# Speed, empirical: the forward equation holds the local volatility over so many steps, on this share of its nodes.
_FORWARD_STEPS, _FORWARD_CROWDING = 8, 0.5
_LEAST_VOLATILITY = 1e-3  # since the forward equation divides by it
# The midpoint rule in ξ, with wavenumbers of 2 sinh(ξ) / deviation. It reaches a hundred deviations, for fat tails.
_SPACING = 1 / 16
_MIDPOINTS = _SPACING * (np.arange(72) + 0.5)
_PROBES = np.array([[1.0, 0.0], [1.0, 1.0], [2.0, 0.3]])  # spots and variances at which a model must be affine
_JUMP_SPACING = 0.01  # of the quadrature of jumps, in log spots


class _Affine(NamedTuple):
    """A model whose second factor v has the drift `constant` + `slope` v.

    The variance of log S, its covariance with v, and the variance of v are v times the other three.
    """

    constant: float
    slope: float
    spot_variance: float
    covariance: float
    factor_variance: float


class Europeans:
    def __init__(self, options: Sequence[Option]) -> None:
        self.maturities, self.strikes = np.array([(each.maturity, each.strike) for each in options]).T
        self.is_put = np.array([each.payoff == "put" for each in options])
        self.expiries, self.periods = np.unique(self.maturities, return_inverse=True)

    def prices(self, models: Sequence[Model], states: Sequence[Array]) -> Array | None:
        """Return the prices (options, models), all on the first model's nodes; None if a model allows no such solve."""
        curves: list[Any] = list(map(forwards_of, models, states))
        if None in curves:
            return None
        forwards = np.exp([each.log_forward(self.maturities) for each in curves])
        x = self.strikes / forwards
        if len(states[0]) == 1 and not any(map(has_jumps, models)):
            ends = [scales.deviations(models[0], states[0], each)[0] / states[0][0] for each in self.expiries[[0, -1]]]
            equation = ForwardEquation(ends[0], 2 * max(ends), _FORWARD_CROWDING)
            calls = [self._by_forward_equation(equation, *each) for each in zip(models, curves, x, strict=True)]
        else:
            affines: list[Any] = list(map(_as_affine, models))
            if None in affines or any(each.drops for each in curves):
                return None
            # Black's model with these deviations has the same E √(S / forward).
            at_zero = _exponents(models[0], affines[0], states[0][1], self.expiries, np.zeros((len(self.expiries), 1)))
            deviations = np.sqrt(-8 * at_zero.real + 1e-12)
            calls = [self._by_fourier_modes(deviations, *each) for each in zip(models, affines, states, x, strict=True)]
        discounts = np.array([each.discount(self.maturities) for each in curves])
        return (discounts * forwards * (np.array(calls) - self.is_put * (1 - x))).T

    def _by_forward_equation(self, equation: ForwardEquation, model: Model, curve: ForwardCurve, x: Array) -> Array:
        """Return the undiscounted calls in forwards, at x = strike / forward."""

        def volatility(time: float) -> Array:
            spots = equation.nodes * np.exp(curve.log_forward(np.array(time)))
            variances = coefficients(model, spots[:, None], time).covariance[0, 0]
            return np.maximum(np.sqrt(variances) / spots, _LEAST_VOLATILITY)

        changes = np.append(
            curve_times(model, self.expiries[-1]), np.linspace(0, self.expiries[-1], _FORWARD_STEPS + 1)
        )
        return equation.calls(self.maturities, x, volatility, changes, curve.drops)

    def _by_fourier_modes(self, deviations: Array, model: Model, affine: _Affine, state: Array, x: Array) -> Array:
        """Return the undiscounted calls in forwards by Lewis's integral, with Black's model as a control variate.

        deviations: (expiries, 1), of log S in that model.
        """
        waves, weights = 2 * np.sinh(_MIDPOINTS) / deviations, 2 * np.cosh(_MIDPOINTS) / deviations
        squares = waves**2 + 0.25
        modes = np.exp(_exponents(model, affine, state[1], self.expiries, waves)) - np.exp(-squares * deviations**2 / 2)
        terms = (modes * weights / squares)[self.periods] * np.exp(-1j * waves[self.periods] * np.log(x)[:, None])
        return black_call(x, deviations[self.periods, 0]) - np.sqrt(x) * _SPACING / np.pi * terms.real.sum(axis=1)


def _as_affine(model: Model) -> _Affine | None:
    """Return the model's coefficients if it is affine in a variance, and they are constant in time; else None."""
    if len(model.factors) != 2 or model.factors[1].range != "nonnegative" or not model.constant_in_time:
        return None
    if any(each not in (model.rate, getattr(model, "dividend_yield", None)) for each in curves_of(model)):
        return None
    drift, covariance, _ = coefficients(model, _PROBES, 0.0)
    spots, variances = _PROBES.T
    rows = np.array([drift[1] - drift[1, 0], covariance[0, 0] / spots**2, covariance[0, 1] / spots, covariance[1, 1]])
    if np.abs(rows - rows[:, 1:2] * variances).max() > 1e-12 * np.abs(rows).max():
        return None
    return _Affine(drift[1, 0], *rows[:, 1])


def _exponents(model: Model, affine: _Affine, variance: float, times: Array, waves: Array) -> Array:
    """Return log E (S / forward)^z at z = 1/2 + i u, for wavenumbers u (times, k).

    It is A + B v, where B' = a B² - b B - c and A' = constant × B + the jumps' term.
    """
    z, times = 0.5 + 1j * waves, times[:, None]
    a = max(affine.factor_variance / 2, 1e-9)
    b = -affine.slope - affine.covariance * z
    c = affine.spot_variance * (waves**2 + 0.25) / 2
    root = np.sqrt(b * b + 4 * a * c)
    limit = -2 * c / (b + root)
    ratio, decay = 2 * a * limit / (b + root), np.exp(-root * times)
    found = variance * limit * (1 - decay) / (1 - ratio * decay)
    found += affine.constant * (limit * times - np.log((1 - ratio * decay) / (1 - ratio)) / a)
    if jumps := model.jumps(_JUMP_SPACING):
        sizes, intensities = jumps
        found += times * (np.expm1(z[:, :, None] * sizes) @ intensities - z * (np.expm1(sizes) @ intensities))
    return found
