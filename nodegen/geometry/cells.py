"""The simplices between nodes, and rules of integration over them."""

import itertools
import math
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, QhullError
from scipy.special import roots_jacobi

from nodegen.arrays import Array, NodeError, nearest, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.gaps import gap_widths, leaves, meets_facing_wall
from nodegen.geometry.nodes import Nodes, boundary_mask
from nodegen.geometry.sheet_triangles import sheet_triangles

Cells = Array  # (m, dimension + 1), the indices of each simplex's vertices

_ON_BOUNDARY = 1e-9  # of a simplex's size: a point that is nearer to the boundary lies on it
_FLAT_DEPTH = 1e-4  # of a tetrahedron's size: one whose centre is no deeper lies flat on the boundary
_JITTER = 1e-6  # of the spacing: it breaks the ties between nodes on one sphere
# An edge is a chord if it is this many times longer than the distance to so many nodes. Even nodes give up to 1.4.
_CHORD_LENGTH, _CHORD_NEIGHBOURS = 1.7, 16
_NARROW_GAP = 0.3  # spacings: any edge that leaves a wall of a narrower gap spans the gap
_LEAST_BODY = 12  # nodes; fewer connected ones are a fragment of a larger body
_NEEDLE = 3  # empirical: the ratio of its longest edge to its shortest from which a simplex is a needle
_SECANT_STEPS = 3  # for the height of a curved boundary over a facet

_CACHE: WeakKeyDictionary[Nodes, Cells] = WeakKeyDictionary()


def simplices(nodes: Nodes) -> Cells:
    """Return the Delaunay simplices that lie in the domain, positively oriented. On a surface they are triangles."""
    if nodes not in _CACHE:
        _CACHE[nodes] = _triangulate(nodes)
    return _CACHE[nodes]


def incidence(cells: Cells, count: int) -> csr_matrix:
    """Return the matrix (m, count) that is 1 where a simplex has a node."""
    parts = np.ones(cells.size, np.float32), cells.ravel(), cells.shape[1] * np.arange(len(cells) + 1)
    return csr_matrix(parts, (len(cells), count))


def adjacency(cells: Cells, count: int) -> csr_matrix:
    """Return the matrix (count, count) that is nonzero where two nodes share a simplex."""
    vertices = incidence(cells, count)
    return vertices.T.tocsr() @ vertices


def components(cells: Cells, count: int) -> Array:
    """Return the number (count,) of the connected component that each node lies in. The cells may be edges."""
    return connected_components(adjacency(cells, count), directed=False)[1]


def outer_faces(cells: Cells) -> tuple[Array, Array]:
    """Find the faces that only one simplex has. Return that simplex (k,), and which of its vertices is opposite."""
    count = cells.shape[1]
    faces = np.sort(cells[:, [np.delete(np.arange(count), k) for k in range(count)]], axis=2).reshape(-1, count - 1)
    order = np.lexsort(faces.T)
    is_shared = np.logical_not(np.diff(faces[order], axis=0, prepend=-1, append=-1).any(axis=1))
    return np.divmod(order[~(is_shared[1:] | is_shared[:-1])], count)


def face_normals(corners: Array) -> Array:
    """Return the outward normal times the size of the face opposite each vertex, for triangles or tetrahedra."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        others = edges[:, ::-1, ::-1] * [[-1, 1], [1, -1]]
    else:
        others = np.cross(np.roll(edges, 1, axis=1), np.roll(edges, -1, axis=1)) / 2
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def _triangulate(nodes: Nodes) -> Cells:
    if nodes.sheet:
        return sheet_triangles(nodes.sheet)
    if nodes.regions:
        return np.vstack([indices[simplices(own)] for indices, own in nodes.regions.split(nodes)])
    cells = _delaunay(nodes, np.arange(len(nodes)))
    if nodes.dimension == 3 and nodes.domain and not nodes.domain.is_convex:
        return _without_gaps(nodes, nodes.domain, cells)
    return cells


def _delaunay(nodes: Nodes, subset: Array) -> Cells:
    """Return the Delaunay simplices of the nodes with these indices, without those outside the domain."""
    points = nodes.points[subset] - nodes.points[subset].mean(axis=0)
    if nodes.dimension == 1:
        order = np.argsort(points[:, 0])
        cells = np.column_stack([order[:-1], order[1:]])
    elif len(points) <= nodes.dimension or np.linalg.matrix_rank(points) < nodes.dimension:
        raise NodeError("these nodes cannot be triangulated: they are too few, or lie in a plane")
    else:
        if nodes.dimension > 2:  # four nodes on a circle make a flat simplex, which has no orientation
            gaps = nearest(points, points, 2)[0][:, 1:]
            points = points + _JITTER * gaps * np.random.default_rng(0).uniform(-1, 1, points.shape)
        try:
            cells = Delaunay(points).simplices
        except QhullError as failure:
            raise NodeError(f"these nodes cannot be triangulated: {str(failure).splitlines()[0]}") from None
    is_inside = _is_in_domain if nodes.domain else _is_behind_normals
    cells = cells[is_inside(nodes, subset[cells])]
    is_reversed = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_reversed, :2] = cells[is_reversed, 1::-1]
    return subset[cells]


def _is_in_domain(nodes: Nodes, cells: Cells) -> Array:
    """Return whether each simplex (m,) lies inside the nodes' domain, by the depth of its centre."""
    assert nodes.domain
    corners = nodes.points[cells]
    centres, sizes = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
    if nodes.dimension < 3:
        return nodes.domain.is_deeper(centres, _ON_BOUNDARY * sizes)
    on_boundary = boundary_mask(nodes)[cells]
    is_inside = np.logical_and(~on_boundary.any(axis=1), bool(nodes.boundary))  # these need no costly depth
    is_inside[~is_inside] = nodes.domain.is_deeper(centres[~is_inside], _FLAT_DEPTH * sizes[~is_inside])
    if nodes.axes is None:  # on a surface that is straight one way, such as a cylinder, long chords lie just inside
        suspects = np.flatnonzero(is_inside & on_boundary.all(axis=1))
        reach = nearest(nodes.points, nodes.points, _CHORD_NEIGHBOURS)[0][:, -1]
        longest = np.linalg.norm(corners[suspects, None] - corners[suspects, :, None], axis=3).max(axis=(1, 2))
        is_inside[suspects] = longest < _CHORD_LENGTH * reach[cells[suspects]].max(axis=1)
    return is_inside


def _is_behind_normals(nodes: Nodes, cells: Cells) -> Array:
    """Return whether each simplex (m,) has an interior node, or a centre behind its nodes' outward normals."""
    corners, outward = nodes.points[cells], np.zeros_like(nodes.points)
    for name, normals in nodes.normals.items():
        outward[nodes.boundary[name]] += normals
    heights = np.einsum("mki,mki->mk", corners.mean(axis=1)[:, None] - corners, outward[cells])
    # In a needle that spans a bay, the normal at a corner of the domain can outweigh the others.
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    is_needle = edges.max(axis=1) > _NEEDLE * edges.min(axis=1)
    height = np.where(is_needle, heights.max(axis=1), heights.sum(axis=1))
    return ~boundary_mask(nodes)[cells].all(axis=1) | (height < _ON_BOUNDARY * np.ptp(corners, axis=1).max(axis=1))


def _without_gaps(nodes: Nodes, domain: Domain, cells: Cells) -> Cells:
    """Return the tetrahedra that span no gap. Separate bodies are triangulated one by one, so as not to interfere."""
    count = len(nodes)
    edges, is_leaving = _edges(nodes, domain, cells)
    crosses = is_leaving | np.isin(edges @ [1, count], edges[is_leaving] @ [count, 1])  # from either end
    bodies = _merge_fragments(nodes.points, domain, components(edges[~crosses], count))
    if len(np.unique(bodies)) > 1:
        cells = np.vstack([_delaunay(nodes, np.flatnonzero(bodies == body)) for body in np.unique(bodies)])
        edges, is_leaving = _edges(nodes, domain, cells)

    widths = gap_widths(nodes, domain)
    leaving = edges[is_leaving & np.isfinite(widths[edges[:, 0]])]
    spans = widths[leaving[:, 0]] < _NARROW_GAP
    spans[~spans] = meets_facing_wall(domain, *nodes.points[leaving[~spans].T])  # or else it is a chord of a hole
    keys = cells[:, :, None] * count + cells[:, None]
    cells = cells[~np.isin(keys, leaving[spans] @ [count, 1]).any(axis=(1, 2))]
    pieces = components(cells, count)
    return cells[np.bincount(pieces)[pieces[cells[:, 0]]] >= min(_LEAST_BODY, count)]


def _edges(nodes: Nodes, domain: Domain, cells: Cells) -> tuple[Array, Array]:
    """Return each edge in both directions (k, 2), and whether it leaves the domain at its start."""
    edges = np.column_stack(adjacency(cells, len(nodes)).nonzero()).astype(np.int64)
    is_leaving = boundary_mask(nodes)[edges[:, 0]] & (edges[:, 0] != edges[:, 1])
    is_leaving[is_leaving] = leaves(domain, *nodes.points[edges[is_leaving].T])
    return edges, is_leaving


def _merge_fragments(points: Array, domain: Domain, bodies: Array) -> Array:
    """Return each node's body (n,), with the nodes of tiny ones given to the nearest that is not across a gap."""
    is_large = np.bincount(bodies)[bodies] >= _LEAST_BODY
    if len(np.unique(bodies[is_large])) < 2:
        return np.zeros_like(bodies)
    large, stray = np.flatnonzero(is_large), np.flatnonzero(~is_large)
    near = large[nearest(points[large], points[stray], _LEAST_BODY)[1]]
    is_across = leaves(domain, points[stray.repeat(_LEAST_BODY)], points[near.ravel()]).reshape(near.shape)
    bodies[stray] = bodies[near[np.arange(len(stray)), is_across.argmin(axis=1)]]
    return bodies


class Rule(NamedTuple):
    """A rule of integration, ∫ u ≈ Σ weights u(points), over k small pieces.

    points: (k, q, dimension). weights: (k, q).
    within: with materials, a point of the region whose function is integrated.
    """

    points: Array
    weights: Array
    within: Array | None = None


def rules(nodes: Nodes, degree: int) -> list[Rule]:
    """Return rules of this degree for the simplices, and for the slivers between them and a known curved boundary."""
    if nodes.regions:
        regions = [own for _, own in nodes.regions.split(nodes)]
        return [rule._replace(within=own.points[-1]) for own in regions for rule in rules(own, degree)]
    cells = simplices(nodes)
    found = [_gauss(nodes.points[cells], degree)]
    if nodes.domain is not None and nodes.dimension > 1:
        owners, opposite = outer_faces(cells)
        facets = cells[owners][np.arange(nodes.dimension + 1) != opposite[:, None]].reshape(len(owners), -1)
        if len(facets := facets[boundary_mask(nodes)[facets].all(axis=1)]):
            found.append(_slivers(nodes.domain, nodes.points[facets], degree + 1))
    return [rule for rule in found if len(rule.points)]


def _gauss(corners: Array, degree: int) -> Rule:
    """Return a rule of this degree on simplices (k, n + 1, dimension) of any dimension n."""
    order = corners.shape[1] - 1
    shares, weights = unit_rule(order, degree)
    edges = corners[:, 1:] - corners[:, :1]
    is_full = order == edges.shape[2]
    sizes = np.abs(np.linalg.det(edges)) if is_full else np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    return Rule(shares @ corners, np.outer(sizes / math.factorial(order), weights))


@cache
def unit_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Return barycentric points (q, dimension + 1) on a simplex, and weights (q,) that add up to 1.

    The rule is exact to this degree. For degree 2 it is the symmetric one with a point for each vertex. Otherwise it
    is Stroud's product of Gauss-Jacobi rules, on a cube that is collapsed onto the simplex.
    """
    if degree == 2:
        shrink, count = 1 / math.sqrt(dimension + 2), dimension + 1
        return shrink * np.eye(count) + (1 - shrink) / count, np.full(count, 1 / count)
    lines = [zip(*roots_jacobi(degree // 2 + 1, power, 0), strict=True) for power in range(dimension)[::-1]]
    points, weights = [], []
    for choice in itertools.product(*lines):
        shares = (1 + np.array([root for root, _ in choice])) / 2
        points.append(np.append(shares, 1) * np.append(1, np.cumprod(1 - shares)))
        weights.append(math.prod(weight for _, weight in choice))
    return np.array(points), np.array(weights) / sum(weights)


def _slivers(domain: Domain, facets: Array, degree: int) -> Rule:
    """Return a rule for the slivers between boundary facets (k, dimension, dimension) and the true boundary.

    It integrates along each facet's normal. The weights are negative where the facet lies outside the domain.
    """
    feet, areas, _ = _gauss(facets, degree)
    sizes = np.ptp(facets, axis=1).max(axis=1)

    def depths(points: Array) -> Array:
        return domain.depth(points.reshape(-1, domain.dimension)).reshape(points.shape[:-1])

    is_curved = np.abs(depths(feet)).max(axis=1) > _ON_BOUNDARY * sizes
    facets, feet, areas, sizes = facets[is_curved], feet[is_curved], areas[is_curved], sizes[is_curved, None]
    if len(facets) == 0:
        return Rule(feet, areas)
    normals = unit(np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1])[:, None]
    nudge = 0.01 * sizes[:, :, None] * normals
    normals = normals * np.sign((depths(feet - nudge) - depths(feet + nudge)).sum(axis=1))[:, None, None]

    heights, depth, slope = np.zeros(areas.shape), depths(feet), np.ones(areas.shape)
    for _ in range(_SECANT_STEPS):
        step = np.clip(depth / slope, -sizes / 2, sizes / 2)
        heights = heights + step
        depth, before = depths(feet + heights[:, :, None] * normals), depth
        slope = np.clip(np.divide(before - depth, step, out=np.ones_like(step), where=step != 0), 0.3, 1.5)
    shares, weights = unit_rule(1, 3)
    points = feet[:, :, None] + (heights[:, :, None, None] * shares[:, :1]) * normals[:, :, None]
    weights = np.outer(areas * heights, weights)
    return Rule(points.reshape(len(feet), -1, domain.dimension), weights.reshape(len(feet), -1))
