"""The basis of kernels and monomials on stencils, in plain numpy. Leading axes run over stencils."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.operators import Orders, along
from rbffd.space.kernels import Kernel


@cache
def monomials(dimension: int, degree: int) -> tuple[Orders, ...]:
    """The exponents of all monomials up to `degree`, lowest first. Degree -1 has none."""
    products = (itertools.combinations_with_replacement(range(dimension), total) for total in range(degree + 1))
    return tuple(along(dimension, *axes) for axes in itertools.chain(*products))


@dataclass
class Basis:
    """Kernels at `nodes` (s, n, dimension), and monomials, on s stencils that are each scaled to unit radius."""

    nodes: Array
    kernel: Kernel
    degree: int

    def __post_init__(self) -> None:
        self.centre = self.nodes.mean(axis=1, keepdims=True)
        self.radius = np.maximum(np.linalg.norm(self.nodes - self.centre, axis=2).max(axis=1), 1e-300)[:, None, None]
        self.scaled = (self.nodes - self.centre) / self.radius
        squares = sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in np.moveaxis(self.scaled, 2, 0))
        self.distances = np.sqrt(squares)
        self.gaps = (self.distances + 2 * np.eye(self.nodes.shape[1])).min(axis=2)
        self.shape: Array | float = 1.0
        if self.kernel.shape is not None:
            self.shape = self.kernel.shape / self.radius
        elif self.kernel.spacings is not None:
            self.shape = self.kernel.spacings * np.maximum(self.gaps.mean(axis=1), 1e-300)[:, None, None]

    def saddle(self) -> Array:
        """The interpolation matrices (s, n + m, n + m) for m monomials."""
        kernels = self.kernel.derivative(self.distances / self.shape, 0)
        polynomials = self.polynomials(self.scaled, (0,) * self.nodes.shape[2])
        count = polynomials.shape[2]
        return np.block([[kernels, polynomials], [polynomials.swapaxes(1, 2), np.zeros((len(kernels), count, count))]])

    def derivative(self, at: Array, orders: Orders) -> Array:
        """A derivative (s, k, n + m) of every basis function at the points `at` (s, k, dimension)."""
        scaled = (at - self.centre) / self.radius
        kernels = self.kernel.partial(scaled[:, :, None] - self.scaled[:, None], orders, self.shape)
        return np.concatenate([kernels, self.polynomials(scaled, orders)], axis=2) / self.radius ** sum(orders)

    def polynomials(self, scaled: Array, orders: Orders) -> Array:
        """A derivative (s, k, m) of every monomial at scaled points (s, k, dimension)."""
        exponents = np.array(monomials(len(orders), self.degree), dtype=int).reshape(-1, len(orders))
        factors = [math.prod(map(math.perm, row, orders)) for row in exponents.tolist()]
        return factors * (scaled[:, :, None] ** np.maximum(exponents - orders, 0)).prod(axis=3)
