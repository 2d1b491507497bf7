"""The payoff of a plan, which is a piecewise cubic, and the obstacle that it makes for early exercise."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.engine.tasks import last_not_above

NO_OBSTACLE = -1e300


@inner
def payoff_at(pieces: Array, spot: float) -> tuple[float, int]:
    """Return the payoff and the number of its smooth branch. Exactly at a jump the payoff is the larger value."""
    k = last_not_above(pieces["start"], spot)
    paid = _cubic(pieces[k], spot)
    if k > 0 and spot == pieces[k].start:
        paid = max(paid, _cubic(pieces[k - 1], spot))
    return paid, pieces[k].branch


@inner
def payoff_greeks(pieces: Array, spot: float) -> tuple[float, float, float, float]:
    """Return the value, delta, gamma and theta of an option that is exercised."""
    piece = pieces[last_not_above(pieces["start"], spot)]
    s = spot - piece.origin
    delta, gamma = piece.c1 + s * (2 * piece.c2 + 3 * s * piece.c3), 2 * piece.c2 + 6 * s * piece.c3
    return payoff_at(pieces, spot)[0], delta, gamma, 0.0


@inner
def obstacle_at(equation: np.record, interval: np.record, pieces: Array, spot: float) -> float:
    """Return the lower bound that early exercise puts on the price throughout an interval."""
    paid = payoff_at(pieces, spot)[0]
    return paid if interval.has_obstacle and paid > equation.least else NO_OBSTACLE


@inner
def _cubic(piece: np.record, spot: float) -> float:
    s = spot - piece.origin
    return piece.c0 + s * (piece.c1 + s * (piece.c2 + s * piece.c3))
