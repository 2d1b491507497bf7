"""Hyperviscosity: a high power of the Laplacian, which damps the shortest waves and leaves long ones alone.

Scattered stencils amplify modes along which the equation itself hardly diffuses.
"""

import math

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.operators import Terms, along
from rbffd.space.basis import monomials

_POWER = 3


def hyperviscosity(terms: Terms, spacing: Array | float, strength: float) -> Terms:
    """The terms of strength · h⁴ (trace A + |b| h) Δ³, for the operator A : ∇∇ + b · ∇ + c and the spacing h."""
    dimension = len(next(iter(terms)))
    diffusion = sum(terms[along(dimension, axis, axis)] for axis in range(dimension))
    speed = np.linalg.norm([terms[along(dimension, axis)] for axis in range(dimension)], axis=0)
    coefficient = strength * spacing ** (2 * _POWER - 2) * (diffusion + speed * spacing)
    return {
        tuple(2 * half for half in halves): _multinomial(halves) * coefficient
        for halves in monomials(dimension, _POWER)
        if sum(halves) == _POWER
    }


def _multinomial(parts: tuple[int, ...]) -> int:
    return math.factorial(sum(parts)) // math.prod(map(math.factorial, parts))
