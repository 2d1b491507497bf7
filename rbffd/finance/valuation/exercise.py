"""Where an option is exercised over its life, from a solve of its own on a wide domain."""

import numpy as np

from nodegen.arrays import Array
from rbffd._support.timing import Stopwatch
from rbffd.finance.contracts.claim import Claim
from rbffd.finance.contracts.option import Option
from rbffd.finance.grid.automatic import AutomaticGrid
from rbffd.finance.market.dates import TIME_ROUNDING
from rbffd.finance.models import scales
from rbffd.finance.models.base import Model, has_jumps, has_positive_spots
from rbffd.finance.plan.timeline import without_idle_rights
from rbffd.finance.results.result import Intervals
from rbffd.finance.valuation.claim_solver import ClaimSolver
from rbffd.finance.valuation.exercise_region import exercised_intervals
from rbffd.finance.valuation.solved import Solved
from rbffd.method import Method, filled_in

# Empirical. A price needs only the spots that its own can reach, but a boundary may lie anywhere.
_SPOT_RATIOS = (1 / 20, 20)  # to the strike
_DEVIATIONS = (-8, 8)  # from the strike, for a spot that may be negative
_NODES = {1: 2500, 2: 6000, 3: 20_000}  # by the number of factors
_NODES_WITH_JUMPS = 500
_STEPS = {1: 150, 2: 30, 3: 20}


def exercise_history(
    model: Model, option: Option, state: Array, tolerance: float, method: Method
) -> list[tuple[float, Intervals]]:
    """Return the intervals of the spot in which it pays to exercise, for each calendar time at which a step ends.

    A knock-in is taken as hit.
    """
    claim = Claim.of(option, model).surveyed(model, state[None])
    if claim.knocks_in:
        claim = claim.without_barrier()
    claim = without_idle_rights(model, claim, state[None])
    if claim.maturity == 0 or not claim.exercise.is_early:
        return [(0.0, []), (claim.maturity, [])]
    span = _span(model, claim, state)
    corridor = claim.corridor
    # A price leaves out a barrier that is beyond its reach, and needs no solve past one.
    near = [
        np.clip(state[0], corridor.lower, corridor.upper),
        *(at for at in corridor.levels if span[0] < at < span[1]),
    ]
    states = np.array([[spot, *state[1:]] for spot in near])
    if not method.nodes:
        size = len(state)
        nodes = _NODES_WITH_JUMPS if (has_jumps(model) and size == 1) or method.space == "global" else _NODES[size]
        method = filled_in(method, nodes=nodes, steps=_STEPS[size])
    found: dict[float, Intervals] = {}

    def record(solved: Solved, is_continuous: bool) -> None:
        time = claim.maturity - solved.solution.time
        if not is_continuous or time >= claim.exercise.obstacle_from - TIME_ROUNDING:
            found[time] = exercised_intervals(solved, state, span, is_continuous=is_continuous)

    solver = ClaimSolver(model, claim, states, tolerance, method)
    if isinstance(solver.grid, AutomaticGrid):
        solver.grid = solver.grid.widened(span)
    prepared = solver.prepare(model, 1.0, before_exercise=lambda solved: record(solved, False))
    today = solver.solve(prepared, Stopwatch(), callback=lambda solved: record(solved, True))
    if claim.exercise.allows(0.0):
        record(today, claim.exercise.has_obstacle_before(0.0))
    if option.exercise == "american" and claim.exercise.dates:  # only its rights before dividends are left
        found.setdefault(claim.maturity, [])
    return sorted(found.items())


def _span(model: Model, claim: Claim, state: Array) -> tuple[float, float]:
    """Return the least and the greatest spot at which a boundary is looked for."""
    kinks = np.array(claim.payoff.kink_spots() or state[:1])
    if has_positive_spots(model):
        spots = np.outer(np.where(kinks > 0, kinks, state[0]), _SPOT_RATIOS)
    else:
        spots = np.add.outer(kinks, np.multiply(_DEVIATIONS, scales.deviations(model, state, claim.maturity)[0]))
    least = -np.inf if model.factors[0].range == "real" else 0.0
    return max(min(spots.min(), state[0]), least), max(spots.max(), state[0])
