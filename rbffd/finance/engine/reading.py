"""Values and Greeks between the nodes of a line."""

import math
from typing import Any

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.finance.engine.march import DECAY, EXCESS, RATES, VALUES
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, INTERPOLATION_POINTS
from rbffd.finance.engine.tasks import TaskView, last_not_above, view_of
from rbffd.finance.plan.records import DELTA, VALUE, Plan

PROBES = 3  # each point and one to either side, since two levels may agree by chance at one spot

Greeks = tuple[float, float, float, float]  # the value, delta, gamma and theta


@compiled
def read(plan: Plan, tasks: Array, nodes: Array, today: Array, readings: Array, biases: Array) -> None:
    """Add each task's share to the `readings` and the `biases` of `levels.estimate`, from what the march left."""
    work = np.empty(INTERPOLATION_POINTS)
    for task in tasks:
        contract, view = plan.contracts[task.contract], view_of(plan, task, nodes)
        for p in range(contract.first_point, contract.stop_point):
            for probe in range(PROBES):
                greeks = view.equation.rebate, 0.0, 0.0, 0.0
                if not is_knocked_out(contract, view.equation, plan.points[p]):
                    greeks = greeks_at(view, today, probe_at(contract, view, plan.points[p], probe), work)
                add_share(task, view.equation, greeks, p, probe, readings, biases)


@inner
def add_share(
    task: np.record, equation: np.record, greeks: Any, p: int, probe: int, readings: Array, biases: Array
) -> None:
    """Add a tuple of an equation's Greeks, with its weights, to the quantities of its contract at point p."""
    if task.age == 0 and probe == 0:
        biases[p, equation.quantity] += equation.check * greeks[equation.reads]
    for k in range(len(greeks) if equation.quantity == VALUE else 1):
        readings[p, task.age, probe, equation.quantity + k] += equation.weight * greeks[equation.reads + k]


@inner
def is_knocked_out(contract: np.record, equation: np.record, spot: float) -> bool:
    return equation.is_knocked and not contract.lower < spot < contract.upper


@inner
def probe_at(contract: np.record, view: TaskView, point: float, probe: int) -> float:
    """Return the point itself, or a spot beside it that is at most halfway to a barrier or an end of the line."""
    move, interval = contract.probe * (0, -1, 1)[probe], view.intervals[-1]
    spot = point * math.exp(move) if view.equation.is_logarithmic else point + move
    lower, upper = max(view.pins[0], interval.lower), min(view.pins[-1], interval.upper)
    return min(max(spot, (point + lower) / 2), (point + upper) / 2)


@inner
def greeks_at(view: TaskView, today: Array, spot: float, work: Array) -> Greeks:
    nodes, start = view.nodes, view.task.first_node
    cell, excess, exercised = cell_of(nodes, spot), today[EXCESS, start:], payoff_greeks(view.payoff, spot)
    if excess[cell] <= 0 and excess[cell + 1] <= 0:
        return exercised

    first, last = stencil_of(view, excess, cell)
    value, delta, gamma = interpolate(nodes, today[VALUES, start:], first, last, spot, work)
    if pays_to_exercise(view.equation, exercised, value, delta, first - cell, last - cell):
        return exercised
    theta = -interpolate(nodes, today[RATES, start:], first, last, spot, work)[0]
    if min(cell - first, last - cell - 1) < INTERPOLATION_POINTS // 2 - 1:  # one-sided: the PDE gives a better gamma
        diffusion = interpolate(nodes, today[DIFFUSION, start:], first, last, spot, work)[0]
        drift = interpolate(nodes, today[DRIFT, start:], first, last, spot, work)[0]
        decay = interpolate(nodes, today[DECAY, start:], first, last, spot, work)[0]
        if diffusion > abs(drift) * (nodes[cell + 1] - nodes[cell]) / 2:  # a smaller one would magnify errors
            gamma = (decay - drift * delta - theta) / diffusion
    return value, delta, gamma, theta


@inner
def pays_to_exercise(equation: np.record, exercised: Greeks, value: float, delta: float, first: int, last: int) -> bool:
    """Return whether exercise beats the value of holding, from a stencil whose ends are counted from the spot's cell.

    If the boundary lies in this cell, the extrapolated value may turn away from the payoff again beyond it; its slope
    then shows that.
    """
    is_beyond = (first > 0 and delta < exercised[DELTA]) or (last == 0 and delta > exercised[DELTA])
    may_exercise = equation.may_exercise_today and exercised[VALUE] > equation.least
    return may_exercise and (value <= exercised[VALUE] or is_beyond)


@inner
def cell_of(nodes: Array, position: float) -> int:
    return last_not_above(nodes[:-1], position)


@inner
def stencil_of(view: TaskView, excess: Array, cell: int) -> tuple[int, int]:
    """Return the first and the last node of a cell's stencil. It crosses no pin and no exercise boundary."""
    first = cell + 1 - _smooth_nodes(view, excess, cell, np.int64(-1))
    last = cell + _smooth_nodes(view, excess, cell + 1, np.int64(1))
    first = max(first, min(cell - INTERPOLATION_POINTS // 2, last - INTERPOLATION_POINTS) + 1)
    return first, min(last, first + INTERPOLATION_POINTS - 1)


@inner
def _smooth_nodes(view: TaskView, excess: Array, i: int, direction: int) -> int:
    """Return for how many nodes from node i on, in one direction, the second derivative has no jump."""
    for count in range(INTERPOLATION_POINTS):
        for pin in view.pins:
            if view.nodes[i + direction * count] == pin:
                return count + 1
        if excess[i + direction * count] <= 0:
            return count
    return INTERPOLATION_POINTS


@inner
def interpolate(
    nodes: Array, values: Array, first: int, last: int, spot: float, differences: Array
) -> tuple[float, float, float]:
    """Return the value and the first two derivatives of Newton's polynomial through these nodes."""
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
