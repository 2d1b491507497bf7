"""Which parameter each sensitivity moves, and by how much. It is a central difference of solves on the same nodes."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import InputError, brief, unknown
from rbffd.finance.market.curves import Curve
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.models.scales import effects, neighbourhood

ALWAYS = ("value", "delta", "gamma", "cross_gamma", "theta")
ON_REQUEST = {"vega": "volatility", "rho": "rate"}  # with the parameter that each moves
PREFIX = "model."  # for a parameter that has a Greek's name, as Heston's theta and rho have

# Empirical. They bear on these Greeks alone, and on no price.
_LEAST_SIZE = 0.05  # of a parameter whose own value says nothing of its scale, such as a rate of 0
_TRIAL = 1e-7  # of that size
_DISTANCES = np.array([-1.0, 0.0, 1.0])


class Shift(NamedTuple):
    """size: a change in the parameter, or in one entry of it, that would change the price entirely."""

    parameter: str
    entry: int
    value: float
    size: float


def checked(model: Model, given: object, what: str = "greeks") -> tuple[str, ...]:
    """The names of the Greeks that are asked for, beyond those that every result has."""
    if not isinstance(given, str | list | tuple | set):
        raise InputError(f"greeks is {brief(given)}; it must be a list of vega, rho, or parameters of the model")
    names: Iterable[str] = [given] if isinstance(given, str) else given
    if not names:
        return ()
    own = [*_parameters(model), *(factor.name for factor in model.factors[asset_count(model) :])]
    greeks = [*ALWAYS, *ON_REQUEST]
    known = [*greeks, *own, *(PREFIX + name for name in own)]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown(what, name, [*greeks, *(PREFIX + each if each in greeks else each for each in own)])
    return tuple(dict.fromkeys(name for name in names if name not in ALWAYS))


def factor_of(model: Model, name: str) -> int | None:
    """The factor by whose value today this Greek is a derivative, if it is one."""
    factors = [factor.name for factor in model.factors]
    candidates = ("variance", "volatility") if name == "vega" else () if name == "rho" else (name.removeprefix(PREFIX),)
    return next((factors.index(each) for each in candidates if each in factors), None)


def slope_factor(name: str, model: Model, states: Array) -> Array | float:
    """What the derivative by the second factor is multiplied by, for this Greek: vega is by the root of a variance."""
    return 2 * np.sqrt(states[:, 1]) if name == "vega" and model.factors[1].name == "variance" else 1.0


def shifts(model: Model, name: str, state: Array, deviation: Array, maturity: float) -> list[Shift]:
    """One for each entry of the parameter that this Greek moves."""
    parameter = ON_REQUEST.get(name, name.removeprefix(PREFIX))
    values = _parameters(model).get(parameter, [0.0] * (asset_count(model) if name == "vega" else 1))
    states = neighbourhood(model, state, deviation, _DISTANCES)
    halfway = np.array([maturity / 2])
    unmoved = effects(model, states, halfway, deviation, maturity)
    found = []
    for entry, value in enumerate(values):
        size = max(abs(value), _LEAST_SIZE)
        moved = effects(model.shifted(parameter, _TRIAL * size, entry), states, halfway, deviation, maturity)
        effect = float(np.abs(moved - unmoved).max()) / _TRIAL
        found.append(Shift(parameter, entry, value, size / max(effect, 1)))
    return found


def _parameters(model: Model) -> dict[str, list[float]]:
    """The public attributes that are numbers, curves, or tuples of them; each with a value for every entry."""
    found = {}
    for name in dir(model):
        value: Any = (
            None if name.startswith("_") or name in ("breakpoints", "times", "spots") else getattr(model, name, None)
        )
        if name == "correlation" and isinstance(value, tuple) and np.ndim(value) == 2:
            value = tuple(np.array(value)[np.triu_indices(len(value), 1)])
        if name == "volatility" and (callable(value) or np.ndim(value) == 2):
            value = 0.0  # a surface, which is moved in parallel
        entries = [
            each(0.0) if isinstance(each, Curve) else each for each in (value if isinstance(value, tuple) else [value])
        ]
        if entries and all(isinstance(each, Real) and not isinstance(each, bool) for each in entries):
            found[name] = entries
    return found
