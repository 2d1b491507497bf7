"""The semi-discrete system that steppers advance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array
from rbffd.linear.base import LinearSolver, Solve, shifted

Steps = Iterator[tuple[float, Array]]
ObstacleStep = Callable[[float, Array, float, Array], Array]  # from beta, rhs, time and a guess, the values


@dataclass
class System:
    """u' = K u + f on the `evolving` rows, and K u = f or u = f (the `fixed` rows) on the boundary; all (n,).

    matrix, data, obstacle: K, f and the lower bound on u, as functions of time.
    unconstrained: the matrix with the PDE in every row.
    treatment: makes the function that takes an implicit step with the obstacle.
    accuracy: how closely, relative to the solution, iterations must converge.
    """

    matrix: Callable[[float], csr_matrix]
    unconstrained: Callable[[float], csr_matrix]
    data: Callable[[float], Array]
    evolving: Array
    fixed: Array
    linear_solver: LinearSolver
    accuracy: float
    matrix_varies: bool
    data_varies: bool
    obstacle: Callable[[float], Array] | None = None
    treatment: "Callable[[System], ObstacleStep] | None" = None
    _factors: dict[tuple[float, float], Solve] = field(default_factory=dict, init=False)
    _constrained: ObstacleStep | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._diagonal = (self.evolving | self.fixed).astype(float)
        self._has_flux = 1 - self._diagonal
        self._floor: tuple[Array | float, Array] | None = None

    def rate(self, values: Array, time: float) -> Array:
        """L u + f, and zero on the rows of boundary conditions."""
        return np.where(self.evolving, self.matrix(time) @ values + self.data(time), 0.0)

    def implicit(self, beta: float, rhs: Array, time: float, guess: Array | None = None) -> Array:
        """Solve u - beta (L u + f) = rhs at `time`, with the boundary conditions and the obstacle."""
        data = self.data(time)
        full = np.where(self.evolving, rhs + beta * data, data)
        guess = rhs if guess is None else guess
        if self.obstacle is None or self.treatment is None:
            return self.factorised(beta, time)(full, guess)
        self._constrained = self._constrained or self.treatment(self)
        return self._constrained(beta, full, time, guess)

    def rows(self, beta: float) -> tuple[Array, Array]:
        """The implicit matrix as diag(first) + diag(second) @ K."""
        return self._diagonal, np.where(self.evolving, -beta, self._has_flux)

    def steady_rows(self) -> tuple[Array, Array]:
        """The matrix of the steady problem as diag(first) + diag(second) @ K."""
        return self.fixed.astype(float), self.rows(1.0)[1]

    def factorised(self, beta: float, time: float) -> Solve:
        """A solver for the implicit matrix. The last two are kept."""
        key = float(f"{beta:.12e}"), time if self.matrix_varies else 0.0
        if key not in self._factors:
            self._factors = dict(list(self._factors.items())[-1:])
            self._factors[key] = self.linear_solver(shifted(self.matrix(time), *self.rows(beta)))
        return self._factors[key]

    def complete(self, values: Array, time: float) -> Array:
        """The values with the boundary conditions enforced."""
        full = np.where(self.evolving, values, self.data(time))
        return full if self._diagonal.all() else self.factorised(0.0, time)(full, values)

    def floor(self, time: float) -> Array:
        """The obstacle on the evolving rows, and minus infinity on the others."""
        obstacle = self.obstacle(time) if self.obstacle else -np.inf
        if self._floor is None or self._floor[0] is not obstacle:
            self._floor = obstacle, np.where(self.evolving, obstacle, -np.inf)
        return self._floor[1]

    def fresh(self) -> "System":
        """The same system, without the memory that an obstacle treatment keeps from step to step."""
        return replace(self)
