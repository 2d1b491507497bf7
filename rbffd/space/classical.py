"""Classical finite-difference weights: the derivatives of the Lagrange polynomials of nodes on a line.

With one node more than the degree, the polynomials alone determine RBF-FD weights, so no kernel is needed.
"""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled


@compiled
def classical_weights(line: Array, at: Array, starts: Array, size: int, order: int) -> Array:
    """Return weights (order + 1, m, size) of derivatives 0 to `order` at `at` (m,), on nodes from `starts`.

    Node j's polynomial is the product of (x - xᵢ) / (xⱼ - xᵢ) over the others. Leibniz's rule carries its derivatives
    through the product, one factor at a time: (p ℓ)⁽ᵏ⁾ = p⁽ᵏ⁾ ℓ + k p⁽ᵏ⁻¹⁾ ℓ'.
    """
    weights = np.empty((order + 1, len(at), size))
    derivatives = np.empty(order + 1)
    for point in range(len(at)):
        nodes = line[starts[point] : starts[point] + size]
        for j in range(size):
            derivatives[:] = 0.0
            derivatives[0] = 1.0
            denominator = 1.0
            for i in range(size):
                if i != j:
                    offset = at[point] - nodes[i]
                    for k in range(order, 0, -1):
                        derivatives[k] = derivatives[k] * offset + k * derivatives[k - 1]
                    derivatives[0] *= offset
                    denominator *= nodes[j] - nodes[i]
            for k in range(order + 1):
                weights[k, point, j] = derivatives[k] / denominator
    return weights


@compiled
def stretch_around(position: float, line: Array, seams: Array) -> tuple[int, int]:
    """Return the first and the last node that a stencil at this position may use: out to the next seams."""
    first, last = 0, len(line) - 1
    for seam in seams:
        if line[seam] < position:
            first = seam
        elif line[seam] > position:
            return first, seam
    return first, last
