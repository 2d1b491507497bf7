"""`implied_volatility`, for one quote or for arrays of them."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief, warn
from rbffd.finance.batch import is_list, pairs_of
from rbffd.finance.contracts.claim import scales_with_strike
from rbffd.finance.contracts.option import Option
from rbffd.finance.dating import in_years
from rbffd.finance.implied.search import Family, Search
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.states import LEAST_POSITIVE, MAX_POINTS, MOST_POSITIVE
from rbffd.finance.support import check_supported
from rbffd.method import DEFAULT_METHOD

_MOST_TOGETHER = 1000  # quotes that share their solves


class Volatilities(np.ndarray):
    """An array of volatilities whose `reasons` give, by position, the cause of each NaN. Derived arrays have none."""

    reasons: dict[int, str] = {}

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _with_reasons, (np.asarray(self), self.reasons)


def _with_reasons(volatilities: Array, reasons: dict[int, str]) -> Volatilities:
    found = volatilities.view(Volatilities)
    found.reasons = reasons
    return found


def implied_volatility(
    model: BlackScholes | Sequence[BlackScholes],
    option: Option | Sequence[Option],
    *,
    spot: ArrayLike,
    value: ArrayLike,
    tol: float = 1e-5,
    strike: ArrayLike | None = None,
    today: datetime.date | str | None = None,
    day_count: str | None = None,
    holidays: Sequence[datetime.date | str] | None = None,
) -> Any:
    """Return the constant volatility, to within `tol`, at which the option is worth `value`.

    model: gives the rate and the dividends.
    strike: replaces the option's own strike.
    today, day_count, holidays: as in `price`.

    If any of `model`, `option`, `spot`, `value` and `strike` is a list, they are broadcast, and an array is returned.
    A quote that no volatility attains then gives NaN and a warning, and the array's `reasons` say why. A single such
    quote raises.
    """
    checks.number("tol", tol, 1e-9, 0.1)
    calendar, has_many = Calendar(today, day_count, holidays), is_list(model) or is_list(option)
    pairs = pairs_of(model, option) if has_many else [(model, option)]
    contracts: list[tuple[Any, Option] | InputError] = []
    for own_model, own_option in pairs:
        try:
            contracts.append(_checked(own_model, own_option, calendar, has_strikes=strike is not None))
        except InputError as problem:
            if not has_many:
                raise
            contracts.append(problem)
    is_single = not has_many and all(map(_is_scalar, (spot, value, strike)))
    if strike is None:
        strike = [getattr(each, "strike", None) or 0.0 for _, each in pairs]
    spots, quotes, strikes = _broadcast(len(pairs), spot=spot, value=value, strike=strike)
    found, failures = _search(contracts, spots, quotes, strikes, tol)
    if is_single:
        if failures:
            raise failures[0]
        return float(found[0])
    if failures:
        first = min(failures)
        warn(f"{len(failures)} of {len(quotes)} quotes imply no volatility; at position {first}, {failures[first]}")
    return _with_reasons(found, {k: str(failures[k]) for k in sorted(failures)})


def _search(
    contracts: list[tuple[Any, Option] | InputError], spots: Array, quotes: Array, strikes: Array, tol: float
) -> tuple[Array, dict[int, Exception]]:
    """Return the volatilities (n,), and by position the cause of each NaN. There is one contract, or one for each."""
    failures: dict[int, Exception] = {}
    families: dict[object, Family] = {}
    served: list[int] = []
    units: list[float] = []
    for k, (spot, quote, strike) in enumerate(zip(spots.tolist(), quotes.tolist(), strikes.tolist(), strict=True)):
        try:
            if isinstance(contract := contracts[k % len(contracts)], InputError):
                raise contract
            checks.number("spot", spot, LEAST_POSITIVE, MOST_POSITIVE)
            checks.number("value", quote, 0, above=True)
            checks.number("strike", strike, 0)
        except InputError as problem:
            failures[k] = problem
            continue
        model, option = contract
        # Where it scales, an option of strike K is K options of strike 1, so that all strikes share their solves.
        unit = strike if len(contracts) < len(quotes) and strike > 0 and scales_with_strike(model, option) else 1.0
        key = k % len(contracts), strike / unit, len(served) // _MOST_TOGETHER
        if key not in families:
            if option.strike not in (None, strike / unit):
                option = replace(option, strike=strike / unit)
            families[key] = Family(model, option, [])
        families[key].members.append(len(served))
        served.append(k)
        units.append(unit)

    volatilities = np.full(len(quotes), np.nan)
    if served:
        search = Search(list(families.values()), spots[served] / units, quotes[served] / units, np.array(units), tol)
        volatilities[served] = search.volatilities
        failures.update({served[k]: failure for k, failure in search.failures.items()})
    return volatilities, failures


def _is_scalar(given: Any) -> bool:
    return given is None or np.isscalar(given) or getattr(given, "ndim", 1) == 0


def _checked(model: Any, option: Any, calendar: Calendar, *, has_strikes: bool) -> tuple[BlackScholes, Option]:
    model, option = in_years(model, option, calendar)
    is_plain = isinstance(option, Option) and option.payoff in ("call", "put") and not option.barrier
    if not (isinstance(model, BlackScholes) and is_plain):
        raise InputError("implied_volatility needs a BlackScholes model, and a call or put without a barrier")
    checks.number("maturity", option.maturity, 0, above=True)
    check_supported(checks.amended(model, volatility=0.0), option, DEFAULT_METHOD)
    if has_strikes and option.strike is None:
        raise InputError("strike must be left out when on is 'average_strike': the average is the strike")
    return model, option


def _broadcast(options: int, **given: ArrayLike) -> list[Array]:
    """Return the arguments as arrays (n,) that match this number of options, with NaN for what is missing."""
    arrays = []
    for name, each in given.items():
        try:
            arrays.append(as_numbers(each))
        except (TypeError, ValueError):
            raise InputError(f"{name} is {brief(each)}; it must be a number or a list of numbers") from None
    arrays = [each[:, 0] if each.shape == (options, 1) else each for each in arrays]  # as `price` gives them
    lengths = {options, *(each.size for each in arrays)} - {1}
    if len(lengths) > 1 or any(each.ndim > 1 for each in arrays):
        raise InputError("option, spot, value and strike must each be one, or flat lists of the same length")
    count = checks.integer("the number of quotes", max(lengths, default=1), 0, MAX_POINTS)
    return [np.full(count, each) for each in arrays]


def as_numbers(given: Any) -> Array:
    """Return an array of floats, with NaN for each entry that is masked or no number, such as a blank or a dash."""
    if isinstance(given, str | bool):
        raise TypeError
    try:
        return np.array(np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        if not is_list(given) or any(map(is_list, given)):
            raise
    numbers = np.full(len(given), np.nan)
    for k, each in enumerate(given):
        with suppress(TypeError, ValueError):
            numbers[k] = float(each)
    return numbers
