"""Compact three-point stencils, which are the flat limit of Hermite RBF-FD.

With L u = diffusion u'' + drift u', each node has weights m and k with Σ m_j (L u)(S_j) = Σ k_j u(S_j) for every
polynomial u of degree 4. So the equation becomes M ∂V/∂τ = K V + source, with tridiagonal M and K, to fourth order.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import inner
from rbffd.finance.engine.tasks import TaskView, copy_line

DIFFUSION, DRIFT, RATE = range(3)
# The rows of an operator: the three diagonals of M, those of K, and the source.
MASS, STIFFNESS, SOURCE, OPERATOR_ROWS = 0, 3, 6, 7
ASSEMBLY_ROWS = OPERATOR_ROWS + 3  # with its coefficients
SLOPE_POINTS = 5  # of a first derivative
INTERPOLATION_POINTS = 6
TINY = 1e-200  # a source that keeps the far tails from subnormal numbers, which are a hundred times slower

_MIRRORED_ROWS = np.array([MASS + 2, MASS + 1, MASS, STIFFNESS + 2, STIFFNESS + 1, STIFFNESS, SOURCE])
_MAX_NEIGHBOUR_MASS = 0.7  # of a node's own; from 1 on M may be singular. Even spacing has 0.2.


@inner
def assemble_in_lane(view: TaskView, k: int, work: Array, operators: Array, lane: int) -> None:
    """Fill one lane of `operators` for interval k. work: (ASSEMBLY_ROWS, n), with the coefficients in its last rows."""
    assemble(view.equation, view.intervals[k], view.nodes, work[OPERATOR_ROWS:], work)
    for row in range(OPERATOR_ROWS):
        source = work[_MIRRORED_ROWS[row] if view.equation.exercises_high else row]
        copy_line(view.equation, len(view.nodes), source, operators[row, :, lane])


@inner
def assemble(equation: np.record, interval: np.record, nodes: Array, coefficients: Array, operator: Array) -> None:
    """Fill `operator` (7, n) from the coefficients (3, n) at the nodes (n,)."""
    a, b, rate = coefficients[DIFFUSION], coefficients[DRIFT], coefficients[RATE]
    last = len(nodes) - 1
    for i in range(1, last):
        left, right = nodes[i] - nodes[i - 1], nodes[i + 1] - nodes[i]
        span = left + right
        # In s = (S - S_i) / span the nodes are at -p, 0 and q.
        inverse = 1 / span
        p, q = left * inverse, right * inverse
        a0, a1, a2 = a[i - 1] * inverse**2, a[i] * inverse**2, a[i + 1] * inverse**2
        b0, b1, b2 = b[i - 1] * inverse, b[i] * inverse, b[i + 1] * inverse

        # w = (s + p) s (s - q) and s w vanish at the nodes, so Σ m_j L w and Σ m_j L (s w) must vanish too.
        cubic0, cubic1, cubic2 = b0 * p - 2 * a0 * (1 + p), 2 * a1 * (p - q) - b1 * p * q, b2 * q + 2 * a2 * (1 + q)
        quartic0, quartic1, quartic2 = 2 * a0 * p - p * cubic0, -2 * a1 * p * q, 2 * a2 * q + q * cubic2
        determinant = cubic0 * quartic2 - cubic2 * quartic0
        m0 = (cubic2 * quartic1 - cubic1 * quartic2) / determinant
        m2 = (cubic1 * quartic0 - cubic0 * quartic1) / determinant

        # The quadratics that are 1 at one neighbour and 0 at the other nodes give k.
        curvature = 2 * (m0 * a0 + a1 + m2 * a2)
        k0 = (curvature - m0 * b0 * (1 + p) - b1 * q + m2 * b2 * q) / p
        k2 = (curvature - m0 * b0 * p + b1 * p + m2 * b2 * (1 + q)) / q

        # Where the drift outruns the diffusion in one cell, the nearest monotone stencil takes over.
        if not (k0 >= 0 and k2 >= 0 and abs(m0) + abs(m2) <= _MAX_NEIGHBOUR_MASS):
            curvature = max(2 * a1, b1 * q, -b1 * p)
            m0, m2, k0, k2 = 0.0, 0.0, (curvature - b1 * q) / p, (curvature + b1 * p) / q

        operator[MASS, i], operator[MASS + 1, i], operator[MASS + 2, i] = m0, 1.0, m2
        operator[STIFFNESS, i] = k0 - m0 * rate[i - 1]
        operator[STIFFNESS + 1, i] = -k0 - k2 - rate[i]
        operator[STIFFNESS + 2, i] = k2 - m2 * rate[i + 1]
        operator[SOURCE, i] = TINY

    # At a far end the price is linear in S. Where the drift points out, it is taken as flat, or as a multiple of S.
    from_above = max(b[0], 0.0) / (nodes[1] - nodes[0])
    from_below = max(-b[last], 0.0) / (nodes[last] - nodes[last - 1])
    growth = max(b[last], 0.0) / nodes[last] if equation.is_logarithmic else 0.0
    _set_row(operator, 0, 1.0, 0.0, -from_above - rate[0], from_above, TINY)
    _set_row(operator, last, 1.0, from_below, growth - from_below - rate[last], 0.0, TINY)
    for i in range(last + 1):
        if not interval.lower < nodes[i] < interval.upper:
            _set_row(operator, i, 0.0, 0.0, -1.0, 0.0, equation.rebate + TINY)


@inner
def _set_row(operator: Array, i: int, mass: float, below: float, own: float, above: float, source: float) -> None:
    operator[MASS, i], operator[MASS + 1, i], operator[MASS + 2, i] = 0.0, mass, 0.0
    operator[STIFFNESS, i], operator[STIFFNESS + 1, i], operator[STIFFNESS + 2, i] = below, own, above
    operator[SOURCE, i] = source


@inner
def fill_coefficients(view: TaskView, k: int, time: float, samples: Array, coefficients: Array) -> None:
    """Fill the coefficients (3, n) at a time in interval k, from its numbers or from those of `samples_for`."""
    interval, nodes, times = view.intervals[k], view.nodes, view.task.samples
    if times == 0:
        for i in range(len(nodes)):
            coefficients[DIFFUSION, i] = interval.variance * nodes[i] ** 2 / 2
            coefficients[DRIFT, i] = interval.growth * nodes[i]
            coefficients[RATE, i] = interval.rate
        return
    for kind in range(3):
        for i in range(len(nodes)):
            coefficients[kind, i] = 0.0
    total = 0.0
    for j in range(times):
        weight = barycentric_weight(interval, time, j, times)
        total += weight
        for kind in range(3):
            start = view.task.first_sample + (3 * (k * times + j) + kind) * len(nodes)
            row, sample = coefficients[kind], samples[start:]
            for i in range(len(nodes)):
                row[i] += weight * sample[i]
    for kind in range(3):
        for i in range(len(nodes)):
            coefficients[kind, i] *= 1 / total


@inner
def barycentric_weight(interval: np.record, time: float, j: int, count: int) -> float:
    """Return the interpolation weight of the j-th of an interval's Chebyshev times, before division by their sum."""
    position, angle = 2 * (time - interval.start) / (interval.end - interval.start) - 1, math.pi * (j + 0.5) / count
    return (1 - 2 * (j % 2)) * math.sin(angle) / ((position - math.cos(angle)) or 1e-30)


@inner
def lagrange_weight(nodes: Array, first: int, stop: int, j: int, spot: float) -> float:
    """Return the weight of node j, at this spot, in the polynomial through the nodes from `first` to `stop`."""
    above = below = 1.0
    for m in range(first, stop):
        if m != j:
            above, below = above * (spot - nodes[m]), below * (nodes[j] - nodes[m])
    return above / below


@inner
def fill_slopes(nodes: Array, slopes: Array) -> None:
    """Fill the weights (n, SLOPE_POINTS) of the first derivative at each node, which start at `first_of_slope`."""
    for i in range(len(slopes)):
        first, total = first_of_slope(i, len(slopes)), 0.0
        for j in range(first, first + SLOPE_POINTS):  # the slopes of Lagrange's polynomials
            weight = 0.0 if j == i else 1 / (nodes[j] - nodes[i])
            for m in range(first, first + SLOPE_POINTS):
                if m != j and m != i:
                    weight *= (nodes[i] - nodes[m]) / (nodes[j] - nodes[m])
            slopes[i, j - first] = weight
            total += weight
        slopes[i, i - first] = -total


@inner
def first_of_slope(i: int, count: int) -> int:
    return max(min(i - SLOPE_POINTS // 2, count - SLOPE_POINTS), 0)


@inner
def slope_at(slopes: Array, values: Array, i: int) -> float:
    first, slope = first_of_slope(i, len(slopes)), 0.0
    for j in range(SLOPE_POINTS):
        slope += slopes[i, j] * values[first + j]
    return slope
