"""From a problem on nodes to the semi-discrete system that steppers advance."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes
from rbffd.equations.fields import Field
from rbffd.equations.operators import Operator, along
from rbffd.equations.problem import Problem
from rbffd.method import Method, filled_in
from rbffd.pipeline.boundary import BoundaryRows
from rbffd.pipeline.scheme import Scheme
from rbffd.stepping.system import System


class Assembly:
    """A problem's rows on given nodes.

    spacing: the distance between nodes, where they are even.
    system: the system at the start.
    method: the scheme's, with the choices that had to wait for the nodes and the matrix.
    """

    def __init__(self, nodes: Nodes, problem: Problem, scheme: Scheme, spacing: Array | float | None = None) -> None:
        self.nodes = nodes
        self.problem = problem
        self.scheme = scheme
        self.spacing = spacing
        self.rows = BoundaryRows(nodes, problem.boundary, with_ghosts=scheme.discretization.takes_ghost_nodes)
        self.space = scheme.discretization.on(nodes, self.rows.ghosts, reused=problem.operator.varies_in_time)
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

        matrix = _memoised(partial(self._matrix, operator), matrix_varies)
        solver_name, linear_solver = self.scheme.linear_solver(matrix(0.0), matrix_varies)
        system = System(
            matrix=matrix,
            unconstrained=_memoised(lambda time: self.space.matrix(operator, time=time), operator.varies_in_time),
            data=_memoised(partial(self._data, source), data_varies),
            evolving=rows.evolving,
            fixed=rows.fixed,
            linear_solver=linear_solver,
            accuracy=self.scheme.accuracy,
            matrix_varies=matrix_varies,
            data_varies=data_varies,
        )
        if problem.obstacle is not None and self.scheme.treatment:
            obstacle = Field("obstacle", problem.obstacle)
            system.obstacle = _memoised(lambda t: rows.padded(obstacle(self.nodes.points, t)), obstacle.varies_in_time)
            system.treatment = self.scheme.treatment.start
        return system, solver_name

    def _matrix(self, operator: Operator, time: float) -> csr_matrix:
        """The operator on the evolving rows, and alpha + beta n · ∇ on those of flux conditions."""
        rows, dimension = self.rows, self.nodes.dimension
        terms = self.scheme.discretization.stabilised(operator.terms(self.nodes.points, time), self.spacing)
        terms = {orders: rows.evolving * rows.padded(coefficient) for orders, coefficient in terms.items()}
        for flux in rows.fluxes:
            assert flux.alpha and flux.beta and flux.normals is not None
            at = rows.targets[flux.rows]
            slopes = flux.beta(at, time, flux.normals)[:, None] * flux.normals
            flux_terms = {along(dimension): flux.alpha(at, time, flux.normals)}
            flux_terms.update({along(dimension, axis): slopes[:, axis] for axis in range(dimension)})
            for orders, coefficient in flux_terms.items():
                terms.setdefault(orders, np.zeros(len(rows.targets)))[flux.rows] = coefficient
        matrix = self.space.combine(terms, None if rows.ghosts is None else rows.targets)
        if operator.integral:
            abscissae, weights = operator.integral(rows.targets, time)
            matrix = matrix + self.space.integrate(abscissae, rows.evolving[:, None] * weights)
        return matrix

    def _data(self, source: Field | None, time: float) -> Array:
        """The source on the evolving rows, and the value of its condition on each of the others."""
        data = np.zeros(len(self.rows.targets))
        if source:
            data[: len(self.nodes)] = source(self.nodes.points, time)
        for condition in self.rows.conditions:
            data[condition.rows] = condition.value(self.rows.targets[condition.rows], time, condition.normals)
        return data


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
