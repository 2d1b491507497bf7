"""Weights for odd polyharmonic splines, eight stencils at a time, one in each vector lane.

Pivoted elimination brings the monomials P to [I; G], which removes the constraint Pᵀw = c. What is left of the
kernel matrix A is definite up to a sign, so Cholesky's method finishes without pivoting. Right-hand sides ride along
as extra rows of P and A. Work arrays are (rows, columns, lanes).
"""

import math
from functools import cache

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH, aligned_zeros, load, splat, sqrt, store, where_greater
from rbffd.equations.operators import Orders
from rbffd.space.basis import monomials
from rbffd.space.kernels import chain_rule

_BLOCK = 4  # rows that share each load in the factorisation


@cache
def tables(power: int, degree: int, derivatives: tuple[Orders, ...]) -> tuple[Array, Array, Array]:
    """Describe the basis and the derivatives as integer arrays.

    recipes: each monomial as (an earlier monomial, the axis to multiply it by).
    wanted: each derivative as (its order, the monomial that survives it at the centre or -1, the value there).
    terms: the chain rule for ±r^power as rows (derivative, factor, power of r, exponents...).
    """
    exponents = monomials(len(derivatives[0]), degree)
    recipes = [(0, 0)]
    for monomial in exponents[1:]:
        axis = int(np.argmax(monomial))
        recipes.append((exponents.index(tuple(e - (k == axis) for k, e in enumerate(monomial))), axis))
    wanted = [
        (sum(orders), exponents.index(orders) if orders in exponents else -1, math.prod(map(math.factorial, orders)))
        for orders in derivatives
    ]
    sign = (-1) ** ((power + 1) // 2)
    terms = [
        (index, sign * factor * math.prod(range(power, power - 2 * depth, -2)), power - 2 * depth, *powers)
        for index, orders in enumerate(derivatives)
        for factor, depth, powers in chain_rule(orders)
    ]
    return np.array(recipes, np.int64), np.array(wanted, np.int64), np.array(terms, np.int64)


@compiled
def solve_stencils(
    points: Array, at: Array, stencils: Array, mix: Array, power: int, recipes: Array, wanted: Array, terms: Array
) -> tuple[Array, Array]:
    """Weights (operators, m, n) for `stencils` (m, n) at `at`, and which stencils (m,) were too near to singular.

    mix: (m, operators, derivatives), the coefficient of each derivative in each operator.
    """
    count, size = stencils.shape
    operators, monomial_count, dimension = mix.shape[1], len(recipes), points.shape[1]
    rows = size + operators + _BLOCK
    weights, failed = np.empty((operators, count, size)), np.zeros(count, np.bool_)
    x, scaled_mix = _work(size, dimension), _work(operators, len(wanted))
    p, a, pivots = _work(rows, monomial_count), _work(rows, size + 1 - size % 2), _work(size, 1)
    order = np.empty((size, WIDTH), np.uint64)
    for start in range(0, count, WIDTH):
        for lane in range(WIDTH):
            stencil = min(start + lane, count - 1)  # spare lanes repeat the last stencil
            for i in range(size):
                order[i, lane] = i
            for axis in range(dimension):
                for i in range(size):
                    x[i, axis, lane] = points[np.uint32(stencils[stencil, i]), axis] - at[stencil, axis]
            for r in range(operators):
                for k in range(len(wanted)):
                    scaled_mix[r, k, lane] = mix[stencil, r, k]
        _scale_to_unit_radius(x, scaled_mix, wanted)
        _fill_monomials(p, x, scaled_mix, recipes, wanted)
        _eliminate_monomials(p, x, order, size + operators, pivots)
        _fill_kernels(a, x, scaled_mix, power, terms)
        _factorise(a, p, size, operators, pivots)
        _substitute(a, p, size, operators)
        for lane in range(min(WIDTH, count - start)):
            for i in range(size):
                if not abs(pivots[i, 0, lane]) > (1e-9 if i < monomial_count else 1e-7):
                    failed[start + lane] = True
            for r in range(operators):
                for i in range(size):
                    weights[r, start + lane, order[i, lane]] = a[size + r, i, lane]
    return weights, failed


@compiled
def _work(rows: int, columns: int) -> Array:
    return aligned_zeros(rows * columns * WIDTH).reshape(rows, columns, WIDTH)


@compiled
def _scale_to_unit_radius(x: Array, mix: Array, wanted: Array) -> None:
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
    for r in range(len(mix)):
        for k in range(len(wanted)):
            for _ in range(wanted[k, 0]):
                store(mix, (r, k), load(mix, (r, k)) * shrink)


@compiled
def _fill_monomials(p: Array, x: Array, mix: Array, recipes: Array, wanted: Array) -> None:
    size = len(x)
    for i in range(size):
        store(p, (i, 0), splat(1.0))
        for j in range(1, len(recipes)):
            store(p, (i, j), load(p, (i, recipes[j, 0])) * load(x, (i, recipes[j, 1])))
    for r in range(len(mix)):
        for j in range(len(recipes)):
            store(p, (size + r, j), splat(0.0))
        for k in range(len(wanted)):
            if wanted[k, 1] >= 0:
                store(p, (size + r, wanted[k, 1]), load(mix, (r, k)) * splat(wanted[k, 2]))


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
def _fill_kernels(a: Array, x: Array, mix: Array, power: int, terms: Array) -> None:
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
        square = splat(1e-40)  # keeps the negative powers finite at the centre, where their terms vanish
        for axis in range(dimension):
            square = square + load(x, (i, axis)) * load(x, (i, axis))
        distance = sqrt(square)
        for r in range(len(mix)):
            store(a, (size + r, i), splat(0.0))
        for term in range(len(terms)):
            value = splat(terms[term, 1])
            for axis in range(dimension):
                for _ in range(terms[term, 3 + axis]):
                    value = value * (splat(0.0) - load(x, (i, axis)))
            for _ in range(abs(terms[term, 2])):
                value = value * distance if terms[term, 2] > 0 else value / distance
            for r in range(len(mix)):
                store(a, (size + r, i), load(a, (size + r, i)) + value * load(mix, (r, terms[term, 0])))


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
