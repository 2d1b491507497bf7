"""The base class of domains, and their unions, intersections and differences."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array, NodeError, as_points, nearest, unit
from nodegen.geometry.nodes import Nodes

Parts = dict[str, tuple[Array, Array]]  # for each boundary part, the indices of its points and their outward normals

# Of the domain's size: steps that are far above rounding, and far below any feature of the geometry.
SMALL_STEP = 1e-6  # central differences with it keep ten digits
TINY_STEP = 1e-7  # for asking what lies on either side of a face
NEWTON_STEPS = 12  # at most, to bring a point onto a surface

# How far from the boundary a user's point may lie and still be on it.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of the largest coordinate, for points in single precision
_PRINTED_ROUNDING = 1e-6  # of the domain's size, as six digits in a file leave it
_SHARE_OF_GAP = 0.05  # but never more than this share of the distance to its nearest neighbour

# A face of a combination is probed on both sides, at a point and on a ring around it.
_PROBE_RATIO = 30  # of the probes' height to the point's slack, and of the ring's radius to that height
_RING_PROBES = 8  # in three dimensions


class Walls(NamedTuple):
    """Flat pieces of the boundary: discs, which in two dimensions are segments.

    centres, normals: (k, dimension), the normals pointing out. radii: (k,).
    """

    centres: Array
    normals: Array
    radii: Array


class Contacts(NamedTuple):
    """The k incidences of points with smooth faces of a boundary. A point on an edge has one for each face.

    indices: (k,), of the points. names: (k,), of the faces' parts. normals: (k, dimension), outward.
    """

    indices: Array
    names: Array
    normals: Array

    @staticmethod
    def joined(several: "list[Contacts]") -> "Contacts":
        return Contacts(*map(np.concatenate, zip(*several, strict=True)))

    def parts(self, names: list[str]) -> Parts:
        """Group the contacts by part. Where faces of one part meet, the normal is their bisector."""
        parts = {}
        for name in names:
            indices, places = np.unique(self.indices[self.names == name], return_inverse=True)
            normals = np.zeros((len(indices), self.normals.shape[1]))
            np.add.at(normals, places, self.normals[self.names == name])
            parts[name] = indices, unit(normals)
        return parts


class Domain(ABC):
    """A bounded region inside the box from `lower` to `upper`, each (dimension,).

    `a | b` is the union of two, `a & b` their intersection and `a - b` their difference.
    """

    is_convex = False  # True only if it is known to be
    is_plain_data = True  # False if it holds a user's function, which cannot be saved
    new_names: dict[str, str] = {}  # from the parts' original names to those that `named` gave

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = np.atleast_1d(np.array(lower, float)), np.atleast_1d(np.array(upper, float))
        alike = self.lower.ndim == 1 and self.lower.shape == self.upper.shape and self.lower.size > 0
        if not (alike and np.isfinite([self.lower, self.upper]).all() and (self.lower < self.upper).all()):
            raise NodeError(f"lower={lower!r} and upper={upper!r} must be finite, equally long, and increasing")

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> float:
        """The longest side of the bounding box."""
        return float((self.upper - self.lower).max())

    @property
    def rounding(self) -> float:
        """The distance from the boundary within which a point lies that was computed to lie on it."""
        return 1e-13 * self.size + 1e-14 * float(np.abs([self.lower, self.upper]).max())

    @abstractmethod
    def distance(self, points: Array) -> Array:
        """Return the signed distance (n,) from points (n, dimension) to the boundary; negative inside."""

    def contains(self, points: Array) -> Array:
        """Return whether each point (n,) lies strictly inside."""
        return self.distance(points) < 0

    def is_deeper(self, points: Array, depths: Array) -> Array:
        """Return whether each point (n,) lies further inside than its entry of `depths` (n,)."""
        return self.depth(points) > depths

    def is_beyond(self, points: Array, distances: Array) -> Array:
        """Return whether each point (n,) lies further outside than its entry of `distances` (n,)."""
        return self.depth(points) < -distances

    def depth(self, points: Array) -> Array:
        """Return how far inside points lie (n,). Near the boundary it is a true length, even if `distance` is not."""
        return -self.distance(points)

    def gradient(self, points: Array) -> Array:
        """Return the gradient (n, dimension) of `distance`, by central differences."""
        step = SMALL_STEP * self.size
        shifts = step * np.eye(self.dimension)
        return np.column_stack([self.distance(points + s) - self.distance(points - s) for s in shifts]) / (2 * step)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Project points onto the boundary by Newton's method. Return them, and whether each (n,) converged."""
        points = points.copy()
        moving = np.arange(len(points))
        for _ in range(NEWTON_STEPS):
            slope = self.gradient(points[moving])
            steepness = np.maximum(np.linalg.norm(slope, axis=1), 1e-150)
            miss = np.clip(self.distance(points[moving]) / steepness, -self.size, self.size)
            points[moving] -= slope * (miss / steepness)[:, None]
            moving = moving[np.abs(miss) > self.rounding]
            if len(moving) == 0:
                break
        return points, ~np.isin(np.arange(len(points)), moving)

    def feet(self, points: Array) -> tuple[Array, Array]:
        """Return the nearest boundary points and the outward normals there. A normal is 0 if its projection failed."""
        feet, has_arrived = self.project(points)
        return feet, has_arrived[:, None] * unit(self.gradient(feet))

    def parts(self, points: Array) -> Parts:
        """Return, for each boundary part, the indices of the given boundary points on it and their outward normals."""
        return self._named_parts(points, np.full(len(points), self.rounding + _PRINTED_ROUNDING * self.size))

    @property
    def part_names(self) -> list[str]:
        return list(dict.fromkeys(self.new_names.get(name, name) for name in self._own_names))

    @property
    def _own_names(self) -> list[str]:
        return list(self.parts_within(self.lower[None], np.zeros(1)))

    def named(self, name: str | None = None, /, **new_names: str) -> Self:
        """Return a copy whose whole boundary is one part `name`, or whose parts are renamed, as by `xmin="inlet"`."""
        for old in new_names.keys() - set(self.part_names):
            raise NodeError(f"there is no part {old!r} to rename; the parts are {', '.join(self.part_names)}")
        if not all(isinstance(each, str) and each for each in (*new_names.values(), "x" if name is None else name)):
            raise NodeError("the name of a part must be text")
        renamed = copy.copy(self)
        present = {own: self.new_names.get(own, own) for own in self._own_names}
        renamed.new_names = {own: new_names.get(now, name or now) for own, now in present.items()}
        return renamed

    def contacts(self, points: Array, slack: Array | float | None = None) -> Contacts:
        """Return the faces that lie within `slack` of each point: a number or (n,), by default the rounding."""
        slack = np.full(len(points), self.rounding if slack is None else slack)
        near = np.flatnonzero(self._may_touch(points, slack))
        found = self._own_contacts(points[near], slack[near])
        names = np.array([self.new_names.get(name, name) for name in found.names], dtype=object)
        return Contacts(near[found.indices], names, found.normals)

    def _may_touch(self, points: Array, slack: Array) -> Array:
        """Return which points (n,) are near enough to the boundary to be searched for contacts."""
        return np.abs(self.depth(points)) <= slack

    def _own_contacts(self, points: Array, slack: Array) -> Contacts:
        """Return the contacts under the parts' original names. By default each part is one smooth face."""
        parts = self.parts_within(points, slack).items()
        return Contacts.joined([Contacts(on, np.full(len(on), name, object), normals) for name, (on, normals) in parts])

    def _named_parts(self, points: Array, slack: Array) -> Parts:
        if not self.new_names:
            return self.parts_within(points, slack)
        return self.contacts(points, slack).parts(self.part_names)

    def __or__(self, other: "Domain") -> "Domain":
        return Combination(self, "|", other) if isinstance(other, Domain) else NotImplemented

    def __and__(self, other: "Domain") -> "Domain":
        return Combination(self, "&", other) if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: "Domain") -> "Domain":
        return Combination(self, "-", other) if isinstance(other, Domain) else NotImplemented

    @abstractmethod
    def parts_within(self, points: Array, slack: Array) -> Parts:
        """Return, for each original part, the indices of the points within `slack` (n,) of it and their normals."""

    def walls(self) -> Walls | None:
        """Return the boundary as flat pieces, for tests of visibility; None if it is not known in that form."""
        return None

    def label(self, points: ArrayLike) -> Nodes:
        """Make nodes of your own points (n, dimension), finding those that lie on each boundary part.

        A point may miss the boundary by the rounding of single precision, or of six printed digits.
        """
        array = as_points(points, "points", self.dimension)
        slack = self.rounding + _PRINTED_ROUNDING * self.size
        if (array == array.astype(np.float32)).all():
            slack += _SINGLE_ROUNDING * float(np.abs(array).max(initial=0))
        misses = np.abs(self.depth(array))
        near = np.flatnonzero(misses <= slack)
        slacks = np.full(len(near), slack)
        if len(near) and len(array) > 1:
            gaps = nearest(array, array[near], 2)[0][:, 1]
            slacks = np.clip(_SHARE_OF_GAP * gaps, self.rounding, slack)
        is_on = misses[near] <= slacks
        return self.labelled(array, near[is_on], slacks[is_on])

    def labelled(self, points: Array, on_boundary: Array, slack: Array | float) -> Nodes:
        """Make nodes of points, of which those with the indices `on_boundary` lie within `slack` of the boundary."""
        parts = self._named_parts(points[on_boundary], np.full(len(on_boundary), slack))
        boundary = {name: on_boundary[indices] for name, (indices, _) in parts.items()}
        return Nodes(points, boundary, {name: normals for name, (_, normals) in parts.items()}, domain=self)


class Combination(Domain):
    """The domain `first | second`, `first & second` or `first - second`. Each boundary part keeps its name."""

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
        """The uncombined domains that this one is made of."""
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
        """Leave out the parts that have no points, such as a face that lies inside a union."""
        return {name: part for name, part in super()._named_parts(points, slack).items() if len(part[0])}

    def _own_contacts(self, points: Array, slack: Array) -> Contacts:
        """Return the contacts with either operand whose face has the domain behind it and nothing in front of it.

        So a face that both operands share counts once, or not at all if it is a seam between them.
        """
        second = self.second.contacts(points, slack)
        if self.operation == "-":
            second = second._replace(normals=-second.normals)
        indices, names, normals = Contacts.joined([self.first.contacts(points, slack), second])
        height = _PROBE_RATIO * np.maximum(slack[indices], self.rounding)[:, None]
        is_boundary = np.zeros(len(indices), dtype=bool)
        for direction in [np.zeros_like(normals), *_ring_around(normals)]:
            beside = points[indices] + _PROBE_RATIO * height * direction
            is_solid_behind = self.depth(beside - height * normals) > height[:, 0] / 2
            is_empty_in_front = self.depth(beside + height * normals) < -height[:, 0] / 2
            is_boundary |= is_solid_behind & is_empty_in_front
        return Contacts(indices[is_boundary], names[is_boundary], normals[is_boundary])


def tangents(normals: Array) -> Array:
    """Return two unit tangents (m, 3, 2) that form a right-handed frame with each unit normal (m, 3)."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    return np.stack([first, np.cross(normals, first)], axis=2)


def _ring_around(normals: Array) -> list[Array]:
    """Return unit tangents, each (k, dimension), that are evenly spread around the normals."""
    if normals.shape[1] < 3:
        return [normals[:, ::-1] * turn for turn in ([1, -1], [-1, 1]) if normals.shape[1] == 2]
    frames, angles = tangents(normals), 2 * np.pi * (np.arange(_RING_PROBES) + 0.5) / _RING_PROBES
    return [frames @ [np.cos(angle), np.sin(angle)] for angle in angles]
