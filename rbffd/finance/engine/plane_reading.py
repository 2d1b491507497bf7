"""Values and Greeks between the nodes of a plane."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH
from rbffd.finance.engine import reading
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.plane_march import ACROSS, ALONG, EXPLICIT, OBSTACLE, POINTS_ACROSS, STATE
from rbffd.finance.engine.reading import cell_of, interpolate
from rbffd.finance.engine.stencils import INTERPOLATION_POINTS
from rbffd.finance.engine.tasks import TaskView, lane_index, view_of
from rbffd.finance.plan.records import VALUE, Plan

# What is interpolated across the lines, to the second factor of a point: the value, its first two derivatives by that
# factor, -∂V/∂t, and 1 or 0 for whether the option is held.
_VALUE, _SLOPE, _CURVATURE, _RATE, _IS_HELD, _ROWS = range(6)
_ON_A_LINE = 1e-9  # of a cell: a point so near to one line ignores whether the next is exercised
_BOUNDARY_REACH = 2  # acceptance: the cells from an exercised node within which the bound of `contact.py` is added


@compiled
def read(
    plan: Plan,
    tasks: Array,
    nodes: Array,
    others: Array,
    other_points: Array,
    states: Array,
    readings: Array,
    biases: Array,
) -> None:
    """Add each task's share to the `readings` and the `biases` of `levels.estimate`, from its fields in `states`.

    others, other_points: the second factor on the lines, and at the points.
    """
    contract, work = plan.contracts[0], np.empty(POINTS_ACROSS)
    across, along = np.empty((2, len(others))), np.empty((_ROWS, tasks[0].node_count))
    for state in range(len(tasks)):
        view = view_of(plan, tasks[state], nodes)
        for p, point in enumerate(plan.points):
            for probe in range(reading.PROBES):
                greeks, bound = (view.equation.rebate, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0
                if not reading.is_knocked_out(contract, view.equation, point):
                    spot = reading.probe_at(contract, view, point, probe)
                    greeks, bound = _greeks_at(view, states[state], spot, others, other_points[p], across, along, work)
                reading.add_share(view.task, view.equation, greeks, p, probe, readings, biases)
                if view.task.age == 0 and probe == 0 and view.equation.quantity == VALUE:
                    biases[p, VALUE] += bound


@inner
def _greeks_at(
    view: TaskView, fields: Array, spot: float, others: Array, other: float, across: Array, along: Array, work: Array
) -> tuple[tuple[float, ...], float]:
    """Return the seven Greeks at one state, in the order of a plan, and the error that a boundary near it may cause."""
    spots, cell, line = view.nodes, cell_of(view.nodes, spot), cell_of(others, other)
    is_near_boundary = False
    for i in range(max(cell - INTERPOLATION_POINTS, 0), min(cell + INTERPOLATION_POINTS + 1, len(spots))):
        node = lane_index(view.equation, i, len(spots))
        is_beside_exercise = _interpolate_across(fields, node, others, other, line, across, work, along[:, i])
        is_near_boundary |= is_beside_exercise and abs(i - cell - 0.5) < _BOUNDARY_REACH

    paid, bound = payoff_greeks(view.payoff, spot), 0.0
    if along[_IS_HELD, cell] or along[_IS_HELD, cell + 1]:
        first, last = reading.stencil_of(view, along[_IS_HELD], cell)
        value, delta, gamma = interpolate(spots, along[_VALUE], first, last, spot, work)
        slope, cross, _ = interpolate(spots, along[_SLOPE], first, last, spot, work)
        curvature = interpolate(spots, along[_CURVATURE], first, last, spot, work)[0]
        theta = -interpolate(spots, along[_RATE], first, last, spot, work)[0]
        if is_near_boundary:
            width, height = spots[cell + 1] - spots[cell], others[line + 1] - others[line]
            bound = (abs(gamma) * width**2 + abs(curvature) * height**2) / 8
        if not reading.pays_to_exercise(view.equation, paid, value, delta, first - cell, last - cell):
            return (value, delta, gamma, theta, slope, cross, curvature), bound
    return (*paid, 0.0, 0.0, 0.0), bound


@inner
def _interpolate_across(
    fields: Array, node: int, others: Array, other: float, line: int, across: Array, work: Array, found: Array
) -> bool:
    """Fill `found` (_ROWS,) at one node, just above a `line`. Return whether a line next to the point is exercised."""
    spacing = others[line + 1] - others[line]
    nearest = line + (other - others[line] > spacing / 2)
    low = max(min(nearest - POINTS_ACROSS // 2, len(others) - POINTS_ACROSS), 0)
    high, is_beside_exercise = low + POINTS_ACROSS - 1, False
    found[_IS_HELD] = 0.0
    for j in range(low, high + 1):
        at = fields[:, j // WIDTH, node, j % WIDTH]
        is_held = at[STATE] > at[OBSTACLE]
        across[0, j], across[1, j] = at[STATE], is_held * (at[ALONG] + at[ACROSS] + at[EXPLICIT])
        is_beside_exercise |= not is_held and abs(j - nearest) <= 1
        if is_held and line <= j <= line + 1 and abs(others[j] - other) < (1 - _ON_A_LINE) * spacing:
            found[_IS_HELD] = 1.0
    found[_VALUE], found[_SLOPE], found[_CURVATURE] = interpolate(others, across[0], low, high, other, work)
    found[_RATE] = interpolate(others, across[1], low, high, other, work)[0]
    return is_beside_exercise
