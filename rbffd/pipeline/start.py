"""The values from which a solve starts, and the operator's coefficients there."""

import numpy as np

from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import BlockTerms, any_nonlinear, blocks_of, components_of, linearised, shape_of
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import Field
from rbffd.equations.problem import Problem, field_of, value_of
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.pipeline.poles import poles_of


def start_of(problem: Problem, nodes: Nodes) -> Field:
    """Return the initial values or the guess, or else the mean of each component's Dirichlet values."""
    if given := field_of(problem, "initial") or field_of(problem, "guess"):
        return given
    shape = shape_of(problem.operator)
    means: list[list[complex]] = [[] for _ in range(shape[0] if shape else 1)]
    for name, conditions in conditions_by_part(problem.boundary, nodes).items():
        points = nodes.points[nodes.boundary[name]]
        for each in (each for each in conditions if isinstance(each, Dirichlet) and len(points)):
            values = value_of(problem, each).anywhere(points, 0.0, nodes.normals.get(name))
            for component in components_of(each, len(means)):
                means[component].append((values[:, component] if values.ndim > 1 else values).mean())
    return Field("guess", np.array([np.mean(each or 0.0) for each in means]).reshape(shape), shape)


def terms_at_start(problem: Problem, nodes: Nodes, time: float = 0.0) -> BlockTerms:
    """Return the coefficients of each entry of the operator at the nodes, linearised around the start."""
    blocks = blocks_of(problem.operator)
    around = start_of(problem, nodes) if any_nonlinear(blocks) else None
    return linearised(blocks, around, poles_of(problem, nodes).samples, time)
