"""`solve` to a tolerance: rounds of solves, each on new nodes, until one hardly differs from the one before.

The change between two rounds, at the nodes and between them, is about the error of the earlier. Richardson's argument
then gives that of the later, as in `price`. These constants are empirical, and experiments/manufactured.py checks them.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nodegen.domains import Domain
from nodegen.nodes import Array, Nodes
from rbffd._support.timing import Stopwatch
from rbffd._support.work import OutOfWork, metered
from rbffd.accuracy.adaptivity import Adaptive, Refiner, Uniform, first_count
from rbffd.accuracy.budget import budget
from rbffd.accuracy.estimate import ITERATION_SHARE, richardson_error
from rbffd.accuracy.ladder import AT_ROUNDING, OUT_OF_BUDGET
from rbffd.equations.operators import along
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, SolveError
from rbffd.method import Method
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.placement import with_layout
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.scheme import Scheme, kind_for
from rbffd.pipeline.setup import scheme_for
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.base import Cost
from rbffd.space.sight import search_in_sight

# Acceptance.
_LEAST_GAIN = 1.5  # of a round over the last, under which their change says nothing
_TIME_SHARE = 0.1  # of the error that a round aims at, for its time steps

# Speed.
_AIM = 0.7  # of the tolerance, for the round before the last
_LEAST_AIMED_GAIN = 5
_MOST_AIMED_GAIN = 1e4
_MOST_LIKELY_GAIN = 100
_FIRST_STEPS = 24
_MORE_STEPS = 2.5  # in each round, for a stepper that does not choose its own
_FIRST_TIME_ACCURACY = 1e-3
_STRIDE = 6  # one node in this many is compared first, and has a point beside it compared last
_MOST_FAILURES = 3
_MOST_IDLE_ROUNDS = 4  # in a row that bring the change down no further
_ROUNDING = 1e-13  # of the solution's size
_ROUNDING_MARGIN = 1000


class Refined(NamedTuple):
    """The last solve, its error estimate, and why refinement stopped short, if it did."""

    assembly: Assembly
    solution: Snapshot
    error: float
    trouble: str


def refined(problem: Problem, method: Method, tolerance: float, save_at: Sequence[float], watch: Stopwatch) -> Refined:
    domain = problem.domain
    if not isinstance(domain, Domain) or domain.dimension > 3:
        raise InputError("tol needs a domain of one to three dimensions, on which nodes can be placed anew")
    method = with_layout(domain, method)
    kind = kind_for(method, is_product=method.layout == "cartesian")
    refiner: Refiner
    if method.layout == "smooth" and not kind.is_dense:
        refiner = Adaptive(problem, domain, method, tolerance, sorted({*save_at, problem.duration or 0.0}))
    else:
        refiner = Uniform(domain, method, method.nodes or first_count(method, domain.dimension))
    rounds = _Rounds(problem, method, tolerance, save_at, watch, refiner)
    with metered(budget(domain.dimension, Cost(per_node=1.5), method.max_nodes).work):
        try:
            trouble = rounds.climb()
        except OutOfWork as problem_:
            trouble = str(problem_)
    if rounds.assembly is None or rounds.solution is None:
        raise SolveError(trouble)
    return Refined(rounds.assembly, rounds.solution, rounds.error, trouble)


class _Rounds:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        tolerance: float,
        save_at: Sequence[float],
        watch: Stopwatch,
        refiner: Refiner,
    ) -> None:
        self.problem = problem
        self.method = method
        self.tolerance = tolerance
        self.save_at = save_at
        self.watch = watch
        self.refiner = refiner
        self.assembly: Assembly | None = None
        self.solution: Snapshot | None = None
        self.roughness = np.inf
        self.error = np.inf
        self.aim = 0.0  # the error that the coming round should have; 0 before the first
        self.steps = float(method.steps or _FIRST_STEPS)

    def climb(self) -> str:
        """Why it stopped short of the tolerance; empty if it did not."""
        failures = idle_rounds = 0
        least_change = np.inf
        while True:
            nodes = self.refiner.nodes()
            self.watch.lap("nodes")
            nodes, scheme = scheme_for(self.problem, self.method, nodes)
            scheme = self._timed(self.refiner.scheme(scheme))
            allowed = budget(nodes.dimension, scheme.discretization.cost(nodes.dimension), self.method.max_nodes)
            if self.solution and not allowed.allows(len(nodes), scheme.steps):
                return OUT_OF_BUDGET
            try:
                change, expected = self._round(nodes, scheme)
            except OutOfWork:
                raise
            except SolveError as failure:
                failures += 1
                if failures == _MOST_FAILURES:
                    return str(failure)
                self.refiner.refine(None, 1.0)
                continue
            if self.error <= self.tolerance:
                return ""
            assert self.solution
            idle_rounds = idle_rounds + 1 if change > least_change / _LEAST_GAIN and np.isfinite(change) else 0
            least_change = min(least_change, change)
            rounding = _ROUNDING * np.abs(self.solution.values).max()
            if change < _ROUNDING_MARGIN * rounding and (idle_rounds or self.tolerance < rounding):
                return AT_ROUNDING
            if idle_rounds == _MOST_IDLE_ROUNDS:
                return f"refining gains nothing near {self.worst.round(6)}, where the solution may be discontinuous"
            gain = float(np.clip(expected / (_AIM * self.tolerance), _LEAST_AIMED_GAIN, _MOST_AIMED_GAIN))
            least_aim = min(self.tolerance, (self.aim or np.inf) / _LEAST_AIMED_GAIN)
            self.aim = max(expected / min(gain, _MOST_LIKELY_GAIN), least_aim)
            self.steps *= _MORE_STEPS
            if self.refiner.refine(self.solution, gain) > 2 * allowed.nodes:
                return OUT_OF_BUDGET

    def _timed(self, scheme: Scheme) -> Scheme:
        """The scheme with time steps that keep pace with the nodes."""
        if scheme.stepper is None:
            return scheme
        steps = None if scheme.stepper.chooses_steps else round(self.steps)
        return replace(scheme, steps=steps, time_tolerance=_TIME_SHARE * self.aim, time_accuracy=_FIRST_TIME_ACCURACY)

    def _round(self, nodes: Nodes, scheme: Scheme) -> tuple[float, float]:
        """Solve, and return the change since the last round and the error that this one is expected to have."""
        watcher = self.refiner.watcher(nodes, scheme)
        self.watch.lap("estimate")
        assembly = assemble(nodes, self.problem, scheme)
        solution = run(assembly, self.watch, self.save_at, watcher)
        roughness = self.refiner.roughness(solution)
        change, error, expected = np.inf, np.inf, roughness
        if self.solution:
            rounding = _ROUNDING * np.abs(solution.values).max()
            reserve = max(ITERATION_SHARE * self.tolerance, rounding)
            gain = self.roughness / roughness if roughness > _ROUNDING_MARGIN * rounding else np.inf

            def estimate(change: float) -> float:
                if gain < _LEAST_GAIN:
                    return np.inf if change > ITERATION_SHARE * self.tolerance else 2 * change + reserve
                return float(richardson_error(np.array(change), gain, 1)) + reserve

            change = 0.0
            for found, where in _changes(self.solution, solution):
                if found >= change:
                    change, self.worst = found, where
                if estimate(change) > self.tolerance:
                    break
            error = estimate(change)
            expected = change / min(max(gain - 1, 1), 1e3)
        if os.environ.get("SHOW"):
            print(
                f"  n={len(nodes)} p={scheme.discretization.degree} ls={scheme.discretization.choices} steps={len(solution.times)} rough={roughness:.1e} change={change:.1e} expected={expected:.1e} error={error:.1e}",
                f"true={np.abs(EXACT(nodes.points) - solution.values).max():.1e}" if EXACT else "",
                len(getattr(self.refiner, "singular", ())),
            )
        self.assembly, self.solution, self.roughness, self.error = assembly, solution, roughness, error
        self.watch.lap("estimate")
        return change, expected


EXACT = None


def _changes(earlier: Snapshot, later: Snapshot) -> Iterator[tuple[float, Array]]:
    """The largest difference over all saved times, and where it is: at some later nodes, the rest, and between them."""
    points = later.nodes.points
    is_first = np.arange(len(points)) % _STRIDE == 0
    for rows in (np.flatnonzero(is_first), np.flatnonzero(~is_first)):
        yield _largest(_states(later)[:, rows] - _interpolated(earlier, points[rows]), points[rows])
    between = _between(later.nodes)
    yield _largest(_interpolated(later, between) - _interpolated(earlier, between), between)


def _states(solution: Snapshot) -> Array:
    return np.array([each.state for each in (solution, *solution.saved.values())])


def _interpolated(solution: Snapshot, at: Array) -> Array:
    return solution.space.derivatives(_states(solution), [along(at.shape[1])], at)[:, 0]


def _largest(differences: Array, at: Array) -> tuple[float, Array]:
    sizes = np.abs(differences).max(axis=0)
    return float(sizes.max()), at[sizes.argmax()]


def _between(nodes: Nodes) -> Array:
    """Points part of the way to a neighbour: from some nodes, and from all of the boundary, where stencils err most."""
    is_chosen = np.ones(len(nodes), dtype=bool)
    is_chosen[nodes.interior] = False
    is_chosen[::_STRIDE] = True
    points, chosen = nodes.points, nodes.points[is_chosen]
    neighbours = search_in_sight(nodes, points, points, 0)(chosen, min(nodes.dimension + 2, len(nodes)))
    return 0.6 * chosen + 0.4 * points[neighbours[:, -1]]
