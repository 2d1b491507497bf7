"""The θ-method, and two steppers that are built on it."""

from dataclasses import replace

import numpy as np

from nodegen.arrays import Array
from rbffd.stepping.system import Steps, System


def theta_method(
    system: System, values: Array, start: float, end: float, steps: int, *, theta: float, rannacher: int = 0
) -> Steps:
    """Take equal steps with implicit weight `theta`. The order is 2 at ½ (Crank-Nicolson), and otherwise 1.

    The first `rannacher` steps are each taken as two implicit Euler steps, which damp a kink in the data.
    """
    length = (end - start) / steps
    for k, time in enumerate(np.linspace(start, end, steps + 1)[1:]):
        if k < rannacher:
            values = system.implicit(length / 2, system.implicit(length / 2, values, time - length / 2), time)
        else:
            explicit = (1 - theta) * length * system.rate(values, time - length) if theta < 1 else 0.0
            values = system.implicit(theta * length, values + explicit, time, values)
        yield time, values


def boundary_update(
    system: System, values: Array, start: float, end: float, steps: int, *, theta: float, rannacher: int = 0
) -> Steps:
    """Take Peña's steps: a θ-step with the PDE at every node, after which the boundary values are put back.

    First order at the boundary. It is meant for global collocation, where no stencil is one-sided.
    """
    free = replace(
        system,
        matrix=system.unconstrained,
        mass=None,
        data=lambda time: np.where(system.evolving, system.data(time), 0.0),
        matrices_over=None,
        evolving=np.ones_like(system.evolving),
        fixed=np.zeros_like(system.fixed),
    )
    times = np.linspace(start, end, steps + 1)
    for k in range(steps):
        ((time, values),) = theta_method(free, values, times[k], times[k + 1], 1, theta=theta, rannacher=k < rannacher)
        values = system.complete(values, time)
        yield time, values


def richardson(system: System, values: Array, start: float, end: float, steps: int) -> Steps:
    """Extrapolate implicit Euler on `steps` steps and on twice as many, which gives second order."""
    fine = theta_method(system.fresh(), values, start, end, 2 * steps, theta=1.0)
    for time, coarse in theta_method(system, values, start, end, steps, theta=1.0):
        next(fine)
        yield time, np.maximum(2 * next(fine)[1] - coarse, system.floor(time))
