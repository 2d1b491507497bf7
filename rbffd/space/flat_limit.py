"""A basis for the span of flat Gaussians that stays well conditioned: RBF-QR (Fornberg, Larsson and Flyer, 2011).

In a cube, exp(-ε² |x - y|²) = Σ wₖ fₖ(x) fₖ(y), where fₖ is a product of Chebyshev polynomials plus small terms of
higher degree, and wₖ falls as ε^(2 × degree). With the nodes' matrix of the fₖ as Q [R₁ R₂], the functions

    ψᵢ = fᵢ + Σₖ (wₖ / wᵢ) (R₁⁻¹ R₂)ᵢₖ fₖ

span the same space as the Gaussians. The powers of ε, which cause the ill conditioning, have cancelled exactly.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg
from scipy.special import gammaln

from nodegen.arrays import Array
from rbffd.equations.operators import Orders
from rbffd.space.basis import Basis, monomials

_MOST_DIRECT_CONDITION = 1e11  # beyond which the Gaussians themselves leave too few digits
_MOST_FUNCTIONS = 2500  # speed
_LARGEST_EPSILON = 4.0  # in the cube's units; the series cancel by exp(ε²)
_SMALL_EPSILON = 0.3  # under which a function that only its terms in ε² make independent is too nearly dependent
_SIZES_AN_OCTAVE = 8  # of the cube, so that stencils of like size share an expansion
_DEPENDENT = 1e-8  # what is left of a function at the nodes, beside those of lower degree
_NEGLIGIBLE = math.log(1e-25)  # of a weight, beside the least that is in use; what is cut off goes as its root
_TERMS = 80  # of the series of exp(-ε² x²)


class FlatBasis:
    """The functions ψ for `nodes` (n, dimension), as Chebyshev series in the cube `centre` ± `half`.

    exponents: (k, dimension), the degrees of each Chebyshev product. coefficients: (k, n), the series of each function.
    matrix: (n, n), each function at each node.
    """

    def __init__(self, nodes: Array, centre: Array, half: float, exponents: Array, coefficients: Array) -> None:
        self.centre, self.half, self.exponents, self.coefficients = centre, half, exponents, coefficients
        self.matrix = self.derivative(nodes, (0,) * nodes.shape[1])

    def derivative(self, at: Array, orders: Orders) -> Array:
        """Return a derivative (m, n) of each function at the points (m, dimension)."""
        products = _chebyshev_products((at - self.centre) / self.half, self.exponents, orders)
        return products @ self.coefficients / self.half ** sum(orders)


def flat_bases(basis: Basis, saddles: Array) -> dict[int, FlatBasis]:
    """Return a stable basis, by stencil, wherever the Gaussians' `saddles` (s, n + m, n + m) are ill conditioned."""
    if not basis.kernel.has_flat_basis:
        return {}
    sizes = np.abs(np.linalg.eigvalsh(saddles))
    shapes = np.broadcast_to(basis.shape * basis.radius, basis.radius.shape).ravel()
    ill_conditioned = np.flatnonzero(sizes.max(axis=1) > _MOST_DIRECT_CONDITION * sizes.min(axis=1))
    found = {k: _flat_basis(basis.nodes[k], float(shapes[k]), basis.degree) for k in ill_conditioned.tolist()}
    return {k: each for k, each in found.items() if each}


def _flat_basis(nodes: Array, shape: float, degree: int) -> FlatBasis | None:
    """Return the stable basis for exp(-r² / shape²) with polynomials up to `degree`.

    Return None if the Gaussians are not flat enough, or the nodes so many that the expansion would be too long.
    """
    (count, dimension), centre = nodes.shape, (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    half = 2 ** (math.ceil(_SIZES_AN_OCTAVE * math.log2(np.abs(nodes - centre).max())) / _SIZES_AN_OCTAVE)
    epsilon = half / shape
    needed = next(each for each in range(count) if math.comb(each + dimension, dimension) >= count)
    while epsilon <= _LARGEST_EPSILON:
        highest = _highest_degree(epsilon, needed, dimension)
        if math.comb(highest + dimension, dimension) > _MOST_FUNCTIONS:
            return None
        exponents, log_weights, functions = _expansion(epsilon, dimension, degree, highest)
        degrees = exponents.sum(axis=1)
        polynomials = _chebyshev_products((nodes - centre) / half, exponents, (0,) * dimension)
        at_nodes = polynomials @ functions
        chosen = _independent_columns(polynomials if epsilon < _SMALL_EPSILON else at_nodes, degrees, log_weights)
        if len(chosen) == count and degrees[chosen].max() <= needed:
            break
        needed = degrees[chosen].max() if len(chosen) == count else highest  # as on a grid, or on a circle
    else:
        return None
    mix = np.linalg.solve(at_nodes[:, chosen], at_nodes).T
    is_added = (degrees[:, None] >= degrees[chosen]) & (degrees[chosen] > degree)
    mix *= np.exp(np.where(is_added, log_weights[:, None] - log_weights[chosen], -np.inf))
    mix[chosen] = np.eye(count)
    return FlatBasis(nodes, centre, half, exponents, functions @ mix)


def _highest_degree(epsilon: float, needed: int, dimension: int) -> int:
    """Return the degree beyond which the weights w are negligible beside those of the degree `needed`."""
    least, highest = _log_weight(epsilon, np.array(needed)), needed + 1
    while _log_weight(epsilon, np.array(highest)) + highest * math.log(dimension) > least + _NEGLIGIBLE:
        highest += 1
    return highest + 1


def _log_weight(epsilon: float, degree: Array) -> Array:
    """Return log w on a line: w is (2ε²)ᵏ / k!, times the square of the share 2⁻ᵏ of Tₖ in xᵏ."""
    return degree * (2 * math.log(epsilon) - math.log(2)) - gammaln(degree + 1)


@lru_cache(maxsize=8)
def _expansion(epsilon: float, dimension: int, degree: int, highest: int) -> tuple[Array, Array, Array]:
    """Return the exponents (k, dimension), log w (k,), and the Chebyshev coefficients (k, k) of each f by column.

    Up to `degree` the f are the Chebyshev products themselves, and the higher f contain none of those.
    """
    exponents = np.array(monomials(dimension, highest))
    halves = _log_weight(epsilon, exponents).sum(axis=1) / 2
    own = np.flatnonzero(exponents.sum(axis=1) > degree)
    on_line = _scaled_terms(epsilon, highest)
    terms = math.prod(on_line[np.ix_(each[own], each)] for each in exponents.T)
    lower = linalg.qr(np.transpose(terms), mode="r")[0][: len(own)].T
    functions, log_weights = np.eye(len(exponents)), 2 * halves
    ratios = np.exp(np.where(np.tri(len(own), dtype=bool), halves[own, None] - halves[own], -np.inf))
    functions[np.ix_(own, own)] = ratios * lower / np.diag(lower)
    log_weights[own] += 2 * np.log(np.abs(np.diag(lower)))
    return exponents, log_weights, functions


def _scaled_terms(epsilon: float, highest: int) -> Array:
    """Return the matrix whose entry (j, n) is the coefficient of Tⱼ in exp(-ε² x²) xⁿ √((2ε²)ⁿ / n!), over √wⱼ."""
    j, n, m = np.ix_(range(highest + 1), range(highest + 1), range(_TERMS))
    power = n + 2 * m
    lower = np.maximum(power - j, 0) // 2
    of_power = gammaln(power + 1) - gammaln(lower + 1) - gammaln(power - lower + 1) + ((j > 0) - power) * math.log(2)
    sizes = (n * math.log(2 * epsilon**2) - gammaln(n + 1) - _log_weight(epsilon, j)) / 2
    logarithms = of_power + sizes + 2 * m * math.log(epsilon) - gammaln(m + 1)
    return ((-1) ** m * np.exp(np.where((power >= j) & ((power - j) % 2 == 0), logarithms, -np.inf))).sum(axis=2)


def _independent_columns(at_nodes: Array, degrees: Array, log_weights: Array) -> Array:
    """Return columns that span the nodal values: of the lowest degrees, and the largest w within each."""
    count = len(at_nodes)
    chosen, spanned = np.empty(0, int), np.empty((count, 0))
    for degree in range(degrees.max() + 1):
        own = np.flatnonzero(degrees == degree)
        sizes = np.exp((log_weights[own] - log_weights[own].max()) / 2)
        left = at_nodes[:, own] * sizes
        for _ in range(2):  # once leaves rounding that would pass for a new direction
            left = left - spanned @ (spanned.T @ left)
        directions, triangle, order = linalg.qr(left, mode="economic", pivoting=True)
        is_new = np.abs(np.diag(triangle)) > _DEPENDENT * sizes[order[: len(triangle)]]
        new = np.flatnonzero(is_new)[: count - len(chosen)]
        chosen, spanned = np.append(chosen, own[order[new]]), np.hstack([spanned, directions[:, new]])
        if len(chosen) == count:
            break
    return chosen


def _chebyshev_products(points: Array, exponents: Array, orders: Orders) -> Array:
    """Return a derivative (m, k) of each product of Chebyshev polynomials."""
    highest, found = int(exponents.max()), np.ones((len(points), len(exponents)))
    for x, own, order in zip(points.T, exponents.T, orders, strict=True):
        derivatives = chebyshev.chebder(np.eye(highest + 1), order)
        found *= (chebyshev.chebvander(x, len(derivatives) - 1) @ derivatives)[:, own]
    return found
