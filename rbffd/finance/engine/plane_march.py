"""The march through one interval on a plane of nodes: lines along the spot, one for each node of a second factor.

The lines are the lanes. The generator is split as A0 + A1 + A2: A1 acts along the lines by their compact stencils, A2
across them, and A0 is the mixed derivative and the jumps. Each step is one of the modified Craig-Sneyd scheme
(in 't Hout and Welfert, 2009), which is implicit in A2 and then in A1, where it also meets the obstacle.

A field is (blocks, nodes, lanes), with line j in lane j % 8 of block j // 8.
"""

import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, load, splat, store
from rbffd.finance.engine import events, stencils, tridiagonal
from rbffd.finance.engine.jump_term import add_jump_terms
from rbffd.finance.engine.payoffs import obstacle_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, OPERATOR_ROWS, RATE, SLOPE_POINTS, first_of_slope
from rbffd.finance.engine.tasks import copy_line, lane_index, view_of
from rbffd.finance.plan.records import Plan

POINTS_ACROSS = 7  # of a stencil across the lines
_MIXED_COEFFICIENT = 3  # the row of the mixed derivative's coefficient, after the three of a line
# The fields: V; A1 V with the force of the obstacle, A2 V and A0 V; the obstacle; the coefficients of A0; room for
# right-hand sides; and the three terms again, for the V that the first stage predicts.
STATE, ALONG, ACROSS, EXPLICIT, OBSTACLE, _MIXED, _DRIFT, _START, _RIGHT, _KNOWN = range(10)
_PREDICTED_ALONG, _PREDICTED_ACROSS, _PREDICTED_EXPLICIT, FIELDS = range(10, 14)
WORK_ROWS = events.WORK_ROWS + 1

_BANDWIDTH = POINTS_ACROSS // 2 + 1  # one more than half, for the one-sided stencils at the ends


class Operators(NamedTuple):
    """The discrete derivatives of a plane, which the states of a note share.

    along: (blocks, tridiagonal.ROWS, n, lanes), the systems of A1. slopes: (n, SLOPE_POINTS), from `fill_slopes`.
    across: (4, 8 blocks, 8 blocks), the transposes of A2 and of the first derivative across, and room for two more.
    """

    along: Array
    slopes: Array
    across: Array


@compiled
def assemble_across(drift: Array, covariance: Array, first: Array, second: Array, across: Array) -> float:
    """Fill A2 and the first derivative across, and return the scheme's θ.

    drift, covariance: the model's, at all nodes, line by line. first, second: (lines, lines), the two derivatives.
    θ = 1 - 1/√2 damps the sharpest waves at once, but stability needs at least (1 + |correlation|) / 6.
    """
    lines, squared_correlation = len(first), 0.0
    count = drift.shape[1] // lines
    for j in range(lines):
        is_inside, pull = 0 < j < lines - 1, drift[1, j * count]
        diffusion = covariance[1, 1, j * count] / 2 if is_inside else 0.0
        if not is_inside:  # an end has no diffusion, and so no mixed term, and only an inward drift
            pull = max(pull, 0.0) if j == 0 else min(pull, 0.0)
        for m in range(lines):
            across[0, m, j] = diffusion * second[j, m] + pull * first[j, m]
            across[1, m, j] = first[j, m] if is_inside else 0.0
        middle = j * count + count // 2
        variances = covariance[0, 0, middle] * covariance[1, 1, middle]
        if variances > 0:
            squared_correlation = max(squared_correlation, covariance[0, 1, middle] ** 2 / variances)
    return max(1 - math.sqrt(0.5), (1 + math.sqrt(squared_correlation)) / 6)


@compiled
def assemble_along(
    plan: Plan,
    tasks: Array,
    nodes: Array,
    k: int,
    coefficients: Array,
    operators: Operators,
    fields: Array,
    work: Array,
) -> None:
    """Fill A1, the slopes, the coefficients of A0 and the obstacle, for interval k.

    coefficients: (4, lines, n). Where a drift outruns the diffusion of a cell, as at a variance of 0, the excess
    goes to A0, which keeps the order.
    """
    view = view_of(plan, tasks[0], nodes)
    equation, interval, spots, own = view.equation, view.intervals[k], view.nodes, work[OPERATOR_ROWS:]
    count, blocks = len(spots), len(operators.along)
    for j in range(blocks * WIDTH):
        block, lane, line = j // WIDTH, j % WIDTH, min(j, coefficients.shape[1] - 1)
        for i in range(count):
            is_inside = 0 < i < count - 1 and interval.lower < spots[i] < interval.upper
            most = coefficients[DIFFUSION, line, i] * 2 / (spots[i + 1] - spots[i - 1]) if is_inside else np.inf
            own[DIFFUSION, i], own[RATE, i] = coefficients[DIFFUSION, line, i], coefficients[RATE, line, i]
            own[DRIFT, i] = min(max(coefficients[DRIFT, line, i], -most), most)
            node = lane_index(equation, i, count)
            fields[_DRIFT, block, node, lane] = coefficients[DRIFT, line, i] - own[DRIFT, i]
            # The mass matrix needs A1 V at a barrier too, where it balances the mixed term.
            has_mixed = is_inside or spots[i] == interval.lower or spots[i] == interval.upper
            fields[_MIXED, block, node, lane] = coefficients[_MIXED_COEFFICIENT, line, i] if has_mixed else 0.0
        stencils.assemble_in_lane(view, k, work, operators.along[block], lane)

    copy_line(equation, count, spots, work[0])
    stencils.fill_slopes(work[0], operators.slopes)
    for i in range(count):
        obstacle = splat(obstacle_at(equation, interval, view.payoff, work[0, i]))
        for block in range(blocks):
            store(fields, (OBSTACLE, block, i), obstacle)


@compiled
def explicit_speed(fields: Array, slopes: Array) -> float:
    """Return the highest speed of the drift that is left to A0, in cells a year."""
    speed = 0.0
    for i in range(1, len(slopes) - 1):
        centre = i - first_of_slope(i, len(slopes))
        per_cell = abs(slopes[i, centre + 1] - slopes[i, centre - 1])
        for block in range(fields.shape[1]):
            for lane in range(WIDTH):
                speed = max(speed, abs(fields[_DRIFT, block, i, lane]) * per_cell)
    return speed


@compiled
def apply_events(plan: Plan, tasks: Array, nodes: Array, k: int, lines: int, states: Array, work: Array) -> None:
    """Apply the events at the end of interval k to each line. states: the fields of each of these coupled tasks."""
    count, values = tasks[0].node_count, work[-1]
    for j in range(lines):
        line = states[:, STATE, j // WIDTH, :, j % WIDTH]
        for state in range(len(tasks)):
            moment = events.moment_of(view_of(plan, tasks[state], nodes), k, work)
            if not events.has_event(moment):
                return
            for each in range(len(tasks) if k > 0 and state == 0 else 0):
                copy_line(moment.equation, count, line[each], values)
                events.interpolate_later(moment, each, values)
            if j == 0 or k > 0 or len(tasks) > 1:  # a payoff is the same on all lines
                events.apply(moment, values)
            copy_line(moment.equation, count, values, line[state])


@compiled
def march(
    lengths: Array,
    theta: float,
    slack: float,
    operators: Operators,
    jumps: Array | None,
    fields: Array,
    work: Array,
    held: Array,
) -> None:
    """Take steps of these lengths. The first is a split step of implicit Euler, which needs no A1 V, and damps.

    jumps: the matrix from `jump_matrices`, which is the same on all lines.
    """
    across, implicit = operators.across, work[-1]
    fields[ALONG].fill(0.0)
    _explicit_terms(operators, jumps, fields, fields[ACROSS], fields[EXPLICIT])
    for step, length in enumerate(lengths):
        stages, c = (1, length) if step == 0 else (2, theta * length)
        store(implicit, 0, splat(c))
        _invert(across[0], c, across[2], across[3])
        for block in range(len(operators.along)):
            tridiagonal.factorize(operators.along[block], implicit)
        for stage in range(stages):
            _set_right_side(fields, stage, length, c)
            _multiply(fields[_RIGHT], across[2], len(across[2]), fields[_KNOWN])
            terms = fields[ALONG if stage == stages - 1 else _PREDICTED_ALONG :]  # A1 V, A2 V and A0 V
            _solve_along(operators.along, implicit, slack, fields, terms[0], work, held)
            _explicit_terms(operators, jumps, fields, terms[1], terms[2])


@inner
def _set_right_side(fields: Array, stage: int, length: float, c: float) -> None:
    """Set the right-hand side of the solve across, for a step of this length with c = θ length.

    The predictor has V + length A V - c A2 V. The corrector adds c δ(A0 V) + (length / 2 - c) δ(A V), where δ is
    the change from V to the prediction.
    """
    for block in range(fields.shape[1]):
        for i in range(fields.shape[2]):
            explicit, across = load(fields, (EXPLICIT, block, i)), load(fields, (ACROSS, block, i))
            rate = explicit + load(fields, (ALONG, block, i)) + across
            if stage == 0:
                right = load(fields, (STATE, block, i)) + splat(length) * rate - splat(c) * across
                store(fields, (_START, block, i), right)
            else:
                new_explicit = load(fields, (_PREDICTED_EXPLICIT, block, i))
                new_rate = new_explicit + load(fields, (_PREDICTED_ALONG, block, i))
                new_rate = new_rate + load(fields, (_PREDICTED_ACROSS, block, i))
                correction = splat(c) * (new_explicit - explicit) + splat(length / 2 - c) * (new_rate - rate)
                right = load(fields, (_START, block, i)) + correction
            store(fields, (_RIGHT, block, i), right)


@inner
def _solve_along(
    systems: Array, implicit: Array, slack: float, fields: Array, along: Array, work: Array, held: Array
) -> None:
    """Solve for the new V along each line, from the result of the solve across, and fill `along` with its A1 V."""
    c, violation, has_guess = implicit[0], work[-2], np.bool_(False)
    for block in range(len(systems)):
        system, known = systems[block], fields[_KNOWN, block]
        state, obstacle = fields[STATE, block], fields[OBSTACLE, block]
        for i in range(len(known)):
            store(known, i, load(known, i) - splat(c) * load(fields, (ALONG, block, i)))
        tridiagonal.solve(system, implicit, obstacle, known, state, violation)
        for lane in range(WIDTH):
            if violation[lane] > slack:
                tridiagonal.iterate_policy(system, c, obstacle, known, state, lane, slack, held, has_guess, work)
        for i in range(len(known)):
            store(along, (block, i), (load(state, i) - load(known, i)) * splat(1 / c))


@inner
def _explicit_terms(operators: Operators, jumps: Array | None, fields: Array, across: Array, explicit: Array) -> None:
    """Fill `across` with A2 V and `explicit` with A0 V."""
    state, slope_across, slopes = fields[STATE], fields[_KNOWN], operators.slopes
    _multiply(state, operators.across[0], np.int64(_BANDWIDTH), across)
    _multiply(state, operators.across[1], np.int64(_BANDWIDTH), slope_across)
    for block in range(len(state)):
        for i in range(len(slopes)):
            first, slope, mixed = first_of_slope(i, len(slopes)), splat(0.0), splat(0.0)
            for k in range(SLOPE_POINTS):
                slope = slope + splat(slopes[i, k]) * load(state, (block, first + k))
                mixed = mixed + splat(slopes[i, k]) * load(slope_across, (block, first + k))
            drift_term = load(fields, (_DRIFT, block, i)) * slope
            store(explicit, (block, i), drift_term + load(fields, (_MIXED, block, i)) * mixed)
        if jumps is not None:
            add_jump_terms(jumps, state[block], explicit[block])


@inner
def _multiply(field: Array, transpose: Array, bandwidth: int, product: Array) -> None:
    """Multiply a field by a matrix across the lines, in tiles of eight by eight that stay in registers."""
    blocks, count, apart = len(field), field.shape[1], (bandwidth + WIDTH - 1) // WIDTH
    for block in range(blocks):
        for i in range(count):
            store(product, (block, i), splat(0.0))
        for other in range(max(block - apart, 0), min(block + apart + 1, blocks)):
            rows, at = transpose[other * WIDTH :], block * WIDTH
            w0, w1, w2, w3 = load(rows, (0, at)), load(rows, (1, at)), load(rows, (2, at)), load(rows, (3, at))
            w4, w5, w6, w7 = load(rows, (4, at)), load(rows, (5, at)), load(rows, (6, at)), load(rows, (7, at))
            for i in range(count):
                v, total = field[other, i], load(product, (block, i))
                total = total + splat(v[0]) * w0 + splat(v[1]) * w1 + splat(v[2]) * w2 + splat(v[3]) * w3
                total = total + splat(v[4]) * w4 + splat(v[5]) * w5 + splat(v[6]) * w6 + splat(v[7]) * w7
                store(product, (block, i), total)


@inner
def _invert(matrix: Array, c: float, inverse: Array, reduced: Array) -> None:
    """Fill `inverse` with (I - c matrix)⁻¹ for a banded matrix, by Gauss-Jordan elimination without pivoting."""
    size = len(matrix)
    for row in range(size):
        for at in range(0, size, WIDTH):
            store(reduced, (row, at), splat(-c) * load(matrix, (row, at)))
            store(inverse, (row, at), splat(0.0))
        reduced[row, row] += 1
        inverse[row, row] = 1.0
    for pivot in range(size):
        scale = splat(1 / reduced[pivot, pivot])
        for at in range(0, size, WIDTH):
            store(reduced, (pivot, at), scale * load(reduced, (pivot, at)))
            store(inverse, (pivot, at), scale * load(inverse, (pivot, at)))
        for row in range(pivot + 1, min(pivot + _BANDWIDTH + 1, size)):
            _subtract_row(inverse, row, reduced[row, pivot], pivot)
            _subtract_row(reduced, row, reduced[row, pivot], pivot)
    for pivot in range(size - 1, 0, -1):
        for row in range(max(pivot - _BANDWIDTH, 0), pivot):
            _subtract_row(inverse, row, reduced[row, pivot], pivot)


@inner
def _subtract_row(matrix: Array, row: int, factor: float, pivot: int) -> None:
    for at in range(0, len(matrix), WIDTH):
        store(matrix, (row, at), load(matrix, (row, at)) - splat(factor) * load(matrix, (pivot, at)))
