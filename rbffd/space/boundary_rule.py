"""Quadrature over the true boundary of a domain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.cells import Rule, simplices, unit_rule
from nodegen.geometry.nodes import Nodes
from rbffd.errors import InputError
from rbffd.space.mesh import surface_of

_STEP = 5e-3  # of a face, for the differences that give the stretching of its projection


class BoundaryRule(NamedTuple):
    """The quadrature ∮ u ≈ Σ weights u(points). points, normals: (k, dimension). weights, parts: (k,)."""

    points: Array
    normals: Array
    weights: Array
    parts: Array


def boundary_rule(nodes: Nodes, degree: int) -> BoundaryRule:
    """Return Gauss's rule on the outer faces of the simplices, projected onto the boundary."""
    if nodes.dimension == 1:
        ends = np.concatenate([np.empty(0, int), *nodes.boundary.values()])
        parts = np.repeat(list(nodes.boundary), [len(each) for each in nodes.boundary.values()])
        normals = np.vstack([np.empty((0, 1)), *(nodes.normals[name] for name in nodes.boundary)])
        return BoundaryRule(nodes.points[ends], normals, np.ones(len(ends)), parts)
    if not (domain := nodes.domain) or nodes.dimension > 3:
        raise InputError("over needs nodes that know their domain, of up to three dimensions; see domain.label")
    surface = surface_of(nodes, domain, simplices(nodes), degree)
    points, weights, _ = projected_rule(nodes.points[surface.vertices], lambda at: domain.project(at)[0], degree)
    normals = surface.normals.reshape(-1, nodes.dimension)
    return BoundaryRule(points.reshape(normals.shape), normals, weights.ravel(), surface.names.ravel())


def projected_rule(corners: Array, project: Callable[[Array], Array], degree: int) -> Rule:
    """Return Gauss's rule on flat faces (k, dimension, dimension), moved to the curved surface beside them."""
    shares, weights = unit_rule(corners.shape[2] - 1, degree)
    points, edges = shares @ corners, corners[:, 1:] - corners[:, :1]

    def projected(shift: Array) -> Array:
        return project((points + shift[:, None]).reshape(-1, corners.shape[2])).reshape(points.shape)

    moved = [(projected(_STEP * each) - projected(-_STEP * each)) / (2 * _STEP) for each in edges.swapaxes(0, 1)]
    return Rule(projected(0 * edges[:, 0]), weights * _spanned_measures(np.stack(moved, axis=2)) / edges.shape[1])


def _spanned_measures(edges: Array) -> Array:
    """Return the lengths or the areas that edges (..., 1 or 2, dimension) span."""
    return np.sqrt(np.maximum(np.linalg.det(edges @ edges.swapaxes(-1, -2)), 0))
