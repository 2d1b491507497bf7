"""Steppers and obstacle treatments by name."""

from functools import partial

from rbffd.stepping import bdf, exponential, obstacles, policy, theta
from rbffd.stepping.system import Stepper, Treatment

STEPPERS = ("auto", "exponential", "bdf2", "bdf3", "bdf4", "theta", "boundary_update", "richardson")
TREATMENTS = ("auto", "policy", "splitting", "projection", "psor", "penalty", "linear_penalty")


def stepper(name: str, weight: float, rannacher: int) -> Stepper:
    steppers: dict[str, Stepper] = {
        "exponential": exponential.exponential,
        "bdf2": bdf.bdf2,
        "bdf3": partial(bdf.graded_bdf, 3),
        "bdf4": partial(bdf.graded_bdf, 4),
        "theta": partial(theta.theta_method, theta=weight, rannacher=rannacher),
        "boundary_update": partial(theta.boundary_update, theta=weight, rannacher=rannacher),
        "richardson": theta.richardson,
    }
    return steppers[name]


def treatment(name: str, penalty: obstacles.Penalty | None = None, weight: float = 1.0) -> Treatment:
    treatments: dict[str, Treatment] = {
        "policy": policy.policy,
        "splitting": obstacles.splitting,
        "projection": obstacles.projection,
        "psor": obstacles.psor,
        "penalty": partial(obstacles.iterated_penalty, penalty=penalty),
        "linear_penalty": partial(obstacles.linear_penalty, penalty=penalty, theta=weight),
    }
    return treatments[name]
