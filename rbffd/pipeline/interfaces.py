"""The conditions between materials: the value and the flux are continuous.

Each point of an interface has a twin node in each material. One twin leads and holds the PDE, and the others take its
value. Where the interface is smooth, each twin also has a ghost node. The row of the leader's ghost holds the balance
of the fluxes, and that of the other's says that both twins change at the same rate.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import Blocks, blocks_of, component_count, linearised
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Condition
from rbffd.equations.fields import Field, FieldLike
from rbffd.equations.materials import materials_read
from rbffd.equations.operators import Operator, as_operator, flux_of, normal_derivative
from rbffd.equations.problem import Problem, field_of, is_at_rest
from rbffd.errors import InputError
from rbffd.space.base import into_rows


class Term(NamedTuple):
    """One side of a condition, which is taken at some `nodes` and added to some `rows` of a component."""

    condition: Condition
    rows: Array
    nodes: Array
    normals: Array | None = None


def interface_terms(problem: Problem, nodes: Nodes, ghost_rows: Callable[[Array], Array]) -> Iterator[Term]:
    """Yield the terms of all conditions between materials.

    ghost_rows: gives ghosts to some nodes where there is room, and returns their rows, or -1.
    """
    regions, blocks = nodes.regions, blocks_of(problem.operator)
    assert regions
    if any(event.operator for event in problem.events):
        raise InputError("events cannot change the operator of a problem with materials; let its values depend on t")
    is_inner = np.isin(regions.twins, nodes.interior)  # on the boundary, its conditions serve
    twins, places, normals, is_smooth = (
        each[is_inner] for each in (regions.twins, regions.places, regions.normals, regions.is_smooth)
    )
    if len(twins) == 0:
        return
    count, source = component_count(blocks), field_of(problem, "source")
    strengths = _second_order_sizes(blocks, nodes.points[twins])

    # The best conductor leads, since it sets the value and the others the flux; and of equals, the widest.
    order = np.lexsort((-np.sum(list(strengths.values()), axis=0), places))
    twins, places, normals, is_smooth = twins[order], places[order], normals[order], is_smooth[order]
    first = np.searchsorted(places, places)
    leaders, follows = twins[first], first != np.arange(len(twins))
    ghosts = np.full(len(twins), -1)
    ghosts[is_smooth] = ghost_rows(twins[is_smooth])

    for component in range(count):
        yield Term(Condition(1, component=component), twins[follows], twins[follows])  # type: ignore[arg-type]
        yield Term(Condition(-1, component=component), twins[follows], leaders[follows])  # type: ignore[arg-type]
        diffusing = [row for row in (component, *range(count)) if np.any(strengths.get((row, component), 0))]
        if not diffusing:
            continue
        equation = [blocks.get((diffusing[0], column), as_operator(0)) for column in range(count)]
        fluxes = [_flux(entry, nodes) for entry in equation]
        fluxes[component] = fluxes[component] or normal_derivative
        balance = Condition([each or 0 for each in fluxes], component=component)
        rows = np.where(ghosts >= 0, ghosts, twins)[first]
        yield Term(balance, rows[is_smooth], twins[is_smooth], normals[is_smooth])
        has_row = follows & (ghosts >= 0)
        for sign, at in ((1, twins), (-1, leaders))[: 1 if is_at_rest(problem) else 2]:
            value = _signed_component(source, diffusing[0], -sign)
            rate = Condition([sign * each for each in equation], value, component=component)
            yield Term(rate, ghosts[has_row], at[has_row])


def joined(problem: Problem, nodes: Nodes, values: Array) -> Array:
    """Return nodal values with twins at their mean, which is weighted by heat capacity and so keeps the heat."""
    regions, blocks = nodes.regions, blocks_of(problem.operator)
    if not regions or len(regions.twins) == 0:
        return values
    points, capacities = nodes.points[regions.twins], np.ones(len(regions.twins))
    if len(blocks) == 1 and (flux := _flux(blocks[0, 0], nodes)):
        conductivities = character_of(flux.terms(points, 0.0, regions.normals), is_steady=False).speed
        rates = _second_order_sizes(blocks, points)[0, 0]
        capacities = conductivities / rates if (conductivities * rates).all() else capacities
    sums = into_rows(regions.places, regions.places.max() + 1)
    shares = capacities / (sums @ capacities)[regions.places]
    values = values.copy()
    values[regions.twins] = (sums @ (shares * values[regions.twins].T).T)[regions.places]
    return values


def _second_order_sizes(blocks: Blocks, points: Array) -> dict[tuple[int, int], Array]:
    terms = linearised(blocks, None, points, 0.0)
    if any(sum(orders) > 2 for each in terms.values() for orders in each):
        raise InputError("a problem with materials takes derivatives up to second order; write it as a system")
    zero = np.zeros(len(points))
    return {at: sum((np.abs(v) for orders, v in each.items() if sum(orders) == 2), zero) for at, each in terms.items()}


def _flux(operator: Operator, nodes: Nodes) -> Operator | None:
    """Return the operator's normal flux. A left factor that jumps, such as 1 / heat capacity, is no part of it."""

    def is_continuous(factor: Operator) -> bool:
        with materials_read() as read:
            factor.terms(nodes.points[nodes.interior[:1]])
        return not read

    return flux_of(operator, nodes.dimension, is_continuous)


def _signed_component(source: Field | None, number: int, sign: int) -> FieldLike:
    if source is None:
        return 0.0

    def value(points: Array, t: float) -> Array:
        return sign * source(points, t).reshape(len(points), -1)[:, number]

    return value if source.varies_in_time else lambda points: value(points, 0.0)
