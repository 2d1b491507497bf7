"""A payoff on one asset as a piecewise cubic."""

import itertools
import math

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.basket import Basket
from rbffd.finance.contracts.general import Nothing, Tabulated
from rbffd.finance.contracts.payoff import Payoff
from rbffd.finance.plan.records import Piece

_MOST_PIECES = 20_000
_FIRST_CUTS = 16  # of each smooth stretch
_FITTED = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's points, as shares of a piece
_CHECKED = np.array([0.001, 0.15, 0.5, 0.85, 0.999])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_FITTED, increasing=True))
_TO_CHECKED = np.vander(_CHECKED, 4, increasing=True) @ _TO_COEFFICIENTS
_NARROWEST = 1e-11  # of the spot


def pieces_of(payoff: Payoff, lower: float, upper: float, accuracy: float, size: float) -> list[Piece] | None:
    """Return the payoff between two spots, to within accuracy × (size + |payoff|); None if it is too rough for that."""
    if isinstance(payoff, Basket):
        slope = payoff.sign * payoff.weights.item(0)
        kink = payoff.sign * payoff.strike / slope
        paid = (1.0, 0.0) if payoff.is_digital else (0.0, slope)
        under, over = ((0.0, 0.0), paid) if slope > 0 else (paid, (0.0, 0.0))
        return [Piece(-math.inf, kink, under[0], under[1], 0, 0, 0), Piece(kink, kink, over[0], over[1], 0, 0, 1)]
    if isinstance(payoff, Nothing):
        return [Piece(-math.inf, 0, 0, 0, 0, 0, 0)]
    if isinstance(payoff, Tabulated):
        line = payoff.line
        starts, origins, values = [-math.inf, *line.spots], [line.spots[0], *line.spots], [line.left[0], *line.right]
        branches = np.searchsorted(line.breaks, starts, side="right")
        zeros = [0.0] * len(starts)
        return list(map(Piece, starts, origins, values, line.slopes, zeros, zeros, branches))
    return _fitted(payoff, lower, upper, accuracy, size)


def _fitted(payoff: Payoff, lower: float, upper: float, accuracy: float, size: float) -> list[Piece] | None:
    """Fit cubics to a payoff, halving each stretch between its kinks until they do."""
    kinks = [kink for kink in payoff.kink_spots() if lower < kink < upper]
    spread = np.geomspace if lower > 0 else np.linspace
    cuts = [spread(start, end, _FIRST_CUTS + 1) for start, end in itertools.pairwise([lower, *kinks, upper])]
    starts, ends = np.concatenate([each[:-1] for each in cuts]), np.concatenate([each[1:] for each in cuts])
    found: list[Array] = []
    while len(starts):
        if len(starts) + sum(map(len, found)) > _MOST_PIECES:
            return None
        widths = ends - starts
        spots = starts[:, None] + widths[:, None] * np.append(_FITTED, _CHECKED)
        fitted, checked = np.split(payoff(spots.reshape(-1, 1)).reshape(spots.shape), [len(_FITTED)], axis=1)
        fits = (np.abs(fitted @ _TO_CHECKED.T - checked) <= accuracy * (size + np.abs(checked))).all(axis=1)
        is_narrow = widths <= _NARROWEST * np.abs(ends)
        coefficients = fitted @ _TO_COEFFICIENTS.T / np.where(is_narrow, np.inf, widths)[:, None] ** np.arange(4)
        fits |= is_narrow
        found.append(np.column_stack([starts, coefficients])[fits])
        middles = (starts + ends)[~fits] / 2
        starts, ends = np.append(starts[~fits], middles), np.append(middles, ends[~fits])
    rows = np.vstack(found)
    rows = rows[np.argsort(rows[:, 0])]
    branches = np.searchsorted(kinks, rows[:, 0], side="right").tolist()
    return [Piece(row[0], *row, branch) for row, branch in zip(rows.tolist(), branches, strict=True)]  # type: ignore[call-arg]
