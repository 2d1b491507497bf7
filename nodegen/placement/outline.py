"""Nodes along the outline of a polygon. One that is digitised more finely than the radius is resampled."""

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.polygon import SHARP_TURN, Polygon, cross
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.radius import along_curve

_LONG_EDGE = 0.5  # a vertex between two such edges is a node, however little the outline turns there
_CHORD = 0.5  # over which a turn is measured, so that a jagged outline has no corners
_CLEARANCE = 0.5  # between corners that only short edges join
_LEAST_CLEARANCE = 0.05  # between any two corners
_LEAST_NODES = 3  # on a ring


class Ring:
    """A closed line through `vertices` (k, 2), by arc length."""

    def __init__(self, vertices: Array) -> None:
        self.vertices = vertices
        self.edges = np.roll(vertices, -1, axis=0) - vertices
        self.edge_lengths = np.linalg.norm(self.edges, axis=1)
        self.lengths = np.concatenate([[0], np.cumsum(self.edge_lengths)])
        self.perimeter = float(self.lengths[-1])

    def position(self, lengths: Array) -> Array:
        lengths = lengths % self.perimeter
        edge = np.minimum(np.searchsorted(self.lengths, lengths, side="right"), len(self.edges)) - 1
        share = (lengths - self.lengths[edge]) / self.edge_lengths[edge]
        return self.vertices[edge] + share[:, None] * self.edges[edge]

    def lengths_at(self, points: Array, slack: float) -> Array:
        """The arc lengths of those of these points (m, 2) that lie on the ring."""
        offsets = points[:, None] - self.vertices
        shares = np.clip((offsets * self.edges).sum(axis=2) / self.edge_lengths**2, 0, 1)
        point, edge = np.nonzero(np.linalg.norm(offsets - shares[..., None] * self.edges, axis=2) <= slack)
        return (self.lengths[edge] + shares[point, edge] * self.edge_lengths[edge]) % self.perimeter

    def corners(self, local: Array, names: list[str]) -> Array:
        """The arc lengths of the vertices that must be nodes, given the radius (k,) at each and the edges' names."""
        at = self.lengths[:-1]
        after = self.edge_lengths / local
        before = np.roll(self.edge_lengths, 1) / local
        is_kept = (np.minimum(before, after) >= _LONG_EDGE) | (np.array(names) != np.roll(names, 1))

        reach = np.minimum(_CHORD * local, self.perimeter / 4)
        turns = np.minimum(
            _turn(np.roll(self.edges, 1, axis=0), self.edges),
            _turn(self.vertices - self.position(at - reach), self.position(at + reach) - self.vertices),
        )
        ends_long_edge = np.maximum(before, after) >= _LONG_EDGE
        clearances = local * np.where(ends_long_edge, _LEAST_CLEARANCE, _CLEARANCE)
        candidates = np.flatnonzero((turns > SHARP_TURN) & ~is_kept)
        for vertex in candidates[np.lexsort((-turns[candidates], ~ends_long_edge[candidates]))]:
            apart = np.abs(at[is_kept] - at[vertex])
            is_kept[vertex] = (np.minimum(apart, self.perimeter - apart) >= clearances[vertex]).all()
        return at[is_kept]


def outline_points(polygon: Polygon, radius: Radius, pins: Array) -> Array:
    """Points (k, 2) on the outline and the holes, one radius apart, with the corners and the `pins` among them."""
    points = []
    first_edge = 0
    for ring in map(Ring, polygon.rings):
        names = polygon.names[first_edge : first_edge + len(ring.vertices)]
        first_edge += len(ring.vertices)
        corners = ring.corners(radii(radius, ring.vertices), names)
        breaks = np.union1d(corners, ring.lengths_at(pins, polygon.rounding))
        start = breaks[0] if len(breaks) else 0.0
        found = along_curve(ring.position, np.union1d(breaks, [start, start + ring.perimeter]), radius)[:-1]
        if len(found) < _LEAST_NODES:
            found = np.union1d(breaks, start + ring.perimeter * np.arange(_LEAST_NODES) / _LEAST_NODES)
        points.append(ring.position(found))
    return np.vstack(points)


def _turn(incoming: Array, outgoing: Array) -> Array:
    return np.abs(np.arctan2(cross(incoming, outgoing), (incoming * outgoing).sum(axis=1)))
