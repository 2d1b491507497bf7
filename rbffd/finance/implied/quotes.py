"""`implied_volatility`, for one quote or for arrays of them."""

import datetime
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd.errors import AccuracyWarning, InputError, brief
from rbffd.finance.contracts.claim import scales_with_strike
from rbffd.finance.contracts.option import Option
from rbffd.finance.dating import in_years
from rbffd.finance.implied.search import Search
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.states import LEAST_POSITIVE, MAX_POINTS, MOST_POSITIVE
from rbffd.finance.pricing import DEFAULT_METHOD
from rbffd.finance.support import check_supported

_MOST_TOGETHER = 1000


class Volatilities(np.ndarray):
    """reasons: by position, why each NaN is one. An array that is made from this one has none."""

    reasons: dict[int, str] = {}


def implied_volatility(
    model: BlackScholes,
    option: Option,
    *,
    spot: ArrayLike,
    value: ArrayLike,
    tol: float = 1e-5,
    strike: ArrayLike | None = None,
    today: datetime.date | str | None = None,
    day_count: str | None = None,
) -> Any:
    """The constant volatility, to within `tol`, at which the option is worth `value`.

    model: gives the rate and the dividends.
    strike: in place of the option's own.
    today, day_count: as in `price`.

    If any of `spot`, `value` and `strike` is a list, they are broadcast, and an array is returned. A quote that no
    volatility attains then gives NaN and a warning, and the array's `reasons` say why. A single such quote raises.
    """
    model, option = in_years(model, option, today, day_count)
    is_plain = isinstance(option, Option) and option.payoff in ("call", "put") and not option.barrier
    if not (isinstance(model, BlackScholes) and is_plain):
        raise InputError("implied_volatility needs a BlackScholes model, and a call or put without a barrier")
    checks.number("tol", tol, 1e-9, 0.1)
    checks.number("maturity", option.maturity, 0, above=True)
    check_supported(checks.amended(model, volatility=0.0), option, DEFAULT_METHOD)
    if strike is not None and option.strike is None:
        raise InputError("strike must be left out when on is 'average_strike': the average is the strike")
    is_single = all(
        each is None or np.isscalar(each) or getattr(each, "ndim", 1) == 0 for each in (spot, value, strike)
    )
    if is_single:
        checks.number("value", value, 0, above=True)
    spots, quotes, strikes = _broadcast(spot, value, (option.strike or 0.0) if strike is None else strike)

    volatilities = np.full(len(quotes), np.nan).view(Volatilities)
    is_quoted = np.isfinite(quotes) & (quotes > 0)
    failures: dict[int, Exception] = {
        k: InputError(f"value is {quotes[k]:g}; it must be above 0") for k in np.flatnonzero(~is_quoted).tolist()
    }
    # Where it scales, an option of strike K is K options of strike 1, so that all strikes share their solves.
    scales = not is_single and scales_with_strike(model, option)
    units = np.where(scales & (strikes > 0), strikes, 1.0)
    for shared in np.unique((strikes / units)[is_quoted]):
        members = np.flatnonzero(is_quoted & (strikes / units == shared))
        struck = option if option.strike in (None, shared) else replace(option, strike=shared)
        for some in np.split(members, range(_MOST_TOGETHER, len(members), _MOST_TOGETHER)):
            search = Search(model, struck, spots[some] / units[some], quotes[some] / units[some], units[some], tol)
            volatilities[some] = search.volatilities
            failures.update({int(some[k]): failure for k, failure in search.failures.items()})

    if is_single:
        for failure in failures.values():
            raise failure
        return float(volatilities[0])
    volatilities.reasons = {k: str(failures[k]) for k in sorted(failures)}
    if failures:
        first = min(failures)
        message = f"{len(failures)} of {len(quotes)} quotes imply no volatility; at position {first}, {failures[first]}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return volatilities


def _broadcast(spot: ArrayLike, value: ArrayLike, strike: ArrayLike) -> tuple[Array, Array, Array]:
    """Each (n,). A quote may be missing, as NaN."""
    try:
        quotes = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"value is {brief(value)}; it must be a number or a list of numbers") from None
    spots = checks.numbers("spot", spot, LEAST_POSITIVE, MOST_POSITIVE)
    strikes = checks.numbers("strike", strike, 0)
    lengths = {each.size for each in (spots, quotes, strikes)} - {1}
    if len(lengths) > 1 or quotes.ndim > 1:
        raise InputError("spot, value and strike must each be one number, or flat lists of the same length")
    count = checks.integer("the number of quotes", max(lengths, default=1), 0, MAX_POINTS)
    return np.full(count, spots), np.full(count, quotes), np.full(count, strikes)
