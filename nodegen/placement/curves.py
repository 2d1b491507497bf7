"""Nodes along curves: segments, circles, the outline of a polygon, and the creases of a polyhedron."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, check_count
from nodegen.geometry.polygon import SHARP_TURN, Polygon, cross
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.shapes import Ball
from nodegen.geometry.spacing import Radius, radii

_FIRST_SAMPLES = 257  # of a radius function along a curve
_SUBDIVISION = np.arange(1, 4) / 4  # of an interval between samples that is longer than the radius
_SHORTEST = 1e-14  # of a curve's length, under which rounding cannot tell points apart
_ROUND_UP = 0.55  # added to a length in radii before it is truncated, so that no gap exceeds 1.45 radii

# Empirical, and in radii.
_DETAIL = 0.5  # shorter edges of an outline are detail, which is resampled
_LEAST_CLEARANCE = 0.05  # between any two corners


def along_curve(position: Callable[[Array], Array], breaks: Array, radius: Radius) -> Array:
    """Return the arc lengths (k,) of points one radius apart on a curve. They include the increasing `breaks`.

    position: a function from arc lengths (m,) to points (m, dimension).
    """
    lengths, local = _sample_radius(position, breaks, radius)
    gaps = np.diff(lengths)
    travelled = np.concatenate([[0], np.cumsum(2 * gaps / (local[1:] + local[:-1]))])  # in radii
    at_breaks = np.interp(breaks, lengths, travelled)
    intervals = np.maximum(np.diff(at_breaks) + _ROUND_UP, 1).astype(int)
    numbers = np.concatenate([[0], np.cumsum(intervals)])
    found = np.interp(np.interp(np.arange(numbers[-1] + 1), numbers, at_breaks), travelled, lengths)
    found[numbers] = breaks
    return found


def _sample_radius(position: Callable[[Array], Array], breaks: Array, radius: Radius) -> tuple[Array, Array]:
    """Return arc lengths that are less than a radius apart wherever it varies, and the radii there."""
    if not callable(radius):
        local = radii(radius, position(breaks))
        check_count((breaks[-1] - breaks[0]) / local[0], least=0)
        return breaks, local
    lengths = np.union1d(breaks, np.linspace(breaks[0], breaks[-1], _FIRST_SAMPLES))
    local = radii(radius, position(lengths))
    while True:
        gaps = np.diff(lengths)
        check_count((gaps / np.maximum(local[1:], local[:-1])).sum(), least=0)
        is_long = gaps > np.maximum(np.minimum(local[1:], local[:-1]), _SHORTEST * abs(breaks).max())
        if not is_long.any():
            return lengths, local
        added = (lengths[:-1][is_long, None] + gaps[is_long, None] * _SUBDIVISION).ravel()
        order = np.argsort(np.concatenate([lengths, added]))
        lengths = np.concatenate([lengths, added])[order]
        local = np.concatenate([local, radii(radius, position(added))])[order]


def along_segment(start: Array, end: Array, radius: Radius) -> Array:
    """Return points (k, dimension) one radius apart from `start` to `end`, both included."""
    length = np.linalg.norm(end - start)

    def position(lengths: Array) -> Array:
        return start + lengths[:, None] / length * (end - start)

    points = position(along_curve(position, np.array([0, length]), radius))
    points[-1] = end
    return points


def along_circle(ball: Ball, radius: Radius) -> Array:
    """Return three or more points (k, 2) on a circle, one radius apart."""

    def position(lengths: Array) -> Array:
        angles = lengths / ball.radius
        return ball.centre + ball.radius * np.column_stack([np.cos(angles), np.sin(angles)])

    return position(along_curve(position, np.linspace(0, 2 * np.pi * ball.radius, 4), radius)[:-1])


def crease_points(polyhedron: Polyhedron, radius: Radius) -> tuple[Array, Array]:
    """Return the ends (k, 3) of a polyhedron's creases, and points between them that are one radius apart."""
    ends, between = [np.empty((0, 3))], [np.empty((0, 3))]
    for line in polyhedron.creases:
        lengths = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])

        def position(at: Array, line: Array = line, lengths: Array = lengths) -> Array:
            return np.column_stack([np.interp(at, lengths, coordinate) for coordinate in line.T])

        ends.append(line[[0, -1]])
        between.append(position(along_curve(position, lengths[[0, -1]], radius)[1:-1]))
    return np.unique(np.vstack(ends), axis=0), np.vstack(between)


class Ring:
    """A closed polyline through `vertices` (k, 2), parametrised by arc length."""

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
        """Return the arc lengths of those points (m, 2) that lie within `slack` of the ring."""
        offsets = points[:, None] - self.vertices
        shares = np.clip((offsets * self.edges).sum(axis=2) / self.edge_lengths**2, 0, 1)
        point, edge = np.nonzero(np.linalg.norm(offsets - shares[..., None] * self.edges, axis=2) <= slack)
        return (self.lengths[edge] + shares[point, edge] * self.edge_lengths[edge]) % self.perimeter

    def corners(self, local: Array, names: list[str]) -> Array:
        """Return the arc lengths of the vertices that must be nodes, given their radii (k,) and the edges' names.

        These are the vertices between two long edges or two parts, and then the sharpest turns that have room.
        """
        at = self.lengths[:-1]
        after = self.edge_lengths / local
        before = np.roll(self.edge_lengths, 1) / local
        is_kept = (np.minimum(before, after) >= _DETAIL) | (np.array(names) != np.roll(names, 1))

        # A turn is also measured between chords, so that a jagged outline has no corners.
        reach = np.minimum(_DETAIL * local, self.perimeter / 4)
        turns = np.minimum(
            _turn(np.roll(self.edges, 1, axis=0), self.edges),
            _turn(self.vertices - self.position(at - reach), self.position(at + reach) - self.vertices),
        )
        ends_long_edge = np.maximum(before, after) >= _DETAIL
        clearances = local * np.where(ends_long_edge, _LEAST_CLEARANCE, _DETAIL)
        candidates = np.flatnonzero((turns > SHARP_TURN) & ~is_kept)
        for vertex in candidates[np.lexsort((-turns[candidates], ~ends_long_edge[candidates]))]:
            apart = np.abs(at[is_kept] - at[vertex])
            is_kept[vertex] = (np.minimum(apart, self.perimeter - apart) >= clearances[vertex]).all()
        return at[is_kept]


def outline_points(polygon: Polygon, radius: Radius, pins: Array) -> Array:
    """Return points (k, 2) on the outline and the holes, one radius apart, that include corners and `pins`."""
    points = []
    first_edge = 0
    for ring in map(Ring, polygon.rings):
        names = polygon.names[first_edge : first_edge + len(ring.vertices)]
        first_edge += len(ring.vertices)
        corners = ring.corners(radii(radius, ring.vertices), names)
        breaks = np.union1d(corners, ring.lengths_at(pins, polygon.rounding))
        start = breaks[0] if len(breaks) else 0.0
        found = along_curve(ring.position, np.union1d(breaks, [start, start + ring.perimeter]), radius)[:-1]
        if len(found) < 3:  # a ring needs at least a triangle of nodes
            found = np.union1d(breaks, start + ring.perimeter * np.arange(3) / 3)
        points.append(ring.position(found))
    return np.vstack(points)


def _turn(incoming: Array, outgoing: Array) -> Array:
    return np.abs(np.arctan2(cross(incoming, outgoing), (incoming * outgoing).sum(axis=1)))
