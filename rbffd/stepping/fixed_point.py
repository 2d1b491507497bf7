"""Fixed-point iteration with Anderson acceleration."""

from collections import deque
from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import SolveError

_MOST_ITERATIONS = 300
_ANDERSON_DEPTH = 12
_SLOW_RATE = 0.1  # speed, empirical: a contraction that is quicker than this gains nothing by acceleration
_LEAST_RATE = 1e-3  # acceptance: no first change is trusted to shrink by more


def fixed_point(function: Callable[[Array], Array], guess: Array, accuracy: float) -> Array:
    """Return the fixed point of a contraction, to this relative accuracy.

    If the changes fall by a factor q in each iteration, the remaining error is q / (1 - q) times the last change.
    """
    history: deque[tuple[Array, Array]] = deque(maxlen=_ANDERSON_DEPTH)
    last_change, rate = 0.0, 0.0
    for _ in range(_MOST_ITERATIONS):
        values = function(guess)
        residual = values - guess
        change = float(np.abs(residual).max())
        rate = max(rate, min(change / last_change, 0.99), _LEAST_RATE) if last_change else 0.0
        if not (change * rate / (1 - rate) if rate else change) > accuracy * np.abs(values).max():
            return values
        history.append((values, residual))
        last_change, guess = change, values
        if rate > _SLOW_RATE:
            earlier_values, earlier_residuals = np.diff(np.array(history), axis=0).swapaxes(0, 1)
            guess = values - np.linalg.lstsq(earlier_residuals.T, residual, rcond=None)[0] @ earlier_values
    raise SolveError("the iteration on the jumps did not converge; they are too frequent for steps this long")
