"""Lowers a request to the terms of a plan: which equations are solved, on what lines, and how they add up."""

import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.option import Option
from rbffd.finance.models.base import Model, asset_count, curve_times, has_jumps, has_positive_spots
from rbffd.finance.plan.basket_value import BasketValue
from rbffd.finance.plan.line import Line, line_of
from rbffd.finance.plan.reach import Coverage, deviations_for, lognormal_reach, reach_beside, sampled_reach, with_jumps
from rbffd.finance.plan.records import DELTA, ROUNDING, VALUE, Interval
from rbffd.finance.plan.refinement import refinement_of
from rbffd.finance.plan.second_factor import SecondFactor, second_factor_of
from rbffd.finance.plan.shifts import Term, shifted_terms
from rbffd.finance.plan.timeline import numbers_of, timeline, without_idle_rights
from rbffd.finance.request import Request
from rbffd.finance.results.sensitivities import ALWAYS, OF_SECOND_ORDER, by_factor
from rbffd.method import DEFAULT_METHOD, chosen_fields

# Stability, in deviations. In a narrower corridor every wave is stiff, and the plane's steps do not damp those.
_NARROWEST_CORRIDOR = 2.0
_SLACK = 1e-4  # acceptance: of the tolerance, by which an obstacle problem may be left unsolved


class Lowered(NamedTuple):
    """One contract of a plan, before it is written into the tables.

    model, claim: as they are solved, with a basket as one spot. second: the other factor, if there is one.
    refinement: the fields of its `Contract`, from `lower` on.
    slack, tolerances, units: as `Equation` and `Plan` describe them.
    """

    model: Model
    claim: Claim
    second: SecondFactor | None
    terms: list[Term]
    spots: list[float]
    refinement: tuple[float, ...]
    slack: float
    tolerances: list[float]
    units: list[float]


def lowered(request: Request) -> Lowered | None:
    """Lower a request for an option. Return None if it names a method, or if no plan can hold it."""
    option, states = request.option, request.states
    if not (isinstance(option, Option) and _fits_a_plan(request, option)):
        return None
    model = request.surveyed_model
    if len(model.factors) == 2 == asset_count(model):
        model, option = BasketValue(model, option.weights or ()), checks.amended(option, on="spot", weights=None)
        states = model.states(states)
    claim = Claim.of(option, model).surveyed(model, states)
    if claim.knocks_in and (claim.exercise.is_early or not claim.has_barrier):
        return None
    if has_jumps(model) and claim.schedule.periods:  # each would need its own matrix
        return None
    return lowered_claim(request, model, claim, states)


def lowered_claim(request: Request, model: Model, claim: Claim, states: Array) -> Lowered | None:
    """Lower a claim. Return None if no plan can hold it, or if the general pipeline can take it and would do better."""
    spots, magnitude = states[:, 0].tolist(), claim.magnitude(states)
    relative_tolerance = max(request.accuracy / magnitude, ROUNDING)
    changes, second = curve_times(model, claim.maturity), None
    insists = request.insists_on_plan or claim.note is not None
    if len(model.factors) == 2:
        second = second_factor_of(model, states, changes, deviations_for(relative_tolerance))
        if second is None or claim.seams:  # whose kinks a mixed derivative would cross
            return None
        if (second.lingers_at_zero or second.is_quiet) and not insists:
            return None
    numbers = numbers_of(model, changes)
    if not request.moves_the_drift:
        claim = without_idle_rights(model, claim, states, numbers)

    terms = []
    for weight, part, at in _parts(claim, spots):
        intervals = timeline(model, part, changes, numbers)
        if (line := _line(model, part, second, intervals, at, relative_tolerance, magnitude, insists)) is None:
            return None
        for state, held in enumerate(claim.note.start if claim.note else [1.0]):
            terms.append(Term(model, line, line.intervals, VALUE, weight * held, 0.0, state))
    if not terms:
        return None
    units = _units(model, terms[0].line, second, spots[0])
    for shifts in request.shifts.values():
        for shift in shifts:
            terms += shifted_terms(request.surveyed_model, shift, len(units), changes, terms)
            units.append(shift.size * {"value": 1.0, "delta": units[DELTA], "vega": shift.size}[shift.of])

    refinement = refinement_of(
        model, terms[0].line, second, claim.today, request.method, relative_tolerance, magnitude, insists
    )
    if refinement is None:
        return None
    slack = max(_SLACK * relative_tolerance, ROUNDING / 10) * magnitude
    return Lowered(model, claim, second, terms, spots, refinement, slack, _tolerances(request, second), units)


def _parts(claim: Claim, spots: list[float]) -> list[tuple[float, Claim, list[float]]]:
    """Return the knock-outs that add up to a claim, each with its weight and the spots at which it is alive."""
    today = claim.today
    alive = [spot for spot in spots if today.lower < spot < today.upper]
    if not claim.knocks_in:
        return [(1.0, claim, alive)] if alive else []
    return [(1.0, claim.without_barrier(), spots), *([(-1.0, claim.parity_knock_out(), alive)] if alive else [])]


def _units(model: Model, line: Line, second: SecondFactor | None, spot: float) -> list[float]:
    """Return, for the value and each Greek, the change in its variable over which the price changes entirely."""
    unit = min(line.deviation, 1) * spot if has_positive_spots(model) else line.deviation
    units = [1.0, unit, unit**2, line.claim.maturity]
    if second:
        other = second.width * (second.usual if second.is_logarithmic else 1)
        units += [other, other * unit, other**2]
    return units


def _fits_a_plan(request: Request, option: Option) -> bool:
    """Return whether the payoff is on one spot, with at most one other factor, and no method is named."""
    model, method = request.model, request.method
    if option.maturity == 0 or option.on.startswith("average"):
        return False
    if has_jumps(model) and not has_positive_spots(model):
        return False
    chosen = {} if method is DEFAULT_METHOD else chosen_fields(method)
    if len(model.factors) == 1:
        return chosen.items() <= {"space": "axis", "max_nodes": method.max_nodes}.items()
    is_plane = len(model.factors) == 2 and model.constant_in_time and has_positive_spots(model)
    if not is_plane or request.greek_tolerances:
        return False
    is_basket = option.on == "basket" and min(option.weights or ()) > 0 and vars(type(model)).get("scales", False)
    return chosen.items() <= {"space": "axis"}.items() and (asset_count(model) == 1 or is_basket)


def _line(
    model: Model,
    claim: Claim,
    second: SecondFactor | None,
    intervals: list[Interval],
    spots: list[float],
    relative_tolerance: float,
    magnitude: float,
    insists: bool,
) -> Line | None:
    """Return the line of nodes for a claim at these spots, or None if no such line suits it."""
    kind, lowest, highest = model.factors[0].range, min(spots), max(spots)
    marks = [each for each in (lowest, highest, *claim.payoff.kink_spots()) if each > 0 or kind != "positive"]
    coverage = Coverage(lowest, highest, min(marks), max(marks), claim.payoff.powers, relative_tolerance, magnitude)
    if second:
        reach = reach_beside(model, second, intervals, coverage, has_no_other_way=insists)
        least_ratio = math.exp(min(_NARROWEST_CORRIDOR * math.sqrt(sum(reach.variances)), 700))
        if claim.corridor.upper < least_ratio * claim.corridor.lower:
            return None
    elif math.isnan(intervals[0].variance):
        reach = sampled_reach(model, intervals, coverage)
    else:
        reach = lognormal_reach(intervals, coverage)
    if jumps := model.jumps(math.inf):
        reach = with_jumps(reach, *jumps, claim.maturity, coverage)
    return line_of(claim, intervals, coverage, reach, model)


def _tolerances(request: Request, second: SecondFactor | None) -> list[float]:
    """Return the tolerance of each quantity of the plan in turn: the value, the Greeks, and the sensitivities."""
    given = request.greek_tolerances
    if not given:
        return [request.tolerance]
    gamma = min(given.get("gamma", math.inf), given.get("cross_gamma", math.inf))
    found = [request.tolerance, given.get("delta", math.inf), gamma, given.get("theta", math.inf)]
    if second:  # by it, by both, and twice by it
        factor, ones = (request.model.factors[1].name, request.states[:, 1]), np.ones(len(request.states))
        asked = [name for name in given if name not in (*ALWAYS, *request.shifts)]
        least = min(
            [given[name] / (by_factor(name, *factor, ones, ones, ones).max() or 1.0) for name in asked],
            default=math.inf,
        )
        second_order = least if OF_SECOND_ORDER.keys() & asked else math.inf
        found += [least, *[min(given.get("cross_gamma", math.inf), second_order)] * 2]
    return found + [given.get(name, math.inf) for name, shifts in request.shifts.items() for _ in shifts]
