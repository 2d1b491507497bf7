"""A contract at one point on principal axes, to a tolerance: which grids are solved, and what each costs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import SMOOTH_FALL, Index
from rbffd.finance.assets.frame import Frame
from rbffd.finance.assets.lattice import Event, Grid, Lattice
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.assets.point import MOST_NODES, AtPoint
from rbffd.finance.request import Request

_COUNTS = (1, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127)  # of a Hermite axis; odd, so that one is at the point
# The first grid has so many lines over the number of dates, which cost less than Python does; or at least the second.
_FREE_LINES, _LEAST_LINES = 400, 27
_MOST_FIRST_COUNT = 11  # speed: nodes on one Hermite axis of the first grid; refinement adds more where they pay
_RATIO = 1.5  # of a level to the one before,
_MOST_GROWTH = 4.0  # unless the nodes would multiply by more
_FIRST_LEVEL = 0.65  # speed, with three even axes or more
_FOR_DOUBLING = 1.6  # acceptance: on coarser grids, ripples from one date tip the exercise at the next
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
        self.first_level = (_FIRST_LEVEL if frame.even > 2 else 1.0) * (_FOR_DOUBLING if doubles else 1.0)
        at_corners = self.ratio ** -(2 if has_jump else 3)  # where kinks meet, between the lines of the first axis
        others = len(spots) - frame.even + doubles
        self.first_axis_ratio = self.ratio if frame.even == 1 and others and not doubles else 0.0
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
        entries = np.add(self._first_counts, index[1 : len(index) - self.doubles])
        if entries.max(initial=0) >= len(_COUNTS) or index[-1] * self.doubles > _MOST_DOUBLINGS:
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
        counts = tuple([_COUNTS[first + entry] for first, entry in zip(self._first_counts, others, strict=True)])
        reach = np.full(self.frame.even, self.reach(refinements)) + self.tilt
        return self.lattice(index[-1] * self.doubles), Grid(self.first_level * self.ratio**refinements, reach, counts)

    @cached_property
    def _first_counts(self) -> list[int]:
        """Their positions in `_COUNTS`. With n nodes, an axis of the largest loading a errs by about a^2n."""
        loadings = np.abs(self.frame.loadings[:, self.frame.even :]).max(axis=0).tolist()
        most = max(_FREE_LINES / (len(self.times(0)) - 1), _LEAST_LINES) if self.frame.even == 1 else 1
        positions, enough = [0] * len(loadings), self.request.tolerance / self.magnitude
        while positions:
            errors = [a ** (2 * _COUNTS[k]) if k else math.inf for a, k in zip(loadings, positions, strict=True)]
            worst = errors.index(max(errors))
            finer = [k + (axis == worst) for axis, k in enumerate(positions)]
            if (
                errors[worst] < enough
                or math.prod([_COUNTS[k] for k in finer]) > most
                or _COUNTS[finer[worst]] > _MOST_FIRST_COUNT
            ):
                break
            positions = finer
        return positions

    def _lattice(self, doublings: int) -> Lattice:
        return Lattice(self.frame, moments_of(self.model, self.times(doublings)))

    def _changes(self, doublings: int) -> Moments:
        """The derivatives of the moments of all intervals by each parameter, as matrices (parameters, entries)."""
        rows = []
        for *models, gap in self.shifted_models(_SHIFT):
            up, down = (moments_of(each, self.times(doublings)).increments() for each in models)
            rows.append([(first - second).ravel() / gap for first, second in zip(up, down, strict=True)])
        return Moments(*map(np.array, zip(*rows, strict=True)))
