"""Corners of a plane domain, at which a solution may behave as a power of the distance.

Between sides that meet at the angle ω that power is π / ω, or π / 2ω where a Dirichlet condition meets a flux.
It holds for the Laplacian; for other operators it is a guess, which only decides how fast nodes are graded.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nodegen.domains import Box, Domain
from nodegen.nodes import Array
from nodegen.outline import SHARP_TURN, Ring
from nodegen.polygon import Polygon
from rbffd.equations.conditions import Condition, Dirichlet

_HIGHEST_POWER = 2.0  # derived: at a right angle a source leaves r² log r, and sharper corners do no worse

# Empirical.
_SLIGHT_TURN, _LONG_EDGE = 0.005, 0.05  # radians, and of the domain's size: such a bend is meant, and not digitised
_NEAR, _AROUND = {1: 6, 2: 12, 3: 30}, {1: 24, 2: 100, 3: 300}  # the nodes beside a place, and those around it
_MOST_LONE_PEAKS = 8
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
    """points: (k, 2). powers: (k,)."""

    points: Array
    powers: Array


def corners_of(domain: Domain, boundary: Mapping[str, Condition] | Condition) -> Corners:
    if isinstance(domain, Box) and domain.dimension == 2:
        (left, bottom), (right, top) = domain.lower, domain.upper
        vertices = [[left, bottom], [right, bottom], [right, top], [left, top]]
        domain = Polygon(vertices, names=["ymin", "xmax", "ymax", "xmin"])
    if not isinstance(domain, Polygon):
        return Corners(np.empty((0, domain.dimension)), np.empty(0))
    conditions = [boundary.get(name) if isinstance(boundary, Mapping) else boundary for name in domain.names]
    is_dirichlet = np.array([isinstance(condition, Dirichlet) for condition in conditions])
    by_ring = np.split(is_dirichlet, np.cumsum([len(ring) for ring in domain.rings])[:-1])
    is_mixed = is_dirichlet != np.concatenate([np.roll(each, 1) for each in by_ring])
    powers = np.minimum(np.pi / domain.angles / np.where(is_mixed, 2, 1), _HIGHEST_POWER)
    turns = np.abs(domain.angles - np.pi)
    lengths = np.concatenate([Ring(ring).edge_lengths for ring in domain.rings])
    is_corner = is_mixed | (turns > SHARP_TURN) | ((turns > _SLIGHT_TURN) & (lengths > _LONG_EDGE * domain.size))
    return Corners(domain.starts[is_corner], powers[is_corner])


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
    for corner, power in zip(*corners, strict=True):
        nodes = np.argsort(((points - corner) ** 2).sum(axis=1))[:around]
        if peak := peak_of(nodes, _SINGULAR_IF_MILD if power > 0.99 * _HIGHEST_POWER else _SINGULAR):
            found.append(Singularity(int(nodes[0]), float(power), _EMPHASIS * peak))
            unclaimed[nodes] = 0
    for _ in range(_MOST_LONE_PEAKS):
        nodes = np.argsort(((points - points[unclaimed.argmax()]) ** 2).sum(axis=1))[:around]
        peak = peak_of(nodes, _SINGULAR_IF_MILD) if unclaimed.any() else 0.0
        if not peak or (surprises[nodes] > peak / _SINGULAR).sum() > near:
            break
        found.append(Singularity(int(nodes[0]), _UNKNOWN_POWER, peak, _MOST_SHRINKING_AT_UNKNOWN))
        unclaimed[nodes] = 0
    return found
