"""One request for prices, from its valuation through refinement to its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.estimate import ITERATION_SHARE
from rbffd.accuracy.ladder import Gauge, Ladder
from rbffd.errors import InputError
from rbffd.finance.contracts.claim import Claim, payoff_of
from rbffd.finance.contracts.option import Option
from rbffd.finance.models import scales
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.models.breakpoints import with_breakpoints
from rbffd.finance.models.states import as_states
from rbffd.finance.results import sensitivities
from rbffd.finance.results.exercise_region import Intervals
from rbffd.finance.results.result import Result
from rbffd.finance.results.sensitivities import Shift
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.choice import valuation_of
from rbffd.finance.valuation.claim_solver import TIGHTEST_ACCURACY
from rbffd.finance.valuation.exercise import exercise_history
from rbffd.finance.valuation.level import Level
from rbffd.method import Method, filled_in

# Empirical: how closely iterations converge, where a difference over a small shift will magnify what they leave.
_ACCURACY_FOR_SHIFTS = 1e-9
_SHARE_FOR_SHIFTS = 1e-4  # of the relative tolerance


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `price`.

    greeks: those that not every result has.
    greek_tolerances: by name, for those that must meet one.
    needs_greeks: whether any will be read, so that a grid should be focused for them.
    """

    model: Model
    option: Option
    states: Array
    tolerance: float
    method: Method
    greeks: tuple[str, ...] = ()
    greek_tolerances: Mapping[str, float] = field(default_factory=dict)
    needs_greeks: bool = True

    @cached_property
    def shifts(self) -> dict[str, list[Shift]]:
        """For each Greek that moves a parameter."""
        names = [name for name in self.greeks if sensitivities.factor_of(self.model, name) is None]
        arguments = (self.states[0], self._deviations, self.option.maturity) if names else ()
        return {name: sensitivities.shifts(self.model, name, *arguments) for name in names}

    @cached_property
    def accuracy(self) -> float:
        """The error in the value that would leave every Greek within its tolerance too, if it were smooth."""
        implied = [tolerance * self.unit(name).min() for name, tolerance in self.greek_tolerances.items()]
        return min([self.tolerance, *implied])

    @cached_property
    def surveyed_model(self) -> Model:
        if self.model.constant_in_time:
            return self.model
        middle = np.median(self.states, axis=0)
        return with_breakpoints(self.model, middle, self.option.maturity, self._relative_accuracy)

    def unit(self, name: str) -> Array:
        """The change in what a Greek is a derivative by, over which the price changes entirely; shaped like it."""
        if name in self.shifts:
            return np.array([shift.size for shift in self.shifts[name]])
        deviations = self._deviations
        spots = deviations[: asset_count(self.model)]
        units = {"delta": spots, "gamma": spots**2, "cross_gamma": np.outer(deviations, deviations)}
        if name in sensitivities.ALWAYS:
            return units.get(name, np.array(self.option.maturity or 1.0))
        factor = sensitivities.factor_of(self.model, name)
        is_by_root = name == "vega" and self.model.factors[factor or 0].name == "variance"
        size = max(deviations[factor], abs(self.states[0, factor]))
        return np.array([np.sqrt(size) if is_by_root else size])

    def valuation(self) -> Valuation:
        method = self.method
        if self.shifts and not method.accuracy:
            accuracy = min(_ACCURACY_FOR_SHIFTS, _SHARE_FOR_SHIFTS * self._relative_accuracy)
            method = filled_in(method, accuracy=max(accuracy, TIGHTEST_ACCURACY))
        keeps_rights = bool(self.shifts.keys() - {"vega"})
        return valuation_of(
            self.surveyed_model, self.option, self.states, self.accuracy, method, keeps_rights=keeps_rights
        )

    def result(self) -> Result:
        watch = Stopwatch()
        solves = Solves(self, watch)
        return solves.result(self, solves.errors, watch)

    @property
    def _relative_accuracy(self) -> float:
        return self.accuracy / (payoff_of(self.option, self.model).magnitude(self.states) or 1.0)

    @cached_property
    def _deviations(self) -> Array:
        return scales.deviations(self.model, self.states[0], self.option.maturity)


class Solves:
    """The solves for a request.

    finest: the last of them.
    errors: by name, the estimates at the request's states of what has a tolerance.
    """

    def __init__(self, request: Request, watch: Stopwatch) -> None:
        self.request = request
        self.valuation = request.valuation()
        watch.lap("domain")
        self.ladder: Ladder[Level] | None = None
        names = ["value", *request.greek_tolerances]
        if not self.valuation.solvers or request.method.nodes:
            self.finest = self._solve(1.0, watch)
            self.errors = {name: self.error(name, request.states) for name in names}
            return

        def refocuses(pilot: Level) -> bool:
            focused = self.valuation.focused(pilot.function, for_greeks=bool(request.greek_tolerances))
            self.valuation = focused or self.valuation
            return focused is not None

        for pilot in (refocuses, None) if request.needs_greeks else (None,):
            self.ladder = Ladder(self.valuation)
            gauges = [self._gauge(name, request.states, watch) for name in names]
            if errors := self.ladder.climb(lambda level: self._solve(level, watch), gauges, gives_up=pilot):
                self.finest, self.errors = self.ladder.solves[-1], dict(zip(names, errors, strict=True))
                return

    def error(self, name: str, states: Array) -> Array:
        """The estimate (n, ...) for the value or a Greek."""
        if self.ladder:
            return self.ladder.error(self._gauge(name, states, Stopwatch()))
        reading = self.finest.read(name, states)
        if self.request.method.nodes:
            return np.full(reading.shape, np.nan)
        if name == "value":
            return np.full(reading.shape, self.valuation.error_without_refinement(states))
        # Without noise a Greek is exact, unless a kink lies near enough for the neglected noise to reach it.
        changes = [np.abs(self.finest.read(name, probe) - reading) for probe in self.valuation.probes(states)]
        error = np.max(changes, axis=0) + self.valuation.rounding / self.request.unit(name)
        if name == "vega":  # at a kink the value grows as the deviation, by its jump in slope over √(2π)
            spots = states[:, : error.shape[1]]
            error += self.error("delta", states) * np.abs(spots) * np.sqrt(self.request.option.maturity)
        return error

    def result(self, request: Request, errors: dict[str, Array], watch: Stopwatch) -> Result:
        """For the same request, or for one at other states."""
        finest, states, solution = self.finest, request.states, self.finest.function.solution
        tolerances = {"value": request.tolerance, **request.greek_tolerances}
        readings = {name: finest.read(name, states) for name in sensitivities.ALWAYS[1:]}
        readings["gamma"] = np.maximum(readings["gamma"], 0 if self._is_convex() else -np.inf)  # any less is noise
        watch.lap("evaluate")
        asked = {name: _by_asset(finest.read(name, states)) for name in request.greeks}
        if asked:
            watch.lap("greeks")
        misses = [
            f"the error estimate {errors[name].max():.1e} of {name} exceeds tol={tol:.1e}".replace(" of value", "")
            for name, tol in tolerances.items()
            if not errors[name].max() <= tol
        ]
        trouble = self.ladder.trouble if self.ladder else ""
        return Result(
            value=np.maximum(finest.greeks(states).value, 0),
            error=errors["value"],
            delta=_by_asset(readings["delta"]),
            gamma=_by_asset(readings["gamma"]),
            cross_gamma=readings["cross_gamma"],
            theta=readings["theta"],
            vega=asked.pop("vega", None),
            rho=asked.pop("rho", None),
            sensitivities=asked,
            converged=not misses,
            tol=request.tolerance,
            method=solution.method if solution else request.method,
            seconds=watch.seconds,
            condition=solution.space.condition if solution else None,
            _source=_Source(request, self),
            _trouble=f"{', and '.join(misses)}: {trouble}" if misses and trouble else "",
        )

    def at(self, states: Array) -> Result:
        """From these solves if they are good enough there, and else from new ones."""
        request = replace(self.request, states=states)
        latest = self.ladder.solves[-2:] if self.ladder else [self.finest]
        if (self.ladder or request.method.nodes) and all(each.function.covers(states) for each in latest):
            watch = Stopwatch()
            result = self.result(request, {name: self.error(name, states) for name in self.errors}, watch)
            if result.converged or request.method.nodes:
                return result
        return request.result()

    def _solve(self, level: float, watch: Stopwatch) -> Level:
        return Level(self.valuation, self.request.surveyed_model, level, self.request.shifts, watch)

    def _gauge(self, name: str, states: Array, watch: Stopwatch) -> Gauge[Level]:
        """Levels are compared at these states, and beside them."""
        request, valuation = self.request, self.valuation
        probes = valuation.probes(states)
        points = probes.reshape(-1, states.shape[1])

        def read(level: Level) -> Array:
            readings = level.read(name, points)
            watch.lap("evaluate")
            return readings.reshape(*probes.shape[:2], *readings.shape[1:])

        reserve = max(ITERATION_SHARE * request.accuracy, valuation.rounding)
        if name == "value":
            return Gauge(read, request.tolerance, valuation.convergence, reserve)
        tolerance = request.greek_tolerances.get(name, np.inf)
        return Gauge(read, tolerance, valuation.convergence.of_derivatives(), reserve / request.unit(name))

    def _is_convex(self) -> bool:
        model, claim = self.request.model, self.valuation.claim
        return model.scales and claim.payoff.is_convex and not (model.dividends or claim.corridor.levels)


@dataclass
class _Source:
    """What a result keeps. The solves stay behind when it is pickled, and are repeated if they are needed."""

    request: Request
    solves: Solves | None

    def __getstate__(self) -> dict[str, Any]:
        return {"request": self.request, "solves": None}

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return self._solved().at(as_states(self.request.model, state))

    def error(self, name: str) -> Array:
        return _by_asset(self._solved().error(name, self.request.states))

    def exercise_history(self) -> list[tuple[float, Intervals]]:
        request = self.request
        if not Claim.of(request.option, request.model).exercise.is_early or asset_count(request.model) > 1:
            raise InputError("an exercise boundary or region needs an American or Bermudan option on one asset")
        return exercise_history(
            request.surveyed_model, request.option, request.states[0], request.accuracy, request.method
        )

    @property
    def is_call(self) -> bool:
        return self.request.option.payoff == "call"

    def _solved(self) -> Solves:
        self.solves = self.solves or Solves(self.request, Stopwatch())
        return self.solves


def _by_asset(readings: Array) -> Array:
    return readings[:, 0] if readings.shape[1:] == (1,) else readings
