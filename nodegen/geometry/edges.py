"""The re-entrant edges of a solid, found from the nodes that lie on them."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.geometry.domains import SMALL_STEP, Domain
from nodegen.geometry.nodes import Nodes, boundary_mask
from nodegen.geometry.polygon import SHARP_TURN

_IN_LINE = 1e-3  # radians, within which a vertex lies on an edge's line


class Edges(NamedTuple):
    """The k nodes at which exactly two faces meet, with an interior angle of more than π.

    nodes: (k,), their indices. normals: (k, 2, 3), outward. parts: (k, 2), the names of the faces.
    extents: (k, 2), the signed distances from the node to the two ends of its edge, along the cross product of the
        normals. They are infinite where the edge is curved.
    """

    nodes: Array
    normals: Array
    parts: Array
    extents: Array


def reentrant_edges(nodes: Nodes, domain: Domain) -> Edges:
    boundary = np.flatnonzero(boundary_mask(nodes))
    contacts = domain.contacts(nodes.points[boundary])
    order, counts = np.argsort(contacts.indices, kind="stable"), np.bincount(contacts.indices, minlength=len(boundary))
    faces = order[(np.cumsum(counts) - counts)[counts == 2, None] + [0, 1]]
    on_edge, normals = boundary[counts == 2], contacts.normals[faces]

    # A step out of one face and behind the other stays in the solid, unless the edge is convex.
    beside = nodes.points[on_edge] + SMALL_STEP * domain.size * unit(normals[:, 0] - normals[:, 1])
    is_reentrant = domain.contains(beside) & (normals.prod(axis=1).sum(axis=1) < np.cos(2 * SHARP_TURN))
    on_edge, normals, faces = on_edge[is_reentrant], normals[is_reentrant], faces[is_reentrant]

    tangents = unit(np.cross(normals[:, 0], normals[:, 1]))
    extents = np.tile([-np.inf, np.inf], (len(on_edge), 1))
    for vertex in nodes.points[boundary[counts > 2]]:
        offsets = vertex - nodes.points[on_edge]
        along = (offsets * tangents).sum(axis=1)
        is_in_line = along**2 > (1 - _IN_LINE**2) * (offsets**2).sum(axis=1)
        np.maximum(extents[:, 0], along, out=extents[:, 0], where=is_in_line & (along < 0))
        np.minimum(extents[:, 1], along, out=extents[:, 1], where=is_in_line & (along > 0))
    return Edges(on_edge, normals, contacts.names[faces], extents)
