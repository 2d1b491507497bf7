"""BDF with variable order and step length, both chosen to meet a tolerance.

Let P be the polynomial through the last k + 1 solutions. A step to t solves

    u - P(t) = β (u' - P'(t)),

which has order k for any β, and is the usual BDF when the step is β (1 + 1/2 + ... + 1/k). So β can stay the same while
the step or the order changes a little, and one factorisation serves many steps. u - P(t) measures the error.
"""

import math
from collections import deque

import numpy as np

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.errors import SolveError
from rbffd.stepping.newton import NewtonFailure
from rbffd.stepping.system import Steps, System

_HIGHEST_ORDER = 5  # derived: the sixth is hardly stable

# Speed, empirical.
_FIRST_BETA = 2.0**-7  # of the longest step
_SAFETY = 0.8  # of the step that the error estimate allows
_MOST_CHANGE = 4  # the factor by which β may grow at once, and by which it shrinks when a step is rejected
_SHORTEST = 1e-11  # of the interval: data that jump in time are passed at this step, whatever the error
_TINY, _MOST_TINY_STEPS = 1e-7, 1000  # of the interval, and in succession; after a jump, steps recover sooner
_MOST_STEPS = 1_000_000
_WORK_OF_A_STEP, _WORK_OF_A_NODE = 15 * work.PER_CALL, 500  # besides its solve: mostly in evaluating the data


def adaptive_bdf(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Take adaptive BDF steps. The first is an implicit Euler step, which is accepted only with the second."""
    control = system.time_control
    longest = min(control.longest_step, (end - start) / 4)
    history: deque[tuple[float, Array]] = deque([(start, values)], maxlen=_HIGHEST_ORDER + 2)
    beta, least = _FIRST_BETA * longest, _SHORTEST * (end - start)
    order = 1
    unchanged = 0  # steps since the order or β changed
    tiny_steps = 0
    has_accepted = False
    for _ in range(_MOST_STEPS):
        work.spend(_WORK_OF_A_STEP + _WORK_OF_A_NODE * len(values))
        now = history[-1][0]
        tiny_steps = tiny_steps + 1 if beta < _TINY * (end - start) else 0
        if tiny_steps > _MOST_TINY_STEPS:
            raise SolveError(
                f"the steps collapsed at t = {now:g}, where the solution blows up or a spurious mode grows; "
                "try other nodes, or method.steps"
            )
        count = math.ceil((end - now) / (beta * _harmonic(order)) - 1e-9)
        time = end if count == 1 else now + (end - now) / count
        if len(history) == 1:
            opening = _try_step(system, beta, values, now + beta, values, is_last_try=beta <= least)
            if opening is None:
                beta = max(beta / _MOST_CHANGE, least)
            else:
                history.append((now + beta, opening))
            continue

        predicted, slope = _predictor(history, order, time)
        found = _try_step(system, beta, predicted - beta * slope, time, predicted, is_last_try=beta <= least)
        values = predicted if found is None else found
        allowed = control.allowed_error(values, time - now)
        error = np.inf if found is None else _local_error(system, values - predicted, order)
        if not error <= allowed and beta > least:
            beta, unchanged = max(beta / _MOST_CHANGE, least), 0
            if not has_accepted:
                history.pop()
                values = history[0][1]
            continue

        if not has_accepted:
            yield history[-1]
            has_accepted = True
        yield time, values
        if time == end:
            return
        unchanged += 1
        if unchanged > order:
            new_order, new_beta = _next_order_and_beta(system, history, (time, values), order, beta, allowed, longest)
            if (new_order, new_beta) != (order, beta):
                order, beta, unchanged = new_order, new_beta, 0
        history.append((time, values))
    raise SolveError(f"{_MOST_STEPS:,} steps did not reach t = {end:g}; give method.steps, or a looser tol")


def _try_step(system: System, beta: float, rhs: Array, time: float, guess: Array, *, is_last_try: bool) -> Array | None:
    """Return the values after an implicit step, or None if Newton's method fails and a shorter one can be tried."""
    try:
        return system.implicit(beta, rhs, time, guess)
    except NewtonFailure:
        if is_last_try:
            raise
        return None


def _next_order_and_beta(
    system: System, history: deque, latest: tuple[float, Array], order: int, beta: float, allowed: float, longest: float
) -> tuple[int, float]:
    """Return the order, within one of this, that allows the longest step; and β times a power of two."""
    time, values = latest
    step = time - history[-1][0]
    best_length, best = 0.0, (order, beta)
    for candidate in range(max(order - 1, 1), min(order + 1, _HIGHEST_ORDER, len(history) - 1) + 1):
        error = _local_error(system, values - _predictor(history, candidate, time)[0], candidate)
        wanted = step * _SAFETY * ((allowed + 1e-300) / (error + 1e-300)) ** (1 / (candidate + 1))
        growth = min(min(wanted, longest) / (beta * _harmonic(candidate)), _MOST_CHANGE)
        if wanted > best_length and (growth >= 1 or candidate == order):
            best_length, best = wanted, (candidate, beta * 2 ** math.floor(math.log2(max(growth, 1))))
    return best


def _predictor(history: deque, order: int, time: float) -> tuple[Array, Array]:
    """Return P(time) and P'(time), for the polynomial P of this degree through the latest solutions."""
    times, solutions = zip(*list(history)[-order - 1 :], strict=True)
    lagrange = [math.prod((time - other) / (own - other) for other in times if other != own) for own in times]
    slopes = [
        weight * sum(1 / (time - other) for other in times if other != own)
        for own, weight in zip(times, lagrange, strict=True)
    ]
    value, slope = np.array([lagrange, slopes]) @ np.array(solutions)
    return value, slope


def _local_error(system: System, correction: Array, order: int) -> float:
    """Return the error of a step of order k, which is 1 / (k + 1) of the correction u - P(t)."""
    return system.error_norm(correction) / (order + 1)


def _harmonic(order: int) -> float:
    return sum(1 / k for k in range(1, order + 1))
