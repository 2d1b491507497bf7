"""`solve`: the way from a problem to its solution."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.diagnosis import symptoms
from rbffd.accuracy.posing import doubts
from rbffd.accuracy.rounds import refined
from rbffd.equations.problem import Event, Problem
from rbffd.errors import AccuracyWarning, InputError
from rbffd.method import Method
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solution import Solution, solution_of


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
    method = method or Method()
    if method.coordinates != "auto" or method.bounds is not None:
        raise InputError("coordinates and bounds belong to pricing; a Problem brings its own domain")
    times = [checks.number("save_at", time, 0, problem.duration or 0) for time in save_at]
    problem = on_snapshots(problem)
    after_step = _given_a_solution(callback)

    watch = Stopwatch()
    if tol is None:
        nodes, scheme = set_up(problem, method)
        watch.lap("nodes")
        assembly = assemble(nodes, problem, scheme)
        is_doubtful = _warn(doubts(assembly))
        snapshot = run(assembly, watch, times, after_step)
        if not is_doubtful:
            _warn(symptoms(assembly, snapshot))
        watch.lap("check")
        return solution_of(snapshot, watch.seconds)

    tolerance = checks.number("tol", tol, 0, above=True)
    assembly, snapshot, error, trouble = refined(problem, method, tolerance, times, watch)
    if after_step and problem.duration is not None:  # which is for the last round alone
        run(assembly, watch, times, after_step)
    is_doubtful = _warn(doubts(assembly))
    if trouble:
        _warn([f"the error estimate {error:.1e} exceeds tol={tolerance:.1e}: {trouble}"])
    return solution_of(snapshot, watch.seconds, error, converged=not (trouble or is_doubtful))


def _warn(messages: Iterable[str]) -> bool:
    """Whether there were any."""
    listed = list(messages)
    for message in listed:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return bool(listed)


def solve_once(problem: Problem, method: Method) -> Solution:
    """As `solve` without a tolerance, and without its checks: for studies, which measure the error themselves."""
    problem = on_snapshots(problem)
    watch = Stopwatch()
    nodes, scheme = set_up(problem, method)
    watch.lap("nodes")
    return solution_of(run(assemble(nodes, problem, scheme), watch), watch.seconds)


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
