"""One request for prices: the checked arguments of `price`, and the scales that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.contracts.claim import payoff_of
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.market.curves import Curve
from rbffd.finance.models import scales
from rbffd.finance.models.base import GriddedVolatility, Model, asset_count
from rbffd.finance.models.breakpoints import with_breakpoints
from rbffd.finance.models.validation import validated
from rbffd.finance.results import sensitivities
from rbffd.finance.results.buckets import BUCKETS, bucket_shifts
from rbffd.finance.results.sensitivities import Shift
from rbffd.method import Method


@dataclass(eq=False)
class Request:
    """The checked arguments of `price`.

    greeks: those that not every result has.
    greek_tolerances: by name, for those that must meet one.
    needs_greeks: whether any will be read, so that a grid should be focused for them.
    buckets: by parameter, as `bucket_positions` gives them. Those that are found by shifts are among the greeks too.
    insists_on_plan: whether a plan is to be used wherever one can serve, even if the pipeline would converge sooner.
    estimates_buckets: whether the adjoint is solved at several levels, for their errors.
    """

    model: Model
    option: Option | Note
    states: Array
    tolerance: float
    method: Method
    greeks: tuple[str, ...] = ()
    greek_tolerances: Mapping[str, float] = field(default_factory=dict)
    needs_greeks: bool = True
    buckets: Mapping[str, Array] | None = None
    insists_on_plan: bool = False
    estimates_buckets: bool = False

    def __post_init__(self) -> None:
        volatility, maturity = getattr(self.model, "volatility", None), self.option.maturity
        self.model = validated(self.model, self.states[0], maturity)
        if isinstance(volatility, Curve) and volatility.falls_from < maturity:  # which only a European may have
            if self.buckets and "volatility" in self.buckets:
                raise InputError("buckets: the implied total variance falls, so the volatility has none")
            self.model = checks.amended(self.model, volatility=volatility.implied(maturity))

    @property
    def shifts(self) -> dict[str, list[Shift]]:
        """The shifts of a parameter, by the name of each Greek that needs them."""
        return self._shifts if self.greeks else {}

    @cached_property
    def _shifts(self) -> dict[str, list[Shift]]:
        names = [name for name in self.greeks if sensitivities.factor_of(self.model, name) is None]
        arguments = (self.states[0], self._deviations, self.option.maturity) if names else ()
        return {
            name: (bucket_shifts if name.startswith(BUCKETS) else sensitivities.shifts)(self.model, name, *arguments)
            for name in names
        }

    @property
    def moves_the_drift(self) -> bool:
        """Whether a derivative may move the drift, so that a right of exercise that never pays must be kept."""
        if not (self.greeks or self.buckets):
            return False
        moved = {shifts[0].parameter for shifts in self.shifts.values() if shifts}.union(self.buckets or ())
        return not moved <= {"volatility", "correlation"}

    def with_shifted_buckets(self) -> "Request":
        """Return the request with its buckets among its Greeks, for a solver that has no adjoint."""
        names = [BUCKETS + name for name, positions in (self.buckets or {}).items() if (positions >= 0).any()]
        return replace(self, greeks=tuple(dict.fromkeys([*self.greeks, *names]))) if names else self

    @property
    def accuracy(self) -> float:
        """The error in the value that would leave every Greek within its tolerance too, if it were smooth."""
        if not self.greek_tolerances:
            return self.tolerance
        implied = [tolerance * self.unit(name).min() for name, tolerance in self.greek_tolerances.items()]
        return min([self.tolerance, *implied])

    @property
    def surveyed_model(self) -> Model:
        """The model, with the times at which its coefficients jump or bend located."""
        return self.model if self.model.constant_in_time else self._with_breakpoints

    @cached_property
    def _with_breakpoints(self) -> Model:
        middle = np.median(self.states, axis=0)
        model = with_breakpoints(self.model, middle, self.option.maturity, self.relative_accuracy)
        if self.buckets and isinstance(model, GriddedVolatility) and model.has_table:  # each row bends it, once moved
            return checks.amended(model, breakpoints=(*model.breakpoints, *model.times))
        return model

    def unit(self, name: str) -> Array:
        """Return the change in a Greek's variable over which the price changes entirely, shaped like the Greek."""
        if name in sensitivities.OF_SECOND_ORDER:
            by_volatility = self._unit_by_parameter(name)
            return by_volatility * (self.unit("delta") if name == "vanna" else by_volatility)
        if name not in sensitivities.ALWAYS:
            return self._unit_by_parameter(name)
        deviations = self._deviations
        spots = deviations[: asset_count(self.model)]
        units = {"delta": spots, "gamma": spots**2, "cross_gamma": np.outer(deviations, deviations)}
        return units.get(name, np.array(self.option.maturity or 1.0))

    def _unit_by_parameter(self, name: str) -> Array:
        if name in self.shifts:
            return np.array([shift.size for shift in self.shifts[name]])
        factor = sensitivities.factor_of(self.model, name)
        is_by_root = name in sensitivities.BY_VOLATILITY and self.model.factors[factor or 0].name == "variance"
        size = max(self._deviations[factor], abs(self.states[0, factor]))
        return np.array([np.sqrt(size) if is_by_root else size])

    def misses(self, errors: Mapping[str, Array]) -> str:
        """Return a message that names the error estimates over their tolerances; empty if there are none."""
        return ", and ".join(
            f"the error estimate {errors[name].max():.1e} of {name} exceeds tol={tol:.1e}".replace(" of value", "")
            for name, tol in {"value": self.tolerance, **self.greek_tolerances}.items()
            if not errors[name].max() <= tol
        )

    @property
    def relative_accuracy(self) -> float:
        return self.accuracy / (payoff_of(self.option, self.model).magnitude(self.states) or 1.0)

    @cached_property
    def _deviations(self) -> Array:
        return scales.deviations(self.model, self.states[0], self.option.maturity)
