"""`price`: the way from a model and an option to a result.

valuation   breaks the option into claims, and gives each a grid and a scheme
pde         writes a claim's equation on the grid at one level, as a `Problem`
pipeline    solves it
accuracy    asks for finer levels until they agree
results     reads values and Greeks from the last
"""

import datetime
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd.finance.answers import answer
from rbffd.finance.contracts.claim import payoff_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import Payoff
from rbffd.finance.dating import in_years
from rbffd.finance.models.base import Model
from rbffd.finance.models.states import as_states
from rbffd.finance.request import Request
from rbffd.finance.results import sensitivities
from rbffd.finance.results.result import Result, warned
from rbffd.finance.support import check_supported
from rbffd.method import Method

DEFAULT_RELATIVE_TOLERANCE = 1e-5  # a tenth of a basis point
DEFAULT_METHOD = Method()


def price(
    model: Model,
    option: Option,
    *,
    spot: ArrayLike,
    tol: float | Mapping[str, float] | None = None,
    method: Method | None = None,
    greeks: Sequence[str] = (),
    today: datetime.date | str | None = None,
    day_count: str | None = None,
    **state: ArrayLike,
) -> Result:
    """Price an option to within `tol`, by solving its PDE.

    spot: a number or a list; for several assets, a list of lists.
    state: today's value of each other factor, such as `variance` under Heston, broadcast against `spot`.
    tol: absolute, in the price's units; by default 1e-5 of the strike (of the spot without one; of 1 for a digital;
        for a table or a function, of the most that it pays from half to twice the spot).
        For Greeks too, give tolerances by name: {"value": 1e-3, "gamma": 1e-6}.
    method: any choices that you want to make yourself. With `nodes` there is one solve and no error estimate.
    greeks: any of "vega", "rho" and the names of the model's parameters and factors. Most cost two extra solves.
        A parameter that has a Greek's name is written "model.rho".
    today, day_count: by which any dates in the model and the option become years; "act/365" (the default), "act/360"
        or "30/360".
    """
    model, option = in_years(model, option, today, day_count)
    method = DEFAULT_METHOD if method is None else method
    if isinstance(method, Mapping):
        method = checks.record("method", Method, method)
    check_supported(model, option, method)
    states = as_states(model, {"spot": spot, **state})
    return warned(answer(request_for(model, option, states, tol, method, greeks)))


def request_for(
    model: Model, option: Option, states: Array, tol: float | Mapping[str, float] | None, method: Method, greeks: object
) -> Request:
    tolerances = tolerances_of(tol, model, option, states)
    tolerance = tolerances.pop("value")
    wanted = sensitivities.checked(model, greeks)
    wanted += sensitivities.checked(model, [name for name in tolerances if name not in wanted], "key in tol")
    return Request(model, option, states, tolerance, method, wanted, tolerances)


def tolerances_of(
    tol: float | Mapping[str, float] | None, model: Model, option: Option, states: Array
) -> dict[str, float]:
    """By name. That of the value is always there."""
    given = dict(tol) if isinstance(tol, Mapping) else {} if tol is None else {"value": tol}
    if "value" not in given:
        given["value"] = default_tolerance(payoff_of(option, model), states)
    return {
        name: checks.number("tol" if name == "value" else f"tol of {name}", each, 0, above=True)
        for name, each in given.items()
    }


def default_tolerance(payoff: Payoff, states: Array) -> float:
    return DEFAULT_RELATIVE_TOLERANCE * payoff.notional(states)
