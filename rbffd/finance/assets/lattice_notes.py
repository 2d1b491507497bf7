"""A note on the worst of several assets on principal axes, which suit correlations near 1 or -1.

Along a line of nodes each log performance is linear. So the worst is within a zone, and is one given asset, on an
interval whose ends are known exactly.
"""

from functools import cache

import numpy as np

from nodegen.arrays import Array
from nodegen.compiled import compiled, inner
from rbffd.finance.assets.exercise import BLENDED, add_step
from rbffd.finance.assets.frame import rainbow_frame
from rbffd.finance.assets.lattice import Adjoint, Date, States
from rbffd.finance.assets.lattice_solver import LatticeSolver
from rbffd.finance.assets.moments import moments_of
from rbffd.finance.assets.point import Quantities
from rbffd.finance.contracts.observations import Observation, Observations


class NoteOnLattice(LatticeSolver):
    def __init__(self, quantities: Quantities, note: Observations, magnitude: float, spots: Array) -> None:
        self.note, self.start, self.observations = note, note.start, list(note.by_time.values())
        frame = rainbow_frame(moments_of(quantities.request.model, self.times(0)).covariance[-1])
        super().__init__(quantities, spots, magnitude, frame, has_jump=True)
        self.performances, self.tables = (spots / note.initial)[:, None], cache(_tables)

    def times(self, doublings: int) -> Array:
        return np.array([0.0, *self.note.by_time])

    def event(self, date: Date, states: States) -> tuple[States, Adjoint]:
        levels, payments, weights = self.tables(self.observations[date.number])
        along = self.performances * date.along

        def observed(values: States, payments: Array, weights: Array) -> States:
            after = np.reshape(values, (len(values), date.across.shape[1], along.shape[1]))
            return list(_observe(after, along, date.across, levels, payments, weights))

        before = observed(states, date.discount * payments, weights)
        return before, lambda densities: observed(densities, 0 * payments, weights.swapaxes(1, 2).copy())


def _tables(observation: Observation) -> tuple[Array, Array, Array]:
    """Return the log levels (zones + 1,), cash and units (zones, states, 2), and weights (zones, states, states)."""
    levels = np.array([-np.inf, *np.log(observation.levels[1:]), np.inf])
    payments = np.array([[each[:2] for each in zone] for zone in observation.outcomes])
    return levels, payments, np.array([[each.weights for each in zone] for zone in observation.outcomes])


@compiled
def _observe(after: Array, along: Array, across: Array, levels: Array, payments: Array, weights: Array) -> Array:
    """Return the values (states, lines, nodes) just before an observation. The performances are along × across."""
    (assets, size), states = along.shape, payments.shape[1]
    before = np.zeros((states, across.shape[1], size))
    slopes, starts = np.log(along[:, -1] / along[:, 0]) / (size - 1), np.empty(assets)
    shares, work = np.empty(size), np.empty(2 * BLENDED)
    for line in range(across.shape[1]):
        for i in range(assets):
            starts[i] = np.log(along[i, 0] * across[i, line])
        for worst in range(assets):
            first, last = -np.inf, np.inf
            for other in range(assets):
                if other != worst:
                    lead, gain = starts[other] - starts[worst], slopes[other] - slopes[worst]
                    first, last = _where_positive(lead, gain, worst < other, first, last)
            for zone in range(len(levels) - 1):
                low, high = _where_positive(starts[worst] - levels[zone], slopes[worst], True, first, last)
                low, high = _where_positive(levels[zone + 1] - starts[worst], -slopes[worst], False, low, high)
                if not (low < high and low < size - 1 and high >= 0):
                    continue
                for j in range(size):
                    shares[j] = 0.0
                add_step(shares, low, 1.0, work)
                add_step(shares, high, -1.0, work)
                for s in range(states):
                    own, cash, units = before[s, line], payments[zone, s, 0], payments[zone, s, 1] * across[worst, line]
                    for j in range(size if cash or units else 0):
                        own[j] += shares[j] * (cash + units * along[worst, j])
                    for r in range(len(after)):
                        weight, later = weights[zone, s, r], after[r, line]
                        for j in range(size if weight else 0):
                            own[j] += shares[j] * weight * later[j]
    return before


@inner
def _where_positive(start: float, slope: float, has_zero: bool, low: float, high: float) -> tuple[float, float]:
    """Return the part of the interval from `low` to `high` where start + slope j is positive; or 0, if `has_zero`."""
    if slope > 0:
        return max(low, -start / slope), high
    if slope < 0:
        return low, min(high, -start / slope)
    return (low, high) if start > 0 or (has_zero and start == 0) else (np.inf, -np.inf)
