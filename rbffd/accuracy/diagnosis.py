"""Cheap signs that one solve is plainly wrong. Passing them proves nothing; a tolerance gives an estimate.

The thresholds are empirical, and set so that only errors of several percent or more are reported.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from nodegen.arrays import Array
from rbffd.accuracy.conservation import balance_error
from rbffd.accuracy.leave_one_out import leave_one_out_matrix, leave_one_out_on_grid
from rbffd.equations.character import character_of
from rbffd.equations.conditions import Condition, Robin
from rbffd.equations.fields import Field
from rbffd.equations.form import PLAIN
from rbffd.equations.operators import Operator, atoms_of
from rbffd.equations.problem import field_of
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.nearest import Nearest
from rbffd.space.neighbours import Search
from rbffd.space.on_surface import OnSurface
from rbffd.space.visibility import search_among_visible

_ADVICE = "use more nodes, or give a tol"
_SAMPLED_NODES = 600
_DEGREE = 2

# Of the solution's range.
_ROUGH = 0.01  # an error indicator that counts, if it is found along a good part of a line
_WILD = 0.08  # one that counts on its own
_JUMP = 0.25  # between neighbouring Dirichlet values, near which no solution can be smooth
_MINOR = 0.1  # of the range of the largest component, by which the others are judged at least
_LINE_SHARE = 0.2  # of the nodes in one line across the domain
_JUMP_NEIGHBOURS = 8  # times the dimension squared: the nodes around a jump that are excused

_UNSEEN_DATA = 0.3  # of their integral, by which data may differ between the nodes from what the nodes show
_UNBALANCED = 0.02  # of the solution's mean size, and so about that share of the heat
_GROWTH = 2  # times the maximum principle's bound
_RESONANCE = 1e4  # times the size that the data suggest
_LARGEST_EXPONENT = 700


def symptoms(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """A sentence for the first that is found."""
    operator = _plain_operator(assembly)
    if operator and (growth := _excess_growth(assembly, operator, solution)) > _GROWTH:
        yield (
            f"the solution has grown to {growth:.2g} times what this equation allows, so the method is unstable here; "
            "leave the stencils to their defaults, or use oversampling and hyperviscosity"
        )
        return
    if operator and _is_resonant(assembly, operator, solution):
        yield "the operator has an eigenvalue at or near 0, so this problem may have no solution; give solve a tol"
        return
    if (offset := balance_error(assembly, solution)) > _UNBALANCED * np.abs(solution.values).mean():
        yield f"the outflow does not balance the source, as if the solution were off by {offset:.2g}; {_ADVICE}"
        return
    yield from roughness(assembly, solution)


def roughness(assembly: Assembly, solution: Snapshot) -> Iterator[str]:
    """A sentence for the first of the solution and the data that the nodes do not resolve."""
    search = _search(assembly)
    earliest = [each for time, each in sorted(solution.saved.items()) if 0 < time < solution.time][:1]
    for snapshot in (solution, *earliest):  # diffusion smooths, so the earliest is the roughest
        if (where := _rough_place(assembly, snapshot, search)) is not None:
            place = f"{where.round(6)}" + (f" at t = {snapshot.time:g}" if snapshot.time else "")
            yield f"the nodes do not resolve the solution near {place}, or the method is unstable there; {_ADVICE}"
            return
    for name in ("source", "initial"):
        field = field_of(assembly.problem, name)
        if field and field.is_function and not _is_seen(assembly, field, search):
            yield f"the nodes do not resolve the {name} function; {_ADVICE}"


def _plain_operator(assembly: Assembly) -> Operator | None:
    """That of one real, linear and local equation with the usual conditions, for which a maximum principle may hold."""
    operator = assembly.problem.operator
    is_usual = assembly.form == PLAIN and not any(isinstance(each.given, Condition) for each in assembly.conditions)
    return operator if is_usual and isinstance(operator, Operator) and not atoms_of(operator) else None


def _search(assembly: Assembly) -> Search:
    """That of the stencils if it will do, and else one that is built when it is first used."""
    nodes = assembly.nodes
    if isinstance(assembly.space, Nearest) and assembly.rows.ghosts is None and not assembly.rows.periods:
        return assembly.space.search
    built = cache(partial(search_among_visible, nodes, nodes.points, nodes.points, 0))
    return lambda at, count: built()(at, count)


def _excess_growth(assembly: Assembly, operator: Operator, solution: Snapshot) -> float:
    """The solution's size over the maximum principle's bound e^(cT) (max |data| + T max |f|); 0 if there is none."""
    problem, points = assembly.problem, assembly.rows.poles.samples
    if problem.duration is None or problem.initial is None or problem.events:
        return 0.0
    size = np.abs(solution.values).max()
    bound = np.abs(Field("initial", problem.initial)(points)).max()
    if size <= _GROWTH * bound:
        return 0.0
    varies = assembly.system.data_varies or assembly.system.matrix_varies or callable(problem.obstacle)
    reaction = forcing = 0.0
    for time in solution.times if varies else [0.0]:
        if time == 0 or operator.varies_in_time:
            character = character_of(operator.terms(points, time), is_steady=False)
            if character.order > 2:
                return 0.0
            reaction = max(reaction, character.reaction.max())
        for condition in assembly.conditions:
            value = np.abs(condition.values(time))
            if isinstance(robin := condition.given, Robin):
                alpha, beta = (
                    Field("", each)(condition.points, time, condition.normals) for each in (robin.alpha, robin.beta)
                )
                if (alpha * beta < 0).any() or value[alpha == 0].any():  # it feeds the solution at a rate unknown
                    return 0.0
                value = value / np.where(alpha == 0, 1, np.abs(alpha))
            bound = max(bound, value.max())
        if problem.source is not None:
            forcing = max(forcing, np.abs(assembly.system.data(time)[assembly.system.evolving]).max(initial=0))
        if problem.obstacle is not None:
            bound = max(bound, Field("obstacle", problem.obstacle)(points, time).max())
    bound = (bound + problem.duration * forcing) * np.exp(min(reaction * problem.duration, _LARGEST_EXPONENT))
    return size / bound if bound > 0 else 0.0


def _is_resonant(assembly: Assembly, operator: Operator, solution: Snapshot) -> bool:
    """Whether a steady solution dwarfs both its boundary values and the source over the coefficient of u."""
    problem, points = assembly.problem, assembly.rows.poles.samples
    if problem.duration is not None or problem.obstacle is not None:
        return False
    reaction = character_of(operator.terms(points, 0.0), is_steady=True).reaction.max()
    if reaction <= 0:
        return False
    source = np.abs(assembly.system.data(0.0)[assembly.system.evolving]).max(initial=0)
    expected = source / reaction
    for condition in assembly.conditions:
        value = np.abs(condition.values(0.0)).max(initial=0)
        if condition.operators and value:  # a flux, which is in other units
            return False
        expected = max(expected, value)
    return bool(np.abs(solution.values).max() > _RESONANCE * expected)


def _rough_place(assembly: Assembly, solution: Snapshot, search: Search) -> Array | None:
    columns = solution.columns[: len(assembly.nodes)]
    # What is left of a solution that has all but decayed, or is all but constant, may be noise.
    start = 0.0 if assembly.problem.initial is None else np.abs(assembly.start).max()
    least_extent = max(1e-3 * start, 1e-6 * np.abs(columns).max(), _MINOR * np.ptp(columns, axis=0).max())
    if least_extent == 0:
        return None
    extents = np.maximum(np.ptp(columns, axis=0), least_extent)
    excused = cache(partial(_near_jumps, assembly, columns / extents, search))
    places = (_rough_column(assembly, values, search, excused) for values in (columns / extents).T)
    return next((place for place in places if place is not None), None)


def _rough_column(assembly: Assembly, values: Array, search: Search, excused: Callable[[], Array]) -> Array | None:
    """values: as shares of their range."""
    nodes = assembly.nodes
    rows = np.unique([*range(0, len(nodes), 1 + len(nodes) // _SAMPLED_NODES), values.argmin(), values.argmax()])
    if isinstance(assembly.space, OnSurface):
        indicators = np.abs(assembly.space.of_degree(_DEGREE).leave_one_out(rows) @ values)
    elif nodes.axes is None:
        indicators = np.abs(leave_one_out_matrix(nodes, search, _DEGREE, rows) @ values)
    else:
        rows = np.arange(len(nodes))
        indicators = leave_one_out_on_grid(nodes, values)
    if indicators.max() <= _ROUGH:
        return None
    if assembly.weak:  # whose errors at edges are as wide as a spacing, and do not spread
        return nodes.points[rows[indicators.argmax()]] if indicators.max() > _WILD else None
    indicators[np.isin(rows, excused())] = 0
    rough_nodes = (indicators > _ROUGH).mean() * len(nodes)
    line = len(nodes) ** (1 - 1 / nodes.dimension)
    if indicators.max() > _WILD or rough_nodes > max(_LINE_SHARE * line, 3 * nodes.dimension**2):
        return nodes.points[rows[indicators.argmax()]]
    return None


def _near_jumps(assembly: Assembly, columns: Array, search: Search) -> Array:
    """The nodes around places where the Dirichlet values of any component jump."""
    nodes, is_fixed = assembly.nodes, assembly.rows.fixed[: len(assembly.nodes)].max(axis=1)
    fixed = np.flatnonzero(is_fixed)
    if len(fixed) == 0 or nodes.dimension == 1:
        return fixed[:0]
    around = search(nodes.points[fixed], min(_JUMP_NEIGHBOURS * nodes.dimension**2, len(nodes)))
    touching = around[:, : 3**nodes.dimension]
    jumps = is_fixed[touching] & (np.abs(columns[touching] - columns[fixed, None]).max(axis=2) > _JUMP)
    return around[jumps.any(axis=1)].ravel()


def _is_seen(assembly: Assembly, field: Field, search: Search) -> bool:
    """Whether a function, halfway between neighbouring nodes, is about the mean of its values at them."""
    nodes = assembly.nodes
    inner = nodes.interior
    if len(inner) == 0:
        return True
    time = (assembly.problem.duration or 0.0) / np.sqrt(2) if field.name == "source" else 0.0
    if nodes.axes is None:
        others = search(nodes.points[inner], min(2 + nodes.dimension, len(nodes)))[:, 1:]
    else:  # the next node along each axis
        shape = [len(axis) for axis in nodes.axes]
        ahead = np.array(np.unravel_index(inner, shape))[:, :, None] + np.eye(len(shape), dtype=int)[:, None]
        others = np.ravel_multi_index(tuple(ahead), shape, mode="clip")
    first, second = np.repeat(inner, others.shape[1]), others.ravel()
    nodal = field.where(lambda: np.isin(np.arange(len(nodes)), inner), nodes.points, time)
    try:
        between = field((nodes.points[first] + nodes.points[second]) / 2, time)
    except ValueError:  # it is known at the nodes alone
        return True
    volumes = np.linalg.norm(nodes.points[first] - nodes.points[second], axis=1) ** nodes.dimension
    misses = np.abs(between - (nodal[first] + nodal[second]) / 2)
    sizes = np.maximum(np.abs(between), np.abs(nodal[first] + nodal[second]) / 2)
    return bool(np.all(volumes @ misses <= _UNSEEN_DATA * (volumes @ sizes)))
