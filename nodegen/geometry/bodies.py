"""The union of closed shells that touch, overlap or lie inside one another, computed by the library Manifold."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array, NodeError, unit
from nodegen.geometry.triangles import Triangles, area_vectors, outward_normals, triangle_areas

# Of the size: the gap that rounding leaves between faces that touch, in single precision and with few printed digits.
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-6, 1e-4
_SCATTER_TO_ROUNDING = 4  # that gap, over the usual scatter of a face's corners about its plane
_SLIVER_WIDTH = 10  # times that gap: a slit or a fin this thin is an artefact, which no nodes can follow
_SAME = 1e-4  # the relative difference under which two areas or volumes are equal


class _Body(NamedTuple):
    """One closed shell.

    shape: what it encloses, as a `Manifold`. is_outward: whether most of its facets face outwards.
    solid: the number of the solid that the file lists it under.
    """

    shape: Any
    is_outward: bool
    solid: int


def united(vertices: Array, shells: list[tuple[Array, int]], size: float) -> tuple[Array, Array] | None:
    """Return the vertices and triangles of the shells' union; None if no shells meet, or if Manifold rejects one.

    shells: the triangles of each, and the solid that a file lists it under.
    """
    lower, upper = (np.array([end(vertices[own], axis=(0, 1)) for own, _ in shells]) for end in (np.min, np.max))
    upper += _MOST_ROUNDING * size
    if not any(((lower[k] <= upper[:k]) & (lower[:k] <= upper[k])).all(axis=1).any() for k in range(len(lower))):
        return None
    triangles, origin = np.vstack([own for own, _ in shells]), lower.min(axis=0)
    frame = _body_axes(vertices[triangles])
    aligned, rounding = _snap_to_planes((vertices - origin) @ frame / size, triangles)
    for offset in (0, 2 * rounding):  # the offset closes the gaps between curved or oblique faces
        bodies = [_Body(*_manifold(aligned, own, offset), solid) for own, solid in shells]
        if any(each.shape.is_empty() for each in bodies):
            return None
        whole, messages = _boolean_union(bodies)
        mesh = (whole.simplify(_SLIVER_WIDTH * rounding) if offset else whole).to_mesh64()
        points, faces = np.array(mesh.vert_properties)[:, :3], np.array(mesh.tri_verts, dtype=int)
        if (place := _find_sliver(points[faces], _SLIVER_WIDTH * rounding)) is None:
            break
    else:
        assert place is not None
        place = origin + size * place @ frame.T
        raise NodeError(f"bodies touch near {place}, but rounding keeps them from being united; let them overlap")
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=4)
    if whole.surface_area() >= (1 - _SAME) * sum(each.shape.surface_area() for each in bodies):
        return None
    return origin + size * points @ frame.T, faces


def _boolean_union(bodies: list[_Body]) -> tuple[Any, list[str]]:
    """Return the union of the bodies, and warnings about those whose meaning is ambiguous.

    A shell inside the solid is a cavity, unless it is listed as a separate solid and faces outwards.
    """
    largest = max(bodies, key=lambda each: each.shape.volume())

    def rank(body: _Body) -> float:
        """Put the largest first, and a pocket before the insert that fills it."""
        return -body.shape.volume() * (1 + _SAME * (body.is_outward != largest.is_outward))

    whole, messages = largest.shape, []
    for shape, is_outward, solid in sorted((each for each in bodies if each is not largest), key=rank):
        rest, is_alike = whole - shape, is_outward == largest.is_outward
        is_within = rest.surface_area() >= (1 - _SAME) * (whole.surface_area() + shape.surface_area())
        is_within &= (shape - whole).volume() <= _SAME * shape.volume()
        is_cavity = is_within and not (is_alike and solid != largest.solid)
        if is_within and is_alike:
            fate = "a cavity, though its facets face outwards" if is_cavity else "solid; a cavity's facets face inwards"
            messages.append(f"a shell lies inside another, and is read as {fate}")
        whole = rest if is_cavity else whole + shape
    return whole, messages


def _body_axes(corners: Array) -> Array:
    """Return axes (3, 3), as columns: normal to the largest face, and to the largest face perpendicular to that."""
    areas = triangle_areas(corners)
    normals = unit(area_vectors(corners))
    first = normals[areas.argmax()]
    across = np.cross(first, normals)
    is_upright = np.abs(normals @ first) < 10 * _MOST_ROUNDING
    second = unit(across)[(areas * is_upright + 1e-9 * areas.max() * np.linalg.norm(across, axis=1)).argmax()]
    return np.column_stack([first, second, np.cross(first, second)])


def _snap_to_planes(points: Array, triangles: Array) -> tuple[Array, float]:
    """Make axis-normal faces coplanar where they differ only by rounding. Return the points, and that rounding."""
    corners, aligned = points[triangles], points.copy()
    scatter = np.ptp(corners, axis=1)
    is_across = scatter < np.minimum(_MOST_ROUNDING, 10 * _MOST_ROUNDING * scatter.max(axis=1, keepdims=True))
    usual = np.quantile(scatter[is_across], 0.9) if is_across.any() else 0.0
    rounding = float(np.clip(_SCATTER_TO_ROUNDING * usual, _LEAST_ROUNDING, _MOST_ROUNDING))
    for axis in range(3):
        own = np.unique(triangles[is_across[:, axis] & (scatter[:, axis] <= rounding)])
        own = own[np.argsort(points[own, axis])]
        planes = np.cumsum(np.diff(points[own, axis], prepend=-np.inf) > rounding) - 1
        aligned[own, axis] = (np.bincount(planes, points[own, axis]) / np.bincount(planes))[planes]
    return aligned, rounding


def _manifold(points: Array, triangles: Array, offset: float) -> tuple[Any, bool]:
    """Return what a shell encloses, with the solid grown by `offset`; and whether most of its facets face outwards."""
    import manifold3d

    used, own = np.unique(triangles, return_inverse=True)
    own, corners = own.reshape(-1, 3), points[triangles]
    normals = outward_normals(Triangles.of(corners), corners, 1.0)
    is_inward = (area_vectors(corners) * normals).sum(axis=1) < 0
    is_outward = bool(is_inward.mean() < 0.5)
    # Each vertex moves so that all its faces rise by the offset, in the sense of least squares.
    moments, sums = np.tile(1e-3 * np.eye(3), (len(used), 1, 1)), np.zeros((len(used), 3))
    np.add.at(moments, own, (normals[:, :, None] * normals[:, None])[:, None])
    np.add.at(sums, own, normals[:, None])
    moves = (offset if is_outward else -offset) * np.linalg.solve(moments, sums[:, :, None])[:, :, 0]
    facing_out = np.ascontiguousarray(np.where(is_inward[:, None], own[:, ::-1], own), dtype=np.uint64)
    return manifold3d.Manifold(manifold3d.Mesh64(points[used] + moves, facing_out)), is_outward


def _find_sliver(corners: Array, width: float) -> Array | None:
    """Return a point of a slit or a fin thinner than `width`; None if these cover a negligible area."""
    surface, centres, areas = Triangles.of(corners), corners.mean(axis=1), triangle_areas(corners)
    normals = unit(area_vectors(corners))
    is_thin = surface.enclose(centres + width * normals) | ~surface.enclose(centres - width * normals)
    return centres[(areas * is_thin).argmax()] if areas[is_thin].sum() > 10 * _SAME * areas.sum() else None
