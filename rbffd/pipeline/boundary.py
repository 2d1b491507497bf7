"""Which row of the system holds which boundary condition."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nodegen.nodes import Array, Nodes
from nodegen.repulsion import nearest, thin
from rbffd.equations.conditions import Condition, Robin
from rbffd.equations.fields import Field
from rbffd.errors import AccuracyWarning, InputError, unknown
from rbffd.space.base import Ghosts

# In local spacings, and empirical: how far outside its boundary node a ghost stands, and how near to any other node.
_GHOST_OFFSET = 0.7
_GHOST_CLEARANCE = 0.4


class ConditionRows(NamedTuple):
    """The `rows` (k,) that hold u = value at `points`; or with `alpha` and `beta`, alpha u + beta ∂u/∂n = value."""

    rows: Array
    points: Array
    normals: Array | None
    value: Field
    alpha: Field | None = None
    beta: Field | None = None


class BoundaryRows:
    """One row for each node, and then one for each ghost node, which lets a flux condition hold beside the PDE.

    evolving, fixed: (rows,), whether a row holds the PDE, and whether it holds a Dirichlet condition.
    has_condition: (nodes,).
    targets: (rows, dimension), where each row's equation holds.
    ghosts: None if there are none.
    """

    def __init__(self, nodes: Nodes, given: Mapping[str, Condition] | Condition, *, with_ghosts: bool) -> None:
        self.nodes = nodes
        self.evolving = np.ones(len(nodes), dtype=bool)
        self.fixed = np.zeros(len(nodes), dtype=bool)
        self.targets = nodes.points
        self.ghosts: Ghosts | None = None
        self.conditions: list[ConditionRows] = []

        # Where parts meet, a Dirichlet condition wins, and otherwise the one listed first.
        by_rank = sorted(conditions_by_part(given, nodes).items(), key=lambda item: isinstance(item[1], Robin))
        self.has_condition = np.zeros(len(nodes), dtype=bool)
        unused = []
        for name, condition in by_rank:
            is_free = ~self.has_condition[nodes.boundary[name]]
            rows = nodes.boundary[name][is_free]
            self.has_condition[rows] = True
            if len(rows):
                normals = nodes.normals[name][is_free] if name in nodes.normals else None
                self._add(name, condition, rows, normals, with_ghosts)
            else:
                unused.append(name)
        _warn_of_unused(unused, dict(by_rank), nodes)

    @property
    def fluxes(self) -> list[ConditionRows]:
        return [each for each in self.conditions if each.beta]

    def padded(self, nodal: Array) -> Array:
        """Nodal values followed by a zero for each ghost node."""
        if self.ghosts is None:
            return nodal
        return np.concatenate([nodal, np.zeros((len(self.ghosts.points), *nodal.shape[1:]))])

    def _add(self, name: str, condition: Condition, rows: Array, normals: Array | None, with_ghosts: bool) -> None:
        value = Field(f"boundary value on {name!r}", condition.value)
        if isinstance(condition, Robin):
            if normals is None:
                raise InputError(f"boundary part {name!r} has no normals, which a Neumann or Robin condition needs")
            if with_ghosts:
                rows = self._add_ghosts(rows)
            alpha, beta = Field("alpha", condition.alpha), Field("beta", condition.beta)
            self.conditions.append(ConditionRows(rows, self.targets[rows], normals, value, alpha, beta))
        else:
            self.fixed[rows] = True
            self.conditions.append(ConditionRows(rows, self.targets[rows], normals, value))
        self.evolving[rows] = False

    def _add_ghosts(self, boundary: Array) -> Array:
        """Put a node outside each of these where there is room, and return the rows that take the condition."""
        points = self.nodes.points
        outward = np.zeros_like(points)
        for name, normals in self.nodes.normals.items():
            outward[self.nodes.boundary[name]] += normals
        outward = outward[boundary] / np.linalg.norm(outward[boundary], axis=1, keepdims=True)
        spacing = nearest(points, points[boundary], 3)[0][:, 1:].mean(axis=1)
        candidates = points[boundary] + _GHOST_OFFSET * spacing[:, None] * outward

        earlier = points[:0] if self.ghosts is None else self.ghosts.points
        clearance = _GHOST_CLEARANCE * spacing
        gaps = nearest(np.vstack([points, earlier]), candidates, 1)[0][:, 0]
        has_room = (gaps > clearance) & thin(candidates, clearance)
        rows = np.where(has_room, len(self.targets) + np.cumsum(has_room) - 1, boundary)

        self.targets = np.vstack([self.targets, points[boundary[has_room]]])
        self.ghosts = Ghosts(np.vstack([earlier, candidates[has_room]]), self.targets[len(points) :])
        self.evolving = np.pad(self.evolving, (0, has_room.sum()))
        self.fixed = np.pad(self.fixed, (0, has_room.sum()))
        return rows


def _warn_of_unused(unused: list[str], conditions: Mapping[str, Condition], nodes: Nodes) -> None:
    """Of each part that has no node of its own, unless those that it shares have its very condition."""
    for name in unused:
        own = nodes.boundary[name]
        alike = [
            nodes.boundary[other]
            for other in conditions
            if conditions[other] is conditions[name] and other not in unused
        ]
        if len(own) == 0 or not np.isin(own, np.concatenate([own[:0], *alike])).all():
            message = f"boundary part {name!r} has no nodes of its own, so its condition has no effect"
            warnings.warn(f"{message}; place nodes on it, or use more", AccuracyWarning, stacklevel=2)


def conditions_by_part(given: Mapping[str, Condition] | Condition, nodes: Nodes) -> Mapping[str, Condition]:
    if given and not nodes.boundary:
        raise InputError("boundary: these nodes have no boundary parts; make them with domain.label(points)")
    if not isinstance(given, Mapping):
        return dict.fromkeys(nodes.boundary, given)
    for name in given.keys() - nodes.boundary.keys():
        raise unknown("boundary part", name, nodes.boundary)
    return given
