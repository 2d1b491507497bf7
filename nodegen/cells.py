"""Simplices between nodes, for pictures and files, and a rule of integration over them."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.domains import Domain, unit
from nodegen.nodes import Array, NodeError, Nodes

_FLAT = 1e-9  # of a simplex's size: so little off the boundary is on it
_NEEDLE = 3  # its longest edge over its shortest; empirical
_HEIGHT_STEPS = 3  # of the secant method, for the height of the boundary over a facet


class Rule(NamedTuple):
    """∫ u ≈ Σ weights u(points), over k small pieces: points (k, q, dimension), weights (k, q)."""

    points: Array
    weights: Array


def simplices(nodes: Nodes) -> Array:
    """Those (m, dimension + 1) of the Delaunay triangulation that lie in the domain."""
    return _triangulation(nodes)[0]


def rules(nodes: Nodes, degree: int) -> list[Rule]:
    """Exact to this degree on the simplices; and on the slivers between them and a curved boundary, if it is known."""
    cells, facets = _triangulation(nodes)
    count = degree // 2 + 1
    found = [_gauss(nodes.points[cells], count)]
    facets = facets[~np.isin(facets, nodes.interior).any(axis=1)]
    if nodes.domain is not None and nodes.dimension > 1 and len(facets):
        found.append(_slivers(nodes.domain, nodes.points[facets], count + 1))
    return [rule for rule in found if len(rule.points)]


def _triangulation(nodes: Nodes) -> tuple[Array, Array]:
    """The simplices, and the facets (k, dimension) that bound them all."""
    from scipy.spatial import Delaunay, QhullError

    if nodes.dimension == 1:
        order = np.argsort(nodes.points[:, 0])
        cells = np.column_stack([order[:-1], order[1:]])
        return cells[_is_inside(nodes, cells)], cells[:0, :1]
    try:
        mesh = Delaunay(nodes.points - nodes.points.mean(axis=0))
    except QhullError:
        raise NodeError("these nodes cannot be triangulated: they are too few, or lie in a plane") from None
    is_inside = _is_inside(nodes, mesh.simplices)
    cells, opposite = np.nonzero(is_inside[:, None] & ~np.append(is_inside, False)[mesh.neighbors])
    is_on_facet = np.arange(nodes.dimension + 1) != opposite[:, None]
    return mesh.simplices[is_inside], mesh.simplices[cells][is_on_facet].reshape(-1, nodes.dimension)


def _is_inside(nodes: Nodes, cells: Array) -> Array:
    corners = nodes.points[cells]
    centres = corners.mean(axis=1)
    slack = _FLAT * np.ptp(corners, axis=1).max(axis=1)
    if nodes.domain is not None:
        return nodes.domain.depth(centres) > -slack
    outward = np.zeros_like(nodes.points)
    for name, normals in nodes.normals.items():
        outward[nodes.boundary[name]] += normals
    heights = np.einsum("mki,mki->mk", centres[:, None] - corners, outward[cells])
    # The normal at a corner of the domain can outweigh the others, in a needle that spans a bay.
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    is_needle = edges.max(axis=1) > _NEEDLE * edges.min(axis=1)
    is_behind = np.where(is_needle, heights.max(axis=1), heights.sum(axis=1)) < slack
    return np.isin(cells, nodes.interior).any(axis=1) | is_behind


def _gauss(corners: Array, count: int) -> Rule:
    """On simplices (k, n + 1, dimension) of any dimension n."""
    shares, weights = _unit_rule(corners.shape[1] - 1, count)
    edges = corners[:, 1:] - corners[:, :1]
    is_full = edges.shape[1] == edges.shape[2]
    sizes = np.abs(np.linalg.det(edges)) if is_full else np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    return Rule(corners[:, :1] + shares @ edges, np.outer(sizes, weights))


@cache
def _unit_rule(dimension: int, count: int) -> tuple[Array, Array]:
    """Stroud's product of Gauss-Jacobi rules, on a cube that is collapsed onto the unit simplex."""
    from scipy.special import roots_jacobi

    lines = [zip(*roots_jacobi(count, power, 0), strict=True) for power in range(dimension)[::-1]]
    points, weights = [], []
    for choice in itertools.product(*lines):
        shares = (1 + np.array([root for root, _ in choice])) / 2
        points.append(shares * np.concatenate([[1], np.cumprod(1 - shares[:-1])]))
        weights.append(math.prod(weight for _, weight in choice))
    return np.array(points), np.array(weights) / sum(weights) / math.factorial(dimension)


def _slivers(domain: Domain, facets: Array, count: int) -> Rule:
    """From each facet (k, dimension, dimension) along its normal to the boundary; negative where that lies within."""
    feet, areas = _gauss(facets, count)
    sizes = np.ptp(facets, axis=1).max(axis=1)

    def depths(points: Array) -> Array:
        return domain.depth(points.reshape(-1, domain.dimension)).reshape(points.shape[:-1])

    is_curved = np.abs(depths(feet)).max(axis=1) > _FLAT * sizes
    facets, feet, areas, sizes = facets[is_curved], feet[is_curved], areas[is_curved], sizes[is_curved, None]
    if len(facets) == 0:
        return Rule(feet, areas)
    normals = unit(np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1])[:, None]
    nudge = 0.01 * sizes[:, :, None] * normals
    normals = normals * np.sign((depths(feet - nudge) - depths(feet + nudge)).sum(axis=1))[:, None, None]

    heights, depth, slope = np.zeros(areas.shape), depths(feet), np.ones(areas.shape)
    for _ in range(_HEIGHT_STEPS):
        step = np.clip(depth / slope, -sizes / 2, sizes / 2)
        heights = heights + step
        depth, before = depths(feet + heights[:, :, None] * normals), depth
        slope = np.clip(np.divide(before - depth, step, out=np.ones_like(step), where=step != 0), 0.3, 1.5)
    across, weights = _unit_rule(1, 2)
    points = feet[:, :, None] + (heights[:, :, None, None] * across) * normals[:, :, None]
    return Rule(
        points.reshape(len(feet), -1, domain.dimension), np.outer(areas * heights, weights).reshape(len(feet), -1)
    )
