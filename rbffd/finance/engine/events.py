"""The events at the end of an interval: the payoff, a dividend, a barrier date, an exercise date, an observation.

Together they are one function of the spot, which is smooth on each of its branches. A node beside a change of branch
gets the integral of that function against the node's cardinal cubic, and not its value. That keeps the fourth order,
wherever a kink or a jump falls between the nodes.

"Later" is in calendar time: the march has the values just after an event, and needs those just before it.
"""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inlined, inner
from rbffd._support.lanes import WIDTH
from rbffd.finance.engine.payoffs import payoff_at
from rbffd.finance.engine.stencils import ASSEMBLY_ROWS, INTERPOLATION_POINTS
from rbffd.finance.engine.tasks import TaskView
from rbffd.finance.plan.records import BRANCH, CASH, START, UNITS, WEIGHTS

# The rows of work. The divided differences of a note's states, one for each lane at most, must outlast an assembly.
BRANCHES, _INTEGRALS, _DIFFERENCES = 0, 1, ASSEMBLY_ROWS
WORK_ROWS = _DIFFERENCES + INTERPOLATION_POINTS * WIDTH

_ALIVE, _UNDER, _OVER, _WIPED_OUT, _EXERCISED = -1, -2, -3, -4, -5  # branches; the payoff's own count up from 0
GAUSS_POINTS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_JUMP_BISECTIONS = 32  # they place a jump to 1e-10 of a cell
_KINK_BISECTIONS = 12  # speed: the error of a misplaced kink is only the square of the distance
_INSET = 1e-9  # of a cell: how far inside a barrier its node is evaluated

Cubic = tuple[float, float, float, float]  # the values at the ends of a cell, and the second differences there


class Moment(NamedTuple):
    """The end of one interval of a task.

    later: the interval that follows it; at maturity, the interval itself. work: (WORK_ROWS, n or more).
    low, high: the first and the last node on or within the barriers of the interval. first, last: those of `later`.
    points: how many nodes interpolate the later values; 0 at maturity, where there are none.
    """

    equation: np.record
    interval: np.record
    later: np.record
    payoff: Array
    zones: Array
    nodes: Array
    work: Array
    low: int
    high: int
    first: int
    last: int
    points: int


@inlined
def moment_of(view: TaskView, k: int, work: Array) -> Moment:
    interval, later = view.intervals[k], view.intervals[max(k - 1, 0)]
    (low, high), (first, last) = _within_barriers(view.nodes, interval), _within_barriers(view.nodes, later)
    points = min(INTERPOLATION_POINTS, last - first + 1) * (k > 0)
    return Moment(
        view.equation, interval, later, view.payoff, view.zones, view.nodes, work, low, high, first, last, points
    )


@inner
def _within_barriers(nodes: Array, interval: np.record) -> tuple[int, int]:
    first, last = 0, len(nodes) - 1
    while first < last - 1 and nodes[first] < interval.lower:
        first += 1
    while last > first + 1 and nodes[last] > interval.upper:
        last -= 1
    return first, last


@inner
def has_event(moment: Moment) -> bool:
    """Return whether the values change at this moment, and not only the coefficients."""
    interval, later = moment.interval, moment.later
    widens = interval.lower < later.lower or interval.upper > later.upper
    may_exercise = interval.may_exercise or (interval.has_obstacle and not later.has_obstacle)
    is_observed = has_gate(interval) or interval.stop_zone > 0
    return moment.points == 0 or _has_dividend(interval) or may_exercise or widens or is_observed


@inner
def has_gate(interval: np.record) -> bool:
    return interval.gate_lower > -np.inf or interval.gate_upper < np.inf


@inner
def _has_dividend(interval: np.record) -> bool:
    return interval.kept != 1 or interval.cash != 0


@inner
def interpolate_later(moment: Moment, state: int, values: Array) -> None:
    """Store the divided differences of one state's later values (n,). `apply` needs those of all states."""
    nodes, differences = moment.nodes, moment.work[_DIFFERENCES + INTERPOLATION_POINTS * state :]
    for i in range(moment.first, moment.last + 1):
        differences[0, i] = values[i]
    for k in range(1, moment.points):
        for i in range(moment.first, moment.last + 1 - k):
            differences[k, i] = (differences[k - 1, i + 1] - differences[k - 1, i]) / (nodes[i + k] - nodes[i])


@inner
def apply(moment: Moment, values: Array) -> None:
    """Fill `values` (n or more,) with the values just before the moment."""
    branches, integrals = moment.work[BRANCHES], moment.work[_INTEGRALS]
    low, high, cell = moment.low, moment.high, moment.first
    for i in range(len(moment.nodes)):
        values[i], integrals[i] = moment.equation.rebate, 0.0
    for i in range(low, high + 1):
        values[i], branches[i], cell = value_before(moment, spot_of_node(moment, i), cell)

    done = low
    for change in range(low, high):
        if branches[change] != branches[change + 1]:  # the cardinal cubics of its four nodes span seven cells
            for i in range(max(done, change - 3), min(change + 4, high)):
                _integrate_cell(moment, i, values)
            done = change + 4
    for change in range(low, high):
        if branches[change] != branches[change + 1]:
            for i in range(max(change - 1, low + 1), min(change + 3, high)):
                values[i] = integrals[i]


@inner
def value_before(moment: Moment, spot: float, cell: int) -> tuple[float, int, int]:
    """Return the value just before the moment, its branch, and the cell in which the spot lands after any dividend.

    cell: here and below, a guess of that cell, from which the search starts.
    """
    equation, interval, later, zones = moment.equation, moment.interval, moment.later, moment.zones
    has_dividend = _has_dividend(interval)
    after = max(interval.kept * spot - interval.cash, 0.0) if has_dividend else spot
    is_past_gate = after < interval.gate_lower or after > interval.gate_upper
    if is_past_gate or after < later.lower or after > later.upper:
        value, branch = equation.rebate, _UNDER if after < max(later.lower, interval.gate_lower) else _OVER
    elif interval.stop_zone > 0:
        zone = zone_at(moment, after)
        value, branch = zones[zone, CASH] + zones[zone, UNITS] * after, int(zones[zone, BRANCH])
        for state in range(equation.states if moment.points else 0):
            if zones[zone, WEIGHTS + state]:
                own, cell = _later_value(moment, state, after, cell)
                value += zones[zone, WEIGHTS + state] * own
    elif moment.points == 0:
        paid, branch = payoff_at(moment.payoff, after)
        value = equation.units * paid + equation.cash
    else:
        value, cell = _later_value(moment, equation.state, after, cell)
        branch = _ALIVE
    if has_dividend and after == 0 and branch >= _ALIVE:
        branch = _WIPED_OUT
    # A barrier date comes before an exercise date; but with a dividend the order is exercise, dividend, barrier.
    if interval.has_obstacle or (interval.may_exercise and (has_dividend or not is_past_gate)):
        paid, piece = payoff_at(moment.payoff, spot)
        if paid > max(value + equation.slack, equation.least):  # so that rounding does not decide a tie
            value, branch = paid, _EXERCISED - piece
    return value, branch, cell


@inner
def continues(branch: int) -> bool:
    """Return whether the value on this branch depends on the later values."""
    return branch >= _ALIVE or branch == _WIPED_OUT


@inner
def zone_at(moment: Moment, spot: float) -> int:
    zone = moment.interval.stop_zone - 1
    while zone > moment.interval.first_zone and spot < moment.zones[zone, START]:
        zone -= 1
    return zone


@inner
def _later_value(moment: Moment, state: int, spot: float, cell: int) -> tuple[float, int]:
    """Return the value of a state just after the moment, and the spot's cell."""
    at, start, cell = later_stencil(moment, spot, cell)
    row, value = _DIFFERENCES + INTERPOLATION_POINTS * state, 0.0
    for k in range(moment.points - 1, -1, -1):
        value = moment.work[row + k, start] + (at - moment.nodes[start + k]) * value
    return value, cell


@inner
def later_stencil(moment: Moment, spot: float, cell: int) -> tuple[float, int, int]:
    """Return the spot clipped to the nodes of the later values, the first node of its stencil, and its cell."""
    nodes, first, last = moment.nodes, moment.first, moment.last
    at = min(max(spot, nodes[first]), nodes[last])
    while cell > first and nodes[cell] > at:
        cell -= 1
    while cell < last - 1 and nodes[cell + 1] <= at:
        cell += 1
    return at, max(min(cell - INTERPOLATION_POINTS // 2 + 1, last - moment.points + 1), first), cell


@inner
def _integrate_cell(moment: Moment, i: int, values: Array) -> None:
    """Add cell i to the integrals of its four nodes, by Gauss's rule on each of its branches."""
    integrals, curve, low, high = moment.work[_INTEGRALS], curve_of(moment, i), moment.low, moment.high
    start, branch, cell = 0.0, int(moment.work[BRANCHES, i]), min(max(i, moment.first), moment.last - 1)
    while start < 1:
        end, branch, cell = end_of_branch(moment, i, curve, start, branch, cell)
        for g in range(len(GAUSS_POINTS)):
            y = start + (end - start) * GAUSS_POINTS[g]
            value, _, cell = value_before(moment, spot_at(curve, y), cell)
            below, left, right, above = cardinal_cubics(y, (end - start) * GAUSS_WEIGHTS[g])
            integrals[i] += left * value
            integrals[i + 1] += right * value
            if i > low:
                integrals[i - 1] += below * value
            else:  # past an end the function is continued as an odd one
                integrals[i + 1] += below * (2 * values[low] - value)
            if i + 1 < high:
                integrals[i + 2] += above * value
            else:
                integrals[i] += above * (2 * values[high] - value)
        start = end


@inner
def end_of_branch(moment: Moment, i: int, curve: Cubic, start: float, branch: int, cell: int) -> tuple[float, int, int]:
    """Return the share of cell i at which a branch that holds from `start` ends, the next branch, and the cell."""
    under, end, next_branch = start, 1.0, int(moment.work[BRANCHES, i + 1])
    bisections = _JUMP_BISECTIONS if moment.equation.has_jump or moment.equation.is_knocked else _KINK_BISECTIONS
    for _ in range(0 if branch == next_branch else bisections):
        y = (under + end) / 2
        found, cell = _branch_at(moment, spot_at(curve, y), cell)
        if found == branch:
            under = y
        else:
            end, next_branch = y, found
    return end, next_branch, cell


@inner
def _branch_at(moment: Moment, spot: float, cell: int) -> tuple[int, int]:
    """Return the branch and the cell of `value_before`. For a note's observation that needs no values."""
    after = moment.interval.kept * spot - moment.interval.cash
    if moment.interval.stop_zone > 0 and after > 0:
        return int(moment.zones[zone_at(moment, after), BRANCH]), cell
    return value_before(moment, spot, cell)[1:]


@inner
def curve_of(moment: Moment, i: int) -> Cubic:
    """Return the spot over cell i as a cubic in the index of the nodes."""
    nodes, bend0, bend1 = moment.nodes, 0.0, 0.0
    if moment.high - moment.low > 1:
        left, right = max(i, moment.low + 1), min(i + 1, moment.high - 1)
        bend0 = nodes[left - 1] - 2 * nodes[left] + nodes[left + 1]
        bend1 = nodes[right - 1] - 2 * nodes[right] + nodes[right + 1]
    if max(abs(bend0), abs(bend1)) > nodes[i + 1] - nodes[i]:  # beside a pin, where the cubic may turn back
        bend0 = bend1 = 0.0
    return nodes[i], nodes[i + 1], bend0, bend1


@inner
def spot_at(curve: Cubic, y: float) -> float:
    start, end, bend0, bend1 = curve
    return start + y * (end - start) + y * (y - 1) * ((2 - y) * bend0 + (1 + y) * bend1) / 6


@inner
def spot_of_node(moment: Moment, i: int) -> float:
    """Return where node i is evaluated. A barrier's node takes the limit from inside, as the payoff may jump there."""
    inward = (i == moment.low) - (i == moment.high)
    return moment.nodes[i] + _INSET * (moment.nodes[i + inward] - moment.nodes[i])


@inner
def cardinal_cubics(y: float, weight: float) -> tuple[float, float, float, float]:
    """Return a weight times the Lagrange cubics of the nodes -1, 0, 1 and 2, at y between 0 and 1."""
    outer, middle = weight * y * (y - 1) / 6, weight * (y + 1) * (y - 2) / 2
    return -outer * (y - 2), middle * (y - 1), -middle * y, outer * (y + 1)
