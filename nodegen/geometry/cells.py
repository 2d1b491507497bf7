"""Simplices between nodes, for pictures and files, and a rule of integration over them."""

import itertools
import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nodegen.arrays import Array, NodeError, nearest, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.gaps import gap_widths, leaves, meets_facing_wall
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.sheet_triangles import sheet_triangles

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

Cells = Array  # (m, dimension + 1), the indices of each simplex's vertices

_FLAT = 1e-9  # of a simplex's size: so little off the boundary is on it
_SKIN = 1e-4  # of a simplex's size: in space, one whose centre is no deeper lies flat on the boundary
_SHAKE = 1e-6  # of the spacing
_AROUND, _LONGEST_EDGE = 16, 1.7  # nodes, and times the distance of the last; even nodes leave edges of up to 1.4
_NARROW_GAP = 0.3  # spacings
_LEAST_BODY = 12  # nodes; fewer that hang together are a scrap of a larger body
_NEEDLE = 3  # its longest edge over its shortest; empirical
_HEIGHT_STEPS = 3  # of the secant method, for the height of the boundary over a facet

_KNOWN: WeakKeyDictionary[Nodes, Cells] = WeakKeyDictionary()


class Rule(NamedTuple):
    """∫ u ≈ Σ weights u(points), over k small pieces: points (k, q, dimension), weights (k, q).

    within: with materials, a point of the region whose function is integrated.
    """

    points: Array
    weights: Array
    within: Array | None = None


def simplices(nodes: Nodes) -> Cells:
    """Those (m, dimension + 1) of the Delaunay triangulation that lie in the domain, in positive order.

    On a surface they are triangles.
    """
    if nodes not in _KNOWN and nodes.sheet:
        _KNOWN[nodes] = sheet_triangles(nodes.sheet)
    elif nodes not in _KNOWN and nodes.regions:
        _KNOWN[nodes] = np.vstack([indices[simplices(own)] for indices, own in nodes.regions.split(nodes)])
    elif nodes not in _KNOWN:
        cells = _delaunay(nodes, np.arange(len(nodes)))
        has_gaps = nodes.dimension == 3 and nodes.domain and not nodes.domain.is_convex
        _KNOWN[nodes] = _without_gaps(nodes, cells) if has_gaps else cells
    return _KNOWN[nodes]


def rules(nodes: Nodes, degree: int) -> list[Rule]:
    """Exact to this degree on the simplices; and on the slivers between them and a curved boundary, if it is known."""
    if nodes.regions:
        regions = [own for _, own in nodes.regions.split(nodes)]
        return [rule._replace(within=own.points[-1]) for own in regions for rule in rules(own, degree)]
    cells = simplices(nodes)
    found = [_gauss(nodes.points[cells], degree)]
    if nodes.domain is not None and nodes.dimension > 1:
        owners, opposite = outer_faces(cells)
        facets = cells[owners][np.arange(nodes.dimension + 1) != opposite[:, None]].reshape(len(owners), -1)
        if len(facets := facets[~np.isin(facets, nodes.interior).any(axis=1)]):
            found.append(_slivers(nodes.domain, nodes.points[facets], degree + 1))
    return [rule for rule in found if len(rule.points)]


def incidence(cells: Cells, count: int) -> "csr_matrix":
    """The matrix (m, count) that is 1 where a simplex has a node."""
    from scipy.sparse import csr_matrix

    parts = np.ones(cells.size, np.float32), cells.ravel(), cells.shape[1] * np.arange(len(cells) + 1)
    return csr_matrix(parts, (len(cells), count))


def adjacency(cells: Cells, count: int) -> "csr_matrix":
    """The matrix (count, count) that is not 0 where two nodes share a simplex."""
    vertices = incidence(cells, count)
    return vertices.T.tocsr() @ vertices


def _without_gaps(nodes: Nodes, cells: Cells) -> Cells:
    """Bodies that lie close together spoil each other's simplices, so they are then triangulated one by one."""
    from scipy.sparse.csgraph import connected_components

    assert nodes.domain
    domain, count, widths = nodes.domain, len(nodes), gap_widths(nodes, nodes.domain)
    is_on_boundary = ~np.isin(np.arange(count), nodes.interior)

    def edges_of(cells: Cells) -> tuple[Array, Array]:
        """Each both ways (k, 2), and whether it leaves the domain at its start."""
        edges = np.column_stack(adjacency(cells, count).nonzero()).astype(np.int64)
        is_leaving = is_on_boundary[edges[:, 0]] & (edges[:, 0] != edges[:, 1])
        is_leaving[is_leaving] = leaves(domain, *nodes.points[edges[is_leaving].T])
        return edges, is_leaving

    def whole(cells: Cells, leaving: Array) -> Cells:
        """Without those that span a gap. Beside a wider one, an edge may also be a chord of a hole."""
        leaving = leaving[np.isfinite(widths[leaving[:, 0]])]
        spans = widths[leaving[:, 0]] < _NARROW_GAP
        spans[~spans] = meets_facing_wall(domain, *nodes.points[leaving[~spans].T])
        keys = cells[:, :, None] * count + cells[:, None]
        return cells[~np.isin(keys, leaving[spans] @ [count, 1]).any(axis=(1, 2))]

    edges, is_leaving = edges_of(cells)
    is_within = ~np.isin(edges @ [1, count], edges[is_leaving] @ [count, 1]) & ~is_leaving
    bodies = connected_components(adjacency(edges[is_within], count), directed=False)[1]
    is_placed = np.bincount(bodies)[bodies] >= _LEAST_BODY
    if len(np.unique(bodies[is_placed])) > 1:
        placed, lost = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
        near = placed[nearest(nodes.points[placed], nodes.points[lost], _LEAST_BODY)[1]]
        is_across = leaves(domain, nodes.points[lost.repeat(near.shape[1])], nodes.points[near.ravel()]).reshape(
            near.shape
        )
        bodies[lost] = bodies[near[np.arange(len(lost)), is_across.argmin(axis=1)]]
        cells = np.vstack([_delaunay(nodes, np.flatnonzero(bodies == body)) for body in np.unique(bodies)])
        edges, is_leaving = edges_of(cells)
    cells = whole(cells, edges[is_leaving])
    pieces = connected_components(adjacency(cells, count), directed=False)[1]
    return cells[np.bincount(pieces)[pieces[cells[:, 0]]] >= min(_LEAST_BODY, count)]


def _delaunay(nodes: Nodes, some: Array) -> Cells:
    """Those in the domain, between the nodes with these indices."""
    from scipy.spatial import Delaunay, QhullError

    points = nodes.points[some] - nodes.points[some].mean(axis=0)
    if nodes.dimension == 1:
        order = some[np.argsort(points[:, 0])]
        cells = np.column_stack([order[:-1], order[1:]])
        return cells[_is_inside(nodes, cells)]
    if len(points) <= nodes.dimension or np.linalg.matrix_rank(points) < nodes.dimension:
        raise NodeError("these nodes cannot be triangulated: they are too few, or lie in a plane")
    if nodes.dimension > 2:  # where four nodes on a circle make a flat simplex, whose order only a shake can tell
        gaps = nearest(points, points, 2)[0][:, 1:]
        points = points + _SHAKE * gaps * np.random.default_rng(0).uniform(-1, 1, points.shape)
    try:
        cells = Delaunay(points).simplices
    except QhullError as failure:
        raise NodeError(f"these nodes cannot be triangulated: {str(failure).splitlines()[0]}") from None
    cells = cells[_is_inside(nodes, some[cells])]
    is_reversed = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_reversed, :2] = cells[is_reversed, 1::-1]
    return some[cells]


def outer_faces(cells: Cells) -> tuple[Array, Array]:
    """For each face that only one simplex has, that simplex (k,), and which of its vertices (k,) lies opposite."""
    count = cells.shape[1]
    faces = np.sort(cells[:, [np.delete(np.arange(count), k) for k in range(count)]], axis=2).reshape(-1, count - 1)
    order = np.lexsort(faces.T)
    is_shared = np.diff(faces[order], axis=0, prepend=-1, append=-1).any(axis=1) == 0
    return np.divmod(order[~(is_shared[1:] | is_shared[:-1])], count)


def face_normals(corners: Array) -> Array:
    """For triangles or tetrahedra, the outward normal times the size of the face opposite each vertex."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        others = edges[:, ::-1, ::-1] * [[-1, 1], [1, -1]]
    else:
        others = np.cross(np.roll(edges, 1, axis=1), np.roll(edges, -1, axis=1)) / 2
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def _is_inside(nodes: Nodes, cells: Array) -> Array:
    corners = nodes.points[cells]
    centres = corners.mean(axis=1)
    sizes = np.ptp(corners, axis=1).max(axis=1)
    slack = _FLAT * sizes
    if nodes.domain is not None:
        is_inside = np.zeros(len(cells), dtype=bool)
        if nodes.boundary and nodes.dimension > 2:  # where asking the domain is dear
            is_inside[:] = np.isin(cells, nodes.interior).all(axis=1)
        least_depths = sizes * (_SKIN if nodes.dimension > 2 else _FLAT)
        is_inside[~is_inside] = nodes.domain.is_deeper(centres[~is_inside], least_depths[~is_inside])
        if (
            nodes.dimension > 2 and nodes.axes is None
        ):  # where a convex surface is straight one way, chords run along it
            on_surface = np.flatnonzero(is_inside & ~np.isin(cells, nodes.interior).any(axis=1))
            spacings = nearest(nodes.points, nodes.points, _AROUND)[0][:, -1]
            longest = np.linalg.norm(corners[on_surface, None] - corners[on_surface, :, None], axis=3).max(axis=(1, 2))
            is_inside[on_surface] = longest < _LONGEST_EDGE * spacings[cells[on_surface]].max(axis=1)
        return is_inside
    outward = np.zeros_like(nodes.points)
    for name, normals in nodes.normals.items():
        outward[nodes.boundary[name]] += normals
    heights = np.einsum("mki,mki->mk", centres[:, None] - corners, outward[cells])
    # The normal at a corner of the domain can outweigh the others, in a needle that spans a bay.
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    is_needle = edges.max(axis=1) > _NEEDLE * edges.min(axis=1)
    is_behind = np.where(is_needle, heights.max(axis=1), heights.sum(axis=1)) < slack
    return np.isin(cells, nodes.interior).any(axis=1) | is_behind


def _gauss(corners: Array, degree: int) -> Rule:
    """On simplices (k, n + 1, dimension) of any dimension n."""
    order = corners.shape[1] - 1
    shares, weights = unit_rule(order, degree)
    edges = corners[:, 1:] - corners[:, :1]
    is_full = order == edges.shape[2]
    sizes = np.abs(np.linalg.det(edges)) if is_full else np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    return Rule(shares @ corners, np.outer(sizes / math.factorial(order), weights))


@cache
def unit_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points (q, dimension + 1) on a simplex, and weights (q,) that add up to 1; exact to this degree.

    Beyond degree 2 it is Stroud's product of Gauss-Jacobi rules, on a cube that is collapsed onto the simplex.
    """
    from scipy.special import roots_jacobi

    if degree == 2:
        shrinking = 1 / math.sqrt(dimension + 2)
        return shrinking * np.eye(dimension + 1) + (1 - shrinking) / (dimension + 1), np.full(
            dimension + 1, 1 / (dimension + 1)
        )
    lines = [zip(*roots_jacobi(degree // 2 + 1, power, 0), strict=True) for power in range(dimension)[::-1]]
    points, weights = [], []
    for choice in itertools.product(*lines):
        shares = (1 + np.array([root for root, _ in choice])) / 2
        points.append(np.append(shares, 1) * np.append(1, np.cumprod(1 - shares)))
        weights.append(math.prod(weight for _, weight in choice))
    return np.array(points), np.array(weights) / sum(weights)


def _slivers(domain: Domain, facets: Array, degree: int) -> Rule:
    """From each facet (k, dimension, dimension) along its normal to the boundary; negative where that lies within."""
    feet, areas, _ = _gauss(facets, degree)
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
    shares, weights = unit_rule(1, 3)
    across = shares[:, :1]
    points = feet[:, :, None] + (heights[:, :, None, None] * across) * normals[:, :, None]
    return Rule(
        points.reshape(len(feet), -1, domain.dimension), np.outer(areas * heights, weights).reshape(len(feet), -1)
    )
