"""`price` checks its arguments, makes a request of each option, and has `answers.py` solve them.

There are three solvers. Most requests are *lowered* to a plan of arrays (`plan/`), which the compiled `engine/` solves
on finer and finer nodes until the levels agree. Several lognormal assets go to `assets/`. A request that names a
method, or that neither can take, goes through `solves.py` and the general pipeline, which also retries some misses.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import cast

from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.collector import paused_collector
from rbffd.errors import InputError
from rbffd.finance.answers import answer
from rbffd.finance.batch import batch_answer, is_list, pairs_of
from rbffd.finance.contracts.claim import payoff_of
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.dating import Contract, in_years, model_in_years, with_option_in_years
from rbffd.finance.market.dates import Calendar
from rbffd.finance.market.dividends import warn_of_large_dividend
from rbffd.finance.models.base import Model
from rbffd.finance.models.states import as_states
from rbffd.finance.request import Request
from rbffd.finance.results import sensitivities
from rbffd.finance.results.buckets import bucket_positions
from rbffd.finance.results.result import Result, warned
from rbffd.finance.support import check_supported
from rbffd.method import DEFAULT_METHOD, Method

DEFAULT_RELATIVE_TOLERANCE = 1e-5  # a tenth of a basis point


def price(
    model: Model | Sequence[Model],
    option: Contract | Sequence[Contract],
    *,
    spot: ArrayLike,
    tol: float | Mapping[str, float] | None = None,
    method: Method | None = None,
    greeks: Sequence[str] = (),
    buckets: Sequence[str] = (),
    today: datetime.date | str | None = None,
    day_count: str | None = None,
    holidays: Sequence[datetime.date | str] | None = None,
    **state: ArrayLike,
) -> Result:
    """Price an option or a note to within `tol`, by solving its PDE.

    model, option: either or both may be a list; two lists must have the same length. The result's arrays are then
        (options, points), and `converged` and `tol` are (options,). An option that fails gets NaN, and
        `result.reasons` says why.
    spot: a number or a list; for several assets, a list of lists.
    state: today's value of each other factor, such as `variance` under Heston, broadcast against `spot`.
    tol: the absolute error allowed, in the price's units. The default is 1e-5 of the contract's size: the strike, or
        the spot if there is none; 1 for a digital; a note's notional; and for a table or a function, the most that it
        pays between half and twice the spot.
        For Greeks too, give tolerances by name: {"value": 1e-3, "gamma": 1e-6}.
    method: any choices that you want to make yourself. With `nodes` there is one solve and no error estimate.
    greeks: any of "vega", "rho", "vanna", "volga" and the names of the model's parameters and factors. Most cost
        further solves. A parameter that has a Greek's name is written "model.rho".
    buckets: parameters such as "volatility", "rate" and "dividends", for the derivative by each of their values.
    today, day_count: how dates and tenors ("3M") in the model and the option become years. The day count is "act/365"
        (the default), "act/360", "30/360" or "bus/252". Dates may have a time of day, as in "2027-01-15 09:30".
    holidays: the dates, other than weekends, that are not business days.
    """
    method = DEFAULT_METHOD if method is None else method
    if isinstance(method, Mapping):
        method = checks.record("method", Method, method)
    calendar, at = Calendar(today, day_count, holidays), {"spot": spot, **state}
    if is_list(model) or is_list(option):
        return warned(_price_all(pairs_of(model, option), at, tol, method, greeks, buckets, calendar))
    dated, option = in_years(model, option, calendar)
    check_supported(dated, option, method)
    positions = bucket_positions(cast(Model, model), buckets, calendar)
    return warned(answer(request_for(dated, option, as_states(dated, at), tol, method, greeks, positions)))


@paused_collector()
def _price_all(
    pairs: list[tuple[Model, Contract]],
    at: dict[str, ArrayLike],
    tol: float | Mapping[str, float] | None,
    method: Method,
    greeks: object,
    buckets: object,
    calendar: Calendar,
) -> Result:
    """Price a list of options. A fault in what they all share raises, and a fault of one option becomes its reason."""
    first = pairs[0][0]
    checks.instance("method", method, Method)
    states = as_states(first, at)
    for k, (model, _) in enumerate(pairs):
        if model.factors is not first.factors and list(model.factors) != list(first.factors):
            if [each.name for each in model.factors] != [each.name for each in first.factors]:
                raise InputError(f"the model at position {k} has other factors than the first; price them apart")
            as_states(model, at)  # whose ranges may differ
    _checked_tolerances(tol)
    requests: list[Request | Exception] = []
    dated: dict[int, Model] = {}
    for model, option in pairs:
        try:
            if id(model) not in dated:  # options under one model must still have one, to share solves
                dated[id(model)] = model_in_years(model, calendar)
            positions = bucket_positions(model, buckets, calendar)
            model, option = with_option_in_years(dated[id(model)], option, calendar)
            check_supported(model, option, method)
            requests.append(request_for(model, option, states, tol, method, greeks, positions))
        except Exception as problem:  # a user's payoff may raise anything
            requests.append(problem)
    if dated and not any(isinstance(each, Request) for each in requests):  # raise if a name is why all were refused
        model = next(iter(dated.values()))
        sensitivities.checked(model, greeks)
        bucket_positions(model, buckets, calendar)
        sensitivities.checked(model, list(_checked_tolerances(tol)), "key in tol")
    return batch_answer(requests, method, states.shape)


def request_for(
    model: Model,
    option: Option | Note,
    states: Array,
    tol: float | Mapping[str, float] | None,
    method: Method,
    greeks: object,
    buckets: Mapping[str, Array] | None = None,
) -> Request:
    """Return the request for a model and an option in years, after checking the tolerances and the Greeks."""
    if model.dividends:
        warn_of_large_dividend(model.dividends, option.maturity, max(states[:, 0].tolist()))
    if type(tol) is float and greeks == () and not buckets:  # a shortcut for long lists of options
        return Request(model, option, states, checks.number("tol", tol, 0, above=True), method)
    tolerances = tolerances_of(tol, model, option, states)
    tolerance = tolerances.pop("value")
    wanted = sensitivities.checked(model, greeks)
    if tolerances:
        wanted += sensitivities.checked(model, [name for name in tolerances if name not in wanted], "key in tol")
    return Request(model, option, states, tolerance, method, wanted, tolerances, buckets=buckets)


def tolerances_of(
    tol: float | Mapping[str, float] | None, model: Model, option: Option | Note, states: Array
) -> dict[str, float]:
    """Return the tolerances by name, with the default for the value if none is given."""
    given = _checked_tolerances(tol)
    if "value" not in given:
        default = DEFAULT_RELATIVE_TOLERANCE * payoff_of(option, model).notional(states)
        given["value"] = checks.number("tol", default, 0, above=True)
    return given


def _checked_tolerances(tol: float | Mapping[str, float] | None) -> dict[str, float]:
    given = tol if isinstance(tol, Mapping) else {} if tol is None else {"value": tol}
    return {
        name: checks.number("tol" if name == "value" else f"tol of {name}", each, 0, above=True)
        for name, each in given.items()
    }
