"""What happens at one moment: the payoff, a dividend, a look at a barrier, a right of exercise.

Together they are one function of the spot, which is smooth on each of its branches. A node beside a change of branch
gets the integral of that function against the node's cardinal cubic, and not its value. That keeps the fourth order,
wherever a kink or a jump falls between the nodes.
"""

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.finance.engine.payoffs import payoff_at

POINTS = 6  # of the interpolant
WORK_ROWS = POINTS + 2

_ALIVE, _UNDER, _OVER, _WIPED_OUT, _EXERCISED = -1, -2, -3, -4, -5  # branches; the payoff's own count up from 0
_GAUSS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_JUMP_BISECTIONS = 36  # which place a jump to 1e-11 of a cell
_KINK_BISECTIONS = 18  # the error of a misplaced kink is the square
_INSIDE = 1e-9  # of a cell


@compiled
def has_event(interval: np.record, later: np.record) -> bool:
    """Whether anything but the coefficients changes at the end of an interval."""
    has_gate = interval.gate_lower > -np.inf or interval.gate_upper < np.inf
    widens = interval.lower < later.lower or interval.upper > later.upper
    begins = interval.has_obstacle and not later.has_obstacle
    return interval.kept != 1 or interval.cash != 0 or interval.may_exercise or has_gate or widens or begins


@compiled
def apply(
    equation: np.record,
    interval: np.record,
    later: np.record,
    is_maturity: bool,
    pieces: Array,
    nodes: Array,
    values: Array,
    work: Array,
) -> None:
    """Take the values (n,) from just after the end of an interval to just before. work: (WORK_ROWS, n or more)."""
    first, last = _alive(nodes, later)
    points = min(POINTS, last - first + 1)
    differences, branches, integrals = work[:POINTS], work[POINTS], work[POINTS + 1]
    if not is_maturity:
        _divided_differences(nodes, values, first, last, points, differences)
    has_dividend = interval.kept != 1 or interval.cash != 0
    lower = max(later.lower, interval.gate_lower) if has_dividend else later.lower
    upper = min(later.upper, interval.gate_upper) if has_dividend else later.upper

    def before(spot: float, cell: int) -> tuple[float, int, int]:
        """The value and its branch; and the cell in which the spot lands, from a guess of that."""
        after = max(interval.kept * spot - interval.cash, 0.0) if has_dividend else spot
        if after < lower or after > upper:
            value, branch = equation.rebate, _UNDER if after < lower else _OVER
        elif is_maturity:
            paid, branch = payoff_at(pieces, after)
            value = equation.units * paid + equation.cash
        else:
            at = min(max(after, nodes[first]), nodes[last])
            while cell > first and nodes[cell] > at:
                cell -= 1
            while cell < last - 1 and nodes[cell + 1] <= at:
                cell += 1
            start = max(min(cell - POINTS // 2 + 1, last - points + 1), first)
            value, branch = 0.0, _ALIVE
            for k in range(points - 1, -1, -1):
                value = differences[k, start] + (at - nodes[start + k]) * value
        if has_dividend and after == 0 and after >= lower:
            branch = _WIPED_OUT
        is_shut = not has_dividend and not interval.gate_lower <= spot <= interval.gate_upper
        if is_shut:
            value, branch = equation.rebate, _UNDER if spot < interval.gate_lower else _OVER
        if interval.has_obstacle or (interval.may_exercise and not is_shut):
            paid, piece = payoff_at(pieces, spot)
            if paid > max(value + equation.slack, equation.least):
                value, branch = paid, _EXERCISED - piece
        return value, branch, cell

    low, high = _alive(nodes, interval)
    for i in range(len(nodes)):
        values[i] = equation.rebate
    cell = first
    for i in range(low, high + 1):
        # A barrier's node holds the limit from inside, which the mass matrix needs to keep the order at a jump.
        inward = nodes[i + 1] - nodes[i] if i == low else nodes[i - 1] - nodes[i] if i == high else 0.0
        values[i], branches[i], cell = before(nodes[i] + _INSIDE * inward, cell)
        integrals[i] = 0.0

    def is_rough(start: int, stop: int) -> bool:
        changes = False
        for j in range(max(start, low), min(stop, high)):
            changes |= branches[j] != branches[j + 1]
        return changes

    for i in range(low, high):
        if not is_rough(i - 3, i + 4):
            continue
        # The spot as a cubic in the share y of the cell.
        s0, s1 = nodes[i], nodes[i + 1]
        bend0 = nodes[i - 1] - 2 * s0 + s1 if i > low else s0 - 2 * s1 + nodes[min(i + 2, high)]
        bend1 = s0 - 2 * s1 + nodes[i + 2] if i + 1 < high else bend0
        if high - low < 2 or max(abs(bend0), abs(bend1)) > s1 - s0:  # beside a pin, where the cubic may turn back
            bend0 = bend1 = 0.0
        start, branch = 0.0, int(branches[i])
        while start < 1:
            end, next_branch = 1.0, int(branches[i + 1])
            under = start
            is_kink = not is_maturity and min(branch, next_branch) <= _EXERCISED and max(branch, next_branch) == _ALIVE
            for _ in range(0 if branch == next_branch else _KINK_BISECTIONS if is_kink else _JUMP_BISECTIONS):
                y = (under + end) / 2
                _, found, cell = before(_spot(s0, s1, bend0, bend1, y), cell)
                if found == branch:
                    under = y
                else:
                    end, next_branch = y, found
            for g in range(len(_GAUSS)):
                y = start + (end - start) * _GAUSS[g]
                value, _, cell = before(_spot(s0, s1, bend0, bend1, y), cell)
                _spread(value, (end - start) * _GAUSS_WEIGHTS[g], y, i, low, high, values, integrals)
            start, branch = end, next_branch
    for i in range(low + 1, high):
        if is_rough(i - 2, i + 2):
            values[i] = integrals[i]


@compiled
def _alive(nodes: Array, interval: np.record) -> tuple[int, int]:
    """The first and the last node on or within the barriers."""
    first, last = 0, len(nodes) - 1
    while first < last - 1 and nodes[first] < interval.lower:
        first += 1
    while last > first + 1 and nodes[last] > interval.upper:
        last -= 1
    return first, last


@compiled
def _divided_differences(nodes: Array, values: Array, first: int, last: int, points: int, differences: Array) -> None:
    for i in range(first, last + 1):
        differences[0, i] = values[i]
    for k in range(1, points):
        for i in range(first, last + 1 - k):
            differences[k, i] = (differences[k - 1, i + 1] - differences[k - 1, i]) / (nodes[i + k] - nodes[i])


@compiled
def _spot(start: float, end: float, bend0: float, bend1: float, y: float) -> float:
    return start + y * (end - start) + y * (y - 1) * ((2 - y) * bend0 + (1 + y) * bend1) / 6


@compiled
def _spread(value: float, weight: float, y: float, i: int, low: int, high: int, values: Array, sums: Array) -> None:
    """Add one point of quadrature in cell i to the integrals of its four nodes. Past an end the function is odd."""
    below = -weight * y * (y - 1) * (y - 2) / 6
    above = weight * (y + 1) * y * (y - 1) / 6
    sums[i] += weight * (y + 1) * (y - 1) * (y - 2) / 2 * value
    sums[i + 1] -= weight * (y + 1) * y * (y - 2) / 2 * value
    if i > low:
        sums[i - 1] += below * value
    else:
        sums[i + 1] += below * (2 * values[low] - value)
    if i + 1 < high:
        sums[i + 2] += above * value
    else:
        sums[i] += above * (2 * values[high] - value)
