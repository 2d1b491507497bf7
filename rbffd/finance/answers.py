"""From requests to results. They run as plans or on principal axes, and the rest through the general pipeline."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support.collector import paused_collector
from rbffd._support.threads import in_chunks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.refinement import OUT_OF_BUDGET
from rbffd.errors import SolveError
from rbffd.finance.assets.answer import has_other_ways, has_principal_axes, option_readings
from rbffd.finance.buckets import adjoint_buckets
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.engine.quantities import by_name
from rbffd.finance.engine.run import run_contracts
from rbffd.finance.models.base import Model, has_jumps
from rbffd.finance.models.states import as_states
from rbffd.finance.notes import note_readings
from rbffd.finance.plan.lowering import Lowered, lowered
from rbffd.finance.plan.records import VALUE
from rbffd.finance.request import Request, RequestSource
from rbffd.finance.results.buckets import BUCKETS, as_given
from rbffd.finance.results.readings import Readings
from rbffd.finance.results.result import Result
from rbffd.finance.solves import by_pipeline
from rbffd.method import DEFAULT_METHOD, Method, filled_in

_CHUNK = 128  # requests in one plan: enough to fill the lanes with like ones, and few enough to share among threads
_OUT_OF_WORK = "finer grids would take minutes or gigabytes; ask for a larger tol, or for fewer points or Greeks"
_NOT_FINITE = "the solution is not finite; the model's coefficients may be too large"


def answer(request: Request) -> Result:
    if not request.buckets:
        return _answer(request)
    has_adjoint = len(request.model.factors) == 1 and not has_jumps(request.model)
    result = _answer(request if has_adjoint else request.with_shifted_buckets())
    others = {name: each for name, each in result.sensitivities.items() if not name.startswith(BUCKETS)}
    buckets = {
        name: as_given(result.sensitivities.get(BUCKETS + name), positions, len(request.states))
        for name, positions in request.buckets.items()
    }
    return replace(result, sensitivities=others, buckets=buckets, _source=_SourceWithBuckets(request, result))


def _answer(request: Request) -> Result:
    watch = Stopwatch()
    if isinstance(request.option, Note):
        return _from_readings(request, note_readings(request, request.option, watch), watch, is_convex=False)
    if has_principal_axes(request):
        result = _attempt(_on_principal_axes, request)
        may_do_better = has_other_ways(request) and not getattr(result, "converged", False)
    elif contract := lowered(request):
        (result,) = _by_plan([contract], [request], watch)
        may_do_better = _may_do_better_by_pipeline(contract, result)
    else:
        return by_pipeline(request.with_shifted_buckets())
    if may_do_better:
        results = [each for each in (_attempt(by_pipeline, request), result) if isinstance(each, Result)]
        result = min(results, key=lambda each: each.error.max(), default=result)
    if isinstance(result, Exception):
        raise result
    return result


def _on_principal_axes(request: Request) -> Result:
    assert isinstance(request.option, Option)
    watch, claim = Stopwatch(), Claim.of(request.option, request.model)
    found = option_readings(request, claim)
    np.maximum(found.values["value"], claim.payoff.least, out=found.values["value"])
    watch.lap("solve")
    return _from_readings(request, found, watch, is_convex=claim.is_convex_under(request.model))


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
            if len(request.model.factors) == 1 and not request.buckets and (contract := lowered(request)):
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
    outcome = run_contracts(contracts, watch)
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
        if not (is_met or np.isfinite(source.errors).all()):
            results.append(SolveError(_NOT_FINITE))
            continue
        misses = "" if is_met else request.misses(by_name(request, contract.model, source.errors, are_errors=True))
        found = by_name(request, contract.model, readings[:, start:stop])
        if request.buckets:  # such a request is alone in its plan
            by_buckets, source.by_buckets = adjoint_buckets(request, contract, outcome, watch)
            found, seconds = found | by_buckets, watch.seconds
        is_convex = contract.claim.is_convex_under(request.model)
        results.append(_result(source, found, source.errors[VALUE], misses, is_convex, size, seconds))
    return results


def _from_readings(request: Request, found: Readings, watch: Stopwatch, *, is_convex: bool) -> Result:
    values, errors, *size = found
    if not np.isfinite(errors["value"]).all():
        raise SolveError(_NOT_FINITE)
    source = _SourceWithErrors(request, errors)
    return _result(source, values, errors["value"], request.misses(errors), is_convex, size, watch.seconds)


def _result(
    source: "_Source | _SourceWithErrors",
    found: dict[str, Array],
    error: Array,
    misses: str,
    is_convex: bool,
    size: list[int],
    seconds: dict[str, float],
) -> Result:
    request = source.request
    gamma = found.pop("gamma")
    return Result(
        value=found.pop("value"),
        error=error,
        delta=found.pop("delta"),
        gamma=np.maximum(gamma, 0.0) if is_convex else gamma,  # any less is noise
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
        _shortfall=misses and f"{misses}: {_OUT_OF_WORK if len(request.model.factors) > 2 else OUT_OF_BUDGET}",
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
    """solved: the model as it was solved. errors: (quantities, points). by_buckets: those of an adjoint."""

    solved: Model
    errors: Array
    by_buckets: dict[str, Array] | None = None

    def error(self, name: str) -> Array:
        if self.by_buckets and name in self.by_buckets:
            return self.by_buckets[name]
        return by_name(self.request, self.solved, self.errors, are_errors=True)[name]


@dataclass
class _SourceWithErrors(SourceWithoutSolves):
    errors: dict[str, Array]

    def error(self, name: str) -> Array:
        return self.errors[name]


@dataclass
class _SourceWithBuckets(SourceWithoutSolves):
    """flat: the result with its buckets still among its sensitivities."""

    flat: Result

    def error(self, name: str) -> Array:
        if not name.startswith(BUCKETS):
            return self.flat.errors[name]
        request = self.request
        assert request.buckets
        errors = self.flat.errors.get(name)
        if errors is not None and np.isnan(errors).any() and not request.method.nodes:  # one level of an adjoint
            self.flat = _answer(replace(request, estimates_buckets=True))
            errors = self.flat.errors[name]
        return as_given(errors, request.buckets[name.removeprefix(BUCKETS)], len(request.states))
