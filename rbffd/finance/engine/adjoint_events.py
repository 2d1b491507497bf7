"""The events of `events.py`, transposed: how a price depends on the values just after an event, and on its dividend."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.engine import events
from rbffd.finance.engine.events import BRANCHES, GAUSS, GAUSS_WEIGHTS, Moment
from rbffd.finance.engine.reading import lagrange_weight
from rbffd.finance.engine.stencils import SLOPE_POINTS, first_of_slope
from rbffd.finance.plan.records import WEIGHTS

BY_KEPT, BY_CASH = range(2)

_NUDGE = 1e-5  # precision: of the spot, for a difference; far over what bisection leaves, and far under a cell


@inner
def transposed(moment: Moment, earlier: Array, later: Array, smoothed: Array) -> None:
    """Add to the derivatives by the `later` values (states, n), from those by the `earlier` values (n,) of one state.

    The branches must be those that `events.apply` left. smoothed: (n + 2,), to work in.
    """
    nodes, branches = moment[4], moment[5][BRANCHES]
    (low, high), cell = events.alive(nodes, moment[1]), moment[6]
    for i in range(len(nodes) + 2):
        smoothed[i] = 0.0
    for change in range(low, high):  # entry i + 1 is the derivative by the integral that took the place of value i
        if branches[change] != branches[change + 1]:
            for i in range(max(change - 1, low + 1), min(change + 3, high)):
                smoothed[i + 1] = earlier[i]
    for i in range(low, high + 1):
        cell = _scatter(moment, events.spot_of_node(nodes, i, low, high), earlier[i] - smoothed[i + 1], cell, later)
        if i < high and (smoothed[i] or smoothed[i + 1] or smoothed[i + 2] or smoothed[i + 3]):
            _scatter_cell(moment, i, low, high, smoothed[i : i + 4], cell, later)


@inner
def _scatter_cell(moment: Moment, i: int, low: int, high: int, by_integrals: Array, cell: int, later: Array) -> None:
    """The transpose of the quadrature over cell i. by_integrals: (4,), the derivatives by those of its four nodes."""
    nodes = moment[4]
    curve, start, branch = events.curve_of(nodes, i, low, high), 0.0, int(moment[5][BRANCHES, i])
    while start < 1:
        end, branch, cell = events.end_of_branch(moment, i, curve, start, branch, cell)
        for g in range(len(GAUSS)):
            y = start + (end - start) * GAUSS[g]
            below, left, right, above = events.cardinal_cubics(y, (end - start) * GAUSS_WEIGHTS[g])
            weight = (
                below * by_integrals[0] + left * by_integrals[1] + right * by_integrals[2] + above * by_integrals[3]
            )
            for edge, mirrored in ((low, below * by_integrals[2]), (high, above * by_integrals[1])):
                if i == edge or i + 1 == edge:
                    weight -= mirrored
                    _scatter(moment, events.spot_of_node(nodes, edge, low, high), 2 * mirrored, cell, later)
            cell = _scatter(moment, events.spot_at(curve, y), weight, cell, later)
        start = end


@inner
def _scatter(moment: Moment, spot: float, weight: float, cell: int, later: Array) -> int:
    """Add a weight times the derivative of the value just before, at one spot. Returns the cell in which it lands."""
    equation, interval, nodes, points, zones = moment[0], moment[1], moment[4], moment[8], moment[9]
    _, branch, cell = events.before(moment, spot, cell)
    if not events.lives_on(branch):
        return cell
    after = interval.kept * spot - interval.cash
    at, start, cell = events.stencil_after(moment, after, cell)
    zone = events.zone_at(moment, max(after, 0.0)) if interval.stop_zone > 0 else -1
    for j in range(start, start + points):
        share = weight * lagrange_weight(nodes, start, start + points, j, at)
        for state in range(equation.states):
            later[state, j] += share * (zones[zone, WEIGHTS + state] if zone >= 0 else state == equation.state)
    return cell


@inner
def is_continuous(moment: Moment) -> bool:
    """Whether a dividend of this moment only moves the spots at which the later values are read."""
    interval, points = moment[1], moment[8]
    return points > 0 and interval.stop_zone == 0 and interval.gate_lower == -np.inf and interval.gate_upper == np.inf


@inner
def add_by_slopes(moment: Moment, by_later: Array, values: Array, slopes: Array, found: Array) -> None:
    """Add to the derivatives `found` (2,) by the kept share and the cash of such a dividend.

    by_later, values: (n,), the derivatives by the later values, and those. slopes: the weights of `fill_slopes`.
    """
    interval, nodes, first, last = moment[1], moment[4], moment[6], moment[7]
    for i in range(first + (moment[2].lower == -np.inf), last + 1):  # a spot that is wiped out stays at the first node
        change = 0.0
        for j in range(SLOPE_POINTS):
            change += by_later[i] * slopes[i, j] * values[first_of_slope(i, len(nodes) - 1) + j]
        found[BY_KEPT] += change * (nodes[i] + interval.cash) / max(interval.kept, _NUDGE)
        found[BY_CASH] -= change


@inner
def add_by_differences(moment: Moment, earlier: Array, found: Array, values: Array) -> None:
    """The same, as (points, 2), for any dividend: it may move a jump too.

    earlier: (points, n), the derivatives by the values just before it. values: (4, n), to work in.
    The event is differenced three times and the median is taken, since it jumps a little where a kink passes a node.
    """
    equation, interval, later, pieces, nodes, work, _, _, points, zones = moment
    kept, cash = interval.kept, interval.cash
    for kind in range(BY_KEPT if kept != 1 else BY_CASH, BY_CASH + (cash != 0)):
        step = _NUDGE * (nodes[len(nodes) // 2] if kind == BY_CASH and equation.is_logarithmic else 1.0)
        for k in range(4):
            interval.kept = kept + (kind == BY_KEPT) * (k - 1.5) * step
            interval.cash = cash + (kind == BY_CASH) * (k - 1.5) * step
            events.apply(equation, interval, later, points == 0, pieces, zones, nodes, values[k], work)
        interval.kept, interval.cash = kept, cash
        for p in range(len(earlier)):
            a, b, c = _change(earlier[p], values, 0), _change(earlier[p], values, 1), _change(earlier[p], values, 2)
            found[p, kind] += max(min(a, b), min(max(a, b), c)) / step


@inner
def _change(weights: Array, values: Array, k: int) -> np.float64:
    total = np.float64(0.0)
    for i in range(len(weights)):
        total += weights[i] * (values[k + 1, i] - values[k, i])
    return total
