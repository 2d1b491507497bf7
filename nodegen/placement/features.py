"""A radius that resolves a domain's own features: thin parts, small holes and short boundary parts."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.spacing import Radius
from nodegen.placement.grading import STEEPEST, limited, sampled_radius
from nodegen.placement.outline import Ring
from nodegen.placement.scatter import boundary_points

# Empirical.
SPACINGS_ACROSS = 5  # a thin part: enough lines of nodes for polynomials of degree 4
_SPACINGS_AROUND_HOLE = 12
_SPACINGS_ACROSS_HOLE = 2  # or slot, in space
_SPACINGS_ALONG_PART = 3
_FACING = -0.85  # the cosine between the normals on the two sides of a thin part; a blunter corner is none
_NEIGHBOURS = {2: 32, 3: 60}  # boundary nodes, among which the other side is sought


def resolving_radius(domain: Domain, radius: float, across: float) -> Callable[[float], Radius]:
    """From a least radius to `radius`, lowered that far near small features. across: the spacings in a thin part."""
    if domain.dimension not in _NEIGHBOURS:
        return lambda least: radius
    points, wanted, for_holes = _narrow_places(domain, radius, across)
    if isinstance(domain, Polygon):
        points = np.vstack([points, domain.starts, domain.ends])
        wanted = np.concatenate([wanted, np.tile(_by_edge(domain), 2)])
    if isinstance(domain, Combination):
        for piece in domain.pieces:
            around = np.pi * piece.size / _SPACINGS_AROUND_HOLE
            rim = boundary_points(piece, around) if around < radius else points[:0]
            rim = rim[np.abs(domain.depth(rim)) <= domain.rounding]
            points, wanted = np.vstack([points, rim]), np.concatenate([wanted, np.full(len(rim), around)])
    for_holes = np.pad(for_holes, (0, len(wanted) - len(for_holes)), constant_values=np.inf)

    def at_least(least: float) -> Radius:
        useful = np.where(for_holes * _SPACINGS_ACROSS_HOLE >= least, np.minimum(wanted, for_holes), wanted)
        is_small = np.maximum(useful, least) < radius  # a gap that no spacing will fit is left alone
        if not is_small.any():
            return radius
        samples = limited(points[is_small], np.maximum(useful[is_small], least), STEEPEST)
        near_features = sampled_radius(points[is_small], samples, STEEPEST, between=False)
        return lambda at: np.minimum(near_features(at), radius)

    return at_least


def _narrow_places(domain: Domain, radius: float, across: float) -> tuple[Array, Array, Array]:
    """Boundary points, and a share of the largest ball that touches each from inside, and from a hole in space."""
    rim = boundary_points(domain, radius)
    nodes = domain.labelled(rim, np.arange(len(rim)), np.full(len(rim), domain.rounding))
    points = np.vstack([rim[part] for part in nodes.boundary.values()])
    normals = np.vstack(list(nodes.normals.values()))
    distances, others = nearest(points, points, _NEIGHBOURS[domain.dimension])
    depths = np.einsum("nki,ni->nk", points[:, None] - points[others], normals)
    cosines = np.einsum("nki,ni->nk", normals[others], normals)

    def diameters(heights: Array) -> Array:
        faces = (cosines < _FACING) & (heights > domain.rounding)
        return np.where(faces, distances**2 / np.where(faces, heights, 1), np.inf).min(axis=1)

    for_holes = diameters(-depths) / _SPACINGS_ACROSS_HOLE if domain.dimension == 3 else np.full(len(points), np.inf)
    return points, diameters(depths) / across, for_holes


def _by_edge(polygon: Polygon) -> Array:
    """The radius that each edge's hole, or its named part, asks for."""
    lengths = np.linalg.norm(polygon.ends - polygon.starts, axis=1)
    _, parts = np.unique(polygon.names, return_inverse=True)
    perimeters = np.concatenate([np.full(len(ring), Ring(ring).perimeter) for ring in polygon.rings])
    return np.minimum(np.bincount(parts, lengths)[parts] / _SPACINGS_ALONG_PART, perimeters / _SPACINGS_AROUND_HOLE)
