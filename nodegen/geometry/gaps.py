"""Narrow gaps of a solid: slots, small holes, and the space between two bodies."""

import numpy as np

from nodegen.arrays import Array, nearest, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes

_OPPOSITE = -0.9  # the cosine between the normals of two walls, under which they face each other
_NEIGHBOURS = 24  # boundary nodes, among which a facing wall is sought
_SHARES = 0.25 ** np.arange(9, -1, -1)  # of a segment, at which it is probed; a gap can be far narrower than a cell
_BISECTIONS = 6
_OUTSIDE = 1e-4  # the sine of the least angle at which a segment leaves a wall, and does not run along it


def gap_widths(nodes: Nodes, domain: Domain) -> Array:
    """For each node (n,), how many spacings away a wall faces its own; infinite if none does within a few."""
    widths = np.full(len(nodes), np.inf)
    rim = np.setdiff1d(np.arange(len(nodes)), nodes.interior)
    if len(rim):
        points = nodes.points[rim]
        indices, _, normals = domain.contacts(points, 2 * np.abs(domain.depth(points)) + domain.rounding)
        points = points[indices]
        distances, others = nearest(points, points, _NEIGHBOURS)
        heights = np.einsum("nki,ni->nk", points[others] - points[:, None], normals)
        faces = (np.einsum("nki,ni->nk", normals[others], normals) < _OPPOSITE) & (heights > domain.rounding)
        spacings = distances[:, -1] / 2  # of two walls' nodes
        np.minimum.at(widths, rim[indices], np.where(faces, heights, np.inf).min(axis=1) / spacings)
    return widths


def leaves(domain: Domain, starts: Array, ends: Array, shares: Array | float = _SHARES[0]) -> Array:
    """Whether each segment (k,) from the boundary is outside at this share of its length; by default, at once."""
    steps = ends - starts
    if len(steps) == 0:
        return np.zeros(0, dtype=bool)
    least = _OUTSIDE * _SHARES[0] * np.linalg.norm(steps, axis=1) + domain.rounding
    at = starts + np.reshape(shares, (-1, 1)) * steps
    return domain.is_beyond(at, least)


def meets_facing_wall(domain: Domain, starts: Array, ends: Array) -> Array:
    """Whether each segment (k,), which `leaves` the domain, comes back through a wall that faces the first."""
    if len(starts) == 0:
        return np.zeros(0, dtype=bool)
    is_out = np.column_stack([leaves(domain, starts, ends, share) for share in _SHARES[:-1]])
    inside = _SHARES[np.where(is_out.all(axis=1), len(_SHARES) - 1, is_out.argmin(axis=1))]
    outside = inside / 4
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_middle_out = leaves(domain, starts, ends, middle)
        inside, outside = np.where(is_middle_out, inside, middle), np.where(is_middle_out, middle, outside)
    # Well off either wall, since on an edge the normal could be that of its other face.
    first, second = (unit(domain.gradient(starts + share * outside[:, None] * (ends - starts))) for share in (0.2, 0.8))
    return (first * second).sum(axis=1) < _OPPOSITE
