"""The error that today's exercise boundary causes at a point near it, and the focus that reduces that error.

The second derivative jumps at the boundary, between two nodes. That leaves an error of up to gamma × spacing² / 8,
which need not change from one level to the next. So this bound is added to the estimate, and the nodes crowd there.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.finance.engine.march import EXCESS, VALUES
from rbffd.finance.engine.nodes import coordinate
from rbffd.finance.engine.payoffs import NO_OBSTACLE
from rbffd.finance.engine.tasks import view_of
from rbffd.finance.plan.records import VALUE, Plan

# All are empirical. Acceptance: how far the bound reaches from the boundary.
_REACH_WHERE_HELD = 2.5  # probe distances, over which it fades
_REACH_WHERE_EXERCISED = 2.0  # cells
# A focus is worth a second solve if the bound exceeds a share of the tolerance, or if the Greeks would suffer.
_WORTHWHILE_SHARE = 0.3
_WORTHWHILE_CELLS = 6.0
# Within so many probe distances, the boundary's move in the last steps would spoil theta without more of them.
_CLOSE, _MORE_STEPS_WHEN_CLOSE = 0.1, 5.0
# The width of the focus, as a share of the distance from the boundary, since theta is proportional to that distance.
_WIDTH_SHARE = 0.15
_LEAST_WIDTH = 0.05  # cells, for a point on the boundary itself


@compiled
def focus_on_boundaries(plan: Plan, tasks: Array, nodes: Array, today: Array, biases: Array, refocused: Array) -> None:
    """Raise the `biases` to the bound. Where it pays, set a contract's spare focus and mark it `refocused`."""
    for task in tasks:
        contract, view = plan.contracts[task.contract], view_of(plan, task, nodes)
        if task.age > 0 or task.equation != contract.first_equation or not view.intervals[-1].has_obstacle:
            continue
        equation, values, excess = view.equation, today[VALUES, task.first_node :], today[EXCESS, task.first_node :]
        lowest, highest, width, is_close = np.inf, -np.inf, np.inf, False
        for i in range(2, task.node_count - 3):
            if (excess[i] <= 0) == (excess[i + 1] <= 0):
                continue
            outward = 1 if excess[i] <= 0 else -1
            boundary, bound = _boundary_and_bound(view.nodes, values, excess, i, outward)
            at = coordinate(equation, boundary)
            cell = (view.nodes[i + 1] - view.nodes[i]) / (boundary if equation.is_logarithmic else 1.0)
            for p in range(contract.first_point, contract.stop_point):
                distance = outward * (coordinate(equation, plan.points[p]) - at)
                if distance <= -_REACH_WHERE_EXERCISED * cell:
                    continue
                fading = 1 - abs(distance) / (_REACH_WHERE_HELD * contract.probe)
                biases[p, VALUE] = max(biases[p, VALUE], bound * fading)
                is_large = biases[p, VALUE] > _WORTHWHILE_SHARE * plan.tolerances[task.contract, VALUE]
                if distance < contract.probe and (is_large or distance < _WORTHWHILE_CELLS * cell):
                    lowest, highest = min(lowest, at), max(highest, at)
                    is_close |= abs(distance) < _CLOSE * contract.probe
                    width = min(width, max(_WIDTH_SHARE * abs(distance), _LEAST_WIDTH * cell))

        if lowest <= highest and plan.foci[equation.stop_focus - 1].width == np.inf:
            refocused[task.contract] = True
            for each in plan.equations[contract.first_equation : contract.stop_equation]:
                last, spare = plan.intervals[each.stop_interval - 1], plan.foci[each.stop_focus - 1]
                last.slows = True  # which lengthens the early steps by π / 2
                last.steps *= _MORE_STEPS_WHEN_CLOSE if is_close else math.pi / 2
                spare.lower, spare.upper, spare.width = lowest, highest, max(width, highest - lowest)


@inner
def _boundary_and_bound(nodes: Array, values: Array, excess: Array, i: int, outward: int) -> tuple[float, float]:
    """Return the spot of the boundary in cell i, and gamma × spacing² / 8. outward: ±1, towards the held side."""
    near = i + 1 if outward > 0 else i
    middle, far = near + outward, near + 2 * outward
    slope = (values[middle] - values[near]) / (nodes[middle] - nodes[near])
    bound = abs(values[far] - values[middle] - slope * (nodes[far] - nodes[middle])) / 8
    if not 0 < excess[middle] < excess[far] < -NO_OBSTACLE / 2:
        return (nodes[i] + nodes[i + 1]) / 2, bound
    ratio = math.sqrt(excess[far] / excess[middle])  # the root of the excess is linear in the spot
    boundary = nodes[middle] - (nodes[far] - nodes[middle]) / (ratio - 1)
    return min(max(boundary, nodes[i - 1]), nodes[i + 2]), bound
