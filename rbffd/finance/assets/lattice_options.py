"""An option on several assets at one point: its axes, its dates of exercise, and what happens on them."""

import itertools
from functools import cache

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import Index
from rbffd.finance.assets.exercise import exercise
from rbffd.finance.assets.frame import basket_frame, rainbow_frame
from rbffd.finance.assets.lattice import Adjoint, Date, States
from rbffd.finance.assets.lattice_solver import LatticeSolver
from rbffd.finance.assets.moments import moments_of
from rbffd.finance.assets.point import PointResult, Quantities
from rbffd.finance.contracts.exercise import Exercise
from rbffd.finance.contracts.payoff import StrikePayoff
from rbffd.finance.contracts.rainbow import Rainbow

_FIRST_DATES = 4  # of the Bermudan options from which an American one is extrapolated


class OptionOnLattice(LatticeSolver):
    def __init__(self, quantities: Quantities, payoff: StrikePayoff, rights: Exercise, spots: Array) -> None:
        self.payoff, self.rights, self.maturity = payoff, rights, quantities.request.option.maturity
        _, mean, covariance = (
            each[-1] for each in moments_of(quantities.request.model, np.array([0.0, self.maturity]))
        )
        forwards = spots * np.exp(mean + covariance.diagonal() / 2)
        self.side = payoff.sign * payoff.side if isinstance(payoff, Rainbow) else 0
        frame = rainbow_frame(covariance) if self.side else basket_frame(covariance, payoff.weights * forwards)
        magnitude, is_american = payoff.magnitude(spots[None]), rights.obstacle_from < np.inf
        super().__init__(quantities, spots, magnitude, frame, has_jump=payoff.has_jump, is_american=is_american)
        self.amounts = (payoff.sign * payoff.weights * spots)[:, None]
        # What the holder receives grows along an axis, which moves the spots that matter outward.
        self.extra_reach = np.abs(frame.loadings[payoff.numeraire().weights > 0, : frame.even]).max(axis=0, initial=0)
        self._bermudan = cache(super()._result)

    def times(self, doublings: int) -> Array:
        dates = self.rights.dates
        if self.is_american:
            # They crowd towards today, where the paths are few and may all be beside the exercise boundary.
            roots = np.linspace(self.rights.obstacle_from**0.5, self.maturity**0.5, _FIRST_DATES * 2**doublings + 1)
            dates = (self.rights.obstacle_from, *roots[1:-1] ** 2)
        return np.array(sorted({0.0, *dates, self.maturity}))

    def event(self, date: Date, states: States) -> tuple[States, Adjoint]:
        (values,) = states or [np.zeros((date.across.shape[1], date.along.shape[1]))]
        payoff, held = self.payoff, np.empty(values.shape) if date.needs_adjoint else None
        amounts, strike = date.discount * self.amounts * date.along, date.discount * payoff.sign * payoff.strike
        exercise(values, amounts, date.across, strike, self.side, date.discount * payoff.is_digital, held)
        return [values], lambda densities: [densities[0] * held]

    def solve(self, budget: float) -> PointResult:
        found = super().solve(budget)
        if self.rights.allows(0.0):
            self._exercise_today(found.values, found.errors)
        return found

    def _result(self, level: float, index: Index) -> Array:
        """Return one grid's quantities; for an American option, extrapolated from the last three numbers of dates."""
        if not self.is_american:
            return super()._result(level, index)
        results = [self._bermudan(level, (*index[:-1], each)) for each in range(max(index[-1] - 2, 0), index[-1] + 1)]
        # Where a concave kink is exercised, paths that cross it between two dates are lost, as at a barrier.
        for power in ((1.0, 1.5) if self.payoff.is_convex else (0.5, 1.0))[: len(results) - 1]:
            results = [fine + (fine - coarse) / (2**power - 1) for coarse, fine in itertools.pairwise(results)]
        return results[0]

    def _exercise_today(self, values: Array, errors: Array) -> None:
        """Replace the Greeks by the payoff's if exercise is worth no less than holding, within the error."""
        states, paid = self.spots[None], np.zeros(len(values))
        paid[0], paid[1 : 1 + len(self.spots)] = self.payoff.intrinsic(states)[0], self.payoff.slope(states)[0]
        if paid[0] > 0 and values[0] <= paid[0] + errors[0]:
            errors[1:] += np.abs(values - paid)[1:]
            errors *= values[0] + errors[0] >= paid[0]  # or else exercise is sure
            values[0], values[1:] = max(values[0], paid[0]), paid[1:]
