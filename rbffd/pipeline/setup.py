"""From a problem and a method to nodes and a scheme."""

import numpy as np

import nodegen
from nodegen.domains import Box, Domain
from nodegen.nodes import Nodes
from rbffd.equations.conditions import Robin
from rbffd.equations.fields import Field
from rbffd.equations.problem import Problem, conditions_of
from rbffd.errors import InputError
from rbffd.method import Method, filled_in
from rbffd.pipeline.scheme import Scheme, resolve
from rbffd.space.base import Demands
from rbffd.space.choice import discretization_for

_ADAPTED_WIDTH = 0.5  # of each side: a mild crowding at the centre, since nothing says where nodes are needed


def set_up(problem: Problem, method: Method) -> tuple[Nodes, Scheme]:
    """The problem's own nodes, or else the method's layout on its domain; and the scheme for them."""
    domain = problem.domain
    if isinstance(domain, Domain):
        kind = discretization_for(method.space, is_product=False)
        count = method.nodes or kind.default_nodes(domain.dimension)
        kind.check_size(count)
        if method.layout == "auto":
            method = filled_in(method, layout="cartesian" if kind.needs_product_layout else "smooth")
        nodes = _place(domain, method, count)
    else:
        nodes = domain if isinstance(domain, Nodes) else Nodes(np.asarray(domain))
    kind = discretization_for(method.space, is_product=nodes.axes is not None)
    if kind.needs_product_layout and nodes.axes is None:
        if nodes.dimension > 1 or not isinstance(domain, Box):
            raise InputError(f"space {kind.name!r} needs a product layout: a box with layout 'cartesian' or 'adapted'")
        nodes = nodegen.product([np.sort(nodes.points[:, 0])])
    return nodes, resolve(method, kind, demands_of(problem, nodes))


def _place(domain: Domain, method: Method, count: int) -> Nodes:
    if callable(method.layout):
        return method.layout(domain, count)
    if method.layout == "adapted":
        return nodegen.adapted(domain, count=count, centre=(domain.lower + domain.upper) / 2, width=_ADAPTED_WIDTH)
    return getattr(nodegen, method.layout)(domain, count=count)


def demands_of(problem: Problem, nodes: Nodes) -> Demands:
    operators = [problem.operator, *(event.operator for event in problem.events if event.operator)]
    conditions = conditions_of(problem)
    coefficients = [field for each in conditions if isinstance(each, Robin) for field in (each.alpha, each.beta)]
    data = [problem.source, *(each.value for each in conditions)]

    def any_varies(fields: list) -> bool:
        return any(callable(field) and Field("", field).varies_in_time for field in fields)

    return Demands(
        dimension=nodes.dimension,
        order=max(map(sum, problem.operator.terms(nodes.points, 0.0))),
        has_free_boundary=problem.obstacle is not None,
        is_steady=problem.duration is None,
        matrix_varies=any(each.varies_in_time for each in operators) or any_varies(coefficients),
        data_varies=any_varies(data),
    )
