"""The local volatility that returns a set of quotes, by least squares on the forward equation.

Its logarithm is the unknown, so that no variance can be negative, and its prices have no arbitrage. Among those that
fit, the least rough is taken. Where none fits, the sum of the absolute misfits is made least: few quotes move.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve

from nodegen.arrays import Array
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation
from rbffd.finance.smile.gauss_newton import damped_gauss_newton
from rbffd.finance.smile.outliers import without_outliers
from rbffd.finance.smile.quotes import FARTHEST, Convention, Targets
from rbffd.finance.smile.splines import Splines, spaced_knots

# Derived, for strikes a sixth of a deviation apart: a quote is given up where it would take a spike of a factor e.
_ROUGHNESS_WEIGHT = 0.045
# Under this `tol` the weight falls with it, unless quotes must be given up. A bump of one quote is then returned whole.
_SMOOTHING_TOL = 1e-3
# The local volatility stays over this share of the least quote, and under so many times what one period could need.
_FLOOR, _CEILING = 0.2, 4.0
_MOST_SMOOTH_CURVATURE = 3.0  # acceptance, measured: of log σ, in deviations. The smiles of usual models have about 1.
_CELLS_PER_KNOT = 3.0  # accuracy
_MOST_CROWDING = 4.0  # speed


class Quotes(NamedTuple):
    """Each (n,), in the order of time and then of strike."""

    times: Array
    strikes: Array
    volatilities: Array


@dataclass
class Fit:
    """is_on_forward: whether the quotes are Black's on the forward, even with cash dividends.

    quotes: those that it aims at. quoted: the volatilities as they were given, with any outliers.
    deviations: (expiries,), of log S. knots: for each expiry, the positions of the quotes that have one.
    coefficients: those of the `Splines`. bounds: (2, coefficients). roughness_weights: (periods,).
    """

    forwards: ForwardCurve
    quotes: Quotes
    quoted: Array
    tol: float
    is_on_forward: bool
    equation: ForwardEquation
    deviations: Array
    knots: list[Array]
    bounds: Array
    coefficients: Array
    roughness_weights: Array

    @staticmethod
    def of(forwards: ForwardCurve, quotes: Quotes, tol: float, is_on_forward: bool) -> "Fit":
        expiries, periods = np.unique(quotes.times, return_inverse=True)
        moneyness = np.log(quotes.strikes) - forwards.log_forward(quotes.times)
        quoted = quotes.volatilities
        quotes = quotes._replace(volatilities=without_outliers(quotes.times, moneyness, quoted))
        members = [np.flatnonzero(periods == k) for k in range(len(expiries))]
        central = np.array([np.interp(0.0, moneyness[own], quotes.volatilities[own]) for own in members])
        deviations = _rounded(central * np.sqrt(expiries))
        knots = [own[spaced_knots(moneyness[own], each)] for own, each in zip(members, deviations, strict=True)]

        lengths, lowest = np.diff(expiries, prepend=0.0), _FLOOR * quotes.volatilities.min()
        highest = _CEILING * np.array([quotes.volatilities[own].max() for own in members]) * np.sqrt(expiries / lengths)
        forward = np.sqrt(np.maximum(np.diff(central**2 * expiries, prepend=0.0) / lengths, (central / 2) ** 2))
        # Near the money a local volatility has twice the skew of the implied one.
        guesses = [
            np.pad(forward[k] * (quotes.volatilities[own] / central[k]) ** 1.5, 1, mode="edge")
            for k, own in enumerate(knots)
        ]
        highest = np.repeat(highest, [len(each) for each in guesses])
        bounds = np.log([np.full(len(highest), lowest), highest])
        guess = np.log(np.concatenate(guesses).clip(1.1 * lowest, highest / 1.1))

        own_deviations = quotes.volatilities * np.sqrt(quotes.times)
        least, most = _rounded(np.array([own_deviations.min(), own_deviations.max()]))
        equation = ForwardEquation(least, most)
        cells = np.interp(moneyness, equation.logarithms, np.arange(len(equation.nodes)))
        matters = np.abs(moneyness) < FARTHEST * own_deviations
        fewest = min(np.diff(cells[own[matters[own]]]).min(initial=np.inf) for own in knots)
        if fewest < _CELLS_PER_KNOT:
            equation = ForwardEquation(least, most, _rounded(_CELLS_PER_KNOT / fewest).clip(1, _MOST_CROWDING).item())

        weights = np.full(len(expiries), _ROUGHNESS_WEIGHT * min(tol / _SMOOTHING_TOL, 1.0))
        fit = Fit(forwards, quotes, quoted, tol, is_on_forward, equation, deviations, knots, bounds, guess, weights)
        fit.coefficients = fit._least_squares(0.0, is_robust=False)
        if (is_missed := np.abs(fit.misfits()) > tol / 2).any():
            fit.roughness_weights[periods[is_missed]] = _ROUGHNESS_WEIGHT
            fit.coefficients = fit._least_squares(0.0, is_robust=True)
        return fit

    def moved(self, forwards: ForwardCurve, shifts: Array | float) -> "Fit":
        """The fit whose own volatilities at the quotes are those of this one plus `shifts`, under other forwards."""
        own = self.of_own_volatilities
        quotes = own.quotes._replace(volatilities=own.quotes.volatilities + shifts)
        fit = replace(own, forwards=forwards, quotes=quotes, bounds=own.bounds + [[-1.0], [1.0]])
        fit.coefficients = fit._least_squares(own.residuals(own.coefficients)[0], is_robust=False)
        return fit

    @cached_property
    def of_own_volatilities(self) -> "Fit":
        """The same local volatility, with what it gives in place of the quotes that it misses."""
        volatilities, missed = self.quotes.volatilities.copy(), np.abs(self.misfits()) > self.tol / 2
        if not missed.any():
            return self
        found = self.implied(self.quotes.times[missed], self.quotes.strikes[missed], volatilities[missed])
        volatilities[missed] = np.where(np.isnan(found), volatilities[missed], found)
        return replace(self, quotes=self.quotes._replace(volatilities=volatilities))

    @cached_property
    def expiries(self) -> Array:
        return np.unique(self.quotes.times)

    @cached_property
    def moneyness(self) -> Array:
        """log(strike / forward) of each quote."""
        return np.log(self.quotes.strikes) - self.forwards.log_forward(self.quotes.times)

    @cached_property
    def splines(self) -> Splines:
        return Splines([self.moneyness[own] for own in self.knots], self.deviations)

    @cached_property
    def targets(self) -> Targets:
        return self.convention.targets(self.quotes.times, np.exp(self.moneyness), self.quotes.volatilities)

    @property
    def is_smooth(self) -> bool:
        """Whether σ is without the ripples that noisy quotes leave."""
        return bool(np.abs(self._roughness @ self.coefficients).max() < _MOST_SMOOTH_CURVATURE)

    def local_volatility(self, spots: Array, times: Array) -> Array:
        return np.exp(self._log_volatility(self._places(spots, times)))

    def misfits(self) -> Array:
        """(quotes,), in volatility."""
        return self.residuals(self.coefficients)[0][: len(self.moneyness)] * self.tol / 2

    def implied(self, times: Array, strikes: Array, guesses: Array) -> Array:
        """The implied volatilities (n,) that it gives, at any times and strikes."""
        x, found = strikes / np.exp(self.forwards.log_forward(times)), np.empty(len(times))
        calls, stops = self.equation.payoff[:, None], np.union1d(self.expiries, times)
        for start, end in zip(np.append(0.0, stops), stops, strict=False):
            period = min(np.searchsorted(self.expiries, end), len(self.expiries) - 1)
            volatility = np.exp(self._bases[period] @ self.coefficients[self.splines.parts[period]])
            calls = self.equation.advance(calls, volatility, start, end, self.forwards.drops)
            found[times == end] = self.equation.reader(x[times == end]) @ calls[:, 0]
        return self.convention.implied(times, x, found, guesses)

    def by_quotes(self, spots: Array, times: Array, by_log_volatility: Array) -> Array:
        """The chain rule: derivatives (points, quotes), from those (points, n) by log σ at spots and times (n,)."""
        return (
            self.splines.by_coefficients(self._places(spots, times), by_log_volatility) @ self._coefficients_by_quotes
        )

    def residuals(self, coefficients: Array) -> tuple[Array, Array]:
        """The misfits in half tolerances, and then the weighted roughness; and their Jacobian."""
        calls, read = self.equation.payoff[:, None], np.zeros((len(self.moneyness), 1 + len(coefficients)))
        for period, (start, end) in enumerate(zip(np.append(0.0, self.expiries), self.expiries, strict=False)):
            basis, (own, reader) = self._bases[period], self._readers[period]
            volatility = np.exp(basis @ coefficients[self.splines.parts[period]])
            calls = self.equation.advance(
                np.hstack([calls, np.zeros(basis.shape)]), volatility, start, end, self.forwards.drops, basis
            )
            read[own, : calls.shape[1]] = reader @ calls
        misfits, slopes = self.targets.misfits(read[:, 0])
        roughness = self.roughness_weights[self.splines.periods_of_roughness, None] * self._roughness
        residuals = np.append(2 / self.tol * misfits, roughness @ coefficients)
        return residuals, np.vstack([2 / self.tol * slopes[:, None] * read[:, 1:], roughness])

    def _least_squares(self, offsets: Array | float, *, is_robust: bool) -> Array:
        def residuals(coefficients: Array) -> tuple[Array, Array]:
            found, jacobian = self.residuals(coefficients)
            return found - offsets, jacobian

        return damped_gauss_newton(residuals, self.coefficients, self.bounds, len(self.moneyness) * is_robust)

    def _places(self, spots: Array, times: Array) -> Array:
        periods = np.searchsorted(self.expiries[:-1], times)
        return self.splines.places(periods, np.log(spots) - self.forwards.log_forward(times))

    @cached_property
    def _log_volatility(self) -> BSpline:
        return self.splines.joined(self.coefficients)

    @cached_property
    def _coefficients_by_quotes(self) -> Array:
        """(coefficients, quotes), from the normal equations."""
        own = self.of_own_volatilities
        jacobian, targets = own.residuals(own.coefficients)[1], own.targets
        by_quotes = 2 / self.tol * targets.vegas / (targets.vegas + targets.least_vega)
        return cho_solve(cho_factor(jacobian.T @ jacobian), jacobian[: len(by_quotes)].T * by_quotes)

    @cached_property
    def convention(self) -> Convention:
        return Convention(self.equation, {} if self.is_on_forward else self.forwards.drops)

    @cached_property
    def _bases(self) -> list[Array]:
        return [self.splines.basis(period, self.equation.logarithms) for period in range(len(self.expiries))]

    @cached_property
    def _readers(self) -> list[tuple[Array, Array]]:
        """For each expiry, which quotes are its own, and the matrix that reads their calls."""
        matrix = self.equation.reader(np.exp(self.moneyness)).toarray()
        return [(own := self.quotes.times == expiry, matrix[own]) for expiry in self.expiries]

    @cached_property
    def _roughness(self) -> Array:
        return self.splines.roughness()


def _rounded(sizes: Array) -> Array:
    """To a power of √2, so that a small change in a quote leaves the nodes and the knots where they are."""
    return np.sqrt(2.0) ** np.round(2 * np.log2(sizes) + 0.137)  # off centre, so that no round quote lies on an edge
