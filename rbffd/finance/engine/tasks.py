"""A task, the engine's unit of work, is one equation of a plan at one level. A level is the inverse of the spacing."""

import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inlined, inner
from rbffd.finance.plan.records import Plan, dtype_of


class Task(NamedTuple):
    """One row of the table of tasks.

    age: the number of finer levels that its contract has.
    first_node, stop_node: its part of the array that holds the nodes of all tasks.
    first_sample: where the samples of its coefficients start.
    samples: the number of times in each interval at which they are sampled; 0 if the intervals hold them as numbers.
    """

    contract: int
    equation: int
    level: float
    age: int
    first_node: int
    stop_node: int
    node_count: int
    steps: int
    has_obstacle: bool
    first_sample: int
    samples: int


TASK = dtype_of(Task)


class TaskView(NamedTuple):
    """A task with its own rows of each table. Interval 0 ends at maturity."""

    task: np.record
    equation: np.record
    intervals: Array
    payoff: Array
    zones: Array
    pins: Array
    nodes: Array


@inlined
def view_of(plan: Plan, task: np.record, nodes: Array) -> TaskView:
    equation = plan.equations[task.equation]
    return TaskView(
        task,
        equation,
        plan.intervals[equation.first_interval : equation.stop_interval],
        plan.pieces[equation.first_piece : equation.stop_piece],
        plan.zones[equation.first_zone :],
        plan.pins[equation.first_pin : equation.stop_pin],
        nodes[task.first_node : task.stop_node],
    )


@inner
def step_count(interval: np.record, level: float) -> int:
    return math.ceil(interval.steps * level)


@inner
def lane_index(equation: np.record, node: int, count: int) -> int:
    """Return the position in its lane of one of `count` nodes; or the node at a position, by symmetry.

    The sweep of `tridiagonal.solve` needs the exercised nodes first, so a lane is reversed if they have high spots.
    """
    return count - 1 - node if equation.exercises_high else node


@inner
def copy_line(equation: np.record, count: int, source: Array, target: Array) -> None:
    """Copy the values at `count` nodes into a lane, or out of one."""
    for i in range(count):
        target[lane_index(equation, i, count)] = source[i]


@inner
def last_not_above(line: Array, position: float) -> int:
    """Return the index of the last entry of an increasing array that is at most `position`, or 0 if none is."""
    low, high = 0, len(line)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if line[middle] <= position else (low, middle)
    return low
