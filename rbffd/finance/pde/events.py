"""Dividends and dates of exercise: from the solution just after one in calendar time, the values just before."""

from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.operators import along
from rbffd.equations.problem import Event
from rbffd.finance.market.dividends import Dividend, dividends_until
from rbffd.finance.pde.far_field import FarField
from rbffd.finance.pde.sampling import Sampling, smoothed_step
from rbffd.pipeline.march import Callback
from rbffd.pipeline.snapshot import Snapshot
from rbffd.space.smoothing import Sampler, interpolation, maximum_over_obstacle

_LEAST_SPOT = 1e-100  # stands for 0 in a logarithm
_INSIDE_BOX = 1e-9


def events(sampling: Sampling, before_exercise: Callback | None = None) -> list[Event]:
    """In time to maturity. Going back in time, a dividend comes before the right to exercise ahead of it."""
    maturity = sampling.claim.maturity
    dividends = dividends_until(sampling.model.dividends, maturity)
    exercise_times = sampling.claim.exercise.event_times([time for time, _ in dividends])
    drops = [Event(maturity - time, update=partial(_pay, sampling, each, time)) for time, each in reversed(dividends)]
    rights = [
        Event(maturity - time, update=partial(_exercise, sampling, before_exercise))
        for time in exercise_times
        if time > 0
    ]
    return drops + rights


def _exercise(sampling: Sampling, observe: Callback | None, after: Snapshot) -> Array:
    """max(V, intrinsic value)."""
    if observe:
        observe(after)
    grid, payoff = sampling.grid, sampling.claim.payoff
    carry = grid.carry(after.time)
    plain = np.maximum(after.values, payoff.intrinsic(sampling.states / carry) / sampling.numeraire)
    if not sampling.smooths:
        return plain
    if sampling.claim.exercise.has_free_boundary and grid.is_aligned and (axes := sampling.mesh.nodes.axes):
        return maximum_over_obstacle(after.values, sampling.intrinsic, len(axes[0]))
    sampler = sampling.finely
    intrinsic = payoff.smoothed_intrinsic(sampler.states / carry, smoothed_step(sampler, carry))
    first_orders = [along(len(carry), axis) for axis in range(len(carry))]
    best = sampler.maximum(
        sampler.lift(after.values),
        intrinsic / grid.numeraire(sampler.states),
        gradient=lambda nodal: after.space.derivatives(nodal, first_orders),
    )
    return sampler.project(best, plain)


def _pay(sampling: Sampling, dividend: Dividend, time: float, after: Snapshot) -> Array:
    """V(S - dividend). A cash dividend squeezes the solution's features in the logarithm, so it is sampled finely."""
    plain = _before_dividend(sampling, sampling.at_nodes, dividend, time, after)
    if not (sampling.smooths and dividend.cash) or sampling.claim.corridor.levels:
        return plain
    if sampling.finely is sampling.at_nodes:
        return plain
    return sampling.finely.project(_before_dividend(sampling, sampling.finely, dividend, time, after), plain)


def _before_dividend(sampling: Sampling, sampler: Sampler, dividend: Dividend, time: float, after: Snapshot) -> Array:
    """The unknown at the sampler's points."""
    grid, corridor = sampling.grid, sampling.claim.corridor
    carry = grid.carry(after.time)
    dropped = sampler.states / carry
    dropped[:, 0] = dividend.drop(dropped[:, 0])
    prices, is_inside = _prices_at(sampling, after, dropped)

    def stays_above(level: float) -> Array:
        if not sampling.smooths:
            return dropped[:, 0] > level
        threshold = np.log(dividend.before(level))
        return smoothed_step(sampler, carry)(lambda states: np.log(states[:, 0] + 1e-300) - threshold, 1.0)

    if corridor.lower > 0:
        prices = corridor.rebate + (prices - corridor.rebate) * stays_above(corridor.lower)
    else:
        # Under the domain, the far field is continued past a spot of 0, so that the kink there can be smoothed.
        far_field = FarField(sampling.model, grid, sampler.states)
        prices = np.where(is_inside, prices, far_field.value(time, dropped))
        if dividend.cash:
            without_spot = np.column_stack([np.zeros(len(dropped)), dropped[:, 1:]])
            ruined = far_field.value(time, without_spot)
            prices = ruined + (prices - ruined) * stays_above(0.0)
    return prices / grid.numeraire(sampler.states)


def _prices_at(sampling: Sampling, solution: Snapshot, dropped: Array) -> tuple[Array, Array]:
    """The prices (m,) at the nearest points of the domain to these true states, and whether each lies in it."""
    grid = sampling.grid
    positive = np.column_stack([np.maximum(dropped[:, 0], _LEAST_SPOT), dropped[:, 1:]])
    wanted = grid.coordinate_map.coordinates(positive * grid.carry(solution.time))
    nearest = np.clip(wanted, *sampling.box)
    if axes := sampling.mesh.nodes.axes:  # only the first coordinate moves
        by_line = solution.values.reshape(len(axes[0]), -1)
        unknowns = (interpolation(axes[0], nearest[:: by_line.shape[1], 0]) @ by_line).ravel()
    else:
        unknowns = solution.space.derivatives(solution.values, [along(wanted.shape[1])], nearest)[0]
    prices = unknowns * grid.numeraire(grid.coordinate_map.states(nearest))
    return prices, np.abs(nearest - wanted)[:, 0] < _INSIDE_BOX
