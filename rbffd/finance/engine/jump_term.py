"""The term that jumps add to the equation: J V = Σ intensity (V(S e^size) - V(S)), as a dense matrix."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, aligned, load, splat, store
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import Plan

PADDING = 4 * WIDTH  # rows are a multiple of this long

_POINTS = 4  # of the interpolant on each cell
_SIZES_PER_CELL = 4  # acceptance: jump sizes in the narrowest cell, so that the quadrature is refined with the nodes
_MAX_SIZES_PER_NODE = 100  # speed: over the whole line, which bounds the cost beside a narrow focus


def jump_matrices(plan: Plan, models: list[Model], tasks: Array, nodes: Array) -> Array:
    """Return for each task a matrix T (n + 1, n), padded with zeros, with J V = [V, 1] @ T in the order of its lane."""
    size = tasks["node_count"].max()
    matrices = aligned((len(tasks), size + 1, -(-size // PADDING) * PADDING))
    for model, task, transpose in zip(models, tasks, matrices, strict=True):
        equation, spots = plan.equations[task.equation], nodes[task.first_node : task.stop_node]
        _fill_matrix(model, equation, plan.intervals[equation.first_interval], spots, transpose)
    return matrices


def _fill_matrix(model: Model, equation: np.record, interval: np.record, spots: Array, transpose: Array) -> None:
    logarithms = np.log(spots)
    spacing = max(np.diff(logarithms).min() / _SIZES_PER_CELL, np.ptp(logarithms) / len(spots) / _MAX_SIZES_PER_NODE)
    if (jumps := model.jumps(spacing)) is None:  # a shifted intensity of 0
        return
    sizes, intensities = (np.asarray(each, dtype=float) for each in jumps)
    order = np.argsort(sizes)
    factors, count = np.exp(sizes[order]), len(spots)
    moments = np.zeros((len(factors) + 1, _POINTS))
    np.cumsum(intensities[order, None] * np.vander(factors, _POINTS, increasing=True), axis=0, out=moments[1:])
    beyond = np.array([spots[0] <= interval["lower"], spots[-1] >= interval["upper"]])
    _integrate(spots, factors, moments, beyond, equation["rebate"], transpose)
    if equation["exercises_high"]:
        transpose[:count] = transpose[count - 1 :: -1]
        transpose[:, :count] = transpose[:, count - 1 :: -1]


@compiled
def _integrate(spots: Array, factors: Array, moments: Array, beyond: Array, rebate: float, transpose: Array) -> None:
    """Fill the matrix by integrating each cell's cubic exactly, from the moments of the jumps that land in that cell.

    factors: (q,), e^size in rising order. moments: (q + 1, 4), the running sums of intensity × factor^k.
    beyond: (2,), whether a jump past each end crosses a barrier. If not, the price is flat below and ∝ S above.
    """
    count, shifted = len(spots), np.empty(_POINTS)
    for i in range(count):
        done = np.searchsorted(factors, spots[0] / spots[i])
        transpose[count if beyond[0] else 0, i] += moments[done, 0] * (rebate if beyond[0] else 1.0)
        for cell in range(count - 1):
            start, done = done, np.searchsorted(factors, spots[cell + 1] / spots[i], side="right")
            if done == start:
                continue
            first = max(min(cell - 1, count - _POINTS), 0)
            for j in range(first, first + _POINTS):  # Lagrange's polynomial, one root at a time
                for k in range(_POINTS):
                    shifted[k] = moments[done, k] - moments[start, k]
                for m in range(first, first + _POINTS):
                    for k in range(_POINTS - 1 if m != j else 0):
                        shifted[k] = (spots[i] * shifted[k + 1] - spots[m] * shifted[k]) / (spots[j] - spots[m])
                transpose[j, i] += shifted[0]
        if beyond[1]:
            transpose[count, i] += (moments[-1, 0] - moments[done, 0]) * rebate
        else:
            transpose[count - 1, i] += (moments[-1, 1] - moments[done, 1]) * spots[i] / spots[-1]
        transpose[i, i] -= moments[-1, 0]


@inner
def jump_term(transpose: Array, values: Array, found: Array) -> None:
    """Fill `found` (n,), padded, with J V for one line of values. Four sums at a time hide the latency of each."""
    count = len(values)
    for a in range(0, count, PADDING):
        b, c, d = a + WIDTH, a + 2 * WIDTH, a + 3 * WIDTH
        row = transpose[count]
        sum_a, sum_b, sum_c, sum_d = load(row, a), load(row, b), load(row, c), load(row, d)
        for j in range(count):
            value, row = splat(values[j]), transpose[j]
            sum_a, sum_b = sum_a + value * load(row, a), sum_b + value * load(row, b)
            sum_c, sum_d = sum_c + value * load(row, c), sum_d + value * load(row, d)
        store(found, a, sum_a)
        store(found, b, sum_b)
        store(found, c, sum_c)
        store(found, d, sum_d)


@inner
def add_jump_terms(transpose: Array, values: Array, sums: Array) -> None:
    """Add J V to `sums`, for eight lines (n, lanes) on the same nodes, by four sums at a time."""
    count = len(values)
    for first in range(0, count, 4):
        row = transpose[count, first:]
        sum_a, sum_b, sum_c, sum_d = splat(row[0]), splat(row[1]), splat(row[2]), splat(row[3])
        for j in range(count):
            value, row = load(values, j), transpose[j, first:]
            sum_a, sum_b = sum_a + value * splat(row[0]), sum_b + value * splat(row[1])
            sum_c, sum_d = sum_c + value * splat(row[2]), sum_d + value * splat(row[3])
        for k, total in enumerate((sum_a, sum_b, sum_c, sum_d)):
            if first + k < count:
                store(sums, first + k, load(sums, first + k) + total)
