"""Reading the quotes of a calibration, and finding those that no model could give."""

from contextlib import suppress
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError, brief
from rbffd.finance.contracts.option import Option
from rbffd.finance.implied.quotes import as_numbers
from rbffd.finance.models.base import Model, SingleAsset, asset_count, has_positive_spots
from rbffd.finance.models.forwards import Forwards
from rbffd.finance.smile.forward_equation import ForwardCurve


def column(name: str, given: Any, count: int) -> Array:
    """Return one number for each of `count` options, with NaN for what is missing."""
    with suppress(TypeError, ValueError):
        numbers = as_numbers(given)
        if numbers.shape in ((count,), (count, 1)) or (numbers.size == 1 and name == "weights"):
            return np.full(count, numbers.ravel())
    raise InputError(f"{name} is {brief(given)}; it must list a number for each of the {count} options")


def is_vanilla(option: Any) -> bool:
    return (
        isinstance(option, Option) and option.payoff in ("call", "put") and option.on == "spot" and not option.barrier
    )


def fault_of(
    option: Any, value: float, bid: float, ask: float, spot: float, forwards: ForwardCurve | None, tol: float
) -> str:
    """Return why no model could give this quote, or "" if one might.

    bid, ask: the value itself, if there are none. forwards: None if they are unknown, or are being fitted.
    """
    if not np.isfinite([value, bid, ask]).all():
        return "the quote is missing or not a number"
    if bid > ask:
        return f"the quote is crossed: its bid, {bid:g}, is over its ask, {ask:g}"
    if option.maturity == 0:
        return "the option has expired"
    if isinstance(getattr(option, "payoff", None), str) and ask < 0:
        return f"the quote, {ask:g}, is negative"
    if not is_vanilla(option):
        return ""
    sign, least, most = 1 if option.payoff == "call" else -1, 0.0, np.inf
    if option.exercise == "american" and not option.exercise_from:
        least = sign * (spot - option.strike)
    if forwards:
        maturity = np.array(option.maturity)
        discount, forward = float(forwards.discount(maturity)), float(np.exp(forwards.log_forward(maturity)))
        least = max(least, sign * discount * (forward - option.strike))
        most = max(spot, discount * forward) if sign > 0 else max(discount, 1) * option.strike
    if ask < least - tol:
        return f"the quote, {ask:g}, is under the intrinsic value, {least:g}"
    if bid > most + tol:
        return f"the quote, {bid:g}, is over the most that such an option can be worth, {most:g}"
    return "the quote is 0" if ask == 0 else ""


def forwards_of(model: Model, state: Array) -> ForwardCurve | None:
    """Return the forward curve; None if it depends on more than the model's curves, or if dividends exhaust it."""
    if not (type(model).__module__.startswith("rbffd.") and isinstance(model, SingleAsset)):
        if not model.constant_in_time or asset_count(model) > 1 or not has_positive_spots(model):
            return None
        if not Forwards(model, 1.0, np.outer([0.5, 1.0, 2.0], state), np.arange(len(state)) == 0).is_exact:
            return None
    with suppress(InputError):
        return ForwardCurve(model, state)
    return None
