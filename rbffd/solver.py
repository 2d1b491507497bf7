"""`solve`: the way from a problem to its solution."""

from collections.abc import Callable, Sequence
from typing import Any

from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.equations.problem import Event, Problem
from rbffd.errors import InputError
from rbffd.method import Method
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solution import Solution, solution_of


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    save_at: Sequence[float] = (),
    callback: Callable[[Solution], object] | None = None,
) -> Solution:
    """Solve a problem, or raise `SolveError`.

    save_at: times, hit exactly, whose solutions are kept in `Solution.saved`.
    callback: called with the solution after every step.
    """
    method = method or Method()
    if method.coordinates != "auto" or method.bounds is not None:
        raise InputError("coordinates and bounds belong to pricing; a Problem brings its own domain")
    times = [checks.number("save_at", time, 0, problem.duration or 0) for time in save_at]
    problem = on_snapshots(problem)

    watch = Stopwatch()
    nodes, scheme = set_up(problem, method)
    watch.lap("nodes")
    snapshot = run(assemble(nodes, problem, scheme), watch, times, _given_a_solution(callback))
    return solution_of(snapshot, watch.seconds)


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
