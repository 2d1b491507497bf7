"""From a problem and a method to nodes and a scheme."""

from collections.abc import Mapping

import numpy as np

import nodegen
from nodegen.domains import Box, Domain
from nodegen.nodes import Nodes
from rbffd.equations.blocks import (
    shape_of,
)
from rbffd.equations.conditions import Periodic, every_condition, listed
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.method import Method, filled_in
from rbffd.pipeline.demands import demands_of, needs_weak_form
from rbffd.pipeline.placement import place, with_layout
from rbffd.pipeline.scheme import Scheme, kind_for, resolve
from rbffd.space.scattered import ScatteredStencils


def set_up(problem: Problem, method: Method) -> tuple[Nodes, Scheme]:
    """The problem's own nodes, or else the method's layout on its domain; and the scheme for them."""
    domain = problem.domain
    method = with_space(problem, method)
    if isinstance(domain, Domain):
        method = with_layout(domain, method)
        nodes = place(domain, method, is_weak=needs_weak_form(problem, domain))
    else:
        nodes = domain if isinstance(domain, Nodes) else Nodes(np.asarray(domain))
    return scheme_for(problem, method, nodes)


def with_space(problem: Problem, method: Method) -> Method:
    """Scattered stencils, even on a product layout, for conditions that need them."""
    parts = problem.boundary.values() if isinstance(problem.boundary, Mapping) else [problem.boundary]
    has_pairs = not shape_of(problem.operator) and any(len(listed(own)) > 1 for own in parts)
    if method.space == "auto" and (has_pairs or Periodic() in every_condition(problem.boundary)):
        return filled_in(method, space=ScatteredStencils.name)
    return method


def scheme_for(problem: Problem, method: Method, nodes: Nodes) -> tuple[Nodes, Scheme]:
    """The scheme for these nodes, and the nodes in the order that it needs."""
    domain = problem.domain
    kind = kind_for(method, is_product=nodes.axes is not None)
    if kind.needs_product_layout and nodes.axes is None:
        if nodes.dimension > 1 or not isinstance(domain, Box):
            raise InputError(f"space {kind.name!r} needs a product layout: a box with layout 'cartesian' or 'adapted'")
        nodes = nodegen.product([np.sort(nodes.points[:, 0])])
    return nodes, resolve(method, kind, demands_of(problem, nodes))
