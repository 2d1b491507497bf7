"""Narrow gaps of a solid: slots, small holes, and the space between two bodies."""

import numpy as np

from nodegen.domains import Domain, unit
from nodegen.nodes import Array, Nodes
from nodegen.repulsion import nearest

_OPPOSITE = -0.9  # the cosine between the normals of two walls, under which they face each other
_NEIGHBOURS = 24  # boundary nodes, among which a facing wall is sought
_SHARES = 0.25 ** np.arange(9, -1, -1)  # of a segment, at which it is probed; a gap can be far narrower than a cell
_BISECTIONS = 6
_OUTSIDE = 1e-4  # the sine of the least angle at which a segment leaves a wall, and does not run along it


def beside_gaps(nodes: Nodes, domain: Domain) -> Array:
    """Whether each node (n,) lies on a wall that another faces, within a few spacings."""
    is_beside = np.zeros(len(nodes), dtype=bool)
    rim = np.setdiff1d(np.arange(len(nodes)), nodes.interior)
    if len(rim):
        points = nodes.points[rim]
        indices, _, normals = domain.contacts(points, 2 * np.abs(domain.depth(points)) + domain.rounding)
        points = points[indices]
        others = nearest(points, points, _NEIGHBOURS)[1]
        heights = np.einsum("nki,ni->nk", points[others] - points[:, None], normals)
        faces = (np.einsum("nki,ni->nk", normals[others], normals) < _OPPOSITE) & (heights > domain.rounding)
        is_beside[rim[indices[faces.any(axis=1)]]] = True
    return is_beside


def spans_gap(domain: Domain, starts: Array, ends: Array) -> Array:
    """Whether each segment (k,) from the boundary leaves the domain there, and meets a wall that faces it."""
    steps = ends - starts
    least = _OUTSIDE * _SHARES[0] * np.linalg.norm(steps, axis=1) + domain.rounding

    def is_outside(rows: Array, shares: Array | float) -> Array:
        return domain.depth(starts[rows] + np.reshape(shares, (-1, 1)) * steps[rows]) < -least[rows]

    def normals(rows: Array, shares: Array | float) -> Array:
        return unit(domain.gradient(starts[rows] + np.reshape(shares, (-1, 1)) * steps[rows]))

    spans = np.zeros(len(starts), dtype=bool)
    rows = np.flatnonzero(steps.any(axis=1))
    if len(rows) == 0 or len(rows := rows[is_outside(rows, _SHARES[0])]) == 0:
        return spans
    is_out = is_outside(rows.repeat(len(_SHARES)), np.tile(_SHARES, len(rows))).reshape(len(rows), -1)
    is_out[:, -1] = False
    inside = _SHARES[is_out.argmin(axis=1)]
    outside = inside / 4
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_middle_out = is_outside(rows, middle)
        inside, outside = np.where(is_middle_out, inside, middle), np.where(is_middle_out, middle, outside)
    spans[rows] = (normals(rows, _SHARES[0]) * normals(rows, outside)).sum(axis=1) < _OPPOSITE
    return spans
