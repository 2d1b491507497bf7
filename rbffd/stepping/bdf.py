"""Backward differentiation formulas (BDF) on a given number of steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.linear import direct, skyline
from rbffd.stepping.policy import banded_policy, policy, spend_on_rows
from rbffd.stepping.system import Steps, System

# Measured on u' = -λ u for all λ: more would carry the initial kink into later steps, and fewer would cost accuracy.
_OPENING_STEPS = 3
_VALUES_AT_ONCE = 50_000  # nodes × steps in one compiled loop; it bounds the memory for their matrices


class _Formulas(NamedTuple):
    """The coefficients of a multistep method. Step 0 is the start.

    Step k solves u - betas[k] (L u + f) = weights[k, 0] @ history at times[k], from the guess weights[k, 1] @ history.
    The history (order, n) holds the latest values, and those of step k replace its row k % order.
    """

    times: Array
    betas: Array
    weights: Array


def equal_beta_steps(steps: int) -> list[float]:
    """Return the step lengths, in units of β, for which every step of BDF2 has the same β.

    Each solves length (1 + ω) / (1 + 2ω) = 1, where ω = length / previous length.
    """
    lengths = [1.0]
    for _ in range(steps - 1):
        lengths.append((2 - lengths[-1] + math.sqrt(lengths[-1] ** 2 + 4)) / 2)
    return lengths


def bdf2(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Take BDF2 steps, of lengths such that one matrix serves them all, the opening Euler step included."""
    lengths = equal_beta_steps(steps)
    beta = (end - start) / sum(lengths)
    times = end - beta * (sum(lengths) - np.cumsum(lengths))
    earlier = values
    for k, time in enumerate([*times[:-1], end]):
        ratio = lengths[k] / lengths[k - 1] if k else 0.0
        rhs = ((1 + ratio) ** 2 * values - ratio**2 * earlier) / (1 + 2 * ratio)
        earlier, values = values, system.implicit(beta, rhs, time, values)
        yield time, values


def graded_bdf(order: int, system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Take BDF steps of up to fourth order, at times that grow as (k / steps)².

    The short first steps resolve a kink in the data and the fast start of a free boundary, and they let the formula
    climb from first order without losing accuracy.
    """
    shares, betas, weights = _unit_formulas(steps, system.time_control.last_step, order)
    times = start + (end - start) * shares
    times[-1] = end
    return _take_steps(_Formulas(times, (end - start) * betas, weights), system, values)


@lru_cache(maxsize=128)
def _unit_formulas(steps: int, last_step: float, order: int) -> _Formulas:
    """Return the graded formulas for the interval from 0 to 1."""
    roots = _root_times(steps, last_step)
    return _Formulas(roots**2, *_graded_coefficients(roots, order))


def _root_times(steps: int, last_step: float) -> Array:
    """Return the square roots of the step times, from 0 to 1.

    They are equally spaced; or if `last_step` < 1, more of them as tanh(a x) / tanh(a), where sech² a = `last_step`.
    """
    if last_step >= 1:
        return np.arange(steps + 1) / steps
    stretch = math.acosh(1 / math.sqrt(last_step))
    count = math.ceil(steps * stretch / math.tanh(stretch))
    return np.tanh(stretch * np.arange(count + 1) / count) / math.tanh(stretch)


@compiled
def _graded_coefficients(roots: Array, order: int) -> tuple[Array, Array]:
    """Return the `betas` and `weights` of `_Formulas` for steps at the times roots².

    After the opening steps the formula interpolates in √t, in which a free boundary moves evenly. That cuts the error
    about fivefold.
    """
    betas, weights = np.zeros(len(roots)), np.zeros((len(roots), 2, order))
    for k in range(1, len(roots)):
        clock = roots**2 if k <= _OPENING_STEPS else roots
        first = max(0, k - order)
        beta = 1 / np.sum(1 / (clock[k] - clock[first:k]))
        for j in range(first, k):
            lagrange = 1.0
            for i in range(first, k):
                if i != j:
                    lagrange *= (clock[k] - clock[i]) / (clock[j] - clock[i])
            weights[k, 0, j % order] = beta * lagrange / (clock[k] - clock[j])
        weights[k, 1, (k - 1) % order] += 2
        weights[k, 1, max(k - 2, 0) % order] -= 1
        betas[k] = beta if k <= _OPENING_STEPS else 2 * roots[k] * beta
    return betas, weights


def _take_steps(formulas: _Formulas, system: System, values: Array) -> Steps:
    """Take the steps: many in one compiled loop while the matrix is banded, and otherwise one by one."""
    times, betas, weights = formulas
    history = np.empty((weights.shape[2], len(values)))
    history[:] = values
    step = 1
    has_exact_steps = system.obstacle is None or system.treatment is policy
    if system.matrices_over and system.linear_solver is direct.banded and system.mass is None and has_exact_steps:
        floor = system.floor(times[0])
        at_once = 1 + _VALUES_AT_ONCE // len(values)
        while step < len(times):
            some = slice(step, step + at_once)
            matrices = system.matrices_over(times[some])
            factors = system.banded_storage(matrices)
            data = system.data_over(times[some])
            found, rows = _banded_steps(
                factors, *matrices, data, system.evolving, system.fixed, floor, betas, weights, step, history
            )
            spend_on_rows(factors, rows)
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
    """Return the values (k, n) of the steps from `first` on, until one needs pivoting; and the rows factorised."""
    order, size = history.shape
    found = np.empty(data.shape)
    rhs, guess, scale, diagonal = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    is_active = np.empty(size, np.bool_)
    for row in range(size):
        is_active[row] = history[(first - 1) % order, row] <= floor[row]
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
        problem = ends, columns, matrices[k % len(matrices)], diagonal, scale, rhs, floor
        values, is_accurate, rows = banded_policy(factors, problem, guess, is_active, np.bool_(False))
        factorised += rows
        if not is_accurate:
            return found[:k], factorised
        for row in range(size):
            found[k, row] = history[step % order, row] = values[row]
    return found, factorised
