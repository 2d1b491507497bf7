"""The regions into which materials divide a domain, and the nodes of each.

A place on an interface has one node for each region that meets there. These twins are moved a hair into their own
regions, so that the position of a point always tells its region.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes

INTERFACE = "(interface)"  # the boundary part of a region that it shares with others
HAIR = 100  # times the domain's rounding

_chosen: ContextVar[Array | None] = ContextVar("chosen", default=None)


@contextmanager
def as_if_at(point: Array | None) -> Iterator[None]:
    """Every point counts as lying in the region of this one, as a quadrature beside a curved interface needs."""
    token = _chosen.set(point)
    try:
        yield
    finally:
        _chosen.reset(token)


def membership(materials: Sequence[Domain], points: Array) -> Array:
    """Whether (n, materials) each point lies in each, or on its boundary."""
    asked = points if (chosen := _chosen.get()) is None else chosen[None]
    found = np.array([each.depth(asked) >= -2 * each.rounding for each in materials], dtype=bool).T
    return np.broadcast_to(found, (len(points), len(materials)))


@dataclass(frozen=True, eq=False)
class Regions:
    """materials: their domains; empty if they were not saved. codes: (regions, materials), which each region lies in.

    points, labels: (n, dimension) and (n,), the nodes and the region of each.
    twins: (k,), the nodes on interfaces. places: (k,), the same number for those of one place, widest region first.
    normals: (k, dimension), out of their own regions. is_smooth: (k,), whether just two meet there, and in no corner.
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
        """The region (m,) of each. That of the nearest node serves, unless that lies on an interface."""
        if (chosen := _chosen.get()) is not None and len(points) != 1:
            return self.of_points(chosen[None], domain).repeat(len(points))
        distances, closest = self._tree.query(points if chosen is None else chosen[None])
        labels = self.labels[closest]
        uncertain = np.flatnonzero(self._is_beside_interface[closest] & (distances > 0))
        if self.materials and domain and len(uncertain) and chosen is None:
            uncertain = uncertain[domain.depth(points[uncertain]) >= 0]
            matches = (membership(self.materials, points[uncertain])[:, None] == self.codes).all(axis=2)
            labels[uncertain] = np.where(matches.any(axis=1), matches.argmax(axis=1), labels[uncertain])
        return labels

    def split(self, nodes: Nodes) -> list[tuple[Array, Nodes]]:
        """For each region, the indices of its nodes, and those nodes with its own boundary and domain."""
        if "_split" not in vars(self):
            vars(self)["_split"] = [self._one(nodes, region) for region in range(len(self.codes))]
        return vars(self)["_split"]

    def _one(self, nodes: Nodes, region: int) -> tuple[Array, Nodes]:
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
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    @cached_property
    def _is_beside_interface(self) -> Array:
        around = self._tree.query(self.points[self.twins], min(3 ** self.points.shape[1], len(self.points)))[1]
        return np.isin(np.arange(len(self.points)), around)
