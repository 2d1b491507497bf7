"""`solve`: the way from a problem to its solution."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.adaptive import refined
from rbffd.accuracy.coefficients import misread_coefficients
from rbffd.accuracy.conservation import balance_error
from rbffd.accuracy.diagnosis import roughness, symptoms
from rbffd.accuracy.material_faults import material_faults
from rbffd.accuracy.well_posedness import ill_posedness
from rbffd.equations.problem import Event, Problem
from rbffd.errors import InputError, brief, warn
from rbffd.method import Method
from rbffd.pipeline import run as pipeline
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.run import run
from rbffd.pipeline.scheme import DEFAULT_TIME_ACCURACY
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solution import Solution, solution_of
from rbffd.stepping.system import System

# Of the size of the data of a pure Neumann problem. Discretization alone leaves an imbalance like its relative error.
_LEAST_IMBALANCE, _WARNED_IMBALANCE, _MOST_IMBALANCE = 1e-8, 2e-3, 0.03
_IMBALANCE_PER_ERROR = 10


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: float | None = None,
    save_at: Sequence[float] = (),
    callback: Callable[[Solution], object] | None = None,
) -> Solution:
    """Solve a problem, or raise `SolveError`.

    tol: the largest error that is wanted, in the solution's units, between the nodes as well. Nodes, degree and steps
        are then refined until the estimate `Solution.error` is within it. Without it there is one solve, which warns if
        it is plainly unresolved.
    save_at: times, hit exactly, whose solutions are kept in `Solution.saved`.
    callback: called with the solution after every step.
    """
    method = checked_method(method)
    times = [checks.number("save_at", time, 0, problem.duration or 0) for time in save_at]
    problem = on_snapshots(problem)
    after_step = _given_a_solution(callback)

    watch = Stopwatch()
    if tol is None:
        nodes, scheme = set_up(problem, method)
        watch.lap("nodes")
        assembly = pipeline.assemble(nodes, problem, scheme)
        is_ill_posed = warn_of_ill_posedness(assembly)
        snapshot = run(assembly, watch, times, after_step)
        check_balance(snapshot)
        if not is_ill_posed:
            _warn(symptoms(assembly, snapshot))
        watch.lap("check")
        return solution_of(snapshot, watch.seconds)

    tolerance = checks.number("tol", tol, 0, above=True)
    assembly, snapshot, error, shortfall = refined(problem, method, tolerance, times, watch)
    if after_step and problem.duration is not None:  # which is for the last iteration alone
        run(assembly, watch, times, after_step)
    if (offset := balance_error(assembly, snapshot)) > error:
        error = offset
        shortfall = shortfall or ("the outflow does not balance the source" if error > tolerance else "")
    relative_error = error / max(np.abs(snapshot.values).max(), 1e-300)
    check_balance(snapshot, float(np.clip(_IMBALANCE_PER_ERROR * relative_error, _LEAST_IMBALANCE, _MOST_IMBALANCE)))
    is_ill_posed = warn_of_ill_posedness(assembly)
    warn_of_shortfall(shortfall, error, tolerance)
    return solution_of(snapshot, watch.seconds, error, converged=not (shortfall or is_ill_posed))


def assemble(problem: Problem, method: Method | None = None) -> System:
    """The problem on its nodes, as M u' = K u + f: the system that steppers are given.

    It has `matrix(time)`, `mass` (None for the identity) and `data(time)`; `evolving` and `fixed` mark its rows.
    u holds the values at `points`, which are the `nodes` and then any ghost nodes.
    """
    nodes, scheme = set_up(problem, checked_method(method))
    assembly = pipeline.assemble(nodes, on_snapshots(problem), scheme)
    return replace(assembly.system, mass=assembly.mass)


def checked_method(method: Method | None) -> Method:
    method = method or Method()
    if not isinstance(method, Method):
        raise InputError(f"method is {brief(method)}; it must be a Method")
    if method.coordinates != "auto" or method.bounds is not None:
        raise InputError("coordinates and bounds belong to pricing; a Problem brings its own domain")
    return method


def warn_of_ill_posedness(assembly: Assembly, modes: Snapshot | None = None) -> bool:
    """Whether there were any. With `modes`, also of those that the nodes do not resolve."""
    found = [
        *ill_posedness(assembly),
        *material_faults(assembly),
        *misread_coefficients(assembly.problem, assembly.nodes),
    ]
    return _warn(found or (roughness(assembly, modes) if modes else ()), stacklevel=4)


def warn_of_shortfall(shortfall: str, error: float, tolerance: float) -> None:
    if shortfall:
        _warn([f"the error estimate {error:.1e} exceeds tol={tolerance:.1e}: {shortfall}"], stacklevel=4)


def check_balance(snapshot: Snapshot, most: float = _MOST_IMBALANCE) -> None:
    """Without a Dirichlet or Robin condition, what the source gives must be what the boundary takes."""
    message = f"the source and the fluxes do not balance, by {snapshot.imbalance:.2g} of their size"
    if snapshot.imbalance > most:
        raise InputError(f"{message}, so there is no steady solution; or else the nodes do not resolve them")
    if snapshot.imbalance > _WARNED_IMBALANCE:
        _warn([f"{message}, so a constant was taken off the source; give solve a tol"], stacklevel=4)


def _warn(messages: Iterable[str], stacklevel: int = 3) -> bool:
    """Whether there were any."""
    listed = list(messages)
    for message in listed:
        warn(message, stacklevel=stacklevel)
    return bool(listed)


def solve_once(
    problem: Problem, method: Method, time_accuracy: float = DEFAULT_TIME_ACCURACY
) -> tuple[Snapshot, dict[str, float]]:
    """One solve and its times, without the checks of `solve`: for studies, which measure the error themselves."""
    problem = on_snapshots(problem)
    watch = Stopwatch()
    nodes, scheme = set_up(problem, method)
    watch.lap("nodes")
    assembly = pipeline.assemble(nodes, problem, replace(scheme, time_accuracy=time_accuracy))
    return replace(run(assembly, watch), rate=None, inverse=None), watch.seconds


def on_snapshots(problem: Problem) -> Problem:
    """A user's problem, with events that take the snapshots which the pipeline gives them."""
    if not problem.events:
        return problem
    events = [
        Event(each.time, update=_given_a_solution(each.update), operator=each.operator) for each in problem.events
    ]
    return checks.amended(problem, events=events)


def _given_a_solution(function: Callable[[Solution], Any] | None) -> Callable[[Snapshot], Any] | None:
    return (lambda snapshot: function(solution_of(snapshot))) if function else None
