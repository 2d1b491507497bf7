"""From a request to the terms of a plan: which equations are solved, on what lines, and how they add up."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbffd._support import checks
from rbffd.accuracy.estimate import ERRATIC, ROUGH, Convergence
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model, asset_count, curve_times, has_jumps, has_positive_spots
from rbffd.finance.plan.basket_value import BasketValue
from rbffd.finance.plan.line import Line, line_of
from rbffd.finance.plan.reach import Demands, deviations_for, lognormal_reach, reach_beside, sampled_reach
from rbffd.finance.plan.records import VALUE, Interval
from rbffd.finance.plan.second_factor import SecondFactor, second_factor_of
from rbffd.finance.plan.timeline import Numbers, numbers_of, timeline
from rbffd.finance.request import Request
from rbffd.finance.results.sensitivities import Shift
from rbffd.finance.valuation.choice import without_idle_rights
from rbffd.method import Method, chosen_fields

SMOOTH = Convergence(levels_needed=3, trusted_order=2, highest_order=4, usual_order=4, least_ratio=1.5, first_level=1)
SMOOTH_ON_A_PLANE = SMOOTH._replace(trusted_order=1.5, highest_order=3.5)  # whose three errors can cancel

# Acceptance.
_RESERVE = 0.03  # of the tolerance, for the ends of the domain, the fit of a payoff and the obstacle's slack
_SLACK = 1e-4  # of the tolerance
_ROUNDING = 2e-13  # of the claim's magnitude
_PROBE = 0.3  # deviations
_LEAST_LEVEL, _LEAST_LEVEL_ON_A_PLANE = 2.7, 3.2
# Each budget is a few seconds' work.
_MOST_NODES, _MOST_WORK = 20_000, 40_000_000
_MOST_NODES_ON_A_PLANE, _MOST_WORK_ON_A_PLANE = 700, 600_000  # along one line
# Speed, measured: by the usual order, the error at level 1, in the claim's magnitude times its deviation.
_FIRST_ERROR: dict[float, float] = {4: 0.02, 2: 0.003}
_HIGHEST_FIRST_LEVEL = 40.0

# Differences of fourth order. For each shift, in steps: its weight, and that in the departure from second order.
_CENTRAL = {-2: (1 / 12, 1 / 12), -1: (-8 / 12, -2 / 12), 1: (8 / 12, 2 / 12), 2: (-1 / 12, -1 / 12)}
_FORWARD = {0: (-25 / 12, -7 / 12), 1: (4.0, 2.0), 2: (-3.0, -5 / 2), 3: (4 / 3, 4 / 3), 4: (-1 / 4, -1 / 4)}
_SHIFT = 2e-3  # of a change that would change the price entirely

_NO_CHOICE = vars(Method())


class Term(NamedTuple):
    """One equation. See `Equation` for the last three."""

    model: Model
    line: Line
    intervals: list[Interval]
    quantity: int
    weight: float
    check: float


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
    """None if the request names a method, or if no plan can hold it."""
    option, states = request.option, request.states
    if not _has_lines(request):
        return None
    model = request.surveyed_model
    if asset_count(model) == 2:
        model, option = BasketValue(model, option.weights or ()), checks.amended(option, on="spot", weights=None)
        states = model.states(states)
    claim = Claim.of(option, model).surveyed(model, states)
    knocks_in = option.barrier is not None and option.barrier.knock == "in"
    if knocks_in and (claim.exercise.is_early or not claim.has_barrier):
        return None
    spots, magnitude, today = states[:, 0].tolist(), claim.magnitude(states), claim.today
    relative_tolerance = max(request.accuracy / magnitude, _ROUNDING)
    changes, second = curve_times(model, claim.maturity), None
    if len(model.factors) == 2:
        second = second_factor_of(model, states, changes, deviations_for(relative_tolerance))
        if second is None or claim.seams:  # whose kinks a mixed derivative would cross
            return None
    numbers = numbers_of(model, changes)
    if not (request.greeks and request.shifts.keys() - {"vega"}):
        claim = _without_idle_rights(model, claim, numbers, states)

    alive = [spot for spot in spots if today.lower < spot < today.upper]
    parts = [(1.0, claim, alive)]
    if knocks_in:  # the plain option, less a knock-out that pays the payoff minus the rebate
        knock_out = replace(claim, corridor=replace(claim.corridor, rebate=0.0), cash=-claim.corridor.rebate)
        parts = [(1.0, claim.without_barrier(), spots), (-1.0, knock_out, alive)]
    terms = []
    for weight, part, at in parts:
        if at:
            line = _line(
                model, part, second, timeline(model, part, changes, numbers), at, relative_tolerance, magnitude
            )
            if line is None:
                return None
            terms.append(Term(model, line, line.intervals, VALUE, weight, 0.0))
    if not terms:
        return None

    line, is_logarithmic = terms[0].line, has_positive_spots(model)
    unit = min(line.deviation, 1) * spots[0] if is_logarithmic else line.deviation
    units = [1.0, unit, unit**2, claim.maturity]
    if second:
        other = second.width * (second.usual if second.is_logarithmic else 1)
        units += [other, other * unit, other**2]
    for shift in itertools.chain(*request.shifts.values()):
        terms += _shifted_terms(request.surveyed_model, shift, len(units), changes, terms)
        units.append(shift.size)

    convergence = _convergence(model, line)
    order, time_value = convergence.usual_order, min(line.deviation / (1 if is_logarithmic else magnitude), 1)
    level = (_FIRST_ERROR[order] * time_value / relative_tolerance) ** (1 / order) / convergence.least_ratio
    most_nodes = _MOST_NODES_ON_A_PLANE if second else request.method.max_nodes or _MOST_NODES
    refinement = (
        *(today.lower, today.upper, _PROBE * line.first_deviation),
        *(convergence.trusted_order, convergence.highest_order, order),
        max(min(level, _HIGHEST_FIRST_LEVEL), _LEAST_LEVEL_ON_A_PLANE if second else _LEAST_LEVEL, line.peclet),
        most_nodes,
        _MOST_WORK_ON_A_PLANE if second else _MOST_WORK * max(most_nodes / _MOST_NODES, 1),
        max(_RESERVE * relative_tolerance, _ROUNDING) * magnitude,
    )
    slack = max(_SLACK * relative_tolerance, _ROUNDING / 10) * magnitude
    return Lowered(model, claim, second, terms, spots, refinement, slack, _tolerances(request), units)


def _has_lines(request: Request) -> bool:
    """Whether the payoff is on one spot, beside at most one other factor, and the method is left to the library."""
    model, option, method = request.model, request.option, request.method
    if option.maturity == 0 or option.on.startswith("average") or has_jumps(model):
        return False
    chosen = {} if vars(method) == _NO_CHOICE else chosen_fields(method)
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


def _without_idle_rights(model: Model, claim: Claim, numbers: list[Numbers] | None, states: np.ndarray) -> Claim:
    """Spare the free boundary where waiting never loses, as for a call on an asset without a yield."""
    if not claim.exercise.has_free_boundary or claim.has_barrier:
        return claim
    if numbers is None:
        return without_idle_rights(model, claim, states)
    if not claim.payoff.waiting_never_loses([each[1:2] for each in numbers], [each[2] for each in numbers]):
        return claim
    times = [each.time for each in model.dividends if each.time <= claim.maturity]
    return checks.amended(claim, exercise=claim.exercise.if_waiting_never_loses(times))


def _line(
    model: Model,
    claim: Claim,
    second: SecondFactor | None,
    intervals: list[Interval],
    spots: list[float],
    relative_tolerance: float,
    magnitude: float,
) -> Line | None:
    kind, lowest, highest = model.factors[0].range, min(spots), max(spots)
    marks = [each for each in (lowest, highest, *claim.payoff.kink_spots()) if each > 0 or kind != "positive"]
    demands = Demands(lowest, highest, min(marks), max(marks), claim.payoff.powers, relative_tolerance, magnitude)
    if second:
        reach = reach_beside(model, second, intervals, demands)
    else:
        reach = (
            sampled_reach(model, intervals, demands)
            if math.isnan(intervals[0].variance)
            else lognormal_reach(intervals, demands)
        )
    return line_of(claim, intervals, demands, reach, kind, is_smooth=model.smooth)


def _shifted_terms(model: Model, shift: Shift, quantity: int, changes: list[float], terms: list[Term]) -> list[Term]:
    """Those of a derivative by a parameter, on the same nodes and steps as the terms of the value.

    Only a right of exercise can make the price so rough in a parameter that the size of the shift needs a check.
    """
    step, found = _SHIFT * shift.size, []
    weights = _FORWARD if 0 <= shift.value < 2 * step else _CENTRAL  # a model may mean nothing with a parameter under 0
    for k, (weight, check) in weights.items():
        moved = checks.amended(model.shifted(shift.parameter, k * step, shift.entry), breakpoints=model.breakpoints)
        for solved, line, _, _, share, _ in (each for each in terms if each.quantity == VALUE):
            other = BasketValue(moved, solved.weights.tolist()) if isinstance(solved, BasketValue) else moved
            own = timeline(other, line.claim, changes, numbers_of(other, changes))
            intervals = [each._replace(steps=same.steps) for each, same in zip(own, line.intervals, strict=True)]
            is_rough = line.claim.exercise.is_early
            found.append(Term(other, line, intervals, quantity, share * weight / step, is_rough * share * check / step))
    return found


def _convergence(model: Model, line: Line) -> Convergence:
    if not model.smooth or line.has_close_events:
        return ROUGH
    has_lasting_kink = line.claim.exercise.has_free_boundary or line.claim.schedule.periods
    if has_lasting_kink or model.factors[0].range == "nonnegative":
        return ERRATIC
    return SMOOTH if len(model.factors) == 1 else SMOOTH_ON_A_PLANE


def _tolerances(request: Request) -> list[float]:
    given = request.greek_tolerances
    if not given:
        return [request.tolerance]
    gamma = min(given.get("gamma", math.inf), given.get("cross_gamma", math.inf))
    found = [request.tolerance, given.get("delta", math.inf), gamma, given.get("theta", math.inf)]
    return found + [given.get(name, math.inf) for name, shifts in request.shifts.items() for _ in shifts]
