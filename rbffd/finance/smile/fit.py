"""The local volatility that reproduces a set of quotes, by least squares on the forward equation.

Its logarithm is the unknown, so no variance can be negative and its prices have no arbitrage. A penalty picks the
smoothest among those that fit. Where none fits, the sum of the absolute misfits is minimised, so that few quotes move.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve

from nodegen.arrays import Array
from rbffd.finance.smile.arbitrage import Arbitrage, classify, limit_outliers
from rbffd.finance.smile.forward_equation import ForwardCurve, ForwardEquation
from rbffd.finance.smile.gauss_newton import damped_gauss_newton
from rbffd.finance.smile.quotes import FARTHEST, Convention, Quotes, Targets
from rbffd.finance.smile.splines import Splines, spaced_knots

# Derived, for strikes a sixth of a deviation apart: a quote is given up where it would take a spike of a factor e.
_ROUGHNESS_WEIGHT = 0.045
# Under this `tol` the weight falls in proportion, so that a bump in one quote is reproduced whole.
_SMOOTHING_TOL = 1e-3
# The local volatility stays over this share of the least quote, and under so many times what one period could need.
_FLOOR, _CEILING = 0.2, 4.0
_MOST_SMOOTH_CURVATURE = 3.0  # acceptance, measured: of log σ, in deviations. The smiles of usual models have about 1.
_CELLS_PER_KNOT = 3.0  # accuracy: the fewest cells of the forward equation between two knots
_MOST_CROWDING = 4.0  # speed: the most by which its nodes are multiplied for that


@dataclass
class Fit:
    """A local volatility, with the quotes that it is fitted to.

    quotes: those that it aims at. given: the user's, with any outliers.
    knots: for each expiry, the positions of the quotes that have one. deviations: (expiries,), of log S.
    coefficients: those of the `Splines`. bounds: (2, coefficients).
    is_on_forward: whether the quotes are Black's on the forward, even with cash dividends.
    """

    quotes: Quotes
    given: Quotes
    tol: float
    is_on_forward: bool
    equation: ForwardEquation
    knots: list[Array]
    deviations: Array
    coefficients: Array
    bounds: Array

    @staticmethod
    def of(given: Quotes, tol: float, is_on_forward: bool) -> "Fit":
        """Fit the quotes by least squares, and then by Huber's loss if any is missed."""
        quotes = replace(given, volatilities=limit_outliers(given))
        moneyness, by_expiry = quotes.moneyness, quotes.by_expiry
        at_the_money = np.array([np.interp(0.0, moneyness[own], quotes.volatilities[own]) for own in by_expiry])
        deviations = _rounded(at_the_money * np.sqrt(quotes.expiries))
        knots = [own[spaced_knots(moneyness[own], each)] for own, each in zip(by_expiry, deviations, strict=True)]
        guess, bounds = _guess_and_bounds(quotes, knots, at_the_money)
        equation = _equation_for(quotes, knots)

        fit = Fit(quotes, given, tol, is_on_forward, equation, knots, deviations, guess, bounds)
        fit._minimise()
        if (np.abs(fit.misfits()) > tol / 2).any():
            fit._minimise(is_robust=True)
        return fit

    def moved(self, forwards: ForwardCurve, shifts: Array | float) -> "Fit":
        """Return the fit, under other forwards, whose implied volatilities are those of this one plus `shifts`."""
        base = self._repaired
        quotes = replace(base.quotes, forwards=forwards, volatilities=base.quotes.volatilities + shifts)
        fit = replace(base, quotes=quotes, bounds=base.bounds + [[-1.0], [1.0]])  # what is on a bound must move too
        fit._minimise(offsets=base._residuals(base.coefficients)[0])
        return fit

    def local_volatility(self, spots: Array, times: Array) -> Array:
        return np.exp(self._log_volatility(self._positions(spots, times)))

    def implied(self, times: Array, strikes: Array, guesses: Array) -> Array:
        """Return the implied volatilities (n,) of its calls at any times and strikes."""
        forwards, changes = self.quotes.forwards, self.quotes.expiries[:-1]

        def volatility(time: float) -> Array:
            return self._at_nodes(self.coefficients, int(np.searchsorted(changes, time)))

        x = strikes / np.exp(forwards.log_forward(times))
        calls = self.equation.calls(times, x, volatility, changes, forwards.drops)
        return self._convention.implied(times, x, calls, guesses)

    def by_quotes(self, spots: Array, times: Array, by_log_volatility: Array) -> Array:
        """Turn derivatives (points, n) by log σ at spots and times (n,) into derivatives (points, quotes)."""
        by_coefficients = self.splines.by_coefficients(self._positions(spots, times), by_log_volatility)
        return by_coefficients @ self._coefficients_by_quotes

    def misfits(self) -> Array:
        """Return about how far its implied volatilities exceed the quotes (n,)."""
        return self._residuals(self.coefficients)[0][: len(self.quotes.times)] * self.tol / 2

    @cached_property
    def arbitrage(self) -> list[Arbitrage]:
        """The quotes that have an arbitrage; none if every quote is reproduced within the tolerance."""
        changes = self._repaired.quotes.volatilities - self.given.volatilities + self._repaired.misfits()
        if not (np.abs(changes) > self.tol).any():
            return []
        targets = self._targets_of(self.given)
        return classify(self.given, targets.prices + targets.intrinsic, changes, self.tol)

    @property
    def is_smooth(self) -> bool:
        """Whether σ is without the ripples that noisy quotes leave."""
        return bool(np.abs(self._roughness @ self.coefficients).max() < _MOST_SMOOTH_CURVATURE)

    @cached_property
    def splines(self) -> Splines:
        return Splines([self.quotes.moneyness[own] for own in self.knots], self.deviations)

    def _minimise(self, offsets: Array | float = 0.0, *, is_robust: bool = False) -> None:
        """Move the coefficients to where the residuals are nearest to `offsets`."""

        def residuals(coefficients: Array) -> tuple[Array, Array]:
            found, jacobian = self._residuals(coefficients)
            return found - offsets, jacobian

        robust = len(self.quotes.times) if is_robust else 0
        self.coefficients = damped_gauss_newton(residuals, self.coefficients, self.bounds, robust)

    def _residuals(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the misfits in half tolerances followed by the weighted roughness, and the Jacobian of both."""
        quotes = self.quotes
        calls, at_quotes = self.equation.payoff[:, None], np.zeros((len(quotes.times), 1 + len(coefficients)))
        for period, (start, end) in enumerate(itertools.pairwise([0.0, *quotes.expiries])):
            basis, volatility = self._bases[period], self._at_nodes(coefficients, period)
            calls = np.hstack([calls, np.zeros(basis.shape)])  # for the derivatives by this period's coefficients
            calls = self.equation.advance(calls, volatility, start, end, quotes.forwards.drops, basis)
            at_quotes[quotes.by_expiry[period], : calls.shape[1]] = self._readers[period] @ calls
        misfits, slopes = self._targets.misfits(at_quotes[:, 0])
        roughness = _ROUGHNESS_WEIGHT * min(self.tol / _SMOOTHING_TOL, 1.0) * self._roughness
        residuals = np.append(2 / self.tol * misfits, roughness @ coefficients)
        return residuals, np.vstack([2 / self.tol * slopes[:, None] * at_quotes[:, 1:], roughness])

    def _at_nodes(self, coefficients: Array, period: int) -> Array:
        """Return σ in one period, at the nodes of the forward equation."""
        return np.exp(self._bases[period] @ coefficients[self.splines.parts[period]])

    def _positions(self, spots: Array, times: Array) -> Array:
        periods = np.searchsorted(self.quotes.expiries[:-1], times)
        return self.splines.positions(periods, np.log(spots) - self.quotes.forwards.log_forward(times))

    def _targets_of(self, quotes: Quotes) -> Targets:
        return self._convention.targets(quotes.times, np.exp(quotes.moneyness), quotes.volatilities)

    @cached_property
    def _repaired(self) -> "Fit":
        """This fit, with each quote that it misses replaced by its own implied volatility there."""
        quotes, missed = self.quotes, np.abs(self.misfits()) > self.tol / 2
        if not missed.any():
            return self
        volatilities = quotes.volatilities.copy()
        found = self.implied(quotes.times[missed], quotes.strikes[missed], volatilities[missed])
        volatilities[missed] = np.where(np.isnan(found), volatilities[missed], found)
        return replace(self, quotes=replace(quotes, volatilities=volatilities))

    @cached_property
    def _coefficients_by_quotes(self) -> Array:
        """The derivatives (coefficients, quotes) of the fit, from the normal equations."""
        jacobian, targets = self._repaired._residuals(self.coefficients)[1], self._repaired._targets
        by_quotes = 2 / self.tol * targets.vegas / (targets.vegas + targets.least_vega)
        return cho_solve(cho_factor(jacobian.T @ jacobian), jacobian[: len(by_quotes)].T * by_quotes)

    @property
    def _convention(self) -> Convention:
        return Convention(self.equation, {} if self.is_on_forward else self.quotes.forwards.drops)

    @cached_property
    def _targets(self) -> Targets:
        return self._targets_of(self.quotes)

    @cached_property
    def _log_volatility(self) -> BSpline:
        return self.splines.spline(self.coefficients)

    @cached_property
    def _bases(self) -> list[Array]:
        return [self.splines.basis(period, self.equation.logarithms) for period in range(len(self.knots))]

    @cached_property
    def _readers(self) -> list[Array]:
        """For each expiry, the matrix from the calls at the nodes to those at its strikes."""
        matrix = self.equation.reader(np.exp(self.quotes.moneyness)).toarray()
        return [matrix[own] for own in self.quotes.by_expiry]

    @cached_property
    def _roughness(self) -> Array:
        return self.splines.roughness()


def _guess_and_bounds(quotes: Quotes, knots: list[Array], at_the_money: Array) -> tuple[Array, Array]:
    """Return the first coefficients (n,) of log σ and their bounds (2, n). at_the_money: each expiry's volatility."""
    expiries, volatilities = quotes.expiries, quotes.volatilities
    lengths = np.diff(expiries, prepend=0.0)
    # A local volatility has a steeper skew than the implied one: twice as steep at the money.
    guesses = [at_the_money[k] * (volatilities[own] / at_the_money[k]) ** 1.5 for k, own in enumerate(knots)]
    guesses = [np.pad(each, 1, mode="edge") for each in guesses]

    most_needed = np.array([volatilities[own].max() for own in quotes.by_expiry]) * np.sqrt(expiries / lengths)
    highest = _CEILING * np.repeat(most_needed, [len(each) for each in guesses])
    lowest = np.full(len(highest), _FLOOR * volatilities.min())
    return np.log(np.concatenate(guesses).clip(lowest, highest)), np.log([lowest, highest])


def _equation_for(quotes: Quotes, knots: list[Array]) -> ForwardEquation:
    """Return the forward equation on nodes that resolve every expiry, and the knots of all quotes that have weight."""
    deviations = quotes.volatilities * np.sqrt(quotes.times)
    least, most = _rounded(np.array([deviations.min(), deviations.max()]))
    equation = ForwardEquation(least, most)
    cells = np.interp(quotes.moneyness, equation.logarithms, np.arange(len(equation.nodes)))
    has_weight = np.abs(quotes.moneyness) < FARTHEST * deviations
    fewest = min(np.diff(cells[own[has_weight[own]]]).min(initial=np.inf) for own in knots)
    if fewest >= _CELLS_PER_KNOT:
        return equation
    return ForwardEquation(least, most, _rounded(_CELLS_PER_KNOT / fewest).clip(1, _MOST_CROWDING).item())


def _rounded(sizes: Array) -> Array:
    """Round to a power of √2, so that a small change in a quote leaves the nodes and the knots where they are."""
    return np.sqrt(2.0) ** np.round(2 * np.log2(sizes) + 0.137)  # off centre, so that no round quote lies on an edge
