"""From a request to the terms of a plan: which equations are solved, on what lines, and how they add up."""

import math
from dataclasses import replace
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
from rbffd.finance.plan.records import DELTA, VALUE, Interval
from rbffd.finance.plan.refinement import refinement_of
from rbffd.finance.plan.second_factor import SecondFactor, second_factor_of
from rbffd.finance.plan.timeline import Numbers, drops_of, numbers_of, timeline
from rbffd.finance.request import Request
from rbffd.finance.results.sensitivities import ALWAYS, OF_SECOND_ORDER, Shift, by_factor
from rbffd.finance.valuation.base import ROUNDING
from rbffd.finance.valuation.choice import without_idle_rights
from rbffd.method import DEFAULT_METHOD, chosen_fields

# Stability, in deviations. In a narrower corridor every wave is stiff, and the plane's steps do not damp those.
_NARROWEST_CORRIDOR = 2.0
_SLACK = 1e-4  # acceptance: of the tolerance, by which an obstacle problem may be left unsolved

# Differences of fourth order. For each shift, in steps: its weight, and that in the departure from second order.
_CENTRAL = {-2: (1 / 12, 1 / 12), -1: (-8 / 12, -2 / 12), 1: (8 / 12, 2 / 12), 2: (-1 / 12, -1 / 12)}
_FORWARD = {0: (-25 / 12, -7 / 12), 1: (4.0, 2.0), 2: (-3.0, -5 / 2), 3: (4 / 3, 4 / 3), 4: (-1 / 4, -1 / 4)}
_CENTRAL_SECOND = {
    -2: (-1 / 12, -1 / 12),
    -1: (4 / 3, 1 / 3),
    0: (-5 / 2, -1 / 2),
    1: (4 / 3, 1 / 3),
    2: (-1 / 12, -1 / 12),
}
_FORWARD_SECOND = {
    0: (35 / 12, 11 / 12),
    1: (-26 / 3, -11 / 3),
    2: (19 / 2, 11 / 2),
    3: (-14 / 3, -11 / 3),
    4: (11 / 12, 11 / 12),
}
_SHIFT = 2e-3  # of a change that would change the price entirely
# For vanna and volga, by whether there is an exercise boundary. That leaves a ripple in the price as it crosses nodes.
_WIDE_SHIFT = {False: 0.03, True: 0.1}


class Term(NamedTuple):
    """One equation. See `Equation` for the last five."""

    model: Model
    line: Line
    intervals: list[Interval]
    quantity: int
    weight: float
    check: float
    state: int = 0
    reads: int = VALUE


class Lowered(NamedTuple):
    """One contract of a plan.

    model, claim: as they are solved, with a basket as one spot. second: its other factor, if it has one.
    refinement: the fields of its `Contract`, from `lower` on.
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
    """For an option. None if the request names a method, or if no plan can hold it."""
    option, states = request.option, request.states
    if not (isinstance(option, Option) and _has_lines(request, option)):
        return None
    model = request.surveyed_model
    if len(model.factors) == 2 == asset_count(model):
        model, option = BasketValue(model, option.weights or ()), checks.amended(option, on="spot", weights=None)
        states = model.states(states)
    claim = Claim.of(option, model).surveyed(model, states)
    knocks_in = option.barrier is not None and option.barrier.knock == "in"
    if knocks_in and (claim.exercise.is_early or not claim.has_barrier):
        return None
    if has_jumps(model) and claim.schedule.periods:  # each would need its own matrix
        return None
    return lowered_claim(request, model, claim, states, knocks_in=knocks_in)


def lowered_claim(
    request: Request, model: Model, claim: Claim, states: Array, *, knocks_in: bool = False
) -> Lowered | None:
    """None if no plan can hold it, or, unless it is a note or insists, if the general pipeline would do better."""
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
        claim = _without_idle_rights(model, claim, numbers, states)

    terms = []
    for weight, part, at in _parts(claim, spots, knocks_in):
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
            terms += _shifted_terms(request.surveyed_model, shift, len(units), changes, terms)
            units.append(shift.size * {"value": 1.0, "delta": units[DELTA], "vega": shift.size}[shift.of])

    refinement = refinement_of(
        model, terms[0].line, second, claim.today, request.method, relative_tolerance, magnitude, insists
    )
    if refinement is None:
        return None
    slack = max(_SLACK * relative_tolerance, ROUNDING / 10) * magnitude
    return Lowered(model, claim, second, terms, spots, refinement, slack, _tolerances(request, second), units)


def _parts(claim: Claim, spots: list[float], knocks_in: bool) -> list[tuple[float, Claim, list[float]]]:
    """The claims that add up to an option, each with its weight and the spots at which it is alive.

    A knock-in is the plain option, less a knock-out that pays the payoff minus the rebate.
    """
    today = claim.today
    alive = [spot for spot in spots if today.lower < spot < today.upper]
    if not knocks_in:
        return [(1.0, claim, alive)] if alive else []
    knock_out = replace(claim, corridor=replace(claim.corridor, rebate=0.0), cash=-claim.corridor.rebate)
    return [(1.0, claim.without_barrier(), spots), *([(-1.0, knock_out, alive)] if alive else [])]


def _units(model: Model, line: Line, second: SecondFactor | None, spot: float) -> list[float]:
    """For the value and each Greek, the change in what it is a derivative by over which the price changes entirely."""
    unit = min(line.deviation, 1) * spot if has_positive_spots(model) else line.deviation
    units = [1.0, unit, unit**2, line.claim.maturity]
    if second:
        other = second.width * (second.usual if second.is_logarithmic else 1)
        units += [other, other * unit, other**2]
    return units


def _has_lines(request: Request, option: Option) -> bool:
    """Whether the payoff is on one spot, beside at most one other factor, and the method is left to the library."""
    model, method = request.model, request.method
    if option.maturity == 0 or option.on.startswith("average"):
        return False
    if has_jumps(model) and not has_positive_spots(model):
        return False
    chosen = {} if method is DEFAULT_METHOD else chosen_fields(method)
    if len(model.factors) == 1:
        return chosen.items() <= {"space": "axis", "max_nodes": method.max_nodes}.items()
    if (
        len(model.factors) > 2
        or not model.constant_in_time
        or request.greek_tolerances
        or not has_positive_spots(model)
    ):
        return False
    is_basket = option.on == "basket" and min(option.weights or ()) > 0 and vars(type(model)).get("scales", False)
    return chosen.items() <= {"space": "axis"}.items() and (asset_count(model) == 1 or is_basket)


def _without_idle_rights(model: Model, claim: Claim, numbers: list[Numbers] | None, states: Array) -> Claim:
    """Spare the free boundary where waiting never loses, as for a call on an asset without a yield."""
    if not claim.exercise.has_free_boundary or claim.has_barrier:
        return claim
    if numbers is None:
        return without_idle_rights(model, claim, states)
    _, growths, rates = zip(*numbers, strict=True)
    if not claim.payoff.waiting_never_loses(list(zip(growths, strict=True)), rates):
        return claim
    times = list(drops_of(model.dividends, claim.maturity))
    return Claim(claim.payoff, claim.maturity, claim.exercise.if_waiting_never_loses(times))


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
    kind, lowest, highest = model.factors[0].range, min(spots), max(spots)
    marks = [each for each in (lowest, highest, *claim.payoff.kink_spots()) if each > 0 or kind != "positive"]
    coverage = Coverage(lowest, highest, min(marks), max(marks), claim.payoff.powers, relative_tolerance, magnitude)
    if second:
        reach = reach_beside(model, second, intervals, coverage, has_no_other_way=insists)
        least_ratio = math.exp(min(_NARROWEST_CORRIDOR * math.sqrt(sum(reach.variances)), 700))
        if claim.corridor.upper < least_ratio * claim.corridor.lower:
            return None
    else:
        reach = (
            sampled_reach(model, intervals, coverage)
            if math.isnan(intervals[0].variance)
            else lognormal_reach(intervals, coverage)
        )
    if jumps := model.jumps(math.inf):
        reach = with_jumps(reach, *jumps, claim.maturity, coverage)
    return line_of(claim, intervals, coverage, reach, model)


def _shifted_terms(model: Model, shift: Shift, quantity: int, changes: list[float], terms: list[Term]) -> list[Term]:
    """Those of a derivative by a parameter, on the same nodes and steps as the terms of the value.

    Only a right of exercise can make the price so rough in a parameter that the size of a small shift needs a check.
    """
    share = _SHIFT if shift.of == "value" else _WIDE_SHIFT[terms[0].line.claim.exercise.has_free_boundary]
    step, found = share * shift.size, []
    order, reads = 1 + (shift.of == "vega"), DELTA if shift.of == "delta" else VALUE
    is_one_sided = 0 <= shift.value <= 2 * step  # a model may mean nothing with a parameter under 0
    weights = ((_FORWARD, _FORWARD_SECOND) if is_one_sided else (_CENTRAL, _CENTRAL_SECOND))[order - 1]
    unmoved = [each for each in terms if each.quantity == VALUE]
    for k, (weight, check) in weights.items():
        moved = moved_terms(unmoved, model, shift.applied(model, k * step), changes)
        for term in moved:
            factor, is_rough = term.weight / step**order, term.line.claim.exercise.is_early or shift.of != "value"
            found.append(
                term._replace(quantity=quantity, weight=factor * weight, check=is_rough * factor * check, reads=reads)
            )
    return found


def moved_terms(terms: list[Term], model: Model, moved: Model, changes: list[float]) -> list[Term]:
    """The same terms under a model whose parameters are moved, on the same nodes and steps."""
    moved, found = checks.amended(moved, breakpoints=model.breakpoints), []
    for term in terms:
        other = BasketValue(moved, term.model.weights.tolist()) if isinstance(term.model, BasketValue) else moved
        if term.state == 0:
            own = timeline(other, term.line.claim, changes, numbers_of(other, changes))
            intervals = [each._replace(steps=same.steps) for each, same in zip(own, term.intervals, strict=True)]
        found.append(term._replace(model=other, intervals=intervals))
    return found


def _tolerances(request: Request, second: SecondFactor | None) -> list[float]:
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
