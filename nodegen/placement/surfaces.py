"""Closed surfaces in space, on which a PDE can be posed."""

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, check_count, nearest
from nodegen.geometry.cells import simplices
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.sheets import Sheet
from nodegen.placement.scatter import boundary_points

_LEAST_POINTS = 100
_FIRST_RADIUS = 0.07  # of the domain's size
_COUNT_MISS, _COUNT_TRIES = 0.1, 4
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
        """From points (n, 3) on a smooth and closed surface, which become the nodes. They need no normals."""
        array = as_points(points, "points", 3)
        check_count(len(array), _LEAST_POINTS)
        distances, others = nearest(array, array, 7)
        if (is_twice := distances[:, 1] <= _SAME_POINT * distances[:, -1]).any():
            raise NodeError(f"points {sorted(others[is_twice.argmax(), :2].tolist())} are the same; remove one")
        surface = object.__new__(Surface)
        surface._domain, surface._cloud = None, Nodes(array, sheet=Sheet(array))
        simplices(surface._cloud)  # which finds any edge or hole
        return surface

    def nodes(self, count: int = 3000) -> Nodes:
        """About so many, evenly spread; of a cloud, its own points."""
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
    """Its nodes, if they cannot be placed anew."""
    return surface._cloud


def _normals(domain: Domain, points: Array) -> Array:
    """On a crease, that of one face."""
    contacts = domain.contacts(points, np.full(len(points), 2 * domain.rounding))
    normals = domain.feet(points)[1]
    normals[contacts.indices] = contacts.normals
    return normals
