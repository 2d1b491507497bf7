"""The error of the finest of several solves, from the changes between them.

A level is the inverse of a solve's spacing, in any unit. All constants here are empirical, and
experiments/sweep.py measures how often the estimate holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.space.base import Errors

# Acceptance: however far apart two levels are, the finer is believed no better than half of their difference.
MAX_TRUSTED_GAIN = 2.0
# Acceptance: the most by which changes that hardly fall enlarge the estimate.
MAX_STALL_FACTOR = 2.0
# Acceptance: the share of the tolerance that is set aside for iterations and rounding.
ITERATION_SHARE = 0.1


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
        """That of a solution's derivatives, which lose an order."""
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


def richardson_error(change: Array, ratio: float, order: float) -> Array:
    """The finer level's error, if errors fall as h^order: change / (ratio^order - 1)."""
    gain = ratio**order - 1
    return change / min(gain, MAX_TRUSTED_GAIN)


def least_error(earlier_change: Array, earlier_ratio: float, ratio: float, order: float) -> Array:
    """The finest level's error, from an earlier change and the `ratio` of levels since, if errors fall as h^order."""
    middle_error = earlier_change / (earlier_ratio**order - 1)
    return middle_error / ratio**order


def stall_factor(earlier_change: Array, change: Array) -> float:
    """Changes that fall by q each level add up to q / (1 - q) of the last. This is that sum, kept from 1 to 2."""
    fall = float(change.max()) / max(float(earlier_change.max()), 1e-300)
    if fall >= 1:
        return MAX_STALL_FACTOR
    return min(max(fall / (1 - fall), 1.0), MAX_STALL_FACTOR)


def discretization_error(changes: Sequence[Array], levels: Sequence[float], convergence: Convergence) -> Array:
    """The error (n,) of the last of these levels, from the last one to three `changes` (n,) between them."""
    ratio = levels[-1] / levels[-2]
    error = richardson_error(changes[-1], ratio, convergence.trusted_order)
    if len(changes) == 1:
        return error
    for back in range(2, len(changes) + 1):
        earlier_ratio, since = levels[-back] / levels[-back - 1], levels[-1] / levels[-back]
        error = np.maximum(error, least_error(changes[-back], earlier_ratio, since, convergence.highest_order))
    return error * stall_factor(changes[-2], changes[-1])
