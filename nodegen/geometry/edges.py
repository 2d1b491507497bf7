"""The re-entrant edges of a solid, as the nodes on them show them."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import SHARP_TURN

_PROBE = 1e-6  # of the domain's size
_IN_LINE = 1e-3  # radians, within which a vertex lies on an edge's line


class Edges(NamedTuple):
    """k nodes, at each of which just two faces meet, with more than a half space between them.

    nodes: (k,), their indices. normals: (k, 2, 3), outward. parts: (k, 2), the names of the faces.
    extents: (k, 2), from the node to the vertices that end the edge, along the cross product of the normals.
        They are infinite where the edge is curved.
    """

    nodes: Array
    normals: Array
    parts: Array
    extents: Array


def reentrant_edges(nodes: Nodes, domain: Domain) -> Edges:
    rim = np.setdiff1d(np.arange(len(nodes)), nodes.interior)
    contacts = domain.contacts(nodes.points[rim], np.full(len(rim), domain.rounding))
    order, counts = np.argsort(contacts.indices, kind="stable"), np.bincount(contacts.indices, minlength=len(rim))
    faces = order[(np.cumsum(counts) - counts)[counts == 2, None] + [0, 1]]
    on_edge, normals = rim[counts == 2], contacts.normals[faces]

    # A step out of one face and behind the other stays in the solid, unless the edge is convex.
    beside = nodes.points[on_edge] + _PROBE * domain.size * unit(normals[:, 0] - normals[:, 1])
    is_reentrant = domain.contains(beside) & (normals.prod(axis=1).sum(axis=1) < np.cos(2 * SHARP_TURN))
    on_edge, normals, faces = on_edge[is_reentrant], normals[is_reentrant], faces[is_reentrant]

    tangents = unit(np.cross(normals[:, 0], normals[:, 1]))
    extents = np.tile([-np.inf, np.inf], (len(on_edge), 1))
    for vertex in nodes.points[rim[counts > 2]]:
        offsets = vertex - nodes.points[on_edge]
        along = (offsets * tangents).sum(axis=1)
        is_in_line = along**2 > (1 - _IN_LINE**2) * (offsets**2).sum(axis=1)
        np.maximum(extents[:, 0], along, out=extents[:, 0], where=is_in_line & (along < 0))
        np.minimum(extents[:, 1], along, out=extents[:, 1], where=is_in_line & (along > 0))
    return Edges(on_edge, normals, contacts.names[faces], extents)
