"""Steady incompressible flow: a system in which one component, the pressure, only keeps the others free of divergence.

The divergence is taken in weak form, ∮ φ u·n - ∫ ∇φ·u for the hat function φ of each node, so that no fluid is lost.
With all components on the same nodes, a pressure that alternates from node to node has no gradient, and goes unchecked.
So each row gains ∫ τ ∇φ·∇(S p), where S p is the pressure's leave-one-out error and τ = h² / (ν + U h). For a smooth
pressure that is O(h^(degree + 1)), and so costs no order. Each velocity is damped by U S u / h in the same way.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array, nearest
from nodegen.geometry.cells import face_normals, simplices, unit_rule
from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import BlockTerms, blocks_of, components_of, linearised
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import Field
from rbffd.equations.form import block
from rbffd.equations.operators import along, in_divergence_form
from rbffd.equations.problem import Problem, field_of, value_of
from rbffd.errors import InputError
from rbffd.pipeline.boundary import BoundaryRows, conditions_by_part
from rbffd.space.base import scaled_rows
from rbffd.space.mesh import surface_of
from rbffd.space.nearest import Nearest

# Stability, measured on Kovasznay's flow, the driven cavity and the cylinder.
_OF_PRESSURE, _OF_VELOCITY = 3.0, 0.25


def pressure_of(blocks: BlockTerms) -> int | None:
    """The component whose row and column hold first derivatives alone, while all others diffuse."""
    count = 1 + max(row for row, _ in blocks)
    orders = np.full((count, count), -1)
    for place, terms in blocks.items():
        orders[place] = max((sum(each) for each, value in terms.items() if value.any()), default=-1)
    idle = np.flatnonzero(orders.diagonal() != 2)
    if len(idle) != 1 or orders[idle[0], idle[0]] >= 0:
        return None
    return int(idle[0]) if orders[idle[0]].max() == orders[:, idle[0]].max() == 1 else None


class Flow:
    """matrix: the rows of the pressure, each over ∫ φ, and the damping of the velocities.

    reynolds: from the largest speed that is given, and the domain's least extent.
    """

    def __init__(self, problem: Problem, rows: BoundaryRows, space: Nearest, pressure: int) -> None:
        nodes, blocks = rows.nodes, blocks_of(problem.operator)
        assert nodes.domain
        self.nodes, self.space, self.pressure, self.count = nodes, space, pressure, rows.form.components
        self.velocities = [k for k in range(self.count) if k != pressure and (pressure, k) in blocks]
        if rows.fixed.any() and rows.fixed.all(axis=1).sum() == len(nodes) - len(nodes.interior):
            raise InputError("boundary: in a flow the pressure takes no condition; give each velocity's a component")
        self.length = float(np.ptp(nodes.points, axis=0).min())
        self.cells = simplices(nodes)
        corners = nodes.points[self.cells]
        self.slopes = face_normals(corners) / -nodes.dimension  # ∇φ times the volume
        self.volumes = np.einsum("mi,mi->m", self.slopes[:, 0], corners[:, 0] - corners[:, 1])
        self.shares, self.weights = unit_rule(nodes.dimension, space.degree)
        self.points = self.shares @ corners
        self.surface = surface_of(nodes, nodes.domain, self.cells, space.degree + 1)
        self.own_volumes = np.bincount(self.cells.ravel(), self.volumes.repeat(nodes.dimension + 1), len(space.points))
        self.scales = (
            rows.evolving[:, pressure] * (nodes.dimension + 1) / np.where(self.own_volumes, self.own_volumes, np.inf)
        )
        self.outflows: dict[int, csr_matrix] = {}
        self.matrix = sum(self._divergence(problem), self._stabilisation(problem, rows.evolving))

    def data(self, problem: Problem) -> Array:
        """(rows,), for the pressure: what flows out where the velocity is given, and any source."""
        feet, normals = (each.reshape(-1, self.nodes.dimension) for each in (self.surface.feet, self.surface.normals))
        total = np.zeros(len(self.scales))
        for component, condition, at in self._given(problem):
            try:
                values = value_of(problem, condition)(feet[at], 0.0, normals[at])
            except ValueError:
                raise InputError(
                    "boundary: in a flow, a velocity must be a number or a function, and no array"
                ) from None
            total = total + self.outflows[component][:, at] @ (values if values.ndim == 1 else values[:, component])
        if source := field_of(problem, "source"):
            values = source(self.points.reshape(-1, self.nodes.dimension))[:, self.pressure]
            total = total + self._tests(self.cells, self._hats) @ values
        return total

    def leak(self, values: Array, source: float) -> float:
        """A uniform source in the rows of the pressure, as a share of speed / length."""
        speed = np.abs(values.reshape(-1, self.count)[:, self.velocities]).max()
        return source * self.length / max(self.coefficient * speed, 1e-300)

    @property
    def _hats(self) -> Array:
        return self.volumes[:, None, None] * self.weights[:, None] * self.shares

    def _divergence(self, problem: Problem) -> Iterator[csr_matrix]:
        """Where a velocity is given, its interpolant only bridges the gap between a face and the true boundary."""
        dimension, surface, blocks = self.nodes.dimension, self.surface, blocks_of(problem.operator)
        within, first = (
            self._interpolation(self.points.mean(axis=1), self.points),
            self.nodes.points[surface.vertices[:, 0]],
        )
        on_faces, at_feet = (self._interpolation(first, at) for at in (surface.points, surface.feet))
        for k in self.velocities:

            def coefficient(at: Array, *axes: int, k: int = k) -> Array:
                terms = in_divergence_form(blocks[self.pressure, k], along(dimension, *axes), at.reshape(-1, dimension))
                return terms.sum(axis=0).reshape(at.shape[:2])

            inner, outer = (
                np.stack([coefficient(at, axis) for axis in range(dimension)], 2)
                for at in (self.points, surface.points)
            )
            by_parts = self.weights[:, None] * (inner @ self.slopes.swapaxes(1, 2))
            tests = self._tests(self.cells, coefficient(self.points)[:, :, None] * self._hats - by_parts)
            self.outflows[k] = self._tests(
                surface.vertices, (outer * surface.areas).sum(axis=2)[:, :, None] * surface.shares
            )
            is_given = np.zeros(surface.names.size)
            for at in (at for component, _, at in self._given(problem) if component == k):
                is_given[at] = 1
            matrix = tests @ within + self.outflows[k] @ (on_faces - scaled_rows(at_feet, is_given))
            yield block(matrix, self.pressure, self.count, k, self.count)

    def _stabilisation(self, problem: Problem, is_evolving: Array) -> csr_matrix:
        nodes, size, pressure = self.nodes, len(self.scales), self.pressure
        speeds = (
            np.isin(range(self.count), self.velocities) * _speed(problem, nodes, pressure) / np.sqrt(nodes.dimension)
        )
        blocks = linearised(blocks_of(problem.operator), Field("guess", speeds, (self.count,)), nodes.points, 0.0)

        def drift(row: int, column: int) -> Array:
            return (
                character_of(blocks[row, column], is_steady=False).drift
                if (row, column) in blocks
                else 0 * nodes.points
            )

        spacing = nearest(nodes.points, nodes.points, 2 * nodes.dimension + 1)[0][:, 1:].mean(axis=1)
        left_out = self.space.leave_one_out(np.arange(len(nodes)))
        left_out = scaled_rows(left_out, np.sign(left_out.diagonal()))
        left_out.resize((size, size))
        total, responses, self.reynolds = csr_matrix((size * self.count,) * 2), [], 0.0
        for k in self.velocities:
            character = character_of(blocks[k, k], is_steady=False)
            viscosity = np.einsum("nii->n", character.diffusion) / nodes.dimension
            speed = np.sign(viscosity) * character.speed
            responses.append(
                -(drift(pressure, k) * drift(k, pressure)).sum(axis=1) * spacing**2 / (viscosity + speed * spacing)
            )
            rates = is_evolving[:, k] * np.pad(speed / spacing, (0, size - len(nodes)))
            total -= _OF_VELOCITY * block(scaled_rows(left_out, rates), k, self.count, k, self.count)
            self.reynolds = max(self.reynolds, float((speed * self.length / viscosity).max()))
        self.coefficient = max(float(np.abs(drift(pressure, k)).max()) for k in self.velocities)
        # Along each edge, as if the simplices were regular, since slivers would conduct without bound.
        conductances = (
            np.mean(responses, axis=0)[self.cells].mean(axis=1) * self.volumes / spacing[self.cells].mean(axis=1) ** 2
        )
        edges = (nodes.dimension + 1) * np.eye(nodes.dimension + 1) - 1
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None])
        entries = (conductances[:, None, None] * edges * self.scales[rows]).ravel(), (rows.ravel(), columns.ravel())
        diffusion = csr_matrix(entries, (size, size)) @ left_out
        return total + _OF_PRESSURE * block(diffusion, pressure, self.count, pressure, self.count)

    def _given(self, problem: Problem) -> Iterator[tuple[int, Dirichlet, Array]]:
        """Each velocity's Dirichlet conditions, with the points of the surface at which they hold."""
        for name, conditions in conditions_by_part(problem.boundary, self.nodes).items():
            at = np.flatnonzero(self.surface.names == name)
            for each in (each for each in conditions if isinstance(each, Dirichlet) and len(at)):
                yield from ((k, each, at) for k in components_of(each, self.count) if k in self.velocities)

    def _interpolation(self, centres: Array, at: Array) -> csr_matrix:
        return self.space.around({along(at.shape[2]): np.ones(at[..., 0].size)}, centres, at)

    def _tests(self, vertices: Array, values: Array) -> csr_matrix:
        """The matrix (rows, points) of the `values` (simplices, points, vertices) that points give vertices."""
        rows = np.broadcast_to(vertices[:, None], values.shape)
        parts = (self.scales[rows] * values).ravel(), rows.ravel(), values.shape[2] * np.arange(values[..., 0].size + 1)
        return csr_matrix(parts, (values[..., 0].size, len(self.scales))).T.tocsr()


def _speed(problem: Problem, nodes: Nodes, pressure: int) -> float:
    """The largest that a condition or the guess gives."""
    guess = field_of(problem, "guess")
    found = [np.delete(guess(nodes.points), pressure, axis=1)] if guess else []
    for name, conditions in conditions_by_part(problem.boundary, nodes).items():
        points = nodes.points[nodes.boundary[name]]
        for each in (each for each in conditions if isinstance(each, Dirichlet) and each.component != pressure):
            found.append(value_of(problem, each).anywhere(points, 0.0, nodes.normals.get(name)))
    return max((float(np.abs(each).max(initial=0)) for each in found), default=0.0)
