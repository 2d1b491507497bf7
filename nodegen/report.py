"""Measures of how good a node set is."""

from dataclasses import dataclass

import numpy as np

from nodegen.domains import Domain
from nodegen.nodes import Nodes
from nodegen.radius import Radius, radii
from nodegen.repulsion import nearest
from nodegen.scatter import probes


@dataclass(frozen=True)
class Quality:
    """How good a node set is.

    count: the number of nodes.
    separation: the least distance between two nodes.
    fill_distance: the furthest that a point of the domain lies from a node, found by sampling.
    spacing: the least, mean and greatest distance to the nearest neighbour, over the radius (NaN without one).
    """

    count: int
    separation: float
    fill_distance: float
    spacing: tuple[float, float, float]


def quality(nodes: Nodes, domain: Domain, *, radius: Radius | None = None) -> Quality:
    """Measure `nodes` against their domain and, if it is given, their radius."""
    gaps = nearest(nodes.points, nodes.points, 2)[0][:, -1]
    holes = nearest(nodes.points, probes(domain, int(np.clip(20 * len(nodes), 20_000, 2_000_000))), 1)[0]
    ratio = gaps / (np.nan if radius is None else radii(radius, nodes.points))
    spacing = float(ratio.min()), float(ratio.mean()), float(ratio.max())
    return Quality(len(nodes), float(gaps.min()), float(holes.max()), spacing)
