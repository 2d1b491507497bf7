"""The tensor grids along principal axes on which a contract is solved at one point, and what each costs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.assets.combination import SMOOTH_DECAY, Index
from rbffd.finance.assets.frame import Frame
from rbffd.finance.assets.lattice import Adjoint, Date, Grid, Lattice, States
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.assets.point import MOST_NODES, WORK_PER_DATE, PointSolver, Quantities

_COUNTS = (1, 3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127)  # of a Hermite axis; odd, so that one node is at the point
_LEVEL_FOR_AMERICANS = 1.6  # acceptance: on coarser grids, ripples from one date tip the exercise at the next
_MOST_DOUBLINGS = 10  # of the dates of an American option

# Speed, measured.
_RATIO, _MOST_GROWTH = 1.5, 4.0  # one refinement divides the spacing by the first, or multiplies nodes by the second
_LEVEL_FOR_MANY_AXES = 0.65  # with three even axes or more
# The first grid has so many lines over the number of dates, which cost less than Python does.
_FREE_LINES = 400
_MOST_FIRST_COUNT = 11  # nodes on one Hermite axis of the first grid; refinement adds more where they pay
_FIRST_AXIS_ERROR = 5.0  # tolerances, by which the first axis may err before the others are refined

# Measured, in units of work.
_PER_NODE = 2.0  # for each asset
_PER_MULTIPLICATION = 0.05
_FOR_MIXED = 30  # times as much, where volatility curves leave mixed derivatives
_FOR_ADJOINT = 4  # times as much, with sensitivities


class LatticeSolver(PointSolver):
    """An index refines the even axes together, then each Hermite axis, and last the dates of an American option.

    start: the number of contracts that are held in each state today.
    extra_reach: how many deviations further each even axis must reach.
    """

    start: Sequence[float] = (1.0,)
    extra_reach: Array | float = 0.0

    def __init__(
        self,
        quantities: Quantities,
        spots: Array,
        magnitude: float,
        frame: Frame,
        *,
        has_jump: bool,
        is_american: bool = False,
    ) -> None:
        super().__init__(quantities, spots, magnitude)
        self.frame, self.is_american = frame, is_american
        self.ratio = min(_RATIO, _MOST_GROWTH ** (1 / frame.even))
        self.usual_level = (_LEVEL_FOR_MANY_AXES if frame.even > 2 else 1) * (
            _LEVEL_FOR_AMERICANS if is_american else 1
        )
        self._lattice, self._moment_changes = cache(self._new_lattice), cache(self._new_moment_changes)
        # With several even axes, kinks meet between the lines of the first, which lowers the order.
        # So does a step that is too short for the grid, until refinement resolves it.
        order = (2 if has_jump else 3) if self._lattice(0).resolves_every_step() else 1
        first_decay = self.ratio**-order if frame.even > 1 else SMOOTH_DECAY
        self.decays = (first_decay, *[SMOOTH_DECAY] * (len(spots) - frame.even + is_american))

    @abstractmethod
    def times(self, doublings: int) -> Array:
        """Return today and the dates of the events after it."""

    @abstractmethod
    def event(self, date: Date, states: States) -> tuple[States, Adjoint]:
        """Apply the contract's `Event` of one date."""

    def choose_level(self, tolerances: Array, budget: float) -> float:
        """Raise the level until a single even axis is about accurate enough.

        Its error is a ripple along the Hermite axes, which refining those would chase in vain.
        """
        level, earlier = super().choose_level(tolerances, budget), math.inf
        others = (0,) * (len(self.decays) - 1)
        while self.frame.even == 1 and not self.is_american:
            change = (np.abs(self.result(level, (1, *others)) - self.result(level, (0, *others))) / tolerances).max()
            needs_finer = _FIRST_AXIS_ERROR < change < earlier / 2
            if not needs_finer or self.first_work(level * self.ratio) > budget:
                break
            level, earlier = level * self.ratio, change
        return level

    def _result(self, level: float, index: Index) -> Array:
        (lattice, grid), has_shifts = self._grid(level, index), bool(self.request.shifts)
        value, slope, curvature = lattice.solve(grid, self.event, self.start, at_every_date=has_shifts)
        sensitivities = np.empty(0)
        if has_shifts:
            discount, mean, covariance = self._moment_changes(self._doublings(index))
            sensitivities = mean @ slope.ravel() + covariance @ curvature.ravel() / 2 - discount @ value
        return self.quantities.vector(self.spots, value[0], slope[0], curvature[0], sensitivities)

    def _work(self, level: float, index: Index) -> float:
        if max(self._count_positions(index), default=0) >= len(_COUNTS) or self._doublings(index) > _MOST_DOUBLINGS:
            return math.inf
        lattice, grid = self._grid(level, index)
        sizes = lattice.sizes(grid)
        nodes = sizes.prod(axis=1) * math.prod(grid.counts) * len(self.start)
        stored = nodes.sum() * (sizes.shape[1] + 2) / _FOR_ADJOINT if self.request.shifts else 0.0
        if max(nodes.max(), stored) > self.most_nodes or sizes.max() ** 2 > MOST_NODES:
            return math.inf
        per_node = _PER_NODE * len(self.spots) + _PER_MULTIPLICATION * (sizes.sum(axis=1) + sum(grid.counts))
        work = (WORK_PER_DATE + nodes * per_node + (sizes**2).sum(axis=1)) @ np.where(lattice.is_mixed, _FOR_MIXED, 1)
        return work * (_FOR_ADJOINT if self.request.shifts else 1)

    def _size(self, level: float, index: Index) -> tuple[int, int]:
        lattice, grid = self._grid(level, index)
        sizes = lattice.sizes(grid)
        return int(sizes.prod(axis=1).max()) * math.prod(grid.counts), len(sizes)

    def _grid(self, level: float, index: Index) -> tuple[Lattice, Grid]:
        counts = tuple([_COUNTS[k] for k in self._count_positions(index)])
        reach = np.full(self.frame.even, self.reach(index[0])) + self.extra_reach
        return self._lattice(self._doublings(index)), Grid(level * self.ratio ** index[0], reach, counts)

    def _doublings(self, index: Index) -> int:
        return index[-1] if self.is_american else 0

    def _count_positions(self, index: Index) -> list[int]:
        """Return the position in `_COUNTS` of each Hermite axis."""
        return [first + entry for first, entry in zip(self._first_positions, index[1:], strict=False)]

    @cached_property
    def _first_positions(self) -> list[int]:
        """The `_count_positions` of the first grid. With n nodes, an axis of largest loading a errs by about a^2n."""
        loadings = np.abs(self.frame.loadings[:, self.frame.even :]).max(axis=0).tolist()
        most_lines = _FREE_LINES / (len(self.times(0)) - 1) if self.frame.even == 1 else 1
        positions, enough = [0] * len(loadings), self.request.tolerance / self.magnitude
        while positions:
            errors = [a ** (2 * _COUNTS[k]) if k else math.inf for a, k in zip(loadings, positions, strict=True)]
            worst = errors.index(max(errors))
            finer = [k + (axis == worst) for axis, k in enumerate(positions)]
            counts = [_COUNTS[k] for k in finer]
            if errors[worst] < enough or math.prod(counts) > most_lines or counts[worst] > _MOST_FIRST_COUNT:
                break
            positions = finer
        return positions

    def _new_lattice(self, doublings: int) -> Lattice:
        return Lattice(self.frame, moments_of(self.model, self.times(doublings)))

    def _new_moment_changes(self, doublings: int) -> Moments:
        """Return the derivatives of the moments of all steps by each parameter, as matrices (parameters, entries)."""
        rows = []
        for *models, gap in self.shifted_models():
            up, down = (moments_of(each, self.times(doublings)).increments() for each in models)
            rows.append([(first - second).ravel() / gap for first, second in zip(up, down, strict=True)])
        return Moments(*map(np.array, zip(*rows, strict=True)))
