"""The assembly of a problem on nodes into the semi-discrete system that steppers advance."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from rbffd._support import work
from rbffd._support.checks import amended
from rbffd.equations.blocks import Blocks, Operators, any_varies, blocks_of, linearised
from rbffd.equations.character import fastest_coupled_rate
from rbffd.equations.fields import Field
from rbffd.equations.form import PLAIN, block
from rbffd.equations.operators import Operator, Terms, atoms_of
from rbffd.equations.problem import Problem, field_of
from rbffd.method import Method, filled_in
from rbffd.pipeline.boundary import BoundaryRows, ConditionRows
from rbffd.pipeline.constraints import Constraints
from rbffd.pipeline.flow import Flow
from rbffd.pipeline.interfaces import joined
from rbffd.pipeline.nonlinear_rows import NonlinearRows, Place, SampledTerm, sampled_terms
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.start import start_of
from rbffd.pipeline.weak_form import Flux, WeakForm
from rbffd.space.axis import Axis
from rbffd.space.base import by_parts, scaled_rows
from rbffd.space.nearest import Nearest
from rbffd.stepping.system import Matrices, System

# Measured: the work of tabulating an operator that changes with time.
_WORK_OF_A_TIME = work.PER_CALL
_WORK_OF_AN_ENTRY = 20 * work.PER_ENTRY


class Assembly:
    """A problem's rows on given nodes.

    system: the system at the start.
    method: the scheme's method, with the choices that had to wait for the nodes and the matrix.
    surveys: what `time_scales` has found of the data, by the number of samples in time.
    """

    def __init__(self, nodes: Nodes, problem: Problem, scheme: Scheme, like: "Assembly | None" = None) -> None:
        """Assemble the problem. like: its assembly on the same nodes, whose rows and neighbours serve again."""
        self.nodes = nodes
        self.problem = problem
        self.scheme = scheme
        self.form = scheme.traits.form
        self.surveys: dict[int, tuple[int, list[float]]] = {}
        discretization = scheme.discretization
        self.rows: BoundaryRows = like.rows if like else BoundaryRows(nodes, problem, self.form, discretization)
        rows = self.rows
        self.space = discretization.on(nodes, rows.ghosts, rows.periods, reused=any_varies(blocks_of(problem.operator)))
        if like and isinstance(self.space, Nearest) and isinstance(like.space, Nearest):
            self.space.share_search(like.space)
        self.weak = WeakForm(rows, self.space) if discretization.is_weak else None  # type: ignore[arg-type]
        self.equations = discretization.equations(self.space, nodes)
        self.constraints = Constraints(rows, self.space, discretization) if rows.fluxes or rows.tied.any() else None
        self.flow = None
        if scheme.traits.pressure is not None and isinstance(self.space, Nearest):
            self.flow = Flow(problem, rows, self.space, scheme.traits.pressure)
        self.system, linear_solver = self._system(problem.operator)
        self.method: Method = filled_in(
            scheme.method,
            nodes=max(len(nodes), 5),
            stencil_size=self.space.stencil_size,
            steps=scheme.steps,
            linear_solver=linear_solver,
        )

    def system_for(self, operator: Operators) -> System:
        """Return the system with the operator that an event puts in place of the problem's."""
        return self._system(operator)[0]

    def with_data(self, problem: Problem) -> "Assembly":
        """Return the same rows for a problem with another source, or other initial or boundary values."""
        other = amended(self, problem=problem, surveys={})
        vars(other).pop("start", None)
        if problem.boundary is not self.problem.boundary or self.rows.holds_source:
            other.rows = BoundaryRows(self.nodes, problem, self.form, self.scheme.discretization)
            other.weak = self.weak and self.weak.with_values_of(other.rows)
        other.system = amended(self.system, **other._data_of(blocks_of(problem.operator), self.system.matrix_varies))
        return other

    def _data_of(self, blocks: Blocks, matrix_varies: bool) -> dict[str, Any]:
        """Return the fields of a `System` that hold its data."""
        source = field_of(self.problem, "source")
        varies = _any_varies([source, *(each.value for each in self.conditions)]) or bool(self.weak and matrix_varies)
        data = _memoised(partial(self._data, blocks, source), varies)
        return {"data": data, "data_over": partial(self._data_over, blocks, source), "data_varies": varies}

    def vector(self, nodal: Array) -> Array:
        """Return the real vector that steppers advance, from values at the nodes."""
        return self.form.packed(self.rows.padded(nodal))

    def snapshot(self, vector: Array, time: float = 0.0, method: Method | None = None, **more: Any) -> Snapshot:
        return Snapshot(self.nodes, self.space, method or self.method, time, self.form.unpacked(vector), **more)

    @property
    def conditions(self) -> list[ConditionRows | Flux]:
        """The boundary conditions, each with the points at which it holds."""
        return [*self.rows.conditions, *(self.weak.fluxes if self.weak else ())]

    @property
    def mass(self) -> csr_matrix | None:
        """The mass matrix, or None for the identity. A steady system in weak form leaves it out, but this does not."""
        return self.weak.mass if self.weak else self.system.mass

    @cached_property
    def start(self) -> Array:
        """The initial values, or the guess for Newton's method."""
        return self.vector(joined(self.problem, self.nodes, start_of(self.problem, self.nodes)(self.nodes.points)))

    def _system(self, operator: Operators) -> tuple[System, object]:
        """Return the system with this operator, and the name of its linear solver."""
        problem, rows, form, constraints = self.problem, self.rows, self.form, self.constraints
        blocks = blocks_of(operator)
        matrix_varies = any_varies(blocks) or any(each.varies for each in (constraints, self.weak) if each)

        matrices = _memoised(partial(self._matrices, blocks), matrix_varies)
        typical, mass = matrices(0.0)
        nonlinear = self._nonlinear(blocks) if self.scheme.traits.is_nonlinear else None
        if nonlinear:
            typical = abs(typical) + abs(nonlinear.jacobian(self.start, 0.0))
        points = self.space.points if form == PLAIN else self.space.points.repeat(form.width, axis=0)
        solver_name, linear_solver = self.scheme.linear_solver(typical, points, matrix_varies)
        obstacle = field_of(problem, "obstacle")
        coupling = getattr(operator, "action", None) if hasattr(operator, "terms_over") else None
        is_tabulated = not (nonlinear or coupling or _any_varies([obstacle]))
        system = System(
            matrix=lambda time: matrices(time)[0],
            mass=mass,
            unconstrained=_memoised(partial(self._unconstrained, blocks), matrix_varies),
            **self._data_of(blocks, matrix_varies),
            matrices_over=self._tabulator(operator, typical, matrix_varies) if is_tabulated else None,
            evolving=form.spread(rows.evolving),
            fixed=form.spread(rows.fixed),
            linear_solver=linear_solver,
            accuracy=self.scheme.accuracy,
            accuracy_of_solves=self.scheme.accuracy_of_solves,
            matrix_varies=matrix_varies,
            nodes=self.nodes,
            points=self.space.points,
            typical=typical,
            has_fluxes=bool(rows.fluxes),
            nonlinear=nonlinear,
            coupling=coupling,
        )
        if obstacle and self.scheme.treatment:
            system.obstacle = _memoised(lambda t: self.vector(obstacle(self.nodes.points, t)), obstacle.varies_in_time)
            system.treatment = self.scheme.treatment.start
        return system, solver_name

    def _tabulator(self, operator: Operators, first: csr_matrix, varies: bool) -> Callable[[Array], Matrices] | None:
        """Return a function that gives the matrix at many times at once, if the operator has `terms_over` for that."""
        if not varies:
            constant = Matrices(first.indptr, first.indices, first.data[None])
            return lambda times: constant
        space, terms_over = self.space, getattr(operator, "terms_over", None)
        if terms_over is None or self.constraints or not isinstance(space, Axis) or atoms_of(operator):  # type: ignore[arg-type]
            return None

        def tabulated(times: Array) -> Matrices:
            matrices = Matrices(*space.combine_many(terms_over(self.nodes.points, times), self.rows.evolving[:, 0]))
            work.spend(_WORK_OF_A_TIME * len(times) + _WORK_OF_AN_ENTRY * matrices.data.size)
            return matrices

        return tabulated

    def _matrices(self, blocks: Blocks, time: float) -> tuple[csr_matrix, csr_matrix | None]:
        """Return K and M: the operator on the evolving rows, and the constraints on theirs."""
        if self.weak:
            return self.weak.matrix(blocks[0, 0], time), None if self.problem.duration is None else self.weak.mass
        size, rate = self.form.components, self._damping_rate(blocks, time)
        matrices, masses = [], []
        for (row, column), operator in blocks.items():
            if self.flow and row == self.flow.pressure:
                continue
            matrix, mass = self._block_matrices(
                operator, self.rows.evolving[:, row], time, rate, is_damped=row == column
            )
            matrices.append(block(matrix, row, size, column, size))
            if row == column and mass is not None:
                masses.append(block(mass, row, size, row, size))
        matrix = self.form.real(sum(matrices[1:], matrices[0]))
        mass = self.form.real(sum(masses[1:], masses[0])) if masses else None
        if self.flow:
            matrix = matrix + self.form.real(self.flow.matrix)
        return matrix + self.constraints.matrix(time) if self.constraints else matrix, mass

    def _block_matrices(
        self, operator: Operator, is_equation: Array, time: float, rate: Array | None, *, is_damped: bool
    ) -> tuple[csr_matrix, csr_matrix | None]:
        """Return K and M for one entry of a system's operator. rate: (points,), that of any hyperviscosity."""
        equations = self.equations
        terms = self._terms(operator, time)
        undamped = None if rate is None else 0 * rate
        real = {orders: value.real for orders, value in terms.items()}
        matrix, mass = equations.matrices(real, is_equation, rate if is_damped else undamped)
        if any(value.dtype.kind == "c" and value.imag.any() for value in terms.values()):
            imaginary = {orders: value.imag for orders, value in terms.items()}
            matrix = matrix + 1j * equations.matrices(imaginary, is_equation, undamped)[0]
        rest = self.space.non_local(operator, self.rows.targets, time)
        if rest is not None:
            matrix = matrix + (scaled_rows(rest, is_equation) if mass is None else mass @ rest)
        return matrix, mass

    def _damping_rate(self, blocks: Blocks, time: float) -> Array | None:
        """Return the rate of the shortest waves, for damping a system, or a complex or nonlinear equation."""
        spacing = self.equations.spacing
        if spacing is None or (self.form == PLAIN and not self.scheme.traits.is_nonlinear):
            return None
        points = self.rows.poles.samples
        terms = linearised(blocks, start_of(self.problem, self.nodes), points, time)
        samples = len(spacing) // len(points)
        spacing = spacing[::samples]
        rate = fastest_coupled_rate(terms, spacing)
        if self.scheme.traits.is_nonlinear:  # what is fast in one place at the start may go anywhere
            rate = (rate * spacing).max() / spacing
        return rate.repeat(samples)

    def _unconstrained(self, blocks: Blocks, time: float) -> csr_matrix:
        size = self.form.components
        entries = [block(self.space.matrix(each, time=time), i, size, j, size) for (i, j), each in blocks.items()]
        return self.form.real(sum(entries[1:], entries[0]))

    def _nonlinear(self, blocks: Blocks) -> NonlinearRows | None:
        if self.weak:
            return NonlinearRows(list(self.weak.nonlinear_terms(blocks[0, 0])))
        equations = self.equations

        def sampled(operator: Operator, time: float) -> csr_matrix:
            matrix = by_parts(equations.sampled, self._terms(operator, time))
            rest = self.space.non_local(operator, equations.points, time)
            return matrix if rest is None else matrix + rest

        terms: list[SampledTerm] = []
        for (row, column), operator in blocks.items():
            place = Place(equations.points, None, sampled, scaled_rows(equations.tests, self.rows.evolving[:, row]))
            terms += sampled_terms(operator, row, column, place, self.form)
        if self.constraints:
            terms += self.constraints.nonlinear_terms()
        return NonlinearRows(terms) if terms else None

    def _data(self, blocks: Blocks, source: Field | None, time: float) -> Array:
        """Return the source on the evolving rows, and the value of its condition on each of the others."""
        rows = self.rows
        data = np.zeros(rows.evolving.shape, dtype=complex)
        if self.weak:
            data[:, 0] = self.weak.data(blocks[0, 0], source, time)
        elif source:
            sampled = self._sampled(lambda at: {(): source.where(partial(self._is_tested, at), at, time)})
            data += rows.evolving * (self.equations.tests @ sampled[()]).reshape(data.shape)
        if self.flow:
            data[:, self.flow.pressure] = self.flow.data(self.problem)
        for condition in rows.conditions:
            np.add.at(data[:, condition.component], condition.rows, condition.values(time))
        vector = self.form.packed(data if self.form.is_complex or data.imag.any() else data.real.copy())
        return self.constraints.scale * vector if self.constraints else vector

    def _data_over(self, blocks: Blocks, source: Field | None, times: Array) -> Array:
        if source or self.constraints or self.weak or self.form != PLAIN:
            return np.array([self._data(blocks, source, time) for time in times.tolist()])
        data = np.zeros((len(times), len(self.rows.targets)))
        for condition in self.rows.conditions:
            values = condition.value.over(condition.points, times, condition.normals)
            data[:, condition.rows] = PLAIN.packed(values) if values.dtype.kind == "c" else values
        return data

    def _terms(self, operator: Operator, time: float) -> Terms:
        """Return the coefficients at the equations' points. No equation holds at a pole, so any finite value serves."""
        poles = self.rows.poles
        if len(poles.indices) == 0:
            return self._sampled(lambda points: operator.terms(points, time))
        points = self.equations.points.copy()
        distances, which = (each[:, 0] for each in nearest(self.nodes.points[poles.indices], points, 1))
        points[distances == 0] = poles.samples[poles.indices[which[distances == 0]]]
        return operator.terms(points, time)

    def _is_tested(self, points: Array) -> Array:
        """Return whether an equation reads each point, as all do except nodes whose rows hold conditions."""
        distances, closest = (each[:, 0] for each in nearest(self.nodes.points, points, 1))
        return (distances > 0) | self.rows.evolving[closest].any(axis=1)

    def _sampled(self, fields: Callable[[Array], Terms]) -> Terms:
        """Return fields at the equations' points. Those that are known at the nodes alone are interpolated."""
        try:
            return fields(self.equations.points)
        except ValueError:
            return {key: self._from_nodes @ values for key, values in fields(self.nodes.points).items()}

    @cached_property
    def _from_nodes(self) -> csr_matrix:
        return self.scheme.discretization.on(self.nodes).matrix(1, self.equations.points)


def _any_varies(fields: list[Field | None]) -> bool:
    return any(field.varies_in_time for field in fields if field)


def _memoised(function: Callable[[float], object], varies: bool) -> Callable:
    """Return a function of time that keeps its last two values, or its only one."""
    if varies:
        return lru_cache(maxsize=2)(function)
    constant = cache(partial(function, 0.0))
    return lambda time: constant()
