"""Fornberg and Flyer's advancing front, in any dimension.

The front is a field of heights over the floor of a box. A node goes to a lowest point of the front, which is then
lifted over the ball around that node. Each round takes all local minima near the bottom of the front, so that the
radius function is called on arrays, and the cost per node does not grow with the size of the front.
"""

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array, NodeError, check_count
from nodegen.radius import RadiusFunction

_MAX_CELLS = 50_000_000


def advance(lower: Array, upper: Array, radius: RadiusFunction, smallest: float) -> Array:
    """Fill a box with points (n, dimension) one radius apart. The radius must nowhere be under `smallest`."""
    cells_per_radius = {2: 10, 3: 5}.get(len(lower), 3)
    extent = (upper - lower)[:-1]
    shape = np.ceil(extent * cells_per_radius / smallest)
    if shape.prod() > _MAX_CELLS:
        raise NodeError(f"radius falls to {smallest:.3g}, too small for a domain of extent {upper - lower}")
    cell, shape = extent / shape, shape.astype(np.int64)
    heights = lower[-1] + 0.05 * smallest * np.random.default_rng(0).random(shape.prod())  # breaks ties
    leeway = np.full(len(heights), smallest)
    placed, count = [], 0
    while len(low := _low_cells(heights, leeway, shape, upper[-1])):
        low = low[np.argsort(heights[low], kind="stable")]
        points = np.column_stack([lower[:-1] + (np.transpose(np.unravel_index(low, shape)) + 0.5) * cell, heights[low]])
        placed.append(points[_lift(heights, leeway, shape, cell, low, radius(points))])
        count += len(placed[-1])
        check_count(count, least=0)
    return np.vstack([np.empty((0, len(lower))), *placed])


@compiled
def _low_cells(heights: Array, leeway: Array, shape: Array, ceiling: float) -> Array:
    """The local minima that lie within half of their own radius of the lowest point."""
    lowest = heights.min()
    found, count = np.empty(len(heights), np.int64), 0
    for index in range(len(heights)):
        height = heights[index]
        if height > lowest + 0.5 * leeway[index] or height > ceiling:
            continue
        is_minimum, stride = True, 1
        for axis in range(len(shape) - 1, -1, -1):
            position = index // stride % shape[axis]
            if position > 0 and heights[index - stride] < height:
                is_minimum = False
            if position < shape[axis] - 1 and heights[index + stride] < height:
                is_minimum = False
            stride *= shape[axis]
        if is_minimum:
            found[count] = index
            count += 1
    return found[:count]


@compiled
def _lift(heights: Array, leeway: Array, shape: Array, cell: Array, low: Array, radii: Array) -> Array:
    """Place a node at each low cell that no earlier one has covered, and say which were placed."""
    axes = len(shape)
    before, placed = heights[low], np.zeros(len(low), np.bool_)
    centre, first, last, at = np.empty((4, axes), np.int64)
    for k in range(len(low)):
        if heights[low[k]] != before[k]:
            continue
        placed[k] = True
        rest = low[k]
        for axis in range(axes - 1, -1, -1):
            centre[axis] = rest % shape[axis]
            rest //= shape[axis]
            reach = int(min(radii[k] / cell[axis], shape[axis]))
            first[axis], last[axis] = max(0, centre[axis] - reach), min(shape[axis] - 1, centre[axis] + reach)
            at[axis] = first[axis]
        while at[0] <= last[0]:
            index, rise = 0, radii[k] ** 2
            for axis in range(axes):
                index = index * shape[axis] + at[axis]
                rise -= ((at[axis] - centre[axis]) * cell[axis]) ** 2
            if rise > 0 and before[k] + np.sqrt(rise) > heights[index]:
                heights[index], leeway[index] = before[k] + np.sqrt(rise), radii[k]
            axis = axes - 1
            at[axis] += 1
            while axis > 0 and at[axis] > last[axis]:
                at[axis] = first[axis]
                axis -= 1
                at[axis] += 1
    return placed
