"""Other nodes, or a lower degree, for a stencil whose nearest ones lie on too few lines, as in a wedge or a wall."""

import numpy as np
from scipy import linalg

from nodegen.arrays import Array
from rbffd.equations.operators import along
from rbffd.space.basis import monomials
from rbffd.space.batched import Functionals
from rbffd.space.weights import Stencils

# Empirical.
CANDIDATES = 3  # times the stencil's size
_DISTANCE_POWER = 3  # by which far nodes count for less, so that the stencil stays as small as it can
_LEAST_PIVOT = 1e-7  # of the first, under which a polynomial cannot be told from the others
_LEAST_GAP = 1e-4  # of the stencil's radius, between two of its nodes
_PROBES = 16  # the nearest nodes, halfway to which a stencil's interpolation is tried
_MOST_LEBESGUE = {2: 6.0, 3: 5.0}  # by degree, the sum of the sizes of its weights there; even nodes give 2 to 4


def repaired_stencil(offsets: Array, size: int, degree: int) -> tuple[Array, int]:
    """Which `size` of some candidates to take, and the highest degree, up to the one given, that they can carry.

    offsets: (k, dimension), from the stencil's centre to the candidates, nearest first.

    Pivoted QR picks one node for each monomial, as far from dependent as it can. The nearest fill the other places.
    """
    distances = np.linalg.norm(offsets, axis=1)
    radius = distances[size - 1]
    gaps = np.linalg.norm(offsets[:, None] - offsets, axis=2)
    is_twin = np.tril(gaps < _LEAST_GAP * radius, -1).any(axis=1)
    usable = np.flatnonzero(~is_twin)

    # Polynomials are the same in any affine frame, so take the one in which a thin set of nodes is round.
    frame, extents, _ = np.linalg.svd(offsets[usable].T, full_matrices=False)
    rounded = offsets[usable] @ frame / np.maximum(extents, _LEAST_PIVOT * extents[0])
    rounded /= np.abs(rounded).max()
    nearness = np.maximum(distances[usable] / radius, 1) ** -_DISTANCE_POWER
    picked = usable[:0]
    for lower in range(degree, 0, -1):
        exponents = np.array(monomials(offsets.shape[1], lower))
        if len(exponents) > len(usable):
            continue
        values = np.polynomial.chebyshev.chebvander(rounded, lower)[:, np.arange(offsets.shape[1]), exponents]
        triangle, order = linalg.qr(values.prod(axis=2).T * nearness, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        if pivots[-1] > _LEAST_PIVOT * pivots[0]:
            picked, degree = usable[order[: len(exponents)]], lower
            break
    rest = np.setdiff1d(usable, picked)
    return np.sort(np.concatenate([picked, rest, np.flatnonzero(is_twin)])[:size]), degree


def carried_degrees(rule: Stencils, sites: Array, stencils: Array) -> Array:
    """For each stencil (k, size), the highest degree (k,) up to the rule's that does not magnify the nodal values."""
    degrees, dimension = np.full(len(stencils), rule.degree), sites.shape[1]
    for degree in range(rule.degree, 1, -1):
        if len(tried := np.flatnonzero(degrees == degree)) == 0:
            break
        near = sites[stencils[tried, : _PROBES + 1]]
        halfway = (near[:, :1] + near[:, 1:])[:, :, None] / 2
        asked = Functionals(near[:, 0], halfway, (along(dimension),), np.ones((*halfway.shape[:3], 1, 1)))
        weights, failed = rule.of_degree(degree).quick_weights(sites, stencils[tried], asked)
        degrees[
            tried[failed | (np.abs(weights).sum(axis=3).max(axis=(1, 2)) > _MOST_LEBESGUE.get(degree, 2 * degree))]
        ] -= 1
    return degrees
