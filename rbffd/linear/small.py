"""Solves and exponentials of small dense matrices, for which a call of LAPACK costs more than the work."""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support.lanes import WIDTH, load, splat, store

_SPARE_HALVINGS = 3  # which leave a norm under 1 / 8, where the approximant is good to rounding


@compiled
def divided(matrix: Array, rhs: Array) -> Array:
    """Return matrix⁻¹ rhs, by Gauss-Jordan elimination with pivoting. It overwrites both, (n, n) and (n, m)."""
    size = len(matrix)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        inverse = 1 / matrix[pivot, k]
        for j in range(k, size):
            matrix[pivot, j], matrix[k, j] = matrix[k, j], matrix[pivot, j] * inverse
        for j in range(rhs.shape[1]):
            rhs[pivot, j], rhs[k, j] = rhs[k, j], rhs[pivot, j] * inverse
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0:
                for j in range(np.uint64(k), np.uint64(size)):
                    matrix[i, j] -= factor * matrix[k, j]
                for j in range(rhs.shape[1]):
                    rhs[i, j] -= factor * rhs[k, j]
    return rhs


@compiled
def first_column_of_exponential(matrix: Array) -> Array:
    """Return exp(matrix) e₁, by scaling and squaring with Padé's approximant of degree 4.

    It squares exp - I rather than exp, which keeps the digits of the slow modes.
    """
    size = len(matrix)
    norm = 0.0
    for j in range(size):
        column = 0.0
        for i in range(size):
            column += abs(matrix[i, j])
        norm = max(norm, column)
    halvings = min(max(math.frexp(norm)[1] + _SPARE_HALVINGS, 0), 1000)
    small = _padded(matrix, 0.5**halvings)
    square = _times(small, small, 0.0)
    cube, fourth = _times(square, small, 0.0), _times(square, square, 0.0)
    denominator, numerator = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            odd = small[i, j] / 2 + cube[i, j] / 84
            denominator[i, j] = (i == j) + 3 / 28 * square[i, j] + fourth[i, j] / 1680 - odd
            numerator[i, j] = 2 * odd
    excess = _padded(divided(denominator, numerator), 1.0)
    for _ in range(halvings):
        excess = _times(excess, excess, 2.0)
    result = np.empty(size)
    for i in range(size):
        result[i] = (i == 0) + excess[i, 0]
    return result


@compiled
def _padded(matrix: Array, factor: float) -> Array:
    """Return factor × matrix, with its rows padded to whole vectors."""
    size = len(matrix)
    result = np.zeros((size, (size + WIDTH - 1) & -WIDTH))
    for i in range(size):
        for j in range(size):
            result[i, j] = factor * matrix[i, j]
    return result


@compiled
def _times(left: Array, right: Array, shift: float) -> Array:
    """Return (left + shift I) right, for padded matrices."""
    result = np.empty_like(left)
    for i in range(len(left)):
        for j in range(0, left.shape[1], WIDTH):
            lanes = splat(shift) * load(right, (i, j))
            for k in range(len(left)):
                lanes = lanes + splat(left[i, k]) * load(right, (k, j))
            store(result, (i, j), lanes)
    return result
