"""Narrow gaps of a solid: slots, small holes, and the space between two bodies."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array, nearest, unit
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes, boundary_mask

# Empirical: the cosines between two normals under which their faces are
FACING = -0.9  # the nearly parallel walls of a gap,
OPPOSITE = -0.5  # or at least on opposite sides of a gap or a thin part, so that their nodes are no neighbours.

_NEIGHBOURS = 24  # boundary nodes, among which a facing wall is sought
_SHARES = 0.25 ** np.arange(9, -1, -1)  # of a segment, at which it is probed; a gap can be far narrower than a cell
_BISECTIONS = 6  # between two of those shares
_LEAST_SINE = 1e-4  # of the angle at which a segment leaves a wall, rather than running along it


def facing_heights(points: Array, normals: Array, count: int, cosine: float = FACING) -> tuple[Array, Array]:
    """Return the distances (n, count) to each boundary point's nearest others, and their heights along its normal.

    A height is positive across a gap and negative across the solid. It is 0 unless the two normals face each other.
    """
    distances, others = nearest(points, points, count)
    heights = np.einsum("nki,ni->nk", points[others] - points[:, None], normals)
    return distances, np.where(np.einsum("nki,ni->nk", normals[others], normals) < cosine, heights, 0)


def gap_widths(nodes: Nodes, domain: Domain) -> Array:
    """Return the width (n,) of the gap in front of each node, in spacings; infinite if no wall faces it nearby."""
    widths = np.full(len(nodes), np.inf)
    boundary = np.flatnonzero(boundary_mask(nodes))
    if len(boundary):
        points = nodes.points[boundary]
        indices, _, normals = domain.contacts(points, 2 * np.abs(domain.depth(points)) + domain.rounding)
        distances, heights = facing_heights(points[indices], normals, _NEIGHBOURS)
        spacings = distances[:, -1] / 2  # on two walls, that many nodes reach about two spacings
        narrowest = np.where(heights > domain.rounding, heights, np.inf).min(axis=1)
        np.minimum.at(widths, boundary[indices], narrowest / spacings)
    return widths


def leaves(domain: Domain, starts: Array, ends: Array, shares: Array | float = _SHARES[0]) -> Array:
    """Return whether each segment (k,) from the boundary is outside at this share of its length, or at its start."""
    steps = ends - starts
    if len(steps) == 0:
        return np.zeros(0, dtype=bool)
    least = _LEAST_SINE * _SHARES[0] * np.linalg.norm(steps, axis=1) + domain.rounding
    return domain.is_beyond(starts + np.reshape(shares, (-1, 1)) * steps, least)


def meets_facing_wall(domain: Domain, starts: Array, ends: Array) -> Array:
    """Return whether each segment (k,) that `leaves` the domain comes back through a wall that faces the first."""
    if len(starts) == 0:
        return np.zeros(0, dtype=bool)
    is_out = np.column_stack([leaves(domain, starts, ends, share) for share in _SHARES[:-1]])
    back_inside = _SHARES[np.where(is_out.all(axis=1), -1, is_out.argmin(axis=1)), None]
    width = bisect(lambda shares: leaves(domain, starts, ends, shares), back_inside / 4, back_inside, _BISECTIONS)
    # The normals are taken well off either wall, since on an edge they could be those of its other face.
    first, second = (unit(domain.gradient(starts + share * width * (ends - starts))) for share in (0.2, 0.8))
    return (first * second).sum(axis=1) < FACING


def bisect(holds: Callable[[Array], Array], true_at: Array, false_at: Array, steps: int) -> Array:
    """Bisect segments whose ends are (k, dimension), and return the last point of each at which a predicate holds."""
    for _ in range(steps):
        middle = (true_at + false_at) / 2
        is_true = holds(middle)[:, None]
        true_at, false_at = np.where(is_true, middle, true_at), np.where(is_true, false_at, middle)
    return true_at
