"""Advection and diffusion, with a velocity and a source that vary in space and time."""

import numpy as np

import nodegen
from rbffd import D, Dirichlet, Method, Problem, laplacian, study


def exact(x: np.ndarray, t: float) -> np.ndarray:
    return np.exp(-t) * np.sin(2 * x[:, 0] + 1) * np.cos(x[:, 1])


def velocity(x: np.ndarray, t: float) -> np.ndarray:
    return 1 + t * x[:, 1]


def source(x: np.ndarray, t: float) -> np.ndarray:
    slope = 2 * np.exp(-t) * np.cos(2 * x[:, 0] + 1) * np.cos(x[:, 1])
    return velocity(x, t) * slope - 0.5 * exact(x, t)


problem = Problem(
    nodegen.Box([0, 0], [1, 1]),
    0.1 * laplacian - velocity * D(1, 0),
    source=source,
    boundary=Dirichlet(exact),
    initial=exact,
    duration=0.5,
)
methods = [Method(space=space, steps=300) for space in ("scattered", "axis")]
table = study.convergence(problem, sizes=[150, 300, 600], methods=methods, exact=exact)
print(table)
