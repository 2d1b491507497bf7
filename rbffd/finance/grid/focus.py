"""A grid that crowds at a state beside today's exercise boundary, once a first solve has shown where that lies.

The second derivative jumps there, which spoils the solution for some spacings and some steps around. All constants
are empirical.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbffd.finance.grid.automatic import AutomaticGrid
from rbffd.finance.grid.base import Mesh
from rbffd.space.coordinates import Cluster


class Focus(NamedTuple):
    """How to crowd nodes beside an exercise boundary. Lengths are in cells of the first solve.

    reach: the greatest distance from the boundary at which a state gets a cluster.
    least_width, weight: those of that cluster.
    """

    reach: float
    least_width: float
    weight: float


FOR_GREEKS = Focus(reach=5, least_width=0.05, weight=1.6)
FOR_VALUES = Focus(reach=1.5, least_width=1.5, weight=0.53)

_CELLS_UNCERTAIN = 0.1  # in where the first solve puts the boundary
_CROSS_WIDTH, _CROSS_WEIGHT = 0.25, 0.13  # along the other axes, to which it lies at a slant; the width in deviations
_USUAL_DISTANCE = 3.5  # in stretched coordinates: from there on, the usual steps and shifts would do


def focused(grid: AutomaticGrid, edges: Sequence[float], pilot: Mesh, focus: Focus) -> AutomaticGrid | None:
    """Return the grid with a cluster at the state nearest to any of these edges; None if none is within reach."""
    truncation, (first, *others) = grid.truncation, grid.axes
    nearest, edge = divmod(int(np.abs(np.subtract.outer(truncation.states[:, 0], edges)).argmin()), len(edges))
    position, *cross_positions = truncation.coordinate_map.coordinates(truncation.states[[nearest]])[0].tolist()
    distance = abs(truncation.position(edges[edge]) - position)
    slope = float(grid.stretches[0].slopes(np.array(position))[0])
    cell = float(np.min(pilot.spacing)) / slope
    if distance > focus.reach * cell or grid.layout == "cartesian":
        return None

    width = max(distance - _CELLS_UNCERTAIN * cell, focus.least_width * cell)
    clusters = [*first.clusters, Cluster(position, width, focus.weight)]
    axes = [first._replace(clusters=clusters, scale=min(first.scale, 2 * width))]
    for axis, at in zip(others, cross_positions, strict=True):
        cluster = Cluster(at, _CROSS_WIDTH * axis.range.deviation, _CROSS_WEIGHT)
        axes.append(axis._replace(clusters=[*axis.clusters, cluster]))
    sharper = grid.with_axes(axes)
    sharper.sharpness = min(width * slope / _USUAL_DISTANCE, 1)
    return sharper
