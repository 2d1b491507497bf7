"""Which levels each contract is solved at, and the error of the finest. A level is the inverse of the spacing."""

from typing import NamedTuple

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.accuracy.estimate import MAX_STALL_FACTOR, MAX_TRUSTED_GAIN
from rbffd.finance.engine.march import step_count
from rbffd.finance.engine.nodes import node_count
from rbffd.finance.plan.records import VALUE, dtype_of

KEPT = 4  # the levels that are compared

_RATIO = 1.5  # of one level to the one before, so that they differ by more than noise
_LEAST_RATIO = 1.25  # of a last level that the budget cuts short
_LONGEST_LEAP = 6.0  # a prediction is not followed further, since a coarse level's error may be far from its order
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
def begin(
    contracts: Array,
    equations: Array,
    intervals: Array,
    lengths: Array,
    is_new: Array,
    levels: Array,
    pending: Array,
    highest: Array,
    readings: Array,
) -> None:
    """Start each contract whose line of nodes `is_new` (contracts,), and clear that mark.

    levels: (contracts, KEPT), finest first. pending: how many of them are still to be solved.
    highest: (contracts,), the level at which the budget ends.
    """
    for c in range(len(contracts)):
        if not is_new[c]:
            continue
        contract, level = contracts[c], 1e6
        for e in range(contract.first_equation, contract.stop_equation):
            equation, steps = equations[e], 0.0
            for k in range(equation.first_interval, equation.stop_interval):
                steps += intervals[k].steps
            nodes = node_count(equation, lengths, 1e6) / 1e6
            spare = equation.stop_pin - equation.first_pin  # for the rounding up of each stretch
            level = min(
                level, max(contract.most_nodes - spare, 1) / nodes, (contract.most_work / (nodes * steps)) ** 0.5
            )
        highest[c], pending[c], is_new[c], levels[c, KEPT - 1] = level, KEPT - 1, False, 0.0
        for age in range(KEPT - 1):
            levels[c, age] = min(contract.level * _RATIO**2, level) / _RATIO**age
        _age(contract, readings, KEPT)


@compiled
def tasks_of(
    contracts: Array, equations: Array, intervals: Array, lengths: Array, levels: Array, pending: Array
) -> Array:
    """One for each equation of each contract, at each of its pending levels."""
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
                count += 1
    return tasks


@compiled
def estimate(
    contracts: Array,
    tolerances: Array,
    units: Array,
    highest: Array,
    levels: Array,
    pending: Array,
    readings: Array,
    noise: Array,
    errors: Array,
    summaries: Array,
) -> int:
    """Fill the `errors` (points, quantities) of the contracts that were just solved, and choose their next levels.

    readings: (KEPT, points, probes, quantities), finest first. Returns how many contracts need more.
    """
    unfinished = 0
    for c in range(len(contracts)):
        if pending[c] == 0:
            continue
        contract, growth, is_lost = contracts[c], 0.0, False
        summaries[c, 2] = True
        for quantity in range(errors.shape[1]):
            loss = 0 if quantity == VALUE else 1  # a derivative has an order less
            reserve, tolerance = contract.reserve / units[c, quantity], tolerances[c, quantity]
            trusted = max(contract.trusted_order - loss, min(contract.trusted_order, 1))
            for p in range(contract.first_point, contract.stop_point):
                error = _error(readings, p, quantity, levels[c], trusted, contract.highest_order)
                error += abs(noise[p, quantity])
                errors[p, quantity] = error + reserve
                is_lost |= not error < np.inf
                if is_lost or error + reserve > tolerance:
                    summaries[c, 2] = False
                if error + reserve > tolerance and error > reserve:
                    room = max(_AIM * tolerance - reserve, reserve)
                    growth = max(growth, 1.0, (error / room) ** (1 / max(contract.usual_order - loss, 1)))

        finest = levels[c, 0]
        wanted = min(finest * min(max(growth, _RATIO), _LONGEST_LEAP), highest[c])
        # The estimate rests on the last change, so the level before the last must be close to it.
        new = 0 if growth == 0 or is_lost or wanted < _LEAST_RATIO * finest else 1
        new += new and wanted >= _LEAST_RATIO * _RATIO * finest
        pending[c] = new
        unfinished += new > 0
        for age in range(KEPT - 1 if new else -1, -1, -1):
            levels[c, age] = levels[c, age - new] if age >= new else wanted / _RATIO**age
        if new:
            _age(contract, readings, new)
    return unfinished


@compiled
def _age(contract: np.record, readings: Array, new: int) -> None:
    """Make room for so many finer levels."""
    for age in range(KEPT - 1, -1, -1):
        for p in range(contract.first_point, contract.stop_point):
            for probe in range(readings.shape[2]):
                for quantity in range(readings.shape[3]):
                    readings[age, p, probe, quantity] = readings[age - new, p, probe, quantity] if age >= new else 0.0


@compiled
def _error(readings: Array, point: int, quantity: int, levels: Array, trusted: float, highest: float) -> float:
    """As `discretization_error` has it, from the largest change among the probes between each two levels."""
    error = last = earlier = 0.0
    for age in range(KEPT - 1):
        if levels[age + 1] == 0:
            break
        change = 0.0
        for probe in range(readings.shape[2]):
            difference = abs(readings[age, point, probe, quantity] - readings[age + 1, point, probe, quantity])
            if not difference < np.inf:
                return np.inf
            change = max(change, difference)
        ratio = levels[age] / levels[age + 1]
        if age == 0:
            error, last = change / min(ratio**trusted - 1, MAX_TRUSTED_GAIN), change
        else:
            error = max(error, change / (ratio**highest - 1) * (levels[age] / levels[0]) ** highest)
            earlier = change if age == 1 else earlier
    fall = last / earlier if last < earlier else 1.0
    return error * (min(max(fall / (1 - fall), 1.0), MAX_STALL_FACTOR) if fall < 1 else MAX_STALL_FACTOR)
