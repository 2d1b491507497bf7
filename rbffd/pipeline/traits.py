"""The traits of a problem on which the choice of a method depends, found by sampling it on its nodes."""

from contextlib import suppress

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import (
    BlockTerms,
    any_nonlinear,
    any_varies,
    blocks_of,
    components_of,
    linearised,
    row_of,
    shape_of,
)
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Condition, Dirichlet, Imposed, Periodic, Robin
from rbffd.equations.form import PLAIN, Form
from rbffd.equations.nonlinear import is_nonlinear
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import Problem, conditions_of, field_of, is_at_rest, materials_of, value_of
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.pipeline.flow import pressure_of
from rbffd.pipeline.poles import poles_of
from rbffd.pipeline.singularities import corner_functions, edge_functions
from rbffd.pipeline.start import start_of
from rbffd.space.base import ProblemTraits
from rbffd.space.on_surface import check_intrinsic

_TIME_SAMPLES = 5  # of an operator that changes with time

# Stability, measured by experiments/benchmarks/stability.py: collocation is safely stable on this side of each.
_LEAST_ISOTROPY = 0.1  # the least diffusion in any direction, over the most
# Speed × length / the least diffusion. The domain's length usually decides, so that refining keeps the method.
_MOST_PECLET, _MOST_PECLET_OF_A_SPACING = 30.0, 3.0
_THIN_LAYER = 0.15  # of the volume, in which a drift may be faster, as at an axis or a steep step of a coefficient


def traits_of(problem: Problem, nodes: Nodes) -> ProblemTraits:
    stages = {0.0: problem.operator} | {event.time: event.operator for event in problem.events if event.operator}
    operators = {start: blocks_of(operator) for start, operator in stages.items()}
    duration, start_values = problem.duration or 0.0, start_of(problem, nodes)
    samples = [
        linearised(blocks, start_values, poles_of(problem, nodes).samples, time)
        for start, blocks in operators.items()
        for time in np.linspace(start, duration, _TIME_SAMPLES if any_varies(blocks) and duration else 1)
    ]
    diagonals = [terms for blocks in samples for (row, column), terms in blocks.items() if row == column]
    characters = [character_of(terms, is_steady=not duration) for terms in diagonals]
    is_convective = any(_is_convective(each, nodes) for each in characters)
    has_waves = bool(duration) and any(map(_has_waves, samples))
    on_boundary = _boundary_operators(problem, nodes)
    data = [field_of(problem, "source"), *(value_of(problem, each) for each in conditions_of(problem))]
    traits = ProblemTraits(
        dimension=2 if nodes.sheet else nodes.dimension,
        order=max(sum(orders) for blocks in samples for terms in blocks.values() for orders in terms),
        is_degenerate=is_convective or has_waves or any(map(_is_anisotropic, characters)),
        is_convective=is_convective,
        has_waves=has_waves,
        has_obstacle=problem.obstacle is not None,
        is_steady=problem.duration is None,
        matrix_varies=any(map(any_varies, operators.values())) or any(each.varies_in_time for each in on_boundary),
        data_varies=any(field.varies_in_time for field in data if field),
        is_nonlinear=any(map(any_nonlinear, operators.values())) or any(map(is_nonlinear, on_boundary)),
        has_materials=nodes.regions is not None,
        form=Form(shape_of(problem.operator), _is_complex(problem, nodes, samples)),
    )
    if nodes.sheet:
        for terms in (terms for blocks in samples for terms in blocks.values()):
            check_intrinsic(terms)
        return traits._replace(is_on_surface=True)
    may_flow = is_at_rest(problem) and nodes.domain and not nodes.regions and nodes.dimension in (2, 3)
    if may_flow and traits.form.components > 1 and (pressure := pressure_of(samples[0])) is not None:
        return traits._replace(pressure=pressure, is_degenerate=False, is_convective=False)  # it has its own damping
    if traits.order != 2 or traits.form.components > 1 or not nodes.domain:
        return traits
    is_elliptic = not (is_convective or has_waves or traits.has_obstacle)
    allows_weak_form = is_elliptic and _allows_weak_form(problem, nodes, traits, characters)
    has_edges = allows_weak_form and nodes.dimension == 3 and not nodes.domain.is_convex
    return traits._replace(
        allows_weak_form=allows_weak_form,
        edges=edge_functions(problem, nodes, characters[0]) if has_edges else None,
        needs_weak_form=needs_weak_form(problem, nodes.domain),
        corners=corner_functions(problem, nodes, characters[0]) if is_elliptic and nodes.dimension == 2 else None,
    )


def needs_weak_form(problem: Problem, domain: Domain) -> bool:
    """Return whether it is one equation on a solid with fluxes, holes or bays, where collocation is not safe."""
    has_flux = any(isinstance(each, Robin | Condition) for each in conditions_of(problem))
    is_one = not (shape_of(problem.operator) or materials_of(problem))
    return domain.dimension == 3 and is_one and (has_flux or not domain.is_convex)


def _allows_weak_form(problem: Problem, nodes: Nodes, traits: ProblemTraits, characters: list[Character]) -> bool:
    """Return whether the weak form can hold it: one real elliptic equation, with values or normal fluxes given."""
    assert nodes.domain
    if nodes.dimension not in (2, 3) or traits.form != PLAIN or nodes.regions or len(poles_of(problem, nodes).indices):
        return False
    if min(each.principal.min() for each in characters) <= 0:
        return False
    if nodes.domain.is_convex and any_varies(blocks_of(problem.operator)):  # its matrix is dear to renew
        return False
    parts = conditions_by_part(problem.boundary, nodes)
    fluxes = {name: own[0] for name, own in parts.items() if own and not isinstance(own[0], Dirichlet)}
    if any(len(own) > 1 for own in parts.values()):
        return False
    try:
        blocks_of(problem.operator)[0, 0].terms(_one_more(nodes.points))
        return all(_gives_normal_slope(problem, nodes, name, condition) for name, condition in fluxes.items())
    except ValueError:
        return False


def _one_more(points: Array) -> Array:
    """Return the points with one repeated, at which data that are known at the nodes alone raise `ValueError`."""
    return np.vstack([points, points[:1]])


def _gives_normal_slope(problem: Problem, nodes: Nodes, name: str, condition: Imposed | Periodic) -> bool:
    if not isinstance(condition, Robin | Condition) or name not in nodes.normals:
        return False
    points, normals = _one_more(nodes.points[nodes.boundary[name]]), _one_more(nodes.normals[name])
    value_of(problem, condition).unchecked(points, 0.0, normals)
    (operator,) = row_of(condition, 0, 1, nodes.dimension).values()
    character = character_of(operator.terms(points, 0.0, normals), is_steady=False)
    return character.order == 1 and bool((character.drift * normals).sum(axis=1).all())


def _boundary_operators(problem: Problem, nodes: Nodes, name: str | None = None) -> list[Operator]:
    """Return the operators that the conditions apply, on one part or on all."""
    components = Form(shape_of(problem.operator)).components
    return [
        operator
        for part, conditions in conditions_by_part(problem.boundary, nodes).items()
        for each in conditions
        if isinstance(each, Robin | Condition) and name in (None, part)
        for component in components_of(each, components)
        for operator in row_of(each, component, components, nodes.dimension).values()
    ]


def _is_complex(problem: Problem, nodes: Nodes, samples: list[BlockTerms]) -> bool:
    """Return whether any coefficient or datum is complex at the start."""
    found = [value for blocks in samples for terms in blocks.values() for value in terms.values()]
    fields = [field_of(problem, name) for name in ("source", "initial", "guess", "obstacle")]
    with np.errstate(all="ignore"):
        found += [field.anywhere(nodes.points) for field in fields if field]
    for name, conditions in conditions_by_part(problem.boundary, nodes).items():
        points, normals = nodes.points[nodes.boundary[name]], nodes.normals.get(name)
        for each in (each for each in conditions if len(points) and not isinstance(each, Periodic)):
            found.append(value_of(problem, each).anywhere(points, 0.0, normals))
        for operator in _boundary_operators(problem, nodes, name) if len(points) and normals is not None else ():
            with suppress(ValueError):  # known only at the nodes that no other part takes
                found += operator.terms(points, 0.0, normals).values()
    atoms = [pair for entry in blocks_of(problem.operator).values() for pair in atoms_of(entry)]
    found += [value for coefficient, _ in atoms for value in coefficient.terms(nodes.points).values()]
    return any(each.dtype.kind == "c" for each in found) or any(atom.is_complex for _, atom in atoms)


def _has_waves(blocks: BlockTerms) -> bool:
    """Return whether some component lacks a smoothing term of its own that is of the system's highest order."""
    present = [sum(orders) for terms in blocks.values() for orders, value in terms.items() if value.any()]
    highest = max(present, default=0)
    if highest % 2:
        return highest > 1 or len(blocks) > 1
    for (row, column), terms in blocks.items():
        leading = np.sum([value for orders, value in terms.items() if sum(orders) == highest == max(orders)], axis=0)
        is_dispersive = (np.abs(leading.real) < _LEAST_ISOTROPY * np.abs(leading)).any()
        if row == column and highest and (is_dispersive or not leading.any()):
            return True
    return False


def _is_anisotropic(character: Character) -> bool:
    weakest, strongest = character.principal[:, 0], character.principal[:, -1]
    return character.order == 2 and bool((weakest < _LEAST_ISOTROPY * strongest).any())


def _is_convective(character: Character, nodes: Nodes) -> bool:
    if character.order > 2 or not character.drift.any():
        return False
    spacing = nearest(nodes.points, nodes.points, 2)[0][:, -1]
    diffusion, volumes = character.principal[:, 0], spacing**nodes.dimension
    is_fast = character.speed * np.ptp(nodes.points, axis=0).max() > _MOST_PECLET * diffusion
    is_unresolved = character.speed * spacing > _MOST_PECLET_OF_A_SPACING * diffusion
    return bool(is_unresolved.any() or volumes[is_fast].sum() > _THIN_LAYER * volumes.sum())
