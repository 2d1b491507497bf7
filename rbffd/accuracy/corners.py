"""Corners of a plane domain, at which a solution may behave as a power of the distance.

Between sides that meet at the angle ω that power is π / ω, or π / 2ω where a Dirichlet condition meets a flux.
It holds for the Laplacian; for other operators it is a guess, which only decides how fast nodes are graded.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nodegen.domains import Box, Domain
from nodegen.nodes import Array
from nodegen.outline import SHARP_TURN
from nodegen.polygon import Polygon
from rbffd.equations.conditions import Condition, Dirichlet

_HIGHEST_POWER = 2.0  # derived: at a right angle a source leaves r² log r, and sharper corners do no worse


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
    is_corner = is_mixed | (np.abs(domain.angles - np.pi) > SHARP_TURN)
    return Corners(domain.starts[is_corner], powers[is_corner])
