"""Backward differentiation formulas."""

import math
from functools import lru_cache

import numpy as np

from nodegen.nodes import Array
from rbffd.stepping.system import Steps, System


def bdf2(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Second order. The steps are chosen so that one matrix serves them all, the opening Euler step included."""
    lengths = [1.0]  # in units of beta: each solves length (1 + ω) / (1 + 2ω) = 1, where ω = length / previous
    for _ in range(steps - 1):
        previous = lengths[-1]
        lengths.append((2 - previous + math.sqrt(previous**2 + 4)) / 2)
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
        values = system.implicit(beta * (end - start) / steps**2, weights @ history, time, values)
        history[k % order] = values
        yield time, values


@lru_cache(maxsize=4096)
def _graded_formula(k: int, order: int) -> tuple[float, Array]:
    """β and weights such that u(k²) - β u'(k²) = Σ weights[j % order] u(j²), over the last few j."""
    past = range(max(0, k - order), k)
    beta = 1 / sum(1 / (k**2 - j**2) for j in past)
    weights = np.zeros(order)
    for j in past:
        lagrange = math.prod((k**2 - i**2) / (j**2 - i**2) for i in past if i != j)
        weights[j % order] = beta * lagrange / (k**2 - j**2)
    return beta, weights
