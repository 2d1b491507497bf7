"""Materials that the nodes cannot do justice to."""

import itertools
from collections.abc import Iterator

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.blocks import blocks_of, linearised
from rbffd.equations.character import character_of
from rbffd.equations.materials import materials_read
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.operators import atoms_of
from rbffd.equations.problem import field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.start import terms_at_start

UNDIVIDED = (
    "a Piecewise has no nodes on its interfaces here, so it is only sampled, and errors of several percent are likely; "
    "it must be part of the Problem itself, on a domain"
)

_MOST_CONTRAST = 15  # measured: beyond it, the solution at such a point goes as a power of the distance under 1/3
_PROBE, _DIRECTIONS = 1e-7, 72  # of the domain's size, and around each corner


def material_faults(assembly: Assembly) -> Iterator[str]:
    """A sentence for each."""
    nodes, problem = assembly.nodes, assembly.problem
    if nodes.regions and _has_nonlinear_flux(assembly):
        yield (
            "a nonlinear term holds second derivatives, but only linear terms count in the flux between materials, "
            "so the solution may be far off"
        )
    if nodes.regions and (point := _point_contact(assembly)) is not None:
        yield (
            f"two good conductors touch only at {point.round(6)}, and no nodes can resolve the flux through that; "
            "give the contact a width, or leave a gap"
        )
    elif not nodes.regions and problem.domain is not nodes.domain:
        with materials_read() as read, np.errstate(all="ignore"):
            terms_at_start(problem, nodes)
            for field in filter(None, (field_of(problem, name) for name in ("source", "initial"))):
                field.anywhere(nodes.points)
        yield from [UNDIVIDED] * bool(read)


def _has_nonlinear_flux(assembly: Assembly) -> bool:
    """Whether the operator differs between the materials, and a nonlinear term of it takes a second derivative."""
    blocks, point = blocks_of(assembly.problem.operator), assembly.nodes.points[:1]
    components = 1 + max(row for row, _ in blocks)
    arguments = [
        operator
        for (_, column), entry in blocks.items()
        for _, atom in atoms_of(entry)
        if isinstance(atom, Nonlinear)
        for argument in Pointwise(atom, column, components).arguments
        for operator in argument.values()
    ]
    if all(sum(orders) < 2 for operator in arguments for orders in operator.terms(point)):
        return False
    with materials_read() as read, np.errstate(all="ignore"):
        linearised(blocks, None, point, 0.0)
    return bool(read)


def _point_contact(assembly: Assembly) -> Array | None:
    """A corner around which the conductivity is twice high and twice low, as on a chessboard."""
    nodes, regions = assembly.nodes, assembly.nodes.regions
    assert regions and nodes.domain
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
                return corners[is_contact.argmax()]
    return None
