"""Poisson's equation on an L with a hole, under Dirichlet, Neumann and Robin conditions at once."""

import numpy as np

import nodegen
from rbffd import Dirichlet, Neumann, Problem, Robin, laplacian, study


def exact(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[:, 0] + 1) * np.cos(x[:, 1])


def flux(x: np.ndarray, normal: np.ndarray) -> np.ndarray:
    along_x, along_y = 2 * np.cos(2 * x[:, 0] + 1) * np.cos(x[:, 1]), -np.sin(2 * x[:, 0] + 1) * np.sin(x[:, 1])
    return normal[:, 0] * along_x + normal[:, 1] * along_y


domain = nodegen.Polygon(
    [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]],
    names=["floor", "wall", "wall", "wall", "wall", "wall"],
    holes=[[[0.3, 0.3], [0.7, 0.3], [0.7, 0.7], [0.3, 0.7]]],
)
boundary = {
    "wall": Dirichlet(exact),
    "hole0": Neumann(flux),
    "floor": Robin(lambda x, normal: 3 * exact(x) + flux(x, normal), alpha=3),
}
problem = Problem(domain, laplacian, source=lambda x: 5 * exact(x), boundary=boundary)
table = study.convergence(problem, sizes=[500, 1500, 4500], exact=exact)
print(table)
