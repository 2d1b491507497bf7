"""The finer solves that stand in for a solution which is not known."""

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
_TIME_ACCURACY = 1e-10
_STEPS_WITH_OBSTACLE = 400
_PILOT_NODES = 300
_HIGH_DEGREE = {1: 8, 2: 8, 3: 4}


def reference(subject: Problem | Job, method: Method, over: str, values: Sequence[Any]) -> tuple[Any, float]:
    """What to compare with, and the error under which that comparison may mean nothing."""
    if isinstance(subject, Problem):
        fine = _finer(subject, method, over, values, _FINER)
        points = fine.nodes.points[:: 1 + len(fine.nodes) // 1000]
        coarser = _finer(subject, method, over, values, _FINER // 2)
        change = np.abs(fine.interpolated(points) - coarser.interpolated(points)).max()
        return (lambda at: fine.interpolated(at)), float(change) / 2
    if over == "steps":
        return replace(subject, method=replace(method, steps=_FINER * max(values))).price().value, 0.0
    is_hard = subject.contract.exercise == "american" and dimension(subject) > 1 or dimension(subject) > 2
    return replace(subject, method=None, tol=subject.tolerance / (3 if is_hard else 100), greeks=()).price().value, 0.0


def _finer(problem: Problem, method: Method, over: str, values: Sequence[Any], factor: int) -> Snapshot:
    """Finer in time, whatever is studied; and in space, unless the steps are."""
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
    """A high degree where collocation is stable; else the default, which a degree of our choosing would turn off."""
    traits = set_up(problem, Method(nodes=_PILOT_NODES))[1].traits
    if traits.is_degenerate or traits.has_obstacle:
        return Method()
    return Method(degree=max(_HIGH_DEGREE.get(traits.dimension, 0), default_degree(traits.order)))
