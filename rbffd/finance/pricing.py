"""`price`: the way from a model and an option to a result.

valuation   breaks the option into claims, and gives each a grid and a scheme
pde         writes a claim's equation on the grid at one level, as a `Problem`
pipeline    solves it
accuracy    asks for finer levels until they agree
results     reads values and Greeks from the last
"""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.contracts.claim import payoff_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.contracts.payoff import Payoff
from rbffd.finance.models.base import Model
from rbffd.finance.models.states import as_states
from rbffd.finance.request import Request
from rbffd.finance.results import sensitivities
from rbffd.finance.results.result import Result, warned
from rbffd.finance.support import check_supported
from rbffd.method import Method

DEFAULT_RELATIVE_TOLERANCE = 1e-5  # a tenth of a basis point


def price(
    model: Model,
    option: Option,
    *,
    spot: ArrayLike,
    tol: float | None = None,
    method: Method | None = None,
    greeks: Sequence[str] = (),
    **state: ArrayLike,
) -> Result:
    """Price an option to within `tol`, by solving its PDE.

    spot: a number or a list; for several assets, a list of lists.
    state: today's value of each other factor, such as `variance` under Heston, broadcast against `spot`.
    tol: absolute, in the price's units; by default 1e-5 of the strike (of the spot without one; of 1 for a digital).
    method: any choices that you want to make yourself. With `nodes` there is one solve and no error estimate.
    greeks: any of "vega" and "rho", which cost extra solves.
    """
    method = Method() if method is None else method
    check_supported(model, option, method)
    states = as_states(model, {"spot": spot, **state})
    wanted = _greek_names(greeks)
    if tol is None:
        tol = default_tolerance(payoff_of(option, model), states)
    tolerance = checks.number("tol", tol, 0, above=True)
    return warned(Request(model, option, states, tolerance, method, wanted).result())


def default_tolerance(payoff: Payoff, states: Array) -> float:
    return DEFAULT_RELATIVE_TOLERANCE * payoff.notional(states)


def _greek_names(greeks: object) -> tuple[str, ...]:
    if not isinstance(greeks, str | list | tuple | set):
        raise InputError(f"greeks is {brief(greeks)}; it must be a list of any of {', '.join(sensitivities.NAMES)}")
    listed = [greeks] if isinstance(greeks, str) else greeks
    return tuple(checks.choice("greeks", name, sensitivities.NAMES) for name in listed)
