"""Kennedy and Carpenter's Runge-Kutta method ESDIRK4(3)6L[2]SA (2003), with adaptive steps.

It has order 4, and is L-stable. So unlike BDF beyond order 2 it lets no wave grow, however long the step. All its
stages share one matrix.
"""

import math

import numpy as np

from nodegen.arrays import Array
from rbffd._support import work
from rbffd.errors import SolveError
from rbffd.stepping.newton import NewtonFailure
from rbffd.stepping.system import Steps, System

# The Butcher tableau, and the weights of the embedded method.
_DIAGONAL = 1 / 4
_BELOW_DIAGONAL = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
_THIRD_ORDER = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
)
_ERROR_WEIGHTS = np.array([*_BELOW_DIAGONAL[-1], _DIAGONAL]) - _THIRD_ORDER

_OPENING = 2.0**-24  # of the interval: an implicit Euler step, which gives the first slope on every row
_MOST_HALVINGS = 36  # of the interval
_ROOM_TO_DOUBLE = 1 / 16  # of the allowed error, since the estimate grows as the fourth power of the step
_WORK_OF_A_STEP = 75 * work.PER_CALL


def esdirk(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Take adaptive steps. Each is the interval over a power of two, so that few factorisations serve."""
    control = system.time_control
    opening = _OPENING * (end - start)
    before, values = values, system.implicit(opening, values, start + opening)
    slope, start = (values - before) / opening, start + opening
    fewest = 2 ** max(math.ceil(math.log2((end - start) / control.longest_step + 1e-300)), 2)
    pieces, done = fewest, 0
    while done < pieces:
        work.spend(_WORK_OF_A_STEP)
        length = (end - start) / pieces
        try:
            advanced, new_slope, error = _step(system, values, slope, start + done * length, length)
        except NewtonFailure:
            advanced, new_slope, error = values, slope, np.inf
        allowed = control.allowed_error(advanced, length)
        if not error <= allowed:
            if pieces >= 2**_MOST_HALVINGS:
                raise SolveError(
                    f"the steps collapsed at t = {start + done * length:g}, where the solution blows up or jumps"
                )
            pieces, done = 2 * pieces, 2 * done
            continue
        values, slope, done = advanced, new_slope, done + 1
        yield (end if done == pieces else start + done * length), values
        if error <= _ROOM_TO_DOUBLE * allowed and done % 2 == 0 and pieces > fewest:
            pieces, done = pieces // 2, done // 2


def _step(system: System, values: Array, slope: Array, time: float, length: float) -> tuple[Array, Array, float]:
    """Return the values and their rate of change after one step, and the estimate of its error."""
    beta, slopes = _DIAGONAL * length, [slope]
    for weights in _BELOW_DIAGONAL:
        known = values + length * (np.array(weights) @ slopes)
        stage = system.implicit(beta, known, time + length * (sum(weights) + _DIAGONAL), known + beta * slopes[-1])
        slopes.append((stage - known) / beta)
    error = system.filtered(length * (_ERROR_WEIGHTS @ slopes), beta, time + length)
    return stage, slopes[-1], system.error_norm(error)
