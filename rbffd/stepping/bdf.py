"""Backward differentiation formulas."""

import math
from functools import lru_cache

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.stepping.multistep import Plan, follow
from rbffd.stepping.system import Steps, System

# Measured on u' = -λ u for all λ: more would carry the initial kink into later steps, and fewer would cost accuracy.
_OPENING_STEPS = 3


def equal_beta_steps(steps: int) -> list[float]:
    """Step lengths in units of BDF2's β. Each solves length (1 + ω) / (1 + 2ω) = 1, where ω = length / previous."""
    lengths = [1.0]
    for _ in range(steps - 1):
        lengths.append((2 - lengths[-1] + math.sqrt(lengths[-1] ** 2 + 4)) / 2)
    return lengths


def bdf2(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Second order. The steps are chosen so that one matrix serves them all, the opening Euler step included."""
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
    """Up to fourth order, on times that grow as (k / steps)².

    The short first steps resolve a kink in the data and the fast start of a free boundary, and they let the formula
    climb from first order without losing accuracy.
    """
    shares, betas, weights = _graded_plan(steps, system.time_control.last_step, order)
    times = start + (end - start) * shares
    times[-1] = end
    return follow(Plan(times, (end - start) * betas, weights), system, values)


@lru_cache(maxsize=128)
def _graded_plan(steps: int, last_step: float, order: int) -> Plan:
    """For a stretch from 0 to 1."""
    roots = _root_times(steps, last_step)
    return Plan(roots**2, *_graded_formulas(roots, order))


def _root_times(steps: int, last_step: float) -> Array:
    """From 0 to 1: equal steps, or as tanh(a x) / tanh(a) on more of them, so that the last shrinks by sech² a."""
    if last_step >= 1:
        return np.arange(steps + 1) / steps
    stretch = math.acosh(1 / math.sqrt(last_step))
    count = math.ceil(steps * stretch / math.tanh(stretch))
    return np.tanh(stretch * np.arange(count + 1) / count) / math.tanh(stretch)


@compiled
def _graded_formulas(roots: Array, order: int) -> tuple[Array, Array]:
    """For each step k, β and weights such that u - β u' at time roots[k]² is Σ weights[k, 0, j % order] u(roots[j]²).

    The sum is over the last few j, and `weights[k, 1]` extrapolates a first guess. After the opening steps the formula
    interpolates in √t, in which a free boundary moves evenly; that cuts the error about fivefold.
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
