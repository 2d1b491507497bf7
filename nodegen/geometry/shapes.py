"""Boxes, balls, and domains that are given by a signed distance function."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, unit
from nodegen.geometry.domains import Domain, Parts


class Box(Domain):
    """A box in any dimension. Its faces are xmin, xmax, ymin, ymax, zmin, zmax, then x3min, x3max and so on."""

    is_convex = True

    @staticmethod
    def face(axis: int, side: int) -> str:
        """Return the name of the lower (side 0) or upper (side 1) face across an axis."""
        return ("xyz"[axis] if axis < 3 else f"x{axis}") + ("min", "max")[side]

    def distance(self, points: Array) -> Array:
        return np.maximum(self.lower - points, points - self.upper).max(axis=1)

    def parts_within(self, points: Array, slack: Array) -> Parts:
        parts = {}
        for axis in range(self.dimension):
            for side, end in enumerate((self.lower[axis], self.upper[axis])):
                indices = np.flatnonzero(np.abs(points[:, axis] - end) <= slack)
                normals = np.zeros((len(indices), self.dimension))
                normals[:, axis] = 2 * side - 1
                parts[self.face(axis, side)] = indices, normals
        return parts


class Interval(Box):
    """The interval from `lower` to `upper`. Its ends are xmin and xmax."""

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__([lower], [upper])


class Implicit(Domain):
    """The points where `distance` is negative, which must all lie in the box from `lower` to `upper`.

    `distance` maps points (n, dimension) to (n,), and need not be a true distance. The boundary is one part, "surface".
    """

    is_plain_data = False

    def __init__(self, distance: Callable[[Array], Array], lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self._distance = distance

    def distance(self, points: Array) -> Array:
        given = np.asarray(self._distance(points))
        if given.dtype == bool:
            raise NodeError("distance must give numbers that are negative inside the domain, and not True or False")
        values = given.astype(float, copy=False)
        if values.shape != (len(points),) or np.isnan(values).any():
            raise NodeError(f"distance must give one number for each of {len(points)} points, and no NaN")
        return values

    def depth(self, points: Array) -> Array:
        return -self.distance(points) / np.maximum(np.linalg.norm(self.gradient(points), axis=1), 1e-300)

    def parts_within(self, points: Array, slack: Array) -> Parts:
        return {"surface": (np.arange(len(points)), unit(self.gradient(points)))}


class Ball(Implicit):
    """A ball in any dimension. Its boundary is one part, "surface"."""

    is_convex = True
    is_plain_data = True

    def __init__(self, centre: ArrayLike, radius: float) -> None:
        if not 0 < radius < np.inf:
            raise NodeError(f"radius={radius} of a ball must be positive and finite")
        self.centre, self.radius = np.atleast_1d(np.array(centre, float)), radius
        super().__init__(self._distance_to_sphere, self.centre - radius, self.centre + radius)

    def _distance_to_sphere(self, points: Array) -> Array:
        return np.linalg.norm(points - self.centre, axis=1) - self.radius

    def gradient(self, points: Array) -> Array:
        return unit(points - self.centre)
