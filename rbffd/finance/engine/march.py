"""The march from maturity back to today, for eight equations side by side.

Each lane has its own nodes, steps and events, so its result does not depend on the others. Shorter lanes are padded.
Only the states of one note meet, at its observations. They have neighbouring lanes, and the same nodes and steps.
"""

import math

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, aligned, load, splat, store
from rbffd.finance.engine import events, stencils, tridiagonal
from rbffd.finance.engine.jump_term import PADDING, jump_term
from rbffd.finance.engine.payoffs import payoff_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, MASS, MIRRORED, OPERATOR_ROWS, RATE, STIFFNESS
from rbffd.finance.engine.tridiagonal import NO_OBSTACLE
from rbffd.finance.plan.records import Plan
from rbffd.finance.valuation.base import ROUNDING

DECAY, VALUES, RATES, EXCESS = range(2, 6)  # the rows of `today`, after the diffusion and the drift
SOLUTION, INCREMENT, OVER_OBSTACLE = range(3)  # the rows of a stage on the tape
_NO_TAPE = np.empty((0, 0, 0, 0))

# The rows of the lanes, after those of the operator.
_FACTORS = OPERATOR_ROWS
_STATE, _KNOWN, _OBSTACLE, _JUMP_TERM, _WITH_JUMPS, _INCREMENTS = range(_FACTORS + 3, _FACTORS + 9)
_LANE_ROWS = _INCREMENTS + 4
_WORK_ROWS = max(events.WORK_ROWS, OPERATOR_ROWS + 3)

_SETTLED = 0.1  # of the slack, for the jumps of one stage, whose errors add up over the steps
_MOST_JUMP_ITERATIONS = 40  # each gains a factor of three or more, so that only rounding is left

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


@inner
def step_count(interval: np.record, level: float) -> int:
    return math.ceil(interval.steps * level)


@inner
def step_at(interval: np.record, level: float, taken: int) -> tuple[float, float]:
    """The calendar time from which the next step goes back, and its length."""
    steps, length = step_count(interval, level), interval.end - interval.start
    done, step = taken / steps, 1 / steps
    if interval.is_graded or interval.slows:
        done = _graded(interval, done)
        step = _graded(interval, (taken + 1) / steps) - done
    return interval.end - done * length, step * length


@inner
def abscissa(butcher: Array, stage: int) -> float:
    """The share of a step at which a stage lies."""
    share = 0.0
    for earlier in range(stage + 1):
        share += butcher[stage, earlier]
    return share


def stage_count(tasks: Array) -> int:
    """The most stages that any of these tasks takes in all."""
    return int((tasks["steps"] * np.where(tasks["has_obstacle"], len(SECOND_ORDER), len(FOURTH_ORDER))).max())


def in_lanes(tasks: Array) -> Array:
    """The tasks in the order of the march. Neighbours share the lanes, so they should need little padding."""
    if len(tasks) == 1:
        return tasks
    return tasks[np.lexsort((tasks["stop_node"] - tasks["first_node"], tasks["steps"], tasks["has_obstacle"]))]


def march(
    plan: Plan, tasks: Array, nodes: Array, samples: Array, jumps: Array | None, today: Array, tape: Array = _NO_TAPE
) -> None:
    """Solve these tasks. jumps: for each, the matrix of `fill_jumps`.

    today: (6, nodes), filled with the diffusion, the drift, rate V - J V, V itself, -∂V/∂t, and V - obstacle.
    tape: (tasks, stages, 3, nodes), filled for the adjoint with each stage's solution, increment and excess.
    """
    size = int((tasks["stop_node"] - tasks["first_node"]).max())
    memory = aligned((_LANE_ROWS * size * WIDTH,))
    work, held = np.empty((_WORK_ROWS, size + PADDING)), np.empty((WIDTH, size), dtype=bool)
    clocks, counters = np.empty((3, WIDTH)), np.empty((4, WIDTH), dtype=np.int64)
    tables = plan.equations, plan.intervals, plan.pieces, plan.zones
    _march_all(*tables, tasks, nodes, samples, jumps, today, tape, memory, work, held, clocks, counters)


@compiled
def _march_all(
    equations: Array,
    intervals: Array,
    pieces: Array,
    zones: Array,
    tasks: Array,
    nodes: Array,
    samples: Array,
    jumps: Array | None,
    today: Array,
    tape: Array,
    memory: Array,
    work: Array,
    held: Array,
    clocks: Array,
    counters: Array,
) -> None:
    """clocks, counters: for each lane, what is unpacked from them here."""
    implicit, violation, time = clocks[0], clocks[1], clocks[2]
    current, taken, has_policy, taped = counters[0], counters[1], counters[2], counters[3]
    first = 0
    while first < len(tasks):
        count = size = 0
        while (
            count < WIDTH
            and first + count < len(tasks)
            and tasks[first + count].has_obstacle == tasks[first].has_obstacle
        ):
            task = tasks[first + count]
            if count + equations[task.equation].states - equations[task.equation].state > WIDTH:
                break
            size = max(size, task.stop_node - task.first_node)
            current[count] = equations[task.equation].first_interval
            taken[count] = has_policy[count] = taped[count] = 0
            count += 1
        butcher = SECOND_ORDER if tasks[first].has_obstacle else FOURTH_ORDER
        stages = len(butcher)
        lanes = memory[: _LANE_ROWS * size * WIDTH].reshape((_LANE_ROWS, size, WIDTH))
        operator, factors, increments = lanes[:OPERATOR_ROWS], lanes[_FACTORS:_STATE], lanes[_INCREMENTS:]
        state, known, obstacle = lanes[_STATE], lanes[_KNOWN], lanes[_OBSTACLE]
        for row in range(_INCREMENTS):
            for i in range(size):
                store(lanes, (row, i), splat(1.0 if row == MASS + 1 else NO_OBSTACLE if row == _OBSTACLE else 0.0))
        store(implicit, 0, splat(0.0))

        is_running = True
        while is_running:
            is_stale = is_running = False
            for lane in range(count):
                task = tasks[first + lane]
                equation = equations[task.equation]
                if current[lane] == equation.stop_interval:
                    continue
                steps = step_count(intervals[current[lane]], task.level)
                if taken[lane] == steps:
                    current[lane], taken[lane] = current[lane] + 1, 0
                if taken[lane] == 0:
                    is_stale |= _enter(
                        equation,
                        intervals,
                        pieces,
                        zones,
                        task,
                        current[lane],
                        nodes,
                        samples,
                        today,
                        lanes,
                        lane,
                        work,
                    )
                    if current[lane] == equation.stop_interval:
                        continue
                time[lane], step = step_at(intervals[current[lane]], task.level, taken[lane])
                is_stale |= implicit[lane] != butcher[0, 0] * step
                implicit[lane] = butcher[0, 0] * step
                taken[lane] += 1
                is_running = True

            for stage in range(stages if is_running else 0):
                elapsed = abscissa(butcher, stage) / butcher[0, 0]
                for lane in range(count):
                    task, k = tasks[first + lane], current[lane]
                    if task.samples > 1 and taken[lane]:
                        at = time[lane] - elapsed * implicit[lane]
                        _set_operator(
                            equations[task.equation], intervals, task, k, at, nodes, samples, lanes, lane, work
                        )
                        is_stale = True
                if is_stale:
                    tridiagonal.factorize(operator, implicit, factors)
                    is_stale = False

                _combine(state, increments, butcher[stage], stage, known)
                solution = state if stage == stages - 1 else increments[stage]
                right = known if jumps is None else lanes[_WITH_JUMPS]
                for _ in range(_MOST_JUMP_ITERATIONS):  # the jumps are lagged, so that the matrix stays tridiagonal
                    if jumps is not None:
                        for i in range(size):
                            store(right, i, load(known, i) + load(implicit, 0) * load(lanes, (_JUMP_TERM, i)))
                    tridiagonal.solve(operator, implicit, factors, obstacle, right, solution, violation)
                    is_settled = True
                    for lane in range(count):
                        task = tasks[first + lane]
                        slack, own_size = equations[task.equation].slack, task.stop_node - task.first_node
                        needs_policy = violation[lane] > slack and taken[lane] > 0
                        if needs_policy:
                            policy = held[lane, :own_size]
                            for i in range(0 if has_policy[lane] else len(policy)):
                                policy[i] = solution[i, lane] <= obstacle[i, lane]
                            tridiagonal.iterate_policy(
                                operator, implicit[lane], obstacle, right, solution, lane, slack, policy, work
                            )
                        has_policy[lane] = needs_policy
                        if jumps is not None and taken[lane] > 0:
                            values, term = solution[:own_size, lane], lanes[_JUMP_TERM, :, lane]
                            change = _renew_jump_term(jumps[first + lane], values, term, work[0])
                            is_settled &= implicit[lane] * change <= _SETTLED * slack
                    if is_settled:
                        break
                for lane in range(count if len(tape) else 0):
                    task = tasks[first + lane]
                    if taken[lane]:
                        record = tape[first + lane, taped[lane], :, : task.stop_node - task.first_node]
                        _record(solution, known, obstacle, lane, equations[task.equation].exercises_high, record)
                        taped[lane] += 1
                for i in range(size if stage < stages - 1 else 0):
                    store(solution, i, load(solution, i) - load(known, i))
        first += count


@inner
def _record(solution: Array, known: Array, obstacle: Array, lane: int, is_reversed: bool, record: Array) -> None:
    for i in range(record.shape[1]):
        node, value = record.shape[1] - 1 - i if is_reversed else i, solution[i, lane]
        record[SOLUTION, node] = value
        record[INCREMENT, node] = value - known[i, lane]
        record[OVER_OBSTACLE, node] = value - obstacle[i, lane]


@inner
def _renew_jump_term(transpose: Array, values: Array, term: Array, work: Array) -> float:
    """Set the term to J V. Returns its largest change, but for what is rounding beside the value."""
    jump_term(transpose, values, work)
    change = 0.0
    for i in range(len(values)):
        change = max(change, abs(work[i] - term[i]) - ROUNDING * abs(values[i]))
        term[i] = work[i]
    return change


@inner
def _enter(
    equation: np.record,
    intervals: Array,
    pieces: Array,
    zones: Array,
    task: np.record,
    k: int,
    nodes: Array,
    samples: Array,
    today: Array,
    lanes: Array,
    lane: int,
    work: Array,
) -> bool:
    """Bring a lane into interval k, or past the last. Returns whether its operator has changed."""
    line, values = nodes[task.first_node : task.stop_node], today[VALUES][task.first_node : task.stop_node]
    last, is_reversed = len(line) - 1, equation.exercises_high
    if k == equation.stop_interval:
        for i in range(last + 1):
            values[i] = lanes[_STATE, last - i if is_reversed else i, lane]
        _finish(equation, intervals, task, nodes, samples, lanes, lane, work, today)
        return False

    is_maturity = k == equation.first_interval
    interval, later = intervals[k], intervals[k if is_maturity else k - 1]
    payoff = pieces[equation.first_piece : equation.stop_piece]
    if is_maturity or events.has_event(interval, later):
        for state in range(equation.states if equation.state == 0 and not is_maturity else 0):
            for i in range(last + 1):
                values[i] = lanes[_STATE, last - i if is_reversed else i, lane + state]
            events.remember(later, line, values, state, work)
        events.apply(equation, interval, later, is_maturity, payoff, zones, line, values, work)
        for i in range(last + 1):
            lanes[_STATE, last - i if is_reversed else i, lane] = values[i]
    if interval.has_obstacle != (later.has_obstacle and not is_maturity):
        for i in range(last + 1):
            paid = payoff_at(payoff, line[i])[0]
            is_obstacle = interval.has_obstacle and paid > equation.least
            lanes[_OBSTACLE, last - i if is_reversed else i, lane] = paid if is_obstacle else NO_OBSTACLE
    if is_maturity or task.samples == 1 or _differ(interval, later):
        _set_operator(equation, intervals, task, k, interval.end, nodes, samples, lanes, lane, work)
        return True
    return False


@inner
def _set_operator(
    equation: np.record,
    intervals: Array,
    task: np.record,
    k: int,
    time: float,
    nodes: Array,
    samples: Array,
    lanes: Array,
    lane: int,
    work: Array,
) -> None:
    """Assemble in `work`, and copy. A lane is reversed if the obstacle is met at high spots, for the sweep's sake."""
    line, coefficients = nodes[task.first_node : task.stop_node], work[OPERATOR_ROWS:]
    coefficients_of(equation, intervals, task, k, time, nodes, samples, coefficients)
    stencils.assemble(equation, intervals[k], line, coefficients, work)
    for row in range(OPERATOR_ROWS):
        source = work[MIRRORED[row] if equation.exercises_high else row]
        for i in range(len(line)):
            lanes[row, len(line) - 1 - i if equation.exercises_high else i, lane] = source[i]


@inner
def _graded(interval: np.record, share: float) -> float:
    share = math.sin(share * math.pi / 2) if interval.slows else share
    return share * share if interval.is_graded else share


@inner
def _finish(
    equation: np.record,
    intervals: Array,
    task: np.record,
    nodes: Array,
    samples: Array,
    lanes: Array,
    lane: int,
    work: Array,
    today: Array,
) -> None:
    """Fill the rest of `today`. The rates solve M rates = K V + M J V, but are 0 on the obstacle and at barriers."""
    last, rates, above, excess = task.stop_node - task.first_node - 1, work[RATES], work[VALUES], work[EXCESS]
    coefficients_of(equation, intervals, task, equation.stop_interval - 1, 0.0, nodes, samples, work)
    own = lanes[:, :, lane]
    for i in range(last + 1):
        rates[i], above[i], excess[i] = 0.0, 0.0, own[_STATE, i] - own[_OBSTACLE, i]
        if own[MASS + 1, i] > 0 and excess[i] > 0:
            before, change = max(i - 1, 0), 0.0
            for k in range(3):
                j = min(max(i + k - 1, 0), last)
                change += own[STIFFNESS + k, i] * own[_STATE, j] + own[MASS + k, i] * own[_JUMP_TERM, j]
            inverse = 1 / (own[MASS + 1, i] - own[MASS, i] * above[before])
            rates[i] = (change - own[MASS, i] * rates[before]) * inverse
            above[i] = own[MASS + 2, i] * inverse
    rate = 0.0
    for i in range(last, -1, -1):
        node = last - i if equation.exercises_high else i
        rate = rates[i] - above[i] * rate
        found = today[:, task.first_node + node]
        found[DIFFUSION], found[DRIFT] = work[DIFFUSION, node], work[DRIFT, node]
        found[DECAY] = work[RATE, node] * own[_STATE, i] - own[_JUMP_TERM, i]
        found[RATES], found[EXCESS] = rate, excess[i]


@inner
def coefficients_of(
    equation: np.record,
    intervals: Array,
    task: np.record,
    k: int,
    time: float,
    nodes: Array,
    samples: Array,
    found: Array,
) -> None:
    size = task.samples * 3 * (task.stop_node - task.first_node)
    start = task.first_sample + (k - equation.first_interval) * size
    stencils.coefficients_at(
        intervals[k], samples[start : start + size], time, nodes[task.first_node : task.stop_node], found
    )


@inner
def _combine(state: Array, increments: Array, weights: Array, stage: int, known: Array) -> None:
    """z = V + Σ a_j / γ · increment_j over the earlier stages, from a row of the Butcher table."""
    scale = splat(1 / weights[stage])
    for i in range(len(state)):
        total = splat(0.0)
        for earlier in range(stage):
            total = total + splat(weights[earlier]) * load(increments, (earlier, i))
        store(known, i, load(state, i) + scale * total)


@inner
def _differ(interval: np.record, later: np.record) -> bool:
    has_other_barriers = interval.lower != later.lower or interval.upper != later.upper
    has_other_drift = interval.growth != later.growth or interval.rate != later.rate
    return has_other_barriers or has_other_drift or interval.variance != later.variance
