"""Backward differentiation formulas."""

import math
from functools import lru_cache

import numpy as np

from nodegen.nodes import Array
from rbffd.stepping.system import Steps, System

_OPENING_STEPS = 6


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
    history = np.tile(values, (order, 1))
    for k in range(1, steps + 1):
        beta, weights = _graded_formula(k, order)
        time = end if k == steps else start + (end - start) * (k / steps) ** 2
        rhs, guess = weights @ history
        values = system.implicit(beta * (end - start) / steps**2, rhs, time, guess)
        history[k % order] = values
        yield time, values


@lru_cache(maxsize=4096)
def _graded_formula(k: int, order: int) -> tuple[float, Array]:
    """β and weights such that u(k²) - β u'(k²) = Σ weights[0, j % order] u(j²) over the last few j.

    `weights[1]` extrapolates a first guess. After the opening steps the formula interpolates in √t, in which the
    steps are equal and a free boundary moves evenly; that cuts the error about fivefold.
    """
    power, past = 2 if k <= _OPENING_STEPS else 1, range(max(0, k - order), k)
    beta = 1 / sum(1 / (k**power - j**power) for j in past)
    weights = np.zeros((2, order))
    for j in past:
        lagrange = math.prod((k**power - i**power) / (j**power - i**power) for i in past if i != j)
        weights[0, j % order] = beta * lagrange / (k**power - j**power)
    weights[1, (k - 1) % order] += 2
    weights[1, max(k - 2, 0) % order] -= 1
    return beta if power == 2 else 2 * k * beta, weights
