"""The far field: the value of a claim if the state followed its forward, which holds far from every kink."""

import bisect
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.nodes import Array
from rbffd.equations.fields import FieldLike
from rbffd.finance.grid.base import Grid
from rbffd.finance.models.base import Model

# Empirical, for speed: along a forward, neighbouring exercise dates are worth much the same, so the next few will do.
_DATES_AHEAD = 4
_SAME_TIME = 1e-13  # of the maturity
_CONSTANCY_SAMPLES = (0, 0.1, 1)  # of the maturity
# Derived: one sample fewer than the exponential integrator takes, which then finds a polynomial and never halves.
_FIT_SAMPLES = (1 + chebyshev.chebpts1(6)) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_FIT_SAMPLES, increasing=True))


class FarField:
    """With the growth and the short rate frozen at `states` (n, factors). It knows of no barriers."""

    def __init__(self, model: Model, grid: Grid, states: Array) -> None:
        self.claim = grid.claim
        # The other factors are frozen at today's values, since they would not stay at an extreme of the domain.
        self.forwards = grid.claim.forwards(model, np.where(grid.claim.payoff.depends_on, states, grid.state))

    def value(self, time: float, states: Array) -> Array:
        """The value (n,) at a calendar time, just after any dividend, of the best exercise at a stop of the forward."""
        claim, exercise = self.claim, self.claim.exercise
        later = time + _SAME_TIME * claim.maturity
        first_date = bisect.bisect_right(exercise.dates, later)
        stops = sorted({*self.forwards.stops, *exercise.dates[first_date : first_date + _DATES_AHEAD]})

        best = exercise.guaranteed(claim.payoff, states)
        discount: Array | float = 1.0
        for stop in stops[bisect.bisect_right(stops, later) :]:
            states, factor = self.forwards.advance(states, time, stop - time)
            discount = discount * factor
            time = stop
            if stop < claim.maturity:
                if exercise.allows(stop):
                    best = np.maximum(best, discount * claim.payoff(states))
                states = self.forwards.after_dividends(states, stop)
        return np.maximum(best, discount * claim.at_maturity(states))


def far_values(model: Model, grid: Grid, states: Array, *, as_polynomials: bool) -> FieldLike:
    """The unknown at far nodes with these carried states: constant, or as a function of the time to maturity.

    as_polynomials: fit it by pieces, as an integrator that is exact in time needs.
    """
    maturity = grid.claim.maturity
    far_field = FarField(model, grid, states)
    numeraire = grid.numeraire(states)
    is_moving = grid.velocity.any()

    def value(time_left: float) -> Array:
        true_states = states / grid.carry(time_left) if is_moving else states
        return far_field.value(maturity - time_left, true_states) / numeraire

    stops = sorted({maturity - stop for stop in (*far_field.forwards.stops, *grid.claim.exercise.dates)})
    if as_polynomials:
        fastest_rate = max(np.abs(rate).max(initial=0) for rate in far_field.forwards.rates)
        return _fitted(value, stops, fastest_rate + np.abs(grid.velocity).max())
    if len(stops) == 2:
        samples = np.array([value(share * maturity) for share in _CONSTANCY_SAMPLES])
        if (samples == samples[0]).all():  # as when the far field is either exercised or worthless
            return samples[0]
    return lambda points, time_left: value(time_left)


def _fitted(value: Callable[[float], Array], stops: list[float], rate: float) -> Callable[[Array, float], Array]:
    """A polynomial in time between each two stops, halved until its length times this yearly rate is under 1."""
    ends = stops[:1]
    for start, end in itertools.pairwise(stops):
        pieces = 2 ** math.ceil(math.log2(max(rate * (end - start), 1)))
        ends += [start + (end - start) * (k + 1) / pieces for k in range(pieces)]
    fits: dict[int, Array] = {}
    powers = np.arange(len(_FIT_SAMPLES))

    def fitted(points: Array, time: float) -> Array:
        piece = min(max(bisect.bisect_left(ends, time), 1), len(ends) - 1)
        start = ends[piece - 1]
        length = ends[piece] - start
        if piece not in fits:
            fits[piece] = _TO_COEFFICIENTS @ [value(start + length * share) for share in _FIT_SAMPLES]
        return ((time - start) / length) ** powers @ fits[piece]

    return fitted
