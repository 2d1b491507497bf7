"""European calls and puts of all strikes and maturities from one solve, where the model allows that.

Under one factor it is Dupire's forward equation. Beside a variance on which the coefficients depend linearly, as under
Heston and Bates, each Fourier mode of log S obeys Riccati's equation. Neither estimates its error: they guide the fit,
and `price` has the last word.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.calibration.quotes import forwards_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import Model, coefficients, curve_times, curves_of, has_jumps
from rbffd.finance.models.scales import deviations
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation
from rbffd.finance.smile.quotes import black_call

_FORWARD_STEPS = 8  # to the last maturity, over each of which the local volatility is held
_FORWARD_CROWDING = 0.5
_LEAST_VOLATILITY = 1e-3
# The midpoint rule in ξ, with wavenumbers of 2 sinh(ξ) / deviation. It reaches a hundred deviations, for fat tails.
_SPACING = 1 / 16
_PLACES = _SPACING * (np.arange(72) + 0.5)
_PROBES = np.array([[1.0, 0.0], [1.0, 1.0], [2.0, 0.3]])  # spots and variances, at which linearity is tried
_JUMP_SPACING = 0.01  # in log spots


class Europeans:
    def __init__(self, options: Sequence[Option]) -> None:
        self.maturities, self.strikes = np.array([(each.maturity, each.strike) for each in options]).T
        self.is_put = np.array([each.payoff == "put" for each in options])
        self.expiries, self.periods = np.unique(self.maturities, return_inverse=True)

    def prices(self, models: Sequence[Model], states: Sequence[Array]) -> Array | None:
        """(options, models), on nodes that suit the first model. None if one of them allows no such solve."""
        spot, shares = states[0][0], None
        columns = []
        for model, state in zip(models, states, strict=True):
            if (forwards := forwards_of(model, state)) is None:
                return None
            own_forwards = np.exp(forwards.log_forward(self.maturities))
            x = self.strikes / own_forwards
            if len(model.factors) == 1 and not has_jumps(model):
                if shares is None:
                    shares = np.array([deviations(model, state, each)[0] / spot for each in self.expiries[[0, -1]]])
                calls = self._by_forward_equation(model, forwards, x, shares)
            elif (linear := _linear_coefficients(model)) is None or forwards.drops:
                return None
            else:
                if shares is None:
                    zero_frequency = np.zeros((len(self.expiries), 1))
                    exponents = _exponents(model, linear, state[1], self.expiries, zero_frequency).real[:, 0]
                    shares = np.sqrt(-8 * exponents + 1e-12)
                calls = self._by_fourier_modes(model, linear, state[1], x, shares)
            columns.append(forwards.discount(self.maturities) * own_forwards * (calls - self.is_put * (1 - x)))
        return np.column_stack(columns)

    def _by_forward_equation(self, model: Model, forwards: ForwardCurve, x: Array, shares: Array) -> Array:
        """Calls in units of the forward. shares: the deviations of log S by the first and the last maturity."""
        equation, horizon = ForwardEquation(shares[0], 2 * shares.max(), _FORWARD_CROWDING), self.expiries[-1]
        stops = sorted({*self.expiries, *curve_times(model, horizon), *np.linspace(0, horizon, _FORWARD_STEPS + 1)})
        calls, readers, found = equation.payoff[:, None], equation.reader(x).toarray(), np.empty(len(x))
        for start, end in itertools.pairwise(stops):
            middle = (start + end) / 2
            spots = equation.nodes * np.exp(forwards.log_forward(np.array(middle)))
            volatility = np.sqrt(coefficients(model, spots[:, None], middle).covariance[0, 0]) / spots
            calls = equation.advance(calls, np.maximum(volatility, _LEAST_VOLATILITY), start, end, forwards.drops)
            found[self.maturities == end] = readers[self.maturities == end] @ calls[:, 0]
        return found

    def _by_fourier_modes(self, model: Model, linear: Array, variance: float, x: Array, shares: Array) -> Array:
        """The same by Lewis's integral, less that of Black's model. shares: the deviations by each maturity."""
        waves, weights = (2 * each(_PLACES) / shares[:, None] for each in (np.sinh, np.cosh))
        squares = waves**2 + 0.25
        modes = np.exp(_exponents(model, linear, variance, self.expiries, waves)) - np.exp(
            -squares * shares[:, None] ** 2 / 2
        )
        terms = (modes * weights / squares)[self.periods] * np.exp(-1j * waves[self.periods] * np.log(x)[:, None])
        return black_call(x, shares[self.periods]) - np.sqrt(x) * _SPACING / np.pi * terms.real.sum(axis=1)


def _linear_coefficients(model: Model) -> Array | None:
    """The drift of the second factor v at 0, and the slopes by v of that drift and of the covariances of (log S, v).

    None unless those say all.
    """
    has_other_curves = any(
        each not in (model.rate, getattr(model, "dividend_yield", None)) for each in curves_of(model)
    )
    if (
        len(model.factors) != 2
        or model.factors[1].range != "nonnegative"
        or not model.constant_in_time
        or has_other_curves
    ):
        return None
    drift, covariance, _ = coefficients(model, _PROBES, 0.0)
    spots, variances = _PROBES.T
    rows = np.array([drift[1] - drift[1, 0], covariance[0, 0] / spots**2, covariance[0, 1] / spots, covariance[1, 1]])
    if np.abs(rows - rows[:, 1:2] * variances).max() > 1e-12 * np.abs(rows).max():
        return None
    return np.append(drift[1, 0], rows[:, 1])


def _exponents(model: Model, linear: Array, variance: float, times: Array, waves: Array) -> Array:
    """log E (S / forward)^z at z = 1/2 + i u, for wavenumbers u (times, k).

    It is A + B v, where B' = a B² - b B - c and A' = pull × B + the jumps' term.
    """
    pull, reversion, spot_variance, mixed, own_variance = linear
    z, times = 0.5 + 1j * waves, times[:, None]
    a, b, c = max(own_variance / 2, 1e-9), -reversion - mixed * z, spot_variance * (waves**2 + 0.25) / 2
    root = np.sqrt(b * b + 4 * a * c)
    limit = -2 * c / (b + root)
    ratio, decay = 2 * a * limit / (b + root), np.exp(-root * times)
    found = variance * limit * (1 - decay) / (1 - ratio * decay)
    found += pull * (limit * times - np.log((1 - ratio * decay) / (1 - ratio)) / a)
    if jumps := model.jumps(_JUMP_SPACING):
        sizes, intensities = jumps
        found += times * (np.expm1(z[:, :, None] * sizes) @ intensities - z * (np.expm1(sizes) @ intensities))
    return found
