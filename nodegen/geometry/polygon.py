"""Polygons with holes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, unit
from nodegen.compiled import compiled, inner
from nodegen.geometry.domains import Contacts, Domain, Parts, Walls

SHARP_TURN = np.radians(20)  # empirical: a boundary that turns by more has a corner, and by less is a digitised curve
_STRAIGHT = 1e-12  # the sine of a turn that is only rounding


class Polygon(Domain):
    """A polygon, convex or not, from its vertices (k, 2) in either direction, with polygonal `holes`.

    The outline is the part "outer", unless `names` gives one name for each edge (edge i starts at vertex i).
    The holes are "hole0", "hole1" and so on.
    """

    def __init__(
        self, vertices: ArrayLike, *, holes: Sequence[ArrayLike] = (), names: Sequence[str] | None = None
    ) -> None:
        self.rings = rings = [_ring(ring) for ring in (vertices, *holes)]
        if names is not None and len(names) != len(rings[0]):
            raise NodeError(f"names has {len(names)} entries, but the outline has {len(rings[0])} edges")
        self.names = list(names or ["outer"] * len(rings[0]))
        self.names += [f"hole{number}" for number, ring in enumerate(rings[1:]) for _ in ring]
        self.starts = np.vstack(rings)
        self.ends = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
        # 1 where the domain lies to the left of an edge.
        sides = np.concatenate([np.full(len(ring), np.sign(_area(ring))) for ring in rings])
        sides[len(rings[0]) :] *= -1
        self.area = abs(_area(rings[0])) - sum(abs(_area(hole)) for hole in rings[1:])
        along = unit(self.ends - self.starts)
        self.normals = along[:, ::-1] * [1, -1] * sides[:, None]
        super().__init__(rings[0].min(axis=0), rings[0].max(axis=0))

        before = np.vstack([unit(ring - np.roll(ring, 1, axis=0)) for ring in rings])
        turns = sides * np.arctan2(cross(before, along), (before * along).sum(axis=1))
        self.angles = np.pi - turns  # the interior angle at each of `starts`
        self.is_convex = bool((turns > -_STRAIGHT).all())

        if (edge := _first_crossing(self.starts, self.ends)) >= 0:
            start = self.starts[edge]
            raise NodeError(f"vertices: the edge from {start} crosses another; outline and holes must not cross")
        just_outside = (self.starts + self.ends) / 2 + 100 * self.rounding * self.normals
        if len(rings) > 1 and self.contains(just_outside).any():
            raise NodeError("holes must lie inside the outline and outside one another")

    def distance(self, points: Array) -> Array:
        distances = _distances(np.ascontiguousarray(points, dtype=float), self.starts, self.ends)
        return np.where(self.contains(points), -distances, distances)

    def contains(self, points: Array) -> Array:
        return _contains(np.ascontiguousarray(points, dtype=float), self.starts, self.ends)

    def parts_within(self, points: Array, slack: Array) -> Parts:
        return self._own_contacts(points, slack).parts(list(dict.fromkeys(self.names)))

    def _own_contacts(self, points: Array, slack: Array) -> Contacts:
        indices, edges = _on_edges(np.ascontiguousarray(points), slack, self.starts, self.ends).T
        return Contacts(indices, np.array(self.names, dtype=object)[edges], self.normals[edges])

    def walls(self) -> Walls:
        half_lengths = np.linalg.norm(self.ends - self.starts, axis=1) / 2
        return Walls((self.starts + self.ends) / 2, self.normals, half_lengths)


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _area(ring: Array) -> float:
    """Return the signed area of a ring, which is positive if it runs anticlockwise."""
    return float(cross(ring - ring[0], np.roll(ring, -1, axis=0) - ring[0]).sum() / 2)


def _ring(vertices: ArrayLike) -> Array:
    ring = as_points(vertices, "vertices", 2)
    if len(ring):  # many formats repeat the first vertex, and not always to the last digit
        gaps = np.linalg.norm(ring - np.roll(ring, -1, axis=0), axis=1)
        ring = ring[gaps > 1e-14 * np.abs(ring).max()]
    if len(ring) < 3 or _area(ring) == 0:
        raise NodeError(f"vertices {ring.tolist()} enclose no area; give three or more, in order along the outline")
    return ring


@inner
def _square_to_edge(x: float, y: float, start: Array, end: Array) -> float:
    """Return the squared distance from a point to an edge. It is measured from the nearer end, to keep its digits."""
    dx, dy = end[0] - start[0], end[1] - start[1]
    square_length = dx * dx + dy * dy
    share = ((x - start[0]) * dx + (y - start[1]) * dy) / square_length
    nearer = start if share < 0.5 else end
    x, y = x - nearer[0], y - nearer[1]
    return (x * dy - y * dx) ** 2 / square_length if 0 < share < 1 else x * x + y * y


@compiled
def _distances(points: Array, starts: Array, ends: Array) -> Array:
    distances = np.empty(len(points))
    for i in range(len(points)):
        x, y, least = points[i, 0], points[i, 1], np.inf
        for edge in range(len(starts)):
            x0, y0, x1, y1 = starts[edge, 0], starts[edge, 1], ends[edge, 0], ends[edge, 1]
            to_box = max(min(x0, x1) - x, x - max(x0, x1), min(y0, y1) - y, y - max(y0, y1), 0.0)
            if to_box**2 < least:
                least = min(least, _square_to_edge(x, y, starts[edge], ends[edge]))
        distances[i] = np.sqrt(least)
    return distances


@compiled
def _contains(points: Array, starts: Array, ends: Array) -> Array:
    """Return whether each point lies on no edge, and a ray from it to the right crosses an odd number of edges."""
    is_odd, is_on_edge = np.zeros(len(points), np.bool_), np.zeros(len(points), np.bool_)
    for edge in range(len(starts)):
        x0, y0, x1, y1 = starts[edge, 0], starts[edge, 1], ends[edge, 0], ends[edge, 1]
        for i in range(len(points)):  # without branches, so that it vectorises
            x, y = points[i, 0], points[i, 1]
            side = (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)
            is_odd[i] ^= ((y0 > y) != (y1 > y)) & ((side > 0) == (y1 > y0))
            is_on_edge[i] |= (side == 0) & ((x - x0) * (x - x1) + (y - y0) * (y - y1) <= 0)
    return is_odd & ~is_on_edge


@compiled
def _on_edges(points: Array, slack: Array, starts: Array, ends: Array) -> Array:
    """Return the pairs (k, 2) of a point's index and that of an edge within its slack."""
    pairs = [0][:0]
    for i in range(len(points)):
        for edge in range(len(starts)):
            if _square_to_edge(points[i, 0], points[i, 1], starts[edge], ends[edge]) <= slack[i] ** 2:
                pairs.append(i)
                pairs.append(edge)
    return np.array(pairs).reshape(-1, 2)


@inner
def _straddles(start: Array, end: Array, first: Array, second: Array) -> bool:
    """Return whether two points lie clearly on different sides of the line through an edge."""
    dx, dy = end[0] - start[0], end[1] - start[1]
    one = dx * (first[1] - start[1]) - dy * (first[0] - start[0])
    other = dx * (second[1] - start[1]) - dy * (second[0] - start[0])
    return one * other < 0 and min(abs(one), abs(other)) > _STRAIGHT * (dx * dx + dy * dy)


@compiled
def _first_crossing(starts: Array, ends: Array) -> int:
    """Return the index of an edge that crosses another, or -1."""
    for i in range(len(starts)):
        low, high = min(starts[i, 0], ends[i, 0]), max(starts[i, 0], ends[i, 0])
        for j in range(i):
            if max(starts[j, 0], ends[j, 0]) < low or min(starts[j, 0], ends[j, 0]) > high:
                continue
            a, b, c, d = starts[i], ends[i], starts[j], ends[j]
            if _straddles(a, b, c, d) and _straddles(c, d, a, b):
                return j
    return -1
