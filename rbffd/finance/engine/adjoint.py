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
from rbffd.finance.engine import adjoint_events, events, march, reading, stencils
from rbffd.finance.engine.levels import discretize, first_levels
from rbffd.finance.engine.march import EXCESS, FOURTH_ORDER, INCREMENT, OVER_OBSTACLE, SECOND_ORDER, SOLUTION
from rbffd.finance.engine.payoffs import payoff_greeks
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, MASS, OPERATOR_ROWS, RATE, SLOPE_POINTS, STIFFNESS, TINY
from rbffd.finance.engine.tasks import step_count, view_of
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import VALUE, Plan
from rbffd.finance.plan.sampling import sample_times, samples_for

_POINTS_AT_ONCE = 16  # it bounds the memory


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
    """Yield the parts that add up to the gradient of one contract, with one factor and no jumps, at one level."""
    plan = plan._replace(contracts=plan.contracts[contract : contract + 1])
    one, sizes = np.ones(1, dtype=np.int64), np.empty((1, 2), dtype=np.int64)
    tasks, nodes = discretize(plan, first_levels(plan)[2], np.array([[level]]), one, sizes)
    tasks = tasks[plan.equations["quantity"][tasks["equation"]] == VALUE]
    samples = samples_for(plan, models, tasks, nodes)
    tasks, today = march.in_lanes(tasks), np.empty((march.TODAY_ROWS, len(nodes)))
    stages = tasks["steps"] * np.where(tasks["has_obstacle"], len(SECOND_ORDER), len(FOURTH_ORDER))
    tape = np.empty((len(tasks), stages.max(), march.TAPE_ROWS, tasks["node_count"].max()))
    march.march(plan, tasks, nodes, samples, None, today, tape)

    spots = plan.points[plan.contracts[0].first_point : plan.contracts[0].stop_point]
    states = plan.equations[tasks[0].equation].states
    for first in range(0, len(tasks), states):
        coupled, task, equation = slice(first, first + states), tasks[first], plan.equations[tasks[first].equation]
        line, count = nodes[task.first_node : task.stop_node], max(task.samples, 1)
        intervals = plan.intervals[equation.first_interval : equation.stop_interval]
        for start in range(0, len(spots), _POINTS_AT_ONCE):
            points = slice(start, start + _POINTS_AT_ONCE)
            adjoints = _reading_weights(plan, tasks[coupled], nodes, today, spots[points])
            by_samples = np.zeros((len(adjoints), len(intervals), count, 3, len(line)))
            by_drops, is_settled = np.zeros((len(adjoints), len(intervals), 2)), ~adjoints.any(axis=(1, 2))
            _sweep(plan, tasks[coupled], nodes, samples, tape[coupled], adjoints, by_samples, by_drops)
            by_samples[is_settled] = by_drops[is_settled] = 0.0  # exactly, without a trace of TINY
            by_coefficients = by_samples.reshape(len(adjoints), -1, 3, len(line))
            yield Gradient(points, sample_times(intervals, count), line, by_coefficients, intervals["end"], by_drops)


@compiled
def _reading_weights(plan: Plan, tasks: Array, nodes: Array, today: Array, spots: Array) -> Array:
    """Return the derivatives (points, states, n) of prices by today's values; 0 if knocked out or exercised."""
    weights, work = np.zeros((len(spots), len(tasks), tasks[0].node_count)), np.empty(stencils.INTERPOLATION_POINTS)
    for state in range(len(tasks)):
        view = view_of(plan, tasks[state], nodes)
        for p, spot in enumerate(spots):
            if reading.is_knocked_out(plan.contracts[0], view.equation, spot):
                continue
            greeks = reading.greeks_at(view, today, spot, work)
            if view.equation.may_exercise_today and greeks == payoff_greeks(view.payoff, spot):
                continue
            excess = today[EXCESS, view.task.first_node :]
            first, last = reading.stencil_of(view, excess, reading.cell_of(view.nodes, spot))
            for j in range(first, last + 1):
                weight = stencils.lagrange_weight(view.nodes, first, last + 1, j, spot)
                weights[p, state, j] = view.equation.weight * weight
    return weights


@compiled
def _sweep(
    plan: Plan,
    tasks: Array,
    nodes: Array,
    samples: Array,
    tape: Array,
    adjoints: Array,
    by_samples: Array,
    by_drops: Array,
) -> None:
    """Carry the derivatives from today to maturity, for the coupled states of one claim.

    adjoints: (points, states, n), the derivatives by the values; at first by today's.
    by_samples: (points, intervals, times, 3, n), and by_drops: (points, intervals, 2), to which it adds.
    """
    view = view_of(plan, tasks[0], nodes)
    task, butcher = view.task, SECOND_ORDER if view.task.has_obstacle else FOURTH_ORDER
    (points, states, size), stages = adjoints.shape, len(butcher)
    slopes, work = np.empty((size, SLOPE_POINTS)), np.empty((events.WORK_ROWS, size))
    stencils.fill_slopes(view.nodes, slopes)
    operator, coefficients = work[:OPERATOR_ROWS], work[OPERATOR_ROWS:]
    by_known, by_later = np.empty((points, states, stages, size)), np.empty(adjoints.shape)
    terms, rows, shares = np.empty((3, size)), np.empty((4, size + 2)), np.empty(by_samples.shape[2])
    record = task.steps * stages
    for k in range(len(view.intervals) - 1, -1, -1):
        interval, is_stale = view.intervals[k], True
        steps = step_count(interval, task.level)
        for taken in range(steps - 1, -1, -1):
            start, step = march.step_at(interval, steps, taken)
            for stage in range(stages - 1, -1, -1):
                record -= 1
                if is_stale or task.samples > 1:
                    time, is_stale = start - march.abscissa(butcher, stage) * step, False
                    stencils.fill_coefficients(view, k, time, samples, coefficients)
                    stencils.assemble(view.equation, interval, view.nodes, coefficients, operator)
                    _fill_shares(interval, time, shares)
                for state in range(states):
                    taped, c = tape[state, record], butcher[0, 0] * step
                    _fill_terms(taped, c, coefficients, slopes, terms)
                    for p in range(points):
                        _transposed_stage(
                            operator, c, taped, butcher, stage, adjoints[p, state], by_known[p, state], rows
                        )
                        _accumulate(rows[0], terms, shares, by_samples[p, k])

        moment = events.moment_of(view, k, work)
        if not events.has_event(moment):
            continue
        for state in range(states if k > 0 else 0):
            events.interpolate_later(moment, state, tape[state, record - 1, SOLUTION])
        by_later.fill(0.0)
        for state in range(states):
            moment = events.moment_of(view_of(plan, tasks[state], nodes), k, work)
            if not adjoint_events.is_plain_shift(moment):
                adjoint_events.add_by_differences(moment, adjoints[:, state], by_drops[:, k], rows)
            if k == 0:
                continue
            events.apply(moment, rows[0])  # for its branches
            for p in range(points):
                adjoint_events.apply_transpose(moment, adjoints[p, state], by_later[p], rows[1])
                if adjoint_events.is_plain_shift(moment):
                    later = tape[state, record - 1, SOLUTION]
                    adjoint_events.add_by_slopes(moment, by_later[p, state], later, slopes, by_drops[p, k])
        adjoints, by_later = by_later, adjoints


@inner
def _fill_shares(interval: np.record, time: float, shares: Array) -> None:
    """Fill the weight that each sample has in the coefficients at this time."""
    total = 0.0
    for k in range(len(shares)):
        shares[k] = stencils.barycentric_weight(interval, time, k, len(shares))
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total


@inner
def _fill_terms(taped: Array, c: float, coefficients: Array, slopes: Array, terms: Array) -> None:
    """Fill c δL y for a unit change in each coefficient: c diffusion y'' (from the equation), c y' and -c y."""
    solution = taped[SOLUTION]
    for i in range(len(slopes)):
        terms[DRIFT, i], terms[RATE, i] = c * stencils.slope_at(slopes, solution, i), -c * solution[i]
        others = coefficients[DRIFT, i] * terms[DRIFT, i] + coefficients[RATE, i] * terms[RATE, i]
        terms[DIFFUSION, i] = taped[INCREMENT, i] - others


@inner
def _transposed_stage(
    operator: Array, c: float, taped: Array, butcher: Array, stage: int, adjoint: Array, by_known: Array, rows: Array
) -> None:
    """Solve one transposed stage, and leave w in the first of the four `rows`.

    adjoint: (n,), the derivatives by the result of the step; after its first stage, by the start of the step.
    by_known: (stages, n), the derivatives by each stage's z. Those of the later stages give that by this increment.
    """
    size, is_last = len(adjoint), stage == len(butcher) - 1
    w, right, solution, ratios = rows[0], rows[1], rows[2], rows[3]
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

    for i in range(size):  # three loops, so that each vectorises
        w[i] = operator[MASS + 1, i] * solution[i]
    for i in range(1, size):
        w[i] += operator[MASS + 2, i - 1] * solution[i - 1]
    for i in range(1, size):
        w[i - 1] += operator[MASS, i] * solution[i]
    for i in range(size):
        by_known[stage, i] = w[i] - (0.0 if is_last else right[i])
        adjoint[i] = by_known[stage, i] + (0.0 if is_last else adjoint[i])


@inner
def _accumulate(w: Array, terms: Array, shares: Array, by_samples: Array) -> None:
    for k in range(len(shares)):
        for kind in range(3):
            row, term = by_samples[k, kind], terms[kind]
            for i in range(len(term)):
                row[i] += shares[k] * w[i] * term[i]
