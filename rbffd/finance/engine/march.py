"""The march from maturity back to today, for eight equations side by side.

Each lane has its own nodes, steps and events, so its result does not depend on the others. Shorter lanes are padded.
"""

import math

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd._support.lanes import WIDTH, aligned_zeros, load, splat, store
from rbffd.finance.engine import events, stencils, tridiagonal
from rbffd.finance.engine.payoffs import payoff_at
from rbffd.finance.engine.stencils import MASS, OPERATOR_ROWS, SOURCE, STIFFNESS
from rbffd.finance.engine.tridiagonal import NO_OBSTACLE

VALUES, RATES = 3, 4  # the rows of `today`, after the three coefficients

# Butcher tables of L-stable Runge-Kutta methods whose stages share one matrix, and whose last stage is the result.
# An obstacle leaves second order at best, so it gets Alexander's method. The other is Hairer and Wanner's, of fourth.
_GAMMA = 1 - math.sqrt(0.5)
SECOND_ORDER = np.array([[_GAMMA, 0.0], [1 - _GAMMA, _GAMMA]])
FOURTH_ORDER = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)


@compiled
def step_count(interval: np.record, level: float) -> int:
    return math.ceil(interval.steps * level)


@compiled
def march(
    equations: Array,
    intervals: Array,
    pieces: Array,
    tasks: Array,
    nodes: Array,
    samples: Array,
    butcher: Array,
    today: Array,
) -> None:
    """Solve up to eight tasks. today: (5, nodes), filled with the coefficients, the values V and their rates -∂V/∂t."""
    size, values = 0, today[VALUES]
    for task in tasks:
        size = max(size, task.stop_node - task.first_node)
    stages = len(butcher)
    arrays = aligned_zeros((OPERATOR_ROWS + 6 + stages) * size * WIDTH).reshape((-1, size, WIDTH))
    operator, factors = arrays[:OPERATOR_ROWS], arrays[OPERATOR_ROWS : OPERATOR_ROWS + 3]
    state, known, obstacle = arrays[OPERATOR_ROWS + 3], arrays[OPERATOR_ROWS + 4], arrays[OPERATOR_ROWS + 5]
    increments = arrays[OPERATOR_ROWS + 6 :]
    for i in range(size):
        store(operator, (MASS + 1, i), splat(1.0))
    work = np.empty((max(events.WORK_ROWS, OPERATOR_ROWS + 3), size))
    held = np.zeros((WIDTH, size), dtype=np.bool_)
    implicit, violation, time = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    current, taken, has_policy = np.zeros(WIDTH, np.int64), np.zeros(WIDTH, np.int64), np.zeros(WIDTH, np.int64)
    for lane in range(len(tasks)):
        current[lane] = equations[tasks[lane].equation].first_interval

    def update_operator(lane: int, at: float, k: int) -> None:
        task = tasks[lane]
        equation, interval, line = equations[task.equation], intervals[k], nodes[task.first_node : task.stop_node]
        found = work[OPERATOR_ROWS : OPERATOR_ROWS + 3]
        own = _samples_of(samples, task, k - equation.first_interval, len(line))
        stencils.coefficients_at(interval, own, at, line, found)
        stencils.assemble(equation, interval, line, found, work)
        _to_lane(work, len(line), equation.exercises_high, operator, lane)

    while True:
        is_stale, is_running = False, False
        for lane in range(len(tasks)):
            task = tasks[lane]
            equation, k = equations[task.equation], current[lane]
            if k == equation.stop_interval:
                continue
            line, own = nodes[task.first_node : task.stop_node], values[task.first_node : task.stop_node]
            is_reversed = equation.exercises_high
            if taken[lane] == step_count(intervals[k], task.level):
                for i in range(len(line)):
                    own[i] = state[len(line) - 1 - i if is_reversed else i, lane]
                k = current[lane] = k + 1
                taken[lane] = 0
            if k == equation.stop_interval:
                update_operator(lane, 0.0, k - 1)
                _finish(line, own, work, obstacle[:, lane], is_reversed, today[:, task.first_node : task.stop_node])
                continue

            interval = intervals[k]
            if taken[lane] == 0:
                is_maturity = k == equation.first_interval
                later, payoff = (
                    intervals[k if is_maturity else k - 1],
                    pieces[equation.first_piece : equation.stop_piece],
                )
                if is_maturity or events.has_event(interval, later):
                    events.apply(equation, interval, later, is_maturity, payoff, line, own, work)
                    for i in range(len(line)):
                        state[len(line) - 1 - i if is_reversed else i, lane] = own[i]
                if is_maturity or interval.has_obstacle != later.has_obstacle:
                    _set_obstacle(equation, interval, payoff, line, obstacle, lane)
                if is_maturity or task.samples == 1 or _differ(interval, later):
                    update_operator(lane, interval.end, k)
                    is_stale = True

            steps, length = step_count(interval, task.level), interval.end - interval.start
            done, step = taken[lane] / steps, 1 / steps
            if interval.grading != 1 or interval.slows:
                done = _graded(interval, done)
                step = _graded(interval, (taken[lane] + 1) / steps) - done
            time[lane] = interval.end - done * length
            is_stale |= implicit[lane] != butcher[0, 0] * step * length
            implicit[lane] = butcher[0, 0] * step * length
            taken[lane] += 1
            is_running = True
        if not is_running:
            return

        for stage in range(stages):
            elapsed = 0.0
            for earlier in range(stage + 1):
                elapsed += butcher[stage, earlier] / butcher[0, 0]
            for lane in range(len(tasks)):
                if tasks[lane].samples > 1 and taken[lane]:
                    update_operator(lane, time[lane] - elapsed * implicit[lane], current[lane])
                    is_stale = True
            if is_stale:
                tridiagonal.factorize(operator, implicit, factors)
                is_stale = False

            _combine(state, increments, butcher[stage], stage, known)
            solution = state if stage == stages - 1 else increments[stage]
            tridiagonal.solve(operator, implicit, factors, obstacle, known, solution, violation)
            for lane in range(len(tasks)):
                task = tasks[lane]
                slack, policy = equations[task.equation].slack, held[lane, : task.stop_node - task.first_node]
                needs_policy = violation[lane] > slack and taken[lane] > 0
                if needs_policy:
                    if not has_policy[lane]:
                        for i in range(len(policy)):
                            policy[i] = solution[i, lane] <= obstacle[i, lane]
                    tridiagonal.iterate_policy(operator, implicit[lane], obstacle, known, solution, lane, slack, policy)
                has_policy[lane] = needs_policy
            if stage < stages - 1:
                for i in range(size):
                    store(solution, i, load(solution, i) - load(known, i))


@compiled
def _graded(interval: np.record, share: float) -> float:
    return (math.sin(share * math.pi / 2) if interval.slows else share) ** interval.grading


@compiled
def _finish(nodes: Array, values: Array, work: Array, obstacle: Array, is_reversed: bool, today: Array) -> None:
    """Solve M rates = K V + source, but for rates of 0 on the obstacle and at barriers. work: today's operator."""
    last, rates, above = len(nodes) - 1, today[RATES], work[SOURCE]
    for i in range(last + 1):
        for kind in range(3):
            today[kind, i] = work[OPERATOR_ROWS + kind, i]
        rates[i] = above[i] = 0.0
        if work[MASS + 1, i] > 0 and values[i] > obstacle[last - i if is_reversed else i]:
            before, after = max(i - 1, 0), min(i + 1, last)
            change = work[STIFFNESS, i] * values[before] + work[STIFFNESS + 2, i] * values[after]
            pivot = work[MASS + 1, i] - work[MASS, i] * above[before]
            rates[i] = (change + work[STIFFNESS + 1, i] * values[i] - work[MASS, i] * rates[before]) / pivot
            above[i] = work[MASS + 2, i] / pivot
    for i in range(last - 1, -1, -1):
        rates[i] -= above[i] * rates[i + 1]


@compiled
def _combine(state: Array, increments: Array, weights: Array, stage: int, known: Array) -> None:
    """z = V + Σ a_j / γ · increment_j over the earlier stages, from a row of the Butcher table."""
    scale = splat(1 / weights[stage])
    for i in range(len(state)):
        total = splat(0.0)
        for earlier in range(stage):
            total = total + splat(weights[earlier]) * load(increments, (earlier, i))
        store(known, i, load(state, i) + scale * total)


@compiled
def _samples_of(samples: Array, task: np.record, interval: int, nodes: int) -> Array:
    size = task.samples * 3 * nodes
    start = task.first_sample + interval * size
    return samples[start : start + size].reshape((task.samples, 3, nodes))


@compiled
def _differ(interval: np.record, later: np.record) -> bool:
    has_other_barriers = interval.lower != later.lower or interval.upper != later.upper
    has_other_drift = interval.growth != later.growth or interval.rate != later.rate
    return has_other_barriers or has_other_drift or interval.variance != later.variance


@compiled
def _to_lane(rows: Array, count: int, is_reversed: bool, operator: Array, lane: int) -> None:
    """A lane is reversed if the obstacle is met at high spots, since the sweep needs it at the first node."""
    for i in range(count):
        node = count - 1 - i if is_reversed else i
        for k in range(3):
            diagonal = 2 - k if is_reversed else k
            operator[MASS + diagonal, node, lane] = rows[MASS + k, i]
            operator[STIFFNESS + diagonal, node, lane] = rows[STIFFNESS + k, i]
        operator[SOURCE, node, lane] = rows[SOURCE, i]


@compiled
def _set_obstacle(
    equation: np.record, interval: np.record, pieces: Array, nodes: Array, obstacle: Array, lane: int
) -> None:
    for i in range(len(obstacle)):
        obstacle[i, lane] = NO_OBSTACLE
    if interval.has_obstacle:
        for i in range(len(nodes)):
            paid = payoff_at(pieces, nodes[i])[0]
            if paid > equation.least:
                obstacle[len(nodes) - 1 - i if equation.exercises_high else i, lane] = paid
