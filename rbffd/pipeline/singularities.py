"""How the solution of an equation of second order behaves at each corner of a plane domain, or edge of a solid.

In coordinates that make the leading term the Laplacian, let the corner's angle be ω, and let each side's condition
differentiate at the angle ψ to that side, which is 0 for a Dirichlet condition. The solution is then a polynomial plus
multiples of r^λ sin(λθ - ψ₀), for λ = (kπ + ψ₀ - ψ₁) / ω with k = 1, 2, ... A whole λ brings a factor log r.
Drift, Robin conditions and curved sides add terms of one power more, and reaction and time add terms of two.

The stencils take these functions beside their polynomials where they can. Refinement grades the nodes elsewhere.
"""

import cmath
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg

from nodegen.arrays import Array, nearest, unit
from nodegen.geometry.domains import Combination, Domain
from nodegen.geometry.edges import reentrant_edges
from nodegen.geometry.nodes import Nodes
from nodegen.placement.corners import Corner, corners_of
from rbffd.equations.blocks import row_of
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Condition, Dirichlet, Imposed, Neumann, Periodic, Robin
from rbffd.equations.problem import Problem
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.space.corner_functions import CornerFunctions
from rbffd.space.edge_functions import EdgeFunctions

MILDEST_POWER = 2.0  # derived: at a right angle a source leaves r² log r, and sharper corners do no worse
_HIGHEST_POWER = 5.5  # measured: beyond it the polynomials do as well
_MOST_FUNCTIONS = 200  # speed: those of the lowest powers
_WHOLE = 1e-6  # a power this near to a whole number is one, since the polynomials would leave nothing of its function
_LEAST_ISOTROPY, _LEAST_ISOTROPY_AT_EDGES = 1e-6, 0.9  # the least diffusion in any direction, over the most
_NORMAL_OBLIQUITIES = {Dirichlet: 0.0, Robin: math.pi / 2, Neumann: math.pi / 2, Condition: math.pi / 2}

_AROUND = 48  # the points around a corner among which a spurious mode lives
# In a disc of radius R no mode of the Laplacian decays more slowly than 5.8 / R². Anisotropy can take off some of that.
_LEAST_DECAY = 1.5
_LEAST_MASS = 1e-9  # of a mode, below which it belongs to a boundary condition and its eigenvalue is infinite

_corners_of = lru_cache(maxsize=8)(corners_of)


def _term(angle: Any, first: Any, second: Any, k: int = 1) -> tuple[Any, Any]:
    """Return λ and c of the k-th term Im(c z^λ), where z is real along the bisector. first, second: ψ₀ and ψ₁."""
    second = np.where((first > 0) & (second == 0), np.pi, second)  # so that k = 1 gives the lowest power
    power = (k * np.pi + first - second) / angle
    return power, np.exp(1j * (power * angle / 2 - first))


def corner_functions(problem: Problem, nodes: Nodes, character: Character) -> CornerFunctions | None:
    """Return the singular functions of the corners that are nodes. character: that of the operator at the nodes."""
    if not nodes.domain or not (corners := _corners_of(nodes.domain)):
        return None
    domain, conditions = nodes.domain, conditions_by_part(problem.boundary, nodes)
    distances, indices = nearest(nodes.points, np.array([corner.point for corner in corners]), 1)
    functions: list[tuple[Any, ...]] = []
    for corner, (distance,), (node,) in zip(corners, distances, indices, strict=True):
        sides = [own[0] for name in corner.parts if len(own := conditions.get(name, [])) == 1]
        weakest, strongest = character.principal[node]
        if distance <= domain.rounding and weakest > _LEAST_ISOTROPY * strongest and len(sides) == 2:
            is_plain = not (character.drift[node].any() or isinstance(domain, Combination))
            at_node = corner._replace(point=nodes.points[node])
            functions += _at_corner(at_node, sides, character.diffusion[node], domain.size, is_plain)
    if not functions:
        return None
    found = CornerFunctions(*map(np.array, zip(*functions, strict=True)))
    lowest = np.argsort(found.powers + found.conjugate_powers, kind="stable")[:_MOST_FUNCTIONS]
    return CornerFunctions(*(each[lowest] for each in found))


def _at_corner(
    corner: Corner, conditions: list[Imposed | Periodic], diffusion: Array, size: float, is_plain: bool
) -> Iterator[tuple[Any, ...]]:
    """Yield the fields of `CornerFunctions` for each function. is_plain: whether no terms of one power more arise."""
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

    frame = frame / (sides[0] / abs(sides[0]) * cmath.exp(0.5j * angle))
    for k in range(1, math.ceil(_HIGHEST_POWER * angle / math.pi) + 2):
        power, factor = _term(angle, obliquities[0], obliquities[1], k)
        if abs(power - round(power)) < _WHOLE:
            terms = [(factor, float(round(power)), 0, True)]
        else:
            terms = [(factor, power, 0, False), (factor, power + 1, 1, False)]
            if k == 1 and not is_plain:
                terms += [(phase, power + 1 - b, b, False) for phase in (1 + 0j, 1j) for b in (0, 1)]
        yield from ((corner.point, frame, *each) for each in terms if each[1] + each[2] < _HIGHEST_POWER)


def _character_of_flux(condition: Imposed | Periodic, point: Array, normal: Array) -> Character | None:
    """Return the character of a condition at one point, or None unless it is of first order and known there."""
    if not isinstance(condition, Robin | Condition):
        return None
    try:
        (operator,) = row_of(condition, 0, 1, 2).values()
        character = character_of(operator.terms(point[None], 0.0, normal[None]), is_steady=False)
    except ValueError:
        return None
    return character if character.order == 1 else None


def edge_functions(problem: Problem, nodes: Nodes, character: Character) -> EdgeFunctions | None:
    """Return the lowest function at each re-entrant edge of a solid, for isotropic diffusion and normal fluxes."""
    assert nodes.domain
    edges, conditions = reentrant_edges(nodes, nodes.domain), conditions_by_part(problem.boundary, nodes)
    obliquity = {name: _NORMAL_OBLIQUITIES.get(type(own[0]), np.nan) for name, own in conditions.items() if own}
    first, second = np.array([[obliquity.get(name, np.nan) for name in side] for side in edges.parts.T], dtype=float)
    one, other = edges.normals.swapaxes(0, 1)
    angles = np.pi + np.arccos((one * other).sum(axis=1))
    powers, factors = _term(angles, first, second)
    frames = -unit(one + other) + 1j * unit(one - other)
    principal = character.principal[edges.nodes]
    is_known = np.isfinite(powers) & (principal[:, 0] > _LEAST_ISOTROPY_AT_EDGES * principal[:, -1])
    found = nodes.points[edges.nodes], frames, angles, factors, powers, edges.extents
    return EdgeFunctions(*(each[is_known] for each in found)) if is_known.any() else None


def plain_corners(assembly: Assembly) -> Iterator[tuple[Array, float]]:
    """Yield the point (2,) and the lowest power of each corner whose functions the stencils lack.

    The power is that of the Laplacian. For other operators it is a guess, which only decides how fast nodes are graded.
    """
    assert isinstance(domain := assembly.problem.domain, Domain)
    conditions = conditions_by_part(assembly.problem.boundary, assembly.nodes)
    fixed = {name for name, own in conditions.items() if any(isinstance(each, Dirichlet) for each in own)}
    tips = assembly.nodes.points[assembly.rows.tips]
    for corner in _corners_of(domain):
        first, second = (0.0 if name in fixed else math.pi / 2 for name in corner.parts)
        is_straight = first == second and np.isclose(corner.angle, math.pi)
        if not is_straight and (np.linalg.norm(tips - corner.point, axis=1) > domain.rounding).all():
            yield corner.point, min(float(_term(corner.angle, first, second)[0]), MILDEST_POWER)


def unstable_corners(assembly: Assembly) -> Array:
    """Return the corners (k, 2) whose functions make the stencils so flexible that a spurious mode can grow.

    That happens at one corner in some hundreds. It shows as a mode that decays too slowly, with further points at 0.
    """
    system, width, tips = assembly.system, assembly.form.width, assembly.nodes.points[assembly.rows.tips]
    matrix, is_unstable = system.jacobian(assembly.start, 0.0) if system.nonlinear else system.matrix(0.0), []
    for tip, distances, points in zip(tips, *nearest(assembly.space.points, tips, _AROUND), strict=True):
        rows = (width * points[:, None] + np.arange(width)).ravel()
        rows = rows[~system.fixed[rows]]
        own, is_evolving = matrix[rows], system.evolving[rows]
        if not is_evolving.any():
            is_unstable.append(False)
            continue
        squares = ((assembly.space.points - tip) ** 2).sum(axis=1).repeat(width)
        reactions = own @ np.ones(len(squares))
        # Rates are divided by the diffusion, which in a steady equation may have either sign.
        diffusion = np.median((own @ squares - reactions * squares[rows])[is_evolving]) / 4
        mass = np.diag(1.0 * is_evolving) if system.mass is None else system.mass[rows][:, rows].toarray()
        sizes, masses = linalg.eigvals(own[:, rows].toarray(), mass, homogeneous_eigvals=True)
        is_finite = np.abs(masses) > _LEAST_MASS
        growth = ((sizes[is_finite] / masses[is_finite]).real / diffusion).max(initial=-np.inf)
        is_unstable.append(growth > (reactions[is_evolving] / diffusion).max() - _LEAST_DECAY / distances[-1] ** 2)
    return tips[np.array(is_unstable, dtype=bool)]
