"""Choose a solver for each request, and make a `Result` of what it found.

A request runs as a plan in the engine, on the principal axes of several assets, or through the general pipeline.
"""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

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
from rbffd.finance.models.base import Model, asset_count, has_jumps
from rbffd.finance.models.states import as_states
from rbffd.finance.notes import note_readings
from rbffd.finance.plan.lowering import Lowered, lowered
from rbffd.finance.plan.records import VALUE
from rbffd.finance.request import Request
from rbffd.finance.results.buckets import BUCKETS, as_given
from rbffd.finance.results.readings import Readings
from rbffd.finance.results.result import Result
from rbffd.finance.solves import RequestSource, by_pipeline
from rbffd.method import DEFAULT_METHOD, Method, filled_in

Outcome = Result | Exception

_CHUNK = 128  # requests in one plan: enough to fill the lanes with like ones, and few enough to share among threads
_OUT_OF_WORK = "finer grids would take minutes or gigabytes; ask for a larger tol, or for fewer points or Greeks"
_NOT_FINITE = "the solution is not finite; the model's coefficients may be too large"


def answer(request: Request) -> Result:
    """Return the result of one request."""
    if not request.buckets:
        return _solve(request)
    has_adjoint = len(request.model.factors) == 1 and not has_jumps(request.model)
    flat = _solve(request if has_adjoint else request.with_shifted_buckets())
    others = {name: each for name, each in flat.sensitivities.items() if not name.startswith(BUCKETS)}
    buckets = {
        name: as_given(flat.sensitivities.get(BUCKETS + name), positions, len(request.states))
        for name, positions in request.buckets.items()
    }
    source = SourceWithoutSolves(request, _BucketErrors(request, flat))
    return replace(flat, sensitivities=others, buckets=buckets, _source=source)


def answers(requests: Sequence[Request]) -> list[Outcome]:
    """Return the result of each request, or the exception that it raised."""
    chunks = in_chunks(lambda some: _side_by_side(requests[some]), len(requests), _CHUNK)
    found = [each for chunk in chunks for each in chunk]
    return [_attempt(answer, request) if each is None else each for request, each in zip(requests, found, strict=True)]


def _solve(request: Request) -> Result:
    """Return a result whose buckets, if any, are still among its sensitivities."""
    watch = Stopwatch()
    if isinstance(request.option, Note):
        return _from_readings(request, note_readings(request, request.option, watch), watch, is_convex=False)
    if has_principal_axes(request):
        outcome = _attempt(_on_principal_axes, request)
        tries_pipeline = has_other_ways(request) and not getattr(outcome, "converged", False)
    elif contract := lowered(request):
        (outcome,) = _by_plan([contract], [request], watch)
        tries_pipeline = _pipeline_may_do_better(contract, outcome)
    else:
        return by_pipeline(request.with_shifted_buckets())
    if tries_pipeline:
        results = [each for each in (_attempt(by_pipeline, request), outcome) if isinstance(each, Result)]
        outcome = min(results, key=lambda each: each.error.max(), default=outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _attempt(solver: Callable[[Request], Result], request: Request) -> Outcome:
    try:
        return solver(request)
    except Exception as problem:
        return problem
    finally:
        gc.collect(0)  # the pipeline leaves cycles, and a caller may have paused the collector


@paused_collector()
def _side_by_side(requests: Sequence[Request]) -> list[Outcome | None]:
    """Solve the requests with one factor in one plan. Return None for each that must be solved alone."""
    watch, contracts = Stopwatch(), dict[int, Lowered]()
    found: list[Outcome | None] = [None] * len(requests)
    for k, request in enumerate(requests):
        try:
            if len(request.model.factors) == 1 and not request.buckets and (contract := lowered(request)):
                contracts[k] = contract
        except Exception as problem:
            found[k] = problem
    try:
        outcomes = _by_plan(list(contracts.values()), [requests[k] for k in contracts], watch) if contracts else []
    except Exception:  # a user's function failed at some nodes, and solving each alone will show whose
        return found
    for k, outcome in zip(contracts, outcomes, strict=True):
        found[k] = None if _pipeline_may_do_better(contracts[k], outcome) else outcome
    return found


def _pipeline_may_do_better(contract: Lowered, outcome: Outcome) -> bool:
    """Return whether to try again. The pipeline refines each direction by itself, and its jumps are not dense."""
    return not getattr(outcome, "converged", False) and (contract.second is not None or has_jumps(contract.model))


def _by_plan(contracts: list[Lowered], requests: list[Request], watch: Stopwatch) -> list[Outcome]:
    run = run_contracts(contracts, watch)
    seconds = {phase: spent / len(requests) for phase, spent in watch.seconds.items()}
    readings, all_errors = run.readings.T.copy(), run.errors.T.copy()
    counts = [len(each.spots) for each in contracts]
    least = np.array([each.claim.payoff.least for each in contracts]).repeat(counts)
    np.maximum(readings[VALUE], least, out=readings[VALUE])
    outcomes: list[Outcome] = []
    stop = 0
    for request, contract, count, cause, size in zip(
        requests, contracts, counts, run.shortfalls, run.sizes.tolist(), strict=True
    ):
        start, stop = stop, stop + count
        errors = all_errors[:, start:stop]
        if cause and not np.isfinite(errors).all():
            outcomes.append(SolveError(_NOT_FINITE))
            continue
        misses = cause and request.misses(by_name(request, contract.model, errors, are_errors=True))
        found, bucket_errors = by_name(request, contract.model, readings[:, start:stop]), None
        if request.buckets:  # such a request is alone in its plan
            buckets, bucket_errors = adjoint_buckets(request, contract, run, watch)
            found, seconds = found | buckets, watch.seconds
        source = SourceWithoutSolves(request, partial(_plan_error, request, contract.model, errors, bucket_errors))
        is_convex = contract.claim.is_convex_under(request.model)
        outcomes.append(_result(source, found, errors[VALUE], misses, cause, is_convex, size, seconds))
    return outcomes


def _plan_error(
    request: Request, solved: Model, errors: Array, of_buckets: dict[str, Array] | None, name: str
) -> Array:
    return (by_name(request, solved, errors, are_errors=True) | (of_buckets or {}))[name]


def _on_principal_axes(request: Request) -> Result:
    assert isinstance(request.option, Option)
    watch, claim = Stopwatch(), Claim.of(request.option, request.model)
    found = option_readings(request, claim)
    np.maximum(found.values["value"], claim.payoff.least, out=found.values["value"])
    watch.lap("solve")
    return _from_readings(request, found, watch, is_convex=claim.is_convex_under(request.model))


def _from_readings(request: Request, found: Readings, watch: Stopwatch, *, is_convex: bool) -> Result:
    values, errors, *size = found
    if not np.isfinite(errors["value"]).all():
        raise SolveError(_NOT_FINITE)
    # `max_nodes` can lower the budget of the solvers for several assets, but it does not lift their limit on work.
    cause = _OUT_OF_WORK if asset_count(request.model) > 1 and not request.method.max_nodes else OUT_OF_BUDGET
    source = SourceWithoutSolves(request, errors.__getitem__)
    return _result(source, values, errors["value"], request.misses(errors), cause, is_convex, size, watch.seconds)


def _result(
    source: "SourceWithoutSolves",
    found: dict[str, Array],
    error: Array,
    misses: str,
    cause: str,
    is_convex: bool,
    size: list[int],
    seconds: dict[str, float],
) -> Result:
    """Return a result. misses, cause: which tolerances were missed, if any, and why. size: the nodes and the steps."""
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
        _shortfall=misses and f"{misses}: {cause}",
    )


@lru_cache(maxsize=4096)
def _method(max_nodes: int | None, nodes: int, steps: int) -> Method:
    """Return the method that a result reports. The engine's stencils and steppers have no names, and stay "auto"."""
    return filled_in(DEFAULT_METHOD, space="axis", max_nodes=max_nodes, nodes=nodes, steps=steps)


@dataclass
class SourceWithoutSolves(RequestSource):
    """The source of a result that keeps no solution. error: gives the estimate of the value or of a Greek, by name."""

    error: Callable[[str], Array]

    def at(self, state: dict[str, ArrayLike]) -> Result:
        return answer(replace(self.request, states=as_states(self.request.model, state)))


@dataclass
class _BucketErrors:
    """The estimates, by name, of a request with buckets. flat: its result as `_solve` gave it."""

    request: Request
    flat: Result

    def __call__(self, name: str) -> Array:
        if not name.startswith(BUCKETS):
            return self.flat.errors[name]
        request, errors = self.request, self.flat.errors.get(name)
        assert request.buckets
        if errors is not None and np.isnan(errors).any() and not request.method.nodes:  # the adjoint had one level
            self.flat = _solve(replace(request, estimates_buckets=True))
            errors = self.flat.errors[name]
        return as_given(errors, request.buckets[name.removeprefix(BUCKETS)], len(request.states))
