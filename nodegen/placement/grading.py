"""Radius functions that change slowly, made from samples that may not.

Where the spacing changes fast, the nearest nodes of a coarse one all lie on its fine side, and its stencil fails.
"""

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.compiled import compiled
from nodegen.geometry.spacing import RadiusFunction

# Stability, empirical: the most by which a radius may grow over a unit of distance.
STEEPEST = 0.25


def limited(points: Array, wanted: Array, slope: float) -> Array:
    """The largest radii (n,) up to those `wanted` at `points` that grow by at most `slope` between neighbours."""
    distances, neighbours = nearest(points, points, 4 * points.shape[1] + 1)
    return _relaxed(wanted.copy(), slope * distances, neighbours)


@compiled
def _relaxed(radii: Array, rises: Array, neighbours: Array) -> Array:
    has_changed = True
    while has_changed:
        has_changed = False
        for i in np.argsort(radii):
            for k in range(neighbours.shape[1]):
                other = neighbours[i, k]
                if radii[other] > radii[i] + rises[i, k]:
                    radii[other] = radii[i] + rises[i, k]
                    has_changed = True
                elif radii[i] > radii[other] + rises[i, k]:
                    radii[i] = radii[other] + rises[i, k]
                    has_changed = True
    return radii


def sampled_radius(points: Array, samples: Array, slope: float, *, between: bool) -> RadiusFunction:
    """min(sample + slope · distance) over the nearest few of `points`, whose `samples` (n,) are `limited` already.

    between: whether the samples cover the domain, so that the radius is no larger than their local mean either.
    """
    from scipy.spatial import KDTree

    tree = KDTree(points, balanced_tree=False)
    ranks = list(range(1, min(points.shape[1] + 2, len(points)) + 1))

    def radius(at: Array) -> Array:
        distances, indices = tree.query(at, ranks)
        near = samples[indices]
        cones = (near + slope * distances).min(axis=1)
        if not between:
            return cones
        weights = 1 / (distances + 1e-3 * near)
        return np.minimum(cones, (weights * near).sum(axis=1) / weights.sum(axis=1))

    return radius


def with_cones(radius: RadiusFunction, tips: Array, at_tips: Array, slope: float) -> RadiusFunction:
    """The radius, lowered to grow by at most `slope` from its values `at_tips` (k,) at a few `tips` (k, dimension)."""
    from scipy.spatial.distance import cdist

    return lambda at: np.minimum(radius(at), (at_tips + slope * cdist(at, tips)).min(axis=1))
