"""Values and Greeks between the nodes."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.finance.engine.march import DECAY, EXCESS, RATES, VALUES
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT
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
        for p in range(contract.first_point, contract.stop_point):
            for probe in range(PROBES):
                greeks = equation.rebate, 0.0, 0.0, 0.0
                if not equation.is_knocked or contract.lower < points[p] < contract.upper:
                    spot = probe_at(contract, equation, interval, own_pins, points[p], probe)
                    greeks = greeks_at(equation, task, payoff, own_pins, nodes, today, spot, work)
                if task.age == 0 and probe == 0:
                    noise[p, equation.quantity] += equation.check * greeks[equation.reads]
                for quantity in range(GREEKS if equation.quantity == VALUE else 1):
                    readings[p, task.age, probe, equation.quantity + quantity] += (
                        equation.weight * greeks[equation.reads + quantity]
                    )


@inner
def greeks_at(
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
    cell = task.first_node + cell_of(nodes[task.first_node : task.stop_node], spot)
    exercised = payoff_greeks(pieces, spot)
    if today[EXCESS, cell] <= 0 and today[EXCESS, cell + 1] <= 0:
        return exercised

    first, last = stencil_of(pins, nodes, today[EXCESS], cell)
    value, delta, gamma = interpolated(nodes, today[VALUES], first, last, spot, work)
    theta = -interpolated(nodes, today[RATES], first, last, spot, work)[0]
    if min(cell - first, last - cell - 1) < POINTS // 2 - 1:  # one-sided, so that the equation gives gamma better
        diffusion = interpolated(nodes, today[DIFFUSION], first, last, spot, work)[0]
        drift = interpolated(nodes, today[DRIFT], first, last, spot, work)[0]
        decay = interpolated(nodes, today[DECAY], first, last, spot, work)[0]
        if diffusion > abs(drift) * (nodes[cell + 1] - nodes[cell]) / 2:
            gamma = (decay - drift * delta - theta) / diffusion
    if pays_to_exercise(equation, exercised, value, delta, first - cell, last - cell):
        return exercised
    return value, delta, gamma, theta


@inner
def lagrange_weight(nodes: Array, first: int, stop: int, j: int, spot: float) -> float:
    """That of node j in the polynomial through these nodes."""
    above = below = 1.0
    for m in range(first, stop):
        if m != j:
            above, below = above * (spot - nodes[m]), below * (nodes[j] - nodes[m])
    return above / below


@inner
def probe_at(
    contract: np.record, equation: np.record, interval: np.record, pins: Array, point: float, probe: int
) -> float:
    """The point, or a spot beside it that is no more than halfway to an end."""
    move = contract.probe * (0, -1, 1)[probe]
    spot = point * math.exp(move) if equation.is_logarithmic else point + move
    return min(max(spot, (point + max(pins[0], interval.lower)) / 2), (point + min(pins[-1], interval.upper)) / 2)


@inner
def cell_of(nodes: Array, position: float) -> int:
    cell, high = 0, len(nodes) - 1
    while high - cell > 1:
        middle = (cell + high) // 2
        cell, high = (middle, high) if nodes[middle] <= position else (cell, middle)
    return cell


@inner
def pays_to_exercise(
    equation: np.record, exercised: tuple[float, ...], value: float, delta: float, first: int, last: int
) -> bool:
    """From the price of waiting, on a stencil whose ends are so many nodes from the start of the spot's cell.

    Beyond the boundary, if that lies in this cell, the continued price turns away from the payoff again.
    """
    is_beyond = (first > 0 and delta < exercised[DELTA]) or (last == 0 and delta > exercised[DELTA])
    return (
        equation.may_exercise_today and exercised[VALUE] > equation.least and (value <= exercised[VALUE] or is_beyond)
    )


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
