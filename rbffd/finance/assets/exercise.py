"""The greater of the payoff and the value of waiting, on a tensor grid.

Along the first axis that is a function with a few smooth branches. Where the branch changes within a cell, the nearest
nodes get a blend of both, such that the trapezoid rule integrates each branch up to the change, to high order.
"""

import numpy as np
from numpy.polynomial import polynomial

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner

# The nodes on either side of a change, where the line has so many.
_BLENDED = 6  # speed: with more, coarse grids gain little
_FITTED = 3  # to find it; the branches are much smoother than their product with a density
_NEWTON_STEPS = 3
BLENDED_NODES = 2 * _BLENDED


def _tables() -> tuple[Array, Array]:
    """By the number of nodes on either side, (powers, nodes) of polynomials in the position θ within the cell.

    First each node's cardinal polynomial. Then its weight in the integral from θ upward, less that in a plain sum.
    """
    cardinals, blends = np.zeros((2, _BLENDED + 1, 2 * _BLENDED + 1, 2 * _BLENDED))
    for half in range(1, _BLENDED + 1):
        nodes = np.arange(1.0 - half, half + 1)
        for m, node in enumerate(nodes):
            others = np.delete(nodes, m)
            cardinals[half, : 2 * half, m] = polynomial.polyfromroots(others) / np.prod(node - others)
        blends[half] = -polynomial.polyint(cardinals[half, :-1])
        blends[half, 0, : 2 * half] = np.cumsum(-blends[half].sum(axis=0))[: 2 * half] - (nodes > 0)
    return cardinals, blends


_CARDINALS, _BLENDS = _tables()


@compiled
def exercise(
    values: Array,
    along: Array,
    across: Array,
    strike: float,
    side: int,
    cash: float,
    blends: bool,
    waits: Array | None,
) -> None:
    """Replace the values of waiting (lines, n) by those of the option.

    along, across: (assets, n) and (assets, lines), whose products are the signed amounts of each asset at the nodes.
    strike: signed alike. side: 0 if the amounts are added, 1 if the greatest is taken, and -1 if the least.
    cash: what a digital pays, and else 0.
    blends: whether the step that follows resolves the nodes, as the blend assumes.
    waits: (lines, n), filled with the share of waiting in each value.
    """
    assets, size = along.shape
    count = assets if side else 1
    branches = np.empty((count + 1, size))  # the last is that of waiting
    leaders, best = np.zeros(size, dtype=np.int64), np.empty(size)
    work, shares = np.empty(2 * _BLENDED), np.empty(size)
    waiting = branches[count]
    for line in range(len(values)):
        own = values[line]
        for b in range(count):
            for j in range(size):
                branches[b, j] = -strike
        for i in range(assets):
            branch, factor = branches[i if side else 0], across[i, line]
            for j in range(size):
                branch[j] += factor * along[i, j]
        for j in range(size):
            waiting[j], best[j], leaders[j] = own[j], branches[0, j], 0
        for b in range(1, count):
            for j in range(size):
                leads = side * branches[b, j] > side * best[j]
                best[j], leaders[j] = branches[b, j] if leads else best[j], b if leads else leaders[j]
        for j in range(size):
            shares[j] = best[j] <= waiting[j]
            own[j] = waiting[j] if best[j] <= waiting[j] else cash if cash else best[j]
        for j in range(size - 1 if blends else 0):
            if leaders[j] != leaders[j + 1] or (best[j] > waiting[j]) != (best[j + 1] > waiting[j + 1]):
                _blend_cell(branches, leaders[j], leaders[j + 1], j, cash, own, shares, work)
        if waits is not None:
            for j in range(size):
                waits[line, j] = shares[j]


@inner
def _blend_cell(
    branches: Array, left: int, right: int, cell: int, cash: float, values: Array, shares: Array, work: Array
) -> None:
    """The branch `left` leads at the start of the cell and `right` at its end. Either may be exercised in a part."""
    waiting, middle = len(branches) - 1, 1.0
    pays_first = branches[left, cell] > branches[waiting, cell]
    pays = pays_last = branches[right, cell + 1] > branches[waiting, cell + 1]
    if left != right:
        middle = _root(_fitted(branches, right, left, cell, work), 0.0, 1.0)
        pays = _at(_fitted(branches, left, waiting, cell, work), middle)[0] > 0
    for part in range(3):
        if part == 0 and pays != pays_first:
            old, new = (waiting, left) if pays else (left, waiting)
            position = _root(_fitted(branches, left, waiting, cell, work), 0.0, middle)
        elif part == 1 and pays and left != right:
            old, new, position = left, right, middle
        elif part == 2 and pays != pays_last:
            old, new = (right, waiting) if pays else (waiting, right)
            position = _root(_fitted(branches, right, waiting, cell, work), middle, 1.0)
        else:
            continue
        starts_waiting = (new == waiting) - (old == waiting)
        half = min(_BLENDED, cell + 1, len(values) - cell - 1)
        weights = _blend(half, position, work)
        for m in range(2 * half):
            j = cell + 1 - half + m
            values[j] += weights[m] * (-starts_waiting * cash if cash else branches[new, j] - branches[old, j])
            shares[j] += weights[m] * starts_waiting


@inner
def add_step(shares: Array, position: float, size: float, blends: bool, work: Array) -> None:
    """Add a step of this size to a line, at a position that is counted in nodes."""
    if position >= len(shares) - 1:
        return
    cell = int(np.floor(max(position, -1.0)))
    for j in range(cell + 1, len(shares)):
        shares[j] += size
    half = min(_BLENDED, cell + 1, len(shares) - cell - 1) if blends else 0
    weights = _blend(half, position - cell, work)
    for m in range(2 * half):
        shares[cell + 1 - half + m] += size * weights[m]


@inner
def _blend(half: int, position: float, weights: Array) -> Array:
    for m in range(2 * _BLENDED):
        weights[m] = 0.0
    for k in range(2 * half, -1, -1):
        for m in range(2 * _BLENDED):
            weights[m] = weights[m] * position + _BLENDS[half, k, m]
    return weights


@inner
def _fitted(branches: Array, first: int, second: int, cell: int, work: Array) -> Array:
    """The coefficients of the polynomial through the difference of two branches."""
    half = min(_FITTED, cell + 1, branches.shape[1] - cell - 1)
    for k in range(len(work)):
        work[k] = 0.0
    for m in range(2 * half):
        difference = branches[first, cell + 1 - half + m] - branches[second, cell + 1 - half + m]
        for k in range(2 * half):
            work[k] += _CARDINALS[half, k, m] * difference
    return work


@inner
def _at(coefficients: Array, position: float) -> tuple[float, float]:
    """A fitted polynomial and its slope."""
    value = slope = 0.0
    for k in range(2 * _FITTED - 1, -1, -1):
        value, slope = coefficients[k] + position * value, value + position * slope
    return value, slope


@inner
def _root(coefficients: Array, low: float, high: float) -> float:
    """By Newton's method from the secant's root, with bisection where that leaves the bracket."""
    first, last = _at(coefficients, low)[0], _at(coefficients, high)[0]
    position = (
        low + (high - low) * first / (first - last) if first * last < 0 else low if abs(first) < abs(last) else high
    )
    for _ in range(_NEWTON_STEPS if first * last < 0 else 0):
        value, slope = _at(coefficients, position)
        low, high = (position, high) if value * first > 0 else (low, position)
        position -= value / slope
        if not low <= position <= high:
            position = (low + high) / 2
    return position
