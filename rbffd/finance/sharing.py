"""Solve as one the requests that differ only in their points, or in their strikes where the model scales."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.answers import Outcome, SourceWithoutSolves, answers
from rbffd.finance.assets.answer import has_other_ways
from rbffd.finance.contracts.claim import scales_with_strike
from rbffd.finance.contracts.note import Note
from rbffd.finance.models.base import asset_count
from rbffd.finance.request import Request
from rbffd.finance.results.result import Result, shortfall
from rbffd.finance.results.sensitivities import ALWAYS, ON_REQUEST

_MAX_FAMILY = 1000  # it bounds the points of one solve, and the cost of one that fails


def shared_answers(requests: Sequence[Request]) -> list[Outcome]:
    """Return the result of each request, or the exception that it raised."""
    if len({id(each.model) for each in requests}) == len(requests):
        return answers(requests)
    groups = families_of(requests)
    members = [[requests[k] for k in group] for group in groups]
    found: list[Any] = [None] * len(requests)
    for group, family, outcome in zip(groups, members, answers([merged(each) for each in members]), strict=True):
        for k, own in zip(group, [outcome] if len(group) == 1 else _member_outcomes(family, outcome), strict=True):
            found[k] = own
    return found


def families_of(requests: Sequence[Request]) -> list[list[int]]:
    """Return the positions of the requests, grouped into families that one solve serves."""
    families: dict[object, list[int]] = {}
    for k, request in enumerate(requests):
        families.setdefault(_family_key(request) or k, []).append(k)
    return [each[at : at + _MAX_FAMILY] for each in families.values() for at in range(0, len(each), _MAX_FAMILY)]


def _family_key(request: Request) -> object:
    """Return what requests must have in common to share a solve, or None if this one can share none."""
    option = request.option
    is_alone = request.greek_tolerances or request.buckets or request.method.nodes or not has_other_ways(request)
    if is_alone or isinstance(option, Note):
        return None
    setting = id(request.model), id(request.method), request.greeks
    if not isinstance(option.payoff, str):
        return setting, id(option)
    scales = (option.strike or 0) > 0 and scales_with_strike(request.model, option)
    terms = option.payoff, option.maturity, option.exercise, option.exercise_from, option.on, option.weights
    return setting, None if scales else option.strike, terms, option.barrier, option.fixings, option.mean_so_far


def scale_factors(request: Request, first: Request) -> tuple[Any, float]:
    """Return the factors by which a request's states (factors,) and its price exceed those at the first's strike."""
    if request.option.strike == first.option.strike:
        return 1.0, 1.0
    ratio, size = request.option.strike / first.option.strike, request.states.shape[1]  # type: ignore[operator]
    stretch = ratio if size == 1 else np.where(np.arange(size) < asset_count(request.model), ratio, 1.0)
    return stretch, 1.0 if str(getattr(request.option, "payoff", "")).startswith("digital") else ratio


def merged(family: list[Request]) -> Request:
    """Return one request at the first member's strike, with the points of all and the tightest tolerance."""
    if len(family) == 1:
        return family[0]
    factors = [scale_factors(each, family[0]) for each in family]
    states = np.vstack([each.states / stretch for each, (stretch, _) in zip(family, factors, strict=True)])
    tolerance = min(each.tolerance / unit for each, (_, unit) in zip(family, factors, strict=True))
    return replace(family[0], states=states, tolerance=tolerance)


def _member_outcomes(family: list[Request], together: Outcome) -> list[Outcome]:
    """Return each member's part of a shared solve, and solve again those that sharing may have harmed.

    Of those that missed their tolerance, the closest is tried alone. If it then converges, the rest are tried in
    halves, as they are after an exception. If not, sharing was not the cause, and they keep what they have.
    """
    has_raised = isinstance(together, Exception)
    found: list[Any] = [together] * len(family) if isinstance(together, Exception) else _split(family, together)
    missed = [k for k, each in enumerate(found) if has_raised or not each.converged]
    if not missed:
        return found
    missed.sort(key=lambda k: family[k].states[0, 0] / (family[k].option.strike or 1))
    closest = missed[0] if has_raised else min(missed, key=lambda k: found[k].error.max() / found[k].tol)
    missed.remove(closest)
    (found[closest],) = answers([family[closest]])
    if has_raised or getattr(found[closest], "converged", False):
        for half in (missed[: len(missed) // 2], missed[len(missed) // 2 :]):
            for k, outcome in zip(half, shared_answers([family[k] for k in half]), strict=True):
                found[k] = outcome
    return found


def _split(family: list[Request], together: Result) -> list[Result]:
    parts, stop, cause = [], 0, shortfall(together).partition(": ")[2]
    names = [name for name in (*ALWAYS, *ON_REQUEST) if getattr(together, name) is not None]
    for request in family:
        start, stop = stop, stop + len(request.states)
        own = partial(_rescaled, slice(start, stop), *scale_factors(request, family[0]))
        error = own("value", together.error)
        misses = "" if together.converged else request.misses({"value": error})
        part = checks.amended(
            together,
            **{name: own(name, getattr(together, name)) for name in names},
            error=error,
            sensitivities={name: own(name, each) for name, each in together.sensitivities.items()},
            converged=not misses,
            tol=request.tolerance,
            seconds={phase: spent / len(family) for phase, spent in together.seconds.items()},
            _source=SourceWithoutSolves(request, partial(_rescaled_error, own, together)),
            _shortfall=misses and f"{misses}: {cause}".removesuffix(": "),
        )
        parts.append(part)
    return parts


def _rescaled(points: slice, stretch: Any, unit: float, name: str, shared: Array) -> Array:
    """Return a member's value or Greek from that of a shared solve, given its points and its `scale_factors`."""
    if name == "cross_gamma":
        return shared[points] * (unit / np.multiply.outer(stretch, stretch))
    ratio = stretch if isinstance(stretch, float) else stretch[0]
    return shared[points] * (unit / ratio ** {"delta": 1, "vanna": 1, "gamma": 2}.get(name, 0))


def _rescaled_error(rescale: Callable[[str, Array], Array], together: Result, name: str) -> Array:
    return rescale(name, together.errors[name])
