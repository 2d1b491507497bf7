"""Nearest-point and inside tests against many triangles in space, through a bounding volume hierarchy."""

from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, unit
from nodegen.compiled import compiled, inner
from nodegen.geometry.domains import TINY_STEP

_LEAF = 4  # triangles in each leaf of the tree
_RAY = (0.5402419, 0.6981733, 0.4697821)  # along no likely edge; `_crossings` needs positive components


class Triangles(NamedTuple):
    """Triangles in a complete binary tree of bounding boxes.

    corners: (m, 3, 3), in the order of the leaves.
    boxes: (2 × leaves, 2, 3), the lower and upper corners. Box 1 is the root, and box k holds boxes 2k and 2k + 1.
    """

    corners: Array
    boxes: Array

    @staticmethod
    def of(corners: Array) -> "Triangles":
        leaves = 2 ** int(np.ceil(np.log2(max(len(corners) / _LEAF, 1))))
        ordered = corners[_leaf_order(corners.mean(axis=1), np.arange(len(corners)), leaves * _LEAF)]
        padded = np.full((leaves * _LEAF, 3, 3), np.nan)
        padded[: len(ordered)] = ordered
        boxes = np.empty((2 * leaves, 2, 3))
        boxes[leaves:, 0] = np.fmin.reduce(padded.reshape(leaves, -1, 3), axis=1, initial=np.inf)
        boxes[leaves:, 1] = np.fmax.reduce(padded.reshape(leaves, -1, 3), axis=1, initial=-np.inf)
        while leaves := leaves // 2:
            children = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 2, 3)
            boxes[leaves : 2 * leaves] = np.stack([children[:, :, 0].min(axis=1), children[:, :, 1].max(axis=1)], 1)
        return Triangles(np.ascontiguousarray(ordered), boxes)

    def nearest(self, points: Array, reach: Array | float = np.inf) -> tuple[Array, Array]:
        """Return the nearest points (n, 3) of the surface, and their triangles (n,); -1 if none is within reach."""
        return _nearest(np.ascontiguousarray(points, dtype=float), np.full(len(points), reach), *self)

    def touching(self, points: Array, slack: Array) -> Array:
        """Return the pairs (k, 2) of a point's index and that of a triangle within its slack."""
        return _touching(np.ascontiguousarray(points, dtype=float), slack, *self)

    def enclose(self, points: Array) -> Array:
        """Return whether each point (n,) lies inside: whether a ray from it crosses an odd number of triangles."""
        return _crossings(np.ascontiguousarray(points, dtype=float), *self) % 2 == 1


def outward_normals(surface: Triangles, corners: Array, size: float) -> Array:
    """Return the outward unit normals (m, 3) of some triangles (m, 3, 3) of a closed surface of this size."""
    normals = unit(area_vectors(corners))
    points_inward = surface.enclose(corners.mean(axis=1) + TINY_STEP * size * normals)
    return np.where(points_inward[:, None], -normals, normals)


def area_vectors(corners: Array) -> Array:
    """Return each triangle's area times its unit normal (m, 3), by the right-hand rule."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def triangle_areas(corners: Array) -> Array:
    return np.linalg.norm(area_vectors(corners), axis=1)


def edges_of(triangles: Array) -> Array:
    """Return the three edges of each triangle (3 m, 2), each with its lower index first."""
    return np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)


def rotated(triangles: Array, first: Array) -> Array:
    """Rotate the vertices of each triangle (m, 3, ...) so that its vertex number `first` (m,) leads."""
    return triangles[np.arange(len(triangles))[:, None], (first[:, None] + np.arange(3)) % 3]


def _leaf_order(centres: Array, indices: Array, room: int) -> Array:
    """Order triangles for a subtree that holds `room`, by splitting them recursively across their longest extent."""
    if len(indices) <= _LEAF:
        return indices
    ordered = indices[np.argsort(centres[indices, np.ptp(centres[indices], axis=0).argmax()])]
    return np.concatenate(
        [_leaf_order(centres, each, room // 2) for each in (ordered[: room // 2], ordered[room // 2 :])]
    )


Vector = tuple[float, float, float]


@inner
def _minus(first: Vector, second: Vector) -> Vector:
    return first[0] - second[0], first[1] - second[1], first[2] - second[2]


@inner
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inner
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def _row(array: Array, row: int) -> Vector:
    return array[row, 0], array[row, 1], array[row, 2]


@inner
def _from_triangle(point: Vector, corners: Array, least: float) -> Vector:
    """Return the vector to a point from the nearest point of a triangle.

    It is infinite if the squared distance to the triangle's plane is already `least` or more.
    """
    normal = _cross(_minus(_row(corners, 1), _row(corners, 0)), _minus(_row(corners, 2), _row(corners, 0)))
    height = _dot(_minus(point, _row(corners, 0)), normal) / _dot(normal, normal)
    if height * height * _dot(normal, normal) >= least:
        return np.inf, 0.0, 0.0
    best, is_above = (np.inf, 0.0, 0.0), True
    for k in range(3):
        offset, edge = _minus(point, _row(corners, k)), _minus(_row(corners, (k + 1) % 3), _row(corners, k))
        is_above &= _dot(_cross(edge, offset), normal) > 0
        share = min(max(_dot(offset, edge) / _dot(edge, edge), 0.0), 1.0)
        away = _minus(offset, (share * edge[0], share * edge[1], share * edge[2]))
        if _dot(away, away) < _dot(best, best):
            best = away
    if not is_above:
        return best
    return height * normal[0], height * normal[1], height * normal[2]


@inner
def _square_to_box(point: Vector, box: Array) -> float:
    square = 0.0
    for axis in range(3):
        square += max(box[0, axis] - point[axis], point[axis] - box[1, axis], 0.0) ** 2
    return square


@inner
def _leaf_span(leaf: int, count: int) -> tuple[int, int]:
    return leaf * _LEAF, min((leaf + 1) * _LEAF, count)


@inner
def _next_box(box: int) -> int:
    """Return the box that follows this one's subtree in depth-first order; 1 after the last."""
    box += 1
    while box % 2 == 0:
        box //= 2
    return box


@compiled
def _nearest(points: Array, reach: Array, corners: Array, boxes: Array) -> tuple[Array, Array]:
    leaves = len(boxes) // 2
    feet, which = np.empty_like(points), np.full(len(points), -1)
    stack = np.empty(64, np.int64)
    for i in range(len(points)):
        point, least = _row(points, i), reach[i] ** 2
        stack[0], waiting = 1, 1
        while waiting:
            waiting -= 1
            box = stack[waiting]
            if not _square_to_box(point, boxes[box]) < least:
                continue
            if box < leaves:  # the nearer half is searched first
                is_second_nearer = _square_to_box(point, boxes[2 * box + 1]) < _square_to_box(point, boxes[2 * box])
                stack[waiting], stack[waiting + 1] = 2 * box + 1 - is_second_nearer, 2 * box + is_second_nearer
                waiting += 2
                continue
            for triangle in range(*_leaf_span(box - leaves, len(corners))):
                away = _from_triangle(point, corners[triangle], least)
                if _dot(away, away) < least:
                    least, which[i] = _dot(away, away), triangle
                    feet[i, 0], feet[i, 1], feet[i, 2] = _minus(point, away)
    return feet, which


@compiled
def _touching(points: Array, slack: Array, corners: Array, boxes: Array) -> Array:
    leaves = len(boxes) // 2
    pairs = [0][:0]
    for i in range(len(points)):
        point, box = _row(points, i), 1
        while True:
            is_near = _square_to_box(point, boxes[box]) <= slack[i] ** 2
            if is_near and box >= leaves:
                for triangle in range(*_leaf_span(box - leaves, len(corners))):
                    away = _from_triangle(point, corners[triangle], 2 * slack[i] ** 2 + 1e-300)
                    if _dot(away, away) <= slack[i] ** 2:
                        pairs.append(i)
                        pairs.append(triangle)
            if (box := 2 * box if is_near and box < leaves else _next_box(box)) == 1:
                break
    return np.array(pairs).reshape(-1, 2)


@compiled
def _crossings(points: Array, corners: Array, boxes: Array) -> Array:
    """Count the triangles that the ray from each point crosses."""
    leaves = len(boxes) // 2
    counts = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        point, box = _row(points, i), 1
        while True:
            enters, exits = 0.0, np.inf
            for axis in range(3):
                enters = max(enters, (boxes[box, 0, axis] - point[axis]) / _RAY[axis])
                exits = min(exits, (boxes[box, 1, axis] - point[axis]) / _RAY[axis])
            is_hit = enters <= exits * (1 + 1e-12)
            if is_hit and box >= leaves:
                for triangle in range(*_leaf_span(box - leaves, len(corners))):
                    counts[i] += _pierces(point, _RAY, corners[triangle])
            if (box := 2 * box if is_hit and box < leaves else _next_box(box)) == 1:
                break
    return counts


@inner
def _pierces(point: Vector, direction: Vector, corners: Array) -> bool:
    """Return whether a ray crosses a triangle: whether it passes all three edges on their inner side."""
    a, b, c = _minus(_row(corners, 0), point), _minus(_row(corners, 1), point), _minus(_row(corners, 2), point)
    side = _dot(a, _cross(_minus(b, a), _minus(c, a)))
    turns = _dot(direction, _cross(a, b)), _dot(direction, _cross(b, c)), _dot(direction, _cross(c, a))
    return turns[0] * side > 0 and turns[1] * side > 0 and turns[2] * side > 0
