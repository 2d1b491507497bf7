"""Values and Greeks between the nodes of a plane."""

import math

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH
from rbffd.finance.engine.payoffs import payoff_at, piece_at
from rbffd.finance.engine.plane_march import ACROSS, ALONG, EXPLICIT, OBSTACLE, STATE
from rbffd.finance.engine.reading import POINTS, PROBES, interpolated, stencil_of
from rbffd.finance.plan.records import CROSS, CURVATURE, DELTA, GAMMA, GREEKS_ON_A_PLANE, SLOPE, THETA, VALUE

POINTS_ACROSS = 7

_ON_THE_LINE = 1e-9  # of a cell


@compiled
def read(
    contracts: Array,
    equations: Array,
    e: int,
    intervals: Array,
    all_pieces: Array,
    all_pins: Array,
    points: Array,
    other_points: Array,
    spots: Array,
    others: Array,
    fields: Array,
    readings: Array,
    noise: Array,
    is_finest: bool,
) -> None:
    """As `reading.read`, for equation e. others, other_points: the second factor at the lines and the points."""
    contract, equation = contracts[0], equations[e]
    interval, pieces = intervals[equation.stop_interval - 1], all_pieces[equation.first_piece : equation.stop_piece]
    pins = all_pins[equation.first_pin : equation.stop_pin]
    last, work, greeks = len(spots) - 1, np.empty(POINTS_ACROSS), np.empty(GREEKS_ON_A_PLANE)
    excess, across, along = np.empty(last + 1), np.empty((2, len(others))), np.empty((4, last + 1))
    lowest, highest = max(pins[0], interval.lower), min(pins[-1], interval.upper)
    for p in range(len(points)):
        line = 0
        while line < len(others) - 1 and 2 * other_points[p] > others[line] + others[line + 1]:
            line += 1
        low = max(min(line - POINTS_ACROSS // 2, len(others) - POINTS_ACROSS), 0)
        high = low + POINTS_ACROSS - 1
        is_on_line = abs(others[line] - other_points[p]) < _ON_THE_LINE * (others[high] - others[low])
        for probe in range(PROBES):
            move = contract.probe * (0, -1, 1)[probe]
            spot = points[p] * math.exp(move) if equation.is_logarithmic else points[p] + move
            spot = min(max(spot, (points[p] + lowest) / 2), (points[p] + highest) / 2)
            cell = 0
            while cell < last - 1 and spots[cell + 1] <= spot:
                cell += 1

            # First across the lines, at each node that the stencil along them may use.
            for i in range(max(cell - POINTS, 0), min(cell + POINTS + 1, last + 1)):
                node, excess[i] = last - i if equation.exercises_high else i, 0.0
                for j in range(low, high + 1):
                    at = fields[:, j // WIDTH, node, j % WIDTH]
                    is_free = at[STATE] > at[OBSTACLE]
                    across[0, j], across[1, j] = at[STATE], is_free * (at[ALONG] + at[ACROSS] + at[EXPLICIT])
                    if is_free and (
                        j == line
                        or (not is_on_line and (j - line) * (other_points[p] - others[line]) > 0 and abs(j - line) == 1)
                    ):
                        excess[i] = 1.0
                along[0, i], along[1, i], along[2, i] = interpolated(
                    others, across[0], low, high, other_points[p], work
                )
                along[3, i] = interpolated(others, across[1], low, high, other_points[p], work)[0]

            paid, piece = payoff_at(pieces, spot)[0], pieces[piece_at(pieces, spot)]
            s = spot - piece.origin
            slope = piece.c1 + s * (2 * piece.c2 + 3 * s * piece.c3)
            is_dead = equation.is_knocked and not contract.lower < points[p] < contract.upper
            is_exercised = excess[cell] == 0 and excess[cell + 1] == 0
            if not is_exercised:
                first, stop = stencil_of(pins, spots, excess, cell)
                greeks[VALUE], greeks[DELTA], greeks[GAMMA] = interpolated(spots, along[0], first, stop, spot, work)
                greeks[THETA] = -interpolated(spots, along[3], first, stop, spot, work)[0]
                greeks[SLOPE], greeks[CROSS], _ = interpolated(spots, along[1], first, stop, spot, work)
                greeks[CURVATURE] = interpolated(spots, along[2], first, stop, spot, work)[0]
                is_beyond = (first > cell and greeks[DELTA] < slope) or (stop == cell and greeks[DELTA] > slope)
                is_exercised = (
                    equation.may_exercise_today and paid > equation.least and (greeks[VALUE] <= paid or is_beyond)
                )
            if is_dead or is_exercised:
                for quantity in range(GREEKS_ON_A_PLANE):
                    greeks[quantity] = 0.0
                greeks[VALUE] = equation.rebate
                if not is_dead:
                    greeks[VALUE], greeks[DELTA], greeks[GAMMA] = paid, slope, 2 * piece.c2 + 6 * s * piece.c3
            if is_finest and probe == 0:
                noise[p, equation.quantity] += equation.check * greeks[VALUE]
            for quantity in range(GREEKS_ON_A_PLANE if equation.quantity == VALUE else 1):
                readings[p, probe, equation.quantity + quantity] += equation.weight * greeks[quantity]
