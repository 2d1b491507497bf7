"""Closed surfaces in space, on which a PDE can be posed."""

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, check_count, nearest
from nodegen.geometry.cells import simplices
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.sheets import Sheet
from nodegen.placement.scatter import boundary_points

_LEAST_POINTS = 100  # twice those of one local fit
_FIRST_RADIUS = 0.07  # of the domain's size
_COUNT_MISS, _COUNT_TRIES = 0.1, 4  # the radius is fitted until the count is this near, or so many times
_SAME_POINT = 1e-6  # of the spacing


class Surface:
    """The boundary of a `domain` of three dimensions. `Surface.from_points` makes one of a cloud of points.

    On it `laplacian` is the Laplace-Beltrami operator, and `D` gives the components of the tangential gradient.
    """

    dimension = 3

    def __init__(self, domain: Domain) -> None:
        if not isinstance(domain, Domain) or domain.dimension != 3:
            raise NodeError("a Surface needs a domain of three dimensions; for points, use Surface.from_points")
        self._domain: Domain | None = domain
        self._cloud: Nodes | None = None

    @staticmethod
    def from_points(points: ArrayLike) -> "Surface":
        """Make a smooth and closed surface from points (n, 3), which become its nodes. They need no normals."""
        array = as_points(points, "points", 3)
        check_count(len(array), _LEAST_POINTS)
        distances, others = nearest(array, array, 7)
        if (is_twice := distances[:, 1] <= _SAME_POINT * distances[:, -1]).any():
            raise NodeError(f"points {sorted(others[is_twice.argmax(), :2].tolist())} are the same; remove one")
        surface = object.__new__(Surface)
        surface._domain, surface._cloud = None, Nodes(array, sheet=Sheet(array))
        simplices(surface._cloud)  # raises if the surface has an edge or a hole
        return surface

    def nodes(self, count: int = 3000) -> Nodes:
        """Return about `count` evenly spread nodes; or, for a cloud of points, those points."""
        if self._cloud:
            return self._cloud
        assert self._domain
        check_count(count, _LEAST_POINTS)
        radius = _FIRST_RADIUS * self._domain.size
        points = boundary_points(self._domain, radius)
        for _ in range(_COUNT_TRIES):
            if abs(len(points) / count - 1) > _COUNT_MISS:
                radius *= np.sqrt(len(points) / count)
                points = boundary_points(self._domain, radius)
        return Nodes(points, sheet=Sheet(points, _normals(self._domain, points), self._domain))


def cloud_of(surface: Surface) -> Nodes | None:
    """Return the fixed nodes of a surface that was made from points, and otherwise None."""
    return surface._cloud


def _normals(domain: Domain, points: Array) -> Array:
    """Return the outward normals at boundary points. On a crease, that of one of its faces is taken."""
    contacts = domain.contacts(points, 2 * domain.rounding)
    normals = domain.feet(points)[1]
    normals[contacts.indices] = contacts.normals
    return normals
