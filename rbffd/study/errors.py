"""Convergence studies."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nodegen.domains import Domain
from rbffd._support import checks
from rbffd._support.table import Row, Table
from rbffd.equations.fields import Field
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.job import Job
from rbffd.method import Method
from rbffd.solver import solve_once
from rbffd.study.plots import plot_convergence
from rbffd.study.subject import Methods, Subject, as_subject, default_sizes, dimension, labelled, run

_PHASES = ("nodes", "weights", "solve", "evaluate")


def convergence(
    subject: Subject,
    *,
    sizes: Sequence[int] | None = None,
    methods: Methods | None = None,
    exact: Any = None,
    over: str = "nodes",
    executor: Executor | None = None,
) -> Table:
    """The largest error of each method at each size, with its fitted order and the time that each phase took.

    subject: a job, as a dict, or a `Problem`.
    methods: one, a list, or a dict by label.
    exact: a job's true values, or a problem's solution `f(x)` or `f(x, t)`. Without it, a finer solve stands in.
    over: "nodes" or "steps", whichever `sizes` counts. The order is in the node spacing or in the step.
    executor: where to solve; by default on the local cores.
    """
    studied = as_subject(subject)
    checks.choice("over", over, ("nodes", "steps"))
    chosen = labelled(studied, methods)
    sizes = list(sizes) if sizes is not None else default_sizes(studied) if over == "nodes" else [10, 20, 40, 80]
    if isinstance(studied, Problem) and over == "nodes" and not isinstance(studied.domain, Domain):
        raise InputError("over is 'nodes', but the problem brings its own nodes; give it a domain")
    if isinstance(studied, Job) and over == "steps":
        chosen = {
            label: replace(each, nodes=each.nodes or default_sizes(studied)[-1]) for label, each in chosen.items()
        }
    if exact is None:
        exact = _finer(studied, replace(next(iter(chosen.values())), **{over: 4 * max(sizes)}), over)  # type: ignore[arg-type]
    rows = run(partial(_measure, studied, exact), chosen, over, sizes, executor)
    for label in chosen:
        mine = [row for row in rows if row["method"] == label]
        good = [row for row in mine if row.get("error", 0) > 0]
        resolution = np.log([row[over] for row in good]) / (dimension(studied) if over == "nodes" else 1)
        order = (
            -np.polyfit(resolution, np.log([row["error"] for row in good]), 1)[0]
            if len(set(resolution)) > 1
            else np.nan
        )
        for row in mine:
            row.update(error=row.get("error", np.nan), order=float(order), status=row.pop("status"))
    leading = ("method", over, "error", "order")
    return Table(({**{name: row[name] for name in leading}, **row} for row in rows), plot=plot_convergence)


def _finer(subject: Problem | Job, method: Method, over: str) -> Any:
    if isinstance(subject, Problem):
        solution = solve_once(subject, method)
        return lambda points: solution(points)
    if over == "steps":
        return replace(subject, method=method).price().value
    is_hard = subject.contract.exercise == "american" and dimension(subject) > 1 or dimension(subject) > 2
    return replace(subject, method=None, tol=subject.tolerance / (3 if is_hard else 100), greeks=()).price().value


def _measure(subject: Problem | Job, exact: Any, method: Method) -> Row:
    """A quick solve is timed twice, since the first in a process also loads code."""
    row = _measure_once(subject, exact, method)
    return (
        row if row["seconds"] > 2 else min(row, _measure_once(subject, exact, method), key=lambda each: each["seconds"])
    )


def _measure_once(subject: Problem | Job, exact: Any, method: Method) -> Row:
    start = time.perf_counter()
    if isinstance(subject, Problem):
        solution = solve_once(subject, method)
        seconds, used, phases = time.perf_counter() - start, solution.method, solution.seconds
        error = solution.values - Field("exact", exact)(solution.points, solution.time)
    else:
        result = replace(subject, method=method, greeks=()).price()
        seconds, used, phases = time.perf_counter() - start, result.method, result.seconds
        error = result.value - exact
    row = {"nodes": used.nodes, "error": float(np.abs(error).max()), "seconds": seconds}
    return {**row, **{f"seconds_{phase}": phases[phase] for phase in _PHASES if phase in phases}}
