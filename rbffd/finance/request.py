"""One request for prices, from its valuation through refinement to its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.ladder import Ladder
from rbffd.errors import InputError
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.models.states import as_states
from rbffd.finance.results.exercise_boundary import exercise_boundary
from rbffd.finance.results.result import Result
from rbffd.finance.results.sensitivities import Sensitivities
from rbffd.finance.results.solved import Solved
from rbffd.finance.results.value_function import ValueFunction
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.choice import valuation_of
from rbffd.method import Method


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `price`."""

    model: Model
    option: Option
    states: Array
    tolerance: float
    method: Method
    greeks: tuple[str, ...] = ()

    def valuation(self) -> Valuation:
        keeps_rights = "rho" in self.greeks
        return valuation_of(
            self.model, self.option, self.states, self.tolerance, self.method, keeps_rights=keeps_rights
        )

    def result(self) -> Result:
        watch = Stopwatch()
        solves = Solves(self, watch)
        return solves.result(self.states, solves.error, watch)


class Solves:
    """The solves for a request.

    finest, level: the last of them, and its level of refinement.
    error: (n,), the estimate at the request's states.
    """

    def __init__(self, request: Request, watch: Stopwatch) -> None:
        self.request = request
        self.valuation = valuation = request.valuation()
        self.ladder: Ladder[ValueFunction] = Ladder(valuation, request.tolerance)
        watch.lap("domain")

        def solve(level: float) -> ValueFunction:
            return valuation.solve(request.model, level, watch)

        if valuation.solvers and not request.method.nodes:
            self.error = self.ladder.climb(solve, self._reader(request.states, watch))
            self.level, self.finest = self.ladder.levels[-1], self.ladder.solves[-1]
        else:
            self.error = self._error_without_refinement(request.states)
            self.level, self.finest = 1.0, solve(1.0)

    def result(self, states: Array, error: Array, watch: Stopwatch) -> Result:
        request, claim, solution = self.request, self.valuation.claim, self.finest.solution
        greeks = self.finest.greeks(states)
        spots = slice(asset_count(request.model))
        gamma = greeks.gamma[:, spots]
        if (
            request.model.scales
            and not request.model.dividends
            and not claim.corridor.levels
            and claim.payoff.is_convex
        ):
            gamma = np.maximum(gamma, 0)  # the price is convex, so anything less is noise
        watch.lap("evaluate")

        def revalue(model: Model) -> Array:
            return self.valuation.solve(model, self.level, Stopwatch()).values(states)

        sensitivities = Sensitivities(request.model, claim, states, revalue)
        vega = _by_asset(sensitivities.vega(greeks, solution is None)) if "vega" in request.greeks else None
        rho = sensitivities.rho() if "rho" in request.greeks else None
        if request.greeks:
            watch.lap("greeks")
        return Result(
            value=np.maximum(greeks.value, 0),
            error=error,
            delta=_by_asset(greeks.delta[:, spots]),
            gamma=_by_asset(gamma),
            theta=greeks.theta,
            vega=vega,
            rho=rho,
            converged=bool(error.max() <= request.tolerance),
            tol=request.tolerance,
            method=solution.method if solution else request.method,
            seconds=watch.seconds,
            condition=solution.space.condition if solution else None,
            _source=_Source(request, self),
            _trouble=self.ladder.trouble,
        )

    def at(self, states: Array) -> Result:
        """From these solves if they are good enough there, and else from new ones."""
        request = self.request
        if all(each.covers(states) for each in (self.finest, *self.ladder.solves[-2:-1])):
            watch = Stopwatch()
            if request.method.nodes:
                return self.result(states, self._error_without_refinement(states), watch)
            if self.ladder.solves:
                error = self.ladder.error(self._reader(states, watch))
                if error.max() <= request.tolerance:
                    return self.result(states, error, watch)
        return replace(request, states=states).result()

    def exercise_boundary(self) -> tuple[Array, Array]:
        model, option = self.request.model, self.request.option
        if not Claim.of(option, model).exercise.has_free_boundary or asset_count(model) > 1:
            raise InputError("exercise_boundary needs an American option on one asset")
        if not (self.valuation.solvers and self.valuation.claim.exercise.has_free_boundary):
            return np.array([0.0, option.maturity]), np.full(2, np.nan)
        solver = self.valuation.solvers[0]
        history: list[Solved] = []
        solver.solve(solver.prepare(model, self.level), Stopwatch(), callback=history.append)
        return exercise_boundary(history, self.request.states[0])

    def _reader(self, states: Array, watch: Stopwatch) -> Callable[[ValueFunction], Array]:
        """What levels are compared on: the values (copies, n) at these states and beside them."""
        probes = self.valuation.probes(states)

        def read(solved: ValueFunction) -> Array:
            values = solved.values(probes.reshape(-1, states.shape[1]))
            watch.lap("evaluate")
            return values.reshape(len(probes), -1)

        return read

    def _error_without_refinement(self, states: Array) -> Array:
        error = np.nan if self.request.method.nodes else self.valuation.error_without_refinement(states)
        return np.full(len(states), error)


@dataclass
class _Source:
    """What a result keeps. The solves stay behind when it is pickled, and are repeated if they are needed."""

    request: Request
    solves: Solves | None

    def __getstate__(self) -> dict[str, Any]:
        return {"request": self.request, "solves": None}

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return self._solved().at(as_states(self.request.model, state))

    def exercise_boundary(self) -> tuple[Array, Array]:
        return self._solved().exercise_boundary()

    def _solved(self) -> Solves:
        self.solves = self.solves or Solves(self.request, Stopwatch())
        return self.solves


def _by_asset(columns: Array) -> Array:
    return columns[:, 0] if columns.shape[1] == 1 else columns
