"""The re-entrant edges of a solid, as the nodes on them show them."""

from typing import NamedTuple

import numpy as np

from nodegen.domains import Domain, unit
from nodegen.nodes import Array, Nodes
from nodegen.outline import SHARP_TURN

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

    # Off a re-entrant edge, a step along the mean normal stays near the faces.
    step = _PROBE * domain.size
    is_reentrant = -domain.depth(nodes.points[on_edge] + step * unit(normals.sum(axis=1))) < np.cos(SHARP_TURN) * step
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
