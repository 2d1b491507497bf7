"""Checks of a solution: cheap signs that it is plainly wrong. Passing them proves nothing; a tolerance does more.

Each check takes the assembly and the solution, and yields a message for each fault. `solution_faults` runs them.
The thresholds are empirical, and set so that only errors of several percent or more are reported.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from nodegen.arrays import Array, nearest
from nodegen.geometry.cells import simplices, unit_rule
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.triangles import triangle_areas
from rbffd.accuracy.features import generic_time, is_resolved
from rbffd.accuracy.indicator import some_rows
from rbffd.equations.blocks import row_of
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Condition, Robin
from rbffd.equations.fields import Field
from rbffd.equations.form import PLAIN
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of, value_of
from rbffd.errors import InputError
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.basis import monomials
from rbffd.space.kernels import polyharmonic
from rbffd.space.nearest import Nearest
from rbffd.space.scattered import ScatteredStencils

_ADVICE = "use more nodes, or give a tol"
_NEIGHBOURS_PER_MONOMIAL = 1.7  # of the quadratics that show roughness: fewer than a stencil has, to stay local

# Of the solution's range.
_ROUGH = 0.01  # a leave-one-out error that counts if it is found along a good part of a line
_WILD = 0.08  # one that counts on its own
_JUMP = 0.25  # between neighbouring Dirichlet values, near which no solution can be smooth
_MINOR = 0.1  # each component is judged by at least this share of the largest one's range

_LINE_SHARE = 0.2  # of the nodes in one line across the domain
_JUMP_NEIGHBOURS = 8  # times the dimension squared: the nodes around a jump that are excused
_GROWTH = 2  # times the maximum principle's bound
_RESONANCE = 1e4  # times the size that the data suggest
_UNBALANCED = 0.02  # of the solution's mean size, and so about that share of the heat
_FACET_SIZE = 3.0  # of the triangles over which the outflow is integrated, over the usual size of a simplex

# Of the size of the data of a pure Neumann problem. Discretization alone leaves an imbalance like its relative error.
_LEAST_IMBALANCE, _WARNED_IMBALANCE, _MOST_IMBALANCE = 1e-8, 2e-3, 0.03
_IMBALANCE_PER_ERROR = 10


def solution_faults(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """Yield a message for the first sign that a solution is wrong. Later ones would only follow from it."""
    checks = _growth, _resonance, _lost_heat, unresolved
    return itertools.islice((message for check in checks for message in check(assembly, solution)), 1)


def incompatible_data(solution: Snapshot, error: float = np.inf) -> Iterator[str]:
    """Check that the boundary of a pure Neumann problem takes what its source gives.

    An imbalance that the solution's `error` cannot explain raises `InputError`, and a smaller one yields a message.
    """
    relative_error = error / max(float(np.abs(solution.values).max()), 1e-300) if solution.imbalance else 0.0
    message = f"the source and the fluxes do not balance, by {solution.imbalance:.2g} of their size"
    if solution.imbalance > np.clip(_IMBALANCE_PER_ERROR * relative_error, _LEAST_IMBALANCE, _MOST_IMBALANCE):
        raise InputError(f"{message}, so there is no steady solution; or else the nodes do not resolve them")
    if solution.imbalance > _WARNED_IMBALANCE:
        yield f"{message}, so a constant was taken off the source; give solve a tol"


def _plain_operator(assembly: Assembly) -> Operator | None:
    """Return the operator if it is one real, linear and local equation with the usual conditions."""
    operator = assembly.problem.operator
    is_usual = assembly.form == PLAIN and not any(isinstance(each.given, Condition) for each in assembly.conditions)
    return operator if is_usual and isinstance(operator, Operator) and not atoms_of(operator) else None


def _growth(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """Find a solution far above the maximum principle's bound e^(cT) (max |data| + T max |f|)."""
    problem, points, system = assembly.problem, assembly.rows.poles.samples, assembly.system
    operator, initial = _plain_operator(assembly), field_of(problem, "initial")
    if not (operator and initial and problem.duration) or problem.events:
        return
    size, bound = np.abs(solution.values).max(), np.abs(initial(points)).max()
    if size <= _GROWTH * bound:
        return
    reaction = forcing = 0.0
    for time in solution.times if system.data_varies or system.matrix_varies or callable(problem.obstacle) else [0.0]:
        if time == 0 or operator.varies_in_time:
            character = character_of(operator.terms(points, time), is_steady=False)
            if character.order > 2:
                return
            reaction = max(reaction, character.reaction.max())
        for condition in assembly.conditions:
            value = np.abs(condition.values(time))
            if isinstance(robin := condition.given, Robin):
                alpha, beta = (
                    Field("", each)(condition.points, time, condition.normals) for each in (robin.alpha, robin.beta)
                )
                if (alpha * beta < 0).any() or value[alpha == 0].any():  # it feeds the solution at an unknown rate
                    return
                value = value / np.where(alpha == 0, 1, np.abs(alpha))
            bound = max(bound, value.max())
        if problem.source is not None:
            forcing = max(forcing, np.abs(system.data(time)[system.evolving]).max(initial=0))
        if obstacle := field_of(problem, "obstacle"):
            bound = max(bound, obstacle(points, time).max())
    bound += problem.duration * forcing
    if bound > 0 and (growth := size / bound * np.exp(-reaction * problem.duration)) > _GROWTH:
        yield (
            f"the solution has grown to {growth:.2g} times what this equation allows, so the method is unstable here; "
            "leave the stencils to their defaults, or use oversampling and hyperviscosity"
        )


def _resonance(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """Find a steady solution that dwarfs both its boundary values and the source over the coefficient of u."""
    problem, operator = assembly.problem, _plain_operator(assembly)
    if not operator or problem.duration is not None or problem.obstacle is not None:
        return
    reaction = character_of(operator.terms(assembly.rows.poles.samples, 0.0), is_steady=True).reaction.max()
    if reaction <= 0:
        return
    expected = np.abs(assembly.system.data(0.0)[assembly.system.evolving]).max(initial=0) / reaction
    for condition in assembly.conditions:
        value = np.abs(condition.values(0.0)).max(initial=0)
        if condition.operators and value:  # a flux, which is in other units
            return
        expected = max(expected, value)
    if np.abs(solution.values).max() > _RESONANCE * expected:
        yield "the operator has an eigenvalue at or near 0, so this problem may have no solution; give solve a tol"


def _lost_heat(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    if (offset := balance_error(assembly, solution)) > _UNBALANCED * np.abs(solution.values).mean():
        yield f"the outflow does not balance the source, as if the solution were off by {offset:.2g}; {_ADVICE}"


def balance_error(assembly: Assembly, solution: Snapshot) -> float:
    """Return the constant that the solution lacks for the outflow through the true surface to equal the source.

    It is 0 unless the problem is steady isotropic conduction in a `Polyhedron` with one Robin condition all over it.
    """
    nodes, problem, operator = assembly.nodes, assembly.problem, _plain_operator(assembly)
    if not (isinstance(domain := nodes.domain, Polyhedron) and operator and len(assembly.conditions) == 1):
        return 0.0
    if not isinstance(film := assembly.conditions[0].given, Robin) or problem.duration or problem.obstacle is not None:
        return 0.0
    corners, normals = domain.facets(_FACET_SIZE * float(np.ptp(nodes.points[simplices(nodes)], axis=1).mean()))
    shares, weights = unit_rule(2, 2)
    points, normals = (shares @ corners).reshape(-1, 3), normals.repeat(len(weights), axis=0)
    areas = np.outer(triangle_areas(corners), weights).ravel()
    try:
        inner = character_of(operator.terms(points), is_steady=False)
        outer = character_of(row_of(film, 0, 1, 3)[0].terms(points, 0.0, normals), is_steady=False)
        values = value_of(problem, film)(points, 0.0, normals)
    except ValueError:  # some are known at the nodes alone
        return 0.0
    slopes = (outer.drift * normals).sum(axis=1)
    if inner.drift.any() or inner.reaction.any() or np.ptp(inner.principal) > 0 or not slopes.all():
        return 0.0

    conductances = areas * inner.principal[:, 0] / slopes
    leaving = conductances @ (outer.reaction * solution.interpolated(points) - values)
    volume = areas @ ((points - domain.lower) * normals).sum(axis=1) / 3
    per_degree = abs(float(conductances @ outer.reaction))
    return abs(_mean_source(assembly) * volume - leaving) / per_degree if per_degree else 0.0


def _mean_source(assembly: Assembly) -> float:
    if not (source := field_of(assembly.problem, "source")):
        return 0.0
    if assembly.weak:
        return assembly.weak.mean_of(source)
    volumes = assembly.space.volumes
    return float(volumes @ assembly.rows.padded(source(assembly.nodes.points)) / volumes.sum())


def unresolved(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """Find a solution, a source or initial values that vary too fast for the nodes."""
    earliest = [each for time, each in sorted(solution.saved.items()) if 0 < time < solution.time][:1]
    for snapshot in (solution, *earliest):  # diffusion smooths, so the earliest is the roughest
        if (where := _rough_place(assembly, snapshot)) is not None:
            place = f"{where.round(6)}" + (f" at t = {snapshot.time:g}" if snapshot.time else "")
            yield f"the nodes do not resolve the solution near {place}, or the method is unstable there; {_ADVICE}"
    for name, time in (("source", generic_time(assembly.problem)), ("initial", 0.0)):
        field = field_of(assembly.problem, name)
        if field and field.is_function and not is_resolved(field, assembly.nodes, time):
            yield f"the nodes do not resolve the {name} function; {_ADVICE}"


def _rough_place(assembly: Assembly, solution: Snapshot) -> Array | None:
    """Return a node around which some component has large leave-one-out errors, if there is one."""
    nodes = assembly.nodes
    columns = solution.columns[: len(nodes)]
    # What is left of a solution that has all but decayed, or is all but constant, may be noise.
    start = 0.0 if assembly.problem.initial is None else np.abs(assembly.start).max()
    least_range = max(1e-3 * start, 1e-6 * np.abs(columns).max(), _MINOR * np.ptp(columns, axis=0).max(), 1e-300)
    columns = columns / np.maximum(np.ptp(columns, axis=0), least_range)
    rows, errors = _leave_one_out_errors(assembly, columns)
    if errors.max() <= _ROUGH:
        return None
    most_rough_nodes = np.inf  # in weak form, whose errors at edges are as wide as a spacing, and do not spread
    if not assembly.weak:
        errors[np.isin(rows, _near_jumps(assembly, columns))] = 0
        most_rough_nodes = max(_LINE_SHARE * len(nodes) ** (1 - 1 / nodes.dimension), 3 * nodes.dimension**2)
    is_rough = (errors.max(axis=0) > _WILD) | ((errors > _ROUGH).mean(axis=0) * len(nodes) > most_rough_nodes)
    return nodes.points[rows[errors[:, is_rough.argmax()].argmax()]] if is_rough.any() else None


def _leave_one_out_errors(assembly: Assembly, columns: Array) -> tuple[Array, Array]:
    """Return some nodes (k,), and the leave-one-out errors (k, width) there of nodal values (n, width).

    On a product layout they are the largest sixth difference along an axis, over 2⁶.
    """
    nodes = assembly.nodes
    if nodes.axes is not None:
        grid = columns.reshape(*map(len, nodes.axes), -1)
        errors = np.zeros_like(grid)
        for axis in np.flatnonzero(np.array(grid.shape[:-1]) > 6):
            padding = [(3, 3) if other == axis else (0, 0) for other in range(grid.ndim)]
            errors = np.maximum(errors, np.pad(np.abs(np.diff(grid, 6, axis)) / 2**6, padding))
        return np.arange(len(nodes)), errors.reshape(columns.shape)
    rows = np.unique([*some_rows(len(nodes)), *columns.argmin(axis=0), *columns.argmax(axis=0)])
    size = 1 + round(_NEIGHBOURS_PER_MONOMIAL * len(monomials(assembly.scheme.traits.dimension, 2)))
    if size > len(nodes):
        return rows, 0 * columns[rows]
    space = ScatteredStencils(polyharmonic(3), 2, size, repairs=True).on(nodes)
    if isinstance(assembly.space, Nearest) and assembly.rows.ghosts is None and not assembly.rows.periods:
        space.share_search(assembly.space)
    return rows, np.abs(space.leave_one_out(rows) @ columns)


def _near_jumps(assembly: Assembly, columns: Array) -> Array:
    """Return the nodes around places where the Dirichlet values of any component jump."""
    nodes, is_fixed = assembly.nodes, assembly.rows.fixed[: len(assembly.nodes)].max(axis=1)
    fixed = np.flatnonzero(is_fixed)
    if len(fixed) == 0 or nodes.dimension == 1:
        return fixed[:0]
    around = nearest(nodes.points, nodes.points[fixed], _JUMP_NEIGHBOURS * nodes.dimension**2)[1]
    touching = around[:, : 3**nodes.dimension]
    jumps = is_fixed[touching] & (np.abs(columns[touching] - columns[fixed, None]).max(axis=2) > _JUMP)
    return around[jumps.any(axis=1)].ravel()
