"""The search for the volatilities of many quotes at once. Each round prices one trial for every family of quotes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, SolveError
from rbffd.finance.answers import answers
from rbffd.finance.contracts.exercise import exercise_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.implied.roots import LOWEST, roots
from rbffd.finance.market.curves import value_at
from rbffd.finance.models.base import curve_times
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.plan.timeline import drops_of
from rbffd.finance.request import Request
from rbffd.method import DEFAULT_METHOD

# Derived: at so many deviations by maturity a European price is within 1e-9 of its limit. An American one is slower.
_MOST_DEVIATIONS = 12
_LEAST_HIGHEST = 50.0

# Speed, empirical.
_GUESSES = (0.05, 2.0)  # between which the model's own volatility is taken, where Black's formula gives none
_NEAR = 2e-3  # of the volatility: a root that may be further off than this is tried roughly
_ASIDE = 2e-2  # of the volatility
_ROUGH_TOLERANCE = 1e-3  # of the volatility
_FEW = 3  # quotes in a family; more need accurate prices throughout, to interpolate between
_WIDEST_TOLERANCES = 3  # the median over the tightest, among quotes that are priced together
_MOST_TRIALS, _MOST_ROUGH_TRIALS = 10, 80  # for one quote
# Acceptance.
_PRICE_SHARE = 0.7  # of the tolerance, by which a price's error may move the root
_UNLIKE_BLACK = 1.5  # as a factor on vega
_CLOSE, _FAR_APART = 0.07, 0.15  # of the volatility
_PROOF_DISTANCE = 0.6  # of the tolerance
_PROOF_MARGIN = 3  # by which such a trial is more accurate than others
_LEAST_PRICE_TOLERANCE = 1e-11  # of the strike: rounding
_LEAST_TIME_VALUE = 5e-8  # of the strike: it grows as a square, so under this a price's error hides it
_LEAST_AMERICAN_TOLERANCE = 1e-9  # of the strike: what the budget allows at second order

_HARDLY = "which hardly depends on the volatility, so that it implies none to this tol"


class Family(NamedTuple):
    """One option, whose solves serve the quotes at the positions `members`."""

    model: BlackScholes
    option: Option
    members: list[int]


class _Terms(NamedTuple):
    """What bounds the price of an option, whatever the volatility. The forward is `kept` × spot - `cash`.

    Each is a number for one option, or an array (n,) for the quotes.
    """

    kept: Any
    cash: Any
    discount: Any
    strike: Any
    sign: Any
    root_time: Any
    is_exercisable: Any
    most_cash: Any
    most_shares: Any
    guess: Any
    highest: Any
    least_tolerance: Any
    has_premium: Any


class Search:
    """For quotes (n,) at spots (n,), each of which is a member of one family.

    volatilities: (n,), NaN where there is none.
    failures: by position, what would be raised for a single quote.
    units: (n,), by which each quote was divided to bring it to its family's strike. Only messages need them.
    """

    def __init__(self, families: Sequence[Family], spots: Array, quotes: Array, units: Array, tol: float) -> None:
        self.families = families
        self.spots = spots
        self.quotes = quotes
        self.units = units
        self.tol = tol
        self.family = np.empty(len(quotes), dtype=int)
        for k, family in enumerate(families):
            self.family[family.members] = k
        self.terms = _Terms(*np.array([_terms_of(each.model, each.option) for each in families])[self.family].T.copy())
        self.sizes = np.where(self.terms.strike > 0, self.terms.strike, spots)
        self.least_tolerances = self.terms.least_tolerance * self.sizes
        self.failures: dict[int, Exception] = {}
        self.volatilities = np.full(len(quotes), np.nan)
        self.is_open = np.ones(len(quotes), dtype=bool)
        self._is_compared = ~self.is_open
        self._run()

    def _run(self) -> None:
        terms, quotes, count = self.terms, self.quotes, len(self.quotes)
        proxies, floors = self._bounded()
        tried = prices = errors = np.empty((0, count))
        found, effort = terms.guess, np.zeros(count)
        while True:
            earlier = found
            found, misses, vegas = roots(quotes, proxies, floors, found, terms.highest, tried, prices, errors)
            offsets = np.where(
                np.abs(prices - quotes) > errors, np.abs(tried - found) * np.sign(prices - quotes), np.nan
            )
            is_bent = self._is_bent(proxies, found, vegas, offsets)
            sides = _missing_sides(offsets, self.tol) * (is_bent & (misses <= self.tol))  # where it must still be tried
            is_done = self.is_open & (misses <= self.tol) & (sides == 0)
            self.volatilities[is_done] = found[is_done]
            self.is_open &= ~is_done
            self._refuse_the_unattainable(found, vegas)
            if not self.is_open.any():
                return
            # In each family, the root that lies furthest from all that were tried, or else the least certain one.
            gaps = np.fmin.reduce(np.abs(found - tried), axis=0, initial=np.inf)
            waiting = np.flatnonzero(self.is_open)
            waiting = waiting[np.argsort(-np.minimum(misses, gaps + self.tol)[waiting], kind="stable")]
            _, firsts, sizes = np.unique(self.family[waiting], return_index=True, return_counts=True)
            targets = waiting[firsts]

            is_far = (
                np.minimum(misses, np.abs(found - earlier)) > _NEAR * found if len(tried) else terms.has_premium > 0
            )
            lacks_slope = ((vegas > 0) & (misses == np.inf) & (gaps < _NEAR * found))[targets]
            is_rough = (vegas[targets] == 0) | (is_far[targets] & (sizes <= _FEW)) | lacks_slope
            is_rough &= sides[targets] == 0
            trials = found[targets] * (1 + _ASIDE * lacks_slope) + _PROOF_DISTANCE * self.tol * sides[targets]
            effort[targets] += 1 / np.where(is_rough, _MOST_ROUGH_TRIALS, _MOST_TRIALS)
            for k in targets[effort[targets] > 1].tolist():
                if is_bent[k]:
                    self._fail(k, _HARDLY)
                else:
                    self._close(
                        k, SolveError(f"the search did not settle near a volatility of {found[k]:g}; raise tol")
                    )
            row = self._priced(targets, np.maximum(trials, LOWEST), is_rough, vegas / np.where(sides, _PROOF_MARGIN, 1))
            tried, prices, errors = (np.vstack(each) for each in zip((tried, prices, errors), row, strict=True))

    def _is_bent(self, proxies: Array, found: Array, vegas: Array, offsets: Array) -> Array:
        """Where the slope between the trials may be far from that at the root.

        It is not if trials lie close on both sides; or if one lies near, and the slope is about Black's.
        offsets: (k, n), from the root to each trial whose price is clearly on its side of the quote; else NaN.
        """
        deviations = found * proxies[:, 3]
        d = np.log(proxies[:, 0] / proxies[:, 1]) / deviations + deviations / 2
        black = proxies[:, 0] * proxies[:, 3] * np.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
        is_like_black = (vegas < _UNLIKE_BLACK * black) & (black < _UNLIKE_BLACK * vegas)
        has_near_trial = (np.abs(offsets) < _FAR_APART * found).any(axis=0)
        is_enclosed = _missing_sides(offsets, _CLOSE * found) == 0
        return (self.terms.has_premium > 0) & ~(is_enclosed | (is_like_black & has_near_trial))

    def _priced(self, targets: Array, trials: Array, is_rough: Array, vegas: Array) -> Array:
        """The volatilities, prices and errors (3, n) of all open quotes, as accurate as the targets need."""
        rough = _ROUGH_TOLERANCE * trials * np.where(vegas > 0, vegas, self.sizes * self.terms.root_time / 100)[targets]
        tolerances = np.where(is_rough, rough, _PRICE_SHARE * self.tol * vegas[targets])
        tolerances = np.maximum(tolerances, self.least_tolerances[targets])
        requests, served = [], []
        for target, trial, tolerance, is_accurate in zip(
            *(each.tolist() for each in (targets, trials, tolerances, ~is_rough)), strict=True
        ):
            members = [k for k in self.families[self.family[target]].members if self.is_open[k]] or [target]
            if is_accurate and len(members) > 1:
                usual = np.median(vegas[members][vegas[members] > 0]) / _WIDEST_TOLERANCES
                tolerance = max(min(tolerance, _PRICE_SHARE * self.tol * usual), self.least_tolerances[target])
            requests.append(self._request(members, trial, tolerance))
            served.append(members)

        row = np.full((3, len(vegas)), np.nan)
        for target, trial, members, result in zip(
            targets.tolist(), trials.tolist(), served, answers(requests), strict=True
        ):
            if isinstance(result, Exception):
                self._close(target, result)
            else:
                row[0, members], row[1, members], row[2, members] = trial, result.value, result.error
        for k in targets[~is_rough & self.is_open[targets] & ~(row[2] <= self.tol * vegas)[targets]].tolist():
            accuracy = self.tol * vegas[k] * self.units[k]
            self._close(
                k, SolveError(f"the price at volatility {row[0, k]:g} cannot be found to {accuracy:.1e}; raise tol")
            )
        return row

    def _request(self, members: list[int], volatility: float, tolerance: float) -> Request:
        model, option, _ = self.families[self.family[members[0]]]
        model = checks.amended(model, volatility=volatility)
        return Request(model, option, self.spots[members][:, None], tolerance, DEFAULT_METHOD, needs_greeks=False)

    def _bounded(self) -> tuple[Array, Array]:
        """Black's arguments (n, 4), and what exercise pays today (n,). A quote that no volatility gives is refused."""
        terms, spots, quotes = self.terms, self.spots, self.quotes
        forwards = np.maximum(terms.kept * spots - terms.cash, spots / 100)
        proxies = np.column_stack([terms.discount * forwards, terms.discount * self.sizes, terms.sign, terms.root_time])
        floors = terms.is_exercisable * np.maximum(terms.sign * (spots - terms.strike), 0) * (1 + 1e-13)
        for k in np.flatnonzero(quotes <= floors).tolist():
            self._too_low(k, floors[k])
        for k in np.flatnonzero(
            self.is_open & (floors > 0) & (quotes < floors + _LEAST_TIME_VALUE * self.sizes)
        ).tolist():
            self._fail(k, "which is so near to what exercise pays that it hardly depends on the volatility")
        for k in np.flatnonzero(quotes >= np.minimum(terms.most_cash, terms.most_shares * spots)).tolist():
            self._fail(k, "more than the option is worth at any volatility")
        return proxies, floors

    def _refuse_the_unattainable(self, found: Array, vegas: Array) -> None:
        """A quote whose search is lost, or heads for no volatility, is compared with the price without any."""
        lost = np.flatnonzero(self.is_open & ((vegas == 0) | (found <= LOWEST)) & ~self._is_compared).tolist()
        self._is_compared[lost] = True
        for k, calm in zip(lost, answers([self._request([k], 0.0, 1e-9 * self.sizes[k]) for k in lost]), strict=True):
            if isinstance(calm, Exception):
                self._close(k, calm)
            elif self.quotes[k] <= calm.value[0] * (1 + 1e-12):
                self._too_low(k, calm.value[0])
        for k in np.flatnonzero(self.is_open & (found >= self.terms.highest)).tolist():
            self._fail(k, f"more than the option is worth at a volatility of {self.terms.highest[k]:.0%}")
        is_flat = (vegas > 0) & (self.tol * vegas < self.least_tolerances)
        for k in np.flatnonzero(self.is_open & (is_flat | (found <= LOWEST))).tolist():
            self._fail(k, _HARDLY)

    def _too_low(self, k: int, limit: float) -> None:
        self._fail(k, f"but the option is worth {limit * self.units[k]:g} even without volatility")

    def _fail(self, k: int, reason: str) -> None:
        self._close(k, InputError(f"value is {self.quotes[k] * self.units[k]:g}, {reason}"))

    def _close(self, k: int, failure: Exception) -> None:
        self.failures[k] = failure
        self.is_open[k] = False


def _missing_sides(offsets: Array, reach: Array | float) -> Array:
    """(n,): -1 where no trial lies within reach under the root, else 1 where none lies so over it, and else 0."""
    is_near = np.abs(offsets) <= reach
    return np.where((is_near & (offsets < 0)).any(axis=0), ~(is_near & (offsets > 0)).any(axis=0), -1)


def _terms_of(model: BlackScholes, option: Option) -> _Terms:
    maturity, strike, is_on_spot = option.maturity, option.strike or 0.0, option.on == "spot"
    drops = drops_of(model.dividends, maturity)
    kept, cash, discount, most_discount, has_negative_yield = 1.0, 0.0, 1.0, 1.0, False
    for start, end in itertools.pairwise(sorted({*curve_times(model, maturity), *drops})):
        share, paid = drops.get(end, (1.0, 0.0))
        share *= math.exp(model.growth(start) * (end - start))
        kept, cash = share * kept, share * cash + paid
        discount *= math.exp(-value_at(model.rate, start) * (end - start))
        most_discount = max(most_discount, discount)
        has_negative_yield |= value_at(model.dividend_yield, start) < 0
    exercise, is_call = exercise_of(option), option.payoff == "call"
    return _Terms(
        kept=kept,
        cash=cash,
        discount=discount,
        strike=strike,
        sign=1 if is_call else -1,
        root_time=math.sqrt(maturity / (1 if is_on_spot else 3)),  # an average varies less
        is_exercisable=is_on_spot and exercise.allows(0.0),
        most_cash=strike * (most_discount if exercise.is_early else discount)
        if is_on_spot and not is_call
        else math.inf,
        most_shares=1.0 if is_on_spot and is_call and not has_negative_yield else math.inf,
        guess=min(max(value_at(model.volatility, 0.0), _GUESSES[0]), _GUESSES[1]),
        highest=max(_MOST_DEVIATIONS / math.sqrt(maturity), _LEAST_HIGHEST),
        least_tolerance=_LEAST_AMERICAN_TOLERANCE if option.exercise == "american" else _LEAST_PRICE_TOLERANCE,
        has_premium=exercise.is_early or not is_on_spot or bool(drops),
    )
