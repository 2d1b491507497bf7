"""The transposes of the events: how a price depends on the values just after an event, and on its dividend."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.engine import events
from rbffd.finance.engine.events import BRANCHES, GAUSS_POINTS, GAUSS_WEIGHTS, Moment
from rbffd.finance.engine.stencils import lagrange_weight, slope_at
from rbffd.finance.plan.records import WEIGHTS

BY_KEPT, BY_CASH = range(2)

_DIFFERENCE_STEP = 1e-5  # precision: relative to the spot; far over what bisection leaves, and far under a cell


@inner
def apply_transpose(moment: Moment, by_earlier: Array, by_later: Array, by_integrals: Array) -> None:
    """Add to the derivatives by the later values (states, n), from those by the earlier values (n,) of one state.

    The branches must be those that `events.apply` left.
    by_integrals: (n + 2,), to work in. Entry i + 1 is the derivative by the integral that replaced value i.
    """
    branches, low, high, cell = moment.work[BRANCHES], moment.low, moment.high, moment.first
    for i in range(len(by_integrals)):
        by_integrals[i] = 0.0
    for change in range(low, high):
        if branches[change] != branches[change + 1]:
            for i in range(max(change - 1, low + 1), min(change + 3, high)):
                by_integrals[i + 1] = by_earlier[i]
    for i in range(low, high + 1):
        cell = _scatter(moment, events.spot_of_node(moment, i), by_earlier[i] - by_integrals[i + 1], cell, by_later)
        if i < high and (by_integrals[i] or by_integrals[i + 1] or by_integrals[i + 2] or by_integrals[i + 3]):
            _scatter_cell(moment, i, by_integrals[i : i + 4], cell, by_later)


@inner
def _scatter_cell(moment: Moment, i: int, weights: Array, cell: int, by_later: Array) -> None:
    """Add the transpose of the quadrature over cell i. weights: (4,), the derivatives by its four nodes' integrals."""
    curve, start, branch = events.curve_of(moment, i), 0.0, int(moment.work[BRANCHES, i])
    while start < 1:
        end, branch, cell = events.end_of_branch(moment, i, curve, start, branch, cell)
        for g in range(len(GAUSS_POINTS)):
            y = start + (end - start) * GAUSS_POINTS[g]
            below, left, right, above = events.cardinal_cubics(y, (end - start) * GAUSS_WEIGHTS[g])
            weight = below * weights[0] + left * weights[1] + right * weights[2] + above * weights[3]
            for edge, mirrored in ((moment.low, below * weights[2]), (moment.high, above * weights[1])):
                if i == edge or i + 1 == edge:
                    weight -= mirrored
                    _scatter(moment, events.spot_of_node(moment, edge), 2 * mirrored, cell, by_later)
            cell = _scatter(moment, events.spot_at(curve, y), weight, cell, by_later)
        start = end


@inner
def _scatter(moment: Moment, spot: float, weight: float, cell: int, by_later: Array) -> int:
    """Add a weight times the gradient of `events.value_before` at one spot, and return the cell in which it lands."""
    equation, interval = moment.equation, moment.interval
    _, branch, cell = events.value_before(moment, spot, cell)
    if not events.continues(branch):
        return cell
    after = interval.kept * spot - interval.cash
    at, start, cell = events.later_stencil(moment, after, cell)
    zone = events.zone_at(moment, max(after, 0.0))  # -1 without an observation
    for j in range(start, start + moment.points):
        share = weight * lagrange_weight(moment.nodes, start, start + moment.points, j, at)
        for state in range(equation.states):
            by_later[state, j] += share * (
                moment.zones[zone, WEIGHTS + state] if zone >= 0 else state == equation.state
            )
    return cell


@inner
def is_plain_shift(moment: Moment) -> bool:
    """Return whether a dividend at this moment only moves the spots at which the later values are read."""
    return moment.points > 0 and moment.interval.stop_zone == 0 and not events.has_gate(moment.interval)


@inner
def add_by_slopes(moment: Moment, by_later: Array, values: Array, slopes: Array, by_drop: Array) -> None:
    """Add the derivatives (2,) by the kept share and by the cash of a dividend that is a plain shift.

    by_later, values: (n,), the derivatives by the later values, and those values. slopes: from `fill_slopes`.
    """
    interval = moment.interval
    first = moment.first + (moment.later.lower == -np.inf)  # a spot that is wiped out stays at the first node
    for i in range(first, moment.last + 1):
        change = by_later[i] * slope_at(slopes, values, i)
        by_drop[BY_KEPT] += change * (moment.nodes[i] + interval.cash) / max(interval.kept, _DIFFERENCE_STEP)
        by_drop[BY_CASH] -= change


@inner
def add_by_differences(moment: Moment, by_earlier: Array, by_drops: Array, values: Array) -> None:
    """Add the derivatives (points, 2) by the kept share and by the cash of any dividend, which may move a jump too.

    by_earlier: (points, n), the derivatives by the values just before it. values: (4, n), to work in.
    The median of three differences is taken, since the event jumps a little where a kink passes a node.
    """
    interval, nodes = moment.interval, moment.nodes
    kept, cash = interval.kept, interval.cash
    for kind in range(BY_KEPT if kept != 1 else BY_CASH, BY_CASH + (cash != 0)):
        unit = nodes[len(nodes) // 2] if kind == BY_CASH and moment.equation.is_logarithmic else 1.0
        step = _DIFFERENCE_STEP * unit
        for k in range(4):
            interval.kept = kept + (kind == BY_KEPT) * (k - 1.5) * step
            interval.cash = cash + (kind == BY_CASH) * (k - 1.5) * step
            events.apply(moment, values[k])
        interval.kept, interval.cash = kept, cash
        for p in range(len(by_earlier)):
            a = b = c = 0.0
            for i in range(len(nodes)):
                a += by_earlier[p, i] * (values[1, i] - values[0, i])
                b += by_earlier[p, i] * (values[2, i] - values[1, i])
                c += by_earlier[p, i] * (values[3, i] - values[2, i])
            by_drops[p, kind] += max(min(a, b), min(max(a, b), c)) / step
