"""From a problem and a method to nodes, a discretization in space, and a semi-discrete system."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_matrix

import nodegen
from nodegen.domains import Box, Domain
from nodegen.nodes import Array, Nodes
from nodegen.repulsion import nearest, thin
from rbffd.errors import InputError, unknown
from rbffd.fields import Field
from rbffd.kernels import as_kernel
from rbffd.linear import choice as linear
from rbffd.method import Method
from rbffd.operators import Operator, Terms, along
from rbffd.problem import Condition, Dirichlet, Problem, Robin
from rbffd.space import collocation
from rbffd.space.axis import Axis
from rbffd.space.base import Space
from rbffd.space.scattered import Scattered
from rbffd.space.weights import Stencils
from rbffd.stepping import choice as stepping
from rbffd.stepping.system import System

DEFAULT_ACCURACY = 1e-10


def place_nodes(problem: Problem, method: Method) -> tuple[Nodes, Method]:
    """The problem's own nodes, or else the method's layout on its domain; and the method with those choices."""
    domain, layout = problem.domain, method.layout
    if isinstance(domain, Domain):
        count = method.nodes or (100 if domain.dimension == 1 else 500 if method.space == "global" else 3000)
        if method.space == "global":
            collocation.check_size(count)
        if layout == "auto":
            layout = "cartesian" if method.space == "axis" else "smooth"
        if callable(layout):
            nodes = layout(domain, count)
        elif layout == "adapted":
            nodes = nodegen.adapted(domain, count=count, centre=(domain.lower + domain.upper) / 2, width=0.5)
        else:
            nodes = getattr(nodegen, layout)(domain, count=count)
    else:
        nodes = domain if isinstance(domain, Nodes) else Nodes(np.asarray(domain))
    space = method.space if method.space != "auto" else "axis" if nodes.axes else "scattered"
    if space == "axis" and nodes.axes is None:
        if nodes.dimension > 1 or not isinstance(domain, Box):
            raise InputError("space 'axis' needs a product layout: a box with layout 'cartesian' or 'adapted'")
        nodes = nodegen.product([np.sort(nodes.points[:, 0])])
    return nodes, method._with(space=space, layout=layout, nodes=max(len(nodes), 5))


class Discretization:
    """One row for each node, and one for each ghost node, which lets a Robin condition hold beside the PDE."""

    def __init__(self, problem: Problem, nodes: Nodes, method: Method) -> None:
        self.problem, self.nodes, self.method = problem, nodes, method
        self.used, self.linear_solver = method, method.linear_solver  # filled in as the choices are made
        self.evolving, self.fixed = np.ones(len(nodes), dtype=bool), np.zeros(len(nodes), dtype=bool)
        self.points = self.targets = nodes.points  # where each unknown stands, and where its equation holds
        self.values: list[tuple[Array, Array | None, Field]] = []  # rows, normals and the right-hand side
        self.fluxes: list[tuple[Array, Array, Field, Field]] = []  # rows, normals, alpha and beta
        self._assign_conditions()
        self.space = self._space()

    def system(self, operator: Operator) -> System:
        """The system for the problem's operator, or for one that an event puts in its place."""
        problem, method = self.problem, self.method
        source = None if problem.source is None else Field("source", problem.source)
        obstacle = None if problem.obstacle is None else Field("obstacle", problem.obstacle)
        matrix_varies = operator.varies_in_time or any(f.varies_in_time for flux in self.fluxes for f in flux[2:])
        data_varies = any(f and f.varies_in_time for f in (source, *(value for *_, value in self.values)))
        matrix = _memoised(lambda time: self._matrix(operator, time), matrix_varies)
        solver = method.linear_solver
        if solver == "auto":
            changes = matrix_varies or method.stepper in ("bdf3", "bdf4") or (obstacle and method.obstacle == "policy")
            solver = linear.choose(matrix(0.0), self.nodes.dimension, problem.duration is None, reused=not changes)
        accuracy = method.accuracy or DEFAULT_ACCURACY
        self.linear_solver = solver
        if isinstance(solver, str):
            solver = linear.named(solver, accuracy, with_fallback=method.linear_solver == "auto")
        system = System(
            matrix,
            _memoised(lambda time: self.space.matrix(operator, time=time), operator.varies_in_time),
            _memoised(lambda time: self._data(source, time), data_varies),
            self.evolving,
            self.fixed,
            solver,
            accuracy,
            matrix_varies,
            data_varies,
        )
        if obstacle:
            system.obstacle = _memoised(lambda t: self.padded(obstacle(self.nodes.points, t)), obstacle.varies_in_time)
            weight = method.theta if method.stepper in ("theta", "boundary_update") else 1.0
            if weight == 0:
                raise InputError("theta is 0, but an obstacle needs a step that is at least partly implicit")
            system.treatment = stepping.treatment(method.obstacle, method.penalty, weight)
        return system

    def padded(self, nodal: Array) -> Array:
        """Nodal values followed by a zero for each ghost node."""
        ghosts = len(self.points) - len(nodal)
        return np.concatenate([nodal, np.zeros((ghosts, *nodal.shape[1:]))]) if ghosts else nodal

    def _matrix(self, operator: Operator, time: float) -> csr_matrix:
        dimension = self.nodes.dimension
        terms: Terms = {
            orders: self.evolving * self.padded(coefficient)
            for orders, coefficient in operator.terms(self.nodes.points, time).items()
        }
        for rows, normals, alpha, beta in self.fluxes:
            at = self.targets[rows]
            slopes = beta(at, time, normals)[:, None] * normals
            parts = {along(dimension, axis): slopes[:, axis] for axis in range(dimension)}
            for orders, coefficient in {along(dimension): alpha(at, time, normals), **parts}.items():
                terms.setdefault(orders, np.zeros(len(self.points)))[rows] = coefficient
        matrix = self.space.combine(terms, None if self.targets is self.points else self.targets)
        if operator.integral:
            abscissae, weights = operator.integral(self.targets, time)
            matrix = matrix + self.space.integrate(abscissae, self.evolving[:, None] * weights)
        return matrix

    def _data(self, source: Field | None, time: float) -> Array:
        data = self.padded(source(self.nodes.points, time)).copy() if source else np.zeros(len(self.points))
        for rows, normals, value in self.values:
            data[rows] = value(self.targets[rows], time, normals)
        return data

    def _conditions(self) -> Mapping[str, Condition]:
        given, parts = self.problem.boundary, self.nodes.boundary
        if given and not parts:
            raise InputError("boundary: these nodes have no boundary parts; make them with domain.label(points)")
        if not isinstance(given, Mapping):
            return dict.fromkeys(parts, given)
        for name in given.keys() - parts.keys():
            raise unknown("boundary part", name, parts)
        return given

    def _assign_conditions(self) -> None:
        """Where parts meet, a Dirichlet condition wins, and otherwise the one listed first."""
        taken = np.zeros(len(self.nodes), dtype=bool)
        for name, condition in sorted(self._conditions().items(), key=lambda item: isinstance(item[1], Robin)):
            free = ~taken[self.nodes.boundary[name]]
            rows = self.nodes.boundary[name][free]
            normals = self.nodes.normals[name][free] if name in self.nodes.normals else None
            taken[rows] = True
            if len(rows) == 0:
                continue
            if isinstance(condition, Dirichlet):
                self.fixed[rows] = True
            elif normals is None:
                raise InputError(f"boundary part {name!r} has no normals, which a Neumann or Robin condition needs")
            else:
                rows = self._add_ghosts(rows) if self.method.space == "scattered" else rows
                self.fluxes.append((rows, normals, Field("alpha", condition.alpha), Field("beta", condition.beta)))
            self.evolving[rows] = False
            self.values.append((rows, normals, Field(f"boundary value on {name!r}", condition.value)))

    def _add_ghosts(self, boundary: Array) -> Array:
        """Put a node outside each of these where there is room, and return the rows that take the condition."""
        outward = np.zeros_like(self.nodes.points)
        for name, normals in self.nodes.normals.items():
            outward[self.nodes.boundary[name]] += normals
        outward = outward[boundary] / np.linalg.norm(outward[boundary], axis=1, keepdims=True)
        spacing = nearest(self.nodes.points, self.points[boundary], 3)[0][:, 1:].mean(axis=1)
        ghosts = self.points[boundary] + 0.7 * spacing[:, None] * outward
        room = (nearest(self.points, ghosts, 1)[0][:, 0] > 0.4 * spacing) & thin(ghosts, 0.4 * spacing)
        rows = np.where(room, len(self.points) + np.cumsum(room) - 1, boundary)
        self.targets = np.vstack([self.targets, self.points[boundary[room]]])
        self.points = np.vstack([self.points, ghosts[room]])
        self.evolving, self.fixed = (np.pad(mask, (0, room.sum())) for mask in (self.evolving, self.fixed))
        return rows

    def _space(self) -> Space:
        method, nodes, operator = self.method, self.nodes, self.problem.operator
        kernel = None if method.kernel is None else as_kernel(method.kernel, method.shape)
        size, degree = method.stencil_size, method.degree
        if method.space == "global":
            kernel = kernel or as_kernel("phs5")
            degree = degree if degree is not None else kernel.power // 2 + 1 if kernel.power else 1
            self.method = method._with(degree=degree, kernel=method.kernel or "phs5")
            return collocation.Global(self.points, kernel, degree)
        # The operator's order only decides defaults.
        order = 0 if degree is not None and kernel else max(map(sum, operator.terms(nodes.points, 0.0)))
        if method.space == "axis" and nodes.axes:
            degree = degree if degree is not None else size - 1 if size else max(6, order + 2)
            size = size or max(degree + 1 + degree % 2, 3)
            stencils = Stencils.choose(1, order, size, degree, kernel, min(map(len, nodes.axes)))
            space: Space = Axis(self.points, nodes.axes, stencils)
        else:
            stencils = Stencils.choose(nodes.dimension, order, size, degree, kernel, len(self.points))
            space = Scattered(self.points, stencils, reused=operator.varies_in_time)
        named = method.kernel or f"phs{stencils.kernel.power}"
        self.method = method._with(stencil_size=stencils.size, degree=stencils.degree, kernel=named)
        return space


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
