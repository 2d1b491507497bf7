"""Domains: a signed distance, a bounding box, and named boundary parts with outward normals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nodegen.compiled import compiled
from nodegen.nodes import Array, NodeError, Nodes, as_points

Parts = dict[str, tuple[Array, Array]]


class Domain(ABC):
    """A bounded region inside the box from `lower` to `upper`, each (dimension,)."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = np.atleast_1d(np.array(lower, float)), np.atleast_1d(np.array(upper, float))
        alike = self.lower.ndim == 1 and self.lower.shape == self.upper.shape and self.lower.size > 0
        if not (alike and np.isfinite([self.lower, self.upper]).all() and (self.lower < self.upper).all()):
            raise NodeError(f"lower={lower!r} and upper={upper!r} must be finite, equally long, and increasing")

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def rounding(self) -> float:
        """Points closer than this to the boundary lie on it."""
        return 1e-10 * float((self.upper - self.lower).max()) + 1e-14 * float(np.abs(self.upper).max())

    @abstractmethod
    def distance(self, points: Array) -> Array:
        """Signed distance (n,) from points (n, dimension) to the boundary; negative inside."""

    @abstractmethod
    def parts(self, points: Array) -> Parts:
        """For each boundary part, the indices of the points on it and the outward normals there."""

    def label(self, points: ArrayLike) -> Nodes:
        """Make nodes of your own points (n, dimension), finding those that lie on each boundary part."""
        array = as_points(points, "points", self.dimension)
        near = np.flatnonzero(np.abs(self.distance(array)) <= self.rounding)
        parts = self.parts(array[near])
        boundary = {name: near[indices] for name, (indices, _) in parts.items()}
        return Nodes(array, boundary, {name: normals for name, (_, normals) in parts.items()})


class Box(Domain):
    """A box in any dimension. Its faces are xmin, xmax, ymin, ymax, zmin, zmax, then x3min, x3max and so on."""

    @staticmethod
    def face(axis: int, side: int) -> str:
        """The name of the lower (side 0) or upper (side 1) face across an axis."""
        return ("xyz"[axis] if axis < 3 else f"x{axis}") + ("min", "max")[side]

    def distance(self, points: Array) -> Array:
        return np.maximum(self.lower - points, points - self.upper).max(axis=1)

    def parts(self, points: Array) -> Parts:
        parts, rounding = {}, self.rounding
        for axis in range(self.dimension):
            for side, end in enumerate((self.lower[axis], self.upper[axis])):
                indices = np.flatnonzero(np.abs(points[:, axis] - end) <= rounding)
                normals = np.zeros((len(indices), self.dimension))
                normals[:, axis] = 2 * side - 1
                parts[self.face(axis, side)] = indices, normals
        return parts


class Interval(Box):
    """The interval from `lower` to `upper`. Its ends are xmin and xmax."""

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__([lower], [upper])


class Polygon(Domain):
    """A polygon, convex or not, from its vertices (k, 2) in either direction, with polygonal `holes`.

    The outline is the part "outer", unless `names` gives one name for each edge (edge i starts at vertex i).
    The holes are "hole0", "hole1" and so on.
    """

    def __init__(
        self, vertices: ArrayLike, *, holes: Sequence[ArrayLike] = (), names: Sequence[str] | None = None
    ) -> None:
        rings = [_ring(ring) for ring in (vertices, *holes)]
        if names is not None and len(names) != len(rings[0]):
            raise NodeError(f"names has {len(names)} entries, but the outline has {len(rings[0])} edges")
        self.names = list(names or ["outer"] * len(rings[0]))
        self.names += [f"hole{number}" for number, ring in enumerate(rings[1:]) for _ in ring]
        self.starts = np.vstack(rings)
        self.ends = np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
        outward = np.concatenate([np.full(len(ring), np.sign(_area(ring))) for ring in rings])
        outward[len(rings[0]) :] *= -1
        along = self.ends - self.starts
        self.normals = along[:, ::-1] * [1, -1] * (outward / np.linalg.norm(along, axis=1))[:, None]
        super().__init__(rings[0].min(axis=0), rings[0].max(axis=0))
        for start, edge in zip(self.starts, along, strict=True):
            straddled = _cross(edge, self.starts - start) * _cross(edge, self.ends - start) < 0
            straddles = _cross(along, start - self.starts) * _cross(along, start + edge - self.starts) < 0
            apart = np.linalg.norm(self.starts - (start + edge), axis=1) > self.rounding
            if (straddled & straddles & apart).any():
                raise NodeError(f"vertices: the edge from {start} crosses another; outline and holes must not cross")
        if (self.distance((self.starts + self.ends) / 2 + 100 * self.rounding * self.normals) < 0).any():
            raise NodeError("holes must lie inside the outline and outside one another")

    def distance(self, points: Array) -> Array:
        return _polygon_distance(np.ascontiguousarray(points, dtype=float), self.starts, self.ends)

    def parts(self, points: Array) -> Parts:
        normals: dict[str, dict[int, Array]] = {name: {} for name in self.names}
        for edge, name in enumerate(self.names):
            gaps = _polygon_distance(points, self.starts[edge : edge + 1], self.ends[edge : edge + 1])
            for index in np.flatnonzero(np.abs(gaps) <= self.rounding).tolist():
                normals[name][index] = normals[name].get(index, 0) + self.normals[edge]  # a corner gets the bisector
        return {
            name: (np.array(list(found), dtype=int), _unit(np.reshape(list(found.values()), (-1, 2))))
            for name, found in normals.items()
        }


class Implicit(Domain):
    """Where a vectorised signed `distance` is negative, inside the box from `lower` to `upper`. One part: "surface"."""

    def __init__(self, distance: Callable[[Array], Array], lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self._distance = distance

    def distance(self, points: Array) -> Array:
        values = np.asarray(self._distance(points), dtype=float)
        if values.shape != (len(points),) or np.isnan(values).any():
            raise NodeError(f"distance must give one number for each of {len(points)} points, and no NaN")
        return values

    def gradient(self, points: Array) -> Array:
        """The gradient (n, dimension) of the distance."""
        step = 1e-6 * (self.upper - self.lower).max()
        shifts = step * np.eye(self.dimension)
        return np.column_stack([self.distance(points + s) - self.distance(points - s) for s in shifts]) / (2 * step)

    def project(self, points: Array) -> Array:
        """Move points onto the surface by Newton's method."""
        for _ in range(8):
            slope = self.gradient(points)
            points = points - slope * (self.distance(points) / np.maximum((slope**2).sum(axis=1), 1e-30))[:, None]
        return points

    def parts(self, points: Array) -> Parts:
        return {"surface": (np.arange(len(points)), _unit(self.gradient(points)))}


class Ball(Implicit):
    """A ball in any dimension. One part: "surface"."""

    def __init__(self, centre: ArrayLike, radius: float) -> None:
        if not 0 < radius < np.inf:
            raise NodeError(f"radius={radius} of a ball must be positive and finite")
        self.centre, self.radius = np.atleast_1d(np.array(centre, float)), radius
        super().__init__(self._from_sphere, self.centre - radius, self.centre + radius)

    def _from_sphere(self, points: Array) -> Array:
        return np.linalg.norm(points - self.centre, axis=1) - self.radius


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _area(ring: Array) -> float:
    return float(_cross(ring - ring[0], np.roll(ring, -1, axis=0) - ring[0]).sum() / 2)


def _ring(vertices: ArrayLike) -> Array:
    ring = as_points(vertices, "vertices", 2)
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]  # many formats repeat the first vertex
    if len(ring) < 3 or _area(ring) == 0:
        raise NodeError(f"vertices {ring.tolist()} enclose no area; give three or more, in order along the outline")
    return ring


@compiled
def _polygon_distance(points: Array, starts: Array, ends: Array) -> Array:
    distance = np.empty(len(points))
    for i in range(len(points)):
        nearest, sign = np.inf, 1.0
        for edge in range(len(starts)):
            x, y = points[i, 0] - starts[edge, 0], points[i, 1] - starts[edge, 1]
            dx, dy = ends[edge, 0] - starts[edge, 0], ends[edge, 1] - starts[edge, 1]
            along = min(1.0, max(0.0, (x * dx + y * dy) / (dx * dx + dy * dy)))
            nearest = min(nearest, (x - along * dx) ** 2 + (y - along * dy) ** 2)
            if (starts[edge, 1] > points[i, 1]) != (ends[edge, 1] > points[i, 1]) and x < dx * y / dy:
                sign = -sign
        distance[i] = sign * np.sqrt(nearest)
    return distance
