"""The exact solution of each step's complementarity problem, by policy iteration."""

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd._support import work
from rbffd.linear import direct, skyline
from rbffd.linear.base import row_product, shifted
from rbffd.stepping.system import ObstacleStep, System

_MAX_SWITCHES = 6  # wide stencils give no M-matrix, so a node on the free boundary can switch for ever
_NO_RISE = 1e-12
_SOUND = 1e-11  # the mean residual, over the right-hand side, under which no pivoting was needed


def policy(system: System) -> ObstacleStep:
    """Hold some nodes on the obstacle, solve for the others, and revise the choice until it stands."""
    held = np.zeros(len(system.evolving), dtype=bool)
    factors: list[skyline.Skyline] = []
    latest: list[tuple[float, float]] = []  # the step that the factors are of, which an iteration takes again

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, diagonal, scale = system.rows(beta, time)
        rhs = system.right_side(beta, rhs, time)
        floor = system.floor(time)
        parts = matrix.indptr, matrix.indices, matrix.data
        if system.linear_solver is direct.banded:
            is_again = latest == [(beta, time)]
            if not factors or (system.matrix_varies and not is_again):
                factors[:] = [skyline.allocate(matrix)]
            values, is_sound, rows = banded_policy(
                factors[0], *parts, diagonal, scale, rhs, floor, guess, held, is_again
            )
            latest[:] = [(beta, time)] * is_sound
            spend_on_rows(factors[0], rows)
            if is_sound:
                return values
        switches = np.zeros(len(rhs), np.int64)
        highest = -np.inf
        while True:
            solve = system.linear_solver(shifted(matrix, np.where(held, 1.0, diagonal), np.where(held, 0.0, scale)))
            guess = solve(np.where(held, floor, rhs), guess)
            if _revise(*parts, diagonal, scale, rhs, floor, guess, held, switches) < len(rhs):
                continue
            has_thawed, highest = _thaw(guess, switches, highest)
            if not has_thawed or _revise(*parts, diagonal, scale, rhs, floor, guess, held, switches) == len(rhs):
                return np.where(held, floor, guess)

    return step


def spend_on_rows(factors: skyline.Skyline, rows: int) -> None:
    """Count the work of factorising so many rows."""
    width = skyline.entries(factors) / len(factors[0])
    work.spend(work.PER_CALL + rows * (work.PER_ENTRY * width + work.PER_MULTIPLICATION * width**2 / 4))


@compiled
def _revise(
    ends: Array,
    columns: Array,
    data: Array,
    diagonal: Array,
    scale: Array,
    rhs: Array,
    floor: Array,
    values: Array,
    held: Array,
    switches: Array,
) -> int:
    """Hold the nodes under the obstacle and free those that it pulls down. Return the first row that changed."""
    first = len(rhs)
    for row in range(len(rhs) - 1, -1, -1):
        if held[row]:
            push = diagonal[row] * values[row] + scale[row] * row_product(
                columns, data, ends[row], ends[row + 1], values
            )
            switch = push < rhs[row] - 1e-14 * abs(rhs[row]) and switches[row] < _MAX_SWITCHES
        else:
            switch = values[row] < floor[row]
        if switch:
            held[row], first = not held[row], row
            switches[row] += 1
    return first


@compiled
def _thaw(values: Array, switches: Array, highest: float) -> tuple[bool, float]:
    """A boundary that moves over many nodes in one step can freeze some in passing, which then pin the solution down.

    So frozen nodes get another chance, for as long as that lifts the sum of the values above its `highest` so far.
    """
    if switches.max() < _MAX_SWITCHES:
        return False, highest
    total = values.sum()
    if not total > highest + _NO_RISE * abs(total):
        return False, highest
    switches[:] = 0
    return True, total


@compiled
def banded_policy(
    factors: skyline.Skyline,
    ends: Array,
    columns: Array,
    data: Array,
    diagonal: Array,
    scale: Array,
    rhs: Array,
    floor: Array,
    guess: Array,
    held: Array,
    is_factorised: bool,
) -> tuple[Array, bool, int]:
    """Each round resumes the factorisation at the first row that changed.

    is_factorised: whether the factors are already those of this matrix, with these nodes held.
    Gives the values, whether their residual is small, and how many rows were factorised.
    """
    size = len(rhs)
    switches, forward = np.zeros(size, np.int64), np.zeros(len(factors[0]))
    now_diagonal, now_scale, now_rhs, values = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for row in range(size):
        values[row] = floor[row] if held[row] else max(guess[row], floor[row])
    if not is_factorised:  # a good guess saves a round
        _revise(ends, columns, data, diagonal, scale, rhs, floor, values, held, switches)
    resume = np.int64(0)
    factorised = np.int64(0)
    highest = -np.inf
    while resume < size:
        for row in range(resume, size):
            now_diagonal[row], now_scale[row] = (1.0, 0.0) if held[row] else (diagonal[row], scale[row])
            now_rhs[row] = floor[row] if held[row] else rhs[row]
        if not is_factorised:
            skyline.factorise(factors, ends, columns, data, now_diagonal, now_scale, resume)
            factorised += size - resume
        is_factorised = False
        values = skyline.substitute(factors, now_scale, now_rhs, forward, resume)
        resume = _revise(ends, columns, data, diagonal, scale, rhs, floor, values, held, switches)
        if resume == size:
            has_thawed, highest = _thaw(values, switches, highest)
            if has_thawed:
                resume = _revise(ends, columns, data, diagonal, scale, rhs, floor, values, held, switches)
    residual, largest = 0.0, 0.0
    for row in range(size):
        largest = max(largest, abs(now_rhs[row]))
        if now_scale[row] != 0:
            coupled = now_scale[row] * row_product(columns, data, ends[row], ends[row + 1], values)
            residual += abs((now_diagonal[row] * values[row] + coupled - now_rhs[row]) * factors[6][row])
    return values, residual <= _SOUND * size * largest, int(factorised)
