"""The basis of kernels and monomials on stencils, and the functionals that are applied to it."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.operators import Orders, along
from rbffd.space.kernels import Kernel


@cache
def monomials(dimension: int, degree: int) -> tuple[Orders, ...]:
    """Return the exponents of all monomials up to `degree`, lowest first. Degree -1 has none."""
    products = (itertools.combinations_with_replacement(range(dimension), total) for total in range(degree + 1))
    return tuple(along(dimension, *axes) for axes in itertools.chain(*products))


@dataclass
class Basis:
    """The kernels at `nodes` (s, n, dimension) and the monomials, on s stencils that are each scaled to unit radius."""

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
        """Return the interpolation matrices [[A, P], [Pᵀ, 0]], as (s, n + m, n + m) for m monomials."""
        kernels = self.kernel.derivative(self.distances / self.shape, 0)
        polynomials = self.polynomials(self.scaled, (0,) * self.nodes.shape[2])
        count = polynomials.shape[2]
        return np.block([[kernels, polynomials], [polynomials.swapaxes(1, 2), np.zeros((len(kernels), count, count))]])

    def derivative(self, at: Array, orders: Orders) -> Array:
        """Return a derivative (s, k, n + m) of every basis function at the points `at` (s, k, dimension)."""
        scaled = (at - self.centre) / self.radius
        kernels = self.kernel.partial(scaled[:, :, None] - self.scaled[:, None], orders, self.shape)
        return np.concatenate([kernels, self.polynomials(scaled, orders)], axis=2) / self.radius ** sum(orders)

    def polynomials(self, scaled: Array, orders: Orders) -> Array:
        """Return a derivative (s, k, m) of every monomial at scaled points (s, k, dimension)."""
        exponents = np.array(monomials(len(orders), self.degree), dtype=int).reshape(-1, len(orders))
        factors = [math.prod(map(math.perm, row, orders)) for row in exponents.tolist()]
        return factors * (scaled[:, :, None] ** np.maximum(exponents - orders, 0)).prod(axis=3)


class Functionals(NamedTuple):
    """The linear functionals whose weights are wanted on m stencils.

    There is one for each target and operator, and each is a sum of derivatives over some points.

    centres: (m, dimension), the centres of the stencils.
    at: (m, targets, points, dimension), where the derivatives are taken.
    mix: (m, targets, points, operators, len(derivatives)), the coefficient of each derivative.
    loads: (m, targets, operators, size), added to each functional's value on each node's kernel.
    smoothing: added to the kernel matrix's diagonal. The larger, the nearer the fit is to a least-squares polynomial.
    """

    centres: Array
    at: Array
    derivatives: tuple[Orders, ...]
    mix: Array
    loads: Array | None = None
    smoothing: float = 0.0

    def of(self, rows: Array) -> "Functionals":
        """Return the functionals of some of the stencils."""
        loads = None if self.loads is None else self.loads[rows]
        return self._replace(centres=self.centres[rows], at=self.at[rows], mix=self.mix[rows], loads=loads)

    def with_unit_loads(self, stencils: Array, nodes: Array | None) -> "Functionals":
        """Return them with a load of 1 on one node (m, targets) of `stencils` (m, size), for Rippa's formula."""
        if nodes is None:
            return self
        return self._replace(loads=1.0 * (stencils[:, None, None] == nodes[:, :, None, None]))


class Singular(NamedTuple):
    """The k singular functions that enrich each of m stencils, scaled to size 1.

    at_nodes: (m, k, size), their values. applied: (m, targets × operators, k), each functional applied to them.
    """

    at_nodes: Array
    applied: Array
