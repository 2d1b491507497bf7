"""The adjoint of the march: the derivatives of a price by all of its coefficients and dividends, in one sweep.

The march goes from maturity to today and tapes each stage (M - c K) y = M z. The adjoint goes from today to maturity,
and solves with the transposed matrices. With w = Mᵀ (M - c K)⁻ᵀ ∂price/∂y, a change δL in the operator of that stage
changes the price by c w · (δL y). Where a node lies on the obstacle, nothing flows through it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.finance.engine import adjoint_events, events, reading, stencils
from rbffd.finance.engine.levels import TASK, tasks_of
from rbffd.finance.engine.march import (
    EXCESS,
    FOURTH_ORDER,
    INCREMENT,
    OVER_OBSTACLE,
    SECOND_ORDER,
    SOLUTION,
    abscissa,
    coefficients_of,
    in_lanes,
    march,
    stage_count,
    step_at,
    step_count,
)
from rbffd.finance.engine.nodes import measure, place
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, MASS, OPERATOR_ROWS, RATE, SLOPE_POINTS, STIFFNESS, TINY
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import VALUE, Plan
from rbffd.finance.plan.sampling import sample_times, samples_for

_POINTS_AT_ONCE = 16  # memory
_W = 3  # the last of the rows that a stage works in


class Gradient(NamedTuple):
    """The derivatives of one part of the prices at some `points`, a slice of all.

    by_coefficients: (points, times, 3, spots), by the logarithm of the diffusion, by the drift and by the rate.
    by_drops: (points, ends, 2), by the share of the spot that is kept and the cash that is taken at each of the `ends`.
    """

    points: slice
    times: Array
    spots: Array
    by_coefficients: Array
    ends: Array
    by_drops: Array


def gradients(plan: Plan, models: dict[int, Model], contract: int, level: float) -> Iterator[Gradient]:
    """Those that add up to the gradient of one contract with one factor and no jumps, at one level."""
    contracts, equations, intervals, pieces, zones, foci, pins, points, _, _ = plan
    own, lengths = contracts[contract : contract + 1], measure(equations, foci, pins)
    one, sizes = np.ones(1, dtype=np.int64), np.empty((1, 2), dtype=np.int64)
    tasks = tasks_of(own, equations, intervals, lengths, np.array([[level]]), one, sizes).view(TASK)
    nodes = place(equations, foci, pins, lengths, tasks)
    tasks = tasks[equations["quantity"][tasks["equation"]] == VALUE]
    samples = samples_for(plan, models, tasks, nodes)
    tasks, today = in_lanes(tasks), np.empty((EXCESS + 1, len(nodes)))
    tape = np.empty((len(tasks), stage_count(tasks), 3, (tasks["stop_node"] - tasks["first_node"]).max()))
    march(plan, tasks, nodes, samples, None, today, tape)

    spots = points[own["first_point"][0] : own["stop_point"][0]]
    states = int(equations["states"][tasks["equation"][0]])
    for first in range(0, len(tasks), states):
        coupled = slice(first, first + states)
        task, equation = tasks[first], equations[tasks[first]["equation"]]
        line, count = nodes[task["first_node"] : task["stop_node"]], max(task["samples"], 1)
        life = intervals[equation["first_interval"] : equation["stop_interval"]]
        for start in range(0, len(spots), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            adjoints = _by_values_today(own, equations, pieces, pins, spots[some], tasks[coupled], nodes, today)
            by_samples = np.zeros((len(adjoints), len(life), count, 3, len(line)))
            by_drops = np.zeros((len(adjoints), len(life), 2))
            tables, is_idle = (equations, intervals, pieces, zones), ~adjoints.any(axis=(1, 2))
            _sweep(*tables, tasks[coupled], nodes, samples, tape[coupled], adjoints, by_samples, by_drops)
            by_samples[is_idle] = by_drops[is_idle] = 0.0  # and not the trace of TINY
            by_coefficients = by_samples.reshape(len(adjoints), -1, 3, len(line))
            yield Gradient(some, sample_times(life, count), line, by_coefficients, life["end"], by_drops)


@compiled
def _by_values_today(
    contracts: Array,
    equations: Array,
    pieces: Array,
    pins: Array,
    spots: Array,
    tasks: Array,
    nodes: Array,
    today: Array,
) -> Array:
    """(points, states, n): the weights with which each price is read. One that is knocked or exercised has none."""
    contract, work = contracts[0], np.empty(reading.POINTS)
    found = np.zeros((len(spots), len(tasks), tasks[0].stop_node - tasks[0].first_node))
    for state in range(len(tasks)):
        task, equation = tasks[state], equations[tasks[state].equation]
        payoff, own_pins = (
            pieces[equation.first_piece : equation.stop_piece],
            pins[equation.first_pin : equation.stop_pin],
        )
        for p in range(len(spots)):
            if equation.is_knocked and not contract.lower < spots[p] < contract.upper:
                continue
            greeks = reading.greeks_at(equation, task, payoff, own_pins, nodes, today, spots[p], work)
            if equation.may_exercise_today and greeks == payoff_greeks(payoff, spots[p]):
                continue
            cell = task.first_node + reading.cell_of(nodes[task.first_node : task.stop_node], spots[p])
            first, last = reading.stencil_of(own_pins, nodes, today[EXCESS], cell)
            for j in range(first, last + 1):
                weight = reading.lagrange_weight(nodes, first, last + 1, j, spots[p])
                found[p, state, j - task.first_node] = equation.weight * weight
    return found


@compiled
def _sweep(
    equations: Array,
    intervals: Array,
    pieces: Array,
    zones: Array,
    tasks: Array,
    nodes: Array,
    samples: Array,
    tape: Array,
    adjoints: Array,
    by_samples: Array,
    by_drops: Array,
) -> None:
    """From today to maturity, for the coupled states of one claim.

    adjoints: (points, states, n), the derivatives by the values; first today's.
    by_samples: (points, intervals, times, 3, n), and by_drops: (points, intervals, 2), to which it adds.
    """
    task, equation = tasks[0], equations[tasks[0].equation]
    line, butcher = nodes[task.first_node : task.stop_node], SECOND_ORDER if task.has_obstacle else FOURTH_ORDER
    (points, states, size), stages = adjoints.shape, len(butcher)
    slopes, work = np.empty((size, SLOPE_POINTS)), np.empty((events.WORK_ROWS, size))
    stencils.fill_slopes(line, slopes)
    operator, coefficients = work[:OPERATOR_ROWS], work[OPERATOR_ROWS:]
    by_known, by_later = np.empty((points, states, stages, size)), np.empty(adjoints.shape)
    terms, rows, shares = np.empty((3, size)), np.empty((4, size + 2)), np.empty(by_samples.shape[2])
    record = task.steps * stages
    for k in range(equation.stop_interval - 1, equation.first_interval - 1, -1):
        interval, is_stale = intervals[k], True
        for taken in range(step_count(interval, task.level) - 1, -1, -1):
            start, step = step_at(interval, task.level, taken)
            for stage in range(stages - 1, -1, -1):
                record -= 1
                if is_stale or task.samples > 1:
                    time, is_stale = start - abscissa(butcher, stage) * step, False
                    coefficients_of(equation, intervals, task, k, time, nodes, samples, coefficients)
                    stencils.assemble(equation, interval, line, coefficients, operator)
                    _fill_shares(interval, time, shares)
                for state in range(states):
                    taped, c = tape[state, record], butcher[0, 0] * step
                    _fill_terms(taped, c, coefficients, slopes, terms)
                    for p in range(points):
                        _stage(operator, c, taped, butcher, stage, adjoints[p, state], by_known[p, state], rows)
                        _add(rows[_W], terms, shares, by_samples[p, k - equation.first_interval])

        is_maturity = k == equation.first_interval
        later = intervals[k if is_maturity else k - 1]
        if not (is_maturity or events.has_event(interval, later)):
            continue
        for state in range(0 if is_maturity else states):
            events.remember(later, line, tape[state, record - 1, SOLUTION], state, work)
        by_later.fill(0.0)
        for state in range(states):
            own = equations[tasks[state].equation]
            payoff = pieces[own.first_piece : own.stop_piece]
            moment = (own, interval, later, payoff, line, work, *events.later_nodes(later, is_maturity, line), zones)
            by_drop, is_continuous = by_drops[:, k - equation.first_interval], adjoint_events.is_continuous(moment)
            if not is_continuous:
                adjoint_events.add_by_differences(moment, adjoints[:, state], by_drop, rows)
            if not is_maturity:
                events.apply(own, interval, later, is_maturity, payoff, zones, line, rows[0], work)
            for p in range(0 if is_maturity else points):
                adjoint_events.transposed(moment, adjoints[p, state], by_later[p], rows[1])
                if is_continuous:
                    after = tape[state, record - 1, SOLUTION]
                    adjoint_events.add_by_slopes(moment, by_later[p, state], after, slopes, by_drop[p])
        adjoints, by_later = by_later, adjoints


@inner
def _fill_shares(interval: np.record, time: float, shares: Array) -> None:
    """The weight of each sample in the coefficients at this time."""
    total = 0.0
    for k in range(len(shares)):
        shares[k] = stencils.barycentric_weight(interval, time, k, len(shares))
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total


@inner
def _fill_terms(taped: Array, c: float, coefficients: Array, slopes: Array, terms: Array) -> None:
    """c δL y for a unit change in each coefficient: c diffusion y'', c y' and -c y. The equation gives the first."""
    for i in range(len(slopes)):
        first, slope = stencils.first_of_slope(i, len(slopes) - 1), 0.0
        for j in range(SLOPE_POINTS):
            slope += slopes[i, j] * taped[SOLUTION, first + j]
        terms[DRIFT, i], terms[RATE, i] = c * slope, -c * taped[SOLUTION, i]
        others = coefficients[DRIFT, i] * terms[DRIFT, i] + coefficients[RATE, i] * terms[RATE, i]
        terms[DIFFUSION, i] = taped[INCREMENT, i] - others


@inner
def _stage(
    operator: Array, c: float, taped: Array, butcher: Array, stage: int, adjoint: Array, by_known: Array, rows: Array
) -> None:
    """One stage, transposed, which leaves w in `rows`.

    adjoint: (n,), the derivatives by the result of the step; and after its first stage, by its start.
    by_known: (stages, n), the derivatives by each stage's z. Those of the later stages give that by this increment.
    """
    size, is_last = len(adjoint), stage == len(butcher) - 1
    right, solution, ratios, w = rows[0], rows[1], rows[2], rows[_W]
    for i in range(size):
        right[i] = adjoint[i] if is_last else 0.0
    for later in range(stage + 1, len(butcher)):
        for i in range(size):
            right[i] += butcher[later, stage] / butcher[0, 0] * by_known[later, i]

    above = ratio = eliminated = 0.0
    for i in range(size):  # Thomas's algorithm; column i of the matrix is row i of its transpose
        pivot = operator[MASS + 1, i] - c * operator[STIFFNESS + 1, i] - above * ratio
        inverse = 1 / pivot if taped[OVER_OBSTACLE, i] > 0 else 0.0
        following = min(i + 1, size - 1)
        ratios[i] = ratio = (operator[MASS, following] - c * operator[STIFFNESS, following]) * inverse
        solution[i] = eliminated = (right[i] + TINY - above * eliminated) * inverse
        above = operator[MASS + 2, i] - c * operator[STIFFNESS + 2, i]
    for i in range(size - 2, -1, -1):
        solution[i] = eliminated = solution[i] - ratios[i] * eliminated

    for i in range(size):
        w[i] = operator[MASS + 1, i] * solution[i]
    for i in range(1, size):
        w[i] += operator[MASS + 2, i - 1] * solution[i - 1]
    for i in range(1, size):
        w[i - 1] += operator[MASS, i] * solution[i]
    for i in range(size):
        by_known[stage, i] = w[i] - (0.0 if is_last else right[i])
        adjoint[i] = by_known[stage, i] + (0.0 if is_last else adjoint[i])


@inner
def _add(w: Array, terms: Array, shares: Array, by_samples: Array) -> None:
    for k in range(len(shares)):
        for kind in range(3):
            row, term = by_samples[k, kind], terms[kind]
            for i in range(len(term)):
                row[i] += shares[k] * w[i] * term[i]
