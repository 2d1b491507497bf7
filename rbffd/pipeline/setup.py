"""From a problem and a method to nodes and a scheme."""

import numpy as np

import nodegen
from nodegen.domains import Box, Domain
from nodegen.nodes import Nodes
from nodegen.repulsion import nearest
from rbffd.equations.character import Character, character_of
from rbffd.equations.conditions import Robin
from rbffd.equations.fields import Field
from rbffd.equations.problem import Problem, conditions_of
from rbffd.errors import InputError
from rbffd.method import Method
from rbffd.pipeline.placement import place, with_layout
from rbffd.pipeline.scheme import Scheme, kind_for, resolve
from rbffd.space.base import Demands

_TIME_SAMPLES = 5  # of an operator that changes with time

# Stability, measured by experiments/stability.py: collocation is stable with room to spare on this side of each.
_LEAST_ISOTROPY = 0.1  # the least diffusion in any direction, over the most
# Speed × length / the least diffusion. The domain's length usually decides, so that refining keeps the method.
_MOST_PECLET, _MOST_PECLET_OF_A_SPACING = 30.0, 3.0


def set_up(problem: Problem, method: Method) -> tuple[Nodes, Scheme]:
    """The problem's own nodes, or else the method's layout on its domain; and the scheme for them."""
    domain = problem.domain
    if isinstance(domain, Domain):
        method = with_layout(domain, method)
        nodes = place(domain, method)
    else:
        nodes = domain if isinstance(domain, Nodes) else Nodes(np.asarray(domain))
    return scheme_for(problem, method, nodes)


def scheme_for(problem: Problem, method: Method, nodes: Nodes) -> tuple[Nodes, Scheme]:
    """The scheme for these nodes, and the nodes in the order that it needs."""
    domain = problem.domain
    kind = kind_for(method, is_product=nodes.axes is not None)
    if kind.needs_product_layout and nodes.axes is None:
        if nodes.dimension > 1 or not isinstance(domain, Box):
            raise InputError(f"space {kind.name!r} needs a product layout: a box with layout 'cartesian' or 'adapted'")
        nodes = nodegen.product([np.sort(nodes.points[:, 0])])
    return nodes, resolve(method, kind, demands_of(problem, nodes))


def demands_of(problem: Problem, nodes: Nodes) -> Demands:
    operators = [problem.operator, *(event.operator for event in problem.events if event.operator)]
    conditions = conditions_of(problem)
    coefficients = [field for each in conditions if isinstance(each, Robin) for field in (each.alpha, each.beta)]
    data = [problem.source, *(each.value for each in conditions)]

    def any_varies(fields: list) -> bool:
        return any(callable(field) and Field("", field).varies_in_time for field in fields)

    duration = problem.duration or 0.0
    starts = [0.0, *(event.time for event in problem.events if event.operator)]
    samples = [
        operator.terms(nodes.points, time)
        for start, operator in zip(starts, operators, strict=True)
        for time in np.linspace(start, duration, _TIME_SAMPLES if operator.varies_in_time and duration else 1)
    ]
    characters = [character_of(terms, is_steady=not duration) for terms in samples]
    is_convective = any(_is_convective(each, nodes) for each in characters)
    return Demands(
        dimension=nodes.dimension,
        order=max(sum(orders) for terms in samples for orders in terms),
        is_degenerate=is_convective or any(map(_is_anisotropic, characters)),
        is_convective=is_convective,
        has_free_boundary=problem.obstacle is not None,
        is_steady=problem.duration is None,
        matrix_varies=any(each.varies_in_time for each in operators) or any_varies(coefficients),
        data_varies=any_varies(data),
    )


def _is_anisotropic(character: Character) -> bool:
    weakest, strongest = character.principal[:, 0], character.principal[:, -1]
    return character.order == 2 and bool((weakest < _LEAST_ISOTROPY * strongest).any())


def _is_convective(character: Character, nodes: Nodes) -> bool:
    if character.order > 2 or not character.drift.any():
        return False
    spacing = nearest(nodes.points, nodes.points, 2)[0][:, -1]
    length = np.maximum(np.ptp(nodes.points, axis=0).max() / _MOST_PECLET, spacing / _MOST_PECLET_OF_A_SPACING)
    return bool((character.speed * length > character.principal[:, 0]).any())
