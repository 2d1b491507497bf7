"""What happens at one moment: the payoff, a dividend, a look at a barrier, a right of exercise, an observation.

Together they are one function of the spot, which is smooth on each of its branches. A node beside a change of branch
gets the integral of that function against the node's cardinal cubic, and not its value. That keeps the fourth order,
wherever a kink or a jump falls between the nodes.
"""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.contracts.note import MAX_STATES
from rbffd.finance.engine.payoffs import payoff_at
from rbffd.finance.engine.stencils import OPERATOR_ROWS
from rbffd.finance.plan.records import BRANCH, CASH, START, UNITS, WEIGHTS

POINTS = 6  # of the interpolant
# The rows of work. The divided differences of each state outlast the assembly of an operator.
BRANCHES, _INTEGRALS, _DIFFERENCES = 0, 1, OPERATOR_ROWS + 3
WORK_ROWS = _DIFFERENCES + POINTS * MAX_STATES

_ALIVE, _UNDER, _OVER, _WIPED_OUT, _EXERCISED = -1, -2, -3, -4, -5  # branches; the payoff's own count up from 0
GAUSS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_JUMP_BISECTIONS = 32  # which place a jump to 1e-10 of a cell
_KINK_BISECTIONS = 12  # the error of a misplaced kink is the square
_INSIDE = 1e-9  # of a cell

# The equation, the interval and the one after it, the payoff, the nodes, and the work; the first and last node of the
# later values, and the number of points that interpolate them, which at maturity is 0; and the plan's zones.
Moment = tuple[np.record, np.record, np.record, Array, Array, Array, int, int, int, Array]
Cubic = tuple[float, float, float, float]  # the values at the ends of a cell, and the second differences there


@inner
def has_event(interval: np.record, later: np.record) -> bool:
    """Whether anything but the coefficients changes at the end of an interval."""
    has_gate = interval.gate_lower > -np.inf or interval.gate_upper < np.inf
    widens = interval.lower < later.lower or interval.upper > later.upper
    begins = interval.has_obstacle and not later.has_obstacle
    has_dividend = interval.kept != 1 or interval.cash != 0
    return has_dividend or interval.may_exercise or has_gate or widens or begins or interval.stop_zone > 0


@inner
def remember(later: np.record, nodes: Array, values: Array, state: int, work: Array) -> None:
    """Keep the divided differences of a state's values (n,) just after an event. `apply` needs those of all states."""
    first, last = alive(nodes, later)
    differences = work[_DIFFERENCES + POINTS * state :]
    for i in range(first, last + 1):
        differences[0, i] = values[i]
    for k in range(1, min(POINTS, last - first + 1)):
        for i in range(first, last + 1 - k):
            differences[k, i] = (differences[k - 1, i + 1] - differences[k - 1, i]) / (nodes[i + k] - nodes[i])


@inner
def later_nodes(later: np.record, is_maturity: bool, nodes: Array) -> tuple[int, int, int]:
    """Their entries in a `Moment`."""
    first, last = alive(nodes, later)
    return first, last, 0 if is_maturity else min(POINTS, last - first + 1)


@inner
def apply(
    equation: np.record,
    interval: np.record,
    later: np.record,
    is_maturity: bool,
    pieces: Array,
    zones: Array,
    nodes: Array,
    values: Array,
    work: Array,
) -> None:
    """Fill the values (n,) with those just before the end of an interval. work: (WORK_ROWS, n or more)."""
    moment = (equation, interval, later, pieces, nodes, work, *later_nodes(later, is_maturity, nodes), zones)
    branches, integrals = work[BRANCHES], work[_INTEGRALS]
    (low, high), cell = alive(nodes, interval), moment[6]
    for i in range(len(nodes)):
        values[i], integrals[i] = equation.rebate, 0.0
    for i in range(low, high + 1):
        values[i], branches[i], cell = before(moment, spot_of_node(nodes, i, low, high), cell)

    done = low
    for change in range(low, high):
        if branches[change] != branches[change + 1]:  # its four nodes need seven cells
            for i in range(max(done, change - 3), min(change + 4, high)):
                _integrate(moment, i, low, high, values)
            done = change + 4
    for change in range(low, high):
        if branches[change] != branches[change + 1]:
            for i in range(max(change - 1, low + 1), min(change + 3, high)):
                values[i] = integrals[i]


@inner
def before(moment: Moment, spot: float, cell: int) -> tuple[float, int, int]:
    """The value just before the moment, and its branch; and the cell in which the spot lands, from a guess of that."""
    equation, interval, later, pieces, _, _, _, _, points, zones = moment
    has_dividend = interval.kept != 1 or interval.cash != 0
    after = max(interval.kept * spot - interval.cash, 0.0) if has_dividend else spot
    is_shut = after < interval.gate_lower or after > interval.gate_upper
    if is_shut or after < later.lower or after > later.upper:
        value, branch = equation.rebate, _UNDER if after < max(later.lower, interval.gate_lower) else _OVER
    elif interval.stop_zone > 0:
        zone = zone_at(moment, after)
        value, branch = zones[zone, CASH] + zones[zone, UNITS] * after, int(zones[zone, BRANCH])
        for state in range(equation.states if points else 0):
            if zones[zone, WEIGHTS + state]:
                own, cell = _later(moment, state, after, cell)
                value += zones[zone, WEIGHTS + state] * own
    elif points == 0:
        paid, branch = payoff_at(pieces, after)
        value = equation.units * paid + equation.cash
    else:
        value, cell = _later(moment, equation.state, after, cell)
        branch = _ALIVE
    if has_dividend and after == 0 and branch >= _ALIVE:
        branch = _WIPED_OUT
    # A barrier is looked at before a right of exercise; but on the day of a dividend, after both.
    if interval.has_obstacle or (interval.may_exercise and (has_dividend or not is_shut)):
        paid, piece = payoff_at(pieces, spot)
        if paid > max(value + equation.slack, equation.least):
            value, branch = paid, _EXERCISED - piece
    return value, branch, cell


@inner
def lives_on(branch: int) -> bool:
    """Whether the value on this branch depends on the later values."""
    return branch >= _ALIVE or branch == _WIPED_OUT


@inner
def zone_at(moment: Moment, after: float) -> int:
    equation, interval, zones = moment[0], moment[1], moment[9]
    zone = equation.first_zone + interval.stop_zone - 1
    while zone > equation.first_zone + interval.first_zone and after < zones[zone, START]:
        zone -= 1
    return zone


@inner
def _branch_at(moment: Moment, spot: float, cell: int) -> tuple[int, int]:
    """As `before` has it. That of an observation needs no values."""
    interval = moment[1]
    after = interval.kept * spot - interval.cash
    if interval.stop_zone > 0 and after > 0:
        return int(moment[9][zone_at(moment, after), BRANCH]), cell
    return before(moment, spot, cell)[1:]


@inner
def _later(moment: Moment, state: int, spot: float, cell: int) -> tuple[float, int]:
    """The value of a state just after the moment; and the cell of the spot, from a guess of that."""
    at, start, cell = stencil_after(moment, spot, cell)
    nodes, work, value = moment[4], moment[5], 0.0
    for k in range(moment[8] - 1, -1, -1):
        value = work[_DIFFERENCES + POINTS * state + k, start] + (at - nodes[start + k]) * value
    return value, cell


@inner
def stencil_after(moment: Moment, spot: float, cell: int) -> tuple[float, int, int]:
    """The spot at which the later values are interpolated, the first node of their stencil, and the spot's cell."""
    nodes, _, first, last, points = moment[4:9]
    at = min(max(spot, nodes[first]), nodes[last])
    while cell > first and nodes[cell] > at:
        cell -= 1
    while cell < last - 1 and nodes[cell + 1] <= at:
        cell += 1
    return at, max(min(cell - POINTS // 2 + 1, last - points + 1), first), cell


@inner
def _integrate(moment: Moment, i: int, low: int, high: int, values: Array) -> None:
    """Add cell i to the integrals of its four nodes, by Gauss's rule on each of its branches."""
    integrals, curve = moment[5][_INTEGRALS], curve_of(moment[4], i, low, high)
    start, branch, cell = 0.0, int(moment[5][BRANCHES, i]), min(max(i, moment[6]), moment[7] - 1)
    while start < 1:
        end, branch, cell = end_of_branch(moment, i, curve, start, branch, cell)
        for g in range(len(GAUSS)):
            y = start + (end - start) * GAUSS[g]
            value, _, cell = before(moment, spot_at(curve, y), cell)
            below, left, right, above = cardinal_cubics(y, (end - start) * GAUSS_WEIGHTS[g])
            integrals[i] += left * value
            integrals[i + 1] += right * value
            if i > low:
                integrals[i - 1] += below * value
            else:  # past an end the function is odd
                integrals[i + 1] += below * (2 * values[low] - value)
            if i + 1 < high:
                integrals[i + 2] += above * value
            else:
                integrals[i] += above * (2 * values[high] - value)
        start = end


@inner
def end_of_branch(moment: Moment, i: int, curve: Cubic, start: float, branch: int, cell: int) -> tuple[float, int, int]:
    """The share of cell i at which a branch that holds from `start` ends, by bisection; the next branch; the cell."""
    under, end, next_branch = start, 1.0, int(moment[5][BRANCHES, i + 1])
    bisections = _JUMP_BISECTIONS if moment[0].has_jump or moment[0].is_knocked else _KINK_BISECTIONS
    for _ in range(0 if branch == next_branch else bisections):
        y = (under + end) / 2
        found, cell = _branch_at(moment, spot_at(curve, y), cell)
        if found == branch:
            under = y
        else:
            end, next_branch = y, found
    return end, next_branch, cell


@inner
def alive(nodes: Array, interval: np.record) -> tuple[int, int]:
    """The first and the last node on or within the barriers."""
    first, last = 0, len(nodes) - 1
    while first < last - 1 and nodes[first] < interval.lower:
        first += 1
    while last > first + 1 and nodes[last] > interval.upper:
        last -= 1
    return first, last


@inner
def curve_of(nodes: Array, i: int, low: int, high: int) -> Cubic:
    """The spot as a cubic in the index, over cell i."""
    bend0 = bend1 = 0.0
    if high - low > 1:
        left, right = max(i, low + 1), min(i + 1, high - 1)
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
def spot_of_node(nodes: Array, i: int, low: int, high: int) -> float:
    """A barrier's node holds the limit from inside, which the mass matrix needs to keep the order at a jump."""
    return nodes[i] + _INSIDE * (nodes[i + (i == low) - (i == high)] - nodes[i])


@inner
def cardinal_cubics(y: float, weight: float) -> tuple[float, float, float, float]:
    """A weight times those of the nodes -1, 0, 1 and 2, at a share y of the cell from 0 to 1."""
    outer, middle = weight * y * (y - 1) / 6, weight * (y + 1) * (y - 2) / 2
    return -outer * (y - 2), middle * (y - 1), -middle * y, outer * (y + 1)
