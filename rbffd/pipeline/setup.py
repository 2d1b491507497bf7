"""The choice of the nodes and the scheme for a problem and a method."""

from collections.abc import Mapping

import numpy as np

import nodegen
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.shapes import Box
from nodegen.placement.surfaces import Surface, cloud_of
from rbffd.equations.blocks import shape_of
from rbffd.equations.conditions import Periodic, every_condition, listed
from rbffd.equations.problem import Problem, materials_of
from rbffd.errors import InputError
from rbffd.method import Method, filled_in
from rbffd.pipeline.placement import place, with_layout
from rbffd.pipeline.scheme import Scheme, kind_for, resolve
from rbffd.pipeline.traits import needs_weak_form, traits_of
from rbffd.space.scattered import ScatteredStencils


def set_up(problem: Problem, method: Method) -> tuple[Nodes, Scheme]:
    """Return the problem's own nodes, or else the method's layout on its domain, and the scheme for them."""
    method = with_space(problem, method)
    if isinstance(problem.domain, Domain):
        method = with_layout(problem.domain, method)
    return scheme_for(problem, method, nodes_for(problem, method))


def own_nodes(problem: Problem) -> Nodes | None:
    """Return the nodes that the problem brings, which cannot be placed anew, or None if it has a domain."""
    domain = problem.domain
    if isinstance(domain, Domain | Surface):
        return cloud_of(domain) if isinstance(domain, Surface) else None
    return domain if isinstance(domain, Nodes) else Nodes(np.asarray(domain))


def nodes_for(problem: Problem, method: Method) -> Nodes:
    """Return the problem's nodes, for a method whose layout is chosen already."""
    domain = problem.domain
    if isinstance(domain, Domain):
        return place(domain, method, is_weak=needs_weak_form(problem, domain), materials=materials_of(problem))
    if isinstance(domain, Surface):
        return domain.nodes(method.nodes or ScatteredStencils.default_nodes(2))
    nodes = own_nodes(problem)
    assert nodes is not None
    return nodes


def with_space(problem: Problem, method: Method) -> Method:
    """Return the method with scattered stencils if materials, a surface or the conditions need them."""
    if materials_of(problem) or isinstance(problem.domain, Surface):
        is_usual = method.space in ("auto", ScatteredStencils.name) and method.layout in ("auto", "smooth")
        if not is_usual:
            raise InputError("materials and surfaces need space 'scattered' and layout 'smooth'; leave both out")
        return filled_in(method, space=ScatteredStencils.name, layout="smooth")
    parts = problem.boundary.values() if isinstance(problem.boundary, Mapping) else [problem.boundary]
    has_pairs = not shape_of(problem.operator) and any(len(listed(own)) > 1 for own in parts)
    if method.space == "auto" and (has_pairs or Periodic() in every_condition(problem.boundary)):
        return filled_in(method, space=ScatteredStencils.name)
    return method


def scheme_for(problem: Problem, method: Method, nodes: Nodes) -> tuple[Nodes, Scheme]:
    """Return the nodes in the order that the scheme needs, and the scheme for them."""
    domain = problem.domain
    kind = kind_for(method, is_product=nodes.axes is not None)
    if kind.needs_product_layout and nodes.axes is None:
        if nodes.dimension > 1 or not isinstance(domain, Box):
            raise InputError(f"space {kind.name!r} needs a product layout: a box with layout 'cartesian' or 'adapted'")
        nodes = nodegen.product([np.sort(nodes.points[:, 0])])
    return nodes, resolve(method, kind, traits_of(problem, nodes))
