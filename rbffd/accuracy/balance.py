"""The cheapest proportions in which to refine the first axis, the other axes and time.

Each direction i is coarsened alone, which shows its change d_i. Refining it by f_i leaves d_i / f_i^p_i, and the
cost grows as the product of the f_i^c_i. For a given sum of changes that is least if each takes a share c_i / p_i.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array

# These bear on speed alone: the levels that follow are refined in every direction at once, and compared as ever.
# Each triple is for the first axis, the others, and time. All are empirical.
_ORDERS = np.array([2.0, 3.5, 2.5])
_MOST_FACTORS = np.array([3.5, 2.0, 2.5])  # since a large one may fall faster than its order
_COST_OF_A_CROSS_AXIS = 2.7  # as a power of its nodes, which also widen the band of the matrix
_AIM = 0.8  # of the tolerance


class Balance(NamedTuple):
    """The levels along the other axes and in time, as multiples of that along the first axis."""

    cross: float = 1.0
    steps: float = 1.0


def cheapest(
    change: Callable[[float, Balance], float], level: float, ratio: float, dimension: int
) -> tuple[float, Balance]:
    """Return the level and the balance at which the last change should be within the tolerance.

    change: gives the change from the solve at `level` to that at another level and balance, over the tolerance.
    ratio: that of one level to the one before.
    """
    changes = np.array(
        [
            change(level / ratio, Balance(cross=ratio, steps=ratio)),
            change(level, Balance(cross=1 / ratio)),
            change(level, Balance(steps=1 / ratio)),
        ]
    )
    costs = np.array([1, _COST_OF_A_CROSS_AXIS * (dimension - 1), 1])
    first, cross, steps = _factors(changes, costs).tolist()
    return level * first, Balance(cross / first, steps / first)


def _factors(changes: Array, costs: Array) -> Array:
    """Return the factor (3,) by which to refine each direction.

    What one does not need of its share goes to the others. None gets coarser, since its small change may be chance.
    """
    shares = costs / _ORDERS
    is_idle = changes < _AIM * shares / shares.sum()
    if is_idle.all():
        return np.ones(len(changes))
    allowed = (_AIM - changes[is_idle].sum()) * shares / shares[~is_idle].sum()
    return np.clip((changes / allowed) ** (1 / _ORDERS), 1, _MOST_FACTORS)
