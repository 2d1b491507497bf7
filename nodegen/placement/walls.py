"""Nodes for the walls and the slits of a solid that are thinner than the spacing."""

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.gaps import FACING, bisect
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.repulsion import thin

# Empirical, and in radii.
_THIN_WALL = 1.7  # the thickness up to which a wall gets a middle layer of nodes
_WALL_CLEARANCE = 0.8  # between the nodes of that layer
_LEAST_DEPTH = 0.3  # of such a node, as a share of the wall's thickness
_NARROW_GAP = 0.5  # the width up to which the nodes on the two walls of a gap are matched
_IMAGE_CLEARANCE = 0.3  # between a node's image on the other wall and the nodes that stay there

_ROUGHLY, _TO_ROUNDING = 10, 45  # bisections, for a node inside and for one on the boundary
_ANY_DIRECTION = np.array([0.83, 0.47, 0.29])  # along no likely wall; the wall that faces this way keeps its nodes


def midwall_points(domain: Domain, radius: Radius, boundary: Array, inner: Array) -> Array:
    """Return nodes halfway across thin walls and clear of the `inner` ones, so that a solution can bend there."""
    beyond = boundary - _THIN_WALL * radii(radius, boundary)[:, None] * unit(domain.gradient(boundary))
    is_thin = ~domain.contains(beyond)
    if not is_thin.any():
        return boundary[:0]
    boundary, other_side = boundary[is_thin], bisect(domain.contains, boundary[is_thin], beyond[is_thin], _ROUGHLY)
    halfway = (boundary + other_side) / 2
    thickness = np.linalg.norm(boundary - other_side, axis=1)
    halfway = halfway[domain.depth(halfway) > _LEAST_DEPTH * thickness + domain.rounding]
    points = np.vstack([inner, halfway])
    return halfway[thin(points, _WALL_CLEARANCE * radii(radius, points), len(inner))[len(inner) :]]


def matched_across_gaps(domain: Domain, radius: Radius, boundary: Array) -> Array:
    """Return the boundary nodes, with those on one wall of a narrow gap replaced by images of those on the other.

    The Delaunay simplices then stay on their own side of the gap.
    """
    slack = domain.rounding / 4  # so that a path along a face counts as inside
    indices, _, normals = domain.contacts(boundary)
    is_on_edge = np.bincount(indices, minlength=len(boundary)) > 1
    beyond = boundary[indices] + _NARROW_GAP * radii(radius, boundary)[indices, None] * normals
    if not (is_beside := domain.depth(beyond) > -slack).any():
        return boundary
    indices, normals = indices[is_beside], normals[is_beside]
    images = bisect(lambda points: domain.depth(points) > -slack, beyond[is_beside], boundary[indices], _TO_ROUNDING)
    is_facing = (unit(domain.gradient(0.8 * images + 0.2 * boundary[indices])) * normals).sum(axis=1) < FACING
    indices, normals, images = indices[is_facing], normals[is_facing], images[is_facing]

    leads = is_on_edge[indices] | (normals @ _ANY_DIRECTION > 0)  # an edge keeps its nodes on either wall
    is_kept = ~np.isin(np.arange(len(boundary)), indices[~leads])
    wall_normals = np.zeros_like(boundary)
    wall_normals[indices] = normals
    points = np.vstack([boundary[is_kept], images[leads]])
    normals = np.vstack([wall_normals[is_kept], -normals[leads]])
    return points[thin(points, _IMAGE_CLEARANCE * radii(radius, points), int(is_kept.sum()), normals)]
