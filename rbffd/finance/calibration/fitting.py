"""`calibrate`: from quotes to the parameters of a model."""

import datetime
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.table import abridged
from rbffd.errors import InputError, collected_warnings, warn
from rbffd.finance.batch import is_list, pairs_of
from rbffd.finance.calibration.descent import Descent
from rbffd.finance.calibration.parameters import Parameters
from rbffd.finance.calibration.prices import Pricer
from rbffd.finance.calibration.quotes import column, fault_of, forwards_of
from rbffd.finance.calibration.result import Calibration
from rbffd.finance.dating import Contract, model_in_years, with_option_in_years
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.models.states import as_states
from rbffd.finance.pricing import request_for
from rbffd.finance.request import Request
from rbffd.finance.support import check_supported
from rbffd.method import DEFAULT_METHOD

# Speed: times the default tolerance, for Americans under two factors. A cent takes 0.1 s, but a tenth of it seconds.
_AMERICAN_TOLERANCE = 10
_FORWARD_PARAMETERS = {"rate", "dividend_yield", "dividends"}


def calibrate(
    model: Model,
    options: Sequence[Contract],
    *,
    spot: ArrayLike,
    parameters: Sequence[str],
    value: ArrayLike | None = None,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    bounds: Mapping[str, Any] | None = None,
    tol: float | None = None,
    today: datetime.date | str | None = None,
    day_count: str | None = None,
    holidays: Sequence[datetime.date | str] | None = None,
    progress: bool = False,
    **state: ArrayLike,
) -> Calibration:
    """Fit the named parameters to quotes by minimising Σ weight × (price - quote)², starting from `model` and `state`.

    parameters: the names of parameters of the model, or of factors such as `variance`. Each value of a curve or a
        table is fitted.
    value, bid, ask: one for each option. Without `value` the quote is halfway from bid to ask.
    weights: by default 1, or 1 / (ask - bid)² with those.
    bounds: by name (lower, upper), within those of the model itself. Either may be None.
    tol: of the prices, as in `price`. For American options under two factors its default is ten times as large.
    today, day_count, holidays: as in `price`.
    progress: whether each step is printed to standard error.

    A quote that is missing, crossed or under its intrinsic value is left out, with a warning.
    """
    checks.instance("model", model, Model)
    contracts = [each for _, each in pairs_of(model, options if is_list(options) else [options])]
    calendar, states = Calendar(today, day_count, holidays), as_states(model, {"spot": spot, **state})
    if len(states) > 1:
        raise InputError(
            f"spot and the state give {len(states)} points, but quotes are for one; give one value for each"
        )
    fitted = Parameters(model, states[0], parameters, bounds)
    quotes, bids, asks, own_weights = _columns(len(contracts), value, bid, ask, weights)
    tol = None if tol is None else checks.number("tol", tol, 0, above=True)
    requests, left_out = _usable_quotes(fitted, contracts, np.array([quotes, bids, asks]), own_weights, tol, calendar)

    used = list(requests)
    tolerances = np.array([each.tolerance for each in requests.values()])
    has_spreads = weights is None and bid is not None
    scales = 1 / np.maximum((asks - bids)[used], tolerances) if has_spreads else np.sqrt(own_weights[used])

    def report(stage: str, vector: Array, residuals: Array) -> None:
        if progress:
            named = [f", {name} {each:.5g}" for name, each in fitted.by_name(vector).items() if np.ndim(each) == 0]
            size = np.sqrt(np.mean(residuals**2))
            print(f"rbffd: {stage} prices: residuals {size:.3g}{''.join(named)}", file=sys.stderr)

    descent = Descent(Pricer(fitted, list(requests.values()), calendar), quotes[used], scales, tolerances, report)
    with collected_warnings():  # they are about trial parameters, which the user did not give
        minimum, is_minimum = descent.minimum()
    found_model, found_state = fitted.model_at(minimum.vector)
    errors, values = descent.standard_errors(minimum), np.full(len(contracts), np.nan)
    values[used], misses = minimum.prices
    relative_errors = fitted.by_name(errors / fitted.sizes(minimum.vector))
    if not is_minimum:
        warn("the calibration has not converged; try another start, or bounds, or fewer parameters")
    if misses:
        first = min(misses)
        warn(f"{len(misses)} of the fitted prices are not within tol; at position {used[first]}, {misses[first]}")
    return Calibration(
        model=found_model,
        state={each.name: float(found_state[k]) for k, each in enumerate(model.factors) if k >= asset_count(model)},
        parameters=fitted.by_name(minimum.vector),
        errors=fitted.by_name(errors),
        undetermined=[name for name, each in relative_errors.items() if np.max(each) > 1],
        values=values,
        residuals=values - quotes,
        converged=is_minimum and not misses,
        left_out=left_out,
        _options={k: each.option for k, each in requests.items()},
        _half_spreads=(asks - bids) / 2,
    )


def _columns(count: int, value: Any, bid: Any, ask: Any, weights: Any) -> tuple[Array, Array, Array, Array]:
    """Return the quotes, the bids, the asks and the weights, each (count,)."""
    if (bid is None) != (ask is None) or (value is None and bid is None):
        raise InputError("calibrate needs value, or both bid and ask")
    if bid is None:
        quotes = bids = asks = column("value", value, count)
    else:
        bids, asks = column("bid", bid, count), column("ask", ask, count)
        quotes = (bids + asks) / 2 if value is None else column("value", value, count)
    own_weights = column("weights", 1.0 if weights is None else weights, count)
    if (own_weights < 0).any():
        raise InputError(f"weights has {np.nanmin(own_weights):g}; none may be negative")
    return quotes, bids, asks, own_weights


def _usable_quotes(
    fitted: Parameters, contracts: list[Contract], quotes: Array, weights: Array, tol: float | None, calendar: Calendar
) -> tuple[dict[int, Request], dict[int, str]]:
    """Return by position the request of each usable quote, and why each other one is left out.

    quotes: (3, n), the values, the bids and the asks.
    """
    model, state = model_in_years(fitted.model, calendar), fitted.state
    forwards = None if _FORWARD_PARAMETERS.intersection(fitted.names) else forwards_of(model, state)
    requests, left_out = {}, {}
    for k, contract in enumerate(contracts):
        try:
            own, option = with_option_in_years(model, contract, calendar)
            check_supported(own, option, DEFAULT_METHOD)
            request = request_for(own, option, state[None], tol, DEFAULT_METHOD, ())
            if len(state) == 2 and getattr(option, "exercise", "") == "american":
                looser = _AMERICAN_TOLERANCE if tol is None else 1
                request = replace(request, tolerance=looser * request.tolerance, insists_on_plan=True)
            value, bid, ask = quotes[:, k].tolist()
            fault = fault_of(option, value, bid, ask, state[0], forwards, request.tolerance)
        except InputError as problem:
            fault = str(problem)
        if fault or not 0 < weights[k] < np.inf:
            left_out[k] = fault or f"its weight is {weights[k]:g}"
        else:
            requests[k] = request
    named = "; ".join(abridged(f"at position {k}, {fault}" for k, fault in left_out.items()))
    if not requests:
        raise InputError(f"none of the quotes can be used: {named}")
    if left_out:
        warn(f"{len(left_out)} of {len(contracts)} quotes are left out: {named}", stacklevel=3)
    return requests, left_out
