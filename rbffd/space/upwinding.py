"""Upwinding of high order, for classical differences on even lines.

Centred differences let short waves travel undamped where the drift μ outweighs the diffusion D over a spacing h, and
one-sided ones beside a boundary from which it blows make them grow. So the share 1 - 2 D / (|μ| h) of the drift, where
that is positive, is differenced on nodes that lie upwind by one more than downwind.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.operators import Operator, Terms, along


def upwinded(operator: Operator, lines: tuple[Array, ...], half_width: int) -> Operator:
    """For stencils of 2 `half_width` + 1 nodes, on the product of these lines."""
    size = len(lines)

    def terms(points: Array, time: float) -> Terms:
        found = dict(operator.terms(points, time))
        for axis, line in enumerate(lines):
            gap, drift = line[1] - line[0], found[along(size, axis)]
            excess = np.abs(drift) - 2 * found[along(size, axis, axis)] / gap
            if excess.max() <= 0:
                continue
            below = np.rint((points[:, axis] - line[0]) / gap).astype(int)
            above = len(line) - 1 - below
            upwind, downwind = np.where(drift > 0, (above, below), (below, above))
            reach = np.minimum(upwind, half_width) * (downwind >= half_width) * (excess > 0)
            for order, errors in enumerate(_taylor_errors(half_width).T):
                if (error := errors[reach]).any():
                    orders = along(size, *[axis] * order)
                    found[orders] = found.get(orders, 0) + excess * error * np.sign(drift) ** order * gap ** (order - 1)
        return found

    return replace(operator, terms=terms)


@cache
def _taylor_errors(half_width: int) -> Array:
    """(reach, order): the slope on the nodes from 1 - reach to reach is ∂ + Σ error h^(order - 1) ∂^order."""
    errors = np.zeros((half_width + 1, 2 * half_width + 1))
    for reach in range(1, half_width + 1):
        offsets = np.arange(1.0 - reach, reach + 1)
        weights = np.linalg.inv(np.vander(offsets, increasing=True))[1]
        for order in range(2 * reach, 2 * half_width + 1):
            errors[reach, order] = weights @ offsets**order / math.factorial(order)
    return errors
