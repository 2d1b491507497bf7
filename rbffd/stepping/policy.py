"""Policy iteration, which solves the complementarity problem of each step with an obstacle exactly."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support import work
from rbffd.linear import direct, skyline
from rbffd.linear.base import row_product, shifted
from rbffd.stepping.system import ObstacleStep, System

# Find u ≥ floor with A u ≥ rhs and one equality in each row, for A = diag(diagonal) + diag(scale) @ a CSR matrix.
# The arrays are: the CSR ends, columns and data; diagonal, scale, rhs, floor.
Complementarity = tuple[Array, Array, Array, Array, Array, Array, Array]

_MAX_SWITCHES = 6  # wide stencils give no M-matrix, so a node on the free boundary can switch for ever
_LEAST_RISE = 1e-12  # of the sum of the values, for it to count as progress and not as rounding
_MAX_RESIDUAL = 1e-11  # in the mean, relative to the right side; a larger one shows that the LU needed pivoting


def policy(system: System) -> ObstacleStep:
    """Return the step that holds the active nodes on the obstacle, solves for the others, and revises the set."""
    is_active = np.zeros(len(system.evolving), dtype=bool)
    factors: skyline.Skyline | None = None
    factorised_step = None  # its beta and time, since an iteration on jumps takes the same step again

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        nonlocal factors, factorised_step
        matrix, diagonal, scale = system.rows(beta, time)
        rhs, floor = system.right_side(beta, rhs, time), system.floor(time)
        problem = matrix.indptr, matrix.indices, matrix.data, diagonal, scale, rhs, floor
        if system.linear_solver is direct.banded:
            is_again = factorised_step == (beta, time)
            if factors is None or (system.matrix_varies and not is_again):
                factors = skyline.allocate(matrix)
            values, is_accurate, rows = banded_policy(factors, problem, guess, is_active, is_again)
            factorised_step = (beta, time) if is_accurate else None
            spend_on_rows(factors, rows)
            if is_accurate:
                return values
        switches, highest, changed = np.zeros(len(rhs), np.int64), -np.inf, 0
        while changed < len(rhs):
            reduced = shifted(matrix, np.where(is_active, 1.0, diagonal), np.where(is_active, 0.0, scale))
            guess = system.linear_solver(reduced)(np.where(is_active, floor, rhs), guess)
            changed, highest = _improve_policy(problem, guess, is_active, switches, highest)
        return np.where(is_active, floor, guess)

    return step


def spend_on_rows(factors: skyline.Skyline, rows: int) -> None:
    """Count the work of factorising so many rows."""
    width = skyline.entries(factors) / len(factors[0])
    work.spend(work.PER_CALL + rows * (work.PER_ENTRY * width + work.PER_MULTIPLICATION * width**2 / 4))


@compiled
def _switch_nodes(problem: Complementarity, values: Array, is_active: Array, switches: Array) -> int:
    """Activate the nodes under the obstacle, and free those that it pulls down. Return the first row that changed."""
    ends, columns, data, diagonal, scale, rhs, floor = problem
    first = len(rhs)
    for row in range(len(rhs) - 1, -1, -1):
        if is_active[row]:
            coupled = scale[row] * row_product(columns, data, ends[row], ends[row + 1], values)
            is_pulled_down = diagonal[row] * values[row] + coupled < rhs[row] - 1e-14 * abs(rhs[row])
            switch = is_pulled_down and switches[row] < _MAX_SWITCHES
        else:
            switch = values[row] < floor[row]
        if switch:
            is_active[row], first = not is_active[row], row
            switches[row] += 1
    return first


@compiled
def _improve_policy(
    problem: Complementarity, values: Array, is_active: Array, switches: Array, highest: float
) -> tuple[int, float]:
    """Revise the active set. Return the first row that changed, or n if none did; and the new `highest`.

    A free boundary that passes many nodes in one step can use up their switches, and they then pin the solution down.
    So the counts start again, for as long as that lifts the sum of the values above its `highest` so far.
    """
    first = _switch_nodes(problem, values, is_active, switches)
    if first == len(values) and switches.max() >= _MAX_SWITCHES:
        total = values.sum()
        if total > highest + _LEAST_RISE * abs(total):
            switches[:] = 0
            return _switch_nodes(problem, values, is_active, switches), total
    return first, highest


@compiled
def banded_policy(
    factors: skyline.Skyline, problem: Complementarity, guess: Array, is_active: Array, is_factorised: bool
) -> tuple[Array, bool, int]:
    """Run policy iteration on a banded matrix, resuming its LU each time at the first row that changed.

    Return the values, whether their residual is small, and how many rows were factorised.

    is_factorised: whether the factors are already those of this matrix, with this active set.
    """
    ends, columns, data, diagonal, scale, rhs, floor = problem
    size = len(rhs)
    switches, forward = np.zeros(size, np.int64), np.zeros(len(factors[0]))
    now_diagonal, now_scale, now_rhs, values = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for row in range(size):
        values[row] = floor[row] if is_active[row] else max(guess[row], floor[row])
    if not is_factorised:  # a good guess saves an iteration
        _switch_nodes(problem, values, is_active, switches)
    resume = np.int64(0)
    factorised = np.int64(0)
    highest = -np.inf
    while resume < size:
        for row in range(resume, size):
            now_diagonal[row], now_scale[row] = (1.0, 0.0) if is_active[row] else (diagonal[row], scale[row])
            now_rhs[row] = floor[row] if is_active[row] else rhs[row]
        if not is_factorised:
            skyline.factorise(factors, ends, columns, data, now_diagonal, now_scale, resume)
            factorised += size - resume
        is_factorised = False
        values = skyline.substitute(factors, now_scale, now_rhs, forward, resume)
        resume, highest = _improve_policy(problem, values, is_active, switches, highest)
    residual, largest = 0.0, 0.0
    for row in range(size):
        largest = max(largest, abs(now_rhs[row]))
        if now_scale[row] != 0:
            coupled = now_scale[row] * row_product(columns, data, ends[row], ends[row + 1], values)
            residual += abs((now_diagonal[row] * values[row] + coupled - now_rhs[row]) * factors[6][row])
    return values, residual <= _MAX_RESIDUAL * size * largest, int(factorised)
