"""Requests that one solve serves: those that differ only in their points, or in strike where the model scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.answers import SourceWithoutSolves, answers
from rbffd.finance.assets.answer import has_other_ways
from rbffd.finance.contracts.claim import scales_with_strike
from rbffd.finance.contracts.note import Note
from rbffd.finance.models.base import asset_count
from rbffd.finance.request import Request
from rbffd.finance.results.result import Result, shortfall

Outcome = Result | Exception

_MOST_MEMBERS = 1000


def shared_answers(requests: Sequence[Request]) -> list[Outcome]:
    """The result of each, or what it would have raised."""
    if len({id(each.model) for each in requests}) == len(requests):
        return answers(requests)
    groups = families_of(requests)
    members = [[requests[k] for k in group] for group in groups]
    found: list[Any] = [None] * len(requests)
    for group, family, outcome in zip(groups, members, answers([merged(each) for each in members]), strict=True):
        for k, own in zip(group, [outcome] if len(group) == 1 else _served(family, outcome), strict=True):
            found[k] = own
    return found


def families_of(requests: Sequence[Request]) -> list[list[int]]:
    """The positions of those that one solve serves."""
    families: dict[object, list[int]] = {}
    for k, request in enumerate(requests):
        families.setdefault(_kin(request) or k, []).append(k)
    return [each[at : at + _MOST_MEMBERS] for each in families.values() for at in range(0, len(each), _MOST_MEMBERS)]


def _kin(request: Request) -> object:
    """What all that can share a solve have in common. Models are the same if they are one object."""
    option, method = request.option, request.method
    if (
        request.greek_tolerances
        or request.buckets
        or method.nodes
        or isinstance(option, Note)
        or not has_other_ways(request)
    ):
        return None
    if not isinstance(option.payoff, str):
        return id(request.model), id(method), request.greeks, id(option)
    strike = None if _scales(request) else option.strike
    terms = option.payoff, option.maturity, option.exercise, option.exercise_from, option.on, option.weights
    return (
        id(request.model),
        id(method),
        request.greeks,
        strike,
        terms,
        option.barrier,
        option.fixings,
        option.mean_so_far,
    )


def _scales(request: Request) -> bool:
    return (request.option.strike or 0) > 0 and scales_with_strike(request.model, request.option)


def scale_factors(request: Request, first: Request) -> tuple[Any, float]:
    """By how much its states (factors,) and its price exceed those of the same option at the first one's strike."""
    if request.option.strike == first.option.strike:
        return 1.0, 1.0
    ratio, size = request.option.strike / first.option.strike, request.states.shape[1]  # type: ignore[operator]
    stretch = ratio if size == 1 else np.where(np.arange(size) < asset_count(request.model), ratio, 1.0)
    return stretch, 1.0 if str(getattr(request.option, "payoff", "")).startswith("digital") else ratio


def merged(family: list[Request]) -> Request:
    if len(family) == 1:
        return family[0]
    factors = [scale_factors(each, family[0]) for each in family]
    states = np.vstack([each.states / stretch for each, (stretch, _) in zip(family, factors, strict=True)])
    tolerance = min(each.tolerance / unit for each, (_, unit) in zip(family, factors, strict=True))
    return replace(family[0], states=states, tolerance=tolerance)


def _served(family: list[Request], together: Outcome) -> list[Outcome]:
    """Each one's part of a shared solve. Those that it does not serve may have been harmed by the others.

    So the likeliest of them is tried alone. If that serves it, the rest are tried in halves, as they are after an
    exception. If not, the fault is not in the sharing, and they keep what they have.
    """
    has_raised = isinstance(together, Exception)
    found: list[Any] = [together] * len(family) if isinstance(together, Exception) else _split(family, together)
    missed = [k for k, each in enumerate(found) if has_raised or not each.converged]
    if not missed:
        return found
    missed.sort(key=lambda k: family[k].states[0, 0] / (family[k].option.strike or 1))
    likeliest = missed[0] if has_raised else min(missed, key=lambda k: found[k].error.max() / found[k].tol)
    missed.remove(likeliest)
    (found[likeliest],) = answers([family[likeliest]])
    if has_raised or getattr(found[likeliest], "converged", False):
        for half in (missed[: len(missed) // 2], missed[len(missed) // 2 :]):
            for k, outcome in zip(half, shared_answers([family[k] for k in half]), strict=True):
                found[k] = outcome
    return found


def _split(family: list[Request], together: Result) -> list[Result]:
    parts, start, cause = [], 0, shortfall(together).partition(": ")[2]
    for request in family:
        source = _Source(
            request, together, slice(start, start + len(request.states)), *scale_factors(request, family[0])
        )
        start += len(request.states)
        names = ("value", "delta", "gamma", "cross_gamma", "theta", "vega", "rho")
        arrays = {name: source.own(name, each) for name in names if (each := getattr(together, name)) is not None}
        error = source.own("value", together.error)
        misses = "" if together.converged else request.misses({"value": error})
        part = checks.amended(
            together,
            **arrays,
            error=error,
            sensitivities={name: source.own(name, each) for name, each in together.sensitivities.items()},
            converged=not misses,
            tol=request.tolerance,
            seconds={phase: spent / len(family) for phase, spent in together.seconds.items()},
            _source=source,
            _shortfall=misses and f"{misses}: {cause}".removesuffix(": "),
        )
        parts.append(part)
    return parts


@dataclass
class _Source(SourceWithoutSolves):
    """The `points` of a shared result, whose states are this request's over `stretch`, and its prices over `unit`."""

    together: Result
    points: slice
    stretch: Any
    unit: float

    def error(self, name: str) -> Array:
        return self.own(name, self.together.errors[name])

    def own(self, name: str, shared: Array) -> Array:
        if name == "cross_gamma":
            return shared[self.points] * (self.unit / np.multiply.outer(self.stretch, self.stretch))
        ratio = self.stretch if isinstance(self.stretch, float) else self.stretch[0]
        return shared[self.points] * (self.unit / ratio ** {"delta": 1, "vanna": 1, "gamma": 2}.get(name, 0))
