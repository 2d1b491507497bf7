"""The subject of a study, which is a job or a problem, and the sweep over methods and sizes."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from rbffd._support import checks
from rbffd._support.checks import record
from rbffd._support.parallel import run_tasks
from rbffd._support.progress import progress
from rbffd._support.table import Row
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.contracts.option import Option
from rbffd.finance.job import Job, as_job
from rbffd.finance.models.base import MAX_FACTORS
from rbffd.finance.request import Request
from rbffd.finance.solves import valuation_for
from rbffd.finance.support import check_supported
from rbffd.method import Method, chosen_fields
from rbffd.pipeline import run as pipeline
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.setup import set_up
from rbffd.solver import on_snapshots
from rbffd.space.choice import discretization_for
from rbffd.space.kernels import Kernel, name_of

Subject = Problem | Mapping[str, Any] | Job
Methods = Method | Sequence[Method] | Mapping[str, Method]
Measure = Callable[[Method], Row]

# The default numbers of nodes in each dimension, and the default values of other fields of a method.
_SIZES = {1: (30, 45, 70, 100, 150, 220), 2: (500, 800, 1300, 2100, 3400, 5500), 3: (2000, 3500, 6000, 10_000)}
_USUAL_VALUES = {"steps": (10, 20, 40, 80), "degree": (2, 3, 4, 5, 6, 7, 8)}


def as_subject(subject: Subject) -> Problem | Job:
    return subject if isinstance(subject, Problem) else studied_job(subject)


def studied_job(given: Mapping[str, Any] | Job) -> Job:
    job = as_job(given)
    if not isinstance(job.contract, Option) or len(job.model.factors) > MAX_FACTORS:
        raise InputError(f"a study varies the method, so it needs an option on at most {MAX_FACTORS} factors")
    return job


def own_method(subject: Problem | Job) -> Method:
    return Method() if isinstance(subject, Problem) else subject.method


def dimension(subject: Problem | Job) -> int:
    if isinstance(subject, Job):
        return len(subject.model.factors)
    domain = subject.domain
    return (domain if isinstance(domain, Domain | Nodes) else Nodes(np.asarray(domain))).dimension


def default_sizes(subject: Problem | Job) -> Sequence[int]:
    sizes = _SIZES[min(dimension(subject), 3)]
    is_dense = discretization_for(own_method(subject).space, is_product=True).is_dense
    return [size // 4 for size in sizes] if is_dense and dimension(subject) > 1 else sizes


def sweep_values(subject: Problem | Job, over: str, sizes: Sequence[Any] | None) -> list[Any]:
    """Return the values that a study gives to the field `over` of its methods."""
    checks.choice("over", over, [field.name for field in fields(Method)])
    if sizes is None:
        sizes = default_sizes(subject) if over == "nodes" else _USUAL_VALUES.get(over)
    if sizes is None:
        raise InputError(f"over is {over!r}, so sizes must list the values to try")
    values = [each.item() if isinstance(each, np.generic) else each for each in sizes]
    if not values:
        raise InputError("sizes is empty; give one value or more")
    return values


class Prepared(NamedTuple):
    """The inputs of one solve. `states` (n, dimension) are the nodes in the subject's own variables."""

    nodes: Nodes
    problem: Problem
    scheme: Scheme
    states: Array

    def assemble(self) -> Assembly:
        return pipeline.assemble(self.nodes, self.problem, self.scheme)


def prepare(subject: Problem | Job, method: Method) -> Prepared:
    if isinstance(subject, Problem):
        nodes, scheme = set_up(subject, method)
        return Prepared(nodes, on_snapshots(subject), scheme, nodes.points)
    model, option = subject.model, subject.contract
    check_supported(model, option, method)
    solvers = valuation_for(Request(model, option, subject.states, subject.tolerance, method)).solvers
    if not solvers:
        raise InputError("this job needs no solve: its maturity or volatility is 0, or its barrier has been hit")
    equation, problem, scheme = solvers[-1].prepare(solvers[-1].model, 1.0)
    states = equation.sampling.states / equation.grid.carry(option.maturity)
    return Prepared(equation.mesh.nodes, problem, scheme, states)


def methods_by_label(subject: Problem | Job, methods: Methods | None) -> dict[str, Method]:
    """Return the methods by label. Those of a list are labelled by the choices in which they differ."""
    if isinstance(methods, Mapping):
        return {label: record("methods", Method, method) for label, method in methods.items()}
    given = [own_method(subject)] if methods is None else methods if isinstance(methods, Sequence) else [methods]
    listed = [record("methods", Method, method) for method in given]
    differing = [name for name in vars(listed[0]) if any(vars(each)[name] != vars(listed[0])[name] for each in listed)]
    own = [{name: value for name, value in chosen_fields(each).items() if name in differing} for each in listed]
    labels = [", ".join(_label(*choice) for choice in each.items()) or "default" for each in own]
    return {label if labels.count(label) == 1 else f"{label} ({k})": listed[k] for k, label in enumerate(labels)}


def _label(name: str, value: Any) -> str:
    if isinstance(value, Kernel):
        return name_of(value) or "own kernel"
    return value if isinstance(value, str) else f"{name}={getattr(value, '__name__', value)}"


def sweep(
    measure: Measure, methods: dict[str, Method], over: str, sizes: Sequence[Any], executor: Executor | None
) -> list[Row]:
    """Measure each method at each size, and return the rows in that order. A failure leaves its reason in `status`."""
    rows = [{"method": label, over: size} for label in methods for size in sizes]
    tasks = [(k, replace(methods[row["method"]], **{over: row[over]})) for k, row in enumerate(rows)]
    with progress(len(rows), "solve") as advance:
        for (k, method), measured in run_tasks(partial(_attempt, measure), tasks, executor):
            rows[k] |= {over: getattr(method, over), **measured}
            advance(1)
    return rows


def _attempt(measure: Measure, task: tuple[int, Method]) -> Row:
    try:
        return {**measure(task[1]), "status": "ok"}
    except Exception as problem:
        return {"status": f"{type(problem).__name__}: {problem}"}
