"""From requests to results. All that can be lowered run as plans, and the rest through the general pipeline."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd._support.collector import paused_collector
from rbffd._support.threads import in_chunks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.ladder import OUT_OF_BUDGET
from rbffd.errors import SolveError
from rbffd.finance.engine.lines import Lines
from rbffd.finance.engine.plane import Plane
from rbffd.finance.engine.quantities import by_name
from rbffd.finance.engine.run import run
from rbffd.finance.models.base import Model, has_jumps
from rbffd.finance.models.states import as_states
from rbffd.finance.plan.lowering import Lowered, lowered
from rbffd.finance.plan.planner import plan_of
from rbffd.finance.plan.records import VALUE
from rbffd.finance.request import Request, RequestSource
from rbffd.finance.results.result import Result
from rbffd.finance.solves import by_pipeline
from rbffd.method import DEFAULT_METHOD, Method, filled_in

_CHUNK = 128  # requests in one plan: enough to fill the lanes with like ones, and few enough to share among threads


def answer(request: Request) -> Result:
    watch = Stopwatch()
    if (contract := lowered(request)) is None:
        return by_pipeline(request)
    (result,) = _by_plan([contract], [request], watch)
    if _may_do_better_by_pipeline(contract, result):
        results = [each for each in (_attempt(by_pipeline, request), result) if isinstance(each, Result)]
        result = min(results, key=lambda each: each.error.max(), default=result)
    if isinstance(result, Exception):
        raise result
    return result


def answers(requests: Sequence[Request]) -> list[Result | Exception]:
    """The result of each, or what it would have raised."""
    chunks = in_chunks(lambda some: _on_lines(requests[some]), len(requests), _CHUNK)
    found = [each for chunk in chunks for each in chunk]
    return [_attempt(answer, request) if each is None else each for request, each in zip(requests, found, strict=True)]


def _attempt(way: Callable[[Request], Result], request: Request) -> Result | Exception:
    try:
        return way(request)
    except Exception as problem:
        return problem
    finally:
        gc.collect(0)  # the pipeline leaves cycles, and a caller may have paused the collector


@paused_collector()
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
        found[k] = None if _may_do_better_by_pipeline(contracts[k], result) else result
    return found


def _may_do_better_by_pipeline(contract: Lowered, result: Result | Exception) -> bool:
    """After a miss. The pipeline can refine each direction by itself, and needs no dense matrix for jumps."""
    return not getattr(result, "converged", False) and (contract.second is not None or has_jumps(contract.model))


def _by_plan(contracts: list[Lowered], requests: list[Request], watch: Stopwatch) -> list[Result | Exception]:
    plan, models = plan_of(contracts)
    watch.lap("domain")
    outcome = run(plan, Plane(plan, contracts[0], watch) if contracts[0].second else Lines(plan, models, watch), watch)
    seconds = {phase: spent / len(requests) for phase, spent in watch.seconds.items()}
    readings, errors = outcome.readings.T.copy(), outcome.errors.T.copy()
    points = [len(each.spots) for each in contracts]
    least = np.repeat([each.claim.payoff.least for each in contracts], points)
    np.maximum(readings[VALUE], least, out=readings[VALUE])
    results: list[Result | Exception] = []
    stop = 0
    for request, contract, count, is_met, size in zip(
        requests, contracts, points, outcome.is_met.tolist(), outcome.sizes.tolist(), strict=True
    ):
        start, stop = stop, stop + count
        source = _Source(request, contract.model, errors[:, start:stop])
        results.append(_result(source, contract, readings[:, start:stop], is_met, size, seconds))
    return results


def _result(
    source: "_Source", contract: Lowered, readings: Array, is_met: bool, size: list[int], seconds: dict[str, float]
) -> Result | Exception:
    request, misses = source.request, ""
    if not is_met:
        if not np.isfinite(source.errors).all():
            return SolveError("the solution is not finite; the model's coefficients may be too large")
        misses = request.misses(by_name(request, contract.model, source.errors, are_errors=True))
    found = by_name(request, contract.model, readings)
    gamma = found.pop("gamma")
    return Result(
        value=found.pop("value"),
        error=source.errors[VALUE],
        delta=found.pop("delta"),
        gamma=np.maximum(gamma, 0.0) if contract.claim.is_convex_under(request.model) else gamma,  # any less is noise
        cross_gamma=found.pop("cross_gamma"),
        theta=found.pop("theta"),
        vega=found.pop("vega", None),
        rho=found.pop("rho", None),
        sensitivities=found,
        converged=not misses,
        tol=request.tolerance,
        method=_method(request.method.max_nodes, *size),
        seconds=seconds,
        condition=None,
        _source=source,
        _trouble=misses and f"{misses}: {OUT_OF_BUDGET}",
    )


@lru_cache(maxsize=4096)
def _method(max_nodes: int | None, nodes: int, steps: int) -> Method:
    """The rest stay "auto": the plan's stencils and steppers have no names by which a `Method` could pick them."""
    return filled_in(DEFAULT_METHOD, space="axis", max_nodes=max_nodes, nodes=nodes, steps=steps)


class SourceWithoutSolves(RequestSource):
    """It keeps no solution, so other points are priced anew."""

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return answer(replace(self.request, states=as_states(self.request.model, state)))


@dataclass
class _Source(SourceWithoutSolves):
    """solved: the model as it was solved. errors: (quantities, points)."""

    solved: Model
    errors: Array

    def error(self, name: str) -> Array:
        return by_name(self.request, self.solved, self.errors, are_errors=True)[name]
