"""The error estimate of the finest of several solves, from the changes between them.

A level is the inverse of a solve's spacing, in any unit. All constants here are empirical, and
experiments/honesty/sweep.py measures how often the estimate holds.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from rbffd.space.base import Errors

# Acceptance: however far apart two levels are, the finer is believed no better than half of their difference.
MAX_TRUSTED_GAIN = 2.0
# Acceptance: the most by which changes that hardly fall enlarge the estimate.
MAX_STALL_FACTOR = 2.0
# Acceptance: the share of the tolerance that is set aside for iterations and rounding.
ITERATION_SHARE = 0.1
# Acceptance: three levels can agree by chance.
LEVELS_COMPARED = 4


class Convergence(NamedTuple):
    """How errors are expected to fall with the spacing h.

    levels_needed: before any estimate is given. Bears on acceptance.
    trusted_order: errors are believed to fall at least as h^this. Bears on acceptance.
    highest_order: and no faster than h^this, so that a smaller change is taken for chance. Bears on acceptance.
    usual_order: as they usually fall, which picks the next level. Bears on speed.
    least_ratio: of one level to the one before, so that they differ by more than noise. Bears on both.
    first_level: where refinement starts. Bears on speed.
    """

    levels_needed: int
    trusted_order: float
    highest_order: float
    usual_order: float
    least_ratio: float
    first_level: float

    def of_derivatives(self) -> "Convergence":
        """Return the convergence of a solution's derivatives, which lose an order."""
        return self._replace(trusted_order=max(self.trusted_order - 1, 1), usual_order=max(self.usual_order - 1, 1))


REGULAR = Convergence(
    levels_needed=2, trusted_order=3, highest_order=10, usual_order=5, least_ratio=1.3, first_level=1.0
)
# Where the order may be as low as two, or errors erratic. The extra level is a coarse one, which is cheap.
ERRATIC = Convergence(
    levels_needed=3, trusted_order=1.7, highest_order=3, usual_order=2, least_ratio=1.5, first_level=1 / 1.5
)
# Scattered nodes of high order. Coarser levels than the first are hardly wider than a stencil, and agree by chance.
NOISY = Convergence(
    levels_needed=3, trusted_order=2.5, highest_order=5, usual_order=4, least_ratio=1.4, first_level=1.0
)
# Coefficients with kinks, which the nodes sample at random.
ROUGH = ERRATIC._replace(highest_order=2)
# Kinks or jumps that last, or cannot be smoothed, and that no line of nodes follows.
CRUDE = ROUGH._replace(trusted_order=0.9)
BY_ERRORS = {
    Errors.CRUDE: CRUDE,
    Errors.ROUGH: ROUGH,
    Errors.REGULAR: REGULAR,
    Errors.NOISY: NOISY,
    Errors.ERRATIC: ERRATIC,
}


# Python calls these with arrays, and the compiled engine with numbers.


@register_jitable
def richardson_error(change: Any, ratio: float, order: float) -> Any:
    """Return the finer level's error if errors fall as h^order: change / (ratio^order - 1)."""
    return change / min(ratio**order - 1, MAX_TRUSTED_GAIN)


@register_jitable
def least_error(earlier_change: Any, earlier_ratio: float, ratio: float, order: float) -> Any:
    """Return the finest level's error as an earlier change predicts it, given the `ratio` of the levels since."""
    middle_error = earlier_change / (earlier_ratio**order - 1)
    return middle_error / ratio**order


@register_jitable
def stall_factor(earlier_change: float, change: float) -> float:
    """Return q / (1 - q), kept from 1 to 2: the sum of all further changes over the last, if they fall by q."""
    if change >= earlier_change:
        return MAX_STALL_FACTOR
    return min(max(change / (earlier_change - change), 1.0), MAX_STALL_FACTOR)


@register_jitable
def discretization_error(changes: Any, levels: Any, trusted_order: float, highest_order: float) -> Any:
    """Return the error of the finest level, from the `changes` between successive `levels`; both finest first."""
    error = richardson_error(changes[0], levels[0] / levels[1], trusted_order)
    for age in range(1, len(changes)):
        ratio, since = levels[age] / levels[age + 1], levels[0] / levels[age]
        error = np.maximum(error, least_error(changes[age], ratio, since, highest_order))
    return error
