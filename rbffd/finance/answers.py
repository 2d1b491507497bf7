"""From requests to results. All that can be lowered run as plans, and the rest through the general pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.threads import in_chunks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.ladder import OUT_OF_BUDGET
from rbffd.errors import SolveError
from rbffd.finance.engine.lines import Lines
from rbffd.finance.engine.plane import Plane
from rbffd.finance.engine.quantities import by_name
from rbffd.finance.engine.run import run
from rbffd.finance.models.base import Model
from rbffd.finance.models.states import as_states
from rbffd.finance.plan.lowering import Lowered, lowered
from rbffd.finance.plan.planner import plan_of
from rbffd.finance.request import Request, RequestSource
from rbffd.finance.results.result import Result
from rbffd.finance.solves import by_pipeline
from rbffd.method import filled_in

_CHUNK = 128  # requests in one plan: enough to fill the lanes with like ones, and few enough to share among threads


def answer(request: Request) -> Result:
    watch = Stopwatch()
    if (contract := lowered(request)) is None:
        return by_pipeline(request)
    (result,) = _by_plan([contract], [request], watch)
    if contract.second and not getattr(result, "converged", False):
        return by_pipeline(request)  # which can shear its nodes, and refine each direction by itself
    if isinstance(result, Exception):
        raise result
    return result


def answers(requests: Sequence[Request]) -> list[Result | Exception]:
    """The result of each, or what it would have raised."""
    chunks = in_chunks(lambda some: _on_lines(requests[some]), len(requests), _CHUNK)
    found = [each for chunk in chunks for each in chunk]
    return [_attempt(request) if each is None else each for request, each in zip(requests, found, strict=True)]


def _attempt(request: Request) -> Result | Exception:
    try:
        return answer(request)
    except Exception as problem:
        return problem


def _on_lines(requests: Sequence[Request]) -> list[Result | Exception | None]:
    """Those with one factor, side by side. None for each that is to be tried alone."""
    watch, contracts = Stopwatch(), dict[int, Lowered]()
    found: list[Result | Exception | None] = [None] * len(requests)
    for k, request in enumerate(requests):
        try:
            if len(request.model.factors) == 1 and (contract := lowered(request)):
                contracts[k] = contract
        except Exception as problem:
            found[k] = problem
    try:
        results = _by_plan(list(contracts.values()), [requests[k] for k in contracts], watch) if contracts else []
    except Exception:  # from a user's function at the nodes, which each request will show or not by itself
        return found
    for k, result in zip(contracts, results, strict=True):
        found[k] = result
    return found


def _by_plan(contracts: list[Lowered], requests: list[Request], watch: Stopwatch) -> list[Result | Exception]:
    plan, models = plan_of(contracts)
    watch.lap("domain")
    outcome = run(plan, Plane(plan, contracts[0], watch) if contracts[0].second else Lines(plan, models, watch), watch)
    seconds = {phase: spent / len(requests) for phase, spent in watch.seconds.items()}
    readings, errors = outcome.readings.T.copy(), outcome.errors.T.copy()
    results: list[Result | Exception] = []
    stop = 0
    for request, contract, is_met, (nodes, steps) in zip(
        requests, contracts, outcome.is_met.tolist(), outcome.sizes.tolist(), strict=True
    ):
        start, stop = stop, stop + len(contract.spots)
        source = _Source(request, contract.model, errors[:, start:stop])
        if not (is_met or np.isfinite(source.errors).all()):
            results.append(SolveError("the solution is not finite; the model's coefficients may be too large"))
            continue
        found = by_name(request, contract.model, readings[:, start:stop])
        misses = "" if is_met else request.misses(by_name(request, contract.model, source.errors, are_errors=True))
        is_convex = contract.claim.is_convex_under(request.model)
        results.append(
            Result(
                value=np.maximum(found["value"], contract.claim.payoff.least),
                error=source.errors[0],
                delta=found["delta"],
                gamma=np.maximum(found["gamma"], 0.0) if is_convex else found["gamma"],  # any less is noise
                cross_gamma=found["cross_gamma"],
                theta=found["theta"],
                vega=found.get("vega"),
                rho=found.get("rho"),
                sensitivities={name: found[name] for name in request.greeks if name not in ("vega", "rho")},
                converged=not misses,
                tol=request.tolerance,
                method=filled_in(request.method, space="axis", nodes=nodes, steps=steps),
                seconds=seconds,
                condition=None,
                _source=source,
                _trouble=misses and f"{misses}: {OUT_OF_BUDGET}",
            )
        )
    return results


@dataclass
class _Source(RequestSource):
    """solved: the model as it was solved. errors: (quantities, points)."""

    solved: Model
    errors: Array

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return answer(replace(self.request, states=as_states(self.request.model, state)))

    def error(self, name: str) -> Array:
        return by_name(self.request, self.solved, self.errors, are_errors=True)[name]
