"""Unions, intersections and differences of domains."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nodegen.domains import Contacts, Domain, Parts
from nodegen.nodes import Array, NodeError

# A face is probed on both sides at this many times a point's slack, and this many times that to the side of the point.
_ACROSS, _ALONG = 30, 30
_TANGENTS = 8  # directions of those probes in three dimensions


class Combination(Domain):
    """`first | second`, `first & second` or `first - second`. Each part of the boundary keeps its name."""

    def __init__(self, first: Domain, operation: str, second: Domain) -> None:
        if first.dimension != second.dimension or first.dimension > 3:
            dimensions = f"{first.dimension} and {second.dimension}"
            raise NodeError(f"domains of dimension {dimensions} cannot be combined; both need the same, up to 3")
        self.first, self.operation, self.second = first, operation, second
        self.is_convex = operation == "&" and first.is_convex and second.is_convex
        self.is_plain_data = first.is_plain_data and second.is_plain_data
        lower, upper = first.lower, first.upper
        if operation == "|":
            lower, upper = np.minimum(lower, second.lower), np.maximum(upper, second.upper)
        elif operation == "&":
            lower, upper = np.maximum(lower, second.lower), np.minimum(upper, second.upper)
        if (lower >= upper).any():
            raise NodeError("the intersection is empty, since the domains do not overlap")
        super().__init__(lower, upper)

    @cached_property
    def pieces(self) -> list[Domain]:
        """The plain domains that it is made of."""
        sides = (self.first, self.second)
        return [piece for side in sides for piece in (side.pieces if isinstance(side, Combination) else [side])]

    @property
    def rounding(self) -> float:
        return max(super().rounding, self.first.rounding, self.second.rounding)

    def distance(self, points: Array) -> Array:
        return self._joined(lambda domain: domain.distance(points))

    def depth(self, points: Array) -> Array:
        return -self._joined(lambda domain: -domain.depth(points))

    def _joined(self, distance: Callable[[Domain], Array]) -> Array:
        first, second = distance(self.first), distance(self.second)
        if self.operation == "|":
            return np.minimum(first, second)
        return np.maximum(first, second if self.operation == "&" else -second)

    @property
    def _own_names(self) -> list[str]:
        return list(dict.fromkeys(self.first.part_names + self.second.part_names))

    def parts_within(self, points: Array, slack: Array) -> Parts:
        return self._own_contacts(points, slack).parts(self._own_names)

    def _named_parts(self, points: Array, slack: Array) -> Parts:
        """Without those that the combination has swallowed."""
        return {name: part for name, part in super()._named_parts(points, slack).items() if len(part[0])}

    def _own_contacts(self, points: Array, slack: Array) -> Contacts:
        """Those with either side whose face has the domain behind it, and not before it, at or right beside the point.

        So faces that two sides share count once, or not at all if they are a seam between them.
        """
        second = self.second.contacts(points, slack)
        if self.operation == "-":
            second = second._replace(normals=-second.normals)
        indices, names, normals = Contacts.joined([self.first.contacts(points, slack), second])
        across = _ACROSS * np.maximum(slack[indices], self.rounding)[:, None]
        is_boundary = np.zeros(len(indices), dtype=bool)
        for tangents in _tangents(normals):
            beside = points[indices] + _ALONG * across * tangents
            is_behind = self.depth(beside - across * normals) > across[:, 0] / 2
            is_boundary |= is_behind & (self.depth(beside + across * normals) < -across[:, 0] / 2)
        return Contacts(indices[is_boundary], names[is_boundary], normals[is_boundary])


def _tangents(normals: Array) -> list[Array]:
    """Zero, and unit vectors (k, dimension) all around each normal."""
    zero = np.zeros_like(normals)
    if normals.shape[1] == 1:
        return [zero]
    if normals.shape[1] == 2:
        return [zero, normals[:, ::-1] * [1, -1], normals[:, ::-1] * [-1, 1]]
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(normals, first)
    angles = 2 * np.pi * (np.arange(_TANGENTS) + 0.5) / _TANGENTS
    return [zero, *(np.cos(angle) * first + np.sin(angle) * second for angle in angles)]
