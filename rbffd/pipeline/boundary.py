"""The assignment of boundary conditions to the rows of the system, with the ghost nodes that this takes."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import SHARP_TURN
from nodegen.geometry.spacing import measured_spacing
from nodegen.placement.repulsion import thin
from rbffd.equations.blocks import blocks_of, components_of, row_of
from rbffd.equations.conditions import Boundary, Condition, Dirichlet, Imposed, Periodic, Robin, by_part
from rbffd.equations.fields import Field
from rbffd.equations.form import Form
from rbffd.equations.operators import Operator
from rbffd.equations.problem import Problem, field_of, is_at_rest
from rbffd.errors import InputError, unknown, warn
from rbffd.pipeline.interfaces import interface_terms
from rbffd.pipeline.poles import poles_of
from rbffd.space.base import Discretization, Ghosts
from rbffd.space.periods import Periods, periods_of

# In local spacings, and empirical: how far outside its boundary node a ghost stands, and how near to any other node.
_GHOST_OFFSET = 0.7
_GHOST_CLEARANCE = 0.4

_NEEDS_GHOSTS = "needs space 'scattered'"


class ConditionRows(NamedTuple):
    """The `rows` (k,) of one component that hold a condition at `points`.

    operators: what the condition applies to each component; None for a Dirichlet condition.
    """

    given: Imposed
    component: int
    rows: Array
    points: Array
    normals: Array | None
    value: Field
    operators: dict[int, Operator] | None

    def values(self, time: float) -> Array:
        values = self.value(self.points, time, self.normals)
        return values[:, self.component] if self.value.shape else values


class BoundaryRows:
    """What each row holds. Each node has a row, and so has each ghost node, which makes room for one more condition.

    evolving, fixed: (rows, components), whether a row holds the PDE, and whether it holds a Dirichlet condition.
    tied: (rows, components), whether a row only interpolates its value from the nodes around it. Periodic repeats,
        unused ghosts and the `tips` do.
    tips: the nodes at corners whose singular functions are in the stencils. No derivative means anything there.
    counts: (nodes, components), the number of conditions at each.
    targets: (rows, dimension), the point at which each row's equation holds.
    natural, essential: by part, the weak form's flux conditions, which take no rows, and its Dirichlet conditions.
    holds_source: whether some conditions are the equation itself, and so depend on the source.
    poles: the nodes at which a coefficient is infinite, so that a condition takes the PDE's place.
    ghosts, periods: None if there are none.
    """

    def __init__(self, nodes: Nodes, problem: Problem, form: Form, discretization: Discretization) -> None:
        self.nodes = nodes
        self.form = form
        self.with_ghosts = discretization.takes_ghost_nodes
        self.is_weak = discretization.is_weak
        self.natural: dict[str, Robin | Condition] = {}
        self.essential: dict[str, Dirichlet] = {}
        self.evolving = np.ones((len(nodes), form.components), dtype=bool)
        self.fixed, self.tied = ~self.evolving, ~self.evolving
        self.counts = np.zeros(self.fixed.shape, dtype=int)
        self.targets = nodes.points
        self.ghosts: Ghosts | None = None
        self.conditions: list[ConditionRows] = []
        self._ghost_rows = np.full(len(nodes), -1)
        self.holds_source = False
        self.poles = poles_of(problem, nodes)

        parts = conditions_by_part(problem.boundary, nodes)
        self.periods = self._periods(parts)
        imposed = {name: [each for each in own if not isinstance(each, Periodic)] for name, own in parts.items()}
        if self.periods:
            self.tied[self.periods.repeats(nodes)] = True
        corners = discretization.corners
        self.tips = np.unique(nearest(nodes.points, corners.points, 1)[1]) if corners else np.empty(0, int)
        self.tied[self.tips] = True
        used = set()
        for component in range(form.components):
            own = {
                name: [each for each in conditions if component in components_of(each, form.components)]
                for name, conditions in imposed.items()
            }
            # Where parts meet, one with a Dirichlet condition wins, and otherwise the one listed first.
            for name in sorted(filter(own.get, own), key=lambda name: not any(map(_is_dirichlet, own[name]))):
                if self._add_part(name, own[name], component):
                    used.add(name)
        if nodes.regions:
            self._join_materials(problem)
        self._regularise_poles(problem)
        if self.ghosts and is_at_rest(problem):
            self._move_displaced_equations(problem)
        if self.ghosts and is_at_rest(problem) and isinstance(problem.domain, Domain):
            self._fix_unused_ghosts(problem)
        self.tied &= ~self.fixed
        self.evolving &= ~self.tied
        _warn_of_unused([name for name in imposed if imposed[name] and name not in used], imposed, nodes)

    @property
    def fluxes(self) -> list[ConditionRows]:
        """The conditions that apply an operator."""
        return [each for each in self.conditions if each.operators is not None]

    def is_periodic(self, name: str) -> bool:
        return self.periods is not None and name in self.periods.parts

    def padded(self, nodal: Array) -> Array:
        """Return the nodal values followed, for each ghost node, by the value at its boundary node."""
        if self.ghosts is None:
            return nodal
        anchors = np.flatnonzero(self._ghost_rows >= 0)
        return np.concatenate([nodal, nodal[anchors[np.argsort(self._ghost_rows[anchors])]]])

    def _periods(self, parts: Mapping[str, list[Imposed | Periodic]]) -> Periods | None:
        names = [name for name, own in parts.items() if own and isinstance(own[0], Periodic)]
        if names and not self.with_ghosts:
            raise InputError(f"boundary: Periodic {_NEEDS_GHOSTS}")
        return periods_of(self.nodes, names) if names else None

    def _add_part(self, name: str, conditions: list[Imposed], component: int) -> bool:
        """Impose a part's conditions on those of its nodes that are still free, and return whether any were."""
        if len(conditions) > 2 or sum(map(_is_dirichlet, conditions)) > 1:
            raise InputError(f"boundary part {name!r} takes at most two conditions a component, of which one Dirichlet")
        if len(conditions) == 2 and not self.with_ghosts:
            raise InputError(f"boundary part {name!r} has two conditions, which {_NEEDS_GHOSTS}")
        part = self.nodes.boundary[name]
        is_free = self.counts[part, component] == 0
        self.counts[part[is_free], component] = len(conditions)
        if self.is_weak:
            if not isinstance(only := conditions[0], Dirichlet):
                self.natural[name] = only
                return len(part) > 0
            self.essential[name] = only
        for rank, condition in enumerate(sorted(conditions, key=_is_dirichlet, reverse=True)):
            rows = np.where(is_free, part, -1)
            if _is_dirichlet(condition):
                self.fixed[part[is_free], component] = True
            else:
                rows = self._flux_rows(name, is_free & ~self.tied[part, component], rank, len(conditions))
            normals = self.nodes.normals[name][rows >= 0] if name in self.nodes.normals else None
            self._add_rows(f"boundary value on {name!r}", condition, component, rows[rows >= 0], normals)
        return bool(is_free.any())

    def _flux_rows(self, name: str, is_wanted: Array, rank: int, conditions: int) -> Array:
        """Return the row for a flux at each node of a part, or -1. The part's last condition takes the ghost's."""
        if name not in self.nodes.normals:
            raise InputError(f"boundary part {name!r} has no normals, which a Neumann or Robin condition needs")
        part = self.nodes.boundary[name]
        if rank < conditions - 1 or not self.with_ghosts:
            return np.where(is_wanted, part, -1)
        if conditions == 2:  # at a corner, the conditions along one side already give the slope across the other
            is_wanted = is_wanted & ~self._are_corners(part)
        self._add_ghosts(part[is_wanted & (self._ghost_rows[part] < 0) & ~np.isin(part, self.poles.indices)])
        rows = self._ghost_rows[part]
        return np.where(is_wanted, np.where(rows >= 0, rows, part if conditions == 1 else -1), -1)

    def _join_materials(self, problem: Problem) -> None:
        def ghost_rows(twins: Array) -> Array:
            self._add_ghosts(twins)
            return self._ghost_rows[twins]

        self.holds_source = True
        for condition, rows, at, normals in interface_terms(problem, self.nodes, ghost_rows):
            self._add_rows("source", condition, condition.component or 0, rows, normals, self.nodes.points[at])

    def _add_rows(
        self, name: str, condition: Imposed, component: int, rows: Array, normals: Array | None, at: Array | None = None
    ) -> None:
        """Put a condition in some rows, at their targets or else `at` these points. Conditions in one row add up."""
        if len(rows) == 0:
            return
        form = self.form
        value = Field(name, condition.value, form.shape if condition.component is None else ())
        operators = None
        if not isinstance(condition, Dirichlet):
            operators = row_of(condition, component, form.components, self.nodes.dimension)
        points = self.targets[rows] if at is None else at
        self.conditions.append(ConditionRows(condition, component, rows, points, normals, value, operators))
        self.evolving[rows, component] = self.tied[rows, component] = False

    def _fix_unused_ghosts(self, problem: Problem) -> None:
        """Fix the components that do not use a ghost by the steady PDE, which does better than extrapolation."""
        anchors = np.flatnonzero(self._ghost_rows >= 0)
        for component in range(self.form.components):
            rows = self._ghost_rows[anchors[~self.evolving[anchors, component]]]
            self._add_equation(problem, component, component, rows[self.tied[rows, component]])

    def _regularise_poles(self, problem: Problem) -> None:
        """Ask for the regular solution at each pole without a condition: the infinite terms must cancel."""
        nodes = self.poles.indices
        if len(nodes) == 0:
            return
        self.targets = self.targets.copy()
        for component in range(self.form.components):
            is_free = self.evolving[nodes, component] & ~self.tied[nodes, component]
            self.targets[nodes[is_free]] = self.poles.limits[is_free]
            self._add_equation(problem, component, component, nodes[is_free])
            self.counts[nodes[is_free], component] = 1

    def _move_displaced_equations(self, problem: Problem) -> None:
        """Give the equation of a component with two conditions, which has no row left, to one that has none."""
        is_spare = (self.counts == 0) & self.evolving[: len(self.nodes)]
        for displaced, component in itertools.permutations(range(self.form.components), 2):
            is_coupled = (displaced, component) in blocks_of(problem.operator)
            rows = np.flatnonzero(is_coupled & (self.counts[:, displaced] == 2) & is_spare[:, component])
            self._add_equation(problem, displaced, component, rows)
            is_spare[rows, component] = False

    def _add_equation(self, problem: Problem, number: int, component: int, rows: Array) -> None:
        """Impose the steady equation of this `number` as the condition of a component."""
        if len(rows) == 0:
            return
        self.holds_source = True
        source, row = field_of(problem, "source"), problem.operator

        def value(points: Array) -> Array | float:
            return -source(points).reshape(len(points), -1)[:, number] if source else 0.0

        equation = Condition(row if isinstance(row, Operator) else row[number], value, component=component)
        self._add_rows("source", equation, component, rows, None)

    def _outward(self) -> Array:
        """Return the sum (nodes, dimension) of each node's normals on the parts that are not periodic."""
        outward = np.zeros_like(self.nodes.points)
        for name, normals in self.nodes.normals.items():
            if not self.is_periodic(name):
                outward[self.nodes.boundary[name]] += normals
        if regions := self.nodes.regions:
            is_inner = ~outward[regions.twins].any(axis=1)
            outward[regions.twins[is_inner]] = regions.normals[is_inner]
        return outward

    def _are_corners(self, part: Array) -> Array:
        """Return whether the normal at each of these nodes differs sharply from the nearest ones on the boundary."""
        outward = self._outward()
        rim = np.flatnonzero(outward.any(axis=1))
        outward[rim] /= np.linalg.norm(outward[rim], axis=1, keepdims=True)
        dimension = self.nodes.dimension
        around = rim[nearest(self.nodes.points[rim], self.nodes.points[part], 4 * dimension - 4 or 1)[1][:, 1:]]
        is_turned = np.einsum("ni,nki->nk", outward[part], outward[around]) < np.cos(SHARP_TURN)
        return is_turned.mean(axis=1) > 0.7 if dimension > 1 else np.zeros(len(part), dtype=bool)

    def _add_ghosts(self, boundary: Array) -> None:
        """Put a ghost node outside each of these boundary nodes, where there is room."""
        labels = self.nodes.regions.labels if self.nodes.regions else np.zeros(len(self.nodes), int)
        for region in np.unique(labels[boundary]):
            self._add_ghosts_among(labels == region, boundary[labels[boundary] == region])

    def _add_ghosts_among(self, is_own: Array, boundary: Array) -> None:
        """Add the ghosts of one material, whose nodes `is_own` marks. Those of other materials are not in the way."""
        points, outward = self.nodes.points, self._outward()[boundary]
        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
        spacing = measured_spacing(points[is_own], 2, at=points[boundary])
        candidates = points[boundary] + _GHOST_OFFSET * spacing[:, None] * outward

        earlier = points[:0] if self.ghosts is None else self.ghosts.points
        clearance = _GHOST_CLEARANCE * spacing
        own_ghosts = self._ghost_rows[is_own & (self._ghost_rows >= 0)] - len(points)
        gaps = nearest(np.vstack([points[is_own], earlier[own_ghosts]]), candidates, 1)[0][:, 0]
        has_room = (gaps > clearance) & thin(candidates, clearance)
        added = [(0, has_room.sum()), (0, 0)]

        self._ghost_rows[boundary[has_room]] = len(self.targets) + np.arange(has_room.sum())
        self.targets = np.vstack([self.targets, points[boundary[has_room]]])
        self.ghosts = Ghosts(np.vstack([earlier, candidates[has_room]]), self.targets[len(points) :])
        self.evolving, self.fixed = np.pad(self.evolving, added), np.pad(self.fixed, added)
        self.tied = np.pad(self.tied, added, constant_values=True)


def _is_dirichlet(condition: Imposed) -> bool:
    return isinstance(condition, Dirichlet)


def _warn_of_unused(unused: list[str], conditions: Mapping[str, list[Imposed]], nodes: Nodes) -> None:
    """Warn of each part without a node of its own, unless the nodes that it shares have the same conditions."""
    for name in unused:
        own = nodes.boundary[name]
        alike = [nodes.boundary[each] for each in conditions.keys() - unused if conditions[each] == conditions[name]]
        if len(own) == 0 or not np.isin(own, np.concatenate([own[:0], *alike])).all():
            message = f"boundary part {name!r} has no nodes of its own, so its condition has no effect"
            warn(f"{message}; place nodes on it, or use more")


def conditions_by_part(given: Boundary, nodes: Nodes) -> dict[str, list[Imposed | Periodic]]:
    """Return the list of conditions on each boundary part of the nodes."""
    if given and not nodes.boundary:
        raise InputError("boundary: these nodes have no boundary parts; make them with domain.label(points)")
    parts = by_part(given, list(nodes.boundary))
    for name in parts.keys() - nodes.boundary.keys():
        raise unknown("boundary part", name, nodes.boundary)
    return parts
