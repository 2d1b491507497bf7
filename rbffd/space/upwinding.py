"""High-order upwinding, for classical differences on equally spaced lines.

Centred differences let short waves travel undamped where the drift μ outweighs the diffusion D over a spacing h, and
one-sided ones beside a boundary from which it blows make them grow. So the share 1 - 2 D / (|μ| h) of the drift, where
that is positive, is differenced on nodes that lie upwind by one more than downwind.
"""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.equations.operators import along
from rbffd.space.classical import classical_weights, stretch_around

# Where the weights for a drift of each sign stand, after those of the orders 0, 1 and 2.
_FROM_ABOVE, _FROM_BELOW = 3, 4


@compiled
def with_upwind_weights(weights: Array, lines: Array, shape: Array, seams: Array, starts: Array) -> Array:
    """Return the weights (3, k, size) at the nodes, followed by two upwind sets for the first derivative.

    Those equal the centred weights where a stencil has no node upwind, or already leans that way.
    """
    _, count, size = weights.shape
    half = size // 2
    extended = np.empty((5, count, size))
    for kind in range(5):
        for run in range(count):
            for j in range(size):
                extended[kind, run, j] = weights[kind if kind < _FROM_ABOVE else 1, run, j]
    run = 0
    for length in shape:
        line, own_seams = lines[run : run + length], seams[: len(seams) * (run == 0)]
        for node in range(length):
            lowest, highest = stretch_around(line[node], line, own_seams)
            below, above = node - lowest, highest - node
            for kind, upwind, downwind in ((_FROM_ABOVE, above, below), (_FROM_BELOW, below, above)):
                reach = min(upwind, half)
                if reach > 0 and downwind >= half:
                    back = reach - 1 if kind == _FROM_ABOVE else reach
                    leaning = classical_weights(lines, lines[run : run + 1], np.full(1, run - back), 2 * reach, 1)
                    first = node - back - starts[run]
                    for j in range(size):
                        extended[kind, run, j] = leaning[1, 0, j - first] if 0 <= j - first < 2 * reach else 0.0
            run += 1
    return extended


def with_upwind_terms(orders: Array, coefficients: Array, axes: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the orders (terms, axes) and coefficients (terms, k, n), with the excess drift moved to upwind terms."""
    terms = dict(zip(map(tuple, orders.tolist()), coefficients, strict=True))
    for axis, line in enumerate(axes):
        drift, diffusion, above, below = (along(len(axes), *[axis] * k) for k in (1, 2, _FROM_ABOVE, _FROM_BELOW))
        if drift in terms and diffusion in terms:
            speed = terms[drift]
            excess = np.maximum(np.abs(speed) - 2 * terms[diffusion] / (line[1] - line[0]), 0)
            if excess.any():
                terms[above], terms[below] = excess * (speed > 0), -excess * (speed < 0)
                terms[drift] = speed - terms[above] - terms[below]
    if len(terms) == len(orders):
        return orders, coefficients
    return np.array(list(terms)), np.array(list(terms.values()))
