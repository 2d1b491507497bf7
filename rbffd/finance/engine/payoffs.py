"""A plan's payoff, from its pieces."""

from nodegen.arrays import Array
from nodegen.compiled import inner


@inner
def piece_at(pieces: Array, spot: float) -> int:
    """The last that starts at or under this spot, or else the first."""
    low, high = 0, len(pieces)
    while high - low > 1:
        middle = (low + high) // 2
        if pieces[middle].start <= spot:
            low = middle
        else:
            high = middle
    return low


@inner
def payoff_at(pieces: Array, spot: float) -> tuple[float, int]:
    """The payoff, which at a jump is the larger value; and its branch."""
    k = piece_at(pieces, spot)
    piece, s = pieces[k], spot - pieces[k].origin
    paid = piece.c0 + s * (piece.c1 + s * (piece.c2 + s * piece.c3))
    if k > 0 and spot == piece.start:
        before, s = pieces[k - 1], spot - pieces[k - 1].origin
        paid = max(paid, before.c0 + s * (before.c1 + s * (before.c2 + s * before.c3)))
    return paid, piece.branch


@inner
def payoff_greeks(pieces: Array, spot: float) -> tuple[float, float, float, float]:
    """The value, delta, gamma and theta of an option that is exercised."""
    piece = pieces[piece_at(pieces, spot)]
    s = spot - piece.origin
    return (
        payoff_at(pieces, spot)[0],
        piece.c1 + s * (2 * piece.c2 + 3 * s * piece.c3),
        2 * piece.c2 + 6 * s * piece.c3,
        0.0,
    )
