"""Corners of a plane domain, at which a solution may behave as a power of the distance.

Between sides that meet at the angle ω that power is π / ω, or π / 2ω where a Dirichlet condition meets a flux.
It holds for the Laplacian; for other operators it is a guess, which only decides how fast nodes are graded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from rbffd.equations.conditions import Boundary, Dirichlet, by_part
from rbffd.pipeline.singularities import known_corners
from rbffd.space.corner_functions import CornerFunctions

_HIGHEST_POWER = 2.0  # derived: at a right angle a source leaves r² log r, and sharper corners do no worse
_SAME_CORNER = 1e-9  # of their extent

# Empirical.
_NEAR, _AROUND = {1: 6, 2: 12, 3: 30}, {1: 24, 2: 100, 3: 300}  # the nodes beside a place, and those around it
_MOST_LONE_PEAKS = 8
_SMOOTH_GAIN = 6  # by two degrees, above which the solution counts as smooth
_SINGULAR = 5  # times the indicator further out, above which a corner counts as singular
_SINGULAR_IF_MILD = 20  # the same for the highest power, which most solutions do not have
_NEGLIGIBLE = 1 / 20  # of the largest indicator
_EMPHASIS = 5  # acceptance: a singular corner's error is about this many times the indicator beside it
_LEAST_GAIN = 4  # in each iteration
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
    """points: (k, 2). powers: (k,). most_shrinking: in one iteration."""

    points: Array
    powers: Array
    most_shrinking: float

    def without(self, enriched: CornerFunctions | None) -> "Corners":
        """Those whose singular functions the stencils lack."""
        if enriched is None or len(self.points) == 0:
            return self
        is_left = nearest(enriched.points, self.points, 1)[0][:, 0] > _SAME_CORNER * np.ptp(self.points)
        return Corners(self.points[is_left], self.powers[is_left], self.most_shrinking)


def corners_of(domain: Domain, boundary: Boundary, *, is_system: bool) -> Corners:
    """In a system the powers are a poor guess, so its corners are approached with care."""
    is_dirichlet = {
        name: any(isinstance(each, Dirichlet) for each in conditions)
        for name, conditions in by_part(boundary, domain.part_names).items()
    }
    points, powers = [], []
    for corner in known_corners(domain):
        is_mixed = len({is_dirichlet.get(name, False) for name in corner.parts}) == 2
        if is_mixed or not np.isclose(corner.angle, np.pi):
            points.append(corner.point)
            powers.append(min(np.pi / corner.angle / (1 + is_mixed), _HIGHEST_POWER))
    most_shrinking = _MOST_SHRINKING_AT_UNKNOWN if is_system else _MOST_SHRINKING
    return Corners(np.reshape(points, (-1, domain.dimension)), np.array(powers), most_shrinking)


def singularities(
    corners: Corners, points: Array, indicators: Array, gain_by_degree: Callable[[Array], float]
) -> list[Singularity]:
    """Those corners at which the indicators (n,) of the nodes at `points` peak, and a higher degree would not help.

    The highest peaks count too, wherever they are, if they are lone ones, as at a jump of data on a line.

    gain_by_degree: from some nodes, the factor by which two degrees cut their indicator.
    """
    near, around = _NEAR[points.shape[1]], _AROUND[points.shape[1]]

    def peak_of(nodes: Array, contrast: float) -> float:
        """0 if it does not stand out."""
        peak = float(indicators[nodes[:near]].max())
        further_out = np.median(indicators[nodes[len(nodes) // 2 :]])
        stands_out = peak > max(contrast * further_out, _NEGLIGIBLE * indicators.max())
        return peak if stands_out and gain_by_degree(nodes[:near]) <= _SMOOTH_GAIN else 0.0

    found = []
    unclaimed = indicators.copy()
    for corner, power in zip(corners.points, corners.powers, strict=True):
        nodes = np.argsort(((points - corner) ** 2).sum(axis=1))[:around]
        if peak := peak_of(nodes, _SINGULAR_IF_MILD if power > 0.99 * _HIGHEST_POWER else _SINGULAR):
            found.append(Singularity(int(nodes[0]), float(power), _EMPHASIS * peak, corners.most_shrinking))
            unclaimed[nodes] = 0
    for _ in range(_MOST_LONE_PEAKS):
        nodes = np.argsort(((points - points[unclaimed.argmax()]) ** 2).sum(axis=1))[:around]
        peak = peak_of(nodes, _SINGULAR_IF_MILD) if unclaimed.any() else 0.0
        if not peak or (indicators[nodes] > peak / _SINGULAR).sum() > near:
            break
        found.append(Singularity(int(nodes[0]), _UNKNOWN_POWER, peak, _MOST_SHRINKING_AT_UNKNOWN))
        unclaimed[nodes] = 0
    return found
