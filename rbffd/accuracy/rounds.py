"""`solve` to a tolerance: rounds of solves, each on new nodes, until the error of the last is small enough.

The change between two rounds is about the error of the earlier. A steady solution shows its own error by its defect,
and the change tells how far that can be trusted. Otherwise the error follows from the change, by Richardson's argument.
No order is assumed: a round is compared with the last one that measured clearly worse, by the gain that was measured.
These constants are empirical, and experiments/manufactured.py checks them.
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
from rbffd._support.work import OutOfWork, metered
from rbffd.accuracy.adaptivity import Adaptive, Refiner, Uniform, first_count
from rbffd.accuracy.budget import budget
from rbffd.accuracy.defect import defect_error
from rbffd.accuracy.degrees import RisingDegree
from rbffd.accuracy.estimate import ITERATION_SHARE, MAX_TRUSTED_GAIN, richardson_error
from rbffd.accuracy.ladder import AT_ROUNDING, OUT_OF_BUDGET
from rbffd.equations.operators import along
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, SolveError, collected_warnings, warn
from rbffd.method import Method, filled_in
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.march import Callback
from rbffd.pipeline.placement import with_layout
from rbffd.pipeline.poles import beside_boundary
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.scheme import Scheme, kind_for
from rbffd.pipeline.setup import own_nodes, scheme_for, with_space
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.time_scales import least_steps
from rbffd.space.scattered import SCATTERED_COST

# Acceptance.
_LEAST_GAIN = 1.5  # of a round over the last, under which their change says nothing
_TRUSTED_POWER = 0.55  # of the fall in roughness, by which the error is believed to fall
_LEAST_FALL = 0.05  # of the earlier defect: that of an error of order 1/2, in a round that shrinks the radius least
_TIME_SHARE = 0.1  # of the error that a round aims at, for its time steps
_LEAST_AIM = 0.1  # of the tolerance: time steps then err by less than the share that is set aside
_UNEXPLAINED = 1000  # times the roughness of both rounds: a larger change may come from the time steps
_STRICTER = 10  # the steps with which those of an accepted round are compared

# Speed.
_MOST_TIGHTENING = 1000  # of the steps' tolerance, from one round to the next
_MOST_AIMED_GAIN = 1e4
_MOST_LIKELY_GAIN = 100  # of the coming round, for which its time steps are chosen
_MOST_EXPECTED_GAIN = 1000  # of the last round
_FIRST_STEPS = 24
_FIRST_NODES_ON_A_SURFACE = 600
_MORE_STEPS = 2.5  # in each round, for a stepper that does not choose its own
_FIRST_TIME_ACCURACY = 1e-3
_MOST_FAILURES = 3
_MORE_WORK_IN_SOLIDS = 3  # whose last round costs so much more than all before it
_MOST_IDLE_ROUNDS = 4  # in a row that bring the change down no further, and have it at one place
_ONE_PLACE = 0.01  # of the nodes' extent
_ROUNDING = 1e-13  # of the solution's size
_ROUNDING_MARGIN = 1000


class _Pace(NamedTuple):
    """safety: of the estimate. aim: of each round, as a share of the tolerance. least_gain: over the round before."""

    safety: float
    aim: float
    least_gain: float


_BY_CHANGE = _Pace(1.0, 0.45, 6)  # which must meet the tolerance in the round before the last
_BY_DEFECT = _Pace(1.6, 0.22, 2.5)  # the error is within 1.6 times the defect's in nine solves of ten
_BY_RESIDUAL = _Pace(1.0, 0.45, 2)  # which overstates already, since residuals of both signs add up


class Refined(NamedTuple):
    """The last solve, its error estimate, and why refinement stopped short, if it did."""

    assembly: Assembly
    solution: Snapshot
    error: float
    trouble: str


class Goal(NamedTuple):
    """What is refined.

    solved: from an assembly, the watch, the times to save and a callback, the solution.
    changes: from two solutions, the size of their difference; at each of the later nodes, or in each eigenvalue.
    least_rounds: before an estimate is believed.
    """

    solved: Callable[[Assembly, Stopwatch, Sequence[float], Callback | None], Snapshot]
    changes: Callable[[Snapshot, Snapshot], Array]
    least_rounds: int = 2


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
    rounds = _Rounds(problem, method, tolerance, save_at, watch, refiner, goal or Goal(run, _changes))
    dimension = getattr(problem.domain, "dimension", 2)
    work = budget(dimension, SCATTERED_COST, method.max_nodes).work
    with metered(work * (_MORE_WORK_IN_SOLIDS if dimension == 3 else 1)):
        try:
            trouble = rounds.climb()
        except OutOfWork as exhausted:
            trouble = str(exhausted)
    if rounds.best is None:
        raise SolveError(trouble)
    for message in dict.fromkeys(rounds.best.warnings):
        warn(message, stacklevel=3)
    is_met = rounds.best.error <= tolerance
    return Refined(rounds.best.assembly, rounds.best.solution, rounds.best.error, "" if is_met else trouble)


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


class _Round(NamedTuple):
    """roughness: the refiner's measure of the error, which is right up to a constant factor.

    change: the largest since the round that it is compared with, and `worst` (dimension,), where that is.
    error: the cautious estimate. expected: the likely one, which guides refinement.
    defect: the error by a higher degree on the same nodes, or in a solid by its residuals; NaN if there is none.
    rounding: the error that rounding alone leaves.
    warnings: of its nodes. One more round may end them, and only those of the last are passed on.
    """

    assembly: Assembly
    solution: Snapshot
    roughness: float
    change: float
    worst: Array
    error: float
    expected: float
    defect: float
    rounding: float
    warnings: Sequence[str] = ()


class _Rounds:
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
        self.done: list[_Round] = []
        self.best: _Round | None = None
        self.aim = 0.0  # the error that the coming round should have; 0 before the first
        self.strictness = 1.0
        self.surveys: dict[int, tuple[int, list[float]]] = {}  # of the data in time, which are costly
        self.steps = float(method.steps or _FIRST_STEPS)

    @property
    def last(self) -> _Round | None:
        return self.done[-1] if self.done else None

    def climb(self) -> str:
        """Why it stopped short of the tolerance; empty if it did not."""
        failures = idle_rounds = 0
        least_change = np.inf
        while True:
            nodes, scheme = scheme_for(self.problem, self.method, self.refiner.nodes())
            scheme = self._timed(self.refiner.scheme(scheme))
            self.watch.lap("nodes")
            allowed = budget(nodes.dimension, scheme.discretization.cost(nodes.dimension), self.method.max_nodes)
            if (
                self.last
                and len(nodes) > len(self.last.assembly.nodes)
                and not allowed.allows(len(nodes), scheme.steps)
            ):
                return OUT_OF_BUDGET
            try:
                with collected_warnings() as warnings:
                    latest = self._round(nodes, scheme)._replace(warnings=warnings)
            except OutOfWork:
                raise
            except SolveError as failure:
                failures += 1
                if failures == _MOST_FAILURES:
                    return str(failure)
                if self.refiner.refine(None, 1.0) == np.inf:
                    return str(failure)
                continue

            earlier = self.last or latest
            self.done.append(latest)
            if self.best is None or latest.roughness <= self.best.roughness or latest.error <= self.best.error < np.inf:
                self.best = latest
            if latest.error <= self.tolerance and (earlier.error <= self.tolerance or not latest.warnings):
                self.best = latest
                return ""
            is_idle = least_change / _LEAST_GAIN < latest.change < np.inf
            least_change = min(least_change, latest.change)
            if latest.change < _ROUNDING_MARGIN * latest.rounding and (is_idle or self.tolerance < latest.rounding):
                return AT_ROUNDING
            is_stuck = np.abs(latest.worst - earlier.worst).max() < _ONE_PLACE * np.ptp(nodes.points, axis=0).max()
            idle_rounds = idle_rounds + 1 if is_idle and is_stuck else 0
            if idle_rounds == _MOST_IDLE_ROUNDS:
                return f"refining gains nothing near {latest.worst.round(6)}, where the solution may be discontinuous"
            if self._refine(latest) > 2 * allowed.nodes:
                return self.refiner.exhausted

    def _refine(self, latest: _Round) -> float:
        """Set the aim of the next round, and return about how many nodes it takes."""
        _, aim, least_gain = self._pace(latest)
        gain = float(np.clip(latest.expected / (aim * self.tolerance), least_gain, _MOST_AIMED_GAIN))
        least_aim = np.clip((self.aim or np.inf) / _BY_CHANGE.least_gain, _LEAST_AIM * self.tolerance, self.tolerance)
        self.aim = max(latest.expected / min(gain, _MOST_LIKELY_GAIN), least_aim)
        self.steps *= _MORE_STEPS
        return self.refiner.refine(latest.solution, gain)

    def _pace(self, latest: _Round) -> _Pace:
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

    def _round(self, nodes: Nodes, scheme: Scheme) -> _Round:
        assembly = assemble(nodes, self.problem, scheme)
        assembly.surveys = self.surveys
        if scheme.steps and not self.last and (needed := least_steps(assembly)) > self.steps:
            self.steps = needed
            assembly = assemble(nodes, self.problem, self._timed(scheme))
        self.watch.lap("weights")
        watcher = self.refiner.watcher(assembly)
        self.watch.lap("estimate")
        solution = self.goal.solved(assembly, self.watch, self.save_at, watcher)
        roughness = solution.unit * self.refiner.roughness(solution)
        between, defect = self.refiner.interpolation_error, np.nan
        if self.refiner.has_defects:
            defect = max(defect_error(assembly, solution), between)
        elif self.refiner.has_edges and solution.eigenvalues is None:
            defect = between
        solution.inverse = None  # which holds the factors
        expected = defect if np.isfinite(defect) else roughness
        rounding = _ROUNDING * solution.unit * float(np.abs(solution.values).max())
        latest = _Round(assembly, solution, roughness, np.inf, nodes.points[0], np.inf, expected, defect, rounding)
        if self.done:
            latest = self._compared(latest)
        least_error = solution.unit * self.refiner.sampling_error
        error = max(latest.error, least_error) if len(self.done) + 1 >= self.goal.least_rounds else np.inf
        latest = latest._replace(error=error, expected=max(latest.expected, least_error))
        explained = _UNEXPLAINED * max(roughness, self.last.roughness if self.last else np.inf)
        is_unexplained = latest.change > max(explained, self.tolerance)
        chooses_steps = scheme.stepper and scheme.steps is None and not scheme.is_exact_in_time
        if chooses_steps and (latest.error <= self.tolerance or is_unexplained):
            time_error = self._time_error(assembly)
            latest = latest._replace(error=latest.error + time_error)
            if latest.error > self.tolerance:
                self.strictness *= float(np.clip(time_error / (_TIME_SHARE * self.tolerance), 1, _MOST_TIGHTENING))
        self.watch.lap("estimate")
        return latest

    def _compared(self, latest: _Round) -> _Round:
        """The latest round with its errors."""
        pace = self._pace(latest)
        with_defects = [each for each in self.done if np.isfinite(each.defect + latest.defect)]
        if with_defects:
            earlier = _last_worse(with_defects, lambda each: each.defect, pace.least_gain * latest.defect)
        else:
            earlier = _last_worse(self.done, lambda each: each.roughness, _LEAST_GAIN * latest.roughness)
        changes, points = self.goal.changes(earlier.solution, latest.solution), latest.solution.nodes.points
        worst = points[changes.argmax()] if latest.solution.eigenvalues is None else np.full(points.shape[1], np.nan)
        latest = latest._replace(change=float(changes.max()), worst=worst)
        if with_defects:
            return _by_defects(earlier, latest, self.tolerance, pace.safety)
        return _by_change(earlier, latest, self.tolerance)

    def _time_error(self, latest: Assembly) -> float:
        """A stepper controls the error of each step, but not how that grows afterwards. So measure it.

        The nodes of the round before show it as well as the latest do, and cost less.
        """
        assert self.last
        earlier, scheme = self.last.assembly, latest.scheme

        def marched(strictness: float) -> Array:
            timed = replace(earlier.scheme, time_tolerance=scheme.time_tolerance, strictness=strictness)
            if timed == earlier.scheme and self.last:
                return _states(self.last.solution)
            retimed = checks.amended(earlier, scheme=timed)
            return _states(run(retimed, self.watch, self.save_at))

        change = marched(scheme.strictness) - marched(_STRICTER * scheme.strictness)
        return float(np.abs(change).max()) / (1 - 1 / MAX_TRUSTED_GAIN)


def _last_worse(rounds: list[_Round], measure: Callable[[_Round], float], least: float) -> _Round:
    """The last round whose measure of the error is at least so large, or else the last of all."""
    return next((each for each in reversed(rounds) if measure(each) >= least), rounds[-1])


def _by_defects(earlier: _Round, later: _Round, tolerance: float, safety: float) -> _Round:
    """The later round with its errors. A change beyond the defects' fall shows how much they understate."""
    fall = max(earlier.defect - later.defect, _LEAST_FALL * earlier.defect, later.rounding, 1e-300)
    understatement = max(later.change / fall, 1)
    error = safety * understatement * later.defect + _reserve(later, tolerance)
    return later._replace(error=error, expected=np.sqrt(understatement) * later.defect)


def _by_change(earlier: _Round, later: _Round, tolerance: float) -> _Round:
    """The later round with its errors, by Richardson's argument."""
    change, is_resolved = later.change, later.roughness <= _ROUNDING_MARGIN * later.rounding
    gain = np.inf if is_resolved else earlier.roughness / later.roughness
    # Rounds that are both resolved differ by rounding alone, which does not fall, and may agree by chance.
    is_noise = is_resolved and earlier.roughness <= _ROUNDING_MARGIN * later.rounding
    if is_noise or gain < _LEAST_GAIN:
        error = np.inf if change > ITERATION_SHARE * tolerance else 2 * change
    else:  # a smaller change than the earlier round led us to expect is taken for chance
        least_error = earlier.expected / gain if np.isfinite(earlier.change) else 0.0
        error = max(float(richardson_error(np.array(change), gain, _TRUSTED_POWER)), least_error)
    expected = change / np.clip(gain - 1, 1, _MOST_EXPECTED_GAIN)
    return later._replace(error=error + _reserve(later, tolerance), expected=float(expected))


def _reserve(latest: _Round, tolerance: float) -> float:
    return max(ITERATION_SHARE * tolerance, latest.rounding)


def _changes(earlier: Snapshot, later: Snapshot) -> Array:
    """The largest difference (n,) over all saved times, at the later nodes and just inside those of the boundary."""
    nodes, value = later.nodes, [along(later.nodes.dimension)]
    rim, inside = beside_boundary(nodes)
    if nodes.dimension > 2:  # which has too many, and whose residuals serve
        rim, inside = rim[:0], inside[:0]
    before = earlier.space.derivatives(_states(earlier), value, np.vstack([nodes.points, inside]))[:, 0]
    after = np.hstack([_states(later)[:, : len(nodes)], later.space.derivatives(_states(later), value, inside)[:, 0]])
    differences = after - before
    is_complex = later.state.dtype.kind == "c"
    sizes = (np.hypot(differences[::2], differences[1::2]) if is_complex else np.abs(differences)).max(axis=0)
    np.maximum.at(sizes, rim, sizes[len(nodes) :].copy())
    return sizes[: len(nodes)]


def _states(solution: Snapshot) -> Array:
    """(times × width, rows)."""
    return np.vstack([each.columns.T for each in (solution, *solution.saved.values())])
