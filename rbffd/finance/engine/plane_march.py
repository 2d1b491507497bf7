"""The march through one interval on a plane of nodes: lines along the spot, one for each node of a second factor.

The lines are the lanes. The generator is split as A0 + A1 + A2: A1 acts along the lines by their compact stencils, A2
across them, and A0 is the mixed derivative and the jumps. Each step is one of the modified Craig-Sneyd scheme
(in 't Hout and Welfert, 2009), which is implicit in A1 and in A2 by turns. The solve along the lines is last, and meets
the obstacle.

A field is (blocks, nodes, lanes), with line j in lane j % 8 of block j // 8.
"""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, load, splat, store
from rbffd.finance.engine import events, stencils, tridiagonal
from rbffd.finance.engine.jump_term import add_jump_terms
from rbffd.finance.engine.payoffs import payoff_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, MIRRORED, OPERATOR_ROWS, RATE, SLOPE_POINTS, first_of_slope
from rbffd.finance.engine.tridiagonal import NO_OBSTACLE

MIXED = 3  # the row of the coefficients after those of a line
# The fields. ALONG is A1 V, with the force of the obstacle; ACROSS is A2 V; and EXPLICIT is A0 V.
STATE, ALONG, ACROSS, EXPLICIT, OBSTACLE, _MIXED, _DRIFT, _START, _RIGHT, _KNOWN, _ALONG, _ACROSS, _EXPLICIT = range(13)
FIELDS = 13
WORK_ROWS = max(events.WORK_ROWS, OPERATOR_ROWS + 3) + 1


@compiled
def assemble(
    equations: Array,
    e: int,
    intervals: Array,
    k: int,
    all_pieces: Array,
    nodes: Array,
    coefficients: Array,
    operators: Array,
    slopes: Array,
    fields: Array,
    work: Array,
) -> None:
    """Fill the lines' `operators` (blocks, 10, n, lanes), the weights `slopes` (n, 5), and the fields that are given,
    for interval k of equation e.

    coefficients: (4, lines, n). Where a drift outruns the diffusion of a cell, as at a variance of 0, the excess
    goes to A0, which keeps the order.
    """
    equation, last, own = equations[e], len(nodes) - 1, work[OPERATOR_ROWS:]
    interval, pieces = intervals[equation.first_interval + k], all_pieces[equation.first_piece : equation.stop_piece]
    for j in range(len(operators) * WIDTH):
        block, lane, line = j // WIDTH, j % WIDTH, min(j, coefficients.shape[1] - 1)
        for i in range(last + 1):
            is_inside = 0 < i < last and interval.lower < nodes[i] < interval.upper
            most = coefficients[DIFFUSION, line, i] * 2 / (nodes[i + 1] - nodes[i - 1]) if is_inside else np.inf
            own[DIFFUSION, i], own[RATE, i] = coefficients[DIFFUSION, line, i], coefficients[RATE, line, i]
            own[DRIFT, i] = min(max(coefficients[DRIFT, line, i], -most), most)
            node = last - i if equation.exercises_high else i
            fields[_DRIFT, block, node, lane] = coefficients[DRIFT, line, i] - own[DRIFT, i]
            # The mass matrix needs A1 V at a barrier too, where it balances the mixed term.
            has_mixed = is_inside or nodes[i] == interval.lower or nodes[i] == interval.upper
            fields[_MIXED, block, node, lane] = coefficients[MIXED, line, i] if has_mixed else 0.0
        stencils.assemble(equation, interval, nodes, own, work)
        for row in range(OPERATOR_ROWS):
            source = work[MIRRORED[row] if equation.exercises_high else row]
            for i in range(last + 1):
                operators[block, row, last - i if equation.exercises_high else i, lane] = source[i]

    spots = work[0]
    for i in range(last + 1):
        spots[i] = nodes[last - i if equation.exercises_high else i]
    for i in range(last + 1):
        paid = payoff_at(pieces, spots[i])[0]
        for block in range(len(operators)):
            store(
                fields,
                (OBSTACLE, block, i),
                splat(paid if interval.has_obstacle and paid > equation.least else NO_OBSTACLE),
            )
    stencils.fill_slopes(spots, slopes)


@compiled
def explicit_speed(fields: Array, slopes: Array) -> float:
    """The most cells a year by which the drift that is left to A0 moves."""
    speed = 0.0
    for i in range(1, len(slopes) - 1):
        centre = i - first_of_slope(i, len(slopes) - 1)
        per_cell = abs(slopes[i, centre + 1] - slopes[i, centre - 1])
        for block in range(fields.shape[1]):
            for lane in range(WIDTH):
                speed = max(speed, abs(fields[_DRIFT, block, i, lane]) * per_cell)
    return speed


@compiled
def apply_events(
    equations: Array,
    e: int,
    intervals: Array,
    k: int,
    all_pieces: Array,
    nodes: Array,
    zones: Array,
    lines: int,
    states: Array,
    work: Array,
) -> None:
    """Those at the end of interval k, on each line. states: the fields of equation e, and of those coupled to it."""
    equation, is_maturity = equations[e], k == 0
    interval, later = intervals[equation.first_interval + k], intervals[equation.first_interval + max(k - 1, 0)]
    pieces = all_pieces[equation.first_piece : equation.stop_piece]
    if not (is_maturity or events.has_event(interval, later)):
        return
    last, values = len(nodes) - 1, work[WORK_ROWS - 1]
    for j in range(lines):
        block, lane = j // WIDTH, j % WIDTH
        for s in range(0 if is_maturity else equation.states):
            for i in range(last + 1):
                values[i] = states[s, STATE, block, last - i if equation.exercises_high else i, lane]
            events.remember(later, nodes, values, s, work)
        for s in range(equation.states):
            if j == 0 or not is_maturity or equation.states > 1:  # the payoff is the same on all
                events.apply(equations[e + s], interval, later, is_maturity, pieces, zones, nodes, values, work)
            for i in range(last + 1):
                states[s, STATE, block, last - i if equation.exercises_high else i, lane] = values[i]


@compiled
def march(
    lengths: Array,
    implicitness: float,
    slack: float,
    operators: Array,
    slopes: Array,
    across: Array,
    reach: int,
    jumps: Array | None,
    fields: Array,
    work: Array,
    held: Array,
) -> None:
    """Take steps of these lengths. The first is one of implicit Euler by turns, which needs no A1 V, and damps.

    implicitness: the scheme's θ.
    across: (4, 8 blocks, 8 blocks), the transposes of A2 and of the first derivative across the lines, in which each
        node reaches so many others; and room for two more.
    jumps: the matrix of `fill_jumps`, which is the same on all lines.
    """
    state, along, start, right, known = fields[STATE], fields[ALONG], fields[_START], fields[_RIGHT], fields[_KNOWN]
    blocks, count, implicit, violation = len(state), state.shape[1], work[WORK_ROWS - 1], work[WORK_ROWS - 2]
    c = 0.0
    _derivatives(fields, slopes, across, reach, jumps, fields[ACROSS], fields[EXPLICIT])
    for step in range(len(lengths)):
        is_euler = step == 0
        theta = 1.0 if is_euler else implicitness
        if c != theta * lengths[step]:
            c = theta * lengths[step]
            store(implicit, 0, splat(c))
            _invert(across[0], c, reach, across[2], across[3])
            for block in range(blocks):
                tridiagonal.factorize(operators[block], implicit, operators[block, OPERATOR_ROWS:])
        dt, weight = splat(lengths[step]), splat(c)
        for stage in range(1 if is_euler else 2):
            for block in range(blocks):
                for i in range(count):
                    if is_euler:
                        store(along, (block, i), splat(0.0))
                    explicit, old = load(fields, (EXPLICIT, block, i)), load(fields, (ACROSS, block, i))
                    change = explicit + load(along, (block, i)) + old
                    if stage == 0:
                        store(start, (block, i), load(state, (block, i)) + dt * change - weight * old)
                        store(right, (block, i), load(start, (block, i)))
                    else:
                        newer = load(fields, (_EXPLICIT, block, i))
                        whole = newer + load(fields, (_ALONG, block, i)) + load(fields, (_ACROSS, block, i))
                        correction = weight * (newer - explicit) + splat(0.5 - theta) * dt * (whole - change)
                        store(right, (block, i), load(start, (block, i)) + correction)
            _times(right, across[2], len(across[2]), known)

            is_last = stage == 1 or is_euler
            found = along if is_last else fields[_ALONG]
            for block in range(blocks):
                operator, obstacle = operators[block], fields[OBSTACLE, block]
                for i in range(count):
                    store(known, (block, i), load(known, (block, i)) - weight * load(along, (block, i)))
                tridiagonal.solve(
                    operator, implicit, operator[OPERATOR_ROWS:], obstacle, known[block], state[block], violation
                )
                for lane in range(WIDTH):
                    if violation[lane] > slack:
                        for i in range(count):
                            held[i] = state[block, i, lane] <= obstacle[i, lane]
                        tridiagonal.iterate_policy(
                            operator, c, obstacle, known[block], state[block], lane, slack, held, work
                        )
                for i in range(count):
                    store(found, (block, i), (load(state, (block, i)) - load(known, (block, i))) * splat(1 / c))
            _derivatives(
                fields,
                slopes,
                across,
                reach,
                jumps,
                fields[ACROSS if is_last else _ACROSS],
                fields[EXPLICIT if is_last else _EXPLICIT],
            )


@inner
def _derivatives(
    fields: Array, slopes: Array, across: Array, reach: int, jumps: Array | None, found_across: Array, explicit: Array
) -> None:
    """A2 V and A0 V."""
    state, slope_across, last = fields[STATE], fields[_KNOWN], fields.shape[2] - 1
    _times(state, across[0], reach, found_across)
    _times(state, across[1], reach, slope_across)
    for block in range(len(state)):
        for i in range(last + 1):
            first, slope, mixed = first_of_slope(i, last), splat(0.0), splat(0.0)
            for k in range(SLOPE_POINTS):
                slope = slope + splat(slopes[i, k]) * load(state, (block, first + k))
                mixed = mixed + splat(slopes[i, k]) * load(slope_across, (block, first + k))
            store(
                explicit,
                (block, i),
                load(fields, (_DRIFT, block, i)) * slope + load(fields, (_MIXED, block, i)) * mixed,
            )
        if jumps is not None:
            add_jump_terms(jumps, state[block], explicit[block])


@inner
def _times(field: Array, transpose: Array, reach: int, product: Array) -> None:
    """A matrix across the lines times a field, a block of eight rows and eight columns at a time."""
    blocks, count, apart = len(field), field.shape[1], (reach + WIDTH - 1) // WIDTH
    for block in range(blocks):
        for i in range(count):
            store(product, (block, i), splat(0.0))
        for other in range(max(block - apart, 0), min(block + apart + 1, blocks)):
            rows, at = transpose[other * WIDTH :], block * WIDTH
            w0, w1, w2, w3 = load(rows, (0, at)), load(rows, (1, at)), load(rows, (2, at)), load(rows, (3, at))
            w4, w5, w6, w7 = load(rows, (4, at)), load(rows, (5, at)), load(rows, (6, at)), load(rows, (7, at))
            given = field[other]
            for i in range(count):
                v = given[i]
                low = (
                    load(product, (block, i))
                    + splat(v[0]) * w0
                    + splat(v[1]) * w1
                    + splat(v[2]) * w2
                    + splat(v[3]) * w3
                )
                store(
                    product, (block, i), low + splat(v[4]) * w4 + splat(v[5]) * w5 + splat(v[6]) * w6 + splat(v[7]) * w7
                )


@inner
def _invert(matrix: Array, c: float, reach: int, inverse: Array, reduced: Array) -> None:
    """(I - c matrix)⁻¹ of a banded matrix, by elimination down and then up."""
    size = len(matrix)
    for row in range(size):
        for at in range(0, size, WIDTH):
            store(reduced, (row, at), splat(-c) * load(matrix, (row, at)))
            store(inverse, (row, at), splat(0.0))
        reduced[row, row] += 1
        inverse[row, row] = 1.0
    for pivot in range(size):
        scale = 1 / reduced[pivot, pivot]
        for at in range(0, size, WIDTH):
            store(reduced, (pivot, at), splat(scale) * load(reduced, (pivot, at)))
            store(inverse, (pivot, at), splat(scale) * load(inverse, (pivot, at)))
        for row in range(pivot + 1, min(pivot + reach + 1, size)):
            factor = splat(reduced[row, pivot])
            for at in range(0, size, WIDTH):
                store(reduced, (row, at), load(reduced, (row, at)) - factor * load(reduced, (pivot, at)))
                store(inverse, (row, at), load(inverse, (row, at)) - factor * load(inverse, (pivot, at)))
    for pivot in range(size - 1, 0, -1):
        for row in range(max(pivot - reach, 0), pivot):
            factor = splat(reduced[row, pivot])
            for at in range(0, size, WIDTH):
                store(inverse, (row, at), load(inverse, (row, at)) - factor * load(inverse, (pivot, at)))
