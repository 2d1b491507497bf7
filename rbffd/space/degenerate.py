"""Repairs of stencils whose nodes lie on too few lines, as in a thin wall: other nodes, or a lower degree."""

import numpy as np
from scipy import linalg

from nodegen.arrays import Array
from rbffd.equations.operators import along
from rbffd.space.basis import Functionals, monomials
from rbffd.space.neighbours import Search
from rbffd.space.weights import Stencils

# Empirical.
_CANDIDATES = 3  # for a repaired stencil, as a multiple of its size
_DISTANCE_POWER = 3  # by which far nodes count for less, so that the stencil stays as small as it can
_LEAST_PIVOT = 1e-7  # of the first, under which a polynomial cannot be told from the others
_LEAST_GAP = 1e-4  # of the stencil's radius, between two of its nodes
_PROBES = 16  # the nearest nodes, halfway to which a stencil's interpolation is tried
_MOST_LEBESGUE = {2: 6.0, 3: 5.0}  # by degree, the largest Σ |weights| there; even nodes give 2 to 4


def repaired_stencils(rule: Stencils, sites: Array, search: Search, centres: Array) -> tuple[Array, Array]:
    """Return other stencils (m, size) around these centres, and the highest degree (m,) that each determines."""
    candidates = search(centres, min(_CANDIDATES * rule.size, len(sites)))
    stencils, degrees = np.empty((len(centres), rule.size), np.int32), np.empty(len(centres), int)
    for k, (own, centre) in enumerate(zip(candidates, centres, strict=True)):
        chosen, degrees[k] = _unisolvent_subset(sites[own] - centre, rule.size, rule.degree)
        stencils[k] = own[chosen]
    return stencils, degrees


def _unisolvent_subset(offsets: Array, size: int, degree: int) -> tuple[Array, int]:
    """Return which `size` of the candidates to take, and the highest degree up to `degree` that they determine.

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


def stable_degrees(rule: Stencils, sites: Array, stencils: Array) -> Array:
    """Return the highest degree (k,), up to the rule's, at which each stencil's Lebesgue constant is small."""
    degrees, dimension = np.full(len(stencils), rule.degree), sites.shape[1]
    for degree in range(rule.degree, 1, -1):
        if len(tried := np.flatnonzero(degrees == degree)) == 0:
            break
        near = sites[stencils[tried, : _PROBES + 1]]
        halfway = (near[:, :1] + near[:, 1:])[:, :, None] / 2
        asked = Functionals(near[:, 0], halfway, (along(dimension),), np.ones((*halfway.shape[:3], 1, 1)))
        weights, failed = rule.of_degree(degree).quick_weights(sites, stencils[tried], asked)
        lebesgue = np.abs(weights).sum(axis=3).max(axis=(1, 2))
        degrees[tried[failed | (lebesgue > _MOST_LEBESGUE.get(degree, 2 * degree))]] -= 1
    return degrees
