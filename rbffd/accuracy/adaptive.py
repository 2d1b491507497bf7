"""`solve` to a tolerance: each iteration solves on new nodes, until the error of the last is small enough.

These constants are empirical, and experiments/honesty/manufactured.py checks them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from nodegen.geometry.domains import Domain
from nodegen.geometry.nodes import Nodes
from nodegen.placement.surfaces import Surface
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd._support.work import OutOfWork
from rbffd.accuracy.budget import budget
from rbffd.accuracy.defect import defect_error
from rbffd.accuracy.degrees import RisingDegree
from rbffd.accuracy.estimate import MAX_TRUSTED_GAIN
from rbffd.accuracy.iterates import (
    LEAST_GAIN,
    ROUNDING_MARGIN,
    Iterate,
    last_worse,
    nodal_changes,
    saved_states,
    with_error_by_change,
    with_error_by_defects,
)
from rbffd.accuracy.refinement import AT_ROUNDING, OUT_OF_BUDGET, Refinement, refine_to_tolerance
from rbffd.accuracy.refiners import Adaptive, Refiner, Uniform, first_count
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, SolveError, collected_warnings, warn
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.march import Callback
from rbffd.pipeline.placement import with_layout
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.scheme import Scheme, kind_for
from rbffd.pipeline.setup import own_nodes, scheme_for, with_space
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.time_scales import least_steps
from rbffd.space.scattered import SCATTERED_COST

# Acceptance.
_TIME_SHARE = 0.1  # of the error that an iteration aims at, for its time steps
_LEAST_AIM = 0.1  # of the tolerance: time steps then err by less than the share that is set aside
_UNEXPLAINED = 1000  # times the indicators of both iterations: a larger change may come from the time steps
_STRICTER = 10  # the steps with which those of an accepted iteration are compared

# Speed.
_MOST_TIGHTENING = 1000  # of the steps' tolerance, from one iteration to the next
_MOST_AIMED_GAIN = 1e4
_MOST_LIKELY_GAIN = 100  # of the coming iteration, for which its time steps are chosen
_FIRST_STEPS = 24
_FIRST_NODES_ON_A_SURFACE = 600
_MORE_STEPS = 2.5  # in each iteration, for a stepper that does not choose its own
_FIRST_TIME_ACCURACY = 1e-3
_MORE_WORK_IN_SOLIDS = 3  # whose last iteration costs so much more than all before it
_MOST_IDLE_ITERATIONS = 4  # in a row that bring the change down no further, and have it at one place
_ONE_PLACE = 0.01  # of the nodes' extent
_ROUNDING = 1e-13  # of the solution's size


class _Pace(NamedTuple):
    """safety: of the estimate. aim: of each iteration, as a share of the tolerance. least_gain: over the one before."""

    safety: float
    aim: float
    least_gain: float


_BY_CHANGE = _Pace(1.0, 0.45, 6)  # which must meet the tolerance in the iteration before the last
_BY_DEFECT = _Pace(1.6, 0.22, 2.5)  # the error is within 1.6 times the defect's in nine solves of ten
_BY_RESIDUAL = _Pace(1.0, 0.45, 2)  # which overstates already, since residuals of both signs add up


class Refined(NamedTuple):
    """The last solve, its error estimate, and why refinement stopped short, if it did."""

    assembly: Assembly
    solution: Snapshot
    error: float
    shortfall: str


class Goal(NamedTuple):
    """What is refined.

    solved: from an assembly, the watch, the times to save and a callback, the solution.
    changes: from two solutions, the size of their difference; at each of the later nodes, or in each eigenvalue.
    least_iterations: before an estimate is believed.
    """

    solved: Callable[[Assembly, Stopwatch, Sequence[float], Callback | None], Snapshot]
    changes: Callable[[Snapshot, Snapshot], Array]
    least_iterations: int = 2


def refined(
    problem: Problem,
    method: Method,
    tolerance: float,
    save_at: Sequence[float],
    watch: Stopwatch,
    goal: Goal | None = None,
) -> Refined:
    """goal: by default, the solution's values."""
    method, refiner = _refiner(problem, method, tolerance, sorted({*save_at, problem.duration or 0.0}))
    iterations = _AdaptiveRefinement(
        problem, method, tolerance, save_at, watch, refiner, goal or Goal(run, nodal_changes)
    )
    dimension = getattr(problem.domain, "dimension", 2)
    work = budget(dimension, SCATTERED_COST, method.max_nodes).work
    shortfall, _ = refine_to_tolerance(iterations, work * (_MORE_WORK_IN_SOLIDS if dimension == 3 else 1))
    if iterations.best is None:
        raise SolveError(shortfall)
    for message in dict.fromkeys(iterations.best.warnings):
        warn(message, stacklevel=3)
    is_met = iterations.best.error <= tolerance
    return Refined(
        iterations.best.assembly, iterations.best.solution, iterations.best.error, "" if is_met else shortfall
    )


def _refiner(problem: Problem, method: Method, tolerance: float, wanted_at: list[float]) -> tuple[Method, Refiner]:
    """With the method that it settles."""
    domain = problem.domain if (nodes := own_nodes(problem)) is None else nodes
    assert isinstance(domain, Domain | Nodes | Surface)
    if domain.dimension > 3:
        raise InputError("tol needs one to three dimensions")
    method = with_space(problem, method)
    if isinstance(domain, Nodes):
        if (method.degree, method.stencil_size, method.kernel) != (None,) * 3 or method.space not in (
            "auto",
            "scattered",
        ):
            raise InputError("tol on nodes of your own raises the degree, so leave the space and the stencils to it")
        return filled_in(method, space="scattered"), RisingDegree(domain, wanted_at)
    if isinstance(domain, Surface):
        return method, Uniform(problem, method, method.nodes or _FIRST_NODES_ON_A_SURFACE, 2)
    method = with_layout(domain, method)
    if method.layout == "smooth" and not kind_for(method, is_product=False).is_dense:
        return method, Adaptive(problem, domain, method, tolerance, wanted_at)
    return method, Uniform(problem, method, method.nodes or first_count(method, domain.dimension), domain.dimension)


class _AdaptiveRefinement(Refinement):
    """Each iteration places nodes, assembles, solves, estimates the error, and lets the refiner plan the next."""

    most_failures = 3

    def __init__(
        self,
        problem: Problem,
        method: Method,
        tolerance: float,
        save_at: Sequence[float],
        watch: Stopwatch,
        refiner: Refiner,
        goal: Goal,
    ) -> None:
        self.goal = goal
        self.problem = problem
        self.method = method
        self.tolerance = tolerance
        self.save_at = save_at
        self.watch = watch
        self.refiner = refiner
        self.done: list[Iterate] = []
        self.best: Iterate | None = None
        self.aim = 0.0  # the error that the coming iteration should have; 0 before the first
        self.strictness = 1.0
        self.least_change, self.idle_iterations = np.inf, 0
        self.surveys: dict[int, tuple[int, list[float]]] = {}  # of the data in time, which are costly
        self.steps = float(method.steps or _FIRST_STEPS)

    @property
    def last(self) -> Iterate | None:
        return self.done[-1] if self.done else None

    def solve_and_estimate(self) -> bool:
        nodes, scheme = scheme_for(self.problem, self.method, self.refiner.nodes())
        scheme = self._timed(self.refiner.scheme(scheme))
        self.watch.lap("nodes")
        self.allowed = budget(nodes.dimension, scheme.discretization.cost(nodes.dimension), self.method.max_nodes)
        has_grown = self.last is not None and len(nodes) > len(self.last.assembly.nodes)
        if has_grown and not self.allowed.allows(len(nodes), scheme.steps):
            raise OutOfWork(OUT_OF_BUDGET)
        with collected_warnings() as warnings:
            latest = self._solved(nodes, scheme)
            latest = self._with_error(latest)._replace(warnings=warnings)

        earlier, best = self.last or latest, self.best
        self.done.append(latest)
        is_met = latest.error <= self.tolerance and (earlier.error <= self.tolerance or not latest.warnings)
        if (
            is_met
            or best is None
            or latest.error_indicator <= best.error_indicator
            or latest.error <= best.error < np.inf
        ):
            self.best = latest
        return is_met

    def refine(self) -> str:
        latest = self.done[-1]
        if shortfall := self._stagnation(self.done[-2:][0], latest):
            return shortfall
        _, aim, least_gain = self._pace(latest)
        gain = float(np.clip(latest.expected / (aim * self.tolerance), least_gain, _MOST_AIMED_GAIN))
        least_aim = np.clip((self.aim or np.inf) / _BY_CHANGE.least_gain, _LEAST_AIM * self.tolerance, self.tolerance)
        self.aim = max(latest.expected / min(gain, _MOST_LIKELY_GAIN), least_aim)
        self.steps *= _MORE_STEPS
        nodes = self.refiner.refine(latest.solution, gain)
        return self.refiner.exhausted if nodes > 2 * self.allowed.nodes else ""

    def refine_after_failure(self) -> bool:
        return self.refiner.refine(None, 1.0) < np.inf

    def _stagnation(self, earlier: Iterate, latest: Iterate) -> str:
        """Why more nodes would gain nothing; empty if they might."""
        is_idle = self.least_change / LEAST_GAIN < latest.change < np.inf
        self.least_change = min(self.least_change, latest.change)
        if latest.change < ROUNDING_MARGIN * latest.rounding and (is_idle or self.tolerance < latest.rounding):
            return AT_ROUNDING
        extent = np.ptp(latest.assembly.nodes.points, axis=0).max()
        is_stuck = np.abs(latest.worst - earlier.worst).max() < _ONE_PLACE * extent
        self.idle_iterations = self.idle_iterations + 1 if is_idle and is_stuck else 0
        if self.idle_iterations == _MOST_IDLE_ITERATIONS:
            return f"refining gains nothing near {latest.worst.round(6)}, where the solution may be discontinuous"
        return ""

    def _pace(self, latest: Iterate) -> _Pace:
        if np.isnan(latest.defect):
            return _BY_CHANGE
        return _BY_RESIDUAL if self.refiner.has_edges else _BY_DEFECT

    def _timed(self, scheme: Scheme) -> Scheme:
        """The scheme with time steps that keep pace with the nodes."""
        if scheme.stepper is None:
            return scheme
        steps = None if scheme.stepper.chooses_steps else round(self.steps)
        return replace(
            scheme,
            steps=steps,
            time_tolerance=_TIME_SHARE * self.aim,
            time_accuracy=_FIRST_TIME_ACCURACY,
            strictness=self.strictness,
        )

    def _solved(self, nodes: Nodes, scheme: Scheme) -> Iterate:
        """With the measures of its error that it shows by itself."""
        assembly = assemble(nodes, self.problem, scheme)
        assembly.surveys = self.surveys
        if scheme.steps and not self.last and (needed := least_steps(assembly)) > self.steps:
            self.steps = needed
            assembly = assemble(nodes, self.problem, self._timed(scheme))
        self.watch.lap("weights")
        watcher = self.refiner.watcher(assembly)
        self.watch.lap("estimate")
        solution = self.goal.solved(assembly, self.watch, self.save_at, watcher)
        error_indicator = solution.unit * self.refiner.error_indicator(solution)
        between, defect = self.refiner.interpolation_error, np.nan
        if self.refiner.has_defects:
            defect = max(defect_error(assembly, solution), between)
        elif self.refiner.has_edges and solution.eigenvalues is None:
            defect = between
        solution.inverse = None  # which holds the factors
        expected = defect if np.isfinite(defect) else error_indicator
        rounding = _ROUNDING * solution.unit * float(np.abs(solution.values).max())
        return Iterate(assembly, solution, error_indicator, np.inf, nodes.points[0], np.inf, expected, defect, rounding)

    def _with_error(self, latest: Iterate) -> Iterate:
        """From a comparison with an earlier iteration, and with stricter time steps."""
        assembly, solution, error_indicator, scheme = (
            latest.assembly,
            latest.solution,
            latest.error_indicator,
            latest.assembly.scheme,
        )
        if self.done:
            latest = self._compared(latest)
        least_error = solution.unit * self.refiner.sampling_error
        error = max(latest.error, least_error) if len(self.done) + 1 >= self.goal.least_iterations else np.inf
        latest = latest._replace(error=error, expected=max(latest.expected, least_error))
        explained = _UNEXPLAINED * max(error_indicator, self.last.error_indicator if self.last else np.inf)
        is_unexplained = latest.change > max(explained, self.tolerance)
        chooses_steps = scheme.stepper and scheme.steps is None and not scheme.is_exact_in_time
        if chooses_steps and (latest.error <= self.tolerance or is_unexplained):
            time_error = self._time_error(assembly)
            latest = latest._replace(error=latest.error + time_error)
            if latest.error > self.tolerance:
                self.strictness *= float(np.clip(time_error / (_TIME_SHARE * self.tolerance), 1, _MOST_TIGHTENING))
        self.watch.lap("estimate")
        return latest

    def _compared(self, latest: Iterate) -> Iterate:
        """The latest iteration with its errors."""
        pace = self._pace(latest)
        with_defects = [each for each in self.done if np.isfinite(each.defect + latest.defect)]
        if with_defects:
            earlier = last_worse(with_defects, lambda each: each.defect, pace.least_gain * latest.defect)
        else:
            earlier = last_worse(self.done, lambda each: each.error_indicator, LEAST_GAIN * latest.error_indicator)
        changes, points = self.goal.changes(earlier.solution, latest.solution), latest.solution.nodes.points
        worst = points[changes.argmax()] if latest.solution.eigenvalues is None else np.full(points.shape[1], np.nan)
        latest = latest._replace(change=float(changes.max()), worst=worst)
        if with_defects:
            return with_error_by_defects(earlier, latest, self.tolerance, pace.safety)
        return with_error_by_change(earlier, latest, self.tolerance)

    def _time_error(self, latest: Assembly) -> float:
        """A stepper controls the error of each step, but not how that grows afterwards. So measure it.

        The nodes of the iteration before show it as well as the latest do, and cost less.
        """
        assert self.last
        earlier, scheme = self.last.assembly, latest.scheme

        def marched(strictness: float) -> Array:
            timed = replace(earlier.scheme, time_tolerance=scheme.time_tolerance, strictness=strictness)
            if timed == earlier.scheme and self.last:
                return saved_states(self.last.solution)
            retimed = checks.amended(earlier, scheme=timed)
            return saved_states(run(retimed, self.watch, self.save_at))

        change = marched(scheme.strictness) - marched(_STRICTER * scheme.strictness)
        return float(np.abs(change).max()) / (1 - 1 / MAX_TRUSTED_GAIN)
