"""The corners of a plane domain: where its boundary turns, or passes from one part to another."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import SMALL_STEP, Combination, Domain
from nodegen.geometry.polygon import SHARP_TURN, Polygon
from nodegen.geometry.shapes import Box
from nodegen.placement.curves import Ring
from nodegen.placement.scatter import boundary_points

# At the start of an edge this long, as a share of the domain's size, even a turn of so few radians is a corner.
_LONG_EDGE, _SLIGHT_TURN = 0.05, 0.005


class Corner(NamedTuple):
    """A corner at `point` (2,). Turning anticlockwise about it, the domain lies from the first side to the second.

    normals: (2, 2), the outward normal of each side. parts: the names of the sides' boundary parts.
    """

    point: Array
    normals: Array
    parts: tuple[str, str]

    @property
    def sides(self) -> Array:
        """The unit directions (2, 2) in which the two sides leave the point."""
        return self.normals[:, ::-1] * [[-1, 1], [1, -1]]

    @property
    def angle(self) -> float:
        """The interior angle, in radians."""
        first, second = self.sides @ [1, 1j]
        return float(np.angle(second / first) % (2 * np.pi))


def corners_of(domain: Domain) -> list[Corner]:
    """Find the corners of a plane domain. Slight turns between the short edges of a digitised curve do not count."""
    points, least_turns = _candidates(domain)
    if len(points) == 0:
        return []
    indices, names, normals = domain.contacts(points)
    # A face is the first side if it goes on from the point with the domain on its left.
    ahead = points[indices] + SMALL_STEP * domain.size * normals[:, ::-1] * [-1, 1]
    found = domain.contacts(ahead, 0.01 * SMALL_STEP * domain.size)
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


def _candidates(domain: Domain) -> tuple[Array, Array]:
    """Return the points (k, 2) where faces may meet, and the least turn (k,) that makes each a corner."""
    if isinstance(domain, Polygon):
        lengths = np.concatenate([Ring(ring).edge_lengths for ring in domain.rings])
        least_turns = np.where(lengths > _LONG_EDGE * domain.size, _SLIGHT_TURN, SHARP_TURN)
        names = np.array(domain.names)
        is_vertex = (np.abs(domain.angles - np.pi) > least_turns) | (names != np.roll(names, 1))
        is_vertex[0] |= names[0] != names[len(domain.rings[0]) - 1]
        return domain.starts[is_vertex], least_turns[is_vertex]
    if domain.dimension != 2 or not isinstance(domain, Box | Combination):
        return np.empty((0, 2)), np.empty(0)
    points = boundary_points(domain, _LONG_EDGE * domain.size)
    faces = np.bincount(domain.contacts(points).indices, minlength=len(points))
    return points[faces > 1], np.full((faces > 1).sum(), _SLIGHT_TURN)
