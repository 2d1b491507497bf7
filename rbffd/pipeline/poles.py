"""Poles: boundary nodes at which a coefficient is infinite or merely capped, as 1/r is on an axis."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.nodes import Nodes
from rbffd.equations.blocks import blocks_of
from rbffd.equations.operators import Operator, unchecked_terms, varies_in_space
from rbffd.equations.problem import Problem

# As shares of the way from a boundary node to its nearest inner node.
_BESIDE = 0.15  # measured, so that the size of a coefficient there shows its error
_LIMIT = 1e-9  # where the finite terms no longer count

_POLE = 100  # a coefficient that is this many times larger at a node than beside it counts as infinite


class Poles(NamedTuple):
    """The k poles among n nodes.

    indices: (k,), their nodes.
    limits: (k, dimension), points so near to them that only the infinite terms count.
    samples: (n, dimension), all nodes, with each pole replaced by its nearest inner node.
    """

    indices: Array
    limits: Array
    samples: Array


def beside_boundary(nodes: Nodes, share: float = _BESIDE) -> tuple[Array, Array]:
    """Return the boundary nodes (k,), and points (k, dimension) this share of the way to their nearest inner nodes."""
    inner = nodes.points[nodes.interior]
    rim = np.setdiff1d(np.arange(len(nodes) if len(inner) else 0), nodes.interior)
    starts = nodes.points[rim]
    return rim, starts + share * (inner[nearest(inner, starts, 1)[1][:, 0]] - starts) if len(rim) else starts


def poles_of(problem: Problem, nodes: Nodes) -> Poles:
    operators = tuple(filter(varies_in_space, blocks_of(problem.operator).values()))
    return _poles(operators, nodes) if operators else Poles(np.empty(0, int), nodes.points[:0], nodes.points)


@lru_cache(maxsize=1)
def _poles(operators: tuple[Operator, ...], nodes: Nodes) -> Poles:
    rim, inner = beside_boundary(nodes, 1.0)
    points, is_pole = nodes.points[rim], np.zeros(len(rim), dtype=bool)
    for operator in operators if len(rim) else ():
        try:
            at, beside, within = (_sizes(operator, points + share * (inner - points)) for share in (0, _BESIDE, 1))
        except ValueError:  # it is known at the nodes alone
            continue
        is_pole |= (~(at <= _POLE * beside) & (beside > within)).any(axis=0)
    samples = nodes.points
    if is_pole.any():
        samples = samples.copy()
        samples[rim[is_pole]] = inner[is_pole]
    return Poles(rim[is_pole], (points + _LIMIT * (inner - points))[is_pole], samples)


def _sizes(operator: Operator, points: Array) -> Array:
    """Return the sizes (terms, k) of the coefficients at k points, finite or not."""
    with np.errstate(all="ignore"):
        return np.abs(list(unchecked_terms(operator, points).values()))
