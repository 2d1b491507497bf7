"""From requests to a plan."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbffd._support import checks
from rbffd.accuracy.estimate import ERRATIC, ROUGH, Convergence
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.models.base import Model, curve_times, has_jumps
from rbffd.finance.plan.pieces import pieces_of
from rbffd.finance.plan.reach import Demands, Reach, lognormal_reach, sampled_reach
from rbffd.finance.plan.records import GREEKS, VALUE, Contract, Equation, Focus, Interval, Piece, Plan, dtype_of
from rbffd.finance.plan.singularities import has_close_events, singularities_of
from rbffd.finance.plan.timeline import Numbers, is_lognormal, numbers_at, timeline
from rbffd.finance.request import Request
from rbffd.finance.results.sensitivities import Shift
from rbffd.method import Method, chosen_fields

SMOOTH = Convergence(levels_needed=3, trusted_order=2, highest_order=4, usual_order=4, least_ratio=1.5, first_level=1)

# Beyond these a fixed line of nodes is the wrong tool, and a request is left to the general pipeline.
_MOST_PECLET = 20
_MOST_WIDTHS = 300  # that the spots, their drift and their dividends span
_MOST_DISCOUNT = 50
_LEAST_DEVIATION = 1e-5  # of the spot
_WIDEST_RANGE = 1e60

# Acceptance.
_RESERVE = 0.03  # of the tolerance, for the ends of the domain, the fit of a payoff and the obstacle's slack
_ROUNDING = 2e-13  # of the claim's magnitude
_NEGLIGIBLE = 1e-4  # of the tolerance
_PROBE = 0.3  # deviations
_LEAST_LEVEL = 3.5
_MOST_NODES, _MOST_WORK = 20_000, 40_000_000  # a few seconds

# Speed, measured: the error at level 1, in the claim's magnitude times its deviation.
_FIRST_ERROR = {4: 0.02, 2: 0.01}
_HIGHEST_FIRST_LEVEL = 40.0
_FARTHEST_FOCUS = 3.5  # deviations from the spots
_NARROWEST_FOCUS = 1e-3  # deviations
_FOCUS_AT_BREAKPOINT = 0.05  # deviations: the narrowest for a bend of the coefficients, as of a short smile
_SPARE_FOCUS = Focus(0.0, 0.0, math.inf)  # for today's exercise boundary, once a solve has found it

# Differences of fourth order. For each shift, in steps: its weight, and that in the departure from second order.
_CENTRAL = {-2: (1 / 12, 1 / 12), -1: (-8 / 12, -2 / 12), 1: (8 / 12, 2 / 12), 2: (-1 / 12, -1 / 12)}
_FORWARD = {0: (-25 / 12, -7 / 12), 1: (4.0, 2.0), 2: (-3.0, -5 / 2), 3: (4 / 3, 4 / 3), 4: (-1 / 4, -1 / 4)}
_SHIFT = 2e-3  # of a change that would change the price entirely


class Line(NamedTuple):
    """One claim on its line of nodes, which serves under shifted models too."""

    claim: Claim
    intervals: list[Interval]
    pieces: list[Piece]
    foci: list[Focus]
    pins: list[float]
    deviation: float
    first_deviation: float
    peclet: float
    has_close_events: bool


class Planner:
    """Gathers requests into one plan.

    models: by equation, those whose coefficients must be sampled.
    claims: by contract.
    """

    def __init__(self) -> None:
        self.contracts: list[Contract] = []
        self.equations: list[Equation] = []
        self.intervals: list[Interval] = []
        self.pieces: list[Piece] = []
        self.foci: list[Focus] = []
        self.pins: list[float] = []
        self.points: list[float] = []
        self.tolerances: list[list[float]] = []
        self.units: list[list[float]] = []
        self.models: dict[int, Model] = {}
        self.claims: list[Claim] = []

    def plan(self) -> Plan:
        width = max(map(len, self.units))
        return Plan(
            np.array(self.contracts, dtype_of(Contract)),
            np.array(self.equations, dtype_of(Equation)),
            np.array(self.intervals, dtype_of(Interval)),
            np.array(self.pieces, dtype_of(Piece)),
            np.array(self.foci, dtype_of(Focus)),
            np.array(self.pins),
            np.array(self.points),
            np.array([each + [math.inf] * (width - len(each)) for each in self.tolerances]),
            np.array([each + [1.0] * (width - len(each)) for each in self.units]),
        )

    def add(self, request: Request) -> bool:
        """Make a request the next contract. If it cannot be lowered, nothing changes, and this returns False."""
        option, states = request.option, request.states
        if not _has_one_line(request):
            return False
        model = request.surveyed_model
        claim = Claim.of(option, model).surveyed(model, states)
        knocks_in = option.barrier is not None and option.barrier.knock == "in"
        if knocks_in and (claim.exercise.is_early or not claim.has_barrier):
            return False
        spots, magnitude, today = states[:, 0].tolist(), claim.magnitude(states), claim.today
        relative_tolerance = max(request.accuracy / magnitude, _ROUNDING)
        changes = curve_times(model, claim.maturity)
        numbers = _numbers(model, changes)
        if not request.shifts.keys() - {"vega"}:
            claim = _without_idle_rights(model, claim, numbers)

        alive = [spot for spot in spots if today.lower < spot < today.upper]
        parts = [(1.0, claim, alive)]
        if knocks_in:  # the plain option, less a knock-out that pays the payoff minus the rebate
            knock_out = replace(claim, corridor=replace(claim.corridor, rebate=0.0), cash=-claim.corridor.rebate)
            parts = [(1.0, claim.without_barrier(), spots), (-1.0, knock_out, alive)]
        lines = []
        for weight, part, at in parts:
            if at:
                lines.append((weight, _line(model, part, at, changes, numbers, relative_tolerance, magnitude)))
        if not lines or not all(line for _, line in lines):
            return False
        moved = [_moved(model, shift, claim) for shifts in request.shifts.values() for shift in shifts]

        first, slack = len(self.equations), max(_NEGLIGIBLE * relative_tolerance, _ROUNDING / 10) * magnitude
        for weight, line in lines:
            self._add_equation(model, line, line.intervals, VALUE, weight, 0.0, slack)
            for quantity, models in enumerate(moved, GREEKS):
                for share, check, other in models:
                    own = timeline(other, line.claim, changes, _numbers(other, changes))
                    intervals = [
                        each._replace(steps=same.steps) for each, same in zip(own, line.intervals, strict=True)
                    ]
                    self._add_equation(other, line, intervals, quantity, weight * share, weight * check, slack)

        line = lines[0][1]
        convergence = _convergence(model, line)
        scale = line.deviation if model.factors[0].range == "positive" else line.deviation / magnitude
        level = (_FIRST_ERROR[convergence.usual_order] * min(scale, 1) / relative_tolerance) ** (
            1 / convergence.usual_order
        )
        level = max(min(level / 1.5, _HIGHEST_FIRST_LEVEL), _LEAST_LEVEL, line.peclet)
        most_nodes = request.method.max_nodes or _MOST_NODES
        self.contracts.append(
            Contract(
                *(first, len(self.equations), len(self.points), len(self.points) + len(spots)),
                *(today.lower, today.upper, _PROBE * line.first_deviation),
                *(convergence.trusted_order, convergence.highest_order, convergence.usual_order),
                *(level, most_nodes, _MOST_WORK * max(most_nodes / _MOST_NODES, 1)),
                max(_RESERVE * relative_tolerance, _ROUNDING) * magnitude,
            )
        )
        self.claims.append(claim)
        self.points += spots
        unit = min(line.deviation, 1) * spots[0] if model.factors[0].range == "positive" else line.deviation
        sizes = [shift.size for shifts in request.shifts.values() for shift in shifts]
        self.units.append([1.0, unit, unit**2, claim.maturity, *sizes])
        self.tolerances.append(_tolerances(request))
        return True

    def _add_equation(
        self,
        model: Model,
        line: Line,
        intervals: list[Interval],
        quantity: int,
        weight: float,
        check: float,
        slack: float,
    ) -> None:
        claim, is_sampled = line.claim, not is_lognormal(model)
        if is_sampled:
            self.models[len(self.equations)] = model
        bounds = []
        for table, rows in (
            (self.intervals, intervals),
            (self.pieces, line.pieces),
            (self.foci, line.foci),
            (self.pins, line.pins),
        ):
            bounds += len(table), len(table) + len(rows)
            table += rows
        is_logarithmic = model.factors[0].range == "positive"
        has_obstacle = claim.exercise.has_free_boundary
        exercises_high = has_obstacle and line.pieces[-1].c1 > 0
        self.equations.append(
            Equation(
                *(quantity, weight, check, *bounds, is_logarithmic, is_sampled),
                *(claim.units, claim.cash, claim.corridor.rebate, claim.payoff.least),
                *(claim.has_barrier, claim.exercise.allows(0.0), has_obstacle, exercises_high, slack),
            )
        )


def _has_one_line(request: Request) -> bool:
    """Whether the price is a function of one spot, and the choice of the method is left to the library."""
    model, option = request.model, request.option
    is_on_spot = len(model.factors) == 1 and not option.on.startswith("average") and not has_jumps(model)
    return is_on_spot and option.maturity > 0 and leaves_choice(request.method)


def leaves_choice(method: Method) -> bool:
    return (
        vars(method) == _NO_CHOICE
        or chosen_fields(method).items() <= {"space": "axis", "max_nodes": method.max_nodes}.items()
    )


_NO_CHOICE = vars(Method())


def _numbers(model: Model, changes: list[float]) -> list[Numbers]:
    if not is_lognormal(model):
        return [(math.nan, math.nan, math.nan)] * (len(changes) - 1)
    return [numbers_at(model, (start + end) / 2) for start, end in itertools.pairwise(changes)]


def _without_idle_rights(model: Model, claim: Claim, numbers: list[Numbers]) -> Claim:
    """Spare the free boundary where waiting never loses, as for a call on an asset without a yield."""
    if not claim.exercise.has_free_boundary or claim.has_barrier:
        return claim
    if not claim.payoff.waiting_never_loses([each[1:2] for each in numbers], [each[2] for each in numbers]):
        return claim
    times = [each.time for each in model.dividends if each.time <= claim.maturity]
    return replace(claim, exercise=claim.exercise.if_waiting_never_loses(times))


def _line(
    model: Model,
    claim: Claim,
    spots: list[float],
    changes: list[float],
    numbers: list[Numbers],
    relative_tolerance: float,
    magnitude: float,
) -> Line | None:
    intervals = timeline(model, claim, changes, numbers)
    is_logarithmic = model.factors[0].range == "positive"
    lowest, highest = min(spots), max(spots)
    marks = [each for each in (lowest, highest, *claim.payoff.kink_spots()) if each > 0 or not is_logarithmic]
    demands = Demands(lowest, highest, min(marks), max(marks), claim.payoff.powers, relative_tolerance)
    reach = lognormal_reach(intervals, demands) if is_lognormal(model) else sampled_reach(model, intervals, demands)
    deviation = math.sqrt(sum(reach.variances))
    if not (reach.peclet <= _MOST_PECLET and reach.discount <= _MOST_DISCOUNT):
        return None
    if deviation < _LEAST_DEVIATION * (1 if is_logarithmic else max(-lowest, highest)):
        return None
    if is_logarithmic and not 0 < reach.upper < _WIDEST_RANGE * reach.lower:
        return None

    x = math.log if is_logarithmic else float
    lower, upper = max(reach.lower, claim.corridor.lower), min(reach.upper, claim.corridor.upper)
    after = lowest
    for interval in reversed(intervals):
        after = interval.kept * after - interval.cash
    start, end = max(x(max(after, lower)) + reach.fall, x(lower)), min(x(highest) + reach.rise, x(upper))
    if end - start > _MOST_WIDTHS * deviation:
        return None
    width = min(deviation, x(upper) - x(lower))
    foci, pins = [Focus(start, end, width)], [lower, upper]
    first_deviation = min(_until_first_event(intervals, reach, model.smooth), width)
    if first_deviation < width / 2:
        foci.append(Focus(x(lowest), x(highest), max(first_deviation, (x(highest) - x(lowest)) / _MOST_WIDTHS)))
    for spot, width, lasts in singularities_of(claim, intervals, reach):
        if lower <= spot <= upper:
            if max(start - x(spot), x(spot) - end) < _FARTHEST_FOCUS * deviation:
                foci.append(Focus(x(spot), x(spot), max(width, _NARROWEST_FOCUS * deviation)))
            if lasts:
                pins.append(spot)
    if model.factors[0].range == "nonnegative" and lower == 0:
        foci.append(Focus(0.0, 0.0, _NARROWEST_FOCUS * deviation))
    if claim.exercise.has_free_boundary:
        foci.append(_SPARE_FOCUS)

    pieces = pieces_of(claim.payoff, lower, upper, _NEGLIGIBLE * 10 * relative_tolerance + 1e-14, magnitude)
    if pieces is None:
        return None
    pace = max(1.0, (reach.rise - reach.fall) / deviation, reach.discount, deviation if is_logarithmic else 0.0)
    if pace > 1:
        intervals = [each._replace(steps=each.steps * pace) for each in intervals]
    return Line(
        claim,
        intervals,
        pieces,
        foci,
        sorted(set(pins)),
        deviation,
        first_deviation,
        reach.peclet,
        has_close_events(intervals, reach),
    )


def _until_first_event(intervals: list[Interval], reach: Reach, is_smooth: bool) -> float:
    """The deviation from today to the first event that leaves a kink or a jump."""
    variance, whole = 0.0, sum(reach.variances)
    for interval, gained in zip(reversed(intervals), reversed(reach.variances), strict=True):
        variance += gained
        has_gate = interval.gate_lower > -math.inf or interval.gate_upper < math.inf
        if has_gate or interval.may_exercise or interval.is_graded:
            break
        if not is_smooth and variance > _FOCUS_AT_BREAKPOINT**2 * whole:
            break
    return max(math.sqrt(variance), _NARROWEST_FOCUS * math.sqrt(whole))


def _moved(model: Model, shift: Shift, claim: Claim) -> list[tuple[float, float, Model]]:
    """Shifted models, each with its weight in the derivative and in the check of that.

    Only an exercise boundary can make the price so rough in a parameter that the step matters.
    """
    step, moved = _SHIFT * shift.size, []
    weights = _FORWARD if 0 <= shift.value < 2 * step else _CENTRAL  # a model may mean nothing with a parameter under 0
    for k, (weight, check) in weights.items():
        other = checks.amended(model.shifted(shift.parameter, k * step, shift.entry), breakpoints=model.breakpoints)
        moved.append((weight / step, claim.exercise.is_early * check / step, other))
    return moved


def _convergence(model: Model, line: Line) -> Convergence:
    claim = line.claim
    if not model.smooth or line.has_close_events:
        return ROUGH
    if claim.exercise.has_free_boundary or claim.schedule.periods or model.factors[0].range == "nonnegative":
        return ERRATIC
    return SMOOTH


def _tolerances(request: Request) -> list[float]:
    given = request.greek_tolerances
    if not given:
        return [request.tolerance]
    gamma = min(given.get("gamma", math.inf), given.get("cross_gamma", math.inf))
    found = [request.tolerance, given.get("delta", math.inf), gamma, given.get("theta", math.inf)]
    return found + [given.get(name, math.inf) for name, shifts in request.shifts.items() for _ in shifts]
