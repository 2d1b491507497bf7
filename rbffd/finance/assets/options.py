"""An option on several assets at one point: its axes, its dates of exercise, and what happens on them."""

import itertools
from functools import cache

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import Index
from rbffd.finance.assets.exercise import exercise
from rbffd.finance.assets.frame import basket_frame, rainbow_frame
from rbffd.finance.assets.greeks import Quantities
from rbffd.finance.assets.lattice import Adjoint, Date, States
from rbffd.finance.assets.moments import moments_of
from rbffd.finance.assets.on_lattice import OnLattice
from rbffd.finance.contracts.exercise import Exercise
from rbffd.finance.contracts.payoff import StrikePayoff
from rbffd.finance.contracts.rainbow import Rainbow
from rbffd.finance.request import Request

_FIRST_DATES = 4  # of the Bermudan options from which an American one is extrapolated


class OptionAtPoint(OnLattice):
    def __init__(self, request: Request, payoff: StrikePayoff, rights: Exercise, spots: Array) -> None:
        _, mean, covariance = (each[-1] for each in moments_of(request.model, np.array([0.0, request.option.maturity])))
        forwards = spots * np.exp(mean + covariance.diagonal() / 2)
        self.side = payoff.sign * payoff.side if isinstance(payoff, Rainbow) else 0
        frame = rainbow_frame(covariance) if self.side else basket_frame(covariance, payoff.weights * forwards)
        magnitude = payoff.magnitude(spots[None])
        super().__init__(request, spots, magnitude, frame, has_jump=payoff.has_jump, doubles=rights.has_free_boundary)
        self.payoff, self.rights, self.event = payoff, rights, self._exercise
        self.amounts = (payoff.sign * payoff.weights * spots)[:, None]
        # What the holder receives grows along an axis, which moves the spots that matter outward.
        self.tilt = np.abs(frame.loadings[payoff.numeraire().weights > 0, : frame.even]).max(axis=0, initial=0)
        self.bermudan = cache(super().result)

    def times(self, doublings: int) -> Array:
        maturity, dates = self.request.option.maturity, self.rights.dates
        if self.doubles:
            # They crowd towards today, where the paths are few and may all be beside the exercise boundary.
            roots = np.linspace(self.rights.start**0.5, maturity**0.5, _FIRST_DATES * 2**doublings + 1)
            dates = (self.rights.start, *roots[1:-1] ** 2)
        return np.array(sorted({0.0, *dates, maturity}))

    def result(self, index: Index) -> Array:
        """For an American option, Richardson's extrapolation from the last three numbers of dates."""
        if not self.doubles:
            return super().result(index)
        results = [self.bermudan((*index[:-1], each)) for each in range(max(index[-1] - 2, 0), index[-1] + 1)]
        # Where a concave kink is exercised, paths that cross it between two dates are lost, as at a barrier.
        for power in ((1.0, 1.5) if self.payoff.is_convex else (0.5, 1.0))[: len(results) - 1]:
            results = [fine + (fine - coarse) / (2**power - 1) for coarse, fine in itertools.pairwise(results)]
        return results[0]

    def solve(self, quantities: Quantities, tolerances: Array, budget: float) -> tuple[Array, Array, Array]:
        found, errors, size = super().solve(quantities, tolerances, budget)
        if self.rights.allows(0.0):
            self._exercise_today(found, errors)
        return found, errors, size

    def _exercise(self, date: Date, states: States) -> tuple[States, Adjoint]:
        (values,) = states or [np.zeros((date.across.shape[1], date.along.shape[1]))]
        payoff, waits = self.payoff, np.empty(values.shape) if date.needs_adjoint else None
        amounts, strike = date.discount * self.amounts * date.along, date.discount * payoff.sign * payoff.strike
        exercise(values, amounts, date.across, strike, self.side, date.discount * payoff.is_digital, date.blends, waits)
        return [values], lambda densities: [densities[0] * waits]

    def _exercise_today(self, found: Array, errors: Array) -> None:
        """Where the payoff is worth no less than waiting, within the error, the Greeks are those of the payoff."""
        states = self.spots[None]
        paid = np.zeros(len(found))
        paid[0], paid[1 : 1 + len(self.spots)] = self.payoff.intrinsic(states)[0], self.payoff.slope(states)[0]
        if paid[0] > 0 and found[0] <= paid[0] + errors[0]:
            errors[1:] += np.abs(found - paid)[1:]
            errors *= found[0] + errors[0] >= paid[0]  # or else exercise is sure
            found[0], found[1:] = max(found[0], paid[0]), paid[1:]
