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
from rbffd.finance.market.dividends import drops_of
from rbffd.finance.models.base import curve_times
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.request import Request
from rbffd.method import DEFAULT_METHOD

# The search ends at so many deviations by maturity, where a European price is within 1e-9 of its limit. An American
# price rises more slowly, so it goes on at least to the second volatility.
_MOST_DEVIATIONS, _LEAST_HIGHEST = 12, 50.0

# Speed, empirical.
_FIRST_GUESS = 0.2  # the first trial, where Black's formula has no root
_NEAR = 2e-3  # of the volatility: a root that may be further off is tried with a rough price
_ROUGH_TOLERANCE = 1e-3  # of the volatility, for such a price
_SLOPE_STEP = 2e-2  # of the volatility: how far aside a trial is made when only a slope is lacking
_FEW = 3  # quotes in a family; more need accurate prices throughout, to interpolate between
_MOST_TRIALS, _MOST_ROUGH_TRIALS = 10, 80  # for one quote

# Acceptance, empirical.
_PRICE_SHARE = 0.7  # of the tolerance, by which a price's error may move the root
_ENCLOSED = 0.07  # of the volatility: an interpolant is trusted between trials that lie so near on both sides
_LIKE_BLACK = 1.5  # or if vega is within this factor of Black's
# Any other root must be bracketed by trials this share of the tolerance away, which are so much more accurate.
_BRACKET_SHARE, _BRACKET_ACCURACY = 0.6, 3
# These three are shares of the strike.
_LEAST_PRICE_TOLERANCE = 1e-11  # what rounding allows
_LEAST_AMERICAN_TOLERANCE = 1e-9  # what the budget allows at second order
_LEAST_TIME_VALUE = 5e-8  # it grows as the square of the distance, so under this a price's error hides it

_INSENSITIVE = "which hardly depends on the volatility, so that it implies none to this tol"


class Family(NamedTuple):
    """An option whose solves serve the quotes at the positions `members`."""

    model: BlackScholes
    option: Option
    members: list[int]


class _Terms(NamedTuple):
    """What is known of an option at any volatility: a number for one option, or an array (n,) for the quotes.

    kept, cash: the forward is kept × spot - cash.
    most_cash, most_shares: the price is under the first, and under the second times the spot.
    highest: the greatest volatility that is tried.
    has_premium: whether the price differs from Black's.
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
    highest: Any
    least_tolerance: Any
    has_premium: Any


class Search:
    """The search for the volatilities of quotes (n,) at spots (n,), each of which is a member of one family.

    units: (n,), by which each quote was divided to bring it to its family's strike. Only messages need them.
    volatilities: (n,), the answers; NaN where there is none.
    failures: by position, what would be raised for a single quote.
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
        self._is_above_zero_volatility = np.zeros(len(quotes), dtype=bool)
        self._run()

    def _run(self) -> None:
        terms, quotes, tol = self.terms, self.quotes, self.tol
        forwards = np.maximum(terms.kept * self.spots - terms.cash, self.spots / 100)
        black = np.column_stack([terms.discount * forwards, terms.discount * self.sizes, terms.sign, terms.root_time])
        floors = terms.is_exercisable * np.maximum(terms.sign * (self.spots - terms.strike), 0) * (1 + 1e-13)
        self._refuse_beyond_bounds(floors)
        tried = prices = errors = np.empty((0, len(quotes)))
        found, effort = np.full(len(quotes), _FIRST_GUESS), np.zeros(len(quotes))
        while True:
            # Interpolate the trials, and accept the roots that are sure.
            earlier = found
            found, root_errors, vegas, black_vegas = roots(
                quotes, black, floors, found, terms.highest, tried, prices, errors
            )
            is_clear = np.abs(prices - quotes) > errors
            offsets = np.where(is_clear, np.abs(tried - found) * np.sign(prices - quotes), np.nan)
            needs_bracket = (terms.has_premium > 0) & ~_is_smooth(found, vegas, black_vegas, offsets)
            sides = _missing_sides(offsets, tol) * (needs_bracket & (root_errors <= tol))
            is_done = self.is_open & (root_errors <= tol) & (sides == 0)
            self.volatilities[is_done] = found[is_done]
            self.is_open &= ~is_done
            self._refuse_unattainable(found, vegas)
            if not self.is_open.any():
                return

            # Each family tries its root that lies furthest from all trials, or else its least certain one.
            gaps = np.fmin.reduce(np.abs(found - tried), axis=0, initial=np.inf)
            targets, counts = self._first_of_each_family(np.minimum(root_errors, gaps + tol))
            uncertainty = np.minimum(root_errors, np.abs(found - earlier))
            is_far = uncertainty > _NEAR * found if len(tried) else terms.has_premium > 0
            lacks_slope = ((vegas > 0) & (root_errors == np.inf) & (gaps < _NEAR * found))[targets]
            is_rough = (vegas[targets] == 0) | (is_far[targets] & (counts <= _FEW)) | lacks_slope
            is_rough &= sides[targets] == 0
            trials = found[targets] * (1 + _SLOPE_STEP * lacks_slope) + _BRACKET_SHARE * tol * sides[targets]
            effort[targets] += 1 / np.where(is_rough, _MOST_ROUGH_TRIALS, _MOST_TRIALS)
            for k in targets[effort[targets] > 1].tolist():
                if needs_bracket[k]:
                    self._refuse(k, _INSENSITIVE)
                else:
                    self._fail(k, SolveError(f"the search did not settle near a volatility of {found[k]:g}; raise tol"))
            slopes = vegas / np.where(sides, _BRACKET_ACCURACY, 1)
            row = self._price_trials(targets, np.maximum(trials, LOWEST), is_rough, slopes)
            tried, prices, errors = (np.vstack(each) for each in zip((tried, prices, errors), row, strict=True))

    def _first_of_each_family(self, priorities: Array) -> tuple[Array, Array]:
        """Return the open quote of the highest priority in each family, and how many are open there."""
        waiting = np.flatnonzero(self.is_open)
        waiting = waiting[np.argsort(-priorities[waiting], kind="stable")]
        _, firsts, counts = np.unique(self.family[waiting], return_index=True, return_counts=True)
        return waiting[firsts], counts

    def _price_trials(self, targets: Array, trials: Array, is_rough: Array, vegas: Array) -> Array:
        """Price each target's family at its trial. Return the volatilities, prices and errors (3, n), or NaN."""
        rough = _ROUGH_TOLERANCE * trials * np.where(vegas > 0, vegas, self.sizes * self.terms.root_time / 100)[targets]
        tolerances = np.where(is_rough, rough, _PRICE_SHARE * self.tol * vegas[targets])
        requests, served = [], []
        for target, trial, tolerance in zip(targets.tolist(), trials.tolist(), tolerances.tolist(), strict=True):
            members = [k for k in self.families[self.family[target]].members if self.is_open[k]] or [target]
            requests.append(self._request(members, trial, float(max(tolerance, self.least_tolerances[target]))))
            served.append(members)

        row = np.full((3, len(vegas)), np.nan)
        for target, trial, members, result in zip(targets.tolist(), trials, served, answers(requests), strict=True):
            if isinstance(result, Exception):
                self._fail(target, result)
            else:
                row[0, members], row[1, members], row[2, members] = trial, result.value, result.error
        for k in targets[~is_rough & self.is_open[targets] & ~(row[2] <= self.tol * vegas)[targets]].tolist():
            needed = self.tol * vegas[k] * self.units[k]
            self._fail(
                k, SolveError(f"the price at volatility {row[0, k]:g} cannot be found to {needed:.1e}; raise tol")
            )
        return row

    def _request(self, members: list[int], volatility: float, tolerance: float) -> Request:
        model, option, _ = self.families[self.family[members[0]]]
        model = checks.amended(model, volatility=volatility)
        return Request(model, option, self.spots[members][:, None], tolerance, DEFAULT_METHOD, needs_greeks=False)

    def _refuse_beyond_bounds(self, floors: Array) -> None:
        """Refuse the quotes that no volatility gives. floors: (n,), what exercise pays today."""
        quotes = self.quotes
        for k in np.flatnonzero(quotes <= floors).tolist():
            self._refuse_too_low(k, floors[k])
        is_on_floor = (floors > 0) & (quotes < floors + _LEAST_TIME_VALUE * self.sizes)
        for k in np.flatnonzero(self.is_open & is_on_floor).tolist():
            self._refuse(k, "which is so near to what exercise pays that it hardly depends on the volatility")
        for k in np.flatnonzero(
            quotes >= np.minimum(self.terms.most_cash, self.terms.most_shares * self.spots)
        ).tolist():
            self._refuse(k, "more than the option is worth at any volatility")

    def _refuse_unattainable(self, found: Array, vegas: Array) -> None:
        """Refuse the quotes whose search shows that they lie outside the range of prices, or where it is flat."""
        is_lost = self.is_open & ((vegas == 0) | (found <= LOWEST))
        lost = np.flatnonzero(is_lost & ~self._is_above_zero_volatility).tolist()
        for k, limit in zip(lost, answers([self._request([k], 0.0, 1e-9 * self.sizes[k]) for k in lost]), strict=True):
            if isinstance(limit, Exception):
                self._fail(k, limit)
            elif self.quotes[k] <= limit.value[0] * (1 + 1e-12):
                self._refuse_too_low(k, limit.value[0])
            else:
                self._is_above_zero_volatility[k] = True
        for k in np.flatnonzero(self.is_open & (found >= self.terms.highest)).tolist():
            self._refuse(k, f"more than the option is worth at a volatility of {self.terms.highest[k]:.0%}")
        is_flat = (vegas > 0) & (self.tol * vegas < self.least_tolerances)
        for k in np.flatnonzero(self.is_open & (is_flat | (found <= LOWEST))).tolist():
            self._refuse(k, _INSENSITIVE)

    def _refuse_too_low(self, k: int, limit: float) -> None:
        self._refuse(k, f"but the option is worth {limit * self.units[k]:g} even without volatility")

    def _refuse(self, k: int, reason: str) -> None:
        self._fail(k, InputError(f"value is {self.quotes[k] * self.units[k]:g}, {reason}"))

    def _fail(self, k: int, failure: Exception) -> None:
        self.failures[k] = failure
        self.is_open[k] = False


def _is_smooth(found: Array, vegas: Array, black_vegas: Array, offsets: Array) -> Array:
    """Tell (n,) where the slope between the trials can be trusted at the root.

    offsets: (k, n), from the root to each trial whose price is clearly on its side of the quote; else NaN.
    """
    is_like_black = (vegas < _LIKE_BLACK * black_vegas) & (black_vegas < _LIKE_BLACK * vegas)
    return (_missing_sides(offsets, _ENCLOSED * found) == 0) | is_like_black


def _missing_sides(offsets: Array, reach: Array | float) -> Array:
    """Return (n,) the side of the root that has no trial within reach: -1 below, else 1 above, and 0 if both have."""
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
    most_cash = strike * (most_discount if exercise.is_early else discount)
    return _Terms(
        kept=kept,
        cash=cash,
        discount=discount,
        strike=strike,
        sign=1 if is_call else -1,
        root_time=math.sqrt(maturity / (1 if is_on_spot else 3)),  # an average varies less
        is_exercisable=is_on_spot and exercise.allows(0.0),
        most_cash=most_cash if is_on_spot and not is_call else math.inf,
        most_shares=1.0 if is_on_spot and is_call and not has_negative_yield else math.inf,
        highest=max(_MOST_DEVIATIONS / math.sqrt(maturity), _LEAST_HIGHEST),
        least_tolerance=_LEAST_AMERICAN_TOLERANCE if option.exercise == "american" else _LEAST_PRICE_TOLERANCE,
        has_premium=exercise.is_early or not is_on_spot or bool(drops),
    )
