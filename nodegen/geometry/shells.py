"""Repair of the triangles that CAD programs write into one closed surface, with the solid on one side only."""

import numpy as np
from scipy.spatial import KDTree

from nodegen.arrays import Array, NodeError
from nodegen.geometry.bodies import united
from nodegen.geometry.cells import components
from nodegen.geometry.domains import TINY_STEP
from nodegen.geometry.triangles import Triangles, edges_of, outward_normals, rotated

SAME_VERTEX = 1e-9  # of the size: vertices that are nearer are always merged
_WELD_GAPS = (1e-7, 1e-6, 1e-5, 1e-4)  # of the size: the gaps that rounding leaves, down to four printed digits


def closed_surface(vertices: Array, triangles: Array, solids: Array | None = None) -> tuple[Array, Array]:
    """Return vertices (n, 3) and triangles (m, 3) with gaps welded, repeats dropped, and bodies that meet united.

    solids: (m,), the solid that a file lists each triangle under.
    """
    used = vertices[triangles]
    lower, size = used.min(axis=(0, 1)), float(np.ptp(used, axis=(0, 1)).max())
    if size == 0:
        raise NodeError("the surface encloses nothing")
    places = np.round((vertices - lower) / (SAME_VERTEX * size))
    _, firsts, merged = np.unique(places, axis=0, return_index=True, return_inverse=True)
    vertices, triangles = vertices[firsts], merged.ravel()[triangles]
    for gap in (0, *_WELD_GAPS):
        triangles = _welded(vertices, triangles, gap * size)
        kept = _without_repeats(triangles)
        if len(open_edges := _open_edges(triangles[kept])) == 0:
            break
    else:
        start = vertices[open_edges[0, 0]]
        raise NodeError(f"the surface is not closed: {len(open_edges)} edges are open, one of them at {start}")
    if len(kept) < 4:
        raise NodeError("the surface encloses nothing")
    triangles, solids = triangles[kept], np.zeros(len(kept)) if solids is None else solids[kept]
    shells = [(triangles[each], solids[each[0]]) for each in _shells(triangles)]
    return united(vertices, shells, size) or (vertices, _without_inner_facets(vertices, triangles, size))


def _open_edges(triangles: Array) -> Array:
    edges, counts = np.unique(edges_of(triangles), axis=0, return_counts=True)
    return edges[counts % 2 == 1]


def _welded(vertices: Array, triangles: Array, gap: float) -> Array:
    """Return the triangles with vertices merged that are nearer than `gap`."""
    if gap == 0:
        return triangles
    groups = components(KDTree(vertices).query_pairs(gap, output_type="ndarray"), len(vertices))
    return np.unique(groups, return_index=True)[1][groups][triangles]


def _without_repeats(triangles: Array) -> Array:
    """Return the indices of the triangles that are neither degenerate nor repeated.

    Two bodies that touch may both list a facet, so repeats are dropped only as far as leaves the surface closed.
    """
    proper = np.flatnonzero((triangles != np.roll(triangles, 1, axis=1)).all(axis=1))
    oriented, unoriented = (
        proper[np.sort(np.unique(keys[proper], axis=0, return_index=True)[1])]
        for keys in (rotated(triangles, triangles.argmin(axis=1)), np.sort(triangles, axis=1))
    )
    return next((each for each in (oriented, unoriented, proper) if len(_open_edges(triangles[each])) == 0), unoriented)


def _shells(triangles: Array) -> list[Array]:
    """Return the triangles' indices for each connected shell. Shells that touch must be listed one after another."""
    edges = np.unique(edges_of(triangles), axis=0, return_inverse=True)[1].reshape(-1, 3)
    hashes = np.random.default_rng(0).integers(1, 2**63, edges.max() + 1)
    # A run of triangles is closed where each edge has come an even number of times, so that their hashes cancel.
    closes = np.bitwise_xor.accumulate(np.bitwise_xor.reduce(hashes[edges], axis=1)) == 0
    runs = np.cumsum(closes) - closes
    sides = np.unique(edges + len(hashes) * runs[:, None], return_inverse=True)[1].ravel()
    pairs = np.column_stack([np.arange(len(triangles)).repeat(3), len(triangles) + sides])
    groups = components(pairs, pairs.max() + 1)[: len(triangles)]
    order = np.argsort(groups, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(groups[order])))


def _without_inner_facets(vertices: Array, triangles: Array, size: float) -> Array:
    """Drop the facets with solid on both sides, which touching bodies leave if their facets are listed in a mix."""
    if np.unique(edges_of(triangles), axis=0, return_counts=True)[1].max() <= 2:
        return triangles
    corners = vertices[triangles]
    tree = Triangles.of(corners)
    is_inner = tree.enclose(corners.mean(axis=1) + TINY_STEP * size * outward_normals(tree, corners, size))
    if len(_open_edges(triangles[~is_inner])):
        place = corners[is_inner][0].mean(axis=0)
        raise NodeError(f"bodies touch or cross near {place}, and cannot be told apart; unite them, or list each whole")
    return triangles[~is_inner]
