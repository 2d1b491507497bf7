"""The names of the Greeks, and the shift of a parameter behind each that is a difference of solves."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief, unknown
from rbffd.finance.market.curves import Curve
from rbffd.finance.models.base import GriddedVolatility, Model, asset_count
from rbffd.finance.models.scales import effects, neighbourhood

ALWAYS = ("value", "delta", "gamma", "cross_gamma", "theta")
ON_REQUEST = {"vega": "volatility", "rho": "rate"}  # with the parameter that each moves
OF_SECOND_ORDER = {"vanna": "delta", "volga": "vega"}  # with the Greek of which each is the vega
BY_VOLATILITY = ("vega", *OF_SECOND_ORDER)
PREFIX = "model."  # for a parameter that has a Greek's name, as Heston's theta and rho have

# Empirical. They bear on these Greeks alone, and on no price.
_LEAST_SIZE = 0.05  # of a parameter whose own value says nothing of its scale, such as a rate of 0
_TRIAL = 1e-7  # the share of its size by which a parameter is moved, to measure its effect on the coefficients


class Shift(NamedTuple):
    """A direction in which a model is moved, for a derivative by one entry of a parameter.

    value: that entry today. size: its scale, a change over which the price would change entirely.
    of: what is differentiated by it: "value", "delta" or "vega".
    bucket: if only one point of a curve or a table is moved, or one dividend, its position.
    """

    parameter: str
    entry: int
    value: float
    size: float
    of: str = "value"
    bucket: int | None = None

    def applied(self, model: Model, step: float) -> Model:
        """Return the model moved by `step`."""
        if self.bucket is None:
            return model.shifted(self.parameter, step, self.entry)
        if self.parameter == "dividends":
            dividend = model.dividends[self.bucket]
            changed = checks.amended(dividend, **{"cash" if dividend.cash else "proportion": dividend.amount + step})
            return model._with(dividends=_replaced(tuple(model.dividends), self.bucket, changed))
        if isinstance(model, GriddedVolatility) and self.parameter == "volatility":
            return model.with_entry_moved(self.bucket, step)
        given = getattr(model, self.parameter)
        curve = given[self.entry] if isinstance(given, tuple) else given
        curve = Curve(curve.times, _replaced(curve.values, self.bucket, curve.values[self.bucket] + step), curve.kind)
        return model._with(
            **{self.parameter: _replaced(given, self.entry, curve) if isinstance(given, tuple) else curve}
        )


def _replaced(entries: tuple[Any, ...], position: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:position], entry, *entries[position + 1 :])


def checked(model: Model, given: object, what: str = "greeks") -> tuple[str, ...]:
    """Check the names of Greeks, and return them without repeats and without those that every result has."""
    if not isinstance(given, str | list | tuple | set):
        raise InputError(f"greeks is {brief(given)}; it must be a list of vega, rho, or parameters of the model")
    names: Iterable[str] = [given] if isinstance(given, str) else given
    if not names:
        return ()
    own = [*parameters_of(model), *(factor.name for factor in model.factors[asset_count(model) :])]
    greeks = [*ALWAYS, *ON_REQUEST, *OF_SECOND_ORDER]
    known = [*greeks, *own, *(PREFIX + name for name in own)]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown(what, name, [*greeks, *(PREFIX + each if each in greeks else each for each in own)])
        if name in OF_SECOND_ORDER and asset_count(model) > 1:
            raise InputError(f"{what}: {name} is for models of one asset")
    return tuple(dict.fromkeys(name for name in names if name not in ALWAYS))


def factor_of(model: Model, name: str) -> int | None:
    """Return the position of the factor by which this Greek is a derivative, or None if it is by a parameter."""
    factors = [factor.name for factor in model.factors]
    own = () if name == "rho" else (name.removeprefix(PREFIX),)
    candidates = ("variance", "volatility") if name in BY_VOLATILITY else own
    return next((factors.index(each) for each in candidates if each in factors), None)


def by_factor(name: str, factor: str, today: Array, slope: Array, cross: Array, curvature: Array) -> Array:
    """Return a Greek from the derivatives by a factor, by it and the spot, and twice by it; or its error from theirs.

    factor, today: the factor's name and values. Vega, vanna and volga are by the square root of a variance.
    """
    if name in BY_VOLATILITY and factor == "variance":
        root = np.sqrt(today)
        slope, cross, curvature = 2 * root * slope, 2 * root * cross, 4 * today * curvature + 2 * slope
    return cross if name == "vanna" else curvature if name == "volga" else slope


def shifts(model: Model, name: str, state: Array, deviation: Array, maturity: float) -> list[Shift]:
    """Return a shift for each entry of the parameter that this Greek moves."""
    parameter = "volatility" if name in BY_VOLATILITY else ON_REQUEST.get(name, name.removeprefix(PREFIX))
    values = parameters_of(model).get(parameter, [0.0] * (asset_count(model) if name in BY_VOLATILITY else 1))
    states = neighbourhood(model, state, deviation, np.array([-1.0, 0.0, 1.0]))
    halfway = np.array([maturity / 2])
    unmoved = effects(model, states, halfway, deviation, maturity)
    found = []
    for entry, value in enumerate(values):
        size = max(abs(value), _LEAST_SIZE)
        moved = effects(model.shifted(parameter, _TRIAL * size, entry), states, halfway, deviation, maturity)
        effect = float(np.abs(moved - unmoved).max()) / _TRIAL
        if name in OF_SECOND_ORDER and value == 0 and effect > _TRIAL**0.5:  # a surface, whose level is the size
            value = size = size / effect
            effect = 1.0
        found.append(Shift(parameter, entry, value, size / max(effect, 1), OF_SECOND_ORDER.get(name, "value")))
    return found


def _today(value: Any) -> Any:
    return value if not isinstance(value, Curve) else value.values[0] if value.has_dates else value(0.0)


def parameters_of(model: Model) -> dict[str, list[float]]:
    """Return today's values of each public attribute that is a number, a curve, or a tuple of those."""
    found = {}
    for name in dir(model):
        if name.startswith("_") or name in ("breakpoints", "times", "spots", *model._not_parameters):
            continue
        value: Any = getattr(model, name, None)
        if name == "correlation" and isinstance(value, tuple) and np.ndim(value) == 2:
            value = tuple(np.array(value)[np.triu_indices(len(value), 1)])
        if name == "volatility" and (callable(value) or np.ndim(value) == 2):
            value = 0.0  # a surface, which is moved in parallel
        entries = [_today(each) for each in (value if isinstance(value, tuple) else [value])]
        if entries and all(isinstance(each, Real) and not isinstance(each, bool) for each in entries):
            found[name] = entries
    return found
