"""The geometry of nodes on a closed surface in space: normals, neighbours along it, and charts."""

from functools import cached_property
from typing import Any

import numpy as np

from nodegen.arrays import Array, NodeError, nearest, unit
from nodegen.geometry.domains import Domain

# Empirical.
_LINKS = 14  # nearest points, among which those along the surface are sought
_MOST_RISE = 0.35  # the sine of a link's angle to the surface, beyond what its curvature explains
_FACING_AWAY = -0.5  # the cosine between two normals, under which no chart holds both points
_PLANE_SAMPLES = (7, 10, 15, 24)  # of which the flattest gives a cloud's first normals
_FIT_DEGREE, _FIT_POINTS = 6, 50
_MOST_NOISE = 0.01  # of the spacing: what that fit may leave at nine points in ten
_LEAST_COSINE = 0.2  # between the normals within one fit
_ON_A_SHEET = 0.05  # of the spacing: so near to a point's tangent plane is on its own sheet
_MOST_RINGS = 40
_PROJECTIONS = 2


class Sheet:
    """points: (n, 3). normals: (n, 3), which all point to one side; None to find them. domain: whose boundary it is."""

    def __init__(self, points: Array, normals: Array | None = None, domain: Domain | None = None) -> None:
        self.points, self.domain = points, domain
        self._tables: dict[int, Array] = {}
        self.normals = _plane_normals(points) if normals is None else normals
        if normals is None:
            self.normals = _oriented(points, self.normals, self._links(is_oriented=False))
        if domain is None:
            self._fit()

    def __getstate__(self) -> dict[str, Any]:
        is_plain = self.domain is None or self.domain.is_plain_data
        return {"points": self.points, "normals": self.normals, "domain": self.domain if is_plain else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sheet.__init__(self, **state)

    @cached_property
    def spacing(self) -> Array:
        return np.linalg.norm(self.points[self.around(7)[:, 1:]] - self.points[:, None], axis=2).mean(axis=1)

    def around(self, count: int) -> Array:
        """For each point, the nearest (n, count) that links along the surface lead to; itself first."""
        if enough := [each for each in self._tables if each >= count]:
            return self._tables[min(enough)][:, :count]
        reached = links = self._links(is_oriented=True)
        for _ in range(_MOST_RINGS):
            if np.diff(reached.indptr).min() >= count:
                break
            reached, before = self._facing(reached @ links), reached
            if reached.nnz == before.nnz:
                place = self.points[np.diff(reached.indptr).argmin()]
                raise NodeError(
                    f"fewer than {count} points hang together near {place}, too few for a surface; add more"
                )
        reached = self._facing(reached @ links)  # since the last ring is ragged
        rows, columns = reached.nonzero()
        order = np.lexsort((((self.points[rows] - self.points[columns]) ** 2).sum(axis=1), rows))
        self._tables[count] = columns[order][reached.indptr[:-1, None] + np.arange(count)].astype(np.int32)
        return self._tables[count]

    def closest(self, at: Array) -> Array:
        """The point (m,) that is nearest to each of these, on the sheet that it lies on."""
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
        """The nearest points (m, 3) of the surface, and its normals there."""
        closest = self.closest(at)
        feet, normals = self.points[closest], self.normals[closest]
        apart = np.flatnonzero((feet != at).any(axis=1))
        if len(apart):
            found = self.domain.feet(at[apart]) if self.domain else self._on_fits(at[apart], closest[apart])
            feet[apart], normals[apart] = found
        return feet, normals

    def chart(self, centres: Array, normals: Array, points: Array, their_normals: Array) -> Array:
        """The coordinates (m, k, 2) of points (m, k, 3) in the tangent plane of each centre.

        With exact normals, each point's own plane is folded into that plane, which keeps lengths across a crease.
        """
        offsets = points - centres[:, None]
        if self.domain:
            heights, cosines = (np.einsum("mki,mi->mk", each, normals) for each in (offsets, their_normals))
            offsets = offsets - (heights / np.maximum(1 + cosines, 1 + _FACING_AWAY))[:, :, None] * their_normals
        return offsets @ tangents(normals)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def _links(self, *, is_oriented: bool) -> Any:
        """A symmetric matrix that joins points whose chord runs along the surface, and not across to another sheet."""
        from scipy.sparse import csr_matrix

        others = nearest(self.points, self.points, _LINKS + 1)[1]
        own, theirs = self.normals[:, None], self.normals[others]
        cosines = (own * theirs).sum(axis=2)
        if not is_oriented:
            theirs, cosines = theirs * np.sign(cosines)[:, :, None], np.abs(cosines)
        chords, means = (
            unit(each.reshape(-1, 3)) for each in (self.points[others] - self.points[:, None], own + theirs)
        )
        rises = np.abs((chords * means).sum(axis=1)).reshape(others.shape)
        is_link = (cosines > _FACING_AWAY) & (rises < _MOST_RISE + np.sqrt(np.maximum(1 - cosines, 0) / 2))
        rows = np.arange(len(others)).repeat(others.shape[1])[is_link.ravel()]
        links = csr_matrix((np.ones(len(rows), dtype=bool), (rows, others[is_link])), (len(others),) * 2)
        return links + links.T

    def _facing(self, reached: Any) -> Any:
        rows = np.arange(reached.shape[0]).repeat(np.diff(reached.indptr))
        reached.data = np.einsum("ni,ni->n", self.normals[rows], self.normals[reached.indices]) > _FACING_AWAY
        reached.eliminate_zeros()
        return reached

    def _fit(self) -> None:
        """The height over each point's plane as a polynomial, by least squares. Its slope corrects the normal."""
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
        self.normals = self._on_fits(self.points, np.arange(len(self.points)))[1]

    def _on_fits(self, at: Array, closest: Array) -> tuple[Array, Array]:
        frames, radii, heights = self._frames[closest], self._radii[closest, None], self._heights[closest]
        target = local = np.einsum("mi,mij->mj", at - self.points[closest], frames) / radii
        for _ in range(_PROJECTIONS):
            height, *slopes = ((each * heights).sum(axis=1) for each in _monomials(local[:, :2]))
            normals = unit(np.column_stack([-slopes[0], -slopes[1], np.ones(len(at))]))
            offsets = target - np.column_stack([local[:, :2], height])
            local = target - normals * (offsets * normals).sum(axis=1, keepdims=True)
        feet, normals = (np.einsum("mij,mj->mi", frames, each) for each in (local * radii, normals))
        return self.points[closest] + feet, normals


def tangents(normals: Array) -> Array:
    """Two unit vectors (m, 3, 2) across each normal, in positive order."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    return np.stack([first, np.cross(normals, first)], axis=2)


def _monomials(places: Array) -> tuple[Array, Array, Array]:
    """Their values (..., k) at places (..., 2), and their slopes along each axis."""
    i, j = np.array([(i, total - i) for total in range(_FIT_DEGREE + 1) for i in range(total + 1)]).T
    x, y = (np.polynomial.polynomial.polyvander(places[..., axis], _FIT_DEGREE) for axis in (0, 1))
    return x[..., i] * y[..., j], i * x[..., i - 1] * y[..., j], j * x[..., i] * y[..., j - 1]


def _plane_normals(points: Array) -> Array:
    """By principal components, to either side."""
    around = points[nearest(points, points, max(_PLANE_SAMPLES))[1]]
    least, normals = np.full(len(points), np.inf), np.zeros_like(points)
    for count in _PLANE_SAMPLES:
        offsets = around[:, :count] - around[:, :count].mean(axis=1, keepdims=True)
        sizes, axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)
        thickness = sizes[:, 0] / np.maximum(sizes[:, 1], 1e-300) / count  # since few points lie flat by chance
        is_flatter = thickness < least
        least[is_flatter], normals[is_flatter] = thickness[is_flatter], axes[is_flatter, :, 0]
    return normals


def _oriented(points: Array, normals: Array, links: Any) -> Array:
    """Turned to agree along a tree of nearly parallel neighbours, and outwards at each piece's far end."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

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
        agreements = np.sign((normals[order[1:]] * normals[parents[order[1:]]]).sum(axis=1))
        for point, parent, agreement in zip(
            order[1:].tolist(), parents[order[1:]].tolist(), agreements.tolist(), strict=True
        ):
            signs[point] = signs[parent] * (agreement or 1.0)
    return signs[:, None] * normals
