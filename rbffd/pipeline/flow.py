"""Steady incompressible flow: a system in which one component, the pressure, only keeps the others free of divergence.

With all components on the same nodes, a pressure that alternates from node to node has no gradient, and goes unchecked.
So each row of the divergence gains S p / (ν + U h), where S p is the pressure's leave-one-out error. For a smooth
pressure that is O(h^(degree + 1)), and so costs no order. Each velocity is damped by U S u / h in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.nodes import Array, Nodes
from nodegen.repulsion import nearest
from rbffd.equations.blocks import BlockTerms, blocks_of, linearised
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import Field
from rbffd.equations.form import block
from rbffd.equations.operators import Terms, along
from rbffd.equations.problem import Problem, field_of, value_of
from rbffd.pipeline.boundary import BoundaryRows, conditions_by_part
from rbffd.space.base import scaled_rows
from rbffd.space.nearest import Nearest

# Stability, measured on Kovasznay's flow, the driven cavity and the cylinder.
_OF_PRESSURE, _OF_VELOCITY = 4.0, 1.0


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


class Flow(NamedTuple):
    """stabilisation: what is added to the matrix. reynolds: from the largest given speed and the domain's length.

    velocities: their components. divergence: the size of its coefficients, over that length.
    """

    stabilisation: csr_matrix
    reynolds: float
    velocities: list[int]
    components: int
    divergence: float

    def leak(self, values: Array, source: float) -> float:
        """A uniform source in the rows of the divergence, as a share of speed / length."""
        speed = np.abs(values.reshape(-1, self.components)[:, self.velocities]).max()
        return source / max(self.divergence * speed, 1e-300)


def flow_of(problem: Problem, rows: BoundaryRows, space: Nearest, pressure: int) -> Flow:
    nodes, count = rows.nodes, rows.form.components
    slopes = [along(nodes.dimension, axis) for axis in range(nodes.dimension)]
    stream = np.where(np.arange(count) == pressure, 0.0, _speed(problem, nodes, pressure) / np.sqrt(nodes.dimension))
    blocks = linearised(blocks_of(problem.operator), Field("guess", stream, (count,)), nodes.points, 0.0)

    def coefficients(terms: Terms) -> Array:
        return np.array([terms.get(each, np.zeros(len(nodes))).real for each in slopes])

    spacing = nearest(nodes.points, nodes.points, 2 * nodes.dimension + 1)[0][:, 1:].mean(axis=1)
    left_out = space.leave_one_out(np.arange(len(nodes)))
    left_out = scaled_rows(left_out, np.sign(left_out.diagonal()))
    left_out.resize((len(space.points),) * 2)

    def term(component: int, sizes: Array) -> csr_matrix:
        factors = rows.evolving[:, component] * np.pad(sizes, (0, len(space.points) - len(nodes)))
        return block(scaled_rows(left_out, factors), component, count, component, count)

    velocities = [k for k in range(count) if (pressure, k) in blocks and (k, pressure) in blocks and k != pressure]
    total, response, reynolds, length = (
        csr_matrix((rows.evolving.size,) * 2),
        0.0,
        0.0,
        np.ptp(nodes.points, axis=0).min(),
    )
    for k in velocities:
        character = character_of(blocks[k, k], is_steady=False)
        viscosity = np.einsum("nii->n", character.diffusion) / nodes.dimension
        sign, speed = np.sign(viscosity), character.speed
        coupling = (coefficients(blocks[pressure, k]) * coefficients(blocks[k, pressure])).sum(axis=0)
        response = response - coupling / (viscosity + sign * speed * spacing) / len(velocities)
        total += term(k, -_OF_VELOCITY * sign * speed / spacing)
        reynolds = max(reynolds, float((speed * length / np.abs(viscosity)).max()))
    divergence = float(np.abs(coefficients(blocks[pressure, velocities[0]])).max()) / length
    return Flow(total + term(pressure, _OF_PRESSURE * np.asarray(response)), reynolds, velocities, count, divergence)


def _speed(problem: Problem, nodes: Nodes, pressure: int) -> float:
    """The largest that a condition or the guess gives."""
    guess = field_of(problem, "guess")
    found = [np.delete(guess(nodes.points), pressure, axis=1)] if guess else []
    for name, conditions in conditions_by_part(problem.boundary, nodes).items():
        points = nodes.points[nodes.boundary[name]]
        for each in (each for each in conditions if isinstance(each, Dirichlet) and each.component != pressure):
            found.append(value_of(problem, each).anywhere(points, 0.0, nodes.normals.get(name)))
    return max((float(np.abs(each).max(initial=0)) for each in found), default=0.0)
