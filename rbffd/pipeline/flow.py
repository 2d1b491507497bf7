"""Steady incompressible flow: a system in which one component, the pressure, only keeps the others free of divergence.

The divergence is taken in weak form, ∮ φ u·n - ∫ ∇φ·u for the hat function φ of each node, so that no fluid is lost.
With all components on the same nodes, a pressure that alternates from node to node has no gradient, and goes unchecked.
So each row gains ∫ τ ∇φ·∇(S p), where S p is the pressure's leave-one-out error and τ = h² / (ν + U h). For a smooth
pressure that is O(h^(degree + 1)), and so costs no order. Each velocity is damped by U S u / h in the same way.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.spacing import measured_spacing
from rbffd.equations.blocks import BlockTerms, blocks_of, component_count, components_of, linearised
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import Field
from rbffd.equations.form import block
from rbffd.equations.operators import along, in_divergence_form
from rbffd.equations.problem import Problem, field_of, value_of
from rbffd.errors import InputError
from rbffd.pipeline.boundary import BoundaryRows, conditions_by_part
from rbffd.pipeline.hats import Hats
from rbffd.space.base import scaled_rows
from rbffd.space.mesh import surface_of
from rbffd.space.nearest import Nearest

# Stability, measured on Kovasznay's flow, the driven cavity and the cylinder.
_PRESSURE_DAMPING, _VELOCITY_DAMPING = 3.0, 0.25


def pressure_of(blocks: BlockTerms) -> int | None:
    """Return the component whose row and column hold first derivatives alone while all others diffuse, if any."""
    count = component_count(blocks)
    orders = np.full((count, count), -1)
    for place, terms in blocks.items():
        orders[place] = max((sum(each) for each, value in terms.items() if value.any()), default=-1)
    idle = np.flatnonzero(orders.diagonal() != 2)
    if len(idle) != 1 or orders[idle[0], idle[0]] >= 0:
        return None
    return int(idle[0]) if orders[idle[0]].max() == orders[:, idle[0]].max() == 1 else None


class Flow:
    """The rows that make a system an incompressible flow.

    matrix: the rows of the pressure, each over ∫ φ, and the damping of the velocities.
    reynolds: the Reynolds number, from the largest speed that is given and the domain's least extent.
    """

    def __init__(self, problem: Problem, rows: BoundaryRows, space: Nearest, pressure: int) -> None:
        nodes, blocks = rows.nodes, blocks_of(problem.operator)
        assert nodes.domain
        self.nodes, self.space, self.pressure, self.count = nodes, space, pressure, rows.form.components
        self.velocities = [k for k in range(self.count) if k != pressure and (pressure, k) in blocks]
        if rows.fixed.any() and rows.fixed.all(axis=1).sum() == len(nodes) - len(nodes.interior):
            raise InputError("boundary: in a flow the pressure takes no condition; give each velocity's a component")
        self.length = float(np.ptp(nodes.points, axis=0).min())
        self.hats = Hats(nodes, space.degree, rows.evolving[:, pressure])
        self.surface = surface_of(nodes, nodes.domain, self.hats.cells, space.degree + 1)
        self.outflows: dict[int, csr_matrix] = {}
        self.matrix = sum(self._divergence(problem), self._stabilisation(problem, rows.evolving))

    def data(self, problem: Problem) -> Array:
        """Return the data (rows,) of the pressure's rows: the outflow where the velocity is given, and any source."""
        feet, normals = (each.reshape(-1, self.nodes.dimension) for each in (self.surface.feet, self.surface.normals))
        total = np.zeros(len(self.hats.scales))
        for component, condition, at in self._given_velocities(problem):
            try:
                values = value_of(problem, condition)(feet[at], 0.0, normals[at])
            except ValueError:
                raise InputError("boundary: in a flow, give a velocity as a number or a function") from None
            total = total + self.outflows[component][:, at] @ (values if values.ndim == 1 else values[:, component])
        if source := field_of(problem, "source"):
            values = source(self.hats.points.reshape(-1, self.nodes.dimension))[:, self.pressure]
            total = total + self.hats.tests(self.hats.cells, self.hats.weighted()) @ values
        return total

    def leak(self, values: Array, source: float) -> float:
        """Return a uniform source in the pressure's rows as a share of speed / length."""
        speed = np.abs(values.reshape(-1, self.count)[:, self.velocities]).max()
        return source * self.length / max(self.coefficient * speed, 1e-300)

    def _divergence(self, problem: Problem) -> Iterator[csr_matrix]:
        """Yield each velocity's part of the weak divergence.

        Where a velocity is given, its interpolant only bridges the gap between a face and the true boundary.
        """
        dimension, hats, surface, blocks = self.nodes.dimension, self.hats, self.surface, blocks_of(problem.operator)
        within = self._interpolation(hats.points.mean(axis=1), hats.points)
        first = self.nodes.points[surface.vertices[:, 0]]
        on_faces, at_feet = (self._interpolation(first, at) for at in (surface.points, surface.feet))
        for k in self.velocities:

            def coefficient(at: Array, *axes: int, k: int = k) -> Array:
                terms = in_divergence_form(blocks[self.pressure, k], along(dimension, *axes), at.reshape(-1, dimension))
                return terms.sum(axis=0).reshape(at.shape[:2])

            inner = np.stack([coefficient(hats.points, axis) for axis in range(dimension)], 2)
            outer = np.stack([coefficient(surface.points, axis) for axis in range(dimension)], 2)
            by_parts = hats.weights[:, None] * (inner @ hats.slopes.swapaxes(1, 2))
            tests = hats.tests(hats.cells, coefficient(hats.points)[:, :, None] * hats.weighted() - by_parts)
            outflow = (outer * surface.areas).sum(axis=2)
            self.outflows[k] = hats.tests(surface.vertices, outflow[:, :, None] * surface.shares)
            is_given = np.zeros(surface.names.size)
            for at in (at for component, _, at in self._given_velocities(problem) if component == k):
                is_given[at] = 1
            matrix = tests @ within + self.outflows[k] @ (on_faces - scaled_rows(at_feet, is_given))
            yield block(matrix, self.pressure, self.count, k, self.count)

    def _stabilisation(self, problem: Problem, is_evolving: Array) -> csr_matrix:
        """Return the damping of the pressure and the velocities, and set `reynolds`."""
        nodes, hats, size, pressure = self.nodes, self.hats, len(is_evolving), self.pressure
        is_velocity = np.isin(range(self.count), self.velocities)
        typical = is_velocity * _speed(problem, nodes, pressure) / np.sqrt(nodes.dimension)
        blocks = linearised(blocks_of(problem.operator), Field("guess", typical, (self.count,)), nodes.points, 0.0)

        def drift(row: int, column: int) -> Array:
            terms = blocks.get((row, column))
            return character_of(terms, is_steady=False).drift if terms else 0 * nodes.points

        spacing = measured_spacing(nodes.points, 2 * nodes.dimension)
        left_out = self.space.leave_one_out(np.arange(len(nodes)))
        left_out = scaled_rows(left_out, np.sign(left_out.diagonal()))
        left_out.resize((size, size))
        total, taus, self.reynolds = csr_matrix((size * self.count,) * 2), [], 0.0
        for k in self.velocities:
            character = character_of(blocks[k, k], is_steady=False)
            viscosity = np.einsum("nii->n", character.diffusion) / nodes.dimension
            speed = np.sign(viscosity) * character.speed
            coupling = -(drift(pressure, k) * drift(k, pressure)).sum(axis=1)
            taus.append(coupling * spacing**2 / (viscosity + speed * spacing))
            rates = is_evolving[:, k] * np.pad(speed / spacing, (0, size - len(nodes)))
            total -= _VELOCITY_DAMPING * block(scaled_rows(left_out, rates), k, self.count, k, self.count)
            self.reynolds = max(self.reynolds, float((speed * self.length / viscosity).max()))
        self.coefficient = max(float(np.abs(drift(pressure, k)).max()) for k in self.velocities)
        # Along each edge, as if the simplices were regular, since slivers would conduct without bound.
        tau, length = (each[hats.cells].mean(axis=1) for each in (np.mean(taus, axis=0), spacing))
        edges = (nodes.dimension + 1) * np.eye(nodes.dimension + 1) - 1
        diffusion = hats.assembled((tau * hats.volumes / length**2)[:, None, None] * edges) @ left_out
        return total + _PRESSURE_DAMPING * block(diffusion, pressure, self.count, pressure, self.count)

    def _given_velocities(self, problem: Problem) -> Iterator[tuple[int, Dirichlet, Array]]:
        """Yield each velocity's Dirichlet conditions, with the points of the surface at which they hold."""
        for name, conditions in conditions_by_part(problem.boundary, self.nodes).items():
            at = np.flatnonzero(self.surface.names == name)
            for each in (each for each in conditions if isinstance(each, Dirichlet) and len(at)):
                yield from ((k, each, at) for k in components_of(each, self.count) if k in self.velocities)

    def _interpolation(self, centres: Array, at: Array) -> csr_matrix:
        return self.space.around({along(at.shape[2]): np.ones(at[..., 0].size)}, centres, at)


def _speed(problem: Problem, nodes: Nodes, pressure: int) -> float:
    """Return the largest speed that a condition or the guess gives."""
    guess = field_of(problem, "guess")
    found = [np.delete(guess(nodes.points), pressure, axis=1)] if guess else []
    for name, conditions in conditions_by_part(problem.boundary, nodes).items():
        points = nodes.points[nodes.boundary[name]]
        for each in (each for each in conditions if isinstance(each, Dirichlet) and each.component != pressure):
            found.append(value_of(problem, each).anywhere(points, 0.0, nodes.normals.get(name)))
    return max((float(np.abs(each).max(initial=0)) for each in found), default=0.0)
