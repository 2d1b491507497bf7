"""A contract at one point on principal axes, to a tolerance: which grids are solved, and what each costs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.assets.combination import SMOOTH_FALL, Index
from rbffd.finance.assets.frame import Frame
from rbffd.finance.assets.lattice import Event, Grid, Lattice
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.assets.point import MOST_NODES, AtPoint
from rbffd.finance.request import Request

_COUNTS = (1, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127)  # of a Hermite axis; odd, so that one is at the point
_FREE_AXES = 3  # speed: so many start with three nodes, which costs less than Python does
_RATIO = 1.5  # of a level to the one before,
_MOST_GROWTH = 4.0  # unless the nodes would multiply by more
_FIRST_LEVEL = 0.65  # speed, with three even axes or more
_MOST_DOUBLINGS = 10  # of the dates
_SHIFT = 1e-5  # of a change that would change the price entirely; it moves the moments alone, which are smooth

# Measured, in units of work.
_PER_DATE = 60_000
_PER_NODE = 2.0  # for each asset
_PER_MULTIPLICATION = 0.05
_FOR_MIXED = 30  # times as much, where volatility curves leave mixed derivatives
_FOR_ADJOINT = 4


class OnLattice(AtPoint):
    """An index refines the even axes together, then each other axis, and last the dates, if they double.

    event, start: as `Lattice.solve` takes them. tilt: how many deviations further each even axis must reach.
    """

    event: Event
    start: Sequence[float] = (1.0,)
    tilt: Array | float = 0.0

    def __init__(
        self, request: Request, spots: Array, magnitude: float, frame: Frame, *, has_jump: bool, doubles: bool = False
    ) -> None:
        super().__init__(request, spots, magnitude)
        self.frame, self.doubles = frame, doubles
        self.ratio = min(_RATIO, _MOST_GROWTH ** (1 / frame.even))
        self.first_level = _FIRST_LEVEL if frame.even > 2 else 1.0
        at_corners = self.ratio ** -(2 if has_jump else 3)  # where kinks meet, between the lines of the first axis
        others = len(spots) - frame.even + doubles
        self.falls = (at_corners if frame.even > 1 else SMOOTH_FALL, *[SMOOTH_FALL] * others)
        self.lattice, self.changes = cache(self._lattice), cache(self._changes)

    @abstractmethod
    def times(self, doublings: int) -> Array:
        """Today, and the dates of the events after it."""

    def result(self, index: Index) -> Array:
        (lattice, grid), shifts = self._grid(index), self.request.shifts
        value, slope, curvature = lattice.solve(grid, self.event, self.start, at_every_date=bool(shifts))
        sensitivities = np.empty(0)
        if shifts:
            discount, mean, covariance = self.changes(index[-1] * self.doubles)
            sensitivities = mean @ slope.ravel() + covariance @ curvature.ravel() / 2 - discount @ value
        return self.quantities.of(self.spots, value[0], slope[0], curvature[0], sensitivities)

    def work(self, index: Index) -> float:
        if max(index[1:], default=0) > min(len(_COUNTS) - 2, _MOST_DOUBLINGS):
            return math.inf
        lattice, grid = self._grid(index)
        sizes = lattice.sizes(grid)
        nodes = sizes.prod(axis=1) * math.prod(grid.counts) * len(self.start)
        kept = nodes.sum() * (sizes.shape[1] + 2) / _FOR_ADJOINT if self.request.shifts else 0.0
        if max(nodes.max(), kept) > self.most_nodes or sizes.max() ** 2 > MOST_NODES:
            return math.inf
        per_node = _PER_NODE * len(self.spots) + _PER_MULTIPLICATION * (sizes.sum(axis=1) + sum(grid.counts))
        work = (_PER_DATE + nodes * per_node + (sizes**2).sum(axis=1)) @ np.where(lattice.is_mixed, _FOR_MIXED, 1)
        return work * (_FOR_ADJOINT if self.request.shifts else 1)

    def size(self, index: Index) -> tuple[int, int]:
        lattice, grid = self._grid(index)
        sizes = lattice.sizes(grid)
        return int(sizes.prod(axis=1).max()) * math.prod(grid.counts), len(sizes)

    def _grid(self, index: Index) -> tuple[Lattice, Grid]:
        refinements, *others = index[: len(index) - self.doubles]
        counts = tuple([_COUNTS[entry + (k < _FREE_AXES)] for k, entry in enumerate(others)])
        reach = np.full(self.frame.even, self.reach(refinements)) + self.tilt
        return self.lattice(index[-1] * self.doubles), Grid(self.first_level * self.ratio**refinements, reach, counts)

    def _lattice(self, doublings: int) -> Lattice:
        return Lattice(self.frame, moments_of(self.model, self.times(doublings)))

    def _changes(self, doublings: int) -> Moments:
        """The derivatives of the moments of all intervals by each parameter, as matrices (parameters, entries)."""
        rows = []
        for *models, gap in self.shifted_models(_SHIFT):
            up, down = (moments_of(each, self.times(doublings)).increments() for each in models)
            rows.append([(first - second).ravel() / gap for first, second in zip(up, down, strict=True)])
        return Moments(*map(np.array, zip(*rows, strict=True)))
