"""How the solution of an equation of second order behaves at each corner of a plane, or edge of a solid.

In coordinates that make its leading term the Laplacian, let the corner's angle be ω, and let each condition
differentiate at the angle ψ to its side; a Dirichlet condition does so along it. The solution is then a polynomial
plus multiples of r^λ sin(λθ - ψ₀), for λ = (kπ + ψ₀ - ψ₁) / ω with k = 1, 2, ... A whole λ brings a factor log r.
Drift, films and curved sides add terms of one power more, and reaction and time add terms of two.
"""

import cmath
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest, unit
from nodegen.geometry.domains import Combination
from nodegen.geometry.edges import reentrant_edges
from nodegen.geometry.nodes import Nodes
from nodegen.placement.corners import Corner, corners_of
from rbffd.equations.blocks import row_of
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Condition, Dirichlet, Imposed, Neumann, Periodic, Robin
from rbffd.equations.problem import Problem
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.space.corner_functions import CornerFunctions
from rbffd.space.edge_functions import EdgeFunctions

_HIGHEST_POWER = 5.5  # measured: beyond it the polynomials do as well
_MOST_FUNCTIONS = 200  # speed: those of the lowest powers
_WHOLE = 1e-6  # within which a power is whole, since less of its function than this would be left beside a polynomial
_LEAST_ISOTROPY = 1e-6
_NEARLY_ISOTROPIC = 0.9
_OBLIQUITIES = {Dirichlet: 0.0, Robin: math.pi / 2, Neumann: math.pi / 2, Condition: math.pi / 2}

known_corners = lru_cache(maxsize=8)(corners_of)


class _Function(NamedTuple):
    """The fields of `CornerFunctions`."""

    corner: Array
    frame: Array
    factor: complex
    power: float
    conjugate_power: int
    has_logarithm: bool


def corner_functions(problem: Problem, nodes: Nodes, character: Character) -> CornerFunctions | None:
    """For the corners that are nodes. character: that of the operator at the nodes."""
    if not nodes.domain or not (corners := known_corners(nodes.domain)):
        return None
    domain, conditions = nodes.domain, conditions_by_part(problem.boundary, nodes)
    distances, indices = nearest(nodes.points, np.array([corner.point for corner in corners]), 1)
    functions: list[_Function] = []
    for corner, (distance,), (node,) in zip(corners, distances, indices, strict=True):
        sides = [conditions.get(name, []) for name in corner.parts]
        weakest, strongest = character.principal[node]
        if (
            distance <= domain.rounding
            and weakest > _LEAST_ISOTROPY * strongest
            and all(len(own) == 1 for own in sides)
        ):
            is_plain = not (character.drift[node].any() or isinstance(domain, Combination))
            at_node = corner._replace(point=nodes.points[node])
            functions += _at_corner(
                at_node, [own[0] for own in sides], character.diffusion[node], domain.size, is_plain
            )
    functions.sort(key=lambda each: each.power + each.conjugate_power)
    return CornerFunctions(*map(np.array, zip(*functions[:_MOST_FUNCTIONS], strict=True))) if functions else None


def edge_functions(problem: Problem, nodes: Nodes, character: Character) -> EdgeFunctions | None:
    """The lowest at each re-entrant edge of a solid, where diffusion is isotropic and any flux is along the normal."""
    assert nodes.domain
    edges, conditions = reentrant_edges(nodes, nodes.domain), conditions_by_part(problem.boundary, nodes)
    obliquity = {name: _OBLIQUITIES.get(type(own[0]), np.nan) for name, own in conditions.items() if own}
    first, second = np.array([[obliquity.get(name, np.nan) for name in side] for side in edges.parts.T], dtype=float)
    second = np.where((first > 0) & (second == 0), np.pi, second)  # so that k = 1 gives the lowest power
    one, other = edges.normals.swapaxes(0, 1)
    angles = np.pi + np.arccos((one * other).sum(axis=1))
    powers = (np.pi + first - second) / angles
    frames = -unit(one + other) + 1j * unit(one - other)
    factors = np.exp(1j * (powers * angles / 2 - first))
    principal = character.principal[edges.nodes]
    is_known = np.isfinite(powers) & (principal[:, 0] > _NEARLY_ISOTROPIC * principal[:, -1])
    found = nodes.points[edges.nodes], frames, angles, factors, powers, edges.extents
    return EdgeFunctions(*(each[is_known] for each in found)) if is_known.any() else None


def _at_corner(
    corner: Corner, conditions: list[Imposed | Periodic], diffusion: Array, size: float, is_plain: bool
) -> Iterator[_Function]:
    sizes, axes = np.linalg.eigh(diffusion)
    frame = np.array([1, 1j]) @ (axes * np.sqrt(sizes[0] / sizes) @ axes.T) / size
    sides = corner.sides @ frame
    angle = cmath.phase(sides[1] / sides[0]) % (2 * math.pi)

    obliquities = []
    for condition, normal, side in zip(conditions, corner.normals, sides, strict=True):
        if isinstance(condition, Dirichlet):
            obliquities.append(0.0)
        elif own := _character_of_flux(condition, corner.point, normal):
            obliquities.append(cmath.phase(own.drift[0] @ frame / side) % math.pi)
            is_plain &= not own.reaction.any()
        else:
            return
    first, second = obliquities
    if first and not second:  # so that k = 1 gives the lowest power
        second = math.pi

    frame = frame / (sides[0] / abs(sides[0]) * cmath.exp(0.5j * angle))
    for k in range(1, math.ceil(_HIGHEST_POWER * angle / math.pi) + 2):
        power = (k * math.pi + first - second) / angle
        factor = cmath.exp(1j * (power * angle / 2 - first))
        if abs(power - round(power)) < _WHOLE:
            terms = [(factor, float(round(power)), 0, True)]
        else:
            terms = [(factor, power, 0, False), (factor, power + 1, 1, False)]
            if k == 1 and not is_plain:
                terms += [(phase, power + 1 - b, b, False) for phase in (1 + 0j, 1j) for b in (0, 1)]
        yield from (_Function(corner.point, frame, *each) for each in terms if each[1] + each[2] < _HIGHEST_POWER)


def _character_of_flux(condition: Imposed | Periodic, point: Array, normal: Array) -> Character | None:
    """None unless it is of first order, and can be taken at this one point."""
    if not isinstance(condition, Robin | Condition):
        return None
    try:
        (operator,) = row_of(condition, 0, 1, 2).values()
        character = character_of(operator.terms(point[None], 0.0, normal[None]), is_steady=False)
    except ValueError:
        return None
    return character if character.order == 1 else None
