"""BDF of varying order, on steps that are chosen to an accuracy.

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
# Acceptance, empirical: a step may err by its share of the tolerance, by length, but at least by this share.
_LEAST_SHARE = 1e-3

# Speed, empirical.
_FIRST_BETA = 2.0**-7  # of the longest step
_SAFETY = 0.8
_MOST_GROWTH = 4
_MOST_GROWTH_WITH_HIGHER_ORDER = 2  # whose first step also corrects the slope that the lower order left
_MOST_SHRINKING = 16
_SHORTEST = 1e-11  # of the interval: data that jump in time are passed at this step, whatever the error
_TINY, _MOST_TINY_STEPS = 1e-7, 1000  # of the interval, and in a row: after a jump, steps recover far sooner
_MOST_STEPS = 1_000_000
_WORK_OF_A_STEP, _WORK_OF_A_NODE = 15 * work.PER_CALL, 500  # besides its solve: mostly in evaluating the data


def adaptive_bdf(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """It starts with implicit Euler steps, of which the first is accepted only with the second."""
    control = system.time_control
    longest = min(control.longest_step, (end - start) / 4)
    history: deque[tuple[float, Array]] = deque([(start, values)], maxlen=_HIGHEST_ORDER + 2)
    least = _least_beta(system, end - start)
    beta = max(_FIRST_BETA * longest, min(least, longest))
    order = 1
    settled = 0  # steps since the order or β changed
    tiny_steps = 0
    is_under_way = was_rejected = False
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
            opening = _attempted(system, beta, values, now + beta, values, is_last_try=beta <= least)
            if opening is None:
                beta = max(beta / _MOST_SHRINKING, least)
            else:
                history.append((now + beta, opening))
            continue

        predicted, slope = _extrapolated(history, order, time)
        found = _attempted(system, beta, predicted - beta * slope, time, predicted, is_last_try=beta <= least)
        values = predicted if found is None else found
        share = max((time - now) / control.duration, _LEAST_SHARE)
        allowed = share * control.tolerance(values)
        error = np.inf if found is None else _error(system, values - predicted, order)
        if found is not None and not error <= allowed:  # much of a stiff error dies within the step itself
            damped = system.factorised(beta, time)(system.evolving * system.weighted(values - predicted), 0 * values)
            error = min(error, _error(system, damped, order))
        if not error <= allowed and beta > least:
            beta /= _power_of_two(min(max(1 / _growth(error, allowed, order), 2) * 1.4, _MOST_SHRINKING))
            beta = max(beta, least)
            if not is_under_way:
                history.pop()
                values = history[0][1]
            elif was_rejected:
                order = max(order - 1, 1)
            settled, was_rejected = 0, True
            continue

        if not is_under_way:
            yield history[-1]
            is_under_way = True
        yield time, values
        if time == end:
            return
        settled, was_rejected = settled + 1, False
        if settled > order:
            new_order, new_beta = _best(system, history, (time, values), order, beta, allowed, longest)
            if (new_order, new_beta) != (order, beta):
                order, beta, settled = new_order, new_beta, 0
        history.append((time, values))
    raise SolveError(f"{_MOST_STEPS:,} steps did not reach t = {end:g}; give method.steps, or a looser tol")


def _attempted(
    system: System, beta: float, rhs: Array, time: float, guess: Array, *, is_last_try: bool
) -> Array | None:
    """An implicit step; or None if Newton's method fails, and a shorter one can be tried."""
    try:
        return system.implicit(beta, rhs, time, guess)
    except NewtonFailure:
        if is_last_try:
            raise
        return None


def _least_beta(system: System, interval: float) -> float:
    """Flux conditions beside a mass matrix can leave spurious modes that grow far faster than any node responds.

    A step that is as long as a node's own time damps them, and a shorter one would follow them.
    """
    return max(_SHORTEST * interval, system.steady_unit() if system.has_fluxes and system.mass is not None else 0.0)


def _best(
    system: System, history: deque, latest: tuple[float, Array], order: int, beta: float, allowed: float, longest: float
) -> tuple[int, float]:
    """The order, within one of this, that allows the longest step; and β, changed by a power of two."""
    time, values = latest
    step = time - history[-1][0]
    best_length, best = 0.0, (order, beta)
    for candidate in range(max(order - 1, 1), min(order + 1, _HIGHEST_ORDER, len(history) - 1) + 1):
        error = _error(system, values - _extrapolated(history, candidate, time)[0], candidate)
        wanted = step * _growth(error, allowed, candidate)
        most = _MOST_GROWTH_WITH_HIGHER_ORDER if candidate > order else _MOST_GROWTH
        factor = _power_of_two(min(min(wanted, longest) / (beta * _harmonic(candidate)), most))
        if wanted > best_length and (factor >= 1 or candidate == order):
            best_length, best = wanted, (candidate, beta * max(factor, 1))
    return best


def _extrapolated(history: deque, order: int, time: float) -> tuple[Array, Array]:
    """P(time) and P'(time), for the polynomial of this degree through the latest solutions."""
    times, solutions = zip(*list(history)[-order - 1 :], strict=True)
    lagrange = [math.prod((time - other) / (own - other) for other in times if other != own) for own in times]
    slopes = [
        weight * sum(1 / (time - other) for other in times if other != own)
        for own, weight in zip(times, lagrange, strict=True)
    ]
    value, slope = np.array([lagrange, slopes]) @ np.array(solutions)
    return value, slope


def _error(system: System, correction: Array, order: int) -> float:
    """The correction is the difference of order k + 1, and a step adds 1 / (k + 1) of that to the error."""
    return float(np.abs(correction[system.evolving]).max(initial=0)) / (order + 1)


def _growth(error: float, allowed: float, order: int) -> float:
    if not math.isfinite(error):
        return 1 / _MOST_SHRINKING
    return _SAFETY * ((allowed + 1e-300) / (error + 1e-300)) ** (1 / (order + 1))


def _harmonic(order: int) -> float:
    return sum(1 / k for k in range(1, order + 1))


def _power_of_two(at_most: float) -> float:
    return 2.0 ** math.floor(math.log2(at_most))
