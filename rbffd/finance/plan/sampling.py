"""Coefficients that are functions, sampled at the nodes and at Chebyshev times of each interval."""

import math

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.models.base import Model, coefficients_over
from rbffd.finance.plan.records import Plan

_LEAST_TIMES = 2
_TIMES_AT_LEVEL_ONE = 1.5  # over the whole life. They multiply with the level, so that refinement sees their error.
_LEAST_SHARE = 0.35  # acceptance: of those, in an interval however short; or else no level would add any
_MOST_TIMES = 40  # the breakpoints of a model leave pieces that a far lower degree fits


def samples_for(plan: Plan, models: dict[int, Model], tasks: Array, nodes: Array) -> Array:
    """Sample the coefficients for each task whose equation is among `models`, and note in the task where they lie.

    Each task has a block (intervals, times, 3, nodes). The blocks are returned end to end.
    """
    blocks, size = [np.empty(0)], 0
    for task in tasks:
        if (model := models.get(task.equation)) is None:
            continue
        equation, spots = plan.equations[task.equation], nodes[task.first_node : task.stop_node]
        intervals = plan.intervals[equation.first_interval : equation.stop_interval]
        lengths, count = intervals["end"] - intervals["start"], 1
        if not model.constant_in_time:
            longest = max(math.sqrt(lengths.max() / lengths.sum()), _LEAST_SHARE)
            count = min(_LEAST_TIMES + math.ceil(_TIMES_AT_LEVEL_ONE * longest * task.level), _MOST_TIMES)
        block = sampled(model, spots, sample_times(intervals, count))
        task.first_sample, task.samples = size, count
        blocks.append(block.ravel())
        size += block.size
    return np.concatenate(blocks)


def sample_times(intervals: Array, count: int) -> Array:
    """Return `count` Chebyshev times in each interval, end to end."""
    shares = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return (intervals["start"][:, None] + (intervals["end"] - intervals["start"])[:, None] * shares).ravel()


def sampled(model: Model, spots: Array, times: Array) -> Array:
    """Return the diffusion, the drift and the rate, as (times, 3, spots)."""
    drift, covariance, rate = coefficients_over(model, spots[:, None], times)
    block = np.empty((len(times), 3, len(spots)))
    for row, each in enumerate((covariance / 2, drift, rate)):
        block[:, row] = each.reshape(len(times), -1)
    return block
