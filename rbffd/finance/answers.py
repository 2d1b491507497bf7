"""From requests to results. All that can be lowered run as one plan, and the rest through the general pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.threads import in_chunks
from rbffd._support.timing import Stopwatch
from rbffd.errors import SolveError
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.engine.run import run
from rbffd.finance.models.states import as_states
from rbffd.finance.plan.lowering import Planner
from rbffd.finance.plan.records import DELTA, GAMMA, GREEKS, THETA, VALUE
from rbffd.finance.plan.sampling import samples_for
from rbffd.finance.request import Request, RequestSource
from rbffd.finance.results.result import Result
from rbffd.finance.solves import by_pipeline
from rbffd.method import filled_in

_CHUNK = 128  # requests in one plan: enough to fill the lanes with like ones, and few enough to share among threads
_COLUMNS = {"value": VALUE, "delta": DELTA, "gamma": GAMMA, "theta": THETA}
_BUDGET = "finer solves would exceed the budget; raise tol, or max_nodes"


def answer(request: Request) -> Result:
    watch, planner = Stopwatch(), Planner()
    if not planner.add(request):
        return by_pipeline(request)
    (result,) = _by_plan(planner, [request], watch)
    if isinstance(result, Exception):
        raise result
    return result


def answers(requests: Sequence[Request]) -> list[Result | Exception]:
    """The result of each, or what it would have raised."""
    chunks = in_chunks(lambda some: _lowered_answers(requests[some]), len(requests), _CHUNK)
    found = [each for chunk in chunks for each in chunk]
    return [_attempt(request) if each is None else each for request, each in zip(requests, found, strict=True)]


def _attempt(request: Request) -> Result | Exception:
    try:
        return answer(request)
    except Exception as problem:
        return problem


def _lowered_answers(requests: Sequence[Request]) -> list[Result | Exception | None]:
    """None for each that is to be tried alone."""
    watch, planner = Stopwatch(), Planner()
    found: list[Result | Exception | None] = [None] * len(requests)
    lowered = []
    for k, request in enumerate(requests):
        try:
            if planner.add(request):
                lowered.append(k)
        except Exception as problem:
            found[k] = problem
    try:
        results = _by_plan(planner, [requests[k] for k in lowered], watch) if lowered else []
    except Exception:  # from a user's function at the nodes, which each request will show or not by itself
        return found
    for k, result in zip(lowered, results, strict=True):
        found[k] = result
    return found


def _by_plan(planner: Planner, requests: list[Request], watch: Stopwatch) -> list[Result | Exception]:
    plan = planner.plan()
    watch.lap("domain")
    outcome = run(plan, partial(samples_for, plan, planner.models) if planner.models else None, watch)
    seconds = {phase: spent / len(requests) for phase, spent in watch.seconds.items()}
    readings, errors = np.ascontiguousarray(outcome.readings.T), np.ascontiguousarray(outcome.errors.T)
    results: list[Result | Exception] = []
    for request, claim, contract, is_met, nodes, steps in zip(
        requests, planner.claims, planner.contracts, *(each.tolist() for each in outcome[2:]), strict=True
    ):
        points = slice(contract.first_point, contract.stop_point)
        source = _Source(request, errors[:, points])
        if is_met or np.isfinite(source.errors).all():
            results.append(_result(source, claim, readings[:, points], nodes, steps, is_met, seconds))
        else:
            results.append(SolveError("the solution is not finite; the model's coefficients may be too large"))
    return results


def _result(
    source: "_Source", claim: Claim, readings: Array, nodes: int, steps: int, is_met: bool, seconds: dict[str, float]
) -> Result:
    request, gamma = source.request, readings[GAMMA]
    asked = {name: source.column(name, readings) for name in request.greeks}
    misses = (
        "" if is_met else request.misses({name: source.error(name) for name in ("value", *request.greek_tolerances)})
    )
    return Result(
        value=np.maximum(readings[VALUE], claim.payoff.least),
        error=source.errors[VALUE],
        delta=readings[DELTA],
        gamma=np.maximum(gamma, 0.0) if claim.is_convex_under(request.model) else gamma,  # any less is noise
        cross_gamma=gamma[:, None, None],
        theta=readings[THETA],
        vega=asked.pop("vega", None),
        rho=asked.pop("rho", None),
        sensitivities=asked,
        converged=not misses,
        tol=request.tolerance,
        method=filled_in(request.method, space="axis", nodes=nodes, steps=steps),
        seconds=seconds,
        condition=None,
        _source=source,
        _trouble=misses and f"{misses}: {_BUDGET}",
    )


@dataclass
class _Source(RequestSource):
    """errors: (quantities, points)."""

    errors: Array

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return answer(replace(self.request, states=as_states(self.request.model, state)))

    def error(self, name: str) -> Array:
        return self.errors[GAMMA, :, None, None] if name == "cross_gamma" else self.column(name, self.errors)

    def column(self, name: str, quantities: Array) -> Array:
        """(points,), or (points, entries) for a parameter with several, from (quantities, points)."""
        if name in _COLUMNS:
            return quantities[_COLUMNS[name]]
        start = GREEKS
        for other, shifts in self.request.shifts.items():
            if other == name:
                break
            start += len(shifts)
        return quantities[start] if len(shifts) == 1 else quantities[start : start + len(shifts)].T
