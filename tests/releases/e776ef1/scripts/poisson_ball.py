"""Poisson's equation in a ball in three dimensions."""

import numpy as np

import nodegen
from rbffd import Dirichlet, Problem, laplacian, study


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[:, 0] + 1) * np.cos(x[:, 1]) * np.exp(x[:, 2])


problem = Problem(nodegen.Ball([0, 0, 0], 1), laplacian, source=lambda x: 4 * exact(x), boundary=Dirichlet(exact))
table = study.convergence(problem, sizes=[700, 2000, 6000], exact=exact)
print(table)
