"""Measures of how good a node set is, and of which points it covers."""

from dataclasses import dataclass

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.spacing import Radius, radii
from nodegen.placement.scatter import probes

ON_THE_BOUNDARY = 1e-5  # of the domain's size: by so much may typed coordinates miss the boundary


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


def lies_outside(nodes: Nodes, points: Array, margin: float = ON_THE_BOUNDARY) -> Array:
    """Return whether each point (m,) lies outside the nodes' domain by more than `margin` times its size.

    If the domain is unknown, a point is outside if it lies well beyond the nearest boundary node, or far from any node.
    """
    if nodes.sheet:
        distances = np.linalg.norm(nodes.sheet.feet(points)[0] - points, axis=1)
        return distances > nodes.sheet.spacing[nodes.sheet.closest(points)] / 2
    if nodes.domain is not None:
        return nodes.domain.depth(points) < -margin * nodes.domain.size
    if nodes.axes is not None:
        lower, upper = nodes.points[0], nodes.points[-1]
        return (np.maximum(lower - points, points - upper) > margin * (upper - lower)).any(axis=1)
    distances, closest = (each[:, 0] for each in nearest(nodes.points, points, 1))
    spacings = nearest(nodes.points, nodes.points[closest], 3**nodes.dimension)[0][:, -1]
    outward = np.zeros_like(nodes.points)
    for name, normals in nodes.normals.items():
        outward[nodes.boundary[name]] = normals
    beyond = ((points - nodes.points[closest]) * outward[closest]).sum(axis=1)
    return (beyond > spacings / 2) | (distances > 2 * spacings)
