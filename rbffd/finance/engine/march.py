"""The march in time from maturity back to today, for eight tasks side by side in the lanes of a vector register.

Each lane has its own nodes, steps and events, so its result does not depend on the others. Shorter lanes are padded.
Only the states of one note meet, at its observations. They have neighbouring lanes, and the same nodes and steps.
"""

import math
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd._support.lanes import WIDTH, aligned_zeros, load, splat, store
from rbffd.finance.engine import events, stencils, tridiagonal
from rbffd.finance.engine.jump_term import PADDING, jump_term
from rbffd.finance.engine.payoffs import NO_OBSTACLE, obstacle_at
from rbffd.finance.engine.stencils import DIFFUSION, DRIFT, MASS, OPERATOR_ROWS, RATE, STIFFNESS
from rbffd.finance.engine.tasks import TaskView, copy_line, lane_index, step_count, view_of
from rbffd.finance.plan.records import ROUNDING, Plan, dtype_of

# The rows of `today`, after the diffusion and the drift: rate V - J V, V itself, -∂V/∂t, and V - obstacle.
DECAY, VALUES, RATES, EXCESS, TODAY_ROWS = range(2, 7)
# The rows of a stage on the tape: y, y - z, and y - obstacle.
SOLUTION, INCREMENT, OVER_OBSTACLE, TAPE_ROWS = range(4)
_NO_TAPE = np.empty((0, 0, 0, 0))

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

# The rows of the lanes (rows, nodes, WIDTH), after those of the operator and its factors.
_STATE, _KNOWN, _OBSTACLE, _JUMP_TERM, _WITH_JUMPS, _INCREMENTS = range(tridiagonal.ROWS, tridiagonal.ROWS + 6)
_LANE_ROWS = _INCREMENTS + len(FOURTH_ORDER) - 1

_JUMP_SLACK = 0.1  # acceptance: the share of the slack left to the jumps of one stage, since these errors add up
_MAX_JUMP_ITERATIONS = 40  # each gains a factor of three or more, so that only rounding is left


class _Progress(NamedTuple):
    """How far one lane has come.

    interval, steps, taken: its present interval, the number of steps in that, and how many of them it has begun.
    time: the calendar time from which its present step goes back.
    taped: the number of its stages on the tape.
    has_policy: whether its last stage needed policy iteration, whose answer is then the next first guess.
    """

    is_running: bool
    interval: int
    steps: int
    taken: int
    time: float
    taped: int
    has_policy: bool


_PROGRESS = dtype_of(_Progress)


def in_lanes(tasks: Array) -> Array:
    """Return the tasks sorted so that neighbours, which share the lanes, need little padding."""
    if len(tasks) <= WIDTH:  # one group anyway
        return tasks
    return tasks[np.lexsort((tasks["node_count"], tasks["steps"], tasks["has_obstacle"]))]


def march(
    plan: Plan, tasks: Array, nodes: Array, samples: Array, jumps: Array | None, today: Array, tape: Array = _NO_TAPE
) -> None:
    """Solve these tasks, and fill their columns of `today` (TODAY_ROWS, nodes).

    jumps: for each task, its matrix from `jump_matrices`.
    tape: (tasks, stages, TAPE_ROWS, nodes), filled for the adjoint if it is given.
    """
    size = max(tasks["node_count"].tolist())
    memory, work = aligned_zeros(_LANE_ROWS * size * WIDTH), np.empty((events.WORK_ROWS, size + PADDING))
    progress, implicit, held = np.empty(WIDTH, _PROGRESS), np.empty(WIDTH), np.empty((WIDTH, size), dtype=bool)
    _march(plan, tasks, nodes, samples, jumps, today, tape, memory, work, progress, implicit, held)


@compiled
def _march(
    plan: Plan,
    tasks: Array,
    nodes: Array,
    samples: Array,
    jumps: Array | None,
    today: Array,
    tape: Array,
    memory: Array,
    work: Array,
    progress: Array,
    implicit: Array,
    held: Array,
) -> None:
    """Each stage solves (M - c K) y = M z, where c = γ × step is the lane's entry of `implicit`."""
    equations, stop = plan.equations, np.int64(0)  # with a literal 0, numba would compile the callees twice
    while stop < len(tasks):
        first = stop
        stop, size = _next_group(equations, tasks, first)
        group, butcher = tasks[first:stop], SECOND_ORDER if tasks[first].has_obstacle else FOURTH_ORDER
        lanes = memory[: _LANE_ROWS * size * WIDTH].reshape((_LANE_ROWS, size, WIDTH))
        _clear(lanes, progress, implicit)
        while True:
            is_stale = is_running = False
            for lane in range(len(group)):
                task, own = group[lane], progress[lane]
                if own.is_running and own.taken == own.steps:
                    is_stale |= _next_interval(view_of(plan, task, nodes), own, samples, lanes, lane, work, today)
                if own.is_running:
                    interval = plan.intervals[equations[task.equation].first_interval + own.interval]
                    own.time, step = step_at(interval, own.steps, own.taken)
                    own.taken += 1
                    is_stale |= implicit[lane] != butcher[0, 0] * step
                    implicit[lane], is_running = butcher[0, 0] * step, True
            if not is_running:
                break

            for stage in range(len(butcher)):
                for lane in range(len(group)):
                    task, own = group[lane], progress[lane]
                    if own.is_running and task.samples > 1:
                        time = own.time - abscissa(butcher, stage) / butcher[0, 0] * implicit[lane]
                        _set_operator(view_of(plan, task, nodes), own.interval, time, samples, lanes, lane, work)
                        is_stale = True
                if is_stale:
                    tridiagonal.factorize(lanes, implicit)
                    is_stale = False
                _combine(lanes, butcher, stage)
                row = _STATE if stage == len(butcher) - 1 else _INCREMENTS + stage
                _solve_stage(equations, group, progress, jumps, first, implicit, lanes, row, held, work)
                if len(tape):
                    _record(equations, group, progress, lanes, row, tape[first:stop])
                for i in range(size if row != _STATE else 0):
                    store(lanes, (row, i), load(lanes, (row, i)) - load(lanes, (_KNOWN, i)))


@inner
def step_at(interval: np.record, steps: int, taken: int) -> tuple[float, float]:
    """Return the calendar time from which the next of an interval's steps goes back, and that step's length."""
    length, done, step = interval.end - interval.start, taken / steps, 1 / steps
    if interval.is_graded or interval.slows:
        done = _graded(interval, done)
        step = _graded(interval, (taken + 1) / steps) - done
    return interval.end - done * length, step * length


@inner
def _graded(interval: np.record, share: float) -> float:
    share = math.sin(share * math.pi / 2) if interval.slows else share
    return share * share if interval.is_graded else share


@inner
def abscissa(butcher: Array, stage: int) -> float:
    """Return the share of a step at which a stage lies."""
    share = 0.0
    for earlier in range(stage + 1):
        share += butcher[stage, earlier]
    return share


@inner
def _next_group(equations: Array, tasks: Array, first: int) -> tuple[int, int]:
    """Return the stop of the tasks that share the lanes with this one, and the most nodes that any has.

    They have one stepper, and the states of a note stay together.
    """
    stop, size = first, 0
    while stop < len(tasks) and tasks[stop].has_obstacle == tasks[first].has_obstacle:
        equation = equations[tasks[stop].equation]
        if stop - first + equation.states - equation.state > WIDTH:
            break
        stop, size = stop + 1, max(size, tasks[stop].node_count)
    return stop, size


@inner
def _clear(lanes: Array, progress: Array, implicit: Array) -> None:
    """Put every lane before its first interval, with M = I and K = 0 for the padding."""
    for row in range(_INCREMENTS):
        for i in range(lanes.shape[1]):
            store(lanes, (row, i), splat(1.0 if row == MASS + 1 else NO_OBSTACLE if row == _OBSTACLE else 0.0))
    for lane in range(WIDTH):
        own, implicit[lane] = progress[lane], 0.0
        own.is_running, own.has_policy, own.interval = True, False, -1
        own.steps = own.taken = own.taped = 0


@inner
def _next_interval(
    view: TaskView, progress: np.record, samples: Array, lanes: Array, lane: int, work: Array, today: Array
) -> bool:
    """Bring a lane through the event into its next interval, or finish it. Return whether its operator changed."""
    equation, count, k = view.equation, len(view.nodes), progress.interval + 1
    if k == len(view.intervals):
        progress.is_running = False
        _finish(view, samples, lanes[:, :, lane], work, today[:, view.task.first_node :])
        return False

    moment, values = events.moment_of(view, k, work), today[VALUES, view.task.first_node :]
    interval, later = moment.interval, moment.later
    progress.interval, progress.steps, progress.taken = k, step_count(interval, view.task.level), 0
    if events.has_event(moment):
        if k > 0 and equation.state == 0:  # the first state of a note interpolates for all
            for state in range(equation.states):
                copy_line(equation, count, lanes[_STATE, :, lane + state], values)
                events.interpolate_later(moment, state, values)
        events.apply(moment, values)
        copy_line(equation, count, values, lanes[_STATE, :, lane])
    if interval.has_obstacle != (later.has_obstacle and k > 0):
        for i in range(count):
            obstacle = obstacle_at(equation, interval, view.payoff, view.nodes[i])
            lanes[_OBSTACLE, lane_index(equation, i, count), lane] = obstacle
    if k > 0 and view.task.samples != 1 and _have_one_operator(interval, later):
        return False
    _set_operator(view, k, interval.end, samples, lanes, lane, work)
    return True


@inner
def _have_one_operator(interval: np.record, later: np.record) -> bool:
    has_same_barriers = interval.lower == later.lower and interval.upper == later.upper
    has_same_drift = interval.growth == later.growth and interval.rate == later.rate
    return has_same_barriers and has_same_drift and interval.variance == later.variance


@inner
def _set_operator(view: TaskView, k: int, time: float, samples: Array, lanes: Array, lane: int, work: Array) -> None:
    stencils.fill_coefficients(view, k, time, samples, work[OPERATOR_ROWS:])
    stencils.assemble_in_lane(view, k, work, lanes, lane)


@inner
def _combine(lanes: Array, butcher: Array, stage: int) -> None:
    """Set the known part of a stage, z = V + Σ a_j / γ × increment_j, summed over the earlier stages."""
    scale = splat(1 / butcher[0, 0])
    for i in range(lanes.shape[1]):
        total = splat(0.0)
        for earlier in range(stage):
            total = total + splat(butcher[stage, earlier]) * load(lanes, (_INCREMENTS + earlier, i))
        store(lanes, (_KNOWN, i), load(lanes, (_STATE, i)) + scale * total)


@inner
def _solve_stage(
    equations: Array,
    group: Array,
    progress: Array,
    jumps: Array | None,
    first: int,
    implicit: Array,
    lanes: Array,
    row: int,
    held: Array,
    work: Array,
) -> None:
    """Solve for y in this row of the lanes. The jump term is iterated on, which keeps the matrix tridiagonal."""
    solution, obstacle, violation = lanes[row], lanes[_OBSTACLE], work[-1]
    known = lanes[_KNOWN] if jumps is None else lanes[_WITH_JUMPS]
    for _ in range(_MAX_JUMP_ITERATIONS):
        if jumps is not None:
            for i in range(len(known)):
                store(known, i, load(lanes, (_KNOWN, i)) + load(implicit, 0) * load(lanes, (_JUMP_TERM, i)))
        tridiagonal.solve(lanes, implicit, obstacle, known, solution, violation)
        has_converged = True
        for lane in range(len(group)):
            own, count, slack = progress[lane], group[lane].node_count, equations[group[lane].equation].slack
            needs_policy = own.is_running and violation[lane] > slack
            if needs_policy:
                c, policy, has_guess = implicit[lane], held[lane, :count], own.has_policy
                tridiagonal.iterate_policy(lanes, c, obstacle, known, solution, lane, slack, policy, has_guess, work)
            own.has_policy = needs_policy
            if jumps is not None and own.is_running:
                values, term = solution[:count, lane], lanes[_JUMP_TERM, :, lane]
                change = _update_jump_term(jumps[first + lane], values, term, work[0])
                has_converged &= implicit[lane] * change <= _JUMP_SLACK * slack
        if has_converged:
            break


@inner
def _update_jump_term(transpose: Array, values: Array, term: Array, work: Array) -> float:
    """Set the term to J V, and return its largest change beyond rounding."""
    jump_term(transpose, values, work)
    change = 0.0
    for i in range(len(values)):
        change = max(change, abs(work[i] - term[i]) - ROUNDING * abs(values[i]))
        term[i] = work[i]
    return change


@inner
def _record(equations: Array, group: Array, progress: Array, lanes: Array, row: int, tape: Array) -> None:
    """Write the stage that was just solved, in this row of the lanes, on each lane's tape."""
    for lane in range(len(group)):
        own, count = progress[lane], group[lane].node_count
        if own.is_running:
            stage, equation = tape[lane, own.taped], equations[group[lane].equation]
            for i in range(count):
                node, value = lane_index(equation, i, count), lanes[row, i, lane]
                stage[SOLUTION, node] = value
                stage[INCREMENT, node] = value - lanes[_KNOWN, i, lane]
                stage[OVER_OBSTACLE, node] = value - lanes[_OBSTACLE, i, lane]
            own.taped += 1


@inner
def _finish(view: TaskView, samples: Array, lane: Array, work: Array, today: Array) -> None:
    """Fill `today` from a lane (rows, nodes). The rates solve M rates = K V + M J V, but are 0 where V is imposed."""
    count, rates, above, excess = len(view.nodes), work[RATES], work[VALUES], work[EXCESS]
    stencils.fill_coefficients(view, len(view.intervals) - 1, 0.0, samples, work)
    for i in range(count):  # Thomas's algorithm
        rates[i], above[i], excess[i] = 0.0, 0.0, lane[_STATE, i] - lane[_OBSTACLE, i]
        if lane[MASS + 1, i] > 0 and excess[i] > 0:
            before, change = max(i - 1, 0), 0.0
            for k in range(3):
                j = min(max(i + k - 1, 0), count - 1)
                change += lane[STIFFNESS + k, i] * lane[_STATE, j] + lane[MASS + k, i] * lane[_JUMP_TERM, j]
            inverse = 1 / (lane[MASS + 1, i] - lane[MASS, i] * above[before])
            rates[i] = (change - lane[MASS, i] * rates[before]) * inverse
            above[i] = lane[MASS + 2, i] * inverse
    rate = 0.0
    for i in range(count - 1, -1, -1):
        node, rate = lane_index(view.equation, i, count), rates[i] - above[i] * rate
        today[DIFFUSION, node], today[DRIFT, node] = work[DIFFUSION, node], work[DRIFT, node]
        today[DECAY, node] = work[RATE, node] * lane[_STATE, i] - lane[_JUMP_TERM, i]
        today[VALUES, node], today[RATES, node], today[EXCESS, node] = lane[_STATE, i], rate, excess[i]
