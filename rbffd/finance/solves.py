"""Prices by the general pipeline, for a request that no plan can hold or that names a method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.accuracy import balance
from rbffd.accuracy.estimate import ITERATION_SHARE
from rbffd.accuracy.levels import PAUSED, Levels, Quantity
from rbffd.errors import InputError, SolveError
from rbffd.finance.contracts.exercise import exercise_of
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import asset_count
from rbffd.finance.models.states import as_states
from rbffd.finance.request import Request
from rbffd.finance.results import sensitivities
from rbffd.finance.results.result import Intervals, Result
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.choice import valuation_of
from rbffd.finance.valuation.exercise import exercise_history
from rbffd.finance.valuation.level import Level
from rbffd.method import filled_in
from rbffd.pipeline.scheme import TIGHTEST_ACCURACY

# Empirical: how closely iterations converge, where a difference over a small shift will magnify what they leave.
_ACCURACY_FOR_SHIFTS = 1e-9
_SHARE_FOR_SHIFTS = 1e-4  # of the relative tolerance


def valuation_for(request: Request) -> Valuation:
    """Return the claims, grids and schemes by which the pipeline values a request."""
    method = request.method
    assert isinstance(request.option, Option)
    if request.shifts and not method.accuracy:
        accuracy = min(_ACCURACY_FOR_SHIFTS, _SHARE_FOR_SHIFTS * request.relative_accuracy)
        method = filled_in(method, accuracy=max(accuracy, TIGHTEST_ACCURACY))
    model, keeps_rights = request.surveyed_model, request.moves_the_drift
    return valuation_of(model, request.option, request.states, request.accuracy, method, keeps_rights=keeps_rights)


def by_pipeline(request: Request) -> Result:
    watch = Stopwatch()
    solves = Solves(request, watch)
    return solves.result(request, solves.errors, watch)


class Solves:
    """The solves for a request, refined until they meet its tolerances.

    finest: the last of them.
    errors: by name, the estimates at the request's states of what has a tolerance.
    """

    def __init__(self, request: Request, watch: Stopwatch) -> None:
        self.request = request
        self.valuation = valuation_for(request)
        watch.lap("domain")
        self.refinement: Levels[Level] | None = None
        names = ["value", *request.greek_tolerances]
        if not self.valuation.solvers or request.method.nodes:
            self.finest = self._solve(self.valuation, 1.0, watch)
            self.errors = {name: self.error(name, request.states) for name in names}
            return
        errors = self._refined(names, watch, may_focus=request.needs_greeks) or self._refined(names, watch)
        assert self.refinement
        if self.refinement.shortfall == PAUSED:
            errors = self._refined_in_balance(self.refinement, names, watch)
        self.finest = self.refinement.solves[-1]
        self.errors = dict(zip(names, errors, strict=True))
        if self._stagnation:
            self.errors = {name: self.error(name, request.states) for name in names}

    @property
    def _stagnation(self) -> str:
        return self.valuation.solvers[0].scheme.discretization.stagnation(order=2) if self.refinement else ""

    def error(self, name: str, states: Array) -> Array:
        """Return the error estimate (n, ...) of the value or a Greek."""
        if self._stagnation:
            return np.full(self.finest.read(name, states).shape, np.inf)
        if self.refinement:
            return self.refinement.error(self._quantity(name, states, Stopwatch()))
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
        """Read the result of the same request, or of one at other states."""
        finest, states, solution = self.finest, request.states, self.finest.function.solution
        readings = {name: finest.read(name, states) for name in sensitivities.ALWAYS[1:]}
        readings["gamma"] = np.maximum(
            readings["gamma"], 0 if self.valuation.claim.is_convex_under(request.model) else -np.inf
        )  # any less is noise
        watch.lap("evaluate")
        asked = {name: _by_asset(finest.read(name, states)) for name in request.greeks}
        if asked:
            watch.lap("greeks")
        misses = request.misses(errors)
        shortfall = self._stagnation or (self.refinement.shortfall if self.refinement else "")
        return Result(
            value=np.maximum(finest.greeks(states).value, self.valuation.claim.payoff.least),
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
            _shortfall=f"{misses}: {shortfall}" if misses and shortfall else "",
        )

    def at(self, states: Array) -> Result:
        """Return the result at other states: from these solves if they are good enough there, else from new ones."""
        request = replace(self.request, states=states)
        latest = self.refinement.solves[-2:] if self.refinement else [self.finest]
        if (self.refinement or request.method.nodes) and all(each.function.covers(states) for each in latest):
            watch = Stopwatch()
            result = self.result(request, {name: self.error(name, states) for name in self.errors}, watch)
            if result.converged or request.method.nodes:
                return result
        return by_pipeline(request)

    def _refined(
        self, names: list[str], watch: Stopwatch, *, may_focus: bool = False, aim: float | None = None
    ) -> list[Array]:
        """Refine from the first level, and return the errors; or none, if the first solve led to a better grid."""
        valuation = self.valuation
        self.refinement = Levels(
            valuation,
            lambda level: self._solve(valuation, level, watch),
            [self._quantity(name, self.request.states, watch) for name in names],
            aim,
            gives_up=self._refocuses if may_focus else None,
            pauses_before=None if aim else valuation.is_worth_balancing,
        )
        return self.refinement.errors

    def _refocuses(self, pilot: Level) -> bool:
        focused = self.valuation.focused(pilot.function, for_greeks=bool(self.request.greek_tolerances))
        self.valuation = focused or self.valuation
        return focused is not None

    def _refined_in_balance(self, paused: Levels[Level], names: list[str], watch: Stopwatch) -> list[Array]:
        """Find which directions hold the errors of a paused refinement, and begin again with those finer."""
        valuation, states = self.valuation, self.request.states
        quantities = [self._quantity(name, states, watch) for name in names]
        readings = [quantity.read(paused.solves[-1]) for quantity in quantities]

        def change(level: float, proportions: balance.Balance) -> float:
            other = self._solve(valuation.balanced(proportions), level, watch)
            pairs = zip(quantities, readings, strict=True)
            return max(np.abs(quantity.read(other) - reading).max() / quantity.tolerance for quantity, reading in pairs)

        ratio = valuation.convergence.least_ratio
        try:
            aim, proportions = balance.cheapest(change, paused.levels[-1], ratio, states.shape[1])
        except SolveError:  # a lopsided grid can be unstable where an even one is not
            aim, proportions = paused.levels[-1] * ratio, balance.Balance()
        self.valuation = valuation.balanced(proportions)
        return self._refined(names, watch, aim=aim)

    def _solve(self, valuation: Valuation, level: float, watch: Stopwatch) -> Level:
        return Level(valuation, self.request.surveyed_model, level, self.request.shifts, watch)

    def _quantity(self, name: str, states: Array, watch: Stopwatch) -> Quantity[Level]:
        """Return the value or a Greek as a quantity that refinement compares, at these states and beside them."""
        request, valuation = self.request, self.valuation
        probes = valuation.probes(states)
        points = probes.reshape(-1, states.shape[1])

        def read(level: Level) -> Array:
            readings = level.read(name, points)
            watch.lap("evaluate")
            return readings.reshape(*probes.shape[:2], *readings.shape[1:])

        reserve = max(ITERATION_SHARE * request.accuracy, valuation.rounding)
        if name == "value":
            return Quantity(read, request.tolerance, valuation.convergence, reserve)
        tolerance = request.greek_tolerances.get(name, np.inf)
        return Quantity(read, tolerance, valuation.convergence.of_derivatives(), reserve / request.unit(name))


@dataclass
class RequestSource:
    """The part of a result's source that needs only its request: the exercise boundary has a solve of its own."""

    request: Request

    def exercise_history(self) -> list[tuple[float, Intervals]]:
        request = self.request
        if (
            isinstance(request.option, Note)
            or not exercise_of(request.option).is_early
            or asset_count(request.model) > 1
        ):
            raise InputError("an exercise boundary or region needs an American or Bermudan option on one asset")
        return exercise_history(
            request.surveyed_model, request.option, request.states[0], request.accuracy, request.method
        )

    @property
    def is_call(self) -> bool:
        option = self.request.option
        if isinstance(option, Note):
            raise InputError("a note has no exercise boundary")
        if not isinstance(option.payoff, str):
            raise InputError("a payoff without a strike may have several boundaries; use exercise_region")
        return option.payoff == "call"


@dataclass
class _Source(RequestSource):
    """What a result keeps of its solves. They stay behind when it is pickled, and are repeated if they are needed."""

    solves: Solves | None

    def __getstate__(self) -> dict[str, Any]:
        return {"request": self.request, "solves": None}

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return self._solved().at(as_states(self.request.model, state))

    def error(self, name: str) -> Array:
        return _by_asset(self._solved().error(name, self.request.states))

    def _solved(self) -> Solves:
        self.solves = self.solves or Solves(self.request, Stopwatch())
        return self.solves


def _by_asset(readings: Array) -> Array:
    return readings[:, 0] if readings.shape[1:] == (1,) else readings
