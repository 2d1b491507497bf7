"""The semi-discrete system M u' = K u + f, and the implicit solves that steppers are built from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd._support.checks import amended
from rbffd.errors import InputError
from rbffd.linear import skyline
from rbffd.linear.base import LinearSolver, Solve, product, row_sizes, shifted, summed
from rbffd.stepping.fixed_point import fixed_point
from rbffd.stepping.newton import newton

Steps = Iterator[tuple[float, Array]]
ObstacleStep = Callable[[float, Array, float, Array], Array]  # step(beta, rhs, time, guess) returns the new values

_KEPT_FACTORISATIONS = 2  # one for the steps, and one for the boundary conditions alone
_LEAST_TOLERANCE = 1e-11  # relative to the solution; a step's share of anything less would be lost in rounding
_LEAST_SHARE = 1e-3  # acceptance, empirical: of the tolerance, which a step may use however short it is
_MASS_ACCURACY, _MASS_ITERATIONS = 1e-7, 150  # for GMRES on the mass matrix, before the linear solver takes over


class Rows(NamedTuple):
    """The matrix diag(diagonal) + diag(scale) @ matrix, not yet formed."""

    matrix: csr_matrix
    diagonal: Array
    scale: Array


class Matrices(NamedTuple):
    """Several CSR matrices that share one sparsity pattern. `data` is (matrices, entries)."""

    ends: Array
    columns: Array
    data: Array


class NonlinearPart(Protocol):
    def value(self, values: Array, time: float) -> Array: ...

    def jacobian(self, values: Array, time: float) -> csr_matrix: ...


class TimeControl(NamedTuple):
    """The accuracy that an adaptive stepper must reach over the whole `duration`.

    absolute: the tolerance. If it is 0, that is `relative` times the larger of the solution's size and `least_size`.
    last_step: for graded steps, the factor by which the last step before an event is shortened.
    """

    duration: float = 1.0
    longest_step: float = np.inf
    absolute: float = 0.0
    relative: float = 0.0
    least_size: float = 0.0
    last_step: float = 1.0

    def allowed_error(self, values: Array, step: float) -> float:
        """Return the error that a step of this length may make: its share of the tolerance."""
        size = float(np.abs(values).max())
        tolerance = max(self.absolute or self.relative * max(size, self.least_size), _LEAST_TOLERANCE * size)
        return max(step / self.duration, _LEAST_SHARE) * tolerance


@dataclass
class System:
    """The equations M u' = K u + f on the `evolving` rows, with boundary conditions on the other rows.

    The `fixed` rows hold u = f, and the rest K u = f. L stands for M⁻¹ K. All vectors are (n,).

    u holds the values at `points`, which are the `nodes` and then any ghost nodes. A system's components follow one
    another at each point, and so do the real and the imaginary part of a complex number.

    matrix, data, obstacle: K, f and the lower bound on u, as functions of time.
    mass: M, or None for the identity. Its rows of boundary conditions are empty.
    nonlinear: None, or a term N(u) that adds to K u, with `value(u, time)` and `jacobian(u, time)`.
    coupling: None, or a function for a linear term J u that adds to K u. It is found by fixed-point iteration.
    typical: a matrix with the magnitudes and the pattern of K and the Jacobian of N together.
    data_over: f at many times (k,), as (k, n).
    matrices_over: K at many times, or one matrix if it is constant. None if they are too costly to hold at once, or if
        the obstacle moves.
    unconstrained: K with the PDE in every row, and no boundary conditions.
    treatment: returns the function that takes an implicit step with the obstacle.
    propagators: the exponential integrator's cache, by the length of an interval.
    accuracy: how closely iterations must converge, relative to the solution.
    accuracy_of_solves: that of iterations which stand in for a direct linear solve.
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
    _obstacle_step: ObstacleStep | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._diagonal = (self.evolving | self.fixed).astype(float)
        self._has_flux = 1 - self._diagonal
        self._storage: tuple[Array, skyline.Skyline] | None = None
        self._floor: tuple[Array | float, Array] | None = None

    def rate(self, values: Array, time: float) -> Array:
        """Return u' = L u + f on the evolving rows, and zero on the rows of boundary conditions."""
        weighted_rate = np.where(self.evolving, self.applied(values, time) + self.data(time), 0.0)
        return weighted_rate if self.mass is None else self._solve_mass(weighted_rate)

    def implicit(self, beta: float, rhs: Array, time: float, guess: Array | None = None) -> Array:
        """Solve u - beta (L u + f) = rhs at `time`, with the boundary conditions and the obstacle."""
        if isinstance(beta, np.ndarray) and beta.ndim:
            raise InputError("stepper: implicit(beta, rhs, time) takes the number beta first, and then the array")
        guess = rhs if guess is None else guess
        if self.obstacle is None or self.treatment is None:
            return self.free_step(beta, rhs, time, guess)
        self._obstacle_step = self._obstacle_step or self.treatment(self)
        step = self._obstacle_step
        return self._with_coupling(lambda added, guess: step(beta, rhs + added, time, guess), beta, guess)

    def _with_coupling(self, solve: Callable[[Array | float, Array], Array], beta: float, guess: Array) -> Array:
        """Return the fixed point of u = solve(beta J u, u), or solve(0, guess) if there is no coupling J."""
        if self.coupling is None:
            return solve(0.0, guess)
        coupling, weights = self.coupling, beta * self.evolving
        return fixed_point(lambda values: solve(weights * coupling(values), values), guess, self.accuracy_of_solves)

    def free_step(self, beta: float, rhs: Array, time: float, guess: Array) -> Array:
        """Solve u - beta (L u + f) = rhs at `time`, with the boundary conditions but without the obstacle."""
        return self._solve_step(beta, self.right_side(beta, rhs, time), time, guess)

    def _solve_step(self, beta: float, right_side: Array, time: float, guess: Array) -> Array:
        """Solve the implicit equations for this right side, by Newton's method if they are nonlinear."""
        if self.nonlinear is None:
            return self.factorised(beta, time)(right_side, guess)
        key, scale = self._key(beta, time), self._row_scales(beta)

        def residual(values: Array) -> Array:
            own = np.where(self.evolving, self.weighted(values) if beta else values, self.fixed * values)
            return own + scale * self.applied(values, time) - right_side

        def factorised(values: Array) -> Solve:
            return self.linear_solver(shifted(*self.rows(beta, time, self.jacobian(values, time))))

        values, self._factors[key] = newton(residual, factorised, guess, self.accuracy, self._cached_solver(key))
        return values

    def applied(self, values: Array, time: float) -> Array:
        """Return K u + J u + N(u)."""
        linear = product(self.matrix(time), values)
        if self.coupling:
            linear += self.evolving * self.coupling(values)
        return linear + self.nonlinear.value(values, time) if self.nonlinear else linear

    def jacobian(self, values: Array, time: float) -> csr_matrix:
        """Return the Jacobian of K u + N(u)."""
        return self.matrix(time) + self.nonlinear.jacobian(values, time) if self.nonlinear else self.matrix(time)

    def right_side(self, beta: float, rhs: Array, time: float) -> Array:
        """Return the right side of an implicit step: M rhs + beta f, and the values of the boundary conditions."""
        data = self.data(time)
        return np.where(self.evolving, self.weighted(rhs) + beta * data, data)

    def weighted(self, values: Array) -> Array:
        """Return M values, which has a meaning on the evolving rows only."""
        return values if self.mass is None else product(self.mass, values)

    def rows(self, beta: float, time: float, matrix: csr_matrix | None = None) -> Rows:
        """Return the matrix of an implicit step: M - beta K, and the boundary conditions. `matrix` replaces K."""
        matrix = self.matrix(time) if matrix is None else matrix
        if self.mass is None or beta == 0:
            return Rows(matrix, self._diagonal, self._row_scales(beta))
        return Rows(summed(self.mass, matrix, self._row_scales(beta)), 1.0 * self.fixed, 1.0 - self.fixed)

    def _row_scales(self, beta: float) -> Array:
        """Return the multiple (n,) of each row of K that the matrix of an implicit step holds."""
        return np.where(self.evolving, -beta, self._has_flux)

    def steady_rows(self) -> Rows:
        """Return the steady matrix: -K times `steady_unit`, so that its rows are as large as the conditions'."""
        return Rows(self.matrix(0.0), 1.0 * self.fixed, self._row_scales(self.steady_unit()))

    def steady_unit(self) -> float:
        """Return the time in which a typical node responds to its neighbours: 1 / the median row sum of |K|."""
        sizes = row_sizes(self.typical)[self.evolving]
        return 1 / float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    def factorised(self, beta: float, time: float) -> Solve:
        """Return a solver for the matrix of an implicit step. If `beta` is 0, its evolving rows are the identity's."""
        key = self._key(beta, time)
        if self._cached_solver(key) is None:
            self._factors[key] = self.linear_solver(shifted(*self.rows(beta, time)))
        solve = self._factors[key]
        if self.coupling is None:
            return solve
        return lambda rhs, guess: self._with_coupling(lambda added, guess: solve(rhs + added, guess), beta, guess)

    def _key(self, beta: float, time: float) -> tuple[float, float]:
        """Return the key of a factorisation. Newton's method can use the Jacobian of another time."""
        return float(f"{beta:.12e}"), time if self.matrix_varies and not self.nonlinear else 0.0

    def _cached_solver(self, key: tuple[float, float]) -> Solve | None:
        """Return the cached solver for this key. If there is none, evict the oldest and return None."""
        if key not in self._factors:
            self._factors = dict(list(self._factors.items())[1 - _KEPT_FACTORISATIONS :])
        return self._factors.get(key)

    def error_norm(self, error: Array) -> float:
        """Return the largest magnitude on the evolving rows."""
        return float(np.abs(error[self.evolving]).max(initial=0))

    def filtered(self, error: Array, beta: float, time: float) -> Array:
        """Return (I - beta L)⁻¹ error, which drops the stiff part of an error estimate: that dies within the step."""
        return self.factorised(beta, time)(self.evolving * self.weighted(error), 0 * error)

    def banded_storage(self, matrices: Matrices) -> skyline.Skyline:
        """Return storage for the banded factors of matrices with this pattern."""
        if self._storage is None or self._storage[0] is not matrices.ends:
            self._storage = matrices.ends, skyline.room_for(matrices.ends, matrices.columns)
        return self._storage[1]

    def complete(self, values: Array, time: float) -> Array:
        """Return the values with the boundary conditions enforced."""
        full = np.where(self.evolving, values, self.data(time))
        return self._solve_step(0.0, full, time, values) if self._has_flux.any() else full

    def started(self, values: Array, time: float) -> Array:
        """Return initial values that meet the boundary conditions, with the integrals M u kept across any jump."""
        completed = self.complete(values, time)
        if self.mass is None:
            return completed
        jump = np.where(self.fixed, values - completed, 0.0)
        if np.abs(jump).max() <= self.accuracy * np.abs(completed).max():
            return completed
        return self.complete(completed + self._solve_mass(self.mass @ jump), time)

    def floor(self, time: float) -> Array:
        """Return the obstacle on the evolving rows, and minus infinity on the others."""
        obstacle = self.obstacle(time) if self.obstacle else -np.inf
        if self._floor is None or self._floor[0] is not obstacle:
            self._floor = obstacle, np.where(self.evolving, obstacle, -np.inf)
        return self._floor[1]

    def _solve_mass(self, weighted: Array) -> Array:
        """Return M⁻¹ weighted on the evolving rows, and 0 on the others. M needs no preconditioner."""
        from scipy.sparse.linalg import gmres

        assert self.mass is not None
        matrix = shifted(self.mass, 1.0 - self.evolving, 1.0 * self.evolving)
        solution, has_failed = gmres(matrix, weighted, rtol=_MASS_ACCURACY, restart=_MASS_ITERATIONS, maxiter=1)
        return self.linear_solver(matrix)(weighted, solution) if has_failed else solution

    def fresh(self) -> "System":
        """Return a copy without the factorisations, and without what an obstacle treatment remembers."""
        return amended(self, propagators={}, _factors={}, _obstacle_step=None)
