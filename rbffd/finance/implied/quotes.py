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

_MOST_TOGETHER = 1000


class Volatilities(np.ndarray):
    """reasons: by position, why each NaN is one. An array that is made from this one has none."""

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
    """The constant volatility, to within `tol`, at which the option is worth `value`.

    model: gives the rate and the dividends.
    strike: in place of the option's own.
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
    is_single = not has_many and all(
        each is None or np.isscalar(each) or getattr(each, "ndim", 1) == 0 for each in (spot, value, strike)
    )
    own_strikes = [getattr(each, "strike", None) or 0.0 for _, each in pairs]
    spots, quotes, strikes = _broadcast(
        len(pairs), spot=spot, value=value, strike=own_strikes if strike is None else strike
    )

    failures: dict[int, Exception] = {}
    families: dict[object, Family] = {}
    served: list[int] = []
    units: list[float] = []
    for k, (own_spot, quote, own_strike) in enumerate(
        zip(spots.tolist(), quotes.tolist(), strikes.tolist(), strict=True)
    ):
        try:
            if isinstance(contract := contracts[k % len(contracts)], InputError):
                raise contract
            checks.number("spot", own_spot, LEAST_POSITIVE, MOST_POSITIVE)
            checks.number("value", quote, 0, above=True)
            checks.number("strike", own_strike, 0)
        except InputError as problem:
            failures[k] = problem
            continue
        # Where it scales, an option of strike K is K options of strike 1, so that all strikes share their solves.
        units.append(
            own_strike if len(contracts) < len(quotes) and own_strike > 0 and scales_with_strike(*contract) else 1.0
        )
        key = k % len(contracts), (shared := own_strike / units[-1]), len(served) // _MOST_TOGETHER
        if key not in families:
            struck = contract[1] if contract[1].strike in (None, shared) else replace(contract[1], strike=shared)
            families[key] = Family(contract[0], struck, [])
        families[key].members.append(len(served))
        served.append(k)

    volatilities = np.full(len(quotes), np.nan).view(Volatilities)
    if served:
        search = Search(list(families.values()), spots[served] / units, quotes[served] / units, np.array(units), tol)
        volatilities[served] = search.volatilities
        failures.update({served[k]: failure for k, failure in search.failures.items()})
    if is_single:
        for failure in failures.values():
            raise failure
        return float(volatilities[0])
    volatilities.reasons = {k: str(failures[k]) for k in sorted(failures)}
    if failures:
        first = min(failures)
        message = f"{len(failures)} of {len(quotes)} quotes imply no volatility; at position {first}, {failures[first]}"
        warn(message)
    return volatilities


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
    """Each as (n,), for so many options. An entry may be missing."""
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
    """With NaN for each entry of a list that is masked or no number, as are the blanks and dashes of a table."""
    if isinstance(given, str | bool):
        raise TypeError
    try:
        return (
            np.atleast_1d(np.ma.asarray(given, dtype=float).filled(np.nan))
            if np.ma.isMA(given)
            else np.array(given, dtype=float, ndmin=1)
        )
    except (TypeError, ValueError):
        if not is_list(given) or any(map(is_list, given)):
            raise
    numbers = np.full(len(given), np.nan)
    for k, each in enumerate(given):
        with suppress(TypeError, ValueError):
            numbers[k] = float(each)
    return numbers
