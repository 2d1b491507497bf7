"""Values and Greeks between the nodes of a plane."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.plane_march import ACROSS, ALONG, EXPLICIT, OBSTACLE, STATE
from rbffd.finance.engine.reading import POINTS, PROBES, cell_of, interpolated, pays_to_exercise, probe_at, stencil_of
from rbffd.finance.plan.records import CROSS, CURVATURE, DELTA, GAMMA, GREEKS_ON_A_PLANE, SLOPE, THETA, VALUE

POINTS_ACROSS = 7

_VALUE, _SLOPE, _CURVATURE, _RATE, _IS_FREE, _ROWS = range(6)  # what is known at each node along the point's own line
_ON_A_LINE = 1e-9  # of a cell
_NEAR_CONTACT = 2  # cells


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
    work, greeks = np.empty(POINTS_ACROSS), np.empty(GREEKS_ON_A_PLANE)
    across, along = np.empty((2, len(others))), np.empty((_ROWS, len(spots)))
    for p in range(len(points)):
        for probe in range(PROBES):
            spot = probe_at(contract, equation, interval, pins, points[p], probe)
            cell = cell_of(spots, spot)
            paid, is_beside_contact = payoff_greeks(pieces, spot), False
            for i in range(max(cell - POINTS, 0), min(cell + POINTS + 1, len(spots))):
                node = len(spots) - 1 - i if equation.exercises_high else i
                is_held, spacing = _across(fields, node, others, other_points[p], across, work, along[:, i])
                is_beside_contact |= is_held and abs(i - cell - 0.5) < _NEAR_CONTACT

            for quantity in range(GREEKS_ON_A_PLANE):
                greeks[quantity] = 0.0
            is_exercised = along[_IS_FREE, cell] == 0 and along[_IS_FREE, cell + 1] == 0
            bound = 0.0
            if not is_exercised:
                first, last = stencil_of(pins, spots, along[_IS_FREE], cell)
                value, delta, gamma = interpolated(spots, along[_VALUE], first, last, spot, work)
                slope, cross, _ = interpolated(spots, along[_SLOPE], first, last, spot, work)
                curvature = interpolated(spots, along[_CURVATURE], first, last, spot, work)[0]
                if is_beside_contact:  # as in `contact.py`, in both directions
                    bound = (abs(gamma) * (spots[cell + 1] - spots[cell]) ** 2 + abs(curvature) * spacing**2) / 8
                is_exercised = pays_to_exercise(equation, paid, value, delta, first - cell, last - cell)
                if not is_exercised:
                    greeks[VALUE], greeks[DELTA], greeks[GAMMA] = value, delta, gamma
                    greeks[SLOPE], greeks[CROSS], greeks[CURVATURE] = slope, cross, curvature
                    greeks[THETA] = -interpolated(spots, along[_RATE], first, last, spot, work)[0]
            if is_exercised:
                greeks[VALUE], greeks[DELTA], greeks[GAMMA], greeks[THETA] = paid
            if equation.is_knocked and not contract.lower < points[p] < contract.upper:
                for quantity in range(GREEKS_ON_A_PLANE):
                    greeks[quantity] = equation.rebate if quantity == VALUE else 0.0

            if is_finest and probe == 0:
                noise[p, equation.quantity] += (
                    bound if equation.quantity == VALUE else equation.check * greeks[equation.reads]
                )
            for quantity in range(GREEKS_ON_A_PLANE if equation.quantity == VALUE else 1):
                readings[p, probe, equation.quantity + quantity] += equation.weight * greeks[equation.reads + quantity]


@inner
def _across(
    fields: Array, node: int, others: Array, other: float, across: Array, work: Array, found: Array
) -> tuple[bool, float]:
    """Interpolate across the lines at one node, into `found`.

    Returns whether the obstacle is met on a line next to the point, and how far apart the lines are there.
    """
    cell = cell_of(others, other)
    spacing = others[cell + 1] - others[cell]
    nearest = cell + (other - others[cell] > spacing / 2)
    low = max(min(nearest - POINTS_ACROSS // 2, len(others) - POINTS_ACROSS), 0)
    high, is_held = low + POINTS_ACROSS - 1, False
    found[_IS_FREE] = 0.0
    for j in range(low, high + 1):
        at = fields[:, j // WIDTH, node, j % WIDTH]
        is_free = at[STATE] > at[OBSTACLE]
        across[0, j], across[1, j] = at[STATE], is_free * (at[ALONG] + at[ACROSS] + at[EXPLICIT])
        is_held |= not is_free and abs(j - nearest) <= 1
        if is_free and cell <= j <= cell + 1 and abs(others[j] - other) < (1 - _ON_A_LINE) * spacing:
            found[_IS_FREE] = 1.0
    found[_VALUE], found[_SLOPE], found[_CURVATURE] = interpolated(others, across[0], low, high, other, work)
    found[_RATE] = interpolated(others, across[1], low, high, other, work)[0]
    return is_held, spacing
