"""Exercise on a tensor grid: the greater of the payoff and the value of holding.

Along the first axis that is a function with a few smooth branches. Where the branch changes within a cell, the nearest
nodes get a blend of both, such that the trapezoid rule integrates each branch up to the change, to high order.
"""

import numpy as np
from numpy.polynomial import polynomial

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner

# The nodes on either side of a change of branch, where the line has so many.
BLENDED = 6  # those that are blended. Speed: with more, coarse grids gain little
_FITTED = 3  # those that locate the change; the branches are much smoother than their product with a density
_NEWTON_STEPS = 3  # after the secant's root


def _tables() -> tuple[Array, Array]:
    """Return two tables (nodes on either side, powers, nodes) of polynomials in the position θ within a cell.

    The first has each node's cardinal polynomial. The second has its weight in the integral from θ upward, less its
    weight in a plain sum.
    """
    cardinals, blends = np.zeros((2, BLENDED + 1, 2 * BLENDED + 1, 2 * BLENDED))
    for half in range(1, BLENDED + 1):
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
    values: Array, along: Array, across: Array, strike: float, side: int, cash: float, held: Array | None
) -> None:
    """Replace the values of holding (lines, n) by those of the option.

    along, across: (assets, n) and (assets, lines), whose products are the signed amounts of each asset at the nodes.
    strike: signed alike. side: 0 if the amounts are added, 1 if the greatest is taken, and -1 if the least.
    cash: what a digital pays, and else 0.
    held: (lines, n), filled with the share of holding in each value.
    """
    assets, size = along.shape
    count = assets if side else 1
    branches = np.empty((count + 1, size))  # the last is that of holding
    leaders, best = np.zeros(size, dtype=np.int64), np.empty(size)
    work, shares = np.empty(2 * BLENDED), np.empty(size)
    holding = branches[count]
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
            holding[j], best[j], leaders[j] = own[j], branches[0, j], 0
        for b in range(1, count):
            for j in range(size):
                leads = side * branches[b, j] > side * best[j]
                best[j], leaders[j] = branches[b, j] if leads else best[j], b if leads else leaders[j]
        for j in range(size):
            shares[j] = best[j] <= holding[j]
            own[j] = holding[j] if best[j] <= holding[j] else cash if cash else best[j]
        for j in range(size - 1):
            if leaders[j] != leaders[j + 1] or (best[j] > holding[j]) != (best[j + 1] > holding[j + 1]):
                _blend_cell(branches, leaders[j], leaders[j + 1], j, cash, own, shares, work)
        if held is not None:
            for j in range(size):
                held[line, j] = shares[j]


@inner
def _blend_cell(
    branches: Array, left: int, right: int, cell: int, cash: float, values: Array, shares: Array, work: Array
) -> None:
    """Blend each change of branch in one cell, where the payoff's branch is `left` at the start and `right` at the end.

    There are up to three: exercise begins or ends on the left branch, the branches cross, and it does on the right.
    """
    holding, middle = len(branches) - 1, 1.0
    pays_first = branches[left, cell] > branches[holding, cell]
    pays = pays_last = branches[right, cell + 1] > branches[holding, cell + 1]
    if left != right:
        middle = _root(_fitted(branches, right, left, cell, work), 0.0, 1.0)
        pays = _evaluate(_fitted(branches, left, holding, cell, work), middle)[0] > 0
    for part in range(3):
        if part == 0 and pays != pays_first:
            old, new = (holding, left) if pays else (left, holding)
            position = _root(_fitted(branches, left, holding, cell, work), 0.0, middle)
        elif part == 1 and pays and left != right:
            old, new, position = left, right, middle
        elif part == 2 and pays != pays_last:
            old, new = (right, holding) if pays else (holding, right)
            position = _root(_fitted(branches, right, holding, cell, work), middle, 1.0)
        else:
            continue
        starts_holding = (new == holding) - (old == holding)
        half = min(BLENDED, cell + 1, len(values) - cell - 1)
        weights = _blend(half, position, work)
        for m in range(2 * half):
            j = cell + 1 - half + m
            values[j] += weights[m] * (-starts_holding * cash if cash else branches[new, j] - branches[old, j])
            shares[j] += weights[m] * starts_holding


@inner
def add_step(shares: Array, position: float, size: float, work: Array) -> None:
    """Add a step of this size to a line, at a position that is counted in nodes."""
    if position >= len(shares) - 1:
        return
    cell = int(np.floor(max(position, -1.0)))
    for j in range(cell + 1, len(shares)):
        shares[j] += size
    half = min(BLENDED, cell + 1, len(shares) - cell - 1)
    weights = _blend(half, position - cell, work)
    for m in range(2 * half):
        shares[cell + 1 - half + m] += size * weights[m]


@inner
def _blend(half: int, position: float, weights: Array) -> Array:
    """Return the corrections to the weights of `half` nodes on either side of a step at this position in a cell."""
    for m in range(2 * BLENDED):
        weights[m] = 0.0
    for k in range(2 * half, -1, -1):
        for m in range(2 * BLENDED):
            weights[m] = weights[m] * position + _BLENDS[half, k, m]
    return weights


@inner
def _fitted(branches: Array, first: int, second: int, cell: int, work: Array) -> Array:
    """Return the coefficients of the polynomial through the difference of two branches."""
    half = min(_FITTED, cell + 1, branches.shape[1] - cell - 1)
    for k in range(len(work)):
        work[k] = 0.0
    for m in range(2 * half):
        difference = branches[first, cell + 1 - half + m] - branches[second, cell + 1 - half + m]
        for k in range(2 * half):
            work[k] += _CARDINALS[half, k, m] * difference
    return work


@inner
def _evaluate(coefficients: Array, position: float) -> tuple[float, float]:
    """Return the value and the slope of a fitted polynomial."""
    value = slope = 0.0
    for k in range(2 * _FITTED - 1, -1, -1):
        value, slope = coefficients[k] + position * value, value + position * slope
    return value, slope


@inner
def _root(coefficients: Array, low: float, high: float) -> float:
    """Return a fitted polynomial's root by safeguarded Newton steps; without a change of sign, the nearer end."""
    first, last = _evaluate(coefficients, low)[0], _evaluate(coefficients, high)[0]
    if not first * last < 0:
        return low if abs(first) < abs(last) else high
    position = low + (high - low) * first / (first - last)
    for _ in range(_NEWTON_STEPS):
        value, slope = _evaluate(coefficients, position)
        low, high = (position, high) if value * first > 0 else (low, position)
        position -= value / slope
        if not low <= position <= high:
            position = (low + high) / 2
    return position
