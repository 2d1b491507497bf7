"""Problems that plainly have no one solution, or that were probably not meant as they are written."""

import inspect
from collections.abc import Iterator

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.blocks import blocks_of
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.nonlinear import Nonlinear
from rbffd.equations.operators import Terms, atoms_of
from rbffd.equations.problem import conditions_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.start import terms_at_start

_NEGLIGIBLE = 1e-6  # of the largest coefficient of its kind
_SHARES_OF_DURATION = (0.0, 0.382, 1.0)  # the second is no simple fraction, which a period might divide
_NAMES_OF_TIME = ("t", "time", "tau", "_", "_t")
_NAMES_OF_SOLUTION = ("u", "solution", "values")


def ill_posedness(assembly: Assembly) -> Iterator[str]:
    """A sentence for each."""
    yield from _misread_functions(assembly)
    yield from _frozen_terms(assembly)
    blocks = terms_at_start(assembly.problem, assembly.nodes)
    order = max(_leading_order(assembly, terms) for terms in blocks.values())
    if stagnation := assembly.scheme.discretization.stagnation(order):
        yield stagnation
    has_several = assembly.form.width > 1
    if order > 2 and not has_several:
        yield from _too_few_conditions(assembly, order)
        return
    if assembly.scheme.traits.order <= 2:
        yield from _too_many_conditions(assembly)
    for component in range(assembly.form.components):
        character = character_of(blocks[component, component], is_steady=assembly.problem.duration is None)
        if character.order <= 2 and component != assembly.scheme.traits.pressure:
            yield from _of_one_component(assembly, character, component)
    if has_several and order >= 2 and assembly.problem.duration is not None:  # such as waves, which do not diffuse
        yield from (
            f"boundary part {name!r} has no condition, which leaves the solution open" for name in _lacking(assembly, 1)
        )


def _leading_order(assembly: Assembly, terms: Terms) -> int:
    """A term of higher order that matters only on the scale of the spacing is a hyperviscosity."""
    nodes = assembly.nodes
    length = np.ptp(nodes.points, axis=0).max() / len(nodes) ** (1 / nodes.dimension)
    sizes = [(sum(orders), np.abs(value).max() / (3 * length) ** sum(orders)) for orders, value in terms.items()]
    return max(sizes, key=lambda each: each[1])[0]


def _too_few_conditions(assembly: Assembly, order: int) -> Iterator[str]:
    if order > 5 and _open_parts(assembly):
        yield f"an operator of order {order} needs more conditions than the two that a boundary part can have"
    elif lacking := _lacking(assembly, order // 2):
        yield f"an operator of order {order} needs more than one condition on boundary part {lacking[0]!r}"


def _too_many_conditions(assembly: Assembly) -> Iterator[str]:
    """A steady equation on a line may have all its conditions at one end."""
    counts, components = assembly.rows.counts.sum(axis=1), assembly.form.components
    if assembly.nodes.dimension == 1 and assembly.problem.duration is None and counts.sum() <= 2 * components:
        return
    for name, part in _open_parts(assembly).items():
        if (counts[part] > components).any():
            yield f"boundary part {name!r} has more conditions than an equation of second order can meet"
            return


def _frozen_terms(assembly: Assembly) -> Iterator[str]:
    """Operators of the user's whose matrix depends on the time, although they do not say so."""
    problem, space = assembly.problem, assembly.space
    atoms = [atom for operator in blocks_of(problem.operator).values() for _, atom in atoms_of(operator)]
    for atom in atoms if problem.duration else ():
        if atom.varies_in_time or isinstance(atom, Nonlinear):
            continue
        times = (share * (problem.duration or 0) for share in _SHARES_OF_DURATION)
        first, *later = (space.matrix(atom, assembly.rows.targets, time) for time in times)
        if any(abs(each - first).max() > _NEGLIGIBLE * abs(first).max() for each in later):
            yield f"the matrix of {atom} changes with time, but was taken at time 0; set its varies_in_time"


def _lacking(assembly: Assembly, needed: int) -> list[str]:
    """The parts on most of whose nodes all components together have fewer conditions."""
    counts = assembly.rows.counts.sum(axis=1)
    return [name for name, part in _open_parts(assembly).items() if (counts[part] < needed).sum() > len(part) / 2]


def _open_parts(assembly: Assembly) -> dict[str, Array]:
    return {name: part for name, part in assembly.nodes.boundary.items() if not assembly.rows.is_periodic(name)}


def _of_one_component(assembly: Assembly, character: Character, component: int) -> Iterator[str]:
    if not (character.principal[:, 0] < -_NEGLIGIBLE * np.abs(character.principal).max()).any():
        yield from _missing_conditions(assembly, character, component)
    elif assembly.problem.duration is None:
        yield "the operator is not elliptic everywhere, so boundary conditions may not determine the solution"
    else:
        yield "the operator diffuses backwards in some place or direction, which makes the problem ill-posed"


def _missing_conditions(assembly: Assembly, character: Character, component: int) -> Iterator[str]:
    """A part needs a condition if the equation diffuses across it, or draws on values beyond it."""
    nodes, has_condition = assembly.nodes, assembly.rows.counts[:, component] > 0
    if character.order and not (nodes.boundary or nodes.sheet) and (character.principal[:, 0] > 0).all():
        yield "these nodes have no boundary, so the solution is not determined; label them, and give a condition"
    if assembly.rows.counts.max(initial=0) > 1 and assembly.form.shape:  # one component may have another's
        return
    for name in (name for name in _open_parts(assembly) if name in nodes.normals):
        is_free = ~has_condition[nodes.boundary[name]]
        free, normals = nodes.boundary[name][is_free], np.asarray(nodes.normals[name])[is_free]
        across = np.einsum("ni,nij,nj->n", normals, character.diffusion[free], normals)
        outward = (normals * character.drift[free]).sum(axis=1)
        diffuses = across > _NEGLIGIBLE * character.principal.max()
        flows_in = outward > _NEGLIGIBLE * character.speed.max()
        if assembly.problem.duration is None and not character.principal.any():  # then the flow has no direction
            flows_in &= not has_condition.any()
        if (diffuses | flows_in).sum() > len(free) / 10 and (diffuses | flows_in).sum() > 2 * (nodes.dimension > 1):
            how = "diffuses across" if diffuses.any() else "flows in through"
            lack = f"no condition for component {component}" if assembly.form.shape else "no condition"
            yield f"boundary part {name!r} has {lack}, but the equation {how} it, which leaves the solution open"


def _misread_functions(assembly: Assembly) -> Iterator[str]:
    """A function's second argument is the time, though a user may hope that it is the solution."""
    problem = assembly.problem
    conditions = conditions_of(problem)
    fields = [("source", problem.source), ("obstacle", problem.obstacle)]
    fields += [("a boundary value", each.value) for each in conditions]
    fields += [
        ("alpha or beta", field) for each in conditions if isinstance(each, Robin) for field in (each.alpha, each.beta)
    ]
    for name, field in fields:
        if not callable(field) or isinstance(field, np.ufunc):
            continue
        parameters = [each for each in inspect.signature(field).parameters.values() if each.name != "normal"]
        if len(parameters) < 2 or parameters[1].default is not inspect.Parameter.empty:
            continue
        second = parameters[1]
        is_suspect = (
            second.name not in _NAMES_OF_TIME if problem.duration is None else second.name in _NAMES_OF_SOLUTION
        )
        if is_suspect and second.kind <= second.POSITIONAL_OR_KEYWORD:
            yield f"{name} is given the time as its argument {second.name!r}, and not the solution; see Nonlinear"
