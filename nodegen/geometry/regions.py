"""The regions into which materials divide a domain, and the nodes of each region.

A point of an interface has one node for each region that meets there. These "twins" are moved very slightly into their
own regions, so that the position of a node always tells its region.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes

INTERFACE = "(interface)"  # the name of the boundary part that a region shares with others

_reference_point: ContextVar[Array | None] = ContextVar("reference", default=None)


@contextmanager
def as_if_at(point: Array | None) -> Iterator[None]:
    """Treat all points as lying in the region of `point`, since quadrature points may cross a curved interface."""
    token = _reference_point.set(point)
    try:
        yield
    finally:
        _reference_point.reset(token)


def membership(materials: Sequence[Domain], points: Array) -> Array:
    """Return whether each point lies in each material or on its boundary, as (n, materials)."""
    asked = points if (reference := _reference_point.get()) is None else reference[None]
    found = np.array([each.depth(asked) >= -2 * each.rounding for each in materials], dtype=bool).T
    return np.broadcast_to(found, (len(points), len(materials)))


@dataclass(frozen=True, eq=False)
class Regions:
    """The division of a node set into regions, each of which lies in one combination of materials.

    materials: their domains; empty if they could not be saved.
    codes: (regions, materials), whether each region lies in each material.
    points, labels: (n, dimension) and (n,), the nodes and the region of each.
    twins: (k,), the indices of the nodes on interfaces.
    places: (k,), a number that the twins of one point share. The twin whose region has the widest angle comes first.
    normals: (k, dimension), out of each twin's region.
    is_smooth: (k,), whether exactly two regions meet at the twin, and not in a corner.
    """

    materials: tuple[Domain, ...]
    codes: Array
    points: Array
    labels: Array
    twins: Array
    places: Array
    normals: Array
    is_smooth: Array

    def __getstate__(self) -> dict[str, Any]:
        is_plain = all(each.is_plain_data for each in self.materials)
        return {name: vars(self)[name] for name in self.__annotations__} | ({} if is_plain else {"materials": ()})

    def of_points(self, points: Array, domain: Domain | None) -> Array:
        """Return the region (m,) of each point: its nearest node's, or beside an interface that of its materials."""
        if (reference := _reference_point.get()) is not None:
            return np.full(len(points), self.labels[self._tree.query(reference)[1]])
        distances, closest = self._tree.query(points)
        labels = self.labels[closest]
        uncertain = np.flatnonzero(self._is_beside_interface[closest] & (distances > 0))
        if self.materials and domain and len(uncertain):
            uncertain = uncertain[domain.depth(points[uncertain]) >= 0]
            matches = (membership(self.materials, points[uncertain])[:, None] == self.codes).all(axis=2)
            labels[uncertain] = np.where(matches.any(axis=1), matches.argmax(axis=1), labels[uncertain])
        return labels

    def split(self, nodes: Nodes) -> list[tuple[Array, Nodes]]:
        """Return for each region the indices of its nodes, and those nodes with the region's boundary and domain."""
        if "_split" not in vars(self):
            vars(self)["_split"] = [self._region(nodes, region) for region in range(len(self.codes))]
        return vars(self)["_split"]

    def _region(self, nodes: Nodes, region: int) -> tuple[Array, Nodes]:
        is_own = self.labels == region
        numbers = np.cumsum(is_own) - 1
        parts, normals = {**nodes.boundary, INTERFACE: self.twins}, {**nodes.normals, INTERFACE: self.normals}
        domain = nodes.domain if self.materials else None
        for material, is_inside in zip(self.materials, self.codes[region], strict=False):
            domain = domain and (domain & material if is_inside else domain - material)
        own_parts = {name: numbers[part[is_own[part]]] for name, part in parts.items()}
        own_normals = {name: each[is_own[parts[name]]] for name, each in normals.items()}
        return np.flatnonzero(is_own), Nodes(nodes.points[is_own], own_parts, own_normals, domain=domain)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def _is_beside_interface(self) -> Array:
        around = self._tree.query(self.points[self.twins], min(3 ** self.points.shape[1], len(self.points)))[1]
        return np.isin(np.arange(len(self.points)), around)
