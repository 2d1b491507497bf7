"""From a problem on nodes to the semi-discrete system that steppers advance."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes
from rbffd._support import work
from rbffd.equations.fields import Field
from rbffd.equations.operators import Operator, Terms, along
from rbffd.equations.problem import Problem
from rbffd.linear.base import row_sizes
from rbffd.method import Method, filled_in
from rbffd.pipeline.boundary import BoundaryRows
from rbffd.pipeline.scheme import Scheme
from rbffd.space.axis import Axis
from rbffd.stepping.system import Matrices, System

# Measured, for an operator that changes with time.
_WORK_OF_A_TIME = work.PER_CALL
_WORK_OF_AN_ENTRY = 20 * work.PER_ENTRY


class Assembly:
    """A problem's rows on given nodes.

    system: the system at the start.
    method: the scheme's, with the choices that had to wait for the nodes and the matrix.
    """

    def __init__(self, nodes: Nodes, problem: Problem, scheme: Scheme) -> None:
        self.nodes = nodes
        self.problem = problem
        self.scheme = scheme
        self.rows = BoundaryRows(nodes, problem.boundary, with_ghosts=scheme.discretization.takes_ghost_nodes)
        self.space = scheme.discretization.on(nodes, self.rows.ghosts, reused=problem.operator.varies_in_time)
        self.equations = scheme.discretization.equations(self.space, nodes)
        self._flux_sizes: Array | None = None
        self.system, linear_solver = self._system(problem.operator)
        self.method: Method = filled_in(
            scheme.method,
            nodes=max(len(nodes), 5),
            stencil_size=self.space.stencil_size,
            steps=scheme.steps,
            linear_solver=linear_solver,
        )

    def system_for(self, operator: Operator) -> System:
        """The system with an operator that an event puts in the problem's place."""
        return self._system(operator)[0]

    def _system(self, operator: Operator) -> tuple[System, object]:
        problem, rows = self.problem, self.rows
        source = None if problem.source is None else Field("source", problem.source)
        flux_coefficients = [field for flux in rows.fluxes for field in (flux.alpha, flux.beta)]
        matrix_varies = operator.varies_in_time or _any_varies(flux_coefficients)
        data_varies = _any_varies([source, *(each.value for each in rows.conditions)])

        matrices = _memoised(partial(self._matrices, operator), matrix_varies)
        first_matrix, mass = matrices(0.0)
        solver_name, linear_solver = self.scheme.linear_solver(first_matrix, self.space.points, matrix_varies)
        obstacle = None if problem.obstacle is None else Field("obstacle", problem.obstacle)
        system = System(
            matrix=lambda time: matrices(time)[0],
            mass=mass,
            unconstrained=_memoised(lambda time: self.space.matrix(operator, time=time), operator.varies_in_time),
            data=_memoised(partial(self._data, source), data_varies),
            data_over=partial(self._data_over, source),
            matrices_over=None if _any_varies([obstacle]) else self._tabulator(operator, first_matrix, matrix_varies),
            evolving=rows.evolving,
            fixed=rows.fixed,
            linear_solver=linear_solver,
            accuracy=self.scheme.accuracy,
            matrix_varies=matrix_varies,
            data_varies=data_varies,
        )
        if obstacle and self.scheme.treatment:
            system.obstacle = _memoised(lambda t: rows.padded(obstacle(self.nodes.points, t)), obstacle.varies_in_time)
            system.treatment = self.scheme.treatment.start
        return system, solver_name

    def _tabulator(self, operator: Operator, first: csr_matrix, varies: bool) -> Callable[[Array], Matrices] | None:
        if not varies:
            constant = Matrices(first.indptr, first.indices, first.data[None])
            return lambda times: constant
        space, terms_over = self.space, operator.terms_over
        if terms_over is None or operator.integral or self.rows.fluxes or not isinstance(space, Axis):
            return None

        def tabulated(times: Array) -> Matrices:
            matrices = Matrices(*space.combine_many(terms_over(self.nodes.points, times), self.rows.evolving))
            work.spend(_WORK_OF_A_TIME * len(times) + _WORK_OF_AN_ENTRY * matrices.data.size)
            return matrices

        return tabulated

    def _matrices(self, operator: Operator, time: float) -> tuple[csr_matrix, csr_matrix | None]:
        """K and M: the operator on the evolving rows, and alpha + beta n · ∇ on those of flux conditions."""
        rows, equations = self.rows, self.equations
        terms = self._sampled(lambda points: operator.terms(points, time))
        matrix, mass = equations.matrices(terms, rows.evolving)
        if operator.integral:
            abscissae, weights = operator.integral(rows.targets, time)
            if mass is None:
                matrix = matrix + self.space.integrate(abscissae, rows.evolving[:, None] * weights)
            else:
                matrix = matrix + mass @ self.space.integrate(abscissae, weights)
        return matrix + self._flux_matrix(time) if rows.fluxes else matrix, mass

    def _flux_matrix(self, time: float) -> csr_matrix:
        """Each row is divided by its size at the start, so that it compares with a Dirichlet row in any units."""
        rows, dimension = self.rows, self.nodes.dimension
        alphas, slopes = [], []
        for flux in rows.fluxes:
            assert flux.alpha and flux.beta and flux.normals is not None
            at = rows.targets[flux.rows]
            alphas.append(flux.alpha(at, time, flux.normals))
            slopes.append(flux.beta(at, time, flux.normals)[:, None] * flux.normals)
        terms = {along(dimension, axis): slope for axis, slope in enumerate(np.vstack(slopes).T)}
        numbers = np.concatenate([flux.rows for flux in rows.fluxes])
        matrix = self.space.combine({along(dimension): np.concatenate(alphas), **terms}, rows.targets[numbers])
        if self._flux_sizes is None:
            self._flux_sizes = np.ones(len(rows.targets))
            self._flux_sizes[numbers] = np.where((sizes := row_sizes(matrix)) > 0, sizes, 1)
        shape = len(rows.targets), len(numbers)
        return csr_matrix((1 / self._flux_sizes[numbers], (numbers, np.arange(len(numbers)))), shape=shape) @ matrix

    def _data(self, source: Field | None, time: float) -> Array:
        """The source on the evolving rows, and the value of its condition on each of the others."""
        data = np.zeros(len(self.rows.targets))
        if source:
            (sampled,) = self._sampled(lambda points: {(): source(points, time)}).values()
            data = self.equations.load(sampled)
        for condition in self.rows.conditions:
            data[condition.rows] = condition.value(condition.points, time, condition.normals)
        return data if self._flux_sizes is None else data / self._flux_sizes

    def _data_over(self, source: Field | None, times: Array) -> Array:
        if source or self.rows.fluxes:
            return np.array([self._data(source, time) for time in times.tolist()])
        data = np.zeros((len(times), len(self.rows.targets)))
        for condition in self.rows.conditions:
            data[:, condition.rows] = condition.value.over(condition.points, times, condition.normals)
        return data

    def _sampled(self, fields: Callable[[Array], Terms]) -> Terms:
        """Fields at the points of the equations. Those that are known at the nodes alone are interpolated."""
        points = self.equations.points
        if len(points) == len(self.nodes):
            return fields(points)
        try:
            return fields(points)
        except ValueError:
            return {key: self._from_nodes @ values for key, values in fields(self.nodes.points).items()}

    @cached_property
    def _from_nodes(self) -> csr_matrix:
        points = self.equations.points
        return self.scheme.discretization.on(self.nodes).combine({along(points.shape[1]): np.ones(len(points))}, points)


def _any_varies(fields: list[Field | None]) -> bool:
    return any(field.varies_in_time for field in fields if field)


def _memoised(function: Callable[[float], object], varies: bool) -> Callable:
    """Keep the last two values of a function of time, or its only value."""
    if varies:
        return lru_cache(maxsize=2)(function)
    value: list[object] = []

    def constant(time: float) -> object:
        if not value:
            value.append(function(0.0))
        return value[0]

    return constant
