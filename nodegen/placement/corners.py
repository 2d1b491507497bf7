"""The corners of a plane domain: where its boundary turns, or passes from one part to another."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.polygon import SHARP_TURN, Polygon
from nodegen.geometry.shapes import Box
from nodegen.placement.outline import Ring
from nodegen.placement.scatter import boundary_points

_SLIGHT_TURN, _LONG_EDGE = 0.005, 0.05  # radians, and of the domain's size: such a bend is meant, and not digitised
_PROBE = 1e-6  # of the domain's size, along a side


class Corner(NamedTuple):
    """Turning anticlockwise about `point` (2,), the domain lies from the first side to the second.

    normals: (2, 2), the outward one of each side. parts: their names.
    """

    point: Array
    normals: Array
    parts: tuple[str, str]

    @property
    def sides(self) -> Array:
        """(2, 2), the direction in which each leaves the point."""
        return self.normals[:, ::-1] * [[-1, 1], [1, -1]]

    @property
    def angle(self) -> float:
        first, second = self.sides @ [1, 1j]
        return float(np.angle(second / first) % (2 * np.pi))


def corners_of(domain: Domain) -> list[Corner]:
    """Not the slight turns between the short edges of a digitised curve."""
    points, least_turns = _vertices(domain)
    if len(points) == 0:
        return []
    indices, names, normals = domain.contacts(points, np.full(len(points), domain.rounding))
    # A face is the first side if it goes on from the point with the domain on its left.
    ahead = points[indices] + _PROBE * domain.size * normals[:, ::-1] * [-1, 1]
    found = domain.contacts(ahead, np.full(len(ahead), 0.01 * _PROBE * domain.size))
    is_same = (found.names == names[found.indices]) & ((found.normals * normals[found.indices]).sum(axis=1) > 0.99)
    is_first = np.isin(np.arange(len(indices)), found.indices[is_same])
    order = np.lexsort((~is_first, indices))
    corners = []
    for faces in np.split(order, np.flatnonzero(np.diff(indices[order])) + 1):
        if is_first[faces].tolist() == [True, False]:
            vertex = indices[faces[0]]
            corner = Corner(points[vertex], normals[faces], (names[faces[0]], names[faces[1]]))
            if corner.parts[0] != corner.parts[1] or abs(corner.angle - np.pi) > least_turns[vertex]:
                corners.append(corner)
    return corners


def _vertices(domain: Domain) -> tuple[Array, Array]:
    """Where (k, 2) faces may meet, and the least turn (k,) that makes each a corner."""
    if isinstance(domain, Polygon):
        lengths = np.concatenate([Ring(ring).edge_lengths for ring in domain.rings])
        least_turns = np.where(lengths > _LONG_EDGE * domain.size, _SLIGHT_TURN, SHARP_TURN)
        names = np.array(domain.names)
        is_vertex = (np.abs(domain.angles - np.pi) > least_turns) | (names != np.roll(names, 1))
        is_vertex[0] |= names[0] != names[len(domain.rings[0]) - 1]
        return domain.starts[is_vertex], least_turns[is_vertex]
    if domain.dimension != 2 or not isinstance(domain, Box | Combination):
        return np.empty((0, 2)), np.empty(0)
    rim = boundary_points(domain, _LONG_EDGE * domain.size)
    faces = np.bincount(domain.contacts(rim, np.full(len(rim), domain.rounding)).indices, minlength=len(rim))
    return rim[faces > 1], np.full((faces > 1).sum(), _SLIGHT_TURN)
