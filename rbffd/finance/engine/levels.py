"""The levels at which each contract is solved, their tasks, and the error estimate of the finest."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.accuracy.estimate import LEVELS_COMPARED, discretization_error, stall_factor
from rbffd.finance.engine.nodes import measure, node_count, place
from rbffd.finance.engine.tasks import TASK, step_count
from rbffd.finance.plan.records import VALUE, Plan

FIRST_LEVELS = LEVELS_COMPARED - 1  # how many are solved before the first estimate

_RATIO = 1.5  # of one level to the one before, so that they differ by more than noise
_LEAST_RATIO = 1.25  # the ratio below which a last level, cut short by the budget, is not worth solving
_MAX_GROWTH = 6.0  # speed: a prediction is not followed further, since coarse levels may not yet show their order
_AIM = 0.7  # speed: the share of the tolerance that the next level aims at
_FINE_LEVEL = 1e6  # any level at which rounding to whole cells does not matter
_FIRST_SHARES = np.append(_RATIO ** -np.arange(FIRST_LEVELS), 0.0)  # of the finest level; 0 stands for no level


@compiled
def first_levels(plan: Plan) -> tuple[Array, Array, Array]:
    """Return the first levels (contracts, LEVELS_COMPARED), finest first, and what later levels need.

    That is the highest level that each contract's budget allows (contracts,), and the lengths of `nodes.measure`.
    """
    count = len(plan.contracts)
    levels, highest, lengths = np.empty((count, LEVELS_COMPARED)), np.empty(count), np.empty(len(plan.pins))
    for c in range(count):
        contract, level = plan.contracts[c], plan.contracts[c].most_level
        for equation in plan.equations[contract.first_equation : contract.stop_equation]:
            measure(equation, plan.foci, plan.pins, lengths)
            nodes, steps = node_count(equation, lengths, _FINE_LEVEL) / _FINE_LEVEL, 0.0
            for k in range(equation.first_interval, equation.stop_interval):
                steps += plan.intervals[k].steps
            spare = equation.stop_pin - equation.first_pin  # the cells between two pins are rounded up
            level = min(level, max(contract.most_nodes - spare, 1.0) / nodes)
            level = min(level, math.sqrt(contract.most_work / (nodes * steps)))
        highest[c] = level
        for age in range(LEVELS_COMPARED):
            levels[c, age] = min(contract.level * _RATIO**2, level) * _FIRST_SHARES[age]
    return levels, highest, lengths


def next_levels(levels: Array, growths: Array, highest: Array) -> tuple[Array, Array]:
    """Return the levels with any new ones in front, and the number of new ones (contracts,).

    The estimate rests on the last change, so a large growth adds two levels.
    """
    finest = np.minimum(levels[:, 0] * np.minimum(growths, _MAX_GROWTH), highest)
    growth = finest / levels[:, 0]
    new = (growth >= _LEAST_RATIO).astype(np.int64) + (growth >= _LEAST_RATIO * _RATIO)
    is_new = np.arange(LEVELS_COMPARED) < new[:, None]
    return np.where(is_new, finest[:, None] * _FIRST_SHARES, aged(levels, new)), new


def aged(history: Array, new: Array) -> Array:
    """Return a history (n, LEVELS_COMPARED, ...) in which each row is moved back behind `new` (n,) entries of 0."""
    ages = np.arange(LEVELS_COMPARED) - new[:, None]
    moved = history[np.arange(len(history))[:, None], ages]
    moved[ages < 0] = 0.0
    return moved


def discretize(plan: Plan, lengths: Array, levels: Array, new: Array, sizes: Array) -> tuple[Array, Array]:
    """Return a task for each equation of each contract at its `new` finest levels, and their nodes, end to end.

    sizes: (contracts, 2), filled with the numbers of nodes and of steps of each contract's first task.
    """
    tasks, nodes = _discretize(plan, lengths, levels, new, sizes)
    return tasks.view(TASK), nodes


@compiled
def _discretize(plan: Plan, lengths: Array, levels: Array, new: Array, sizes: Array) -> tuple[Array, Array]:
    contracts, count = plan.contracts, 0
    for c in range(len(contracts)):
        count += new[c] * (contracts[c].stop_equation - contracts[c].first_equation)
    tasks = np.empty(count, TASK)
    count = stop_node = 0
    for c in range(len(contracts)):
        for age in range(new[c]):
            for e in range(contracts[c].first_equation, contracts[c].stop_equation):
                task, equation = tasks[count], plan.equations[e]
                task.contract, task.equation, task.level, task.age = c, e, levels[c, age], age
                task.node_count, task.has_obstacle = node_count(equation, lengths, task.level), equation.has_obstacle
                task.first_node, task.stop_node = stop_node, stop_node + task.node_count
                task.steps = task.first_sample = task.samples = 0
                for k in range(equation.first_interval, equation.stop_interval):
                    task.steps += step_count(plan.intervals[k], task.level)
                if age == 0 and e == contracts[c].first_equation:
                    sizes[c, 0], sizes[c, 1] = task.node_count, task.steps
                count, stop_node = count + 1, task.stop_node

    nodes = np.empty(stop_node)
    for task in tasks:
        place(plan.equations[task.equation], plan.foci, plan.pins, lengths, task.level, nodes[task.first_node :])
    return tasks, nodes


@compiled
def estimate(
    contracts: Array, tolerances: Array, units: Array, levels: Array, readings: Array, biases: Array, errors: Array
) -> Array:
    """Fill the `errors` (points, quantities) of the finest readings, and return how far each level should grow.

    readings: (points, LEVELS_COMPARED, probes, quantities).
    biases: (points, quantities), errors that a comparison of levels does not show.
    The growth (contracts,) is 0 if all tolerances are met, 1 if no finer level would help, and otherwise a factor.
    """
    growths, changes = np.empty(len(contracts)), np.empty(LEVELS_COMPARED - 1)
    for c in range(len(contracts)):
        contract, growth = contracts[c], 0.0
        for quantity in range(errors.shape[1]):
            loss = 0.0 if quantity == VALUE else 1.0  # a derivative loses an order
            trusted, usual = max(contract.trusted_order - loss, 1.0), max(contract.usual_order - loss, 1.0)
            reserve, tolerance = contract.reserve / units[c, quantity], tolerances[c, quantity]
            for p in range(contract.first_point, contract.stop_point):
                error = _error(readings[p], quantity, levels[c], trusted, contract.highest_order, changes)
                error += abs(biases[p, quantity])
                errors[p, quantity] = error + reserve
                if not error < np.inf or error + reserve > tolerance:
                    needed = max((error / max(_AIM * tolerance - reserve, reserve)) ** (1 / usual), _RATIO)
                    growth = max(growth, needed if reserve < error < np.inf else 1.0)
        growths[c] = growth
    return growths


@compiled
def _error(readings: Array, quantity: int, levels: Array, trusted: float, highest: float, changes: Array) -> float:
    """Return the error at one point, from the largest change among its probes between each two levels."""
    count = 0
    while count < len(changes) and levels[count + 1] > 0:
        changes[count] = 0.0
        for probe in range(readings.shape[1]):
            difference = abs(readings[count, probe, quantity] - readings[count + 1, probe, quantity])
            if not difference < np.inf:
                return np.inf
            changes[count] = max(changes[count], difference)
        count += 1
    return discretization_error(changes[:count], levels, trusted, highest) * stall_factor(changes[1], changes[0])
