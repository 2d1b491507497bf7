"""RBF-FD weights for odd polyharmonic splines, computed for eight stencils at a time, one in each SIMD lane.

Pivoted elimination brings the monomials P to [I; G], which removes the constraint Pᵀw = c. What is left of the
kernel matrix A is definite up to a sign, so Cholesky's method finishes without pivoting. Right-hand sides are carried
as extra rows of P and A. Work arrays are (rows, columns, lanes).

Singular functions are further rows. The weights then take the least change that makes them exact for those as well.
"""

import math
import operator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, aligned, load, splat, sqrt, store, where_greater
from rbffd.equations.operators import Orders
from rbffd.space.basis import Functionals, Singular, monomials
from rbffd.space.kernels import chain_rule

_BLOCK = 4  # rows that share each load

# A stencil with a smaller pivot goes to LAPACK. Both are on the scale of a stencil of unit radius.
_LEAST_MONOMIAL_PIVOT = 1e-9
_LEAST_KERNEL_PIVOT = 1e-7
# Of a singular function's size. If less is left beside the polynomials and the earlier functions, it is dropped.
_LEAST_REMAINDER = 1e-9


class Tables(NamedTuple):
    """The monomials and the derivatives, as integer arrays that compiled code can read.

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


def solve_stencils(
    points: Array, stencils: Array, asked: Functionals, power: int, degree: int, singular: Singular | None
) -> tuple[Array, Array]:
    """Return the weights (m, targets, operators, size) on `stencils` (m, size), and which (m,) were singular."""
    (count, size), (_, targets, samples, operators, derivatives) = stencils.shape, asked.mix.shape
    basis, dimension, sides = tables(power, degree, asked.derivatives), points.shape[1], targets * operators
    singular = singular or Singular(np.empty((count, 0, size)), np.empty((count, sides, 0)))
    terms, functions = len(basis.recipes), singular.at_nodes.shape[1]
    rows = size + sides + functions + _BLOCK
    shapes = _Work(
        x=(size, dimension),
        z=(targets * samples, dimension),
        mix=(targets * samples * operators, derivatives),
        p=(rows, terms | 1),  # odd, so that rows do not share their sets in the cache
        a=(rows, (size + _BLOCK) | 1),
        factors=(terms + _BLOCK, terms | 1),
        applied=(sides, functions),
        pivots=(size, 1),
        sums=(max(derivatives, terms), 1),
        powers=(dimension + 1, basis.orders.max() + 1),
    )
    ends = np.cumsum([0, *(WIDTH * math.prod(shape) for shape in shapes)]).tolist()
    memory = aligned((ends[-1],))
    work = _Work(*(memory[ends[k] : ends[k + 1]].reshape(*shape, WIDTH) for k, shape in enumerate(shapes)))
    loads = np.empty((count, 0, size)) if asked.loads is None else asked.loads.reshape(count, sides, size)
    given = (points, asked.centres, asked.at, asked.mix, loads, *singular)
    weights, failed = np.empty((count, sides, size)), np.zeros(count, dtype=bool)
    order = np.empty((size, WIDTH), np.uint64)
    arrays = (np.require(each, float, ["C", "W"]) for each in given)
    _solve(
        *arrays, np.require(stencils, np.int32, ["C", "W"]), power, asked.smoothing, basis, work, order, weights, failed
    )
    return weights.reshape(count, targets, operators, size), failed


class _Work(NamedTuple):
    """The work arrays. x holds the nodes, z the targets' points, and `factors` the transposed LU of P's pivot rows."""

    x: Any
    z: Any
    mix: Any
    p: Any
    a: Any
    factors: Any
    applied: Any
    pivots: Any
    sums: Any
    powers: Any


@compiled
def _solve(
    points: Array,
    centres: Array,
    at: Array,
    mix: Array,
    loads: Array,
    at_nodes: Array,
    applied: Array,
    stencils: Array,
    power: int,
    smoothing: float,
    tables: Tables,
    work: _Work,
    order: Array,
    weights: Array,
    failed: Array,
) -> None:
    count, sides, size = weights.shape
    _, targets, samples, operators, derivatives = mix.shape
    terms, functions, p, a = len(tables.recipes), at_nodes.shape[1], work.p, work.a
    rows = size + sides + functions
    for start in range(0, count, WIDTH):
        for lane in range(WIDTH):
            stencil = min(start + lane, count - 1)  # spare lanes repeat the last stencil
            for i in range(size):
                order[i, lane] = i
                for axis in range(points.shape[1]):
                    work.x[i, axis, lane] = points[np.uint32(stencils[stencil, i]), axis] - centres[stencil, axis]
            for t in range(targets):
                for q in range(samples):
                    for axis in range(points.shape[1]):
                        work.z[t * samples + q, axis, lane] = at[stencil, t, q, axis] - centres[stencil, axis]
                    for r in range(operators):
                        for k in range(derivatives):
                            work.mix[(t * samples + q) * operators + r, k, lane] = mix[stencil, t, q, r, k]
        for row in range(size, rows + _BLOCK):
            for j in range(terms):
                store(p, (row, j), splat(0.0))
            for j in range(size):
                store(a, (row, j), splat(0.0))

        _scale_to_unit_radius(work.x, work.z, work.mix, tables.orders)
        _fill_monomials(work, samples, operators, tables.recipes, tables.monomial_terms)
        _eliminate_monomials(p, work.factors, work.x, order, terms, size + sides, work.pivots)
        _fill_kernels(a, work.x, power, terms)
        for i in range(size):
            store(a, (i, i), splat(smoothing))
        _fill_kernel_sides(work, samples, operators, power, tables.kernel_terms)
        for lane in range(WIDTH):
            stencil = min(start + lane, count - 1)
            for side in range(loads.shape[1]):
                for i in range(size):
                    a[size + side, i, lane] += loads[stencil, side, order[i, lane]]
            for f in range(functions):
                for i in range(size):
                    a[size + sides + f, i, lane] = at_nodes[stencil, f, order[i, lane]]
                for side in range(sides):
                    work.applied[side, f, lane] = applied[stencil, side, f]
        _factorise(a, p, terms, size, rows, work.pivots)
        _enrich(a, p, work.applied, terms, size)
        _substitute(a, p, terms, size, size + sides)

        for lane in range(min(WIDTH, count - start)):
            for i in range(size):
                least = _LEAST_MONOMIAL_PIVOT if i < terms else _LEAST_KERNEL_PIVOT
                if not abs(work.pivots[i, 0, lane]) > least:
                    failed[start + lane] = True
            for side in range(sides):
                for i in range(size):
                    weights[start + lane, side, order[i, lane]] = a[size + side, i, lane]


@inner
def _dots(block: Array, first: int, other: Array, row: int, start: int, stop: int) -> tuple[Any, Any, Any, Any]:
    """Return the dot products of four rows of `block`, from `first` on, with one row of `other`, over these columns."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for k in range(start, stop):
        shared = load(other, (row, k))
        s0, s1 = s0 + shared * load(block, (first, k)), s1 + shared * load(block, (first + 1, k))
        s2, s3 = s2 + shared * load(block, (first + 2, k)), s3 + shared * load(block, (first + 3, k))
    return s0, s1, s2, s3


@inner
def _reduce(block: Array, first: int, column: int, amounts: tuple[Any, Any, Any, Any], scale: Any) -> None:
    """Subtract these amounts from four entries of a column, and then scale them."""
    for k in range(_BLOCK):
        store(block, (first + k, column), (load(block, (first + k, column)) - amounts[k]) * scale)


@inner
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


@inner
def _fill_monomials(work: _Work, samples: int, operators: int, recipes: Array, terms: Array) -> None:
    p, at_point, size = work.p, work.sums, len(work.x)
    for i in range(size):
        store(p, (i, 0), splat(1.0))
        for j in range(1, len(recipes)):
            store(p, (i, j), load(p, (i, recipes[j, 0])) * load(work.x, (i, recipes[j, 1])))
    for t in range(len(work.z)):
        store(at_point, 0, splat(1.0))
        for j in range(1, len(recipes)):
            store(at_point, j, load(at_point, recipes[j, 0]) * load(work.z, (t, recipes[j, 1])))
        for r in range(operators):
            row = size + t // samples * operators + r
            for k in range(len(terms)):
                term = load(work.mix, (t * operators + r, terms[k, 0])) * splat(terms[k, 2])
                store(p, (row, terms[k, 1]), load(p, (row, terms[k, 1])) + term * load(at_point, terms[k, 3]))


@inner
def _eliminate_monomials(p: Array, factors: Array, x: Array, order: Array, m: int, rows: int, pivots: Array) -> None:
    """Factorise P by Crout's LU and form G = L₂ L₁⁻¹. Each lane reorders its nodes to pivot."""
    one = splat(1.0)
    for j in range(m):
        for i in range(j, rows, _BLOCK):
            _reduce(p, i, j, _dots(p, i, factors, j, 0, j), one)
        leader, largest = splat(j), splat(0.0)
        for i in range(j, len(x) if j else 1):  # the first column is all ones
            square = load(p, (i, j)) * load(p, (i, j))
            leader = where_greater(square, largest, splat(i), leader)
            largest = where_greater(square, largest, square, largest)
        store(pivots, j, leader)
        for lane in range(WIDTH):
            best = np.uint64(pivots[j, 0, lane])
            for k in range(m):
                p[j, k, lane], p[best, k, lane] = p[best, k, lane], p[j, k, lane]
            for k in range(x.shape[1]):
                x[j, k, lane], x[best, k, lane] = x[best, k, lane], x[j, k, lane]
            order[j, lane], order[best, lane] = order[best, lane], order[j, lane]
        store(pivots, j, load(p, (j, j)))
        inverse = one / load(p, (j, j))
        for i in range(j + 1, rows):
            store(p, (i, j), load(p, (i, j)) * inverse)
        for k in range(m):
            store(factors, (k, j), load(p, (j, k)))
        for k in range(j + 1, m, _BLOCK):
            _reduce(factors, k, j, _dots(factors, k, p, j, 0, j), one)
    for i in range(m, rows, _BLOCK):
        for j in range(m - 2, -1, -1):
            _reduce(p, i, j, _dots(p, i, factors, j, j + 1, m), one)


@inner
def _fill_kernels(a: Array, x: Array, power: int, m: int) -> None:
    """Fill the lower triangle of the kernel matrix A, and all of its leading m × m block A₁₁."""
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
            if i < m:
                store(a, (j, i), value)


@inner
def _fill_kernel_sides(work: _Work, samples: int, operators: int, power: int, terms: Array) -> None:
    """Apply each functional to each node's kernel. `powers` holds the offsets' powers, then r^(power - 2k)."""
    a, x, z, mix, powers, sums = work.a, work.x, work.z, work.mix, work.powers, work.sums
    size, dimension = x.shape[:2]
    derivatives, highest = mix.shape[1], powers.shape[1] - 1
    for t in range(len(z)):
        first = size + t // samples * operators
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
            store(powers, (dimension, 0), radial)
            for k in range(highest):
                store(powers, (dimension, k + 1), load(powers, (dimension, k)) / square)
            for k in range(derivatives):
                store(sums, k, splat(0.0))
            for term in range(len(terms)):
                value = splat(terms[term, 1]) * load(powers, (dimension, (power - terms[term, 2]) // 2))
                for axis in range(dimension):
                    value = value * load(powers, (axis, terms[term, 3 + axis]))
                store(sums, terms[term, 0], load(sums, terms[term, 0]) + value)
            for r in range(operators):
                total = load(a, (first + r, i))
                for k in range(derivatives):
                    total = total + load(mix, (t * operators + r, k)) * load(sums, k)
                store(a, (first + r, i), total)


@inner
def _factorise(a: Array, p: Array, m: int, size: int, rows: int, pivots: Array) -> None:
    """Factorise A₂₂ - G Hᵀ - H Gᵀ, where H = A₂₁ - G A₁₁ / 2. The diagonal keeps the inverse pivots."""
    one, half = splat(1.0), splat(0.5)
    for i in range(m, rows, _BLOCK):
        for j in range(m):
            s0, s1, s2, s3 = _dots(p, i, a, j, 0, m)
            _reduce(a, i, j, (half * s0, half * s1, half * s2, half * s3), one)
        for j in range(m, min(i + _BLOCK, size)):
            for above in range(i, j):  # the diagonal, where a block holds nothing
                store(a, (above, j), splat(0.0))
            _reduce(a, i, j, _dots(a, i, p, j, 0, m), one)
            _reduce(a, i, j, _dots(p, i, a, j, 0, m), one)
            amounts = _dots(a, i, a, j, m, j)
            if j < i:
                _reduce(a, i, j, amounts, load(a, (j, j)))
            else:
                store(pivots, j, sqrt(load(a, (j, j)) - amounts[j - i]))
                _reduce(a, i, j, amounts, one / load(pivots, j))
                store(a, (j, j), one / load(pivots, j))


@inner
def _enrich(a: Array, p: Array, applied: Array, m: int, size: int) -> None:
    """Make each side exact for the singular functions, whose rows follow the sides. applied: (sides, functions).

    With the side's rows c of P and y of A, the weights give s₁·c + s₂·y for a function whose row of A is s. So the s₂
    are made orthonormal, and y is moved along each in turn.
    """
    sides, functions = applied.shape[:2]
    for f in range(functions):
        row = size + sides + f
        for e in range(f + 1):
            other, overlap = size + sides + e, splat(0.0)
            for k in range(m, size):
                overlap = overlap + load(a, (row, k)) * load(a, (other, k))
            if e == f:  # to scale a row is to take off a multiple of itself
                scale = where_greater(overlap, splat(_LEAST_REMAINDER**2), splat(1.0) / sqrt(overlap), splat(0.0))
                overlap = splat(1.0) - scale
            for k in range(size):
                store(a, (row, k), load(a, (row, k)) - overlap * load(a, (other, k)))
            for side in range(sides):
                store(applied, (side, f), load(applied, (side, f)) - overlap * load(applied, (side, e)))
        for side in range(sides):
            miss = load(applied, (side, f))
            for k in range(m):
                miss = miss - load(a, (row, k)) * load(p, (size + side, k))
            for k in range(m, size):
                miss = miss - load(a, (row, k)) * load(a, (size + side, k))
            for k in range(m, size):
                store(a, (size + side, k), load(a, (size + side, k)) + miss * load(a, (row, k)))


@inner
def _substitute(a: Array, p: Array, m: int, size: int, rows: int) -> None:
    """Substitute back, which leaves each right side's weights in its row of `a`. The upper triangle takes Gᵀ, Lᵀ."""
    for i in range(m, size):
        for j in range(i):
            store(a, (j, i), load(p, (i, j)) if j < m else load(a, (i, j)))
    for i in range(size, rows, _BLOCK):
        for j in range(size - 1, m - 1, -1):
            _reduce(a, i, j, _dots(a, i, a, j, j + 1, size), load(a, (j, j)))
        for j in range(m):
            for k in range(_BLOCK):
                store(a, (i + k, j), load(p, (i + k, j)))
            _reduce(a, i, j, _dots(a, i, a, j, m, size), splat(1.0))
