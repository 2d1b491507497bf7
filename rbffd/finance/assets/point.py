"""What the solvers of options and of notes share: one point is refined until its tolerances are met."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from nodegen.arrays import Array
from rbffd.errors import InputError
from rbffd.finance.assets.combination import Index, combine, first_indices
from rbffd.finance.assets.greeks import Quantities
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.request import Request
from rbffd.finance.valuation.base import ROUNDING

MOST_NODES = 30_000_000  # of one grid, whose solve then needs about 1 GB

_LEAST_REACH = 3.0  # deviations
_COARSE = 5.0  # speed, measured: tolerances, by which the first axis may err on the first grid
_ROOM = 100  # times the first grids' work, which the budget must leave for that
_TAIL_FALL = 4.0  # each level reaches so much less likely spots, so that the surpluses show the cost of the ends


class AtPoint(ABC):
    """magnitude: how large the price can be.

    falls: as `combine` takes them, one for each direction of refinement.
    first_level: that of the first grid. lowest_level: how far the budget may lower it.
    first_axis_ratio: by which the first level may be raised; 0 if it may not. The error of a coarse first axis is a
        ripple along the others, which refining those would chase in vain.
    """

    falls: tuple[float, ...]
    first_level, lowest_level = 1.0, 0.3
    first_axis_ratio = 0.0
    quantities: Quantities
    spent: float

    def __init__(self, request: Request, spots: Array, magnitude: float) -> None:
        assert isinstance(request.model, MultiBlackScholes)
        self.request, self.model, self.spots, self.magnitude = request, request.model, spots, magnitude
        self.accuracy = request.accuracy
        self._known_work: dict[tuple[float, Index], float] = {}
        self.most_nodes = request.method.max_nodes or MOST_NODES

    @abstractmethod
    def result(self, index: Index) -> Array:
        """The quantities on one grid."""

    @abstractmethod
    def work(self, index: Index) -> float:
        """What that costs; infinite if the grid is too large."""

    @abstractmethod
    def size(self, index: Index) -> tuple[int, int]:
        """Its nodes and its steps."""

    def solve(self, quantities: Quantities, tolerances: Array, budget: float) -> tuple[Array, Array, Array]:
        """The quantities, their errors, and the most nodes and steps of any grid."""
        self.quantities = quantities
        while self.first_work() > budget:
            self.first_level *= 0.9
            if self.first_level < self.lowest_level:
                if most := self.request.method.max_nodes:
                    raise InputError(f"even the coarsest grids need more than max_nodes={most}, or would take minutes")
                raise InputError(
                    "even the coarsest grids would take minutes, or more nodes than are allowed; "
                    "ask for fewer points, assets, dates or Greeks, or move correlations away from 1"
                )
        reserve = self.magnitude * (ROUNDING + ndtr(-self.reach(2)))
        tolerances = np.concatenate([np.maximum(tolerances[:1] - reserve, 2 * reserve), tolerances[1:]])
        result = self._on_fine_first_axis(tolerances, budget)
        found, errors, indices = combine(result, self._work, self.falls, tolerances, budget)
        errors[0] += reserve
        self.spent = sum(map(self._work, indices))
        return found, errors, np.max([self.size(each) for each in indices], axis=0)

    def _on_fine_first_axis(self, tolerances: Array, budget: float) -> Callable[[Index], Array]:
        """Raise the first level while that pays. Returns `result`, which remembers the grids that were solved."""
        others, earlier = (0,) * (len(self.falls) - 1), math.inf
        while True:
            result = cache(self.result)
            if not self.first_axis_ratio:
                return result
            change = (np.abs(result((1, *others)) - result((0, *others))) / tolerances).max()
            if not _COARSE < change < earlier / 2 or _ROOM * self.first_work() > budget:
                return result
            self.first_level, earlier = self.first_level * self.first_axis_ratio, change

    def _work(self, index: Index) -> float:
        if (key := (self.first_level, index)) not in self._known_work:
            self._known_work[key] = self.work(index)
        return self._known_work[key]

    def first_work(self) -> float:
        """That of the grids with which refinement starts."""
        return sum(map(self._work, first_indices(len(self.falls))))

    def reach(self, refinements: int) -> float:
        """How many deviations a grid reaches. Beyond them the density is under the relative tolerance."""
        square = max(-2 * math.log(max(self.accuracy / self.magnitude, ROUNDING)), _LEAST_REACH**2)
        return math.sqrt(square + 2 * refinements * math.log(_TAIL_FALL))

    def shifted_models(self, share: float) -> Iterator[tuple[Any, Any, float]]:
        """For each entry of each sensitivity, the model with it moved up and down, and how far apart those are."""
        for shift in (each for shifts in self.request.shifts.values() for each in shifts):
            step = share * shift.size
            up, down = (shift.applied(self.model, each) for each in (step, -step))
            yield up, down, 2 * step
