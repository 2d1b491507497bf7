"""Quadrature on the outer faces of the simplices between the nodes, matched to the true boundary."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.geometry.cells import Cells, face_normals, outer_faces, unit_rule
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import SHARP_TURN

_ON_THE_BOUNDARY = 1e-9  # of the domain's size, for a point that was projected there


class Surface(NamedTuple):
    """A quadrature over the k outer faces of the simplices, with q points on each.

    vertices: (k, dimension), the nodes of each face. shares: (q, dimension), the points' barycentric coordinates.
    points: (k, q, dimension). areas: (k, q, dimension), the weights times the outward normal.
    feet, normals: (k, q, dimension), the nearest point of the true boundary, and the normal there.
    names: (k, q), the part of the boundary on which that point lies.
    is_on_edge: (k, q), whether that point lies where faces meet, so that it has no normal of its own.
    """

    vertices: Array
    shares: Array
    points: Array
    areas: Array
    feet: Array
    normals: Array
    names: Array
    is_on_edge: Array


def surface_of(nodes: Nodes, domain: Domain, cells: Cells, degree: int) -> Surface:
    """Return the quadrature over the outer faces of the cells that is exact to this degree."""
    owners, opposite = outer_faces(cells)
    vertices = cells[owners][np.arange(nodes.dimension + 1) != opposite[:, None]].reshape(len(owners), -1)
    shares, weights = unit_rule(nodes.dimension - 1, degree)
    outward = face_normals(nodes.points[cells[owners]])[np.arange(len(owners)), opposite]
    points = shares @ nodes.points[vertices]

    feet = domain.project(points.reshape(-1, nodes.dimension))[0]
    contacts = domain.contacts(feet, np.full(len(feet), _ON_THE_BOUNDARY * domain.size + domain.rounding))
    # On an edge, the face that is most like this one comes last, and so wins.
    order = np.argsort((contacts.normals * unit(outward)[contacts.indices // len(weights)]).sum(axis=1))
    normals, names = np.zeros_like(feet), np.full(len(feet), "", object)
    normals[contacts.indices[order]], names[contacts.indices[order]] = contacts.normals[order], contacts.names[order]
    areas = weights[:, None] * outward[:, None]
    is_on_edge = np.zeros(len(feet), dtype=bool)
    is_on_edge[contacts.indices[(contacts.normals * normals[contacts.indices]).sum(axis=1) < np.cos(SHARP_TURN)]] = True
    shape = points.shape
    return Surface(
        vertices,
        shares,
        points,
        areas,
        feet.reshape(shape),
        normals.reshape(shape),
        names.reshape(shape[:2]),
        is_on_edge.reshape(shape[:2]),
    )
