"""Convergence studies."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compilations
from nodegen.geometry.cells import rules
from nodegen.geometry.domains import Domain
from rbffd._support.table import Row, Table
from rbffd.equations.blocks import shape_of
from rbffd.equations.fields import Field
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, warn
from rbffd.finance.job import Job
from rbffd.method import Method
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solver import solve_once
from rbffd.study.conditions import interpolation_condition
from rbffd.study.plots import plot_convergence
from rbffd.study.references import reference
from rbffd.study.subject import (
    Methods,
    Subject,
    as_subject,
    default_sizes,
    dimension,
    methods_by_label,
    sweep,
    sweep_values,
)

_PHASES = ("nodes", "weights", "solve", "evaluate")
_REFINED = ("nodes", "steps")  # the fields in which an error has an order
_RETIMED_SECONDS = 2  # a quicker solve is timed twice, since the first in a process also loads code
_NORM_DEGREE = 3  # of the rule for the L² norm: an error is no polynomial, and two digits of it will do
_MOST_RISE = 1.1  # an error that grows by more has met its floor or zigzags, and so has no order


def convergence(
    subject: Subject,
    *,
    sizes: Sequence[Any] | None = None,
    methods: Methods | None = None,
    exact: Any = None,
    over: str = "nodes",
    executor: Executor | None = None,
) -> Table:
    """Return the errors of each method at each size, with their fitted order and the time that each phase took.

    `error` is the largest error, also between the nodes. `error_l2` is √(∫ |error|²), or for a job the root mean
    square. `order` is NaN where the errors do not fall steadily.

    subject: a job, as a dict, or a `Problem`.
    methods: one, a list, or a dict by label.
    exact: a job's true values, or a problem's solution `f(x)` or `f(x, t)`. Without it, a finer solve stands in.
    over: the field of `Method` whose values `sizes` lists. For "nodes" and "steps" the order is in the `spacing` of
        either. For any other there is no order, but the `condition` number of the matrices that give the weights.
    executor: where to solve; by default on the local cores.
    """
    studied = as_subject(subject)
    values, chosen = sweep_values(studied, over, sizes), methods_by_label(studied, methods)
    if isinstance(studied, Problem) and over == "nodes" and not isinstance(studied.domain, Domain):
        raise InputError("over is 'nodes', but the problem brings its own nodes; give it a domain")
    if isinstance(studied, Job) and over != "nodes":
        usual = default_sizes(studied)[-1]
        chosen = {label: replace(each, nodes=each.nodes or usual) for label, each in chosen.items()}
    uncertainty = 0.0
    if exact is None:
        exact, uncertainty = reference(studied, next(iter(chosen.values())), over, values)
    rows = sweep(partial(_measure, studied, exact, over), chosen, over, values, executor)
    for label in chosen:
        own = [row for row in rows if row["method"] == label]
        order = _order(own) if over in _REFINED else np.nan
        for row in own:
            row.update(order=order, status=row.pop("status"))  # the status stays the last column
        if over in _REFINED:
            _place_failures(own, over, dimension(studied))
    if any(row.get("error", np.nan) < uncertainty for row in rows):
        message = f"errors under {uncertainty:.0e} may be those of the finer solve that stands in for the solution"
        warn(f"{message}; give exact")
    leading = ("method", over, "error", "order" if over in _REFINED else "condition")
    return Table(({**{name: row.get(name, np.nan) for name in leading}, **row} for row in rows), plot=plot_convergence)


def _place_failures(rows: list[Row], over: str, dimension: int) -> None:
    """Give each failed row the spacing that it would have had, so that a plot can mark it."""
    power = 1 / dimension if over == "nodes" else 1
    length = next((row["spacing"] * row[over] ** power for row in rows if "spacing" in row), 1.0)
    for row in rows:
        row.setdefault("spacing", length / row[over] ** power)


def _order(rows: list[Row]) -> float:
    """Return the slope of log error against log spacing, or NaN if the errors do not fall steadily."""
    good = sorted((row for row in rows if row.get("error", 0) > 0), key=lambda row: -row["spacing"])
    spacings, errors = (np.array([row[name] for row in good]) for name in ("spacing", "error"))
    if len(set(spacings)) < 2 or (errors[1:] > _MOST_RISE * errors[:-1]).any():
        return np.nan
    return float(np.polyfit(np.log(spacings), np.log(errors), 1)[0])


def _measure(subject: Problem | Job, exact: Any, over: str, method: Method) -> Row:
    if isinstance(subject, Problem):
        (snapshot, phases), seconds = _timed(partial(solve_once, subject, method))
        used, duration = snapshot.method, subject.duration
        largest, mean_square, volume = _norms(snapshot, Field("exact", exact, shape_of(subject.operator)))
    else:
        result, seconds = _timed(replace(subject, method=method, greeks=()).price)
        used, duration, phases = result.method, subject.contract.maturity, result.seconds
        errors = np.abs(result.value - exact)
        largest, mean_square, volume = errors.max(), np.mean(errors**2), 1.0
    row = {"nodes": used.nodes, "error": float(largest), "error_l2": float(np.sqrt(mean_square))}
    if over == "nodes":
        row["spacing"] = float((volume / used.nodes) ** (1 / dimension(subject)))
    elif over == "steps":
        row["spacing"] = (duration or np.nan) / (method.steps or 1)
    else:
        row["condition"] = interpolation_condition(subject, method)
    return {**row, "seconds": seconds, **{f"seconds_{phase}": phases[phase] for phase in _PHASES if phase in phases}}


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    compiled_before, start = compilations(), time.perf_counter()
    first = solve(), time.perf_counter() - start
    if first[1] > _RETIMED_SECONDS and compilations() == compiled_before:
        return first
    start = time.perf_counter()
    return min(first, (solve(), time.perf_counter() - start), key=lambda each: each[1])


def _norms(snapshot: Snapshot, exact: Field) -> tuple[float, float, float]:
    """Return the largest error, the integral of its square, and the domain's volume."""
    nodes = snapshot.nodes
    largest = np.abs(snapshot.values - exact(nodes.points, snapshot.time)).max()
    is_nodal = isinstance(exact.given, np.ndarray | list) and len(exact.given) == len(nodes)
    if is_nodal or nodes.dimension > 3:
        return largest, np.nan, 1.0
    square = volume = 0.0
    for number, rule in enumerate(rules(nodes, _NORM_DEGREE)):
        volume += rule.weights.sum()
        if number == 0:  # the slivers at a curved boundary may lie outside, where the solution need not be defined
            points: Array = rule.points.reshape(-1, nodes.dimension)
            errors = np.abs(snapshot.space.on_pieces(rule) @ snapshot.state - exact(points, snapshot.time))
            largest, square = max(largest, errors.max()), np.sum(rule.weights.ravel() @ errors**2)
    return largest, square, volume
