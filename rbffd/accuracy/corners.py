"""Corners of a plane domain, at which a solution may behave as a power of the distance.

Between sides that meet at the angle ω that power is π / ω, or π / 2ω where a Dirichlet condition meets a flux.
It holds for the Laplacian; for other operators it is a guess, which only decides how fast nodes are graded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.algebra import Combination
from nodegen.domains import Box, Domain
from nodegen.nodes import Array
from nodegen.outline import SHARP_TURN, Ring
from nodegen.polygon import Polygon
from nodegen.scatter import boundary_points
from rbffd.equations.conditions import Boundary, Dirichlet, by_part

_HIGHEST_POWER = 2.0  # derived: at a right angle a source leaves r² log r, and sharper corners do no worse

# Empirical.
_SLIGHT_TURN, _LONG_EDGE = 0.005, 0.05  # radians, and of the domain's size: such a bend is meant, and not digitised
_NEAR, _AROUND = {1: 6, 2: 12, 3: 30}, {1: 24, 2: 100, 3: 300}  # the nodes beside a place, and those around it
_MOST_LONE_PEAKS = 8
_DIRECTIONS, _PROBE = 360, 1e-7  # of the points that measure an angle, at this share of the size from its vertex
_SMOOTH_GAIN = 6  # by two degrees, above which the solution counts as smooth
_SINGULAR = 5  # times the surprise further out, above which a corner counts as singular
_SINGULAR_IF_MILD = 20  # the same for the highest power, which most solutions do not have
_NEGLIGIBLE = 1 / 20  # of the largest surprise
_EMPHASIS = 5  # acceptance: a singular corner's error is about this many times the surprise beside it
_LEAST_GAIN = 4  # in each round
_MOST_SHRINKING = 1e5
_UNKNOWN_POWER, _MOST_SHRINKING_AT_UNKNOWN = 1.0, 16


class Singularity(NamedTuple):
    """The node at a corner, the power of the solution there, and the error that it causes."""

    node: int
    power: float
    error: float
    most_shrinking: float = _MOST_SHRINKING

    def shrinking(self, wanted_error: float) -> float:
        """The factor by which the spacing at the corner must shrink: the error goes as its power."""
        return min(max(self.error / wanted_error, _LEAST_GAIN) ** (1 / self.power), self.most_shrinking)


class Corners(NamedTuple):
    """points: (k, 2). powers: (k,). most_shrinking: in one round."""

    points: Array
    powers: Array
    most_shrinking: float


def corners_of(domain: Domain, boundary: Boundary, *, is_system: bool) -> Corners:
    """In a system the powers are a poor guess, so its corners are approached with care."""
    is_dirichlet = {
        name: any(isinstance(each, Dirichlet) for each in conditions)
        for name, conditions in by_part(boundary, domain.part_names).items()
    }
    points, angles = _vertices(domain)
    contacts = domain.contacts(points, np.full(len(points), domain.rounding))
    are_fixed = np.array([is_dirichlet.get(name, False) for name in contacts.names], dtype=bool)
    is_mixed = np.isin(
        np.arange(len(points)), np.intersect1d(contacts.indices[are_fixed], contacts.indices[~are_fixed])
    )
    is_corner = is_mixed | (np.abs(angles - np.pi) > _least_turns(domain))
    powers = np.minimum(np.pi / angles / np.where(is_mixed, 2, 1), _HIGHEST_POWER)
    return Corners(points[is_corner], powers[is_corner], _MOST_SHRINKING_AT_UNKNOWN if is_system else _MOST_SHRINKING)


def _vertices(domain: Domain) -> tuple[Array, Array]:
    """Where (k, dimension) the faces of a plane domain meet, and the angle (k,) inside it there."""
    if isinstance(domain, Polygon):
        return domain.starts, domain.angles
    if domain.dimension != 2 or not isinstance(domain, Box | Combination):
        return np.empty((0, domain.dimension)), np.empty(0)
    rim = boundary_points(domain, _LONG_EDGE * domain.size)
    points = rim[np.bincount(domain.contacts(rim, np.full(len(rim), domain.rounding)).indices, minlength=len(rim)) > 1]
    turn = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False) + np.pi / _DIRECTIONS
    around = points[:, None] + _PROBE * domain.size * np.column_stack([np.cos(turn), np.sin(turn)])
    inside = (domain.distance(around.reshape(-1, 2)) < 0).reshape(len(points), _DIRECTIONS).sum(axis=1)
    return points, 2 * np.pi * np.maximum(inside, 1) / _DIRECTIONS


def _least_turns(domain: Domain) -> Array | float:
    if not isinstance(domain, Polygon):
        return _SLIGHT_TURN
    lengths = np.concatenate([Ring(ring).edge_lengths for ring in domain.rings])
    return np.where(lengths > _LONG_EDGE * domain.size, _SLIGHT_TURN, SHARP_TURN)


def singularities(
    corners: Corners, points: Array, surprises: Array, gain_by_degree: Callable[[Array], float]
) -> list[Singularity]:
    """Those corners at which the surprises (n,) of the nodes at `points` peak, and a higher degree would not help.

    The highest peaks count too, wherever they are, if they are lone ones, as at a jump of data on a line.

    gain_by_degree: from some nodes, the factor by which two degrees cut their surprise.
    """
    near, around = _NEAR[points.shape[1]], _AROUND[points.shape[1]]

    def peak_of(nodes: Array, contrast: float) -> float:
        """0 if it does not stand out."""
        peak = float(surprises[nodes[:near]].max())
        further_out = np.median(surprises[nodes[len(nodes) // 2 :]])
        stands_out = peak > max(contrast * further_out, _NEGLIGIBLE * surprises.max())
        return peak if stands_out and gain_by_degree(nodes[:near]) <= _SMOOTH_GAIN else 0.0

    found = []
    unclaimed = surprises.copy()
    for corner, power in zip(corners.points, corners.powers, strict=True):
        nodes = np.argsort(((points - corner) ** 2).sum(axis=1))[:around]
        if peak := peak_of(nodes, _SINGULAR_IF_MILD if power > 0.99 * _HIGHEST_POWER else _SINGULAR):
            found.append(Singularity(int(nodes[0]), float(power), _EMPHASIS * peak, corners.most_shrinking))
            unclaimed[nodes] = 0
    for _ in range(_MOST_LONE_PEAKS):
        nodes = np.argsort(((points - points[unclaimed.argmax()]) ** 2).sum(axis=1))[:around]
        peak = peak_of(nodes, _SINGULAR_IF_MILD) if unclaimed.any() else 0.0
        if not peak or (surprises[nodes] > peak / _SINGULAR).sum() > near:
            break
        found.append(Singularity(int(nodes[0]), _UNKNOWN_POWER, peak, _MOST_SHRINKING_AT_UNKNOWN))
        unclaimed[nodes] = 0
    return found
