"""`solve`, which leads from a problem to its solution, and `assemble`, which stops at its matrices."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.adaptive import solve_to_tolerance
from rbffd.accuracy.diagnosis import balance_error, incompatible_data, solution_faults
from rbffd.accuracy.well_posedness import problem_faults
from rbffd.equations.problem import Event, Problem
from rbffd.errors import InputError, brief, warn
from rbffd.method import Method
from rbffd.pipeline import run as pipeline
from rbffd.pipeline.scheme import DEFAULT_TIME_ACCURACY
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solution import Solution, solution_of
from rbffd.stepping.system import System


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
        is_ill_posed = warn_of(problem_faults(assembly))
        snapshot = pipeline.run(assembly, watch, times, after_step)
        warn_of(incompatible_data(snapshot))
        if not is_ill_posed:
            warn_of(solution_faults(assembly, snapshot))
        watch.lap("check")
        return solution_of(snapshot, watch.seconds)

    tolerance = checks.number("tol", tol, 0, above=True)
    best, shortfall = solve_to_tolerance(problem, method, tolerance, times, watch)
    if after_step and problem.duration is not None:  # the callback sees the accepted iteration alone
        pipeline.run(best.assembly, watch, times, after_step)
    error = max(best.error, balance_error(best.assembly, best.solution))
    warn_of(incompatible_data(best.solution, error))
    missed = missed_tolerance(error, tolerance, shortfall or "the outflow does not balance the source")
    converged = not warn_of([*problem_faults(best.assembly), *missed])
    return solution_of(best.solution, watch.seconds, error, converged)


def assemble(problem: Problem, method: Method | None = None) -> System:
    """Return the problem on its nodes as M u' = K u + f, the system that steppers are given.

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


def missed_tolerance(error: float, tolerance: float, reason: str) -> list[str]:
    """Return the message for an error estimate above the tolerance, or none."""
    return [] if error <= tolerance else [f"the error estimate {error:.1e} exceeds tol={tolerance:.1e}: {reason}"]


def warn_of(faults: Iterable[str]) -> bool:
    """Warn the caller of a public function of each fault, and return whether there were any."""
    messages = list(faults)
    for message in messages:
        warn(message, stacklevel=3)
    return bool(messages)


def solve_once(
    problem: Problem, method: Method, time_accuracy: float = DEFAULT_TIME_ACCURACY
) -> tuple[Snapshot, dict[str, float]]:
    """Return one solution and the seconds of each phase, unchecked: a study measures the error itself."""
    problem = on_snapshots(problem)
    watch = Stopwatch()
    nodes, scheme = set_up(problem, method)
    watch.lap("nodes")
    assembly = pipeline.assemble(nodes, problem, replace(scheme, time_accuracy=time_accuracy))
    return replace(pipeline.run(assembly, watch), rate=None, inverse=None), watch.seconds


def on_snapshots(problem: Problem) -> Problem:
    """Return the problem with events that take the pipeline's snapshots, where the user's take a `Solution`."""
    if not problem.events:
        return problem
    events = [
        Event(each.time, update=_given_a_solution(each.update), operator=each.operator) for each in problem.events
    ]
    return checks.amended(problem, events=events)


def _given_a_solution(function: Callable[[Solution], Any] | None) -> Callable[[Snapshot], Any] | None:
    return (lambda snapshot: function(solution_of(snapshot))) if function else None
