"""Hyperviscosity: a high power of the Laplacian, which damps the shortest waves and leaves long ones alone.

Scattered stencils amplify modes along which the equation itself hardly diffuses. With the spacing h, the roughness
R = (-h² Δ / π²)^k is about 1 on the shortest wave, and vanishes on the polynomials that a stencil reproduces.
Collocation subtracts damping · R u from the operator. Least squares subtracts Rᵀ damping R u, which can only take
energy out, even beside a boundary.
"""

import math
from typing import NamedTuple

from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.equations.character import fastest_rate
from rbffd.equations.operators import Terms
from rbffd.space.base import Collocation, Space
from rbffd.space.basis import monomials


class Hyperviscosity(NamedTuple):
    """The damping -strength · rate · (-h² Δ / π²)^power, where `rate` is that of the operator's shortest waves."""

    strength: float
    power: int

    def damping(self, terms: Terms, spacing: Array, rate: Array | None) -> Array:
        """Return the coefficient (n,) of R: the strength times `rate`, or by default times the terms' fastest rate."""
        return self.strength * (fastest_rate(terms, spacing) if rate is None else rate)

    def roughness(self, spacing: Array, dimension: int) -> Terms:
        """Return the terms of R = (-h² Δ / π²)^power, for the spacing h (n,)."""
        coefficient = (-((spacing / math.pi) ** 2)) ** self.power
        return {
            tuple(2 * half for half in halves): _multinomial(halves) * coefficient
            for halves in monomials(dimension, self.power)
            if sum(halves) == self.power
        }


def damped(terms: Terms, damping: Array, roughness: Terms) -> Terms:
    """Return the terms of the operator minus damping · R."""
    return terms | {orders: terms.get(orders, 0) - damping * value for orders, value in roughness.items()}


class DampedCollocation(Collocation):
    spacing: Array

    def __init__(self, space: Space, nodes: Nodes, spacing: Array, viscosity: Hyperviscosity) -> None:
        super().__init__(space, nodes)
        self.spacing = spacing
        self.viscosity = viscosity

    def matrices(self, terms: Terms, is_equation: Array, rate: Array | None = None) -> tuple[csr_matrix, None]:
        damping = self.viscosity.damping(terms, self.spacing, rate)
        roughness = self.viscosity.roughness(self.spacing, self.points.shape[1])
        return super().matrices(damped(terms, damping, roughness), is_equation)


def _multinomial(parts: tuple[int, ...]) -> int:
    return math.factorial(sum(parts)) // math.prod(map(math.factorial, parts))
