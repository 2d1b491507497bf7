"""The parameters that are fitted, as one vector."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError, brief, unknown
from rbffd.finance.models.base import GriddedVolatility, Model, SingleAsset, asset_count
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.models.sabr import SABR
from rbffd.finance.results.buckets import buckets_of
from rbffd.finance.results.sensitivities import PREFIX, Shift, parameters_of
from rbffd.finance.smile.surface import ImpliedSurface

_POSITIVE = (1e-4, math.inf)  # at 0 itself, a price may not feel the parameter, which could then never leave it
_ANY = (-math.inf, math.inf)
_RANGES_IN_ANY_MODEL = dict.fromkeys(("volatility", "dividends"), _POSITIVE)
_RANGES = {
    **_RANGES_IN_ANY_MODEL,
    **dict.fromkeys(("kappa", "theta", "sigma", "nu", "jump_intensity"), _POSITIVE),
    **dict.fromkeys(("rho", "correlation"), (-1.0, 1.0)),
    **{"beta": (0.0, 1.0), "exponent": (-4.0, 4.0), "jump_mean": (-10.0, 10.0), "jump_volatility": (0.0, 2.0)},
}
_LEAST_SIZE = 0.05  # of a parameter whose own value says nothing of its scale, such as a yield of 0


class Parameters:
    """The vector of every value of each named parameter; a curve or a table has several.

    shifts: one for each entry. factors: for each entry that is part of the state, the position of its factor.
    start: (n,). bounds: (2, n).
    """

    def __init__(self, model: Model, state: Array, names: object, bounds: Mapping[str, Any] | None) -> None:
        if not isinstance(names, str | list | tuple) or not names:
            raise InputError(f"parameters is {brief(names)}; it must list the names of those to fit")
        self.model, self.state = model, state
        factors = {each.name: axis for axis, each in enumerate(model.factors) if axis >= asset_count(model)}
        known = [*parameters_of(model), *factors, *["dividends"] * bool(model.dividends)]
        if isinstance(model, GriddedVolatility) and (isinstance(model, ImpliedSurface) or not model.has_table):
            known.remove("volatility")
        listed = [names] if isinstance(names, str) else names
        self.names = list(dict.fromkeys(str(each).removeprefix(PREFIX) for each in listed))
        self.shifts: list[Shift] = []
        self.factors: dict[int, int] = {}
        for name in self.names:
            if name not in known:
                raise unknown(f"parameters of {type(model).__name__}", name, known)
            if name in factors:
                self.factors[len(self.shifts)] = factors[name]
                self.shifts.append(Shift(name, 0, state[factors[name]], 1.0))
            else:
                self.shifts += buckets_of(model, name)
        self.bounds = self._bounds(bounds or {})
        self.start = np.array([each.value for each in self.shifts], dtype=float).clip(*self.bounds)

    def model_at(self, vector: Array) -> tuple[Model, Array]:
        """Return the model and the state (factors,) that have these parameters."""
        model, state = self.model, self.state.copy()
        for k, (shift, value) in enumerate(zip(self.shifts, vector.tolist(), strict=True)):
            if k in self.factors:
                state[self.factors[k]] = value
            else:
                model = shift.applied(model, value - shift.value)
        # A dataclass's constructor may check the new values, and derive others from them.
        if getattr(vars(type(model)).get("__dataclass_params__"), "init", False):
            model = dataclasses.replace(model)  # type: ignore[type-var]
        return model, state

    def sizes(self, vector: Array) -> Array:
        """Return the scale of each entry, against which its changes are measured."""
        return np.maximum(np.abs(vector), _LEAST_SIZE)

    def coordinates(self, vector: Array, origin: Array) -> Array:
        """Return the optimiser's coordinates, which are 1 at the origin, and logarithmic for a positive parameter."""
        is_positive = self.bounds[0] > 0
        ratios = np.where(is_positive, vector, 1.0) / np.where(is_positive, origin, 1.0)
        return 1 + np.where(is_positive, np.log(ratios), (vector - origin) / self._units(origin))

    def vector_at(self, coordinates: Array, origin: Array) -> Array:
        """Return the parameters at these `coordinates`."""
        moves, is_positive = coordinates - 1, self.bounds[0] > 0
        vector = np.where(is_positive, origin * np.exp(moves * is_positive), origin + moves * self._units(origin))
        return vector.clip(*self.bounds)

    def by_coordinates(self, vector: Array, origin: Array) -> Array:
        """Return the derivative of each entry by its coordinate."""
        return np.where(self.bounds[0] > 0, vector, self._units(origin))

    def _units(self, origin: Array) -> Array:
        """Return the unit of each linear coordinate: the entry's size, or a quarter of its range, up to 1."""
        widths = self.bounds[1] - self.bounds[0]
        return np.maximum(self.sizes(origin), np.where(np.isfinite(widths), np.minimum(widths / 4, 1.0), 0.0))

    def by_name(self, vector: Array) -> dict[str, Any]:
        """Return a number for each parameter, or a flat array if it has several values."""
        found = {name: vector[[each.parameter == name for each in self.shifts]] for name in self.names}
        return {name: float(each[0]) if len(each) == 1 else each for name, each in found.items()}

    def _bounds(self, given: Any) -> Array:
        """Return the bounds (2, n) that both the model and the user allow."""
        if not isinstance(given, Mapping):
            raise InputError(f"bounds is {brief(given)}; it must be a dict from parameters to pairs (lower, upper)")
        is_built_in = isinstance(self.model, SingleAsset | SABR | MultiBlackScholes)
        ranges = {name: (_RANGES if is_built_in else _RANGES_IN_ANY_MODEL).get(name, _ANY) for name in self.names}
        for k, axis in self.factors.items():
            ranges[self.shifts[k].parameter] = _ANY if self.model.factors[axis].range == "real" else _POSITIVE
        for name, pair in given.items():
            name = checks.choice("a key of bounds", str(name).removeprefix(PREFIX), self.names)
            if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
                raise InputError(
                    f"bounds of {name} is {brief(pair)}; it must be (lower, upper), and either may be None"
                )
            lower, upper = (
                own if each is None or each in _ANY else checks.number(f"a bound of {name}", each)
                for each, own in zip(pair, ranges[name], strict=True)
            )
            ranges[name] = lower, upper = max(lower, ranges[name][0]), min(upper, ranges[name][1])
            if not lower < upper:
                raise InputError(
                    f"bounds of {name} is {brief(pair)}, which leaves no room; to fix it, leave it out of parameters"
                )
        return np.array([ranges[each.parameter] for each in self.shifts]).T
