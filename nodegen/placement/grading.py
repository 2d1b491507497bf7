"""Radius functions that change slowly, and their construction from samples that may not.

Where the spacing changes fast, the neighbours of a coarse node all lie on its fine side, and its stencil fails.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nodegen.arrays import Array, NodeError, nearest
from nodegen.compiled import compiled
from nodegen.geometry.spacing import RadiusFunction

# Stability, empirical: the most by which a radius may grow over a unit of distance.
STEEPEST = 0.25


def elliptic_radius(
    *, centre: ArrayLike, widths: ArrayLike, angle: float = 0.0, density: float = 1.0
) -> RadiusFunction:
    """Return Milovanović's radius function in 2-D: 1/√density at `centre`, and twice that on an ellipse around it.

    `widths` are the ellipse's half-axes (his P and Q); the first points along `angle` (his G, in radians).
    """
    half_axes = np.asarray(widths, dtype=float)
    if half_axes.shape != (2,) or not (half_axes > 0).all() or not density > 0:
        raise NodeError(f"widths={widths!r} must be two positive numbers, and density={density} positive")
    turn = np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]]) / half_axes
    origin = np.asarray(centre, dtype=float)
    return lambda points: (1 + (((points - origin) @ turn) ** 2).sum(axis=1)) / np.sqrt(density)


def limited(points: Array, wanted: Array, slope: float) -> Array:
    """Return the largest radii (n,), up to those `wanted`, that grow by at most `slope` between neighbouring points."""
    distances, neighbours = nearest(points, points, 4 * points.shape[1] + 1)
    return _relax(wanted.copy(), slope * distances, neighbours)


@compiled
def _relax(radii: Array, rises: Array, neighbours: Array) -> Array:
    """Lower radii in place until none exceeds a neighbour's by more than the rise, as Bellman and Ford do."""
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
    """Return the function min(sample + slope · distance) over the nearest few `points`, whose samples are `limited`.

    between: whether the samples cover the domain. The radius is then at most their inverse-distance mean, too.
    """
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
    """Return the radius function min(radius, at_tips + slope · distance), for a few `tips` (k, dimension)."""
    return lambda at: np.minimum(radius(at), (at_tips + slope * cdist(at, tips)).min(axis=1))
