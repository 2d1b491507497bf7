"""A solve to a tolerance: solve, estimate the error, and refine, until the estimate is within the tolerance.

The change between two iterates is about the error of the earlier one. No order of convergence is assumed: an iterate
is compared with the last one that measured clearly worse. A steady solution also shows its own error, by its defect,
and the change then tells how far the defect can be trusted.

The constants are empirical, and experiments/honesty/manufactured.py checks them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd._support.work import OutOfWork
from rbffd.accuracy.budget import budget
from rbffd.accuracy.estimate import ITERATION_SHARE, MAX_TRUSTED_GAIN, richardson_error
from rbffd.accuracy.indicator import Indicator
from rbffd.accuracy.refinement import AT_ROUNDING, OUT_OF_BUDGET, Refinement, refine_to_tolerance
from rbffd.accuracy.refiners import refiner_for
from rbffd.equations.operators import along
from rbffd.equations.problem import Problem
from rbffd.errors import InputError, SolveError, collected_warnings, warn
from rbffd.method import Method
from rbffd.pipeline.assembly import Assembly
from rbffd.pipeline.poles import beside_boundary
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.scheme import Scheme
from rbffd.pipeline.snapshot import Snapshot
from rbffd.pipeline.time_scales import least_steps
from rbffd.space.scattered import SCATTERED_COST

_STEPPER_ADVICE = "; try the default stepper, since one without damping (see rannacher) keeps rough data rough"

# Acceptance.
_LEAST_GAIN = 1.5  # of an iterate over an earlier one, below which their difference says nothing
_TRUSTED_POWER = 0.55  # the error is trusted to fall as this power of the indicator
_LEAST_FALL = 0.05  # of the defect between iterates: that of an error of order 1/2 when the radius shrinks least
_LEAST_DEFECT_DEGREE = 6  # below it, one more degree of collocation gains too little to show the error
_OVERSTATEMENT = 2  # a defect correction stands unless GMRES, which is only two steps from it, is this much smaller
_ROUNDING, _ROUNDING_MARGIN = 1e-13, 1000  # of the solution's size; and the multiple of that which may still be noise
_TIME_SHARE = 0.1  # of the error that an iteration aims at, for its time steps
_STRICTER = 10  # the error in time is measured against steps with a tolerance this many times smaller
_UNEXPLAINED = 1000  # a change of more than this many indicators may come from the time steps

# Speed.
_MOST_GAIN = 1000  # that one iteration is credited with, or that the tolerance of its steps is tightened by
_MOST_AIMED_GAIN, _MOST_LIKELY_GAIN = 1e4, 100  # for which the next nodes are chosen, and the next time steps
_FIRST_STEPS, _STEP_GROWTH = 24, 2.5  # for a stepper that does not choose its own
_FIRST_TIME_ACCURACY = 1e-3  # for one that does, until there is an error to aim at
_MORE_WORK_IN_SOLIDS = 3  # whose last iteration costs much more than all before it
_MOST_STALLED_ITERATIONS = 4  # in a row, in which the largest change neither falls nor moves
_SAME_PLACE = 0.01  # of the nodes' extent


class _Estimator(NamedTuple):
    """The constants of one way to estimate the error.

    safety: the factor on the estimate.
    aim: the error that each iteration aims at, as a share of the tolerance.
    least_gain: the least factor by which each iteration aims to cut the error.
    """

    safety: float
    aim: float
    least_gain: float


_BY_CHANGE = _Estimator(1.0, 0.45, 6)  # the iterate before the last must about meet the tolerance
_BY_DEFECT = _Estimator(1.6, 0.22, 2.5)  # the error is within 1.6 defects in nine solves of ten
_BY_RESIDUAL = _Estimator(1.0, 0.45, 2)  # it overstates already, since residuals of both signs add up


class Goal(NamedTuple):
    """What is computed, and how its convergence is measured.

    solve: takes an assembly, the stopwatch, the times to save and a callback, and returns the solution.
    changes: takes two solutions, and returns their distance at each of the later one's nodes, or in each eigenvalue.
    least_iterations: the number needed before an estimate is believed.
    """

    solve: Callable[[Assembly, Stopwatch, Sequence[float], Indicator | None], Snapshot]
    changes: Callable[[Snapshot, Snapshot], Array]
    least_iterations: int = 2


@dataclass
class Iterate:
    """One solve, with the measures of its error.

    indicator: proportional to the error, with an unknown factor.
    defect: the error as the solution shows it by itself; NaN if it does not.
    rounding: the error that rounding alone leaves.
    expected: the likely error, which guides refinement. error: the cautious estimate, which decides acceptance.
    change: the largest difference from the iterate that it was compared with. worst: (dimension,), where that is.
    """

    assembly: Assembly
    solution: Snapshot
    estimator: _Estimator
    indicator: float
    defect: float
    rounding: float
    expected: float
    error: float = np.inf
    change: float = np.inf
    worst: Array | float = np.nan
    warnings: Sequence[str] = ()


def solve_to_tolerance(
    problem: Problem,
    method: Method,
    tolerance: float,
    save_at: Sequence[float],
    watch: Stopwatch,
    goal: Goal | None = None,
) -> tuple[Iterate, str]:
    """Return the best iterate, and why it misses the tolerance, which is empty if it does not.

    goal: by default, the solution's values.
    """
    iteration = _Iteration(problem, method, tolerance, save_at, watch, goal or Goal(run, _nodal_changes))
    dimension = getattr(problem.domain, "dimension", 2)
    work = budget(dimension, SCATTERED_COST, method.max_nodes).work * (_MORE_WORK_IN_SOLIDS if dimension == 3 else 1)
    shortfall, _ = refine_to_tolerance(iteration, work)
    if (best := iteration.best) is None:
        raise SolveError(shortfall)
    if method.stepper != "auto" and best.assembly.scheme.steps:
        shortfall += _STEPPER_ADVICE
    for message in dict.fromkeys(best.warnings):
        warn(message, stacklevel=3)
    return best, "" if best.error <= tolerance else shortfall


class _Iteration(Refinement):
    """`solve_and_estimate` and then `refine` are one iteration. The other methods follow in the order of their use."""

    most_failures = 3

    def __init__(
        self, problem: Problem, method: Method, tolerance: float, save_at: Sequence[float], watch: Stopwatch, goal: Goal
    ) -> None:
        self.problem, self.tolerance, self.save_at, self.watch, self.goal = problem, tolerance, save_at, watch, goal
        self.max_nodes = method.max_nodes
        self.refiner = refiner_for(problem, method, tolerance, sorted({*save_at, problem.duration or 0.0}))
        self.iterates: list[Iterate] = []
        self.best: Iterate | None = None
        self.aim = 0.0  # the error that the next iterate should have; 0 before the first
        self.steps, self.strictness = float(method.steps or _FIRST_STEPS), 1.0
        self.least_change, self.stalled_iterations = np.inf, 0

    def solve_and_estimate(self) -> bool:
        with collected_warnings() as warnings:  # finer nodes may end them, so only those of the result are passed on
            latest = self._solve(self._assemble())
            if self.iterates:
                self._compare(latest)
            self._add_other_errors(latest)
        latest.warnings = warnings
        self.watch.lap("estimate")

        earlier, best = (self.iterates or [latest])[-1], self.best
        self.iterates.append(latest)
        is_met = latest.error <= self.tolerance and (earlier.error <= self.tolerance or not warnings)
        if is_met or best is None or latest.indicator <= best.indicator or latest.error <= best.error < np.inf:
            self.best = latest
        return is_met

    def refine(self) -> str:
        if shortfall := self._stagnation():
            return shortfall
        latest = self.iterates[-1]
        _, aim, least_gain = latest.estimator
        gain = float(np.clip(latest.expected / (aim * self.tolerance), least_gain, _MOST_AIMED_GAIN))
        least_aim = np.clip((self.aim or np.inf) / _BY_CHANGE.least_gain, _TIME_SHARE * self.tolerance, self.tolerance)
        self.aim = max(latest.expected / min(gain, _MOST_LIKELY_GAIN), least_aim)
        self.steps *= _STEP_GROWTH
        errs_in_time_alone = self.strictness > 1 and latest.indicator <= _ROUNDING_MARGIN * latest.rounding
        nodes = self.refiner.refine(latest.solution, 1.0 if errs_in_time_alone else gain)
        return self.refiner.exhausted if nodes > 2 * self.budget.nodes else ""  # since that count is a rough one

    def refine_after_failure(self) -> bool:
        return self.refiner.refine(None, 1.0) < np.inf

    def _assemble(self) -> Assembly:
        """Place the next nodes, and assemble the problem on them if the budget allows."""
        nodes, scheme = self.refiner.discretize()
        scheme = self._with_steps(scheme)
        self.watch.lap("nodes")
        self.budget = budget(nodes.dimension, scheme.discretization.cost(nodes.dimension), self.max_nodes)
        earlier = self.iterates[-1].assembly if self.iterates else None
        if earlier and len(nodes) > len(earlier.nodes) and not self.budget.allows(len(nodes), scheme.steps):
            raise OutOfWork(OUT_OF_BUDGET)
        assembly = assemble(nodes, self.problem, scheme)
        if earlier:
            assembly.surveys = earlier.surveys
        elif scheme.steps and (needed := least_steps(assembly)) > self.steps:
            self.steps = needed
            assembly = assemble(nodes, self.problem, self._with_steps(scheme))
        self.watch.lap("weights")
        return assembly

    def _with_steps(self, scheme: Scheme) -> Scheme:
        """Return the scheme with time steps that keep pace with the nodes."""
        if scheme.stepper is None:
            return scheme
        return replace(
            scheme,
            steps=None if scheme.stepper.chooses_steps else round(self.steps),
            time_tolerance=_TIME_SHARE * self.aim,
            time_accuracy=_FIRST_TIME_ACCURACY,
            strictness=self.strictness,
        )

    def _solve(self, assembly: Assembly) -> Iterate:
        """Solve, and take the measures of the error that need no other iterate."""
        after_step = self.refiner.start_indicator(assembly)
        self.watch.lap("estimate")
        solution = self.goal.solve(assembly, self.watch, self.save_at, after_step)
        indicator = solution.unit * self.refiner.measure(solution)
        estimator, defect = _BY_CHANGE, np.nan
        if self.refiner.allows_defect and np.isfinite(at_nodes := _defect_error(assembly, solution)):
            estimator, defect = _BY_DEFECT, max(at_nodes, self.refiner.interpolation_error)
        elif self.refiner.is_weak_solid and solution.eigenvalues is None:
            estimator, defect = _BY_RESIDUAL, self.refiner.interpolation_error
        solution.inverse = None  # which frees the factors
        rounding = _ROUNDING * solution.unit * float(np.abs(solution.values).max())
        expected = indicator if estimator is _BY_CHANGE else defect
        return Iterate(assembly, solution, estimator, indicator, defect, rounding, expected)

    def _compare(self, latest: Iterate) -> None:
        """Estimate the error in space, from the change since the last iterate that was clearly worse."""
        with_defects = [each for each in self.iterates if np.isfinite(each.defect + latest.defect)]
        if with_defects:
            worse = [each for each in with_defects if each.defect >= latest.estimator.least_gain * latest.defect]
        else:
            worse = [each for each in self.iterates if each.indicator >= _LEAST_GAIN * latest.indicator]
        earlier = (worse or with_defects or self.iterates)[-1]

        changes = self.goal.changes(earlier.solution, latest.solution)
        latest.change = float(changes.max())
        if latest.solution.eigenvalues is None:
            latest.worst = latest.solution.nodes.points[changes.argmax()]
        if with_defects:
            error, latest.expected = _error_by_defects(earlier, latest)
        else:
            error, latest.expected = _error_by_change(earlier, latest, self.tolerance)
        if len(self.iterates) + 1 >= self.goal.least_iterations:
            latest.error = error + max(ITERATION_SHARE * self.tolerance, latest.rounding)

    def _add_other_errors(self, latest: Iterate) -> None:
        """Count the errors on which two iterates may agree: those of sampling rough data, and of the time steps."""
        sampling_error = latest.solution.unit * self.refiner.sampling_error
        latest.error, latest.expected = max(latest.error, sampling_error), max(latest.expected, sampling_error)
        scheme = latest.assembly.scheme
        if not (self.iterates and scheme.stepper and scheme.steps is None) or scheme.is_exact_in_time:
            return
        explained = _UNEXPLAINED * max(latest.indicator, self.iterates[-1].indicator)
        if latest.error <= self.tolerance or latest.change > max(explained, self.tolerance):
            time_error = self._time_error(scheme)
            latest.error += time_error
            if latest.error > self.tolerance:
                self.strictness *= float(np.clip(time_error / (_TIME_SHARE * self.tolerance), 1, _MOST_GAIN))

    def _time_error(self, scheme: Scheme) -> float:
        """Measure the error of the scheme's time steps, by comparing them with stricter ones.

        A stepper controls the error of each step, but not how it grows afterwards. The nodes of the previous iterate
        show that as well as the latest do, and cost less.
        """
        earlier = self.iterates[-1]

        def states(strictness: float) -> Array:
            timed = replace(earlier.assembly.scheme, time_tolerance=scheme.time_tolerance, strictness=strictness)
            if timed == earlier.assembly.scheme:
                return _saved_states(earlier.solution)
            return _saved_states(run(checks.amended(earlier.assembly, scheme=timed), self.watch, self.save_at))

        change = states(scheme.strictness) - states(_STRICTER * scheme.strictness)
        return float(np.abs(change).max()) / (1 - 1 / MAX_TRUSTED_GAIN)

    def _stagnation(self) -> str:
        """Return why more nodes would gain nothing, or an empty string if they might."""
        earlier, latest = self.iterates[-2:][0], self.iterates[-1]
        is_stalled = self.least_change / _LEAST_GAIN < latest.change < np.inf
        self.least_change = min(self.least_change, latest.change)
        if latest.change < _ROUNDING_MARGIN * latest.rounding and (is_stalled or self.tolerance < latest.rounding):
            return AT_ROUNDING
        extent = np.ptp(latest.assembly.nodes.points, axis=0).max()
        is_same_place = np.abs(latest.worst - earlier.worst).max() < _SAME_PLACE * extent
        self.stalled_iterations = self.stalled_iterations + 1 if is_stalled and is_same_place else 0
        if self.stalled_iterations == _MOST_STALLED_ITERATIONS:
            return f"refining gains nothing near {np.round(latest.worst, 6)}, where the solution may be discontinuous"
        return ""


def _defect_error(assembly: Assembly, solution: Snapshot) -> float:
    """Estimate the largest nodal error of a steady solution by defect correction, or return NaN if that cannot be.

    If A u = b are its equations and A⁺ u = b⁺ those of a higher degree on the same nodes, the error e about solves
    A⁺ e = A⁺ u - b⁺. A, which is factorised already, stands in for A⁺.
    """
    if (inverse := solution.inverse) is None:
        return np.nan
    scheme = assembly.scheme.with_degree(max(assembly.space.degree + 1, _LEAST_DEFECT_DEGREE))
    try:
        higher = Assembly(assembly.nodes, assembly.problem, scheme, like=assembly)
    except InputError:  # too few nodes for that degree
        return np.nan
    system, values, scale = higher.system, assembly.form.packed(solution.state), assembly.system.steady_rows().scale
    if assembly.constraints and higher.constraints:
        scale = scale * assembly.constraints.scale / higher.constraints.scale
    defects = system.applied(values, 0.0) + np.where(system.evolving, 1, -1) * system.data(0.0)
    errors = inverse(scale * defects)

    def largest(packed: Array) -> float:
        return float(np.abs(assembly.form.unpacked(packed)[: len(assembly.nodes)]).max())

    if assembly.nodes.dimension < 3:  # where an overstated error costs little, and GMRES at times understates it
        return largest(errors)
    jacobian = system.jacobian(values, 0.0)
    by_gmres = largest(_without_overshoot(errors, lambda each: inverse(scale * (jacobian @ each))))
    return by_gmres if largest(errors) > _OVERSTATEMENT * by_gmres else largest(errors)


def _without_overshoot(errors: Array, preconditioned: Callable[[Array], Array]) -> Array:
    """Return the defect correction, or two steps of GMRES on A⁻¹ A⁺ if a second correction would outgrow the first.

    Beside a boundary A may all but miss a mode that A⁺ sees, and so enlarge that part of the error several times.
    """
    image = preconditioned(errors)
    if np.abs(errors - image).max() <= np.abs(errors).max():
        return errors
    basis, images = np.column_stack([errors, image]), np.column_stack([image, preconditioned(image)])
    weights = np.linalg.lstsq(images, errors, rcond=None)[0]
    return basis @ weights + (errors - images @ weights)  # with the residual, so that no defect is lost


def _error_by_defects(earlier: Iterate, later: Iterate) -> tuple[float, float]:
    """Return the cautious and the likely error of the later iterate, from its defect.

    The defects understate the errors by as much as the change exceeds their fall.
    """
    fall = max(earlier.defect - later.defect, _LEAST_FALL * earlier.defect, later.rounding, 1e-300)
    understatement = max(later.change / fall, 1)
    return later.estimator.safety * understatement * later.defect, np.sqrt(understatement) * later.defect


def _error_by_change(earlier: Iterate, later: Iterate, tolerance: float) -> tuple[float, float]:
    """Return the cautious and the likely error of the later iterate, by Richardson's argument."""
    noise = _ROUNDING_MARGIN * later.rounding
    gain = np.inf if later.indicator <= noise else earlier.indicator / later.indicator
    is_exact_in_space = max(earlier.indicator, later.indicator) <= noise
    in_time = _error_of_fixed_steps(earlier.assembly.scheme, later.assembly.scheme, later.change)
    if is_exact_in_space and in_time > noise:
        error = in_time
    elif is_exact_in_space or gain < _LEAST_GAIN:  # then they may agree by chance, and their error does not fall
        error = np.inf if later.change > ITERATION_SHARE * tolerance else 2 * later.change
    else:  # a smaller change than the earlier iterate predicts is taken for chance
        predicted = earlier.expected / gain if np.isfinite(earlier.change) else 0.0
        error = max(richardson_error(later.change, gain, _TRUSTED_POWER), predicted, in_time)
    return error, later.change / float(np.clip(gain - 1, 1, _MOST_GAIN))


def _error_of_fixed_steps(earlier: Scheme, later: Scheme, change: float) -> float:
    """Return the later scheme's error if all of a change comes from its steps, or 0 if they were not multiplied.

    A stepper that the user chose may be of first order.
    """
    if not (earlier.steps and later.steps and later.steps > earlier.steps):
        return 0.0
    return richardson_error(change, later.steps / earlier.steps, 2 if later.has_known_order else 1)


def _nodal_changes(earlier: Snapshot, later: Snapshot) -> Array:
    """Return the largest difference (n,) between two solutions at each of the later one's nodes, over the saved times.

    A boundary node also counts a point just inside it, since its own value may be given. A solid has too many of those.
    """
    nodes, value = later.nodes, [along(later.nodes.dimension)]
    rim, inside = beside_boundary(nodes) if nodes.dimension < 3 else (np.empty(0, int), nodes.points[:0])
    before = earlier.space.derivatives(_saved_states(earlier), value, np.vstack([nodes.points, inside]))[:, 0]
    states = _saved_states(later)
    differences = np.hstack([states[:, : len(nodes)], later.space.derivatives(states, value, inside)[:, 0]]) - before
    is_complex = later.state.dtype.kind == "c"
    sizes = (np.hypot(differences[::2], differences[1::2]) if is_complex else np.abs(differences)).max(axis=0)
    sizes[rim] = np.maximum(sizes[rim], sizes[len(nodes) :])
    return sizes[: len(nodes)]


def _saved_states(solution: Snapshot) -> Array:
    """Return the real values (times × width, rows) at the final time and at each saved one."""
    return np.vstack([each.columns.T for each in (solution, *solution.saved.values())])
