"""The semi-discrete system that steppers advance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd._support.checks import amended
from rbffd.linear import skyline
from rbffd.linear.base import LinearSolver, Solve, product, row_sizes, shifted, summed
from rbffd.stepping.fixed_point import fixed_point
from rbffd.stepping.newton import newton

Steps = Iterator[tuple[float, Array]]
ObstacleStep = Callable[[float, Array, float, Array], Array]  # from beta, rhs, time and a guess, the values

_KEPT_FACTORISATIONS = 2
_ROUNDING = 1e-11  # of the solution: the least tolerance in time, of which each step may take a thousandth
_MASS_ACCURACY = 1e-7
_MASS_ITERATIONS = 150


class Rows(NamedTuple):
    """The matrix diag(diagonal) + diag(scale) @ matrix, not yet formed."""

    matrix: csr_matrix
    diagonal: Array
    scale: Array


class Matrices(NamedTuple):
    """CSR matrices with one pattern: `data` is (matrices, entries)."""

    ends: Array
    columns: Array
    data: Array


class NonlinearPart(Protocol):
    def value(self, values: Array, time: float) -> Array: ...

    def jacobian(self, values: Array, time: float) -> csr_matrix: ...


class TimeControl(NamedTuple):
    """What a stepper must achieve over the whole `duration`.

    absolute: the tolerance. If it is 0, that is `relative` times the larger of the solution's size and `least_size`.
    last_step: for graded steps, the share of its usual length to which the last of a stretch is to shrink.
    """

    duration: float = 1.0
    longest_step: float = np.inf
    absolute: float = 0.0
    relative: float = 0.0
    least_size: float = 0.0
    last_step: float = 1.0

    def tolerance(self, values: Array) -> float:
        size = float(np.abs(values).max())
        return max(self.absolute or self.relative * max(size, self.least_size), _ROUNDING * size)


@dataclass
class System:
    """M u' = K u + f on the `evolving` rows, and K u = f or u = f (the `fixed` rows) on the boundary; all (n,).

    u holds the values at `points`, which are the `nodes` and then any ghost nodes. A system's components follow one
    another at each point, and so do the real and the imaginary part of a complex number.

    nonlinear: None, or N(u), which adds to K u: `value(u, time)`, and `jacobian(u, time)`.
    coupling: None, or a function that gives J u, which adds to K u as well. J is linear, and so mild that it is held in
        no matrix, but iterated on.
    typical: a matrix with the sizes and the pattern of K and that Jacobian together.
    matrix, data, obstacle: K, f and the lower bound on u, as functions of time.
    data_over: f at many times (k,), as (k, n).
    matrices_over: the same for K, or only one if it is constant; None if they are too costly to hold at once, or if
        the obstacle moves.
    mass: M, or None for the identity. Its other rows are empty.
    unconstrained: the matrix with the PDE in every row.
    treatment: makes the function that takes an implicit step with the obstacle.
    propagators: what the exponential integrator keeps, by the length of an interval.
    accuracy: how closely, relative to the solution, iterations must converge.
    accuracy_of_solves: the same for those that stand in for a direct linear solve.
    """

    matrix: Callable[[float], csr_matrix]
    unconstrained: Callable[[float], csr_matrix]
    data: Callable[[float], Array]
    data_over: Callable[[Array], Array]
    matrices_over: Callable[[Array], Matrices] | None
    evolving: Array
    fixed: Array
    linear_solver: LinearSolver
    accuracy: float
    accuracy_of_solves: float
    matrix_varies: bool
    data_varies: bool
    nodes: Nodes
    points: Array
    typical: csr_matrix
    has_fluxes: bool = False
    nonlinear: NonlinearPart | None = None
    coupling: Callable[[Array], Array] | None = None
    mass: csr_matrix | None = None
    time_control: TimeControl = TimeControl()
    obstacle: Callable[[float], Array] | None = None
    treatment: "Callable[[System], ObstacleStep] | None" = None
    propagators: dict[float, Any] = field(default_factory=dict, init=False)
    _factors: dict[tuple[float, float], Solve] = field(default_factory=dict, init=False)
    _constrained: ObstacleStep | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._diagonal = (self.evolving | self.fixed).astype(float)
        self._has_flux = 1 - self._diagonal
        self._has_any_flux = self._has_flux.any()
        self._room: tuple[Array, skyline.Skyline] | None = None
        self._floor: tuple[Array | float, Array] | None = None

    def rate(self, values: Array, time: float) -> Array:
        """L u + f, and zero on the rows of boundary conditions."""
        weighted_rate = np.where(self.evolving, self.applied(values, time) + self.data(time), 0.0)
        return weighted_rate if self.mass is None else self._unweighted(weighted_rate)

    def implicit(self, beta: float, rhs: Array, time: float, guess: Array | None = None) -> Array:
        """Solve u - beta (L u + f) = rhs at `time`, with the boundary conditions and the obstacle."""
        guess = rhs if guess is None else guess
        if self.obstacle is None or self.treatment is None:
            return self.free_step(beta, rhs, time, guess)
        self._constrained = self._constrained or self.treatment(self)
        step = self._constrained
        return self._iterated(lambda added, guess: step(beta, rhs + added, time, guess), beta, guess)

    def _iterated(self, solve: Callable[[Array | float, Array], Array], beta: float, guess: Array) -> Array:
        """solve: from what the coupling adds to the right side, and a guess, the values."""
        if self.coupling is None:
            return solve(0.0, guess)
        coupling, weights = self.coupling, beta * self.evolving
        return fixed_point(lambda values: solve(weights * coupling(values), values), guess, self.accuracy_of_solves)

    def free_step(self, beta: float, rhs: Array, time: float, guess: Array) -> Array:
        """The same, without the obstacle."""
        return self._solved(beta, self.right_side(beta, rhs, time), time, guess)

    def _solved(self, beta: float, right_side: Array, time: float, guess: Array) -> Array:
        if self.nonlinear is None:
            return self.factorised(beta, time)(right_side, guess)
        key, scale = self._key(beta, time), self._scale(beta)

        def residual(values: Array) -> Array:
            own = np.where(self.evolving, self.weighted(values) if beta else values, self.fixed * values)
            return own + scale * self.applied(values, time) - right_side

        def factorised(values: Array) -> Solve:
            return self.linear_solver(shifted(*self.rows(beta, time, self.jacobian(values, time))))

        values, self._factors[key] = newton(residual, factorised, guess, self.accuracy, self._kept(key))
        return values

    def applied(self, values: Array, time: float) -> Array:
        """K u + N(u)."""
        linear = product(self.matrix(time), values)
        if self.coupling:
            linear += self.evolving * self.coupling(values)
        return linear + self.nonlinear.value(values, time) if self.nonlinear else linear

    def jacobian(self, values: Array, time: float) -> csr_matrix:
        """That of K u + N(u)."""
        return self.matrix(time) + self.nonlinear.jacobian(values, time) if self.nonlinear else self.matrix(time)

    def right_side(self, beta: float, rhs: Array, time: float) -> Array:
        """That of the implicit matrix: M rhs + beta f, and the values of the boundary conditions."""
        data = self.data(time)
        return np.where(self.evolving, self.weighted(rhs) + beta * data, data)

    def weighted(self, values: Array) -> Array:
        """M values, on the evolving rows."""
        return values if self.mass is None else product(self.mass, values)

    def rows(self, beta: float, time: float, matrix: csr_matrix | None = None) -> Rows:
        """The implicit matrix: M - beta K, with the boundary conditions. `matrix` stands in for K."""
        matrix = self.matrix(time) if matrix is None else matrix
        if self.mass is None or beta == 0:
            return Rows(matrix, self._diagonal, self._scale(beta))
        return Rows(summed(self.mass, matrix, self._scale(beta)), 1.0 * self.fixed, 1.0 - self.fixed)

    def _scale(self, beta: float) -> Array:
        return np.where(self.evolving, -beta, self._has_flux)

    def steady_rows(self) -> Rows:
        """-K with the boundary conditions; times `steady_unit`, so that all rows are of one size in any units."""
        return Rows(self.matrix(0.0), 1.0 * self.fixed, self._scale(self.steady_unit()))

    def steady_unit(self) -> float:
        """A time in which a typical node responds to its neighbours."""
        sizes = row_sizes(self.typical)[self.evolving]
        return 1 / float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    def factorised(self, beta: float, time: float) -> Solve:
        """A solver for the implicit matrix. With a `beta` of 0, its evolving rows are those of the identity."""
        key = self._key(beta, time)
        if self._kept(key) is None:
            self._factors[key] = self.linear_solver(shifted(*self.rows(beta, time)))
        solve = self._factors[key]
        if self.coupling is None:
            return solve
        return lambda rhs, guess: self._iterated(lambda added, guess: solve(rhs + added, guess), beta, guess)

    def _key(self, beta: float, time: float) -> tuple[float, float]:
        """Newton's method makes do with the Jacobian of another time."""
        return float(f"{beta:.12e}"), time if self.matrix_varies and not self.nonlinear else 0.0

    def _kept(self, key: tuple[float, float]) -> Solve | None:
        """The solver for this key; or else None, and room is made for it."""
        if key not in self._factors:
            self._factors = dict(list(self._factors.items())[1 - _KEPT_FACTORISATIONS :])
        return self._factors.get(key)

    def room(self, matrices: Matrices) -> skyline.Skyline:
        """For the banded factors of matrices with this pattern."""
        if self._room is None or self._room[0] is not matrices.ends:
            self._room = matrices.ends, skyline.room_for(matrices.ends, matrices.columns)
        return self._room[1]

    def complete(self, values: Array, time: float) -> Array:
        """The values with the boundary conditions enforced."""
        full = np.where(self.evolving, values, self.data(time))
        return self._solved(0.0, full, time, values) if self._has_any_flux else full

    def started(self, values: Array, time: float) -> Array:
        """Initial values with the boundary conditions enforced. A jump at a Dirichlet node keeps its integrals M u."""
        completed = self.complete(values, time)
        if self.mass is None:
            return completed
        jump = np.where(self.fixed, values - completed, 0.0)
        if np.abs(jump).max() <= self.accuracy * np.abs(completed).max():
            return completed
        return self.complete(completed + self._unweighted(self.mass @ jump), time)

    def floor(self, time: float) -> Array:
        """The obstacle on the evolving rows, and minus infinity on the others."""
        obstacle = self.obstacle(time) if self.obstacle else -np.inf
        if self._floor is None or self._floor[0] is not obstacle:
            self._floor = obstacle, np.where(self.evolving, obstacle, -np.inf)
        return self._floor[1]

    def _unweighted(self, weighted: Array) -> Array:
        """M⁻¹ on the evolving rows, and 0 on the others. M is so well conditioned that it needs no preconditioner."""
        from scipy.sparse.linalg import gmres

        assert self.mass is not None
        matrix = shifted(self.mass, 1.0 - self.evolving, 1.0 * self.evolving)
        solution, has_failed = gmres(matrix, weighted, rtol=_MASS_ACCURACY, restart=_MASS_ITERATIONS, maxiter=1)
        return self.linear_solver(matrix)(weighted, solution) if has_failed else solution

    def fresh(self) -> "System":
        """The same system, without the memory that an obstacle treatment keeps from step to step."""
        return amended(self, propagators={}, _factors={}, _constrained=None)
