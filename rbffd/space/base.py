"""What the scattered, axis and global discretizations have in common."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array
from rbffd.operators import Operator, Orders, Terms, along


class Space(ABC):
    """Derivatives of the function that has given values at `points` (n, dimension)."""

    points: Array
    condition: float | None = None

    @abstractmethod
    def combine(self, terms: Terms, at: Array | None = None) -> csr_matrix:
        """The matrix (m, n) of a sum of derivatives at the points `at` (m, dimension), or else at the nodes."""

    def matrix(self, operator: Operator, at: Array | None = None, time: float = 0.0) -> csr_matrix:
        """As `combine`, for an operator."""
        points = self.points if at is None else at
        matrix = self.combine(operator.terms(points, time), at)
        return matrix + self.integrate(*operator.integral(points, time)) if operator.integral else matrix

    def integrate(self, abscissae: Array, weights: Array) -> csr_matrix:
        """The matrix (m, n) of m quadrature rules with abscissae (m, q, dimension) and weights (m, q)."""
        rules, length, dimension = abscissae.shape
        values = self.combine({along(dimension): np.ones(weights.size)}, abscissae.reshape(-1, dimension))
        return csr_matrix((weights.ravel(), np.arange(weights.size), length * np.arange(rules + 1))) @ values

    @abstractmethod
    def derivatives(self, values: Array, orders: list[Orders], at: Array) -> Array:
        """Derivatives (..., len(orders), m) of nodal `values` (..., n) at the points `at` (m, dimension)."""
