"""Dividends, barriers and dates of exercise, as events that turn the solution just after each into that just before."""

from functools import partial

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.operators import along
from rbffd.equations.problem import Event, Release
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.market.dividends import Dividend, dividends_until
from rbffd.finance.pde.drop import Drop
from rbffd.finance.pde.sampling import Sampling, smoothed_step
from rbffd.pipeline.march import Callback
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.smoothing import maximum_over_obstacle


def events(sampling: Sampling, before_exercise: Callback | None = None) -> list[Event]:
    """Return the claim's events, in time to maturity.

    In calendar time a barrier is looked at before the right to exercise, which comes before a dividend. But on the date
    of a dividend the barrier is looked at last, since it sees the spot without it.
    """
    claim, maturity = sampling.claim, sampling.claim.maturity
    dividends = dividends_until(sampling.model.dividends, maturity)
    dividend_times = {time for time, _ in dividends}
    latest: dict[object, Drop] = {}

    def pay(dividend: Dividend, time: float, after: Snapshot) -> Array:
        """Apply a dividend. Equal dividends share their interpolation, unless the frame moves."""
        terms = claim.corridor_at(time), claim.exercise.has_obstacle_before(time)
        key = dividend.cash, dividend.proportion, after.time * sampling.grid.velocity[0], terms
        if key not in latest:
            latest.clear()
            latest[key] = Drop(sampling, dividend, time, after)
        return latest[key](after.values)

    def watch(gate: Corridor, time: float, after: Snapshot) -> Array:
        return sampling.through_gate(after.values, gate, time)

    def confine(time: float, after: Snapshot) -> Array:
        return sampling.within_period(after.values, time)

    gates = [(time, partial(watch, gate, time)) for time, gate in claim.schedule.gates if time < maturity]
    exercise = partial(_exercise, sampling, before_exercise)
    updates = [each for each in gates if each[0] in dividend_times]
    updates += [(time, partial(pay, each, time)) for time, each in reversed(dividends)]
    # A dividend moves the solution, which may take it under an obstacle.
    updates += [(time, exercise) for time in {*claim.exercise.dates, *filter(claim.exercise.allows, dividend_times)}]
    updates += [each for each in gates if each[0] not in dividend_times]
    if periods := claim.schedule.periods:
        times = {*claim.exercise.times, *(time for time, _ in (*updates, *periods))}
        updates += [(time, partial(confine, time)) for time in times]
    found = [Event(maturity - time, update=update) for time, update in updates if time > 0]
    if 0 < claim.exercise.obstacle_from < maturity:
        found.append(Release(maturity - claim.exercise.obstacle_from))
    return found


def _exercise(sampling: Sampling, observe: Callback | None, after: Snapshot) -> Array:
    """Return max(V, intrinsic value) at the nodes, with its kink smoothed where that is possible."""
    if observe:
        observe(after)
    grid, payoff, axes = sampling.grid, sampling.claim.payoff, sampling.mesh.nodes.axes
    if sampling.smooths and sampling.obstacle is not None and grid.is_aligned and axes:
        return maximum_over_obstacle(after.values, sampling.intrinsic, len(axes[0]))
    carry = grid.carry(after.time)
    plain = np.maximum(after.values, payoff.intrinsic(sampling.states / carry) / sampling.numeraire)
    if not sampling.smooths or (sampling.obstacle is not None and not payoff.is_plain):
        return plain
    if not payoff.is_plain:
        sampler = sampling.by_quadrature([spot * carry[0] for spot in payoff.kink_spots()])
        paid = payoff(sampler.states / carry) / grid.numeraire(sampler.states)
        return sampler.project(np.maximum(sampler.lift(after.values), paid), plain)
    sampler = sampling.finely
    intrinsic = payoff.smoothed_intrinsic(sampler.states / carry, smoothed_step(sampler, carry))
    first_orders = [along(len(carry), axis) for axis in range(len(carry))]
    best = sampler.maximum(
        sampler.lift(after.values),
        intrinsic / grid.numeraire(sampler.states),
        gradient=lambda nodal: after.space.derivatives(nodal, first_orders),
    )
    return sampler.project(best, plain)
