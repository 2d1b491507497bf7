"""The search for the volatilities of quotes that can share their solves."""

import itertools
import math

import numpy as np

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.errors import InputError, SolveError
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.option import Option
from rbffd.finance.implied.roots import LOWEST, roots
from rbffd.finance.market.curves import value_at
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.pricing import DEFAULT_METHOD
from rbffd.finance.request import Request
from rbffd.finance.solves import Solves

# Derived: at so many deviations by maturity a European price is within 1e-9 of its limit. An American one is slower.
_MOST_DEVIATIONS = 12
_LEAST_HIGHEST = 50.0

# Speed, empirical.
_GUESSES = (0.05, 2.0)  # between which the model's own volatility is taken, where Black's formula gives none
_NEAR = 2e-3  # of the volatility: a root that may be further off than this is tried by one solve, without an estimate
_ASIDE = 2e-2  # of the volatility
_ROUGH_TOLERANCE = 1e-4  # of the volatility, for such a solve
_ROUGH_ERROR = 3  # times its tolerance; it bears on the slope only, since the root is then tried again
_FEW = 3  # quotes; more need accurate prices throughout, to interpolate between
_WIDEST_TOLERANCES = 3  # the median over the tightest, among quotes that are priced together
_MOST_TRIALS, _MOST_ROUGH_TRIALS = 10, 80  # for one quote
# Acceptance.
_PRICE_SHARE = 0.5  # of the tolerance, by which a price's error may move the root
_LEAST_PRICE_TOLERANCE = 1e-11  # of the strike: rounding
_LEAST_TIME_VALUE = 5e-8  # of the strike: it grows as a square, so under this a price's error hides it
_LEAST_AMERICAN_TOLERANCE = 1e-9  # of the strike: what the budget allows at second order


class Search:
    """For quotes (n,) of one option at spots (n,).

    volatilities: (n,), NaN where there is none.
    failures: by position, what would be raised for a single quote.
    units: (n,), by which each quote was divided to bring it to this strike. Only messages need them.
    """

    def __init__(
        self, model: BlackScholes, option: Option, spots: Array, quotes: Array, units: Array, tol: float
    ) -> None:
        self.model = model
        self.option = option
        self.states = spots[:, None]
        self.quotes = quotes
        self.units = units
        self.tol = tol
        self.size = abs(option.strike or 0) or float(spots.max())
        is_american = option.exercise == "american"
        self.least_tolerance = self.size * (_LEAST_AMERICAN_TOLERANCE if is_american else _LEAST_PRICE_TOLERANCE)
        self.highest = max(_MOST_DEVIATIONS / math.sqrt(option.maturity), _LEAST_HIGHEST)
        self.failures: dict[int, Exception] = {}
        self.volatilities = np.full(len(quotes), np.nan)
        self.is_open = np.ones(len(quotes), dtype=bool)
        self._is_compared = ~self.is_open
        self._run()

    def _run(self) -> None:
        quotes, count = self.quotes, len(self.quotes)
        proxies, floors, ceilings = self._bounds()
        for k in np.flatnonzero(quotes <= floors).tolist():
            self._too_low(k, floors[k])
        for k in np.flatnonzero(
            self.is_open & (floors > 0) & (quotes < floors + _LEAST_TIME_VALUE * self.size)
        ).tolist():
            self._fail(k, "which is so near to what exercise pays that it hardly depends on the volatility")
        for k in np.flatnonzero(quotes >= ceilings).tolist():
            self._fail(k, "more than the option is worth at any volatility")

        tried, prices, errors = np.empty(0), np.empty((0, count)), np.empty((0, count))
        found = np.full(count, min(max(value_at(self.model.volatility, 0.0), _GUESSES[0]), _GUESSES[1]))
        effort = np.zeros(count)
        while True:
            earlier = found
            found, misses, vegas = roots(quotes, proxies, floors, found, self.highest, tried, prices, errors)
            is_done = self.is_open & (misses <= self.tol)
            self.volatilities[is_done] = found[is_done]
            self.is_open &= ~is_done
            self._refuse_the_unattainable(found, vegas)
            if not self.is_open.any():
                return
            # The root that lies furthest from all that were tried, or else the least certain one.
            gaps = np.abs(found - tried[:, None]).min(axis=0, initial=self.highest)
            target = int(np.argmax(np.where(self.is_open, np.minimum(misses, gaps + self.tol), -1)))
            is_far = min(misses[target], abs(found - earlier)[target]) > _NEAR * found[target]
            is_far = is_far if len(tried) else self._has_premium
            is_rough = vegas[target] == 0 or (is_far and self.is_open.sum() <= _FEW)
            trial = found[target]
            if vegas[target] > 0 and misses[target] == np.inf and gaps[target] < _NEAR * trial:
                trial, is_rough = trial * (1 + _ASIDE), True  # all that lacks is a slope
            effort[target] += 1 / (_MOST_ROUGH_TRIALS if is_rough else _MOST_TRIALS)
            if effort[target] > 1:
                self._close(target, SolveError(f"the search did not settle near a volatility of {trial:g}; raise tol"))
                continue
            row = self._priced(trial, target, vegas, is_rough)
            tried = np.append(tried, trial)
            prices, errors = np.vstack([prices, row[0]]), np.vstack([errors, row[1]])

    @property
    def _has_premium(self) -> bool:
        """Whether Black's formula gives no more than a guess."""
        return self.option.exercise != "european" or self.option.on != "spot" or bool(self.model.dividends)

    def _priced(self, volatility: float, target: int, vegas: Array, is_rough: bool) -> Array:
        """The prices and their errors (2, n) of all open quotes, as accurate as the target and most others need."""
        model, is_open = checks.amended(self.model, volatility=float(volatility)), self.is_open.copy()
        row = np.full((2, len(is_open)), np.nan)
        if is_rough:
            vega = vegas[target] or self.size * math.sqrt(self.option.maturity) / 100
            tolerance = max(_ROUGH_TOLERANCE * volatility * vega, self.least_tolerance)
        else:
            usual = np.median(vegas[is_open & (vegas > 0)]) / _WIDEST_TOLERANCES if is_open.sum() > 1 else np.inf
            tolerance = _PRICE_SHARE * self.tol * min(vegas[target], usual)
            tolerance = max(tolerance, self.least_tolerance)
        request = Request(model, self.option, self.states[is_open], tolerance, DEFAULT_METHOD, needs_greeks=False)
        try:
            if is_rough:
                row[0, is_open] = request.valuation().solve(model, 1.0, Stopwatch()).values(request.states)
                row[1, is_open] = _ROUGH_ERROR * tolerance
                return row
            solves = Solves(request, Stopwatch())
            row[:, is_open] = solves.finest.read("value", request.states), solves.errors["value"]
        except SolveError as problem:
            self._close(target, problem)
        if self.is_open[target] and not row[1, target] <= self.tol * vegas[target]:
            accuracy = tolerance * self.units[target]
            self._close(
                target,
                SolveError(f"the price at volatility {volatility:g} cannot be found to {accuracy:.1e}; raise tol"),
            )
        return row

    def _bounds(self) -> tuple[Array, Array, Array]:
        """Black's arguments (n, 4); and what the option is worth at least and at most (n,), whatever the volatility."""
        option, spots = self.option, self.states[:, 0]
        claim = Claim.of(
            option if option.on == "spot" else Option("call", strike=0, maturity=option.maturity), self.model
        )
        forwards = claim.forwards(self.model, self.states[:1])
        states, discount, most_discount = self.states, 1.0, 1.0
        for start, end in itertools.pairwise(forwards.stops):
            states, factor = forwards.advance(states, start, end - start)
            states = forwards.after_dividends(states, end)
            discount *= float(factor[0])
            most_discount = max(most_discount, discount)
        strike = option.strike or spots
        proxies = np.empty((len(spots), 4))
        proxies[:, 0] = discount * np.maximum(states[:, 0], spots / 100)
        proxies[:, 1] = discount * np.maximum(strike, spots / 1e6)
        proxies[:, 2] = 1 if option.payoff == "call" else -1
        proxies[:, 3] = math.sqrt(option.maturity / (1 if option.on == "spot" else 3))  # an average varies less
        floors = np.zeros(len(spots))
        if option.on == "spot" and claim.exercise.allows(0.0):
            floors = claim.payoff(self.states) * (1 + 1e-13)
        ceilings = np.full(len(spots), np.inf)
        if option.on == "spot" and option.payoff == "put":
            ceilings[:] = strike * (most_discount if claim.exercise.is_early else discount)
        elif option.on == "spot" and (forwards.growths[:, 0, 0] <= forwards.rates[:, 0] + 1e-12).all():
            ceilings = spots
        return proxies, floors, ceilings

    def _refuse_the_unattainable(self, found: Array, vegas: Array) -> None:
        """A quote whose search is lost, or heads for no volatility, is compared with the price without any."""
        is_lost = self.is_open & ((vegas == 0) | (found <= LOWEST)) & ~self._is_compared
        if is_lost.any():
            self._is_compared = self._is_compared | is_lost
            calm = checks.amended(self.model, volatility=0.0)
            request = Request(calm, self.option, self.states[is_lost], 1e-9 * self.size, DEFAULT_METHOD)
            limits = request.valuation().solve(calm, 1.0, Stopwatch()).values(request.states)
            for k, limit in zip(np.flatnonzero(is_lost).tolist(), limits, strict=True):
                if self.quotes[k] <= limit * (1 + 1e-12):
                    self._too_low(k, limit)
        for k in np.flatnonzero(self.is_open & (found >= self.highest)).tolist():
            self._fail(k, f"more than the option is worth at a volatility of {self.highest:.0%}")
        is_flat = (vegas > 0) & (self.tol * vegas < self.least_tolerance)
        for k in np.flatnonzero(self.is_open & (is_flat | (found <= LOWEST))).tolist():
            self._fail(k, "which hardly depends on the volatility, so that it implies none to this tol")

    def _too_low(self, k: int, limit: float) -> None:
        self._fail(k, f"but the option is worth {limit * self.units[k]:g} even without volatility")

    def _fail(self, k: int, reason: str) -> None:
        self._close(k, InputError(f"value is {self.quotes[k] * self.units[k]:g}, {reason}"))

    def _close(self, k: int, failure: Exception) -> None:
        self.failures[k] = failure
        self.is_open[k] = False
