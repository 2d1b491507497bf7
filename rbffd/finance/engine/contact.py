"""Today's exercise boundary, where it lies beside a point that is read.

The second derivative jumps there, between two nodes. That leaves an error of up to gamma × spacing² / 8, which need
not change from one level to the next. So the nodes crowd there, and the bound counts towards the error.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.finance.engine.march import EXCESS, VALUES
from rbffd.finance.engine.tridiagonal import NO_OBSTACLE
from rbffd.finance.plan.records import VALUE

_NEAR = 2.5  # probe distances, over which the boundary's error fades as it has moved
_NEAR_WHEN_EXERCISED = 2.0  # cells
_FELT = 0.3  # of the tolerance; a smaller bound is not worth a second solve,
_CROWDED = 6.0  # unless the point lies within so many cells, where it spoils the Greeks
# Measured: within so many probe distances, the boundary's move in the last steps would spoil theta.
_CLOSE, _MORE_STEPS_WHEN_CLOSE = 0.1, 5.0
# The width of the focus. Theta is in proportion to the distance from the boundary, which the nodes place to a cell.
_SHARE_OF_DISTANCE = 0.15
_NARROWEST, _WIDEST = 0.05, 0.3  # in cells, and in probe distances


@compiled
def survey(
    contracts: Array,
    equations: Array,
    intervals: Array,
    foci: Array,
    points: Array,
    tolerances: Array,
    tasks: Array,
    nodes: Array,
    today: Array,
    noise: Array,
    is_moved: Array,
) -> bool:
    """Fill `noise` (points,) with that bound. Set the spare focus where it is needed, and mark `is_moved`."""
    has_moved = False
    for task in tasks:
        contract, equation = contracts[task.contract], equations[task.equation]
        if (
            task.age
            or task.equation != contract.first_equation
            or not intervals[equation.stop_interval - 1].has_obstacle
        ):
            continue
        line, values = nodes[task.first_node : task.stop_node], today[VALUES][task.first_node : task.stop_node]
        excess = today[EXCESS][task.first_node : task.stop_node]
        lowest, highest, width, is_close = np.inf, -np.inf, _WIDEST * contract.probe, False
        for i in range(2, len(line) - 3):
            if (excess[i] <= 0) == (excess[i + 1] <= 0):
                continue
            outward = 1 if excess[i] <= 0 else -1
            near = i + 1 if outward > 0 else i
            middle, far = near + outward, near + 2 * outward
            slope = (values[middle] - values[near]) / (line[middle] - line[near])
            bound = abs(values[far] - values[middle] - slope * (line[far] - line[middle])) / 8
            boundary, cell = (line[i] + line[i + 1]) / 2, line[i + 1] - line[i]
            if 0 < excess[middle] < excess[far] < -NO_OBSTACLE / 2:  # the root of the excess is straight
                ratio = math.sqrt(excess[far] / excess[middle])
                boundary = line[middle] - (line[far] - line[middle]) / (ratio - 1)
                boundary = min(max(boundary, line[i - 1]), line[i + 2])
            at = math.log(boundary) if equation.is_logarithmic else boundary
            cell = cell / boundary if equation.is_logarithmic else cell
            for p in range(contract.first_point, contract.stop_point):
                distance = outward * ((math.log(points[p]) if equation.is_logarithmic else points[p]) - at)
                if distance > -_NEAR_WHEN_EXERCISED * cell:
                    noise[p, VALUE] = max(noise[p, VALUE], bound * (1 - abs(distance) / (_NEAR * contract.probe)))
                    is_felt = noise[p, VALUE] > _FELT * tolerances[task.contract, VALUE]
                    if distance < contract.probe and (is_felt or distance < _CROWDED * cell):
                        lowest, highest = min(lowest, at), max(highest, at)
                        is_close |= abs(distance) < _CLOSE * contract.probe
                        width = min(width, max(_SHARE_OF_DISTANCE * abs(distance), _NARROWEST * cell))
        if lowest <= highest and foci[equation.stop_focus - 1].width == np.inf:
            has_moved = is_moved[task.contract] = True
            for e in range(contract.first_equation, contract.stop_equation):
                last, spare = intervals[equations[e].stop_interval - 1], foci[equations[e].stop_focus - 1]
                last.slows, last.steps = True, last.steps * (_MORE_STEPS_WHEN_CLOSE if is_close else math.pi / 2)
                spare.lower, spare.upper, spare.width = lowest, highest, max(width, highest - lowest)
    return has_moved
