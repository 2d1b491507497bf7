"""Refuse, with the reason, each combination of model, contract and method that cannot be priced."""

from collections.abc import Iterator

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief, warn
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.market.dividends import dividends_until
from rbffd.finance.models.base import MAX_FACTORS, Factor, Model, asset_count, curves_of, has_jumps, has_positive_spots
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.heston import Heston
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.pde.jumps import has_lines_for_jumps, keeps_jumps_apart
from rbffd.method import DEFAULT_METHOD, Method, chosen_fields

MAX_RAINBOW_ASSETS = 5  # a maximum or a minimum needs a fine grid along each
# Larger requests would exhaust memory, or run for hours.
MAX_NODES = 1_000_000
MAX_NODES_WITH_JUMPS = 6000
MAX_NODE_STEPS = 2_000_000_000


def check_supported(model: Model, option: Option | Note, method: Method) -> None:
    """Raise an `InputError` unless `price` can be trusted with this combination."""
    checks.instance("model", model, Model)
    if not isinstance(option, Note):
        checks.instance("option", option, Option)
    checks.instance("method", method, Method)
    is_empty = isinstance(model.breakpoints, list | tuple) and not model.breakpoints
    if not is_empty and checks.numbers("breakpoints of the model", model.breakpoints).ndim == 0:
        raise InputError(f"breakpoints of the model is {brief(model.breakpoints)}; it must be a list of times")
    if isinstance(model.factors, Factor):
        raise InputError("factors of the model must be a tuple, even of one: write (Factor(...),) with the comma")
    assets = asset_count(model)
    _check_factors(model, assets)
    _check_variance(model, option)
    if isinstance(option, Note):
        _check_note(model, assets, option, method)
        return
    _check_underlying(model, assets, option)
    _check_method(model, option, method)
    if assets > MAX_FACTORS:
        _check_many_assets(assets, option, method)
    for what in _unsupported(model, assets, option):
        raise InputError(f"{what} is not supported")


def _check_factors(model: Model, assets: int) -> None:
    spots_come_first = assets > 0 and all([each.name == "spot" for each in model.factors[:assets]])
    if (len(model.factors) > MAX_FACTORS and type(model) is not MultiBlackScholes) or not spots_come_first:
        title = type(model).__name__
        raise InputError(f"model: {title} must have 1 to {MAX_FACTORS} factors, with those named 'spot' first")


def _check_many_assets(assets: int, option: Option, method: Method) -> None:
    if option.on in ("max", "min") and assets > MAX_RAINBOW_ASSETS:
        raise InputError(
            f"on is {option.on!r}, which takes at most {MAX_RAINBOW_ASSETS} assets; the model has {assets}"
        )
    if not isinstance(option.payoff, str):
        raise InputError(f"payoff: a table or a function takes at most {MAX_FACTORS} assets; the model has {assets}")
    _check_no_method(method, f"an option on more than {MAX_FACTORS} assets")


def _check_note(model: Model, assets: int, note: Note, method: Method) -> None:
    if len(note.initial) != assets:
        raise InputError(f"initial has {len(note.initial)} entries, but the model has {assets} assets")
    if assets > MAX_FACTORS:
        raise InputError(f"a note takes at most {MAX_FACTORS} assets; the model has {assets}")
    if assets > 1 and type(model) is not MultiBlackScholes:
        raise InputError("model: a note on several assets needs MultiBlackScholes")
    if assets == 1 and len(model.factors) > 1 and not (len(model.factors) == 2 and model.constant_in_time):
        raise InputError("model: a note on one asset takes one other factor at most, and then needs constant_in_time")
    if has_jumps(model) and not has_positive_spots(model):
        raise InputError("model: a note under a model with jumps needs a positive spot")
    _check_no_method(method, "a note")


def _check_no_method(method: Method, contract: str) -> None:
    if method is not DEFAULT_METHOD and (chosen := chosen_fields(method).keys() - {"max_nodes"}):
        raise InputError(f"method: {contract} has a method of its own, so leave out {', '.join(sorted(chosen))}")


def _check_underlying(model: Model, assets: int, option: Option) -> None:
    if option.weights is not None and len(option.weights) != assets:
        raise InputError(f"weights has {len(option.weights)} entries, but the model has {assets} assets")
    if assets > 1 and option.on == "spot" and not callable(option.payoff):
        raise InputError(f"on is 'spot', but the model has {assets} assets; use 'basket', 'max' or 'min'")
    if option.on != "basket" and (option.strike or 0) < 0 and model.factors[0].range != "real":
        raise InputError(f"strike is {option.strike:g}; it must not be negative")


def _check_variance(model: Model, option: Option | Note) -> None:
    """Refuse an implied total variance that falls, unless the price depends only on its value at maturity."""
    start = np.inf
    for curve in curves_of(model):
        start = min(start, curve.falls_from)
    if start >= option.maturity:
        return
    message = f"volatility: the implied total variance falls after t = {start:g}, which is an arbitrage"
    has_path = (
        isinstance(option, Note) or option.exercise != "european" or option.barrier or option.on.startswith("average")
    )
    if has_path or not isinstance(model, BlackScholes) or dividends_until(model.dividends, option.maturity):
        raise InputError(f"{message}; past that, only European options on one asset without dividends have a price")
    warn(f"{message}; the implied volatility at maturity is used throughout", stacklevel=4)


def _check_method(model: Model, option: Option, method: Method) -> None:
    if not method.nodes and (method.coordinates != "auto" or method.penalty):
        raise InputError(
            "nodes must be given with fixed coordinates or a fixed penalty, since refinement cannot see their error"
        )
    if method.bounds and method.coordinates == "auto":
        raise InputError("bounds needs coordinates 'linear', 'log' or 'exponential'")
    jumps = has_jumps(model)
    has_dense_jumps = jumps and not keeps_jumps_apart(model, method)
    if jumps and option.barrier and not has_lines_for_jumps(model, method):
        raise InputError(
            "a barrier under a model with jumps needs a positive spot, axis stencils and coordinates 'auto'"
        )
    if not (method.nodes or method.max_nodes):
        return
    most_nodes = MAX_NODES_WITH_JUMPS if has_dense_jumps else MAX_NODES
    for name in ("nodes", "max_nodes"):
        checks.number(name, getattr(method, name) or 0, most=most_nodes)
    checks.number("nodes times steps", (method.nodes or 0) * (method.steps or 0), most=MAX_NODE_STEPS)


def _unsupported(model: Model, assets: int, option: Option) -> Iterator[str]:
    """Yield a description of each feature of the option that this model cannot price."""
    barrier = option.barrier
    is_early = option.exercise != "european"
    is_digital = option.payoff in ("digital_call", "digital_put")
    jumps = has_jumps(model)
    dividends = dividends_until(model.dividends, option.maturity)
    if option.on.startswith("average"):
        if not isinstance(model, BlackScholes | Heston) or jumps:
            yield f"on: an Asian option under {type(model).__name__}"
        if is_early or option.payoff not in ("call", "put") or barrier:
            yield "on: an Asian option that is digital or no call or put, has a barrier or early exercise"
        if dividends:
            yield "dividends: an Asian option with discrete dividends"
    if is_digital and is_early:
        yield "exercise: early exercise of a digital (give its payoff as a table, or a barrier with a rebate)"
    if assets > 1:
        if barrier:
            yield "barrier: a barrier on several assets"
        if jumps or dividends:
            yield "model: jumps or discrete dividends on several assets"
        if not has_positive_spots(model):
            yield "model: several spots that are not positive"
    if barrier and barrier.knock == "in" and is_early and barrier.times is None and barrier.steps:
        yield "barrier: a knock-in with early exercise, whose levels step and are watched continuously,"
    if barrier and barrier.knock == "in" and is_early and dividends:
        yield "barrier: a knock-in with early exercise and dividends"
