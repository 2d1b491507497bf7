"""Dividends and dates of exercise: from the solution just after one in calendar time, the values just before."""

from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.operators import along
from rbffd.equations.problem import Event
from rbffd.finance.market.dividends import Dividend, dividends_until
from rbffd.finance.pde.drop import Drop
from rbffd.finance.pde.sampling import Sampling, smoothed_step
from rbffd.pipeline.march import Callback
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.smoothing import maximum_over_obstacle


def events(sampling: Sampling, before_exercise: Callback | None = None) -> list[Event]:
    """In time to maturity. Going back in time, a dividend comes before the right to exercise ahead of it."""
    maturity = sampling.claim.maturity
    dividends = dividends_until(sampling.model.dividends, maturity)
    exercise_times = sampling.claim.exercise.event_times([time for time, _ in dividends])
    latest: dict[object, Drop] = {}

    def pay(dividend: Dividend, after: Snapshot) -> Array:
        """Equal dividends share their interpolation, unless the frame moves."""
        key = dividend.cash, dividend.proportion, after.time * sampling.grid.velocity[0]
        if key not in latest:
            latest.clear()
            latest[key] = Drop(sampling, dividend, after)
        return latest[key](after.values)

    drops = [Event(maturity - time, update=partial(pay, each)) for time, each in reversed(dividends)]
    exercise = partial(_exercise, sampling, before_exercise)
    return drops + [Event(maturity - time, update=exercise) for time in exercise_times if time > 0]


def _exercise(sampling: Sampling, observe: Callback | None, after: Snapshot) -> Array:
    """max(V, intrinsic value)."""
    if observe:
        observe(after)
    grid, payoff, axes = sampling.grid, sampling.claim.payoff, sampling.mesh.nodes.axes
    if sampling.smooths and sampling.claim.exercise.has_free_boundary and grid.is_aligned and axes:
        return maximum_over_obstacle(after.values, sampling.intrinsic, len(axes[0]))
    carry = grid.carry(after.time)
    plain = np.maximum(after.values, payoff.intrinsic(sampling.states / carry) / sampling.numeraire)
    if not sampling.smooths:
        return plain
    sampler = sampling.finely
    intrinsic = payoff.smoothed_intrinsic(sampler.states / carry, smoothed_step(sampler, carry))
    first_orders = [along(len(carry), axis) for axis in range(len(carry))]
    best = sampler.maximum(
        sampler.lift(after.values),
        intrinsic / grid.numeraire(sampler.states),
        gradient=lambda nodal: after.space.derivatives(nodal, first_orders),
    )
    return sampler.project(best, plain)
