"""`eigenmodes`, which solves operator u = λ u."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nodegen.arrays import Array, NodeError
from nodegen.geometry.domains import Domain
from nodegen.placement.surfaces import Surface
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.adaptive import Goal, solve_to_tolerance
from rbffd.accuracy.diagnosis import unresolved
from rbffd.accuracy.refiners import first_count
from rbffd.accuracy.well_posedness import problem_faults
from rbffd.equations.blocks import any_nonlinear, blocks_of
from rbffd.equations.character import character_of
from rbffd.equations.problem import Eigenproblem, Problem
from rbffd.errors import InputError, SolveError
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.run import assemble
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.spectrum import rightmost, whole_spectrum
from rbffd.pipeline.start import terms_at_start
from rbffd.solution import Solution, solution_of
from rbffd.solver import checked_method, missed_tolerance, warn_of

_MOST_MODES = 200
_SPARE_MODES = 6  # since those nearest to the shift are not quite the rightmost
_ARNOLDI_ACCURACY = 1e-13
_NODES_FOR_HINTS = {1: 100, 2: 300, 3: 400}  # speed: a tenth of a second
_MOST_DENSE_ROWS = 1500  # speed: beyond it there are no hints
_LEAST_ITERATIONS = 3  # acceptance: a few numbers agree by chance more readily than a whole field does
_FIRST_NODES_PER_MODE = 30
# Of the eigenvalues' spread. A double real eigenvalue may come out as a pair that is this nearly real.
_NEARLY_REAL = 1e-4
_SAME = 1e-7  # of their size: eigenvalues this close are one, whatever their spread


def eigenmodes(
    problem: Problem, method: Method | None = None, *, count: int = 6, tol: float | None = None
) -> tuple[Array, list[Solution]]:
    """Return the `count` rightmost eigenvalues λ of operator u = λ u, and their modes, each with ∫ |u|² = 1.

    The boundary conditions hold with values of 0, and sources and times play no part.

    tol: the largest error that is wanted in the eigenvalues. Each mode's `error` and `converged` then refer to those.
    """
    method, count = checked_method(method), checks.integer("count", count, 1, _MOST_MODES)
    if any_nonlinear(blocks_of(problem.operator)) or problem.obstacle is not None:
        raise InputError("eigenmodes needs a linear operator, and no obstacle")
    problem = Eigenproblem(problem.domain, problem.operator, boundary=problem.boundary)
    watch = Stopwatch()
    find_modes = partial(_modes, count, _hints(problem))
    if tol is None:
        nodes, scheme = set_up(problem, method)
        assembly = assemble(nodes, problem, scheme)
        snapshot, error, converged = find_modes(assembly, watch), np.nan, False
        warn_of(list(problem_faults(assembly)) or unresolved(assembly, snapshot))
    else:
        tolerance = checks.number("tol", tol, 0, above=True)
        usual = first_count(method, min(getattr(problem.domain, "dimension", 1), 3))
        method = filled_in(method, nodes=method.nodes or max(usual, _FIRST_NODES_PER_MODE * count))
        goal = Goal(find_modes, _changes, _LEAST_ITERATIONS)
        best, shortfall = solve_to_tolerance(problem, method, tolerance, (), watch, goal)
        assembly, snapshot, error = best.assembly, best.solution, best.error
        converged = not warn_of([*missed_tolerance(error, tolerance, shortfall), *problem_faults(assembly)])
    values, states = _real_where_possible(assembly, snapshot, error)
    modes = (replace(snapshot, state=_normalised(assembly, state)) for state in states)
    return values, [solution_of(mode, watch.seconds, error, converged) for mode in modes]


def _hints(problem: Problem) -> Array:
    """Return all eigenvalues on a few nodes, since a search from one shift can miss the rightmost."""
    if isinstance(problem.domain, Domain | Surface):
        method = Method(nodes=_NODES_FOR_HINTS[min(problem.domain.dimension, 3)])
    else:
        method = Method()
    try:
        nodes, scheme = set_up(problem, method)
        if len(nodes) * scheme.traits.form.components <= _MOST_DENSE_ROWS:
            return whole_spectrum(assemble(nodes, problem, scheme))
    except (InputError, SolveError, NodeError):  # too few for this domain or operator
        pass
    return np.empty(0)


def _modes(
    count: int,
    hints: Array,
    assembly: Assembly,
    watch: Stopwatch,
    save_at: Sequence[float] = (),
    callback: object = None,
) -> Snapshot:
    """Return the modes as one snapshot, whose components are those of each mode in turn."""
    watch.lap("weights")
    _refuse_unbounded(assembly)
    values, vectors = rightmost(assembly, count + _SPARE_MODES, _ARNOLDI_ACCURACY, hints)
    if len(values) < count:
        raise SolveError(f"{len(assembly.nodes)} nodes are too few for {count} modes")
    vectors = vectors[:, :count] / np.abs(vectors[:, :count]).max(axis=0)
    rows = len(assembly.space.points)
    state = vectors.reshape(rows, -1, count).swapaxes(1, 2).reshape(rows, -1)
    watch.lap("solve")
    spread = float(np.abs(values - values[0]).max()) * count / len(values)
    return Snapshot(
        assembly.nodes, assembly.space, assembly.method, 0.0, state, eigenvalues=values[:count], unit=spread
    )


def _refuse_unbounded(assembly: Assembly) -> None:
    for (row, column), terms in terms_at_start(assembly.problem, assembly.nodes).items():
        order = character_of(terms, is_steady=False).order
        leading = sum(value.real for orders, value in terms.items() if sum(orders) == max(orders) == order)
        if row == column and order and order % 2 == 0 and np.any((-1) ** (order // 2) * leading > 0):
            raise InputError(
                "this operator's eigenvalues go on without end to the right; change its sign, "
                "as in laplacian or -laplacian**2"
            )


def _changes(earlier: Snapshot, later: Snapshot) -> Array:
    """Return the change (count,) in each eigenvalue, whichever of a conjugate pair comes first."""
    assert earlier.eigenvalues is not None and later.eigenvalues is not None
    before, after = (each.real + 1j * np.abs(each.imag) for each in (earlier.eigenvalues, later.eigenvalues))
    return np.abs(after - before)


def _real_where_possible(assembly: Assembly, snapshot: Snapshot, error: float) -> tuple[Array, list[Array]]:
    """Return the eigenvalues and each mode's state. A nearly real pair becomes two orthogonal real modes."""
    values = snapshot.eigenvalues
    assert values is not None
    states = list(np.moveaxis(snapshot.state.reshape(len(snapshot.state), len(values), *assembly.form.shape), 1, 0))
    limit = error if np.isfinite(error) else _NEARLY_REAL * np.ptp(values.real)
    limit = max(limit, _SAME * np.abs(values).max())
    if assembly.form.is_complex or (np.abs(values.imag) > limit).any():
        return values, states
    real: list[Array] = []
    for value, state in zip(values, states, strict=True):
        turned = state * np.exp(-0.5j * np.angle(_product(assembly, state, state)))
        real.append(turned.imag if value.imag < 0 else turned.real)
    for k in np.flatnonzero(np.abs(np.diff(values.real)) <= limit):
        for earlier in (real[j] for j in range(k + 1) if values[j].real - values[k + 1].real <= limit):
            overlap = _product(assembly, real[k + 1], earlier) / _product(assembly, earlier, earlier)
            real[k + 1] = real[k + 1] - overlap * earlier
    return values.real, real


def _product(assembly: Assembly, first: Array, second: Array) -> complex:
    return np.sum(assembly.space.volumes @ (first * second))


def _normalised(assembly: Assembly, state: Array) -> Array:
    """Return the state with ∫ |u|² = 1, and with its largest value real and positive."""
    peak = state.flat[np.abs(state[: len(assembly.nodes)]).argmax()]
    return np.ascontiguousarray(state * (abs(peak) / peak) / np.sqrt(_product(assembly, state, state.conj()).real))
