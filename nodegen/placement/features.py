"""A radius that resolves a domain's own features: thin parts, small holes and short boundary parts."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.gaps import facing_heights
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.spacing import Radius
from nodegen.placement.curves import Ring
from nodegen.placement.grading import STEEPEST, limited, sampled_radius
from nodegen.placement.scatter import boundary_points

# Empirical.
SPACINGS_ACROSS = 5  # across a thin part: enough lines of nodes for polynomials of degree 4
_SPACINGS_AROUND_HOLE = 12
_SPACINGS_ACROSS_HOLE = 2  # or across a slot, in 3-D
_SPACINGS_ALONG_PART = 3  # along a named part of a polygon's outline
_THIN_WEDGE = -0.85  # the cosine between the normals on the two sides of a thin part; a blunter corner is none
_NEIGHBOURS = {2: 32, 3: 60}  # boundary nodes, among which the other side is sought


def resolving_radius(domain: Domain, radius: float, across: float) -> Callable[[float], Radius]:
    """Return a function that takes a least radius, and gives `radius` lowered at most that far near small features.

    across: the number of spacings wanted across a thin part.
    """
    if domain.dimension not in _NEIGHBOURS:
        return lambda least: radius
    points, wanted, for_holes = _local_feature_radii(domain, radius, across)
    if isinstance(domain, Polygon):
        points = np.vstack([points, domain.starts, domain.ends])
        wanted = np.concatenate([wanted, np.tile(_edge_radii(domain), 2)])
    if isinstance(domain, Combination):
        for piece in domain.pieces:
            around = np.pi * piece.size / _SPACINGS_AROUND_HOLE
            outline = boundary_points(piece, around) if around < radius else points[:0]
            outline = outline[np.abs(domain.depth(outline)) <= domain.rounding]
            points, wanted = np.vstack([points, outline]), np.concatenate([wanted, np.full(len(outline), around)])
    for_holes = np.pad(for_holes, (0, len(wanted) - len(for_holes)), constant_values=np.inf)

    def at_least(least: float) -> Radius:
        # A hole that is narrower than the least radius cannot be resolved, so it is left alone.
        useful = np.where(for_holes * _SPACINGS_ACROSS_HOLE >= least, np.minimum(wanted, for_holes), wanted)
        is_small = np.maximum(useful, least) < radius
        if not is_small.any():
            return radius
        samples = limited(points[is_small], np.maximum(useful[is_small], least), STEEPEST)
        near_features = sampled_radius(points[is_small], samples, STEEPEST, between=False)
        return lambda at: np.minimum(near_features(at), radius)

    return at_least


def _local_feature_radii(domain: Domain, radius: float, across: float) -> tuple[Array, Array, Array]:
    """Return boundary points, and at each the radius that resolves the solid behind it and, in 3-D, the hole before it.

    Both are shares of the diameter of the largest ball that touches the point from that side.
    """
    boundary = boundary_points(domain, radius)
    nodes = domain.labelled(boundary, np.arange(len(boundary)), domain.rounding)
    points = np.vstack([boundary[part] for part in nodes.boundary.values()])
    normals = np.vstack(list(nodes.normals.values()))
    distances, heights = facing_heights(points, normals, _NEIGHBOURS[domain.dimension], _THIN_WEDGE)

    def ball_diameters(heights: Array) -> Array:
        is_facing = heights > domain.rounding
        return np.divide(distances**2, heights, out=np.full_like(heights, np.inf), where=is_facing).min(axis=1)

    holes = ball_diameters(heights) if domain.dimension == 3 else np.full(len(points), np.inf)
    return points, ball_diameters(-heights) / across, holes / _SPACINGS_ACROSS_HOLE


def _edge_radii(polygon: Polygon) -> Array:
    """Return for each edge the radius that resolves its ring and its named part."""
    lengths = np.linalg.norm(polygon.ends - polygon.starts, axis=1)
    _, parts = np.unique(polygon.names, return_inverse=True)
    perimeters = np.concatenate([np.full(len(ring), Ring(ring).perimeter) for ring in polygon.rings])
    return np.minimum(np.bincount(parts, lengths)[parts] / _SPACINGS_ALONG_PART, perimeters / _SPACINGS_AROUND_HOLE)
