"""Time stepping for a run that lasts far longer than a closed vessel takes to reach equilibrium.

Long steps cannot follow it: their matrix is singular, and rounding or the error in space drains the vessel slowly.
So it is marched in stretches that grow, its mass is restored after each, and it ends when nothing changes any more.
"""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.cells import rules
from rbffd.equations.character import character_of, fastest_coupled_rate
from rbffd.equations.form import PLAIN
from rbffd.equations.operators import Operator, along, atoms_of, in_divergence_form
from rbffd.equations.problem import field_of
from rbffd.linear.base import row_sizes
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.boundary import ConditionRows
from rbffd.pipeline.start import terms_at_start
from rbffd.pipeline.weak_form import Flux
from rbffd.stepping.system import Steps, System

_LONG = 10  # crossing times of the domain; a shorter run loses no more than its error in space
_GROWTH = 4  # of each stretch over the last
_ROUNDING = 1e-15  # of a row of the matrix
_SAME = 1e-7  # of terms that should cancel, some of which are found by differences
_DEGREE = {1: 12, 2: 12, 3: 6}  # of the quadrature that tells whether a source adds up to 0
_BALANCED = 1e-10  # of the integral of its size


def first_stretch(assembly: Assembly, system: System, length: float) -> float | None:
    """Return the time in which the solution crosses the domain, if the run is long and may be of a closed vessel."""
    scheme, nodes = assembly.scheme, assembly.nodes
    is_held = system.fixed.reshape(-1, assembly.form.width).any(axis=0).all()
    if is_held or system.matrix_varies or system.data_varies or system.obstacle or scheme.traits.has_waves:
        return None
    if not (scheme.stepper and scheme.stepper.chooses_steps) or length < _LONG * system.steady_unit():
        return None
    extent = np.full(len(nodes), np.ptp(nodes.points, axis=0).max())
    rate = float(fastest_coupled_rate(terms_at_start(assembly.problem, nodes), extent).max())
    return 1 / rate if rate * length > _LONG else None


def until_settled(assembly: Assembly, system: System, values: Array, start: float, end: float, length: float) -> Steps:
    """Yield the steps from `start` to `end`, in growing stretches of which the first has this `length`."""
    assert assembly.scheme.stepper
    corrected = _mass_correction(assembly, system)
    noise = _ROUNDING * float(row_sizes(system.typical).max())
    while start < end:
        stop, before = min(start + length, end), values
        for time, values in assembly.scheme.stepper.advance(system, before, start, stop, 1):  # noqa: B020
            if time < stop:
                yield time, values
        values, before = corrected(values, stop), corrected(before, stop)
        if np.abs(values - before).max() <= (system.accuracy + noise * length) * np.abs(values).max():
            stop, values = end, corrected(values, end)
        yield stop, values
        start, length = stop, _GROWTH * length


def _mass_correction(assembly: Assembly, system: System) -> Callable[[Array, float], Array]:
    """Return a function of values and a time that restores ∫ u, along the state that the equation leaves as it is."""
    if not _keeps_mass(assembly, system):
        return lambda values, time: values
    volumes, settles_evenly = assembly.space.volumes, _settles_evenly(system)
    first, supply = _integral(assembly, "initial"), _integral(assembly, "source")

    def corrected(values: Array, time: float) -> Array:
        direction = np.ones(len(values)) if settles_evenly else np.abs(values)
        return values + direction * (first + time * supply - volumes @ values) / (volumes @ direction or 1.0)

    return corrected


def _integral(assembly: Assembly, name: str) -> float:
    """Return the integral of one of the problem's fields itself, whose nodal values need not meet the conditions."""
    nodes, field = assembly.nodes, field_of(assembly.problem, name)
    if field is None:
        return 0.0
    try:
        pieces = rules(nodes, _DEGREE[nodes.dimension])
        parts = np.hstack([each.weights.ravel() * field(each.points.reshape(-1, nodes.dimension)) for each in pieces])
    except ValueError:  # it is known at the nodes alone
        parts = assembly.space.volumes * assembly.rows.padded(field(nodes.points))
    return float(parts.sum()) if abs(parts.sum()) > _BALANCED * np.abs(parts).sum() else 0.0


def _settles_evenly(system: System) -> bool:
    """Return whether constants are at equilibrium."""
    matrix = system.matrix(0.0)
    return bool((np.abs(matrix @ np.ones(matrix.shape[1])) <= 100 * _ROUNDING * row_sizes(matrix)).all())


def _keeps_mass(assembly: Assembly, system: System) -> bool:
    """Return whether the equation is ∇·(A∇u + v u) + f, and every part is periodic or has n·(A∇u + v u) = 0."""
    problem, nodes, rows = assembly.problem, assembly.nodes, assembly.rows
    operator, source = problem.operator, field_of(problem, "source")
    if assembly.form != PLAIN or not isinstance(operator, Operator) or atoms_of(operator) or problem.events:
        return False
    is_open = any(not rows.counts[part].all() for name, part in nodes.boundary.items() if not rows.is_periodic(name))
    is_second_order = assembly.scheme.traits.order == 2
    if is_open or nodes.regions or not (is_second_order and nodes.domain and nodes.dimension in _DEGREE):
        return False
    if source and not _settles_evenly(system):
        return False
    try:
        reaction = in_divergence_form(operator, along(nodes.dimension), nodes.points)
        return _cancel(reaction) and all(_is_no_flux(operator, each) for each in assembly.conditions)
    except ValueError:  # a coefficient is known at the nodes alone
        return False


def _is_no_flux(operator: Operator, imposed: ConditionRows | Flux) -> bool:
    points, normals = imposed.points, imposed.normals
    if not imposed.operators or normals is None or imposed.values(0.0).any():
        return False
    condition = imposed.operators[0]
    given = character_of(condition.terms(points, 0.0, normals), is_steady=False)
    conormals = np.einsum("ni,nij->nj", normals, character_of(operator.terms(points), is_steady=False).diffusion)
    dimension = points.shape[1]
    flow = [normals[:, k] * in_divergence_form(operator, along(dimension, k), points) for k in range(dimension)]
    factors = (conormals * normals).sum(axis=1) / (given.drift * normals).sum(axis=1)
    is_parallel = np.allclose(factors[:, None] * given.drift, conormals, _SAME, _SAME * np.abs(conormals).max())
    return not atoms_of(condition) and is_parallel and _cancel(np.vstack([*flow, -factors * given.reaction]))


def _cancel(terms: Array) -> bool:
    """Return whether terms (k, n) add up to 0 at every point."""
    return bool(np.abs(terms.sum(axis=0)).max() <= _SAME * np.abs(terms).max(initial=0))
