"""`factorized`, for many solves of one problem with other data each time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rbffd._support.timing import Stopwatch
from rbffd.accuracy.diagnosis import incompatible_data
from rbffd.accuracy.well_posedness import UNDIVIDED, problem_faults
from rbffd.equations.conditions import Boundary, Condition, Imposed, Periodic, Robin
from rbffd.equations.fields import FieldLike
from rbffd.equations.materials import materials_read
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, warn
from rbffd.method import Method, filled_in
from rbffd.pipeline.boundary import conditions_by_part
from rbffd.pipeline.run import assemble, newton_advice, run
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.steady import steady_solver
from rbffd.solution import Solution, solution_of
from rbffd.solver import checked_method, on_snapshots, warn_of

_MOST_DIRECT = {2: 150_000, 3: 20_000}  # memory: the most rows that are factorised, by dimension


def factorized(problem: Problem, method: Method | None = None) -> Callable[..., Solution]:
    """Return a function `again(source=, boundary=, initial=)` that solves the problem with these data instead.

    Nodes and weights are found once, and a steady linear problem is factorised once too. `boundary` must have the same
    kind of condition on each part, with the same coefficients, so that only the values differ. No solve is checked for
    being resolved; choose the method with `solve` first.
    """
    method, problem = checked_method(method), on_snapshots(problem)
    nodes, scheme = set_up(problem, method)
    is_small = len(nodes) * scheme.traits.form.width <= _MOST_DIRECT.get(scheme.traits.dimension, 0)
    if method.linear_solver == "auto" and is_small and not scheme.discretization.is_dense:
        scheme = replace(scheme, method=filled_in(scheme.method, linear_solver="frontal"))
    first = assemble(nodes, problem, scheme)
    warn_of(problem_faults(first))
    solver = steady_solver(first) if problem.duration is None else None
    kinds = conditions_by_part(problem.boundary, nodes)

    def again(
        *, source: FieldLike | None = None, boundary: Boundary | None = None, initial: FieldLike | None = None
    ) -> Solution:
        watch = Stopwatch()
        if boundary is not None:
            _check_alike(kinds, conditions_by_part(boundary, nodes))
        given: dict[str, Any] = {"source": source, "boundary": boundary, "initial": initial}
        assembly = first.with_data(replace(problem, **{name: each for name, each in given.items() if each is not None}))
        with newton_advice(assembly), materials_read() as read:
            snapshot = solver(assembly.system.data(0.0)) if solver else run(assembly, watch)
        if not set(read) <= set(nodes.regions.materials if nodes.regions else ()):
            warn(UNDIVIDED)
        warn_of(incompatible_data(snapshot))
        watch.lap("solve")
        return solution_of(snapshot, watch.seconds)

    return again


def _check_alike(first: dict[str, list[Imposed | Periodic]], second: dict[str, list[Imposed | Periodic]]) -> None:
    for name in first | second:
        if list(map(_kind, first.get(name, []))) != list(map(_kind, second.get(name, []))):
            raise InputError(
                f"boundary part {name!r} has another kind of condition than was factorized; only values may change, "
                "and a coefficient or an operator must be the very same"
            )


def _kind(condition: Imposed | Periodic) -> tuple[object, ...]:
    """Return all that describes a condition except its value."""
    if isinstance(condition, Robin):
        sizes = (
            each if isinstance(each, int | float | complex) else id(each) for each in (condition.alpha, condition.beta)
        )
        return Robin, condition.component, *sizes
    operator = condition.operator if isinstance(condition, Condition) else None
    return type(condition), getattr(condition, "component", None), operator
