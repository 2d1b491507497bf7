"""Penalty methods, which add a source that grows without bound as the solution nears the obstacle."""

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import SolveError
from rbffd.linear.base import shifted
from rbffd.stepping.system import ObstacleStep, System

Penalty = tuple[float, float]  # C and ε

_EPSILON_SHARE = 1e-4  # the default ε over the most that one step pulls; it leaves the step's own error the larger
_MAX_NEWTON_STEPS = 200


def iterated_penalty(system: System, penalty: Penalty | None = None) -> ObstacleStep:
    """Return the step that adds the source Cε / (u + ε - obstacle), and solves by Newton's method.

    Rad, Parand and Ballestra iterate on the source alone, which diverges unless the step is under ε / C.
    """

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        matrix, diagonal, scale = system.rows(beta, time)
        rhs = system.right_side(beta, rhs, time)
        floor = system.floor(time)
        strength = _strength(system, time, penalty)
        epsilon = penalty[1] if penalty else max(_EPSILON_SHARE * beta * strength.max(), 1e-300)
        # Newton's method on gap × source = βCε, as in an interior-point method, keeps both positive.
        product = beta * epsilon * strength
        gap = np.where(system.evolving, np.maximum(guess - floor, 0) + epsilon, np.inf)
        source, values = product / gap, guess
        for _ in range(_MAX_NEWTON_STEPS):
            slope = source / gap
            pole = np.where(system.evolving, floor - epsilon, 0.0)
            shift = product / gap + source + slope * pole
            previous = values
            values = system.linear_solver(shifted(matrix, diagonal + slope, scale))(rhs + shift, previous)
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
    """Return Belova, Ehrhardt and Shmidt's linearly implicit step.

    It takes the source Cε / (u + ε - obstacle) from the previous values.

    theta: the stepper's implicit weight. The source acts over the whole step, whose length is beta / theta.
    """

    def step(beta: float, rhs: Array, time: float, guess: Array) -> Array:
        strength = _strength(system, time, penalty) / theta
        epsilon = penalty[1] if penalty else max(beta * strength.max(), 1e-300)
        gap = np.maximum(guess - system.floor(time), 0) + epsilon
        return system.free_step(beta, rhs + beta * epsilon * strength / gap, time, guess)

    return step


def _strength(system: System, time: float, penalty: Penalty | None) -> Array:
    """Return C (n,): as given, or else the rate at which the equation would pull a solution under the obstacle."""
    if penalty:
        return np.where(system.evolving, penalty[0], 0.0)
    assert system.obstacle
    return np.maximum(-system.rate(system.obstacle(time), time), 0)
