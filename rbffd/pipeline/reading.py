"""The values and the integrals of operators applied to a solution."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.cells import Rule
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.regions import as_if_at, membership
from rbffd.equations.fields import NoNormal
from rbffd.equations.nonlinear import Nonlinear, Pointwise
from rbffd.equations.operators import Operator, Terms, as_operator, atoms_of, is_zero, varies_in_space
from rbffd.errors import InputError, brief, unknown, warn
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.base import by_parts
from rbffd.space.boundary_rule import boundary_rule
from rbffd.space.nearest import Nearest
from rbffd.space.on_surface import check_intrinsic

_ON_A_PART = 1e-8  # of the domain's size
_CHECKED_POINTS = 200  # of an integral over a boundary
_UNRESOLVED = 0.02  # the share by which it may change with the degree, without a warning
_ROUNDING = 1e-9  # of the solution's size over the domain's, below which such a change is noise


def integral(operator: Operator | Sequence[Any], snapshot: Snapshot, over: str | Sequence[str] | Domain | None) -> Any:
    """Return the integral of an operator over the domain, over boundary parts, or over a material.

    An operator that needs a normal is integrated over the material's boundary.
    """
    nodes = snapshot.nodes
    if over is None and nodes.sheet:  # where each derivative needs a chart of its own
        return snapshot.space.volumes @ applied(operator, snapshot, nodes.points)
    if over is None:
        return _over_rules(operator, snapshot, lambda rule: True)
    materials = nodes.regions.materials if nodes.regions else ()
    names = [over] if isinstance(over, str) else list(over) if isinstance(over, list | tuple) else []
    is_part = over in list(nodes.boundary)
    named = [each for each in materials if each is over or (each.part_names == names and not is_part)]
    if not named and not names:
        raise InputError(
            f"over is {brief(over)}; it must be a boundary part, or the very domain of a piece of a Piecewise"
        )
    if not named:
        allowed = [*nodes.boundary, *(each.part_names[0] for each in materials if each.new_names)]
        for name in (each for each in names if each not in nodes.boundary):
            raise unknown("over", name, allowed)
        return _over_boundary(operator, snapshot, nodes, names)
    try:
        return _over_rules(operator, snapshot, lambda rule: membership(named, rule.points[0]).any())
    except NoNormal:  # where it has several regions, the fluxes between them cancel
        assert nodes.regions
        regions = [own for _, own in nodes.regions.split(nodes) if membership(named, own.points[-1:]).any()]
        return sum(_over_boundary(operator, snapshot, own, None) for own in regions)


def _over_rules(operator: Operator | Sequence[Any], snapshot: Snapshot, is_wanted: Callable[[Rule], Any]) -> Any:
    """Integrate over the wanted quadrature rules. A linear operator is summed on each simplex before solving."""
    space, dimension = snapshot.space, snapshot.nodes.dimension
    total: Any = 0.0
    is_constant = isinstance(operator, Operator) and not (atoms_of(operator) or varies_in_space(operator))
    order = min(map(sum, operator.terms(space.points[:1], snapshot.time))) if is_constant else 0  # type: ignore[union-attr]
    with closing(space.each_rule(order)) as rules:
        for rule in filter(is_wanted, rules):
            at = rule.points.reshape(-1, dimension)
            if isinstance(operator, Operator) and not atoms_of(operator):
                total += by_parts(partial(space.integral, rule=rule), _terms(operator, snapshot, at)) @ snapshot.state
            else:
                total += rule.weights.ravel() @ applied(operator, snapshot, at)
    return total


def _terms(operator: Operator, snapshot: Snapshot, at: Array, normals: Array | None = None) -> Terms:
    terms = operator.terms(at, snapshot.time, normals)
    if snapshot.nodes.sheet:
        check_intrinsic(terms)
    return terms


def _over_boundary(
    operator: Operator | Sequence[Any], snapshot: Snapshot, nodes: Nodes, parts: list[str] | None
) -> Any:
    """Integrate over these parts of the boundary of some of the snapshot's nodes, or over all of it."""
    total: Any = 0.0
    for own in [own for _, own in nodes.regions.split(nodes)] if nodes.regions else [nodes]:
        if parts is not None and not any(len(own.boundary[name]) for name in parts):
            continue
        points, normals, weights, names = boundary_rule(own, snapshot.space.degree + 1)
        if parts is not None and own is not nodes and nodes.domain and nodes.dimension > 1:
            names = _parts_at(nodes.domain, points)
        is_own = np.ones(len(points), dtype=bool) if parts is None else np.isin(names, parts)
        if is_own.any():
            with as_if_at(own.points[-1] if snapshot.nodes.regions else None):
                values = applied(operator, snapshot, points[is_own], normals[is_own])
                _check_resolved(operator, snapshot, own, points[is_own], normals[is_own], weights[is_own], values)
            total += weights[is_own] @ values
    return total


def _check_resolved(
    operator: Operator | Sequence[Any],
    snapshot: Snapshot,
    nodes: Nodes,
    at: Array,
    normals: Array,
    weights: Array,
    values: Array,
) -> None:
    """Warn if stencils of one degree less change a boundary integral much. One-sided derivatives err first."""
    if not isinstance(space := snapshot.space, Nearest) or space.degree < 2:
        return
    some = np.random.default_rng(0).permutation(len(at))[:_CHECKED_POINTS]
    lower, shares = replace(snapshot, space=space.of_degree(space.degree - 1)), weights[some] / weights[some].sum()
    change = np.abs(shares @ (applied(operator, lower, at[some], normals[some]) - values[some])).max()
    size = (shares @ np.abs(values[some])).max()
    if change > _UNRESOLVED * size:  # unless it is all but 0 there, beside its size elsewhere
        elsewhere = nodes.points[np.linspace(0, len(nodes) - 1, len(some)).astype(int)]
        usual = max(np.abs(applied(operator, lower, elsewhere, np.roll(normals[some], k, 1))).mean() for k in (0, 1))
        if change > _UNRESOLVED * usual and change > _ROUNDING * np.abs(snapshot.values).max() / np.ptp(nodes.points):
            warn(f"this integral may be off by {change / max(size, usual):.0%}; use more nodes, or a smaller tol", 5)


def _parts_at(domain: Domain, points: Array) -> Array:
    """Return the name (k,) of the part that each point lies on, or "". A region's own names may be a material's."""
    names = np.full(len(points), "", object)
    contacts = domain.contacts(points, np.full(len(points), _ON_A_PART * domain.size))
    names[contacts.indices] = contacts.names
    return names


def applied(operator: Operator | Sequence[Any], snapshot: Snapshot, at: Array, normals: Array | None = None) -> Array:
    """Return an operator applied to a solution at m points.

    One operator acts on each component, and gives (m, ...). A row of them gives (m,), and k rows give (m, k).
    """
    state = snapshot.state.reshape(len(snapshot.state), -1)
    components = state.shape[1]

    def on_row(row: dict[int, Operator]) -> Array:
        return sum((on_component(entry, column) for column, entry in row.items()), np.zeros(len(at)))

    def on_component(entry: Operator, column: int) -> Array:
        space, terms = snapshot.space, _terms(entry, snapshot, at, normals)
        derivatives = space.derivatives(state[:, column].real, list(terms), at)
        if state.dtype.kind == "c":
            derivatives = derivatives + 1j * space.derivatives(state[:, column].imag, list(terms), at)
        values = (np.array(list(terms.values())) * derivatives).sum(axis=0)
        if (rest := space.non_local(entry, at, snapshot.time, normals)) is not None:
            values = values + rest @ state[:, column]
        for coefficient, atom in atoms_of(entry):
            if isinstance(atom, Nonlinear):
                function = Pointwise(atom, column, components)
                (scale,) = coefficient.terms(at, snapshot.time, normals).values()
                values = values + scale * function(list(map(on_row, function.arguments)), at, snapshot.time)
        return values

    if not isinstance(operator, list | tuple):
        columns = [on_component(as_operator(operator), column) for column in range(components)]  # type: ignore[arg-type]
        return np.column_stack(columns) if snapshot.state.ndim > 1 else columns[0]
    if all(isinstance(row, list | tuple) for row in operator):
        return np.column_stack([applied(row, snapshot, at, normals) for row in operator])
    if len(operator) != components:
        raise InputError(f"operator is a row of {len(operator)}, but the solution has {components} component(s)")
    return on_row({column: entry for column, entry in enumerate(map(as_operator, operator)) if not is_zero(entry)})
