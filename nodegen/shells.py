"""From triangles as CAD programs write them to one closed surface, which has the solid on one side only."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nodegen.nodes import Array, NodeError
from nodegen.triangles import PROBE, Triangles, edges_of, outward_normals, triangle_areas

SAME_VERTEX = 1e-9  # of the size
_WELDS = (1e-7, 1e-6, 1e-5, 1e-4)  # of the size: the gaps that rounding leaves, down to four printed digits
_TOUCHING = 1e-6  # of the size: a gap between bodies that single precision may have left
_SAME = 1e-6  # of an area or a volume


def closed_surface(vertices: Array, triangles: Array, solids: Array | None = None) -> tuple[Array, Array]:
    """Vertices (n, 3) and triangles (m, 3), with gaps welded, repeats dropped, and bodies that meet united.

    solids: (m,), the solid that a file lists each triangle under.
    """
    used = vertices[triangles]
    lower, size = used.min(axis=(0, 1)), float(np.ptp(used, axis=(0, 1)).max())
    if size == 0:
        raise NodeError("the surface encloses nothing")
    places = np.round((vertices - lower) / (SAME_VERTEX * size))
    _, firsts, merged = np.unique(places, axis=0, return_index=True, return_inverse=True)
    vertices, triangles = vertices[firsts], merged.ravel()[triangles]
    for gap in (0, *_WELDS):
        triangles = _welded(vertices, triangles, gap * size)
        kept = _without_repeats(triangles)
        if len(open_edges := _open_edges(triangles[kept])) == 0:
            break
    else:
        start = vertices[open_edges[0, 0]]
        raise NodeError(f"the surface is not closed: {len(open_edges)} edges are open, one of them at {start}")
    if len(kept) < 4:
        raise NodeError("the surface encloses nothing")
    return _united(vertices, triangles[kept], np.zeros(len(kept)) if solids is None else solids[kept], size)


def _open_edges(triangles: Array) -> Array:
    edges, counts = np.unique(edges_of(triangles), axis=0, return_counts=True)
    return edges[counts % 2 == 1]


def _welded(vertices: Array, triangles: Array, gap: float) -> Array:
    """Vertices that are nearer than the gap become one."""
    if gap == 0:
        return triangles
    groups = _groups(KDTree(vertices).query_pairs(gap, output_type="ndarray"), len(vertices))
    return np.unique(groups, return_index=True)[1][groups][triangles]


def _groups(pairs: Array, count: int) -> Array:
    return connected_components(csr_matrix((np.ones(len(pairs)), pairs.T), (count, count)), directed=False)[1]


def _without_repeats(triangles: Array) -> Array:
    """The indices of those to keep. Two bodies that touch may both have a facet, which then is no repeat."""
    proper = np.flatnonzero((triangles != np.roll(triangles, 1, axis=1)).all(axis=1))
    from_least = np.take_along_axis(triangles, (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3, axis=1)
    distinct = [
        proper[np.sort(np.unique(keys[proper], axis=0, return_index=True)[1])]
        for keys in (np.sort(triangles, axis=1), from_least)
    ]
    return next((each for each in (*distinct, proper) if len(_open_edges(triangles[each])) == 0), distinct[0])


def _shells(triangles: Array) -> list[Array]:
    """The indices of each connected shell. Those that touch are told apart by being listed one after another."""
    edges = np.unique(edges_of(triangles), axis=0, return_inverse=True)[1].reshape(-1, 3)
    marks = np.random.default_rng(0).integers(1, 2**63, edges.max() + 1)
    closes = np.bitwise_xor.accumulate(np.bitwise_xor.reduce(marks[edges], axis=1)) == 0
    runs = np.cumsum(closes) - closes
    sides = np.unique(edges + len(marks) * runs[:, None], return_inverse=True)[1].ravel()
    pairs = np.column_stack([np.arange(len(triangles)).repeat(3), len(triangles) + sides])
    groups = _groups(pairs, pairs.max() + 1)[: len(triangles)]
    order = np.argsort(groups, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(groups[order])))


def _united(vertices: Array, triangles: Array, solids: Array, size: float) -> tuple[Array, Array]:
    """A shell within the solid is a cavity, unless it is a solid of its own whose facets face outwards."""
    shells = _shells(triangles)
    lower, upper = (
        np.array([end(vertices[triangles[each]], axis=(0, 1)) for each in shells]) for end in (np.min, np.max)
    )
    if len(shells) == 1 or not _any_overlap(lower, upper + _TOUCHING * size):
        return vertices, _without_inner_facets(vertices, triangles, size)
    centre = lower.min(axis=0)
    aligned = np.column_stack([_aligned(each) for each in ((vertices - centre) / size).T])
    bodies = [(*_body(aligned, triangles[each]), solids[each[0]]) for each in shells]
    if any(body.is_empty() for body, _, _ in bodies):
        return vertices, _without_inner_facets(vertices, triangles, size)
    (whole, is_outward, solid), *others = sorted(bodies, key=lambda each: -each[0].volume())
    for body, own_is_outward, own_solid in others:
        rest = whole - body
        is_within = rest.surface_area() >= (1 - _SAME) * (whole.surface_area() + body.surface_area())
        is_within &= (body - whole).volume() <= _SAME * body.volume()
        if (
            not is_within
            and len((whole + body).decompose()) > len(whole.decompose())
            and whole.min_gap(body, 2 * _TOUCHING) < _TOUCHING
        ):
            warnings.warn(
                "two bodies touch but for rounding, and are kept apart; let them overlap a little", stacklevel=4
            )
        is_alike = own_is_outward == is_outward
        if is_within and is_alike:
            fate = "a cavity, though it faces as a body does" if own_solid == solid else "part of it, and no cavity"
            warnings.warn(f"a shell lies inside another, and is taken for {fate}", stacklevel=4)
        whole = rest if is_within and not (is_alike and own_solid != solid) else whole + body
    if whole.surface_area() * size**2 >= (1 - 10 * _TOUCHING) * triangle_areas(vertices[triangles]).sum():  # none met
        return vertices, triangles
    mesh = whole.to_mesh64()
    return centre + size * np.array(mesh.vert_properties)[:, :3], np.array(mesh.tri_verts, dtype=int)


def _aligned(coordinates: Array) -> Array:
    """Those (n,) that differ by rounding become equal, so that faces across this axis touch exactly."""
    values, places = np.unique(coordinates, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > _TOUCHING
    return values[is_new][np.cumsum(is_new) - 1][places]


def _any_overlap(lower: Array, upper: Array) -> bool:
    """Of boxes (k, 3)."""
    return any(((lower[k] <= upper[:k]) & (lower[:k] <= upper[k])).all(axis=1).any() for k in range(len(lower)))


def _body(vertices: Array, triangles: Array) -> tuple[Any, bool]:
    """What one shell encloses, as a `Manifold`; and whether most of its facets were listed facing outwards."""
    import manifold3d

    used, own = np.unique(triangles, return_inverse=True)
    own, corners = own.reshape(-1, 3), vertices[triangles]
    listed = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    is_inward = (listed * outward_normals(Triangles.of(corners), corners, 1.0)).sum(axis=1) < 0
    facing_out = np.ascontiguousarray(np.where(is_inward[:, None], own[:, ::-1], own), dtype=np.uint64)
    return manifold3d.Manifold(manifold3d.Mesh64(vertices[used], facing_out)), bool(is_inward.mean() < 0.5)


def _without_inner_facets(vertices: Array, triangles: Array, size: float) -> Array:
    """Those that have the solid on both sides go, as between bodies that touch and whose facets are mixed."""
    if np.unique(edges_of(triangles), axis=0, return_counts=True)[1].max() <= 2:
        return triangles
    corners = vertices[triangles]
    tree = Triangles.of(corners)
    is_inner = tree.enclose(corners.mean(axis=1) + PROBE * size * outward_normals(tree, corners, size))
    if len(_open_edges(triangles[~is_inner])):
        place = corners[is_inner][0].mean(axis=0)
        raise NodeError(f"bodies touch or cross near {place}, and cannot be told apart; unite them, or list each whole")
    return triangles[~is_inner]
