"""Checks of a problem before it is solved: whether it has one solution, and means what it was probably meant to.

Each check takes the assembly and yields a message for each fault. `problem_faults` runs them all.
"""

import inspect
import itertools
from collections.abc import Iterator

import numpy as np

from nodegen.arrays import Array, unit
from rbffd.accuracy.features import generic_time, steps_of
from rbffd.equations.blocks import blocks_of, linearised
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.materials import materials_read
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.notation import coefficient
from rbffd.equations.operators import Terms, atoms_of, differentiated_fields
from rbffd.equations.problem import conditions_of, field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.setup import own_nodes
from rbffd.pipeline.start import terms_at_start
from rbffd.space.nearest import Nearest

UNDIVIDED = (
    "a Piecewise has no nodes on its interfaces here, so it is only sampled, and errors of several percent are likely; "
    "it must be part of the Problem itself, on a domain"
)

_NEGLIGIBLE = 1e-6  # of the largest coefficient of its kind
_NAMES_OF_TIME = ("t", "time", "tau", "_", "_t")
_NAMES_OF_SOLUTION = ("u", "solution", "values")
_MOST_CONTRAST = 15  # measured: beyond it, the solution at a point of contact goes as a power of the distance under 1/3
_LEAST_REACH = 0.2  # measured: of a stencil's radius, on its short side; even random nodes give more
_PROBE, _DIRECTIONS = 1e-7, 72  # the radius of a circle around such a point, over the domain's size; and its samples


def problem_faults(assembly: Assembly) -> Iterator[str]:
    """Yield a message for each reason not to trust any solution of this problem on these nodes."""
    for check in (
        _time_taken_for_solution,
        _undeclared_time_dependence,
        _unsuitable_conditions,
        _one_sided_stencils,
        _nonlinear_interface_flux,
        _point_contact,
        _undivided_materials,
        _rough_coefficients,
    ):
        yield from check(assembly)


def _time_taken_for_solution(assembly: Assembly) -> Iterator[str]:
    """Find functions whose second argument, which is the time, is named as if it were the solution."""
    problem = assembly.problem
    fields = [("source", problem.source), ("obstacle", problem.obstacle)]
    for each in conditions_of(problem):
        fields += [("a boundary value", each.value)]
        fields += [("alpha", each.alpha), ("beta", each.beta)] if isinstance(each, Robin) else []
    for name, field in fields:
        if not callable(field) or isinstance(field, np.ufunc):
            continue
        parameters = [each for each in inspect.signature(field).parameters.values() if each.name != "normal"]
        for second in parameters[1:2]:
            is_required = second.default is second.empty and second.kind <= second.POSITIONAL_OR_KEYWORD
            is_suspect = second.name in _NAMES_OF_SOLUTION if problem.duration else second.name not in _NAMES_OF_TIME
            if is_required and is_suspect:
                yield f"{name} is given the time as its argument {second.name!r}, and not the solution; see Nonlinear"


def _undeclared_time_dependence(assembly: Assembly) -> Iterator[str]:
    """Find operators of the user's own whose matrix depends on the time, although they do not say so."""
    problem = assembly.problem
    if problem.duration is None:
        return
    for atom in (atom for operator in blocks_of(problem.operator).values() for _, atom in atoms_of(operator)):
        if atom.varies_in_time or isinstance(atom, Nonlinear):
            continue
        times = 0.0, generic_time(problem), problem.duration
        first, *later = (assembly.space.matrix(atom, assembly.rows.targets, time) for time in times)
        if any(abs(each - first).max() > _NEGLIGIBLE * abs(first).max() for each in later):
            yield f"the matrix of {atom} changes with time, but was taken at time 0; set its varies_in_time"


def _unsuitable_conditions(assembly: Assembly) -> Iterator[str]:
    """Find stencils or boundary conditions that do not suit the order and the type of the equation."""
    traits, blocks = assembly.scheme.traits, terms_at_start(assembly.problem, assembly.nodes)
    order = max(_leading_order(assembly, terms) for terms in blocks.values())
    if stagnation := assembly.scheme.discretization.stagnation(order):
        yield stagnation
    if order > 2 and assembly.form.width == 1:
        if order > 5 and _open_parts(assembly):
            yield f"an operator of order {order} needs more conditions than the two that a boundary part can have"
        elif lacking := _parts_with_fewer(assembly, order // 2):
            yield f"an operator of order {order} needs more than one condition on boundary part {lacking[0]!r}"
        return
    if traits.order <= 2:
        yield from _too_many_conditions(assembly)
    for component in range(assembly.form.components):
        character = character_of(blocks[component, component], is_steady=traits.is_steady)
        if character.order > 2 or component == traits.pressure:
            continue
        if character.principal.min() >= -_NEGLIGIBLE * np.abs(character.principal).max():
            yield from _missing_conditions(assembly, character, component)
        elif traits.is_steady:
            yield "the operator is not elliptic everywhere, so boundary conditions may not determine the solution"
        else:
            yield "the operator diffuses backwards in some place or direction, which makes the problem ill-posed"
    if assembly.form.width > 1 and order >= 2 and not traits.is_steady:  # such as waves, which do not diffuse
        for name in _parts_with_fewer(assembly, 1):
            yield f"boundary part {name!r} has no condition, so the solution is not determined"


def _leading_order(assembly: Assembly, terms: Terms) -> int:
    """Return the order of the term that is largest over a few spacings. A higher one is only a hyperviscosity."""
    nodes = assembly.nodes
    length = 3 * np.ptp(nodes.points, axis=0).max() / len(nodes) ** (1 / nodes.dimension)
    return sum(max(terms, key=lambda orders: np.abs(terms[orders]).max() / length ** sum(orders)))


def _open_parts(assembly: Assembly) -> dict[str, Array]:
    """Return the nodes of each boundary part that is not periodic."""
    return {name: part for name, part in assembly.nodes.boundary.items() if not assembly.rows.is_periodic(name)}


def _parts_with_fewer(assembly: Assembly, needed: int) -> list[str]:
    """Return the parts on most of whose nodes all components together have fewer conditions than are needed."""
    counts = assembly.rows.counts.sum(axis=1)
    return [name for name, part in _open_parts(assembly).items() if (counts[part] < needed).sum() > len(part) / 2]


def _too_many_conditions(assembly: Assembly) -> Iterator[str]:
    counts, components = assembly.rows.counts.sum(axis=1), assembly.form.components
    if assembly.nodes.dimension == 1 and assembly.problem.duration is None and counts.sum() <= 2 * components:
        return  # a steady equation on a line may have all its conditions at one end
    for name in [name for name, part in _open_parts(assembly).items() if (counts[part] > components).any()][:1]:
        yield f"boundary part {name!r} has more conditions than an equation of second order can meet"


def _missing_conditions(assembly: Assembly, character: Character, component: int) -> Iterator[str]:
    """Find the parts without a condition across which the equation diffuses, or flows in."""
    nodes, has_condition = assembly.nodes, assembly.rows.counts[:, component] > 0
    if character.order and not (nodes.boundary or nodes.sheet) and (character.principal[:, 0] > 0).all():
        yield "these nodes have no boundary, so the solution is not determined; label them, and give a condition"
    if assembly.rows.counts.max(initial=0) > 1 and assembly.form.shape:  # one component may have another's
        return
    for name in (name for name in _open_parts(assembly) if name in nodes.normals):
        is_free = ~has_condition[nodes.boundary[name]]
        free, normals = nodes.boundary[name][is_free], np.asarray(nodes.normals[name])[is_free]
        across = np.einsum("ni,nij,nj->n", normals, character.diffusion[free], normals)
        diffuses = across > _NEGLIGIBLE * character.principal.max()
        flows_in = (normals * character.drift[free]).sum(axis=1) > _NEGLIGIBLE * character.speed.max()
        if assembly.problem.duration is None and not character.principal.any():  # then the flow has no direction
            flows_in &= not has_condition.any()
        corners = 2 * (nodes.dimension > 1)
        if (diffuses | flows_in).sum() > max(len(free) / 10, corners):
            how = "diffuses across" if diffuses.any() else "flows in through"
            lack = f"no condition for component {component}" if assembly.form.shape else "no condition"
            yield f"boundary part {name!r} has {lack}, but the equation {how} it, so the solution is not determined"


def _one_sided_stencils(assembly: Assembly) -> Iterator[str]:
    """Find a node among the user's own whose stencil reaches nothing on one side, although stencils there reach it."""
    nodes, space = assembly.nodes, assembly.space
    is_own = own_nodes(assembly.problem) is not None or callable(assembly.method.layout)
    if not (is_own and isinstance(space, Nearest)) or nodes.sheet or space.copies:
        return
    stencils = space.neighbours(nodes.points)
    offsets = space.points[stencils] - nodes.points[:, None]
    outward = np.zeros(space.points.shape)
    outward[nodes.interior] = unit(-offsets[nodes.interior].mean(axis=1))
    reach = np.einsum("nki,ni->nk", offsets, outward[: len(nodes)]).max(axis=1)
    reached_from = np.zeros(len(space.points))
    np.maximum.at(reached_from, stencils, -np.einsum("nki,nki->nk", offsets, outward[stencils]))
    radius = np.linalg.norm(offsets, axis=2).max(axis=1)
    is_cut_off = (reach < _LEAST_REACH * radius) & (reached_from[: len(nodes)] > radius)
    if is_cut_off.any():
        yield (
            f"the spacing of the nodes jumps near {nodes.points[is_cut_off.argmax()].round(6)}, so stencils there see "
            "only the fine side and the solution may be far off; grade the spacing, as nodegen.smooth does"
        )


def _nonlinear_interface_flux(assembly: Assembly) -> Iterator[str]:
    """Find a nonlinear term with a second derivative, in an operator that differs between the materials."""
    if not assembly.nodes.regions:
        return
    blocks, point = blocks_of(assembly.problem.operator), assembly.nodes.points[:1]
    arguments = [
        operator
        for (_, column), entry in blocks.items()
        for _, atom in atoms_of(entry)
        if isinstance(atom, Nonlinear)
        for argument in Pointwise(atom, column, assembly.form.components).arguments
        for operator in argument.values()
    ]
    if any(sum(orders) >= 2 for operator in arguments for orders in operator.terms(point)):
        with materials_read() as read, np.errstate(all="ignore"):
            linearised(blocks, None, point, 0.0)
        if read:
            yield (
                "a nonlinear term holds second derivatives, but only linear terms count in the flux between materials, "
                "so the solution may be far off"
            )


def _point_contact(assembly: Assembly) -> Iterator[str]:
    """Find a corner around which the conductivity is twice high and twice low, as on a chessboard."""
    nodes, regions = assembly.nodes, assembly.nodes.regions
    if not (regions and nodes.domain):
        return
    corners = nodes.points[np.intersect1d(regions.twins[~regions.is_smooth], nodes.interior)]
    angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.37) / _DIRECTIONS
    for plane in itertools.combinations(np.eye(nodes.dimension), 2) if len(corners) else ():
        circle = _PROBE * nodes.domain.size * (np.outer(np.cos(angles), plane[0]) + np.outer(np.sin(angles), plane[1]))
        around = (corners[:, None] + circle).reshape(-1, nodes.dimension)
        for (row, column), terms in linearised(blocks_of(assembly.problem.operator), None, around, 0.0).items():
            sizes = np.abs(character_of(terms, is_steady=False).principal).max(axis=1).reshape(len(corners), -1)
            is_good = sizes > _MOST_CONTRAST * sizes.min(axis=1, keepdims=True)
            is_contact = (is_good != np.roll(is_good, 1, axis=1)).sum(axis=1) > 2
            if row == column and is_contact.any():
                yield (
                    f"two good conductors touch only at {corners[is_contact.argmax()].round(6)}, and no nodes can "
                    "resolve the flux through that; give the contact a width, or leave a gap"
                )
                return


def _undivided_materials(assembly: Assembly) -> Iterator[str]:
    """Find a `Piecewise` on nodes that the user gave, which do not follow its interfaces."""
    nodes, problem = assembly.nodes, assembly.problem
    if nodes.regions or problem.domain is nodes.domain:
        return
    with materials_read() as read, np.errstate(all="ignore"):
        terms_at_start(problem, nodes)
        for field in filter(None, (field_of(problem, name) for name in ("source", "initial"))):
            field.anywhere(nodes.points)
    if read:
        yield UNDIVIDED


def _rough_coefficients(assembly: Assembly) -> Iterator[str]:
    """Find a coefficient that is differentiated, as in divergence form, but jumps or is too steep for the nodes."""
    problem, nodes = assembly.problem, assembly.nodes
    operators = [problem.operator, *(event.operator for event in problem.events if event.operator)]
    entries = [entry for operator in operators for entry in blocks_of(operator).values()]
    fields = {id(field.given): field for entry in entries for field in differentiated_fields(entry, nodes.dimension)}
    for field in fields.values():
        jump, steep = steps_of(field, nodes, generic_time(problem))
        name = f"coefficient {coefficient(field)}"
        if jump is not None:
            yield (
                f"{name} jumps near {jump.round(6)}, which its derivative does not show, so the flux is not conserved "
                "and the solution is wrong; give it as an rbffd.Piecewise, on a domain and not on nodes"
            )
        elif steep is not None:
            yield f"the nodes do not resolve {name} near {steep.round(6)}; use more, or a smaller tol"
