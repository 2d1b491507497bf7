"""Nodes on the boundary of a combination of domains: first its corners, then its creases, then its faces."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from nodegen.arrays import Array, NodeError, nearest
from nodegen.geometry.domains import NEWTON_STEPS, TINY_STEP, Combination, Domain
from nodegen.geometry.shapes import Box
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin

# A function from an uncombined domain, a radius and pinned points on its boundary to its other boundary nodes.
Boundary = Callable[[Domain, Radius, Array], Array]
Level = Callable[[Array], Array]

# Empirical; lengths are in radii.
_SAMPLE_SPACING = {2: 0.25, 3: 0.5}  # by dimension, of the points from which intersections are sought
_REACH = 1.5  # of that spacing, from such a point to the other surfaces
_CREASE_CLEARANCE = 0.75  # between the nodes of a crease, which leaves them about one radius apart
KNIFE_CLEARANCE = 1e-3  # between the two sides of a wall that tapers to nothing

_LEAST_SINE = 0.02  # between surfaces, under which they touch rather than cross
_SAME_POINT = 100  # times the domain's rounding


def combined_points(domain: Combination, radius: Radius, pins: Array, boundary: Boundary) -> Array:
    """Return points (k, dimension) one radius apart on the boundary of a combination."""
    everywhere = _extended_radius(radius, domain)
    sharp = _sharp_points(domain, everywhere, boundary)
    kept = np.vstack([sharp, pins])
    found = [sharp]
    for number, piece in enumerate(domain.pieces):
        points = boundary(piece, everywhere, kept[np.abs(piece.depth(kept)) <= _SAME_POINT * domain.rounding])
        points = points[faces_at(domain, points) > 0]
        # A face that an earlier piece shares has its nodes already.
        is_own = np.ones(len(points), dtype=bool)
        if len(earlier := np.vstack(found)):
            gaps = nearest(earlier, points, 1)[0][:, 0] / radii(everywhere, points)
            is_shared = [np.abs(other.depth(points)) <= domain.rounding for other in domain.pieces[:number]]
            is_own = ~(np.any(is_shared, axis=0) & (gaps < _CREASE_CLEARANCE)) & (gaps > 1e-6)
        found.append(points[is_own])
    if len(points := np.vstack(found)) == 0:
        raise NodeError("the domain is empty")
    return points


def faces_at(domain: Domain, points: Array) -> Array:
    """Count the independent normals (n,) at each point: 0 off the boundary, 1 on a face, and more where it is sharp."""
    indices, _, normals = domain.contacts(points)
    moments = np.zeros((len(points), domain.dimension, domain.dimension))
    np.add.at(moments, indices, normals[:, :, None] * normals[:, None])
    return (np.linalg.eigvalsh(moments) > _LEAST_SINE**2).sum(axis=1)


def _extended_radius(radius: Radius, domain: Domain) -> Radius:
    """Extend a radius to where the pieces reach outside the domain. It may be undefined there, and can be large."""
    if not callable(radius):
        return radius

    def extended(points: Array) -> Array:
        values = radii(radius, points, checked=False)
        outside = -domain.depth(points)
        is_usable = (np.isfinite(values) & (values > 0)) | (outside <= domain.rounding)
        return np.maximum(np.where(is_usable, values, 1e-3 * domain.size), np.maximum(outside, 0) / 4)

    return extended


def _sharp_points(domain: Combination, radius: Radius, boundary: Boundary) -> Array:
    """Return the corners, and in 3-D the nodes of the creases, where the surfaces of different pieces intersect."""
    dimension = domain.dimension
    none = np.empty((0, dimension))
    if dimension == 1:
        return none
    share = _SAMPLE_SPACING[dimension]
    close = (lambda points: share * radii(radius, points, checked=False)) if callable(radius) else share * radius
    samples = np.vstack([boundary(piece, close, none) for piece in domain.pieces])
    surfaces = [(number, level) for number, piece in enumerate(domain.pieces) for level in _level_functions(piece)]
    reach = _REACH * radii(close, samples)
    is_near = np.array([np.abs(level(samples)) < reach for _, level in surfaces])
    is_near &= np.abs(domain.depth(samples)) < reach

    def crossings(count: int) -> Array:
        found = [none]
        for chosen in _near_together(is_near, count):
            if len({surfaces[k][0] for k in chosen}) > 1:
                starts = samples[is_near[list(chosen)].all(axis=0)]
                found.append(_intersect(starts, [surfaces[k][1] for k in chosen], domain))
        points = np.vstack(found)
        return points[faces_at(domain, points) >= count]

    corners = crossings(dimension)
    corners = corners[thin(corners, np.full(len(corners), _SAME_POINT * domain.rounding))]
    if dimension == 2:
        return corners
    points = np.vstack([corners, crossings(2)])
    points = np.vstack([points, _edges_across_walls(domain, radius, samples, points)])
    clearance = _CREASE_CLEARANCE * radii(radius, points)
    points = points[thin(points, clearance, len(corners), _wall_normals(domain, points, clearance))]
    return points[thin(points, KNIFE_CLEARANCE * radii(radius, points), len(corners))]


def _edges_across_walls(domain: Domain, radius: Radius, samples: Array, creases: Array) -> Array:
    """Return the samples on the pieces' own edges that only a thin wall separates from a crease.

    The nodes of the crease would displace those of the edge, and so cut off the rim of the wall.
    """
    if len(creases) == 0:
        return creases
    beside = samples[nearest(creases, samples, 1)[0][:, 0] < _CREASE_CLEARANCE * radii(radius, samples)]
    edges = beside[faces_at(domain, beside) >= 2]
    return edges[_wall_normals(domain, edges, _CREASE_CLEARANCE * radii(radius, edges)).any(axis=1)]


def _wall_normals(domain: Domain, points: Array, thickness: Array) -> Array:
    """Return the normal (n, 3) across the thinnest wall at each boundary point; zeros if none is under `thickness`."""
    indices, _, normals = domain.contacts(points)
    overshoots = -domain.depth(points[indices] - thickness[indices, None] * normals)
    largest = np.full(len(points), _SAME_POINT * domain.rounding)
    np.maximum.at(largest, indices, overshoots)
    is_thinnest = overshoots == largest[indices]
    found = np.zeros_like(points)
    found[indices[is_thinnest]] = normals[is_thinnest]
    return found


def _near_together(is_near: Array, count: int) -> list[tuple[int, ...]]:
    """Return the sets of `count` surfaces that are all near one sample. is_near: (surfaces, samples)."""
    patterns = np.unique(is_near[:, is_near.sum(axis=0) >= count], axis=1).T
    return sorted({each for row in patterns for each in itertools.combinations(np.flatnonzero(row).tolist(), count)})


def _level_functions(piece: Domain) -> list[Level]:
    """Return functions that vanish on a piece's boundary. A box has one for each face, so its edges are found too."""
    if not isinstance(piece, Box):
        return [piece.depth]
    return [
        partial(_plane_level, axis, end[axis]) for axis in range(piece.dimension) for end in (piece.lower, piece.upper)
    ]


def _plane_level(axis: int, position: float, points: Array) -> Array:
    return points[:, axis] - position


def _intersect(points: Array, levels: list[Level], domain: Domain) -> Array:
    """Move points onto the intersection of some level sets by Newton's method, and return those that converge."""
    shifts = TINY_STEP * domain.size * np.eye(domain.dimension)

    def misses(at: Array) -> Array:
        return np.column_stack([level(at) for level in levels])

    for _ in range(NEWTON_STEPS):
        if np.abs(miss := misses(points)).max(initial=0) <= domain.rounding / 100:
            break
        slopes = np.stack([misses(points + shift) - misses(points - shift) for shift in shifts], axis=2)
        inverses = np.linalg.pinv(slopes / (2 * shifts[0, 0]), rcond=_LEAST_SINE / 2)
        points = points - np.einsum("nij,nj->ni", inverses, miss)
    return points[np.abs(misses(points)).max(axis=1) <= domain.rounding]
