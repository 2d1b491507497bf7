"""Domains inside a closed surface of triangles."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, check_count, unit
from nodegen.geometry.domains import TINY_STEP, Contacts, Parts
from nodegen.geometry.polygon import SHARP_TURN
from nodegen.geometry.shapes import Implicit
from nodegen.geometry.shells import SAME_VERTEX, closed_surface
from nodegen.geometry.spacing import Radius, radii
from nodegen.geometry.stl import read_stl
from nodegen.geometry.triangles import Triangles, edges_of, outward_normals, rotated, triangle_areas
from nodegen.paths import PathLike, import_meshio

_NORMAL_DECIMALS = 6  # decimals in which the normals of one flat face agree
_CREASE_TURN = 1.5 * SHARP_TURN  # between triangles; coarse meshes of curved surfaces turn by more than outlines do


class Polyhedron(Implicit):
    """The inside of a closed surface: `vertices` (n, 3), and `triangles` (m, 3) of their indices, in any orientation.

    Its boundary is one part, "surface". An edge at which the surface turns by over 30° stays sharp. Bodies that touch
    or overlap are united, and a shell inside another is a cavity.
    """

    is_plain_data = True

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        given, indices = as_points(vertices, "vertices", 3), np.asarray(triangles)
        is_table = indices.dtype.kind in "iu" and indices.ndim == 2 and indices.shape[1] == 3 and len(indices) > 3
        if not (is_table and indices.min() >= 0 and indices.max() < len(given)):
            raise NodeError("triangles must be four or more rows of three indices of vertices")
        self._set_surface(*closed_surface(given, indices))

    def _set_surface(self, vertices: Array, triangles: Array) -> None:
        self.vertices, self.triangles, corners = vertices, triangles, vertices[triangles]
        super().__init__(self._signed_distance, corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))
        self._tree = Triangles.of(corners)
        self._normals = outward_normals(self._tree, self._tree.corners, self.size)

    @staticmethod
    def read(path: PathLike) -> "Polyhedron":
        """Read a polyhedron from an STL file, or from any other file of triangles that meshio reads."""
        if str(path).lower().endswith(".stl"):
            corners, solids = read_stl(path)
            vertices = as_points(corners.reshape(-1, 3), f"{path}: the list of vertices")
            return of_closed_surface(*closed_surface(vertices, np.arange(len(vertices)).reshape(-1, 3), solids))
        meshio = import_meshio()
        try:
            with open(path, "rb"), np.errstate(all="ignore"):
                mesh = meshio.read(path)
        except OSError:
            raise
        except (Exception, SystemExit) as problem:  # meshio exits when no reader will take a file
            raise NodeError(f"{path} cannot be read as a mesh: {problem}") from None
        if "triangle" not in mesh.cells_dict:
            raise NodeError(f"{path} holds no triangles")
        return Polyhedron(mesh.points, mesh.cells_dict["triangle"])

    def _signed_distance(self, points: Array) -> Array:
        distances = np.linalg.norm(points - self._tree.nearest(points)[0], axis=1)
        return np.where(self._tree.enclose(points), -distances, distances)

    def depth(self, points: Array) -> Array:
        return -self.distance(points)

    def contains(self, points: Array) -> Array:
        return self._tree.enclose(points)

    def is_deeper(self, points: Array, depths: Array) -> Array:
        """Search only the triangles within each depth, which is quicker than finding the distance."""
        is_clear = self._tree.nearest(points, depths)[1] < 0
        is_clear[is_clear] = self._tree.enclose(points[is_clear])
        return is_clear

    def is_beyond(self, points: Array, distances: Array) -> Array:
        is_clear = self._tree.nearest(points, distances)[1] < 0
        is_clear[is_clear] = ~self._tree.enclose(points[is_clear])
        return is_clear

    def gradient(self, points: Array) -> Array:
        feet, which = self._tree.nearest(points)
        is_on = np.linalg.norm(points - feet, axis=1) < TINY_STEP * self.size
        away = np.where(self._tree.enclose(points), -1, 1)[:, None] * unit(points - feet)
        return np.where(is_on[:, None], self._normals[which], away)

    def project(self, points: Array) -> tuple[Array, Array]:
        return self._tree.nearest(points)[0], np.ones(len(points), dtype=bool)

    def feet(self, points: Array) -> tuple[Array, Array]:
        feet, which = self._tree.nearest(points)
        return feet, self._normals[which]

    def main_normals(self, points: Array) -> Array:
        """Return the area-weighted mean normal (n, 3) of the triangles that each point lies on."""
        indices, which = self._tree.touching(points, np.full(len(points), SAME_VERTEX * self.size)).T
        sums = np.zeros_like(points)
        np.add.at(sums, indices, triangle_areas(self._tree.corners[which])[:, None] * self._normals[which])
        return unit(sums)

    def facets(self, longest: Radius) -> tuple[Array, Array]:
        """Return the triangles (k, 3, 3), bisected until no edge exceeds `longest`, and their normals (k, 3)."""
        corners, normals, done = self._tree.corners, self._normals, []
        while len(corners):
            check_count(len(corners), least=0)
            lengths = np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1), axis=2)
            is_small = lengths.max(axis=1) <= radii(longest, corners.mean(axis=1))
            done.append((corners[is_small], normals[is_small]))
            apex, left, right = rotated(corners, lengths.argmax(axis=1))[~is_small].swapaxes(0, 1)
            middle = (left + right) / 2
            corners = np.vstack([np.stack([apex, left, middle], axis=1), np.stack([apex, middle, right], axis=1)])
            normals = np.tile(normals[~is_small], (2, 1))
        return np.vstack([each for each, _ in done]), np.vstack([each for _, each in done])

    def parts_within(self, points: Array, slack: Array) -> Parts:
        return self._own_contacts(points, slack).parts(["surface"])

    def _may_touch(self, points: Array, slack: Array) -> Array:
        """Keep all points, since the search for contacts is cheaper than the distance."""
        return np.ones(len(points), dtype=bool)

    def _own_contacts(self, points: Array, slack: Array) -> Contacts:
        indices, which = self._tree.touching(points, slack).T
        faces = np.column_stack([indices, self._normals[which].round(_NORMAL_DECIMALS) + 0.0])
        _, firsts = np.unique(faces, axis=0, return_index=True)
        return Contacts(indices[firsts], np.full(len(firsts), "surface", object), self._normals[which[firsts]])

    @cached_property
    def creases(self) -> list[Array]:
        """The polylines (k, 3) of sharp edges. Each runs from corner to corner, or is a closed loop."""
        normals = np.repeat(outward_normals(self._tree, self.vertices[self.triangles], self.size), 3, axis=0)
        edges = edges_of(self.triangles)
        order = np.lexsort(edges.T)
        one, other = order[::2], order[1::2]
        cosines = (normals[one] * normals[other]).sum(axis=1)
        has_area = normals[one].any(axis=1) & normals[other].any(axis=1)
        sharp = np.unique(edges[one[has_area & (cosines < np.cos(_CREASE_TURN))]], axis=0)
        return [self.vertices[line] for line in _polylines(sharp, self.vertices)]


def of_closed_surface(vertices: Array, triangles: Array) -> Polyhedron:
    """Make a polyhedron of a surface that `closed_surface` has already repaired."""
    polyhedron = object.__new__(Polyhedron)
    polyhedron._set_surface(vertices, triangles)
    return polyhedron


def _polylines(edges: Array, vertices: Array) -> list[list[int]]:
    """Join edges (k, 2) into polylines, through each vertex at which exactly two meet and turn little."""
    around: dict[int, set[int]] = {}
    for start, end in edges.tolist():
        around.setdefault(start, set()).add(end)
        around.setdefault(end, set()).add(start)

    def is_corner(vertex: int) -> bool:
        directions = unit(vertices[list(around[vertex])] - vertices[vertex])
        return len(directions) != 2 or directions[0] @ directions[1] > -np.cos(_CREASE_TURN)

    corners = set(filter(is_corner, around))
    lines = []
    for start in [*sorted(corners), *around]:
        while around[start]:
            line = [start]
            while len(line) == 1 or (line[-1] not in corners and line[-1] != start):
                line.append(around[line[-1]].pop())
                around[line[-1]].remove(line[-2])
            lines.append(line)
    return lines
