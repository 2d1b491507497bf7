"""Nodes for the walls and the slits of a solid that are thinner than the spacing."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin

# Empirical, and in radii.
_THIN_WALL = 1.7  # up to which a wall gets a middle layer
_WALL_CLEARANCE = 0.8  # between the nodes of that layer
_LEAST_DEPTH = 0.3  # of the wall's thickness, for such a node
_NARROW_GAP = 0.5  # up to which the nodes on its two walls are matched
_TWIN_CLEARANCE = 0.3

_FACING = -0.9  # the cosine between the normals of two walls
_ROUGHLY, _TO_ROUNDING = 10, 45  # bisections
_ANY_DIRECTION = np.array([0.83, 0.47, 0.29])  # that is along no likely wall


def within_walls(domain: Domain, radius: Radius, rim: Array, inner: Array) -> Array:
    """Nodes halfway across thin walls, so that a solution can bend there. rim, inner: those on and off the boundary."""
    beyond = rim - _THIN_WALL * radii(radius, rim)[:, None] * unit(domain.gradient(rim))
    is_thin = ~domain.contains(beyond)
    if not is_thin.any():
        return rim[:0]
    rim, other_side = rim[is_thin], _crossing(domain.contains, rim[is_thin], beyond[is_thin], _ROUGHLY)
    halfway = (rim + other_side) / 2
    halfway = halfway[domain.depth(halfway) > _LEAST_DEPTH * np.linalg.norm(rim - other_side, axis=1) + domain.rounding]
    points = np.vstack([inner, halfway])
    return halfway[thin(points, _WALL_CLEARANCE * radii(radius, points), len(inner))[len(inner) :]]


def matched_across_gaps(domain: Domain, radius: Radius, rim: Array) -> Array:
    """The boundary nodes, with those on one wall of a narrow gap moved to face those on the other.

    Delaunay's simplices then keep to their own side.
    """
    slack = domain.rounding / 4  # so that a way along a face counts as inside
    indices, _, normals = domain.contacts(rim, np.full(len(rim), domain.rounding))
    is_on_edge = np.bincount(indices, minlength=len(rim)) > 1
    beyond = rim[indices] + _NARROW_GAP * radii(radius, rim)[indices, None] * normals
    if not (is_beside := domain.depth(beyond) > -slack).any():
        return rim
    indices, normals = indices[is_beside], normals[is_beside]
    twins = _crossing(lambda points: domain.depth(points) > -slack, beyond[is_beside], rim[indices], _TO_ROUNDING)
    is_facing = (unit(domain.gradient(0.8 * twins + 0.2 * rim[indices])) * normals).sum(axis=1) < _FACING
    indices, normals, twins = indices[is_facing], normals[is_facing], twins[is_facing]

    leads = is_on_edge[indices] | (normals @ _ANY_DIRECTION > 0)  # an edge keeps its nodes on either wall
    is_kept = ~np.isin(np.arange(len(rim)), indices[~leads])
    wall_normals = np.zeros_like(rim)
    wall_normals[indices] = normals
    points, normals = np.vstack([rim[is_kept], twins[leads]]), np.vstack([wall_normals[is_kept], -normals[leads]])
    return points[thin(points, _TWIN_CLEARANCE * radii(radius, points), int(is_kept.sum()), normals)]


def _crossing(contains: Callable[[Array], Array], inside: Array, outside: Array, bisections: int) -> Array:
    """A point (k, 3) just within the boundary, on each way from inside to outside."""
    for _ in range(bisections):
        middle = (inside + outside) / 2
        is_inside = contains(middle)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside
