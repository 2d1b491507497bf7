"""An option on several assets at one point, to a tolerance: which grids are solved, and how they add up."""

import itertools
import math
from functools import cache

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.assets.combination import Index
from rbffd.finance.assets.frame import basket_frame, rainbow_frame
from rbffd.finance.assets.greeks import Quantities
from rbffd.finance.assets.march import Bermudan, Grid
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.assets.point import MOST_NODES, AtPoint
from rbffd.finance.contracts.exercise import Exercise
from rbffd.finance.contracts.payoff import StrikePayoff
from rbffd.finance.contracts.rainbow import Rainbow
from rbffd.finance.request import Request

_COUNTS = (1, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127)  # of a Hermite axis; odd, so that one is at the point
_FREE_AXES = 3  # speed: so many start with three nodes, which costs less than Python does
_FIRST_DATES = 4  # of the Bermudan options from which an American one is extrapolated
_MOST_DOUBLINGS = 10
_RATIO = 1.5  # of a level to the one before,
_MOST_GROWTH = 4.0  # unless the nodes would multiply by more
_FIRST_LEVEL = 0.65  # speed, with three even axes or more
_SHIFT = 1e-5  # of a change that would change the price entirely; it moves the moments alone, which are smooth

# Measured, in units of work.
_PER_DATE = 100_000
_PER_NODE = 3.0  # for each asset
_PER_MULTIPLICATION = 0.05
_FOR_MIXED = 30  # times as much, where volatility curves leave mixed derivatives
_FOR_ADJOINT = 4


class OptionAtPoint(AtPoint):
    """The directions of refinement are the even axes together, the dates of an American option, and each other axis."""

    def __init__(self, request: Request, payoff: StrikePayoff, rights: Exercise, spots: Array) -> None:
        super().__init__(request, spots, payoff.magnitude(spots[None]))
        self.payoff, self.rights = payoff, rights
        _, mean, covariance = (each[-1] for each in moments_of(self.model, np.array([0.0, request.option.maturity])))
        amounts = payoff.weights * spots * np.exp(mean + covariance.diagonal() / 2)
        self.frame = rainbow_frame(covariance) if isinstance(payoff, Rainbow) else basket_frame(covariance, amounts)
        self.first_axis = 1 + rights.has_free_boundary  # the direction of the first Hermite axis
        self.directions = self.first_axis + len(spots) - self.frame.even
        self.ratio = min(_RATIO, _MOST_GROWTH ** (1 / self.frame.even))
        self.first_level = _FIRST_LEVEL if self.frame.even > 2 else 1.0
        # What the holder receives grows along an axis, which moves the spots that matter outward.
        self.tilt = np.abs(self.frame.loadings[payoff.numeraire().weights > 0, : self.frame.even]).max(0, initial=0)
        self.bermudan, self.changes, self.on_dates = cache(self._bermudan), cache(self._changes), cache(self._on_dates)

    def solve(self, quantities: Quantities, tolerances: Array, budget: float) -> tuple[Array, Array, Array]:
        found, errors, size = super().solve(quantities, tolerances, budget)
        if self.rights.allows(0.0):
            self._exercise_today(found, errors)
        return found, errors, size

    def result(self, index: Index) -> Array:
        """For an American option, Richardson's extrapolation from the last three numbers of dates."""
        grid = (index[0], *index[self.first_axis :])
        last = self._doublings(index)
        results = [self.on_dates(doublings, grid) for doublings in range(max(last - 2, 0), last + 1)]
        # Where a concave kink is exercised, paths that cross it between two dates are lost, as at a barrier.
        for power in ((1.0, 1.5) if self.payoff.is_convex else (0.5, 1.0))[: len(results) - 1]:
            results = [fine + (fine - coarse) / (2**power - 1) for coarse, fine in itertools.pairwise(results)]
        return results[0]

    def work(self, index: Index) -> float:
        if self._doublings(index) > _MOST_DOUBLINGS or max(index[self.first_axis :], default=0) + 2 > len(_COUNTS):
            return math.inf
        bermudan = self.bermudan(self._doublings(index))
        grid = self._grid((index[0], *index[self.first_axis :]))
        sizes = bermudan.sizes(grid)
        nodes = sizes.prod(axis=1) * math.prod(grid.counts)
        kept = nodes.sum() * (sizes.shape[1] + 2) / _FOR_ADJOINT if self.request.shifts else 0.0
        if max(nodes.max(), kept) > self.most_nodes or sizes.max() ** 2 > MOST_NODES:
            return math.inf
        per_node = _PER_NODE * len(self.spots) + _PER_MULTIPLICATION * (sizes.sum(axis=1) + sum(grid.counts))
        work = (_PER_DATE + nodes * per_node + (sizes**2).sum(axis=1)) @ np.where(bermudan.is_mixed, _FOR_MIXED, 1)
        return work * (_FOR_ADJOINT if self.request.shifts else 1)

    def size(self, index: Index) -> tuple[int, int]:
        grid = self._grid((index[0], *index[self.first_axis :]))
        sizes = self.bermudan(self._doublings(index)).sizes(grid)
        return int(sizes.prod(axis=1).max()) * math.prod(grid.counts), len(sizes)

    def _on_dates(self, doublings: int, index: Index) -> Array:
        shifts = self.request.shifts
        value, slope, curvature = self.bermudan(doublings).solve(self._grid(index), at_every_date=bool(shifts))
        sensitivities = np.empty(0)
        if shifts:
            discount, mean, covariance = self.changes(doublings)
            sensitivities = mean @ slope.ravel() + covariance @ curvature.ravel() / 2 - discount @ value
        return self.quantities.of(self.spots, value[0], slope[0], curvature[0], sensitivities)

    def _changes(self, doublings: int) -> Moments:
        """The derivatives of the moments of all intervals by each parameter, as matrices (parameters, entries)."""
        rows = []
        for *models, gap in self.shifted_models(_SHIFT):
            up, down = (moments_of(each, self._times(doublings)).increments() for each in models)
            rows.append([(first - second).ravel() / gap for first, second in zip(up, down, strict=True)])
        return Moments(*map(np.array, zip(*rows, strict=True)))

    def _exercise_today(self, found: Array, errors: Array) -> None:
        """Where the payoff is worth no less than waiting, within the error, all quantities are those of the payoff."""
        states = self.spots[None]
        paid = np.zeros(len(found))
        paid[0], paid[1 : 1 + len(self.spots)] = self.payoff.intrinsic(states)[0], self.payoff.slope(states)[0]
        if paid[0] > 0 and found[0] <= paid[0] + errors[0]:
            is_sure = found[0] + errors[0] < paid[0]
            errors[:] = 0.0 if is_sure else errors + np.abs(found - paid) * (np.arange(len(found)) > 0)
            found[1:] = paid[1:]
            found[0] = max(found[0], paid[0])

    def _doublings(self, index: Index) -> int:
        return index[1] if self.rights.has_free_boundary else 0

    def _times(self, doublings: int) -> Array:
        """Today, and the dates of exercise after it."""
        maturity, dates = self.request.option.maturity, self.rights.dates
        if self.rights.has_free_boundary:
            dates = tuple(np.linspace(self.rights.start, maturity, _FIRST_DATES * 2**doublings + 1))
        return np.unique([0.0, *dates, maturity])

    def _bermudan(self, doublings: int) -> Bermudan:
        return Bermudan(self.payoff, self.spots, self.frame, moments_of(self.model, self._times(doublings)))

    def _grid(self, index: Index) -> Grid:
        """From an index without its entry for the dates."""
        refinements, *others = index
        level = self.first_level * self.ratio**refinements
        counts = tuple(_COUNTS[entry + (k < _FREE_AXES)] for k, entry in enumerate(others))
        return Grid(level, self.reach(refinements) + self.tilt, counts)
