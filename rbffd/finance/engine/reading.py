"""Values and Greeks between the nodes."""

import math

import numpy as np

from nodegen.compiled import compiled, inner
from nodegen.nodes import Array
from rbffd.finance.engine.march import EXCESS, RATES, VALUES
from rbffd.finance.engine.payoffs import payoff_at, piece_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, RATE
from rbffd.finance.plan.records import DELTA, GREEKS, VALUE

PROBES = 3  # each point, and one to either side
POINTS = 6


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
) -> None:
    """Add each task's share to `readings` (points, levels, PROBES, quantities), from what the march left in `today`.

    noise: (points, quantities), to which the checks of the finest level are added.
    """
    work = np.empty(POINTS)
    for task in tasks:
        contract, equation = contracts[task.contract], equations[task.equation]
        interval, payoff = intervals[equation.stop_interval - 1], pieces[equation.first_piece : equation.stop_piece]
        own_pins = pins[equation.first_pin : equation.stop_pin]
        lowest, highest = max(own_pins[0], interval.lower), min(own_pins[-1], interval.upper)
        for p in range(contract.first_point, contract.stop_point):
            for probe in range(PROBES):
                greeks = equation.rebate, 0.0, 0.0, 0.0
                if not equation.is_knocked or contract.lower < points[p] < contract.upper:
                    move = contract.probe * (0, -1, 1)[probe]
                    spot = points[p] * math.exp(move) if equation.is_logarithmic else points[p] + move
                    spot = min(max(spot, (points[p] + lowest) / 2), (points[p] + highest) / 2)  # halfway to an end
                    greeks = _greeks_at(equation, task, payoff, own_pins, nodes, today, spot, work)
                if task.age == 0 and probe == 0:
                    noise[p, equation.quantity] += equation.check * greeks[VALUE]
                for quantity in range(GREEKS if equation.quantity == VALUE else 1):
                    readings[p, task.age, probe, equation.quantity + quantity] += equation.weight * greeks[quantity]


@inner
def _greeks_at(
    equation: np.record,
    task: np.record,
    pieces: Array,
    pins: Array,
    nodes: Array,
    today: Array,
    spot: float,
    work: Array,
) -> tuple[float, float, float, float]:
    """The value, delta, gamma and theta."""
    cell, high = task.first_node, task.stop_node - 1
    while high - cell > 1:
        middle = (cell + high) // 2
        cell, high = (middle, high) if nodes[middle] <= spot else (cell, middle)
    paid, piece = payoff_at(pieces, spot)[0], pieces[piece_at(pieces, spot)]
    s = spot - piece.origin
    exercised = paid, piece.c1 + s * (2 * piece.c2 + 3 * s * piece.c3), 2 * piece.c2 + 6 * s * piece.c3, 0.0
    if today[EXCESS, cell] <= 0 and today[EXCESS, cell + 1] <= 0:
        return exercised

    first, last = stencil_of(pins, nodes, today[EXCESS], cell)
    value, delta, gamma = interpolated(nodes, today[VALUES], first, last, spot, work)
    theta = -interpolated(nodes, today[RATES], first, last, spot, work)[0]
    if min(cell - first, last - cell - 1) < POINTS // 2 - 1:  # one-sided, so that the equation gives gamma better
        diffusion = interpolated(nodes, today[DIFFUSION], first, last, spot, work)[0]
        drift = interpolated(nodes, today[DRIFT], first, last, spot, work)[0]
        rate = interpolated(nodes, today[RATE], first, last, spot, work)[0]
        if diffusion > abs(drift) * (nodes[cell + 1] - nodes[cell]) / 2:
            gamma = (rate * value - drift * delta - theta) / diffusion
    # Beyond the boundary, if that lies in this cell, the continued price turns away from the payoff again.
    is_beyond = (first > cell and delta < exercised[DELTA]) or (last == cell and delta > exercised[DELTA])
    if equation.may_exercise_today and paid > equation.least and (value <= paid or is_beyond):
        return exercised
    return value, delta, gamma, theta


@inner
def stencil_of(pins: Array, nodes: Array, excess: Array, cell: int) -> tuple[int, int]:
    """Its first and last node. It crosses no pin and no exercise boundary, since the second derivative jumps there."""
    first = cell + 1 - _run(pins, nodes, excess, cell, np.int64(-1))
    last = cell + _run(pins, nodes, excess, cell + 1, np.int64(1))
    first = max(first, min(cell - POINTS // 2, last - POINTS) + 1)
    return first, min(last, first + POINTS - 1)


@inner
def _run(pins: Array, nodes: Array, excess: Array, i: int, direction: int) -> int:
    """How many nodes from this one on can be used."""
    for count in range(POINTS):
        for pin in pins:
            if nodes[i + direction * count] == pin:
                return count + 1
        if excess[i + direction * count] <= 0:
            return count
    return POINTS


@inner
def interpolated(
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
