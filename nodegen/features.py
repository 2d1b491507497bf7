"""A radius that resolves a domain's own features: thin parts, small holes and short boundary parts."""

import numpy as np

from nodegen.algebra import Combination
from nodegen.domains import Domain
from nodegen.grading import STEEPEST, limited, sampled_radius
from nodegen.nodes import Array
from nodegen.outline import Ring
from nodegen.polygon import Polygon
from nodegen.radius import Radius
from nodegen.repulsion import nearest
from nodegen.scatter import boundary_points

# Empirical.
SPACINGS_ACROSS = 5  # a thin part: enough lines of nodes for polynomials of degree 4
_SPACINGS_AROUND_HOLE = 12
_SPACINGS_ALONG_PART = 3
_FACING = -0.85  # the cosine between the normals on the two sides of a thin part; a blunter corner is none
_NEIGHBOURS = {2: 32, 3: 200}  # boundary nodes, among which the other side is sought


def resolving_radius(domain: Domain, radius: float, least: float) -> Radius:
    """`radius`, lowered near small features, but nowhere under `least`."""
    if domain.dimension not in _NEIGHBOURS:
        return radius
    points, wanted = _thin_parts(domain, radius)
    if isinstance(domain, Polygon):
        points = np.vstack([points, domain.starts, domain.ends])
        wanted = np.concatenate([wanted, np.tile(_by_edge(domain), 2)])
    if isinstance(domain, Combination):
        for piece in domain.pieces:
            around = np.pi * piece.size / _SPACINGS_AROUND_HOLE
            rim = boundary_points(piece, around) if around < radius else points[:0]
            rim = rim[np.abs(domain.depth(rim)) <= domain.rounding]
            points, wanted = np.vstack([points, rim]), np.concatenate([wanted, np.full(len(rim), around)])
    is_small = wanted < radius
    if not is_small.any():
        return radius
    points = points[is_small]
    near_features = sampled_radius(
        points, limited(points, np.maximum(wanted[is_small], least), STEEPEST), STEEPEST, between=False
    )
    return lambda at: np.minimum(near_features(at), radius)


def _thin_parts(domain: Domain, radius: float) -> tuple[Array, Array]:
    """Boundary points, and a share of the thickness at each: the width of the largest ball that touches it inside."""
    rim = boundary_points(domain, radius)
    nodes = domain.labelled(rim, np.arange(len(rim)), np.full(len(rim), domain.rounding))
    points = np.vstack([rim[part] for part in nodes.boundary.values()])
    normals = np.vstack(list(nodes.normals.values()))
    distances, others = nearest(points, points, _NEIGHBOURS[domain.dimension])
    depths = np.einsum("nki,ni->nk", points[:, None] - points[others], normals)
    faces = (np.einsum("nki,ni->nk", normals[others], normals) < _FACING) & (depths > domain.rounding)
    diameters = np.where(faces, distances**2 / np.where(faces, depths, 1), np.inf)
    return points, diameters.min(axis=1) / SPACINGS_ACROSS


def _by_edge(polygon: Polygon) -> Array:
    """The radius that each edge's hole, or its named part, asks for."""
    lengths = np.linalg.norm(polygon.ends - polygon.starts, axis=1)
    _, parts = np.unique(polygon.names, return_inverse=True)
    perimeters = np.concatenate([np.full(len(ring), Ring(ring).perimeter) for ring in polygon.rings])
    return np.minimum(np.bincount(parts, lengths)[parts] / _SPACINGS_ALONG_PART, perimeters / _SPACINGS_AROUND_HOLE)
