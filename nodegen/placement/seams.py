"""Nodes on the boundary of a combination of domains: first its corners, then its creases, then its faces."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from nodegen.arrays import Array, NodeError, nearest
from nodegen.geometry.domains import Combination, Contacts, Domain
from nodegen.geometry.shapes import Box
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin

# From a plain domain, a radius and pinned points on its boundary: its other boundary nodes.
Boundary = Callable[[Domain, Radius, Array], Array]
Level = Callable[[Array], Array]

# Empirical; lengths are in radii.
_SAMPLE_SPACING = {1: 1.0, 2: 0.25, 3: 0.5}  # of the points from which crossings are sought
_REACH = 1.5  # of that spacing, from such a point to the other surfaces
_CREASE_CLEARANCE = 0.75  # between the nodes of a crease, which leaves them about one radius apart

_NEWTON_STEPS = 12
_GRADIENT_STEP = 1e-7  # of the domain's size
_LEAST_SINE = 0.02  # between surfaces, under which they touch rather than cross
_SAME_POINT = 100  # times the domain's rounding


def combined_points(domain: Combination, radius: Radius, pins: Array, boundary: Boundary) -> Array:
    """Points (k, dimension), one radius apart."""
    everywhere = _continued(radius, domain)
    sharp = _sharp_points(domain, everywhere, boundary)
    kept = np.vstack([sharp, pins])
    found = [sharp]
    for number, piece in enumerate(domain.pieces):
        points = boundary(piece, everywhere, kept[np.abs(piece.depth(kept)) <= _SAME_POINT * domain.rounding])
        points = points[faces_at(domain, points) > 0]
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
    """How many faces with independent normals (n,) meet at each point: 0 off the boundary, and 2 or more if sharp."""
    return _ranks(domain.contacts(points, np.full(len(points), domain.rounding)), len(points))


def _ranks(contacts: Contacts, count: int) -> Array:
    moments = np.zeros((count, *contacts.normals.shape[1:] * 2))
    np.add.at(moments, contacts.indices, contacts.normals[:, :, None] * contacts.normals[:, None])
    return (np.linalg.eigvalsh(moments) > _LEAST_SINE**2).sum(axis=1)


def _continued(radius: Radius, domain: Domain) -> Radius:
    """The pieces reach outside the domain, where the radius may mean nothing, and need few nodes."""
    if not callable(radius):
        return radius

    def continued(points: Array) -> Array:
        values = radii(radius, points, checked=False)
        outside = -domain.depth(points)
        is_usable = (np.isfinite(values) & (values > 0)) | (outside <= domain.rounding)
        return np.maximum(np.where(is_usable, values, 1e-3 * domain.size), np.maximum(outside, 0) / 4)

    return continued


def _sharp_points(domain: Combination, radius: Radius, boundary: Boundary) -> Array:
    """Where the surfaces of different pieces cross."""
    dimension = domain.dimension
    none = np.empty((0, dimension))
    if dimension == 1:
        return none
    share = _SAMPLE_SPACING[dimension]
    close = (lambda points: share * radii(radius, points, checked=False)) if callable(radius) else share * radius
    samples = np.vstack([boundary(piece, close, none) for piece in domain.pieces])
    sheets = [(number, level) for number, piece in enumerate(domain.pieces) for level in _levels(piece)]
    reach = _REACH * radii(close, samples)
    is_near = np.array([np.abs(level(samples)) < reach for _, level in sheets])
    is_near &= np.abs(domain.depth(samples)) < reach

    def crossings(count: int) -> Array:
        found = [none]
        for chosen in _overlapping(is_near, count):
            if len({sheets[k][0] for k in chosen}) > 1:
                starts = samples[is_near[list(chosen)].all(axis=0)]
                found.append(_projected(starts, [sheets[k][1] for k in chosen], domain))
        points = np.vstack(found)
        return points[faces_at(domain, points) >= count]

    corners = crossings(dimension)
    corners = corners[thin(corners, np.full(len(corners), _SAME_POINT * domain.rounding))]
    if dimension == 2:
        return corners
    points = np.vstack([corners, crossings(2)])
    return points[thin(points, _CREASE_CLEARANCE * radii(radius, points), protected=len(corners))]


def _overlapping(is_near: Array, count: int) -> list[tuple[int, ...]]:
    """The sets of so many sheets that are all near some sample."""
    patterns = np.unique(is_near[:, is_near.sum(axis=0) >= count], axis=1).T
    return sorted({each for row in patterns for each in itertools.combinations(np.flatnonzero(row).tolist(), count)})


def _levels(piece: Domain) -> list[Level]:
    """Functions that are 0 on its boundary. A box has one for each face, so that its edges can be crossed too."""
    if not isinstance(piece, Box):
        return [piece.depth]
    return [partial(_beyond, axis, end[axis]) for axis in range(piece.dimension) for end in (piece.lower, piece.upper)]


def _beyond(axis: int, position: float, points: Array) -> Array:
    return points[:, axis] - position


def _projected(points: Array, levels: list[Level], domain: Domain) -> Array:
    """Those of the points that Newton's method brings onto all these surfaces."""
    shifts = _GRADIENT_STEP * domain.size * np.eye(domain.dimension)

    def misses(at: Array) -> Array:
        return np.column_stack([level(at) for level in levels])

    for _ in range(_NEWTON_STEPS):
        if np.abs(miss := misses(points)).max(initial=0) <= domain.rounding / 100:
            break
        slopes = np.stack([misses(points + shift) - misses(points - shift) for shift in shifts], axis=2)
        inverses = np.linalg.pinv(slopes / (2 * shifts[0, 0]), rcond=_LEAST_SINE / 2)
        points = points - np.einsum("nij,nj->ni", inverses, miss)
    return points[np.abs(misses(points)).max(axis=1) <= domain.rounding]
