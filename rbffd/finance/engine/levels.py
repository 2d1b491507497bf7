"""Which levels each contract is solved at, and the error of the finest. A level is the inverse of the spacing."""

import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.accuracy.estimate import LEVELS_COMPARED, discretization_error, stall_factor
from rbffd.finance.engine.march import step_count
from rbffd.finance.engine.nodes import node_count
from rbffd.finance.plan.records import VALUE, dtype_of

_RATIO = 1.5  # of one level to the one before, so that they differ by more than noise
_LEAST_RATIO = 1.25  # of a last level that the budget cuts short
_LONGEST_LEAP = 6.0  # a prediction is not followed further, since a coarse level's error may be far from its order
_FIRST_SHARES = np.array([1, 1 / _RATIO, 1 / _RATIO**2, 0])
_FINE = 1e6  # a level at which rounding to whole cells does not matter
_AIM = 0.7  # of the tolerance; speed


class Task(NamedTuple):
    """One equation at one level.

    age: how many finer levels its contract has.
    first_sample, samples: where the samples of its coefficients start, and at how many times in each interval.
    """

    contract: int
    equation: int
    level: float
    age: int
    first_node: int
    stop_node: int
    steps: int
    has_obstacle: bool
    first_sample: int
    samples: int


TASK = dtype_of(Task)


@compiled
def highest_levels(contracts: Array, equations: Array, intervals: Array, lengths: Array) -> Array:
    """(contracts,): the level at which the budget of each ends."""
    highest = np.empty(len(contracts))
    for c in range(len(contracts)):
        contract, level = contracts[c], contracts[c].most_level
        for equation in equations[contract.first_equation : contract.stop_equation]:
            steps = 0.0
            for k in range(equation.first_interval, equation.stop_interval):
                steps += intervals[k].steps
            nodes = node_count(equation, lengths, _FINE) / _FINE
            spare = equation.stop_pin - equation.first_pin  # for the rounding up of each stretch
            level = min(level, max(contract.most_nodes - spare, 1.0) / nodes)
            level = min(level, math.sqrt(contract.most_work / (nodes * steps)))
        highest[c] = level
    return highest


def first_levels(contracts: Array, highest: Array) -> Array:
    """(contracts, LEVELS_COMPARED), finest first."""
    return np.minimum(contracts["level"] * _RATIO**2, highest)[:, None] * _FIRST_SHARES


@compiled
def tasks_of(
    contracts: Array, equations: Array, intervals: Array, lengths: Array, levels: Array, pending: Array, sizes: Array
) -> Array:
    """One for each equation of each contract, at each of its `pending` finest levels.

    sizes: (contracts, 2), filled with the nodes and the steps of the finest.
    """
    count = 0
    for c in range(len(contracts)):
        count += pending[c] * (contracts[c].stop_equation - contracts[c].first_equation)
    tasks = np.empty(count, TASK)
    count = nodes = 0
    for c in range(len(contracts)):
        for age in range(pending[c]):
            for e in range(contracts[c].first_equation, contracts[c].stop_equation):
                task, equation = tasks[count], equations[e]
                task.contract, task.equation, task.level, task.age = c, e, levels[c, age], age
                task.first_node = nodes
                task.stop_node = nodes = nodes + node_count(equation, lengths, task.level)
                task.has_obstacle = equation.has_obstacle
                task.steps = task.first_sample = task.samples = 0
                for k in range(equation.first_interval, equation.stop_interval):
                    task.steps += step_count(intervals[k], task.level)
                if age == 0 and e == contracts[c].first_equation:
                    sizes[c, 0], sizes[c, 1] = nodes - task.first_node, task.steps
                count += 1
    return tasks


@compiled
def estimate(
    contracts: Array, tolerances: Array, units: Array, levels: Array, readings: Array, noise: Array, errors: Array
) -> Array:
    """Fill the `errors` (points, quantities) of the finest `readings` (points, LEVELS_COMPARED, probes, quantities).

    Returns (contracts,), by what factor each level should grow: 0 if all tolerances are met, and 1 if none would help.
    """
    growths, changes = np.empty(len(contracts)), np.empty(LEVELS_COMPARED - 1)
    for c in range(len(contracts)):
        contract, growth = contracts[c], 0.0
        for quantity in range(errors.shape[1]):
            loss = 0.0 if quantity == VALUE else 1.0  # a derivative has an order less
            reserve, tolerance = contract.reserve / units[c, quantity], tolerances[c, quantity]
            trusted, usual = max(contract.trusted_order - loss, 1.0), max(contract.usual_order - loss, 1.0)
            for p in range(contract.first_point, contract.stop_point):
                error = _error(readings[p], quantity, levels[c], trusted, contract.highest_order, changes) + abs(
                    noise[p, quantity]
                )
                errors[p, quantity] = error + reserve
                if not error + reserve <= min(tolerance, 1e300):
                    needed = max((error / max(_AIM * tolerance - reserve, reserve)) ** (1 / usual), _RATIO)
                    growth = max(growth, needed if reserve < error < np.inf else 1.0)
        growths[c] = growth
    return growths


def next_levels(levels: Array, growths: Array, highest: Array) -> tuple[Array, Array]:
    """The levels with any new ones in front, and how many are new (contracts,).

    The estimate rests on the last change, so after a leap the level before the last is a new one too.
    """
    finest = np.minimum(levels[:, 0] * np.minimum(growths, _LONGEST_LEAP), highest)
    leap = finest / levels[:, 0]
    new = (leap >= _LEAST_RATIO).astype(np.int64) + (leap >= _LEAST_RATIO * _RATIO)
    earlier = np.arange(LEVELS_COMPARED) - new[:, None]
    return np.where(earlier < 0, finest[:, None] * _FIRST_SHARES, np.take_along_axis(levels, earlier, 1)), new


@compiled
def _error(readings: Array, quantity: int, levels: Array, trusted: float, highest: float, changes: Array) -> float:
    """From the largest change among the probes between each two levels. changes: (LEVELS_COMPARED - 1,), to work in."""
    count = 0
    while count < LEVELS_COMPARED - 1 and levels[count + 1] > 0:
        changes[count] = 0.0
        for probe in range(readings.shape[1]):
            difference = abs(readings[count, probe, quantity] - readings[count + 1, probe, quantity])
            if not difference < np.inf:
                return np.inf
            changes[count] = max(changes[count], difference)
        count += 1
    return discretization_error(changes[:count], levels, trusted, highest) * stall_factor(changes[1], changes[0])
