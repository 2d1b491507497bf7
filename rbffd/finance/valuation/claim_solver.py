"""Turns one claim under one model into a `Problem` and a `Scheme`, and solves them at any level of refinement."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.accuracy.balance import Balance
from rbffd.accuracy.budget import budget
from rbffd.equations.problem import Problem
from rbffd.errors import InputError
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.grid import focus
from rbffd.finance.grid.automatic import AutomaticGrid
from rbffd.finance.grid.base import Grid
from rbffd.finance.grid.fixed import FixedGrid
from rbffd.finance.models.base import Model, asset_count, curve_times, has_jumps, violates_feller
from rbffd.finance.pde.equation import Equation
from rbffd.finance.pde.jumps import keeps_jumps_apart
from rbffd.finance.pde.sampling import BarrierPrices
from rbffd.finance.plan.singularities import has_clipped_jump, has_close_events
from rbffd.finance.plan.timeline import timeline
from rbffd.finance.valuation.exercise_region import exercised_intervals
from rbffd.finance.valuation.solved import Solved
from rbffd.method import SCATTERED_LAYOUTS, Method, filled_in
from rbffd.pipeline.run import assemble, run
from rbffd.pipeline.scheme import SHARE_OF_EACH_SOLVE, TIGHTEST_ACCURACY, Scheme, kind_for, resolve
from rbffd.space.axis import AxisStencils
from rbffd.space.base import Errors, ProblemTraits

# Acceptance, empirical: how closely iterations converge. The estimate sets a share of the tolerance aside for them.
_ACCURACY_SHARE = 0.1  # of the relative tolerance
_LOOSEST_ACCURACY = 1e-7
_LEVEL_OF_EXCESS = 2.0  # about the last, whose domain is the widest

# Acceptance: of the steps, for a stretch between events however short. Refinement sees its error only if they multiply.
_LEAST_SHARE_OF_STEPS = 0.25
_LEAST_SHARE_WITH_BARRIER = 0.8  # for speed: each event leaves a jump, and fewer steps would cost another level
# Measured on American puts: their exercise boundary returns, and moves fast, at the end of each stretch.
_LEAST_SHARE_BETWEEN_DIVIDENDS = 0.5
_LAST_STEP_BETWEEN_DIVIDENDS = 0.3

# Empirical, for speed: steps as multiples of those that the grid suggests.
_MORE_STEPS_AT_LOW_ORDER = 4
_MORE_STEPS_WITHOUT_ESTIMATE = 2  # with a given number of nodes, the error should be that of the nodes
_LEAST_STEPS_WITHOUT_ESTIMATE = 40
_MOST_STEPS_ON_A_LINE = 2000
_MOST_STEPS_WITH_MORE_FACTORS = 100
# Speed, measured on American puts: n steps of BDF2 with splitting leave 0.004 / n^1.25 of the strike.
_SPLITTING_ERROR = 0.004
_SPLITTING_ORDER = 1.25


class Prepared(NamedTuple):
    """What one solve starts from."""

    equation: Equation
    problem: Problem
    scheme: Scheme


class ClaimSolver:
    """The grid and the scheme of one claim.

    given: the user's method. scheme: its parts, with every choice made that does not depend on the level.
    in_step: whether it must take the same steps as another solver, and so cannot choose its own.
    """

    def __init__(
        self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method, *, in_step: bool = False
    ) -> None:
        self.in_step = in_step
        self.model = model
        self.given = method
        self.states = states
        self.relative_tolerance = tolerance / claim.magnitude(states)
        self.scheme = self._resolved(claim, method, is_product=method.layout not in SCATTERED_LAYOUTS)
        discretization, layout = self.scheme.discretization, self.scheme.method.layout
        self.grid: Grid
        if method.coordinates == "auto":
            self.grid = AutomaticGrid(model, claim, states, self.relative_tolerance, discretization, layout)
        else:
            self.grid = FixedGrid(model, claim, states, self.scheme.method)
        if any(claim.payoff.powers) and not method.accuracy:
            accuracy = max(self.scheme.accuracy / self._excess(states), TIGHTEST_ACCURACY)
            self.scheme = replace(self.scheme, accuracy=accuracy)
        discretization.check_size(method.nodes or 0)
        cost = discretization.cost(len(model.factors))
        if has_jumps(model) and not keeps_jumps_apart(model, method):
            cost = cost._replace(is_dense=True)
        self.budget = budget(len(model.factors), cost, method.max_nodes)

    @cached_property
    def errors(self) -> Errors:
        """How its errors fall with the level, which decides how far the estimate trusts a change."""
        if self._is_crude:
            return Errors.CRUDE
        if not self.model.smooth:
            return Errors.ROUGH
        is_high_order = _is_smooth(self.model, self.grid.claim) and self.scheme.has_known_order and not self.in_step
        if not is_high_order:
            return Errors.ERRATIC
        errors = self.scheme.discretization.errors
        # The errors of steps fall at another order than those of the nodes, and can cancel them at one level.
        return Errors.NOISY if errors is Errors.REGULAR and not self.scheme.is_exact_in_time else errors

    def _excess(self, states: Array) -> float:
        """Return how many times the largest unknown exceeds that at the states. Iterations err by a share of the
        largest.
        """
        grid = self.grid
        points = grid.mesh(_LEVEL_OF_EXCESS if len(grid.state) == 1 else 1.0).nodes.points
        nodal = grid.coordinate_map.states(points)
        largest = np.abs(grid.claim.payoff(nodal) / grid.numeraire(nodal)).max()
        return max(float(largest * grid.numeraire(states).max() / grid.claim.magnitude(states)), 1.0)

    @property
    def _is_crude(self) -> bool:
        """Whether a kink or a jump lasts that can be neither smoothed nor followed by a line of nodes."""
        claim, is_product = self.grid.claim, self.scheme.discretization.needs_product_layout
        if claim.schedule.periods and (claim.payoff.has_jump or not is_product):
            return True
        if has_clipped_jump(timeline(self.model, claim, curve_times(self.model, claim.maturity))):
            return True
        if claim.payoff.is_plain:
            return False
        if claim.payoff.has_corners or (claim.payoff.has_jump and _has_close_events(self.model, claim)):
            return True
        is_smoothed = not (claim.exercise.is_early or claim.payoff.needs_quadrature or any(claim.schedule))
        return not (is_product or is_smoothed)

    def is_affordable(self, level: float) -> bool:
        return self.budget.allows(self.grid.node_count(level), self.steps(level))

    def steps(self, level: float) -> int | None:
        given, has_known_order = self.given, self.scheme.has_known_order
        if self.scheme.stepper and self.scheme.stepper.chooses_steps:
            return None
        if given.nodes:
            return given.steps or self._steps_for(given.nodes)
        # At what may be first order, the steps must keep pace with h².
        if given.steps:
            return round(given.steps * (level if has_known_order else level**2))
        steps = self.grid.steps(level)
        if has_known_order:
            return steps
        return round(max(_MORE_STEPS_AT_LOW_ORDER * steps * level, self._steps_for_splitting(level)))

    def prepare(
        self,
        model: Model,
        level: float,
        *,
        steps: int | None = None,
        barrier_prices: BarrierPrices | None = None,
        before_exercise: Callable[[Solved], object] | None = None,
    ) -> Prepared:
        """Place the nodes and write the equation down, under a model that may differ a little from the grid's.

        before_exercise: called with the value of waiting, at each right of exercise that lasts for a moment.
        """
        mesh = self.grid.mesh(self.grid.level_for(self.given.nodes) if self.given.nodes else level)
        scheme = self.scheme
        if scheme.discretization.needs_product_layout and mesh.nodes.axes is None:
            scheme = self._resolved(
                self.grid.claim, filled_in(self.given, layout=scheme.method.layout), is_product=False
            )
            if scheme.discretization.needs_product_layout:
                raise InputError(
                    f"space {self.given.space!r} needs a product layout, which these coordinates do not give"
                )
        if mesh.seams and isinstance(scheme.discretization, AxisStencils):
            scheme = replace(scheme, discretization=replace(scheme.discretization, seams=mesh.seams))
        equation = Equation(model, self.grid, mesh, self.given, barrier_prices=barrier_prices)
        observe = (lambda snapshot: before_exercise(Solved(equation, snapshot))) if before_exercise else None
        problem = equation.problem(is_exact_in_time=scheme.is_exact_in_time, before_exercise=observe)
        time_accuracy = _ACCURACY_SHARE * self.relative_tolerance / level**2
        least_share, last_step = self._steps_between_events()
        scheme = checks.amended(
            scheme,
            steps=steps or self.steps(level),
            time_accuracy=time_accuracy,
            least_share=0.0 if self.given.nodes else least_share,
            last_step=last_step,
            final_step=self.grid.sharpness,
        )
        return Prepared(equation, problem, scheme)

    def _steps_between_events(self) -> tuple[float, float]:
        """Return the least share of the steps that a stretch between events gets, and the factor on its last step."""
        claim = self.grid.claim
        least_share, last_step = _LEAST_SHARE_OF_STEPS, 1.0
        if self.model.dividends and claim.exercise.has_obstacle_before(claim.maturity):
            least_share, last_step = _LEAST_SHARE_BETWEEN_DIVIDENDS, _LAST_STEP_BETWEEN_DIVIDENDS
        if claim.has_barrier or self.in_step:
            least_share = _LEAST_SHARE_WITH_BARRIER
        return least_share, last_step

    def focused(self, pilot: Solved, *, for_greeks: bool) -> "ClaimSolver | None":
        """Return the solver with nodes and steps crowded at a state beside today's exercise boundary, if there is one.

        With more factors or jumps that is costly, so unless it is `for_greeks`, it goes only as far as the value needs.
        """
        grid, states = self.grid, self.states
        is_worthwhile = asset_count(self.model) == 1 and not self.scheme.discretization.is_dense
        is_cheap = len(self.model.factors) == 1 and not has_jumps(self.model)
        wanted = focus.FOR_GREEKS if for_greeks or is_cheap else focus.FOR_VALUES
        if not (isinstance(grid, AutomaticGrid) and grid.claim.exercise.has_obstacle_before(0.0) and is_worthwhile):
            return None
        if not pilot.is_near_boundary(states, wanted.reach + 1):
            return None
        intervals = exercised_intervals(pilot, states[0], is_continuous=True)
        fixed_edges = [*grid.claim.today.levels, *grid.claim.seams]
        edges = [edge for each in intervals for edge in each if 0 < edge < np.inf and edge not in fixed_edges]
        focused = focus.focused(grid, edges, pilot.equation.mesh, wanted) if edges else None
        return checks.amended(self, grid=focused) if focused else None

    @property
    def can_be_balanced(self) -> bool:
        """Whether the axes can be refined unequally. Scattered stencils need equal spacings in all directions."""
        is_product = isinstance(self.grid, AutomaticGrid) and self.scheme.discretization.needs_product_layout
        return is_product and len(self.model.factors) > 1

    def balanced(self, balance: Balance) -> "ClaimSolver":
        assert isinstance(self.grid, AutomaticGrid)
        return checks.amended(self, grid=self.grid.balanced(balance))

    def solve(
        self,
        prepared: Prepared,
        watch: Stopwatch,
        *,
        stops: Sequence[float] = (),
        callback: Callable[[Solved], object] | None = None,
    ) -> Solved:
        """Solve a prepared problem.

        stops: times to maturity at which steps must end. callback: called with the solution after each step.
        """
        equation, problem, scheme = prepared
        watch.lap("nodes")
        assembly = assemble(equation.mesh.nodes, problem, scheme)
        after_step = (lambda snapshot: callback(Solved(equation, snapshot))) if callback else None
        solution = run(assembly, watch, stops, after_step)
        equation.refuse_instability(solution)
        return Solved(equation, solution)

    def _resolved(self, claim: Claim, method: Method, *, is_product: bool) -> Scheme:
        kind = kind_for(method, is_product=is_product)
        # The smoothest splines are less stable beside a boundary that the state reaches and the diffusion does not.
        wants_high_order = method.coordinates == "auto" and not kind.needs_product_layout
        wants_high_order = (
            wants_high_order and _is_smooth(self.model, claim) and not violates_feller(self.model, self.states[0])
        )
        traits = ProblemTraits(
            dimension=len(self.model.factors),
            order=2,
            has_obstacle=claim.exercise.has_obstacle_before(claim.maturity),
            is_degenerate=method.coordinates == "auto" and len(self.model.factors) > asset_count(self.model),
            matrix_varies=not self.model.constant_in_time,
            data_varies=self.in_step,
            starts_from_kink=True,
            wants_high_order=wants_high_order,
            may_lean_upwind=method.coordinates == "auto",
        )
        if method.layout == "auto":
            method = filled_in(method, layout="adapted" if kind.needs_product_layout else "smooth")
        scheme = resolve(method, kind, traits)
        if method.accuracy:
            return scheme
        accuracy = min(_ACCURACY_SHARE * self.relative_tolerance, _LOOSEST_ACCURACY)
        if not scheme.is_exact_in_time:
            accuracy *= SHARE_OF_EACH_SOLVE
        accuracy = max(accuracy, TIGHTEST_ACCURACY)
        return checks.amended(scheme, accuracy=accuracy, method=filled_in(scheme.method, accuracy=accuracy))

    def _steps_for_splitting(self, level: float) -> float:
        """Return enough steps for the error of splitting to fall with h², if the library chose it; else 0."""
        if self.given.stepper != "auto" or self.given.obstacle != "auto":
            return 0.0
        return (_SPLITTING_ERROR * level**2 / self.relative_tolerance) ** (1 / _SPLITTING_ORDER)

    def _steps_for(self, nodes: int) -> int:
        more = _MORE_STEPS_WITHOUT_ESTIMATE if self.scheme.has_known_order else _MORE_STEPS_AT_LOW_ORDER
        most = _MOST_STEPS_ON_A_LINE if len(self.model.factors) == 1 else _MOST_STEPS_WITH_MORE_FACTORS
        level = self.grid.level_for(nodes)
        steps = min(max(more * self.grid.steps(level), _LEAST_STEPS_WITHOUT_ESTIMATE), most)
        return (
            steps
            if self.scheme.has_known_order
            else max(steps, round(min(self._steps_for_splitting(level), _MOST_STEPS_ON_A_LINE)))
        )


def _has_close_events(model: Model, claim: Claim) -> bool:
    intervals = timeline(model, claim, curve_times(model, claim.maturity))
    return has_close_events(intervals, [each.end - each.start for each in intervals])


def _is_smooth(model: Model, claim: Claim) -> bool:
    """Return whether errors can fall at a high order. A kink that cannot be smoothed holds them to the second."""
    if not model.smooth or claim.schedule.periods or claim.exercise.has_obstacle_before(claim.maturity):
        return False
    if any(each.cash for each in model.dividends) or _has_close_events(model, claim):
        return False
    # The rest are events that meet another singularity.
    has_later_rights = any(time > 0 for time in claim.exercise.dates)
    has_events = bool(model.dividends) or has_later_rights
    if claim.corridor.levels and (has_events or len(curve_times(model, claim.maturity)) > 2):
        return False  # where a curve steps, so does the second derivative that the equation demands at a barrier
    if claim.schedule.gates and (has_events or len(model.factors) > 1):
        return False
    return not (has_later_rights and (claim.payoff.has_corners or not claim.payoff.is_plain))
