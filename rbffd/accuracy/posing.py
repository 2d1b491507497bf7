"""Problems that plainly have no one solution, or that were probably not meant as they are written."""

import inspect
from collections.abc import Iterator

import numpy as np

from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.problem import conditions_of
from rbffd.pipeline.assembly import Assembly

_NEGLIGIBLE = 1e-6  # of the largest coefficient of its kind
_NAMES_OF_TIME = ("t", "time", "tau", "_", "_t")
_NAMES_OF_SOLUTION = ("u", "solution", "values")


def doubts(assembly: Assembly) -> Iterator[str]:
    """A sentence for each."""
    problem, nodes = assembly.problem, assembly.nodes
    terms = problem.operator.terms(nodes.points, 0.0)
    character = character_of(terms, is_steady=problem.duration is None)
    yield from _misread_functions(assembly)
    if character.order > 2:
        # A term of higher order that matters only on the scale of the spacing is a hyperviscosity.
        length = np.ptp(nodes.points, axis=0).max() / len(nodes) ** (1 / nodes.dimension)
        sizes = [(sum(orders), np.abs(value).max() / (3 * length) ** sum(orders)) for orders, value in terms.items()]
        if max(sizes, key=lambda each: each[1])[0] > 2 and nodes.boundary:
            yield f"an operator of order {character.order} needs more than one condition on each boundary part"
        return
    if (character.principal[:, 0] < -_NEGLIGIBLE * np.abs(character.principal).max()).any():
        if problem.duration is None:
            yield "the operator is not elliptic everywhere, so boundary conditions may not determine the solution"
        else:
            yield "the operator diffuses backwards in some place or direction, which makes the problem ill-posed"
    else:
        yield from _missing_conditions(assembly, character)


def _missing_conditions(assembly: Assembly, character: Character) -> Iterator[str]:
    """A part needs a condition if the equation diffuses across it, or draws on values beyond it."""
    nodes, rows = assembly.nodes, assembly.rows
    if character.order and not nodes.boundary and (character.principal[:, 0] > 0).all():
        yield "these nodes have no boundary, so the solution is not determined; label them, and give a condition"
    for name, normals in nodes.normals.items():
        is_free = ~rows.has_condition[nodes.boundary[name]]
        free, normals = nodes.boundary[name][is_free], np.asarray(normals)[is_free]
        across = np.einsum("ni,nij,nj->n", normals, character.diffusion[free], normals)
        outward = (normals * character.drift[free]).sum(axis=1)
        diffuses = across > _NEGLIGIBLE * character.principal.max()
        flows_in = outward > _NEGLIGIBLE * character.speed.max()
        if assembly.problem.duration is None and not character.principal.any():  # then the flow has no direction
            flows_in &= not rows.has_condition.any()
        if (diffuses | flows_in).sum() > len(free) / 10 and (diffuses | flows_in).sum() > 2 * (nodes.dimension > 1):
            how = "diffuses across" if diffuses.any() else "flows in through"
            yield f"boundary part {name!r} has no condition, but the equation {how} it, which leaves the solution open"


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
        is_doubtful = (
            second.name not in _NAMES_OF_TIME if problem.duration is None else second.name in _NAMES_OF_SOLUTION
        )
        if is_doubtful and second.kind <= second.POSITIONAL_OR_KEYWORD:
            yield f"{name} is given the time as its argument {second.name!r}, and not the solution"
