"""A coefficient in divergence form is differentiated, so one that jumps, or is too steep for the nodes, is misread."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import membership
from nodegen.placement.scatter import probes
from rbffd.equations.blocks import blocks_of
from rbffd.equations.expansions import Expanded
from rbffd.equations.fields import Field
from rbffd.equations.notation import coefficient
from rbffd.equations.operators import along, differentiated_fields
from rbffd.equations.problem import Problem
from rbffd.equations.slopes import partial_derivative

# Acceptance, empirical.
_UNEXPLAINED = 0.05  # of the coefficient: a change between two points that its slopes at them do not show
_LEAST_JUMP = 1e-7  # of the coefficient
_PROBES = 10_000
_SUSPECTS = 200
_HALVINGS = 45
_BEYOND_HAIR = 1e-9


def misread_coefficients(problem: Problem, nodes: Nodes) -> Iterator[str]:
    """A sentence for the first."""
    operators = [problem.operator, *(event.operator for event in problem.events if event.operator)]
    entries = [entry for operator in operators for entry in blocks_of(operator).values()]
    fields = {id(field.given): field for entry in entries for field in differentiated_fields(entry, nodes.dimension)}
    if not fields:
        return
    starts, ends = _segments(nodes)
    is_within = _are_in_one_region(nodes, starts, ends)
    starts, ends = starts[is_within], ends[is_within]
    for field in fields.values():
        time = (problem.duration or 0.0) / 2
        misses = _unexplained(field, time, starts, ends)
        worst = np.argsort(-misses)[:_SUSPECTS]
        name = f"coefficient {coefficient(field)}"
        if (where := _jump(field, time, nodes, starts[worst], ends[worst])) is not None:
            yield (
                f"{name} jumps near {where.round(6)}, which its derivative does not show, so the flux is not conserved "
                "and the solution is wrong; give it as an rbffd.Piecewise, on a domain and not on nodes"
            )
            return
        if misses[worst[0]] > _UNEXPLAINED:
            yield f"the nodes do not resolve {name} near {starts[worst[0]].round(6)}; use more, or a smaller tol"
            return


def _are_in_one_region(nodes: Nodes, starts: Array, ends: Array, margin: float = 0.0) -> Array:
    """Whether no interface lies between them, or within this share of the domain's size of them."""
    if not (nodes.regions and nodes.domain):
        return np.ones(len(starts), dtype=bool)
    materials = nodes.regions.materials
    is_clear = np.all([np.abs(each.depth(starts)) >= margin * nodes.domain.size for each in materials], axis=0)
    return is_clear & (membership(materials, starts) == membership(materials, ends)).all(axis=1)


def _segments(nodes: Nodes) -> tuple[Array, Array]:
    """From each node to its nearest, and to points all over the domain."""
    others = nearest(nodes.points, nodes.points, nodes.dimension + 2)[1][:, 1:]
    starts, ends = nodes.points.repeat(others.shape[1], axis=0), nodes.points[others.ravel()]
    if nodes.domain is None:
        return starts, ends
    samples = probes(nodes.domain, _PROBES)
    return np.vstack([starts, nodes.points[nearest(nodes.points, samples, 1)[1][:, 0]]]), np.vstack([ends, samples])


def _unexplained(field: Field, time: float, starts: Array, ends: Array) -> Array:
    """(k,), the change along each segment less the trapezoid rule on its slopes, over the field's size.

    Or the same for its logarithm, if that is less: a large contrast is bridged by exponential growth.
    """
    function, dimension = partial(field.unchecked, time=time), starts.shape[1]
    both = np.vstack([starts, ends])
    with np.errstate(all="ignore"):
        slopes = np.column_stack([partial_derivative(function, both, along(dimension, k)) for k in range(dimension)])
        rise, last_rise = ((each * (ends - starts)).sum(axis=1) for each in np.split(slopes, 2))
        first, last = np.split(function(both), 2)
        sizes = np.maximum(np.maximum(np.abs(first), np.abs(last)), 0.1 * np.median(np.abs(first)) + 1e-300)
        of_logarithm = np.abs(np.log(last / first) - (rise / first + last_rise / last) / 2)
        return np.nan_to_num(np.fmin(np.abs(last - first - (rise + last_rise) / 2) / sizes, of_logarithm))


def _jump(field: Field, time: float, nodes: Nodes, starts: Array, ends: Array) -> Array | None:
    """Each segment is halved towards the greater change, until only a jump can be left."""
    with np.errstate(all="ignore"):
        size = np.abs(field.unchecked(starts, time)).max()
        for _ in range(_HALVINGS):
            middles = (starts + ends) / 2
            first, middle, last = (field.unchecked(each, time) for each in (starts, middles, ends))
            is_in_first = (np.abs(middle - first) > np.abs(last - middle))[:, None]
            starts, ends = np.where(is_in_first, starts, middles), np.where(is_in_first, middles, ends)
        function = Expanded(partial(field.unchecked, time=time), starts, 0)
        changes = np.nan_to_num(np.abs(function(ends) - function(starts)))
    changes *= _are_in_one_region(nodes, starts, ends, _BEYOND_HAIR)
    return starts[changes.argmax()] if changes.max() > _LEAST_JUMP * size else None
