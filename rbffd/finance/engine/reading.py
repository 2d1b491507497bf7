"""Values and Greeks between the nodes."""

import math

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.finance.engine.march import RATES, VALUES
from rbffd.finance.engine.payoffs import payoff_at, piece_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, RATE
from rbffd.finance.plan.records import DELTA, GAMMA, GREEKS, THETA, VALUE

PROBES = 3  # each point, and one to either side
_POINTS = 6


@compiled
def read(
    contracts: Array,
    equations: Array,
    intervals: Array,
    pieces: Array,
    pins: Array,
    points: Array,
    tasks: Array,
    nodes: Array,
    today: Array,
    readings: Array,
    noise: Array,
    summaries: Array,
) -> None:
    """Add each task's share to `readings` (levels, points, PROBES, quantities), from what the march left in `today`."""
    greeks, work = np.empty(GREEKS), np.empty(_POINTS)
    for task in tasks:
        contract, equation = contracts[task.contract], equations[task.equation]
        interval = intervals[equation.stop_interval - 1]
        payoff, own_pins = (
            pieces[equation.first_piece : equation.stop_piece],
            pins[equation.first_pin : equation.stop_pin],
        )
        line, nodal = nodes[task.first_node : task.stop_node], today[:, task.first_node : task.stop_node]
        lowest, highest = max(line[0], interval.lower), min(line[-1], interval.upper)
        if task.age == 0 and task.equation == contract.first_equation:
            summaries[task.contract, 0], summaries[task.contract, 1] = len(line), task.steps
        for p in range(contract.first_point, contract.stop_point):
            if task.age == 0 and task.equation == contract.first_equation:
                for quantity in range(GREEKS, noise.shape[1]):
                    noise[p, quantity] = 0.0
            for probe in range(PROBES):
                if equation.is_knocked and not contract.lower < points[p] < contract.upper:
                    greeks[VALUE], greeks[DELTA], greeks[GAMMA], greeks[THETA] = equation.rebate, 0.0, 0.0, 0.0
                else:
                    move = contract.probe * (0, -1, 1)[probe]
                    spot = points[p] * math.exp(move) if equation.is_logarithmic else points[p] + move
                    spot = min(max(spot, (points[p] + lowest) / 2), (points[p] + highest) / 2)  # halfway to an end
                    _greeks_at(equation, interval, payoff, own_pins, line, nodal, spot, work, greeks)
                if task.age == 0 and probe == 0:
                    noise[p, equation.quantity] += equation.check * greeks[VALUE]
                for quantity in range(GREEKS if equation.quantity == VALUE else 1):
                    readings[task.age, p, probe, equation.quantity + quantity] += equation.weight * greeks[quantity]


@compiled
def _greeks_at(
    equation: np.record,
    interval: np.record,
    pieces: Array,
    pins: Array,
    nodes: Array,
    today: Array,
    spot: float,
    work: Array,
    greeks: Array,
) -> None:
    """The stencil crosses no pin and no exercise boundary, since the second derivative jumps there."""
    values, cell, high = today[VALUES], 0, len(nodes) - 1
    while high - cell > 1:
        middle = (cell + high) // 2
        if nodes[middle] <= spot:
            cell = middle
        else:
            high = middle

    def is_pin(i: int) -> bool:
        found = False
        for pin in pins:
            found |= nodes[i] == pin
        return found

    def is_held(i: int) -> bool:
        paid = payoff_at(pieces, nodes[i])[0]
        return interval.has_obstacle and paid > equation.least and values[i] <= paid

    def is_usable(i: int) -> bool:
        return is_pin(i) or not is_held(i)

    paid, piece = payoff_at(pieces, spot)[0], pieces[piece_at(pieces, spot)]
    s = spot - piece.origin
    paid_slope = piece.c1 + s * (2 * piece.c2 + 3 * s * piece.c3)
    is_exercised = is_held(cell) and is_held(cell + 1)
    if not is_exercised:
        first, last = cell if is_usable(cell) else cell + 1, cell + 1 if is_usable(cell + 1) else cell
        may_fall, may_rise = first == cell, last == cell + 1
        while last - first + 1 < _POINTS and (may_fall or may_rise):
            may_fall = may_fall and not is_pin(first) and is_usable(first - 1)
            may_rise = may_rise and not is_pin(last) and is_usable(last + 1)
            if may_fall and (not may_rise or cell - first <= last - cell - 1):
                first -= 1
            elif may_rise:
                last += 1
        value, delta, gamma = _interpolated(nodes, values, first, last, spot, work)
        theta = -_interpolated(nodes, today[RATES], first, last, spot, work)[0]
        if min(cell - first, last - cell - 1) < _POINTS // 2 - 1:  # one-sided, so that the equation gives gamma better
            diffusion = _interpolated(nodes, today[DIFFUSION], first, last, spot, work)[0]
            drift = _interpolated(nodes, today[DRIFT], first, last, spot, work)[0]
            rate = _interpolated(nodes, today[RATE], first, last, spot, work)[0]
            if diffusion > abs(drift) * (nodes[cell + 1] - nodes[cell]) / 2:
                gamma = (rate * value - drift * delta - theta) / diffusion
        greeks[VALUE], greeks[DELTA], greeks[GAMMA], greeks[THETA] = value, delta, gamma, theta
        # Beyond the boundary, which lies in this cell, the continued price turns away from the payoff again.
        is_beyond = (first > cell and delta < paid_slope) or (last == cell and delta > paid_slope)
        is_exercised = equation.may_exercise_today and paid > equation.least and (value <= paid or is_beyond)
    if is_exercised:
        greeks[VALUE], greeks[DELTA], greeks[THETA] = paid, paid_slope, 0.0
        greeks[GAMMA] = 2 * piece.c2 + 6 * s * piece.c3


@compiled
def _interpolated(
    nodes: Array, values: Array, first: int, last: int, spot: float, differences: Array
) -> tuple[float, float, float]:
    """Newton's polynomial through these nodes, and its first two derivatives."""
    count = last - first + 1
    for k in range(count):
        differences[k] = values[first + k]
    for order in range(1, count):
        for k in range(count - 1, order - 1, -1):
            differences[k] = (differences[k] - differences[k - 1]) / (nodes[first + k] - nodes[first + k - order])
    value = slope = curvature = 0.0
    for k in range(count - 1, -1, -1):
        distance = spot - nodes[first + k]
        curvature = 2 * slope + distance * curvature
        slope = value + distance * slope
        value = differences[k] + distance * value
    return value, slope, curvature
