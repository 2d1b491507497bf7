"""The singular functions of a solid's re-entrant edges, which the stencils beside them differentiate exactly.

Each is Im(c z^λ), where z is the complex offset from the edge's line, in the plane across it.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from nodegen.arrays import Array
from rbffd.space.basis import Functionals, Singular

_CANDIDATES = 16  # the nearest nodes on edges, among which a stencil finds its edges
_MOST_EDGES = 2
_SAME_EDGE = 0.7  # the cosine between the bisectors at two nodes
_VOID_SHARE = 0.8  # of the angle from a face to the branch cut; a node further round belongs to another wall
_ON_THE_EDGE = 1e-3  # of a stencil's radius
_BEYOND_END = 0.05  # of a stencil's radius


@dataclass(frozen=True, eq=False)
class EdgeFunctions:
    """One singular function for each of k nodes on an edge.

    points: (k, 3), those nodes.
    frames: (k, 3), such that z = frame · offset is real and positive along the bisector.
    angles: (k,), the solid's angle at the edge. factors, powers: (k,), c and λ.
    extents: (k, 2), how far the edge runs from its node, along the cross product of Re frame and Im frame.
    """

    points: Array
    frames: Array
    angles: Array
    factors: Array
    powers: Array
    extents: Array

    def on(self, sites: Array, stencils: Array, asked: Functionals, degree: int, count: int) -> Singular | None:
        """Return, for each stencil (m, size) of sites, the functions of up to `count` edges that pass through it.

        Derivatives beyond the first get none.
        """
        if max(map(sum, asked.derivatives)) > 1:
            return None
        radii = np.sqrt(((sites[stencils] - asked.centres[:, None]) ** 2).sum(axis=2).max(axis=1))
        distances, candidates = self._tree.query(asked.centres, _CANDIDATES, distance_upper_bound=radii.max())
        is_left, candidates = distances < radii[:, None], np.minimum(candidates, len(self.points) - 1)
        (total, size), (_, targets, _, operators, _) = stencils.shape, asked.mix.shape
        at_nodes: list[Array] = []
        applied: list[Array] = []
        while len(at_nodes) < min(count, _MOST_EDGES) and len(rows := np.flatnonzero(is_left.any(axis=1))):
            own = self._of(candidates[rows, is_left[rows].argmax(axis=1)])
            is_left[rows] &= np.einsum("mkd,md->mk", self.frames.real[candidates[rows]], own.frames.real) < _SAME_EDGE
            at_nodes.append(np.zeros((total, size)))
            applied.append(np.zeros((total, targets * operators)))
            at_nodes[-1][rows], applied[-1][rows] = own._sampled(sites[stencils[rows]], asked.of(rows), radii[rows])
        return Singular(np.stack(at_nodes, axis=1), np.stack(applied, axis=2)) if at_nodes else None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _of(self, some: Array) -> "EdgeFunctions":
        return EdgeFunctions(*(getattr(self, field.name)[some] for field in fields(self)))

    def _sampled(self, nodes: Array, asked: Functionals, radii: Array) -> tuple[Array, Array]:
        """Return each function at its stencil's nodes (k, size, 3) and under its functionals, or 0 where it fails."""
        z = self._across(nodes)
        furthest_round = np.where(np.abs(z) > _ON_THE_EDGE * radii[:, None], np.abs(np.angle(z)), 0).max(axis=1)
        along = ((asked.centres - self.points) * np.cross(self.frames.real, self.frames.imag)).sum(axis=1)
        holds = furthest_round < self.angles / 2 + _VOID_SHARE * (np.pi - self.angles / 2)
        holds &= np.abs(along - np.clip(along, *self.extents.T)) < _BEYOND_END * radii
        values = (self.factors[:, None] * z ** self.powers[:, None]).imag
        scales = holds / np.abs(values).max(axis=1)

        z = self._across(asked.at.reshape(len(nodes), -1, 3))
        power = (scales * self.factors)[:, None] * z ** self.powers[:, None]
        slope = self.powers[:, None] * power / np.where(np.abs(z) > _ON_THE_EDGE * radii[:, None], z, np.inf)
        derivatives = [
            slope * self.frames[:, orders.index(1), None] if any(orders) else power for orders in asked.derivatives
        ]
        sampled = np.stack(derivatives, axis=2).imag.reshape(*asked.at.shape[:3], len(derivatives))
        return scales[:, None] * values, np.einsum("mtqk,mtqok->mto", sampled, asked.mix).reshape(len(nodes), -1)

    def _across(self, points: Array) -> Array:
        """Return z (k, n) for each function at its own points (k, n, 3)."""
        return np.einsum("knd,kd->kn", points - self.points[:, None], self.frames)
