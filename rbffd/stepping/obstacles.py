"""Treatments of an obstacle that need no change to the step's matrix, and the penalty methods."""

import numpy as np

from nodegen.compiled import compiled
from nodegen.nodes import Array
from rbffd.errors import InputError, SolveError
from rbffd.linear.base import shifted
from rbffd.linear.krylov import row_product
from rbffd.stepping.system import ObstacleStep, System

Penalty = tuple[float, float]


def projection(system: System) -> ObstacleStep:
    """Step freely, then lift the result onto the obstacle: the Bermudan approximation, of first order."""
    return lambda beta, rhs, time, guess: np.maximum(system.factorised(beta, time)(rhs, guess), system.floor(time))


def splitting(system: System) -> ObstacleStep:
    """Ikonen and Toivanen's splitting: the obstacle's push is carried from each step to the next."""
    push = np.zeros(len(system.evolving))

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        free = system.factorised(beta, time)(rhs + beta * push, guess) - beta * push
        values = np.maximum(free, system.floor(time))
        push[:] = (values - free) / beta
        return values

    return step


def psor(system: System) -> ObstacleStep:
    """Projected successive over-relaxation. Wide stencils can make it diverge, so the relaxation backs off."""
    relaxations = [1.5, 1.2, 1.0, 0.7]

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, floor = shifted(system.matrix(time), *system.rows(beta)), system.floor(time)
        target = system.accuracy * np.abs(rhs).max()
        while relaxations:
            values = np.maximum(guess, floor)
            if _relax(matrix.indptr, matrix.indices, matrix.data, rhs, floor, values, relaxations[0], target):
                return values
            del relaxations[0]
        raise SolveError("PSOR did not converge; use more steps, or obstacle='policy'")

    return step


@compiled
def _relax(
    ends: Array, columns: Array, data: Array, rhs: Array, floor: Array, values: Array, relaxation: float, target: float
) -> bool:
    first_change = np.inf
    for sweep in range(20_000):
        change = 0.0
        for row in range(len(rhs)):
            residual = rhs[row] - row_product(columns, data, ends[row], ends[row + 1], values)
            new = max(floor[row], values[row] + relaxation * residual / data[ends[row]])  # the diagonal stands first
            change, values[row] = max(change, abs(new - values[row])), new
        first_change = change if sweep == 0 else first_change
        if change <= target or not change < 1e4 * first_change:
            return change <= target
    return False


def iterated_penalty(system: System, penalty: Penalty | None = None) -> ObstacleStep:
    """Add the source Cε / (u + ε - obstacle), and solve each step by Newton's method.

    Rad, Parand and Ballestra iterate on the source alone, which diverges unless the step is under ε / C.
    """

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, floor, (diagonal, scale) = system.matrix(time), system.floor(time), system.rows(beta)
        strength = _strength(system, time, penalty)
        epsilon = penalty[1] if penalty else max(1e-4 * beta * strength.max(), 1e-300)
        # Newton's method on gap × source = βCε, as in an interior-point method, keeps both positive.
        product = beta * epsilon * strength
        gap = np.where(system.evolving, np.maximum(guess - floor, 0) + epsilon, np.inf)
        source, values = product / gap, guess
        for _ in range(200):
            slope = source / gap
            pole = np.where(system.evolving, floor - epsilon, 0.0)
            shift = product / gap + source + slope * pole
            previous, values = (
                values,
                system.linear_solver(shifted(matrix, diagonal + slope, scale))(rhs + shift, values),
            )
            source = shift - slope * values
            # Move each node to the point of the hyperbola that has the same gap - source.
            excess = values - pole - source
            root = np.sqrt(excess**2 + 4 * product) + np.abs(excess) + 1e-300
            large, small = root / 2, 2 * product / root
            gap = np.where(system.evolving, np.maximum(np.where(excess > 0, large, small), 1e-9 * epsilon), np.inf)
            source = product / gap
            if np.abs(values - previous).max() <= max(system.accuracy * np.abs(rhs).max(), 1e-3 * epsilon):
                return values
        raise SolveError("the penalty iteration did not converge; use more steps, or obstacle='policy'")

    return step


def linear_penalty(system: System, penalty: Penalty | None = None, theta: float = 1.0) -> ObstacleStep:
    """Belova, Ehrhardt and Shmidt's linearly implicit method: the same source, taken from the previous step.

    theta: the stepper's implicit weight; the source acts over the whole step, of which beta is that share.
    """

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        strength = _strength(system, time, penalty) / theta
        epsilon = penalty[1] if penalty else max(beta * strength.max(), 1e-300)
        gap = np.maximum(guess - system.floor(time), 0) + epsilon
        return system.factorised(beta, time)(rhs + beta * epsilon * strength / gap, guess)

    return step


def _strength(system: System, time: float, penalty: Penalty | None) -> Array:
    """C (n,): as given, or else the rate at which the equation would pull a solution under the obstacle."""
    if penalty:
        return np.where(system.evolving, penalty[0], 0.0)
    if system.obstacle is None:
        raise InputError("a penalty needs an obstacle")
    return np.maximum(-system.rate(system.obstacle(time), time), 0)
