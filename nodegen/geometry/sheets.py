"""The geometry of nodes on a closed surface in space: normals, neighbours along the surface, and local charts."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from nodegen.arrays import Array, NodeError, nearest, unit
from nodegen.geometry.domains import Domain, tangents
from nodegen.geometry.gaps import OPPOSITE

# Empirical: the graph of neighbours along the surface.
_LINKS = 14  # nearest points, among which a point's neighbours along the surface are sought
_MOST_RISE = 0.35  # the sine of a link's angle to the surface, beyond what the curvature explains
_ON_A_SHEET = 0.05  # of the spacing: a point this near to a node's tangent plane is on the same side of a thin part

# Empirical: the local fits that give a cloud of points its normals.
_PLANE_SAMPLES = (7, 10, 15, 24)  # sizes of neighbourhoods, of which the flattest gives the first normal
_FIT_DEGREE, _FIT_POINTS = 6, 50
_MOST_NOISE = 0.01  # of the spacing: the residual that a fit may leave at nine points in ten
_LEAST_COSINE = 0.2  # between the normals within one fit
_PROJECTIONS = 2  # iterations that bring a point onto a fit


class Sheet:
    """A closed surface, sampled at `points` (n, 3).

    normals: (n, 3), all pointing to the same side; None to estimate them from the points.
    domain: the domain that the surface bounds; None to fit the surface to the points.
    """

    def __init__(self, points: Array, normals: Array | None = None, domain: Domain | None = None) -> None:
        self.points, self.domain = points, domain
        self._tables: dict[int, Array] = {}
        self.normals = _plane_normals(points) if normals is None else normals
        if normals is None:
            self.normals = _orient(points, self.normals, self._links(is_oriented=False))
        if domain is None:
            self._fit()

    def __getstate__(self) -> dict[str, Any]:
        is_plain = self.domain is None or self.domain.is_plain_data
        return {"points": self.points, "normals": self.normals, "domain": self.domain if is_plain else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sheet.__init__(self, **state)

    @cached_property
    def spacing(self) -> Array:
        """The mean distance (n,) from each point to its six nearest neighbours."""
        return np.linalg.norm(self.points[self.around(7)[:, 1:]] - self.points[:, None], axis=2).mean(axis=1)

    def around(self, count: int) -> Array:
        """Return the indices (n, count) of each point's nearest neighbours along the surface, itself first."""
        if enough := [each for each in self._tables if each >= count]:
            return self._tables[min(enough)][:, :count]
        reached = links = self._links(is_oriented=True)
        while (sizes := np.diff(reached.indptr)).min() < count:
            reached = self._same_side(reached @ links)
            if (is_stuck := (np.diff(reached.indptr) == sizes) & (sizes < count)).any():
                place = self.points[is_stuck.argmax()]
                raise NodeError(f"fewer than {count} points are connected near {place}, too few; add more")
        reached = self._same_side(reached @ links)  # one more ring, since the last may lack some of the nearest
        rows, columns = reached.nonzero()
        order = np.lexsort((((self.points[rows] - self.points[columns]) ** 2).sum(axis=1), rows))
        self._tables[count] = columns[order][reached.indptr[:-1, None] + np.arange(count)].astype(np.int32)
        return self._tables[count]

    def closest(self, at: Array) -> Array:
        """Return the index (m,) of the node nearest to each point, on the point's own side of any thin part."""
        closest = self._tree.query(at)[1]
        slack = _ON_A_SHEET * self.spacing[closest]
        uncertain = np.flatnonzero(self._heights_over(at, closest[:, None])[:, 0] > slack)
        candidates = self._tree.query(at[uncertain], min(_LINKS, len(self.points)))[1]
        heights = self._heights_over(at[uncertain], candidates)
        is_own_sheet = heights <= 2 * heights.min(axis=1, keepdims=True, initial=np.inf) + slack[uncertain, None]
        closest[uncertain] = candidates[np.arange(len(uncertain)), is_own_sheet.argmax(axis=1)]
        return closest

    def _heights_over(self, at: Array, points: Array) -> Array:
        return np.abs(np.einsum("mki,mki->mk", at[:, None] - self.points[points], self.normals[points]))

    def feet(self, at: Array) -> tuple[Array, Array]:
        """Return the nearest points (m, 3) of the surface, and its normals there."""
        closest = self.closest(at)
        feet, normals = self.points[closest], self.normals[closest]
        apart = np.flatnonzero((feet != at).any(axis=1))
        if len(apart):
            found = self.domain.feet(at[apart]) if self.domain else self._project_on_fits(at[apart], closest[apart])
            feet[apart], normals[apart] = found
        return feet, normals

    def chart(self, centres: Array, normals: Array, points: Array, their_normals: Array) -> Array:
        """Return the coordinates (m, k, 2) of points (m, k, 3) in the tangent plane of each centre.

        With exact normals, each point's tangent plane is folded into that plane, which keeps lengths across a crease.
        """
        offsets = points - centres[:, None]
        if self.domain:
            heights, cosines = (np.einsum("mki,mi->mk", each, normals) for each in (offsets, their_normals))
            offsets = offsets - (heights / np.maximum(1 + cosines, 1 + OPPOSITE))[:, :, None] * their_normals
        return offsets @ tangents(normals)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _links(self, *, is_oriented: bool) -> csr_matrix:
        """Return the symmetric graph of near points whose chord runs along the surface, and not across a gap."""
        others = nearest(self.points, self.points, _LINKS + 1)[1]
        own, theirs = self.normals[:, None], self.normals[others]
        cosines = (own * theirs).sum(axis=2)
        if not is_oriented:
            theirs, cosines = theirs * np.sign(cosines)[:, :, None], np.abs(cosines)
        chords = unit((self.points[others] - self.points[:, None]).reshape(-1, 3))
        means = unit((own + theirs).reshape(-1, 3))
        rises = np.abs((chords * means).sum(axis=1)).reshape(others.shape)
        is_link = (cosines > OPPOSITE) & (rises < _MOST_RISE + np.sqrt(np.maximum(1 - cosines, 0) / 2))
        rows = np.arange(len(others)).repeat(others.shape[1])[is_link.ravel()]
        links = csr_matrix((np.ones(len(rows), dtype=bool), (rows, others[is_link])), (len(others),) * 2)
        return links + links.T

    def _same_side(self, reached: csr_matrix) -> csr_matrix:
        """Remove from a graph, in place, the links between points with opposite normals."""
        rows = np.arange(reached.shape[0]).repeat(np.diff(reached.indptr))
        reached.data = np.einsum("ni,ni->n", self.normals[rows], self.normals[reached.indices]) > OPPOSITE
        reached.eliminate_zeros()
        return reached

    def _fit(self) -> None:
        """Fit a polynomial height over each point's tangent plane by least squares, and correct the normals by it."""
        around = self.around(_FIT_POINTS)
        if np.quantile(np.einsum("nki,ni->nk", self.normals[around], self.normals).min(axis=1), 0.02) < _LEAST_COSINE:
            raise NodeError("the points are too sparse for this surface's bends, or too noisy to show a surface")
        offsets = self.points[around] - self.points[:, None]
        self._radii = np.linalg.norm(offsets, axis=2).max(axis=1)
        self._frames = np.concatenate([tangents(self.normals), self.normals[:, :, None]], axis=2)
        local = offsets @ self._frames / self._radii[:, None, None]
        basis = _monomials(local[..., :2])[0][..., 1:]  # the surface passes through the point itself
        squares = basis.swapaxes(1, 2) @ basis + 1e-13 * np.eye(basis.shape[2])
        heights = np.linalg.solve(squares, basis.swapaxes(1, 2) @ local[..., 2:])
        noise = np.sqrt(((basis @ heights - local[..., 2:]) ** 2).mean(axis=(1, 2))) * self._radii / self.spacing
        if (usual := np.quantile(noise, 0.9)) > _MOST_NOISE:
            raise NodeError(
                f"the points lie {usual:.0%} of their spacing off any smooth surface: they are too noisy, or too "
                "sparse for its bends or for the gap between two sheets; smooth them, or add more"
            )
        self._heights = np.pad(heights[..., 0], [(0, 0), (1, 0)])
        self.normals = self._project_on_fits(self.points, np.arange(len(self.points)))[1]

    def _project_on_fits(self, at: Array, closest: Array) -> tuple[Array, Array]:
        """Project points (m, 3) onto the fits of their `closest` nodes. Return them, and the normals there."""
        frames, radii, heights = self._frames[closest], self._radii[closest, None], self._heights[closest]
        target = local = np.einsum("mi,mij->mj", at - self.points[closest], frames) / radii
        for _ in range(_PROJECTIONS):
            height, *slopes = ((each * heights).sum(axis=1) for each in _monomials(local[:, :2]))
            normals = unit(np.column_stack([-slopes[0], -slopes[1], np.ones(len(at))]))
            offsets = target - np.column_stack([local[:, :2], height])
            local = target - normals * (offsets * normals).sum(axis=1, keepdims=True)
        feet, normals = (np.einsum("mij,mj->mi", frames, each) for each in (local * radii, normals))
        return self.points[closest] + feet, normals


def _monomials(places: Array) -> tuple[Array, Array, Array]:
    """Return the monomials (..., k) up to the degree of the fits at places (..., 2), and their two derivatives."""
    i, j = np.array([(i, total - i) for total in range(_FIT_DEGREE + 1) for i in range(total + 1)]).T
    x, y = (np.polynomial.polynomial.polyvander(places[..., axis], _FIT_DEGREE) for axis in (0, 1))
    return x[..., i] * y[..., j], i * x[..., i - 1] * y[..., j], j * x[..., i] * y[..., j - 1]


def _plane_normals(points: Array) -> Array:
    """Estimate unit normals (n, 3), of either sign, by principal components of each point's neighbours."""
    around = points[nearest(points, points, max(_PLANE_SAMPLES))[1]]
    least, normals = np.full(len(points), np.inf), np.zeros_like(points)
    for count in _PLANE_SAMPLES:
        offsets = around[:, :count] - around[:, :count].mean(axis=1, keepdims=True)
        sizes, axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
        thickness = sizes[:, 0] / np.maximum(sizes[:, 1], 1e-300) / count  # a few points may lie flat by chance
        is_flatter = thickness < least
        least[is_flatter], normals[is_flatter] = thickness[is_flatter], axes[is_flatter, :, 0]
    return normals


def _orient(points: Array, normals: Array, links: csr_matrix) -> Array:
    """Flip normals to agree along a minimum spanning tree of nearly parallel neighbours (Hoppe's method).

    On each connected piece, the normal at the greatest x points outwards.
    """
    costs = links.astype(float).tocoo()
    costs.data = 1.001 - np.abs((normals[costs.row] * normals[costs.col]).sum(axis=1))
    tree, signs = minimum_spanning_tree(costs), np.ones(len(points))
    count, pieces = connected_components(tree, directed=False)
    if np.bincount(pieces).min() < _FIT_POINTS:
        place = points[np.bincount(pieces)[pieces].argmin()]
        raise NodeError(f"the points near {place} are too sparse, or too noisy, to be part of a surface")
    for piece in range(count):
        root = np.where(pieces == piece, points[:, 0], -np.inf).argmax()
        order, parents = breadth_first_order(tree, root, directed=False)
        signs[root] = np.sign(normals[root, 0]) or 1.0
        children, parents = order[1:], parents[order[1:]]
        agreements = np.where((normals[children] * normals[parents]).sum(axis=1) < 0, -1, 1)
        for child, parent, agreement in np.column_stack([children, parents, agreements]).tolist():
            signs[child] = signs[parent] * agreement
    return signs[:, None] * normals
