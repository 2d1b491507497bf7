"""Weights for odd polyharmonic splines, eight stencils at a time, one in each vector lane.

Pivoted elimination brings the monomials P to [I; G], which removes the constraint Pᵀw = c. What is left of the
kernel matrix A is definite up to a sign, so Cholesky's method finishes without pivoting. Right-hand sides ride along
as extra rows of P and A. Work arrays are (rows, columns, lanes).
"""

import math
import operator
from functools import cache
from typing import NamedTuple

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH, aligned_zeros, load, splat, sqrt, store, where_greater
from rbffd.equations.operators import Orders
from rbffd.space.basis import monomials
from rbffd.space.kernels import chain_rule

_BLOCK = 4  # rows that share each load in the factorisation


# A stencil with a smaller pivot goes to LAPACK. Both are on the scale of a stencil of unit radius.
_LEAST_MONOMIAL_PIVOT = 1e-9
_LEAST_KERNEL_PIVOT = 1e-7


class Tables(NamedTuple):
    """The basis and the derivatives, as integer arrays.

    recipes: each monomial as (an earlier monomial, the axis to multiply it by).
    orders: the total order of each derivative.
    monomial_terms: rows (derivative, monomial, factor, the monomial that is left).
    kernel_terms: the chain rule for ±r^power as rows (derivative, factor, power of r, exponents...).
    """

    recipes: Array
    orders: Array
    monomial_terms: Array
    kernel_terms: Array


@cache
def tables(power: int, degree: int, derivatives: tuple[Orders, ...]) -> Tables:
    exponents = monomials(len(derivatives[0]), degree)
    position = {monomial: k for k, monomial in enumerate(exponents)}
    recipes = [(0, 0)]
    for monomial in exponents[1:]:
        axis = int(np.argmax(monomial))
        recipes.append((position[tuple(e - (k == axis) for k, e in enumerate(monomial))], axis))
    monomial_terms = [
        (index, position[monomial], factor, position[tuple(map(operator.sub, monomial, orders))])
        for index, orders in enumerate(derivatives)
        for monomial in exponents
        if (factor := math.prod(map(math.perm, monomial, orders)))
    ]
    sign = (-1) ** ((power + 1) // 2)
    kernel_terms = [
        (index, sign * factor * math.prod(range(power, power - 2 * depth, -2)), power - 2 * depth, *powers)
        for index, orders in enumerate(derivatives)
        for factor, depth, powers in chain_rule(orders)
    ]
    return Tables(
        np.array(recipes, np.int64),
        np.array([sum(orders) for orders in derivatives], np.int64),
        np.array(monomial_terms, np.int64).reshape(-1, 4),
        np.array(kernel_terms, np.int64),
    )


@compiled
def solve_stencils(
    points: Array, at: Array, stencils: Array, mix: Array, power: int, tables: Tables
) -> tuple[Array, Array]:
    """Weights (operators, m, targets, n) on `stencils` (m, n), and which stencils (m,) were too near to singular.

    at: (m, targets, dimension), the points at which each stencil is used.
    mix: (m, targets, operators, derivatives), the coefficient of each derivative in each operator there.
    """
    count, size = stencils.shape
    _, targets, operators, derivatives = mix.shape
    monomial_count, dimension = len(tables.recipes), points.shape[1]
    sides = targets * operators
    weights = np.empty((operators, count, targets, size))
    failed = np.zeros(count, np.bool_)
    x, z, scaled_mix = _work(size, dimension), _work(targets, dimension), _work(sides, derivatives)
    p = _work(size + sides + _BLOCK, monomial_count)
    a = _work(size + sides + _BLOCK, size + 1 - size % 2)
    pivots, sums = _work(size, 1), _work(max(derivatives, monomial_count), 1)
    highest = tables.orders.max()
    powers = _work(dimension + 1, highest + 1)
    order = np.empty((size, WIDTH), np.uint64)
    for start in range(0, count, WIDTH):
        for lane in range(WIDTH):
            stencil = min(start + lane, count - 1)  # spare lanes repeat the last stencil
            for i in range(size):
                order[i, lane] = i
            for axis in range(dimension):
                centre = at[stencil, 0, axis]
                for i in range(size):
                    x[i, axis, lane] = points[np.uint32(stencils[stencil, i]), axis] - centre
                for t in range(targets):
                    z[t, axis, lane] = at[stencil, t, axis] - centre
            for r in range(sides):
                for k in range(derivatives):
                    scaled_mix[r, k, lane] = mix[stencil, r // operators, r % operators, k]
        _scale_to_unit_radius(x, z, scaled_mix, tables.orders)
        _fill_monomials(p, x, z, scaled_mix, tables.recipes, tables.monomial_terms, sums)
        _eliminate_monomials(p, x, order, size + sides, pivots)
        _fill_kernels(a, x, power)
        _fill_kernel_sides(a, x, z, scaled_mix, power, tables.kernel_terms, powers, sums)
        _factorise(a, p, size, sides, pivots)
        _substitute(a, p, size, sides)
        for lane in range(min(WIDTH, count - start)):
            for i in range(size):
                least = _LEAST_MONOMIAL_PIVOT if i < monomial_count else _LEAST_KERNEL_PIVOT
                if not abs(pivots[i, 0, lane]) > least:
                    failed[start + lane] = True
            for r in range(sides):
                for i in range(size):
                    weights[r % operators, start + lane, r // operators, order[i, lane]] = a[size + r, i, lane]
    return weights, failed


@compiled
def _work(rows: int, columns: int) -> Array:
    return aligned_zeros(rows * columns * WIDTH).reshape(rows, columns, WIDTH)


@compiled
def _scale_to_unit_radius(x: Array, z: Array, mix: Array, orders: Array) -> None:
    furthest = splat(1e-300)
    for i in range(len(x)):
        square = splat(0.0)
        for axis in range(x.shape[1]):
            square = square + load(x, (i, axis)) * load(x, (i, axis))
        furthest = where_greater(square, furthest, square, furthest)
    shrink = splat(1.0) / sqrt(furthest)
    for i in range(len(x)):
        for axis in range(x.shape[1]):
            store(x, (i, axis), load(x, (i, axis)) * shrink)
    for t in range(len(z)):
        for axis in range(z.shape[1]):
            store(z, (t, axis), load(z, (t, axis)) * shrink)
    for r in range(len(mix)):
        for k in range(len(orders)):
            for _ in range(orders[k]):
                store(mix, (r, k), load(mix, (r, k)) * shrink)


@compiled
def _fill_monomials(p: Array, x: Array, z: Array, mix: Array, recipes: Array, terms: Array, at_target: Array) -> None:
    size, operators = len(x), len(mix) // len(z)
    for i in range(size):
        store(p, (i, 0), splat(1.0))
        for j in range(1, len(recipes)):
            store(p, (i, j), load(p, (i, recipes[j, 0])) * load(x, (i, recipes[j, 1])))
    for t in range(len(z)):
        store(at_target, 0, splat(1.0))
        for j in range(1, len(recipes)):
            store(at_target, j, load(at_target, recipes[j, 0]) * load(z, (t, recipes[j, 1])))
        for r in range(t * operators, (t + 1) * operators):
            for j in range(len(recipes)):
                store(p, (size + r, j), splat(0.0))
            for k in range(len(terms)):
                term = load(mix, (r, terms[k, 0])) * splat(terms[k, 2]) * load(at_target, terms[k, 3])
                store(p, (size + r, terms[k, 1]), load(p, (size + r, terms[k, 1])) + term)


@compiled
def _eliminate_monomials(p: Array, x: Array, order: Array, rows: int, pivots: Array) -> None:
    """Gauss-Jordan on the columns. Each lane reorders its own nodes to bring its pivots to the top."""
    columns = p.shape[1]
    for j in range(columns):
        leader, largest = splat(j), splat(0.0)
        for i in range(j, len(x) if j else 1):  # the first column is all ones
            square = load(p, (i, j)) * load(p, (i, j))
            leader = where_greater(square, largest, splat(i), leader)
            largest = where_greater(square, largest, square, largest)
        store(pivots, j, leader)
        for lane in range(WIDTH):
            best = int(pivots[j, 0, lane])
            for k in range(columns):
                p[j, k, lane], p[best, k, lane] = p[best, k, lane], p[j, k, lane]
            for k in range(x.shape[1]):
                x[j, k, lane], x[best, k, lane] = x[best, k, lane], x[j, k, lane]
            order[j, lane], order[best, lane] = order[best, lane], order[j, lane]
        store(pivots, j, load(p, (j, j)))
        inverse = splat(1.0) / load(p, (j, j))
        for i in range(j + 1, rows):
            factor = load(p, (i, j)) * inverse
            for k in range(columns):
                store(p, (i, k), load(p, (i, k)) - factor * load(p, (j, k)))
            store(p, (i, j), factor)


@compiled
def _fill_kernels(a: Array, x: Array, power: int) -> None:
    size, dimension = x.shape[:2]
    sign = splat(1.0 if power % 4 == 3 else -1.0)
    for i in range(size):
        for j in range(i + 1):
            square = splat(0.0)
            for axis in range(dimension):
                gap = load(x, (i, axis)) - load(x, (j, axis))
                square = square + gap * gap
            value = sign * sqrt(square)
            for _ in range(power // 2):
                value = value * square
            store(a, (i, j), value)


@compiled
def _fill_kernel_sides(
    a: Array, x: Array, z: Array, mix: Array, power: int, terms: Array, powers: Array, sums: Array
) -> None:
    """Each operator applied to each node's kernel. `powers` takes those of the offsets, and last r^(power - 2k)."""
    size, dimension = x.shape[:2]
    operators, derivatives, highest = len(mix) // len(z), mix.shape[1], powers.shape[1] - 1
    for t in range(len(z)):
        for i in range(size):
            square = splat(1e-32)  # keeps the negative powers finite at the centre, where their terms vanish
            for axis in range(dimension):
                offset = load(z, (t, axis)) - load(x, (i, axis))
                square = square + offset * offset
                store(powers, (axis, 0), splat(1.0))
                for k in range(highest):
                    store(powers, (axis, k + 1), load(powers, (axis, k)) * offset)
            radial = sqrt(square)
            for _ in range(power // 2):
                radial = radial * square
            inverse = splat(1.0) / square
            for k in range(highest + 1):
                store(powers, (dimension, k), radial)
                radial = radial * inverse
            for k in range(derivatives):
                store(sums, k, splat(0.0))
            for term in range(len(terms)):
                value = splat(terms[term, 1]) * load(powers, (dimension, (power - terms[term, 2]) // 2))
                for axis in range(dimension):
                    value = value * load(powers, (axis, terms[term, 3 + axis]))
                store(sums, terms[term, 0], load(sums, terms[term, 0]) + value)
            for r in range(t * operators, (t + 1) * operators):
                total = splat(0.0)
                for k in range(derivatives):
                    total = total + load(mix, (r, k)) * load(sums, k)
                store(a, (size + r, i), total)


@compiled
def _factorise(a: Array, p: Array, size: int, operators: int, pivots: Array) -> None:
    """Factorise A₂₂ - G Hᵀ - H Gᵀ, where H = A₂₁ - G A₁₁ / 2. The diagonal keeps the inverse pivots."""
    m = p.shape[1]
    for i in range(m, size + operators):
        for j in range(m):
            dot = splat(0.0)
            for k in range(m):
                dot = dot + load(p, (i, k)) * load(a, (max(j, k), min(j, k)))
            store(a, (i, j), load(a, (i, j)) - splat(0.5) * dot)
    for j in range(m, size):
        inverse = splat(0.0)
        for i in range(j, size + operators, _BLOCK):
            s0, s1, s2, s3 = load(a, (i, j)), load(a, (i + 1, j)), load(a, (i + 2, j)), load(a, (i + 3, j))
            for k in range(m):
                g, h = load(p, (j, k)), load(a, (j, k))
                s0 = s0 - g * load(a, (i, k)) - h * load(p, (i, k))
                s1 = s1 - g * load(a, (i + 1, k)) - h * load(p, (i + 1, k))
                s2 = s2 - g * load(a, (i + 2, k)) - h * load(p, (i + 2, k))
                s3 = s3 - g * load(a, (i + 3, k)) - h * load(p, (i + 3, k))
            for k in range(m, j):
                shared = load(a, (j, k))
                s0, s1 = s0 - shared * load(a, (i, k)), s1 - shared * load(a, (i + 1, k))
                s2, s3 = s2 - shared * load(a, (i + 2, k)), s3 - shared * load(a, (i + 3, k))
            if i == j:
                store(pivots, j, sqrt(s0))
                inverse, s0 = splat(1.0) / sqrt(s0), splat(1.0)
            store(a, (i, j), s0 * inverse)
            store(a, (i + 1, j), s1 * inverse)
            store(a, (i + 2, j), s2 * inverse)
            store(a, (i + 3, j), s3 * inverse)


@compiled
def _substitute(a: Array, p: Array, size: int, operators: int) -> None:
    """Leave the weights of each operator in its row of `a`."""
    m = p.shape[1]
    for row in range(size, size + operators):
        for k in range(m):
            store(a, (row, k), load(p, (row, k)))
        for j in range(size - 1, m - 1, -1):
            weight = load(a, (row, j)) * load(a, (j, j))
            store(a, (row, j), weight)
            for k in range(m, j):
                store(a, (row, k), load(a, (row, k)) - weight * load(a, (j, k)))
            for k in range(m):
                store(a, (row, k), load(a, (row, k)) - weight * load(p, (j, k)))
