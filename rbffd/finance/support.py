"""Which contracts a model can price. Everything else is refused here, with the reason."""

from rbffd import checks
from rbffd.errors import InputError, brief
from rbffd.finance.contracts import Option
from rbffd.finance.forward import dividends_until
from rbffd.finance.model import Model, asset_count
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.method import Method

MAX_FACTORS = 3
MAX_NODES, MAX_NODES_WITH_JUMPS, MAX_NODE_STEPS = 1_000_000, 6000, 2_000_000_000


def check_supported(model: Model, option: Option, method: Method) -> None:
    """Raise an `InputError` unless `price` can be trusted with this combination."""
    for name, given, kind in (("model", model, Model), ("option", option, Option), ("method", method, Method)):
        if not isinstance(given, kind):
            raise InputError(f"{name} is {brief(given)}; it must be an rbffd.{kind.__name__}")
    assets, title, barrier = asset_count(model), type(model).__name__, option.barrier
    if not 0 < len(model.factors) <= MAX_FACTORS or any(
        each.name != "spot" for each in model.factors[: max(assets, 1)]
    ):
        raise InputError(f"model: {title} must have 1 to {MAX_FACTORS} factors, with those named 'spot' first")
    if option.weights is not None and len(option.weights) != assets:
        raise InputError(f"weights has {len(option.weights)} entries, but the model has {assets} assets")
    if assets > 1 and option.on == "spot":
        raise InputError(f"on is 'spot', but the model has {assets} assets; use 'basket', 'max' or 'min'")
    if option.on != "basket" and (option.strike or 0) < 0 and model.factors[0].range != "real":
        raise InputError(f"strike is {option.strike:g}; it must not be negative")
    if not method.nodes and (method.coordinates != "auto" or method.penalty):
        raise InputError(
            "nodes must be given with fixed coordinates or a fixed penalty, whose error refining cannot see"
        )
    if method.bounds and method.coordinates == "auto":
        raise InputError("bounds needs coordinates 'linear', 'log' or 'exponential'")

    early, digital = option.exercise != "european", option.payoff.startswith("digital")
    asian, jumps = option.on.startswith("average"), model.jumps(float("inf")) is not None
    for name in ("nodes", "max_nodes"):
        checks.number(name, getattr(method, name) or 0, most=MAX_NODES_WITH_JUMPS if jumps else MAX_NODES)
    checks.number("nodes times steps", (method.nodes or 0) * (method.steps or 0), most=MAX_NODE_STEPS)
    dividends = bool(dividends_until(model, option.maturity))
    for refused, what in (
        (asian and (not isinstance(model, BlackScholes) or jumps), f"on: an Asian option under {title}"),
        (
            asian and (early or digital or barrier),
            "on: an Asian option that is digital, has a barrier or early exercise",
        ),
        (asian and dividends, "dividends: an Asian option with discrete dividends"),
        (digital and early, "exercise: early exercise of a digital (a one-touch is a barrier with a rebate)"),
        (barrier and assets > 1, "barrier: a barrier on several assets"),
        (barrier and jumps, "barrier: a barrier under a model with jumps"),
        (
            barrier and barrier.knock == "in" and early and dividends,
            "barrier: a knock-in with early exercise and dividends",
        ),
        ((jumps or dividends) and assets > 1, "model: jumps or discrete dividends on several assets"),
        (assets > 1 and model.factors[0].range != "positive", "model: several spots that are not positive"),
    ):
        if refused:
            raise InputError(f"{what} is not supported")
