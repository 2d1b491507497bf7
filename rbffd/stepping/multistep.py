"""Taking the steps of a multistep formula: one by one, or on a banded matrix many in one compiled loop."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.linear import direct, skyline
from rbffd.stepping import policy
from rbffd.stepping.policy import banded_policy
from rbffd.stepping.system import Steps, System

_ENTRIES_AT_ONCE = 1_000_000  # of the matrices of all the steps in one loop; it bounds memory and unmetered work
_TYPICAL_ROW = 20  # entries


class Plan(NamedTuple):
    """Step k solves u - betas[k] (L u + f) = weights[k, 0] @ history at times[k]; weights[k, 1] gives a first guess.

    The history (order, n) holds the last values, and those of step k replace its row k % order. Step 0 is the start.
    """

    times: Array
    betas: Array
    weights: Array


def follow(plan: Plan, system: System, values: Array) -> Steps:
    times, betas, weights = plan
    history = np.empty((weights.shape[2], len(values)))
    history[:] = values
    step = 1
    is_exact = system.obstacle is None or system.treatment is policy.policy
    if system.matrices_over and system.linear_solver is direct.banded and system.mass is None and is_exact:
        floor = system.floor(times[0])
        at_once = 1 + _ENTRIES_AT_ONCE // (len(values) * _TYPICAL_ROW)
        while step < len(times):
            some = slice(step, step + at_once)
            matrices = system.matrices_over(times[some])
            factors = system.room(matrices)
            data = system.data_over(times[some])
            found, rows = _banded_steps(
                factors, *matrices, data, system.evolving, system.fixed, floor, betas, weights, step, history
            )
            policy.spend_on_rows(factors, rows)
            yield from zip(times[some].tolist(), found, strict=False)
            step += len(found)
            if len(found) < len(data):  # a step needs pivoting
                break
    for k in range(step, len(times)):
        rhs, guess = weights[k] @ history
        values = system.implicit(betas[k], rhs, times[k], guess)
        history[k % len(history)] = values
        yield times[k], values


@compiled
def _banded_steps(
    factors: skyline.Skyline,
    ends: Array,
    columns: Array,
    matrices: Array,
    data: Array,
    evolving: Array,
    fixed: Array,
    floor: Array,
    betas: Array,
    weights: Array,
    first: int,
    history: Array,
) -> tuple[Array, int]:
    """The values (k, n) after the steps from `first` on, while they are sound; and the rows factorised."""
    order, size = history.shape
    found = np.empty(data.shape)
    rhs, guess, scale, diagonal = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    held = np.empty(size, np.bool_)
    for row in range(size):
        held[row] = history[(first - 1) % order, row] <= floor[row]
        diagonal[row] = evolving[row] or fixed[row]
    factorised = 0
    for k in range(len(data)):
        step = first + k
        for row in range(size):
            past = extrapolated = 0.0
            for j in range(order):
                past += weights[step, 0, j] * history[j, row]
                extrapolated += weights[step, 1, j] * history[j, row]
            rhs[row] = past + betas[step] * data[k, row] if evolving[row] else data[k, row]
            scale[row] = -betas[step] if evolving[row] else 1 - diagonal[row]
            guess[row] = extrapolated
        matrix = matrices[k % len(matrices)]
        values, is_sound, rows = banded_policy(
            factors, ends, columns, matrix, diagonal, scale, rhs, floor, guess, held, np.bool_(False)
        )
        factorised += rows
        if not is_sound:
            return found[:k], factorised
        for row in range(size):
            found[k, row] = history[step % order, row] = values[row]
    return found, factorised
