"""Reference solutions: finer solves that stand in for an exact solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nodegen.geometry.domains import Domain
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.job import Job
from rbffd.method import Method
from rbffd.pipeline.setup import set_up
from rbffd.pipeline.snapshot import Snapshot
from rbffd.solver import solve_once
from rbffd.space.choice import discretization_for
from rbffd.space.weights import default_degree
from rbffd.study.subject import dimension

_FINER = 4  # times the nodes or the steps of the finest solve that is studied
_TIME_ACCURACY = 1e-10  # of adaptive steps: far under any error that is studied
_STEPS_WITH_OBSTACLE = 400  # at least; a problem with an obstacle takes fixed steps
_PILOT_NODES = 300  # enough to classify a problem
_HIGH_DEGREE = {1: 8, 2: 8, 3: 4}  # by dimension: the highest that is still cheap


def reference(subject: Problem | Job, method: Method, over: str, values: Sequence[Any]) -> tuple[Any, float]:
    """Return a reference solution, or a job's reference values; and an estimate of its error, if there is one."""
    if isinstance(subject, Problem):
        fine = _finer(subject, method, over, values, _FINER)
        points = fine.nodes.points[:: 1 + len(fine.nodes) // 1000]
        coarser = _finer(subject, method, over, values, _FINER // 2)
        change = np.abs(fine.interpolated(points) - coarser.interpolated(points)).max()
        return (lambda at: fine.interpolated(at)), float(change) / 2
    if over == "steps":
        return replace(subject, method=replace(method, steps=_FINER * max(values))).price().value, 0.0
    is_hard = dimension(subject) > (1 if subject.contract.exercise == "american" else 2)
    return replace(subject, method=None, tol=subject.tolerance / (3 if is_hard else 100), greeks=()).price().value, 0.0


def _finer(problem: Problem, method: Method, over: str, values: Sequence[Any], factor: int) -> Snapshot:
    """Solve with small errors in time, and with `factor` times the nodes unless it is the steps that are studied."""
    if over != "steps":
        if not isinstance(problem.domain, Domain):
            raise InputError("the problem brings its own nodes, so no finer solve can stand in; give exact")
        kind = discretization_for(method.space, is_product=False)
        nodes = factor * (max(values) if over == "nodes" else method.nodes or kind.default_nodes(dimension(problem)))
        if over != "nodes" or kind.is_dense:  # then the method that is studied is no guide
            method = _accurate_method(problem)
        method = replace(method, nodes=nodes)
    steps = None
    if problem.obstacle is not None:
        steps = factor * max(*(values if over == "steps" else ()), method.steps or 0, _STEPS_WITH_OBSTACLE // _FINER)
    return solve_once(problem, replace(method, stepper="auto", obstacle="auto", steps=steps), _TIME_ACCURACY)[0]


def _accurate_method(problem: Problem) -> Method:
    """Return a method of high degree where collocation is stable; else the default, which stabilises itself."""
    traits = set_up(problem, Method(nodes=_PILOT_NODES))[1].traits
    if traits.is_degenerate or traits.has_obstacle:
        return Method()
    return Method(degree=max(_HIGH_DEGREE.get(traits.dimension, 0), default_degree(traits.order)))
