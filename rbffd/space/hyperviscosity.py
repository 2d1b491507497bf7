"""Hyperviscosity: a high power of the Laplacian, which damps the shortest waves and leaves long ones alone.

Scattered stencils amplify modes along which the equation itself hardly diffuses. With the spacing h, the roughness
R = (-h² Δ / π²)^k is about 1 on the shortest wave, and vanishes on the polynomials that a stencil reproduces.
Collocation subtracts damping · R u from the operator. Least squares subtracts Rᵀ damping R u, which can only take
energy out, even beside a boundary.
"""

import math
from typing import NamedTuple

from nodegen.arrays import Array
from rbffd.equations.operators import Terms
from rbffd.space.basis import monomials


class Hyperviscosity(NamedTuple):
    """strength: the damping of the shortest wave, over the operator's own rate. power: k."""

    strength: float
    power: int

    def roughness(self, spacing: Array, dimension: int) -> Terms:
        coefficient = (-((spacing / math.pi) ** 2)) ** self.power
        return {
            tuple(2 * half for half in halves): _multinomial(halves) * coefficient
            for halves in monomials(dimension, self.power)
            if sum(halves) == self.power
        }


def damped(terms: Terms, damping: Array, roughness: Terms) -> Terms:
    """The operator less damping · R."""
    return terms | {orders: terms.get(orders, 0) - damping * value for orders, value in roughness.items()}


def _multinomial(parts: tuple[int, ...]) -> int:
    return math.factorial(sum(parts)) // math.prod(map(math.factorial, parts))
