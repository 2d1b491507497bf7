"""The solve of a contract on several assets at one point, to a tolerance; options and notes share it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from nodegen.arrays import Array
from rbffd.accuracy.refinement import refine_to_tolerance
from rbffd.errors import InputError
from rbffd.finance.assets.combination import Combination, Index, first_indices
from rbffd.finance.assets.moments import Moments, moments_of
from rbffd.finance.models.base import Model
from rbffd.finance.plan.records import ROUNDING
from rbffd.finance.request import Request

MOST_NODES = 30_000_000  # memory: of one grid, whose solve then needs about 1 GB
WORK_PER_DATE = 60_000  # measured: what Python spends on each date, whatever the grid

_LEAST_REACH = 3.0  # acceptance: of a grid, in deviations
_TAIL_DECAY = 4.0  # each refinement reaches spots so much less likely, so that the surpluses show the truncation error
_SHIFT = 1e-4  # precision: of a parameter's size, for a central difference on one grid
_INSTANT = 1e-15  # years, within which no curve changes


class Quantities:
    """The layout of one point's results as a vector: value, deltas, cross-gammas, theta, and then the sensitivities."""

    def __init__(self, request: Request) -> None:
        self.request, assets = request, len(request.model.factors)
        self._shapes: dict[str, tuple[int, ...]] = {
            "value": (),
            "delta": (assets,),
            "cross_gamma": (assets, assets),
            "theta": (),
            **{name: (len(shifts),) if len(shifts) != 1 else () for name, shifts in request.shifts.items()},
        }
        self._today = Moments(*(each[1] / _INSTANT for each in moments_of(request.model, np.array([0.0, _INSTANT]))))
        given = {"value": request.tolerance, **request.greek_tolerances}
        self.tolerances = np.full(sum(map(math.prod, self._shapes.values())), math.inf)
        for name, view in self.by_name(self.tolerances[None]).items():
            np.minimum(view, given.get(name, math.inf), out=view)

    def vector(self, spots: Array, value: float, slope: Array, curvature: Array, sensitivities: Array) -> Array:
        """Return the vector from the value and its derivatives by the log spots. Theta follows from the equation."""
        rate, drift, covariance = self._today
        theta = rate * value - drift @ slope - np.vdot(covariance, curvature) / 2
        cross_gamma = (curvature - np.diag(slope)) / (spots[:, None] * spots)
        return np.concatenate([[value], slope / spots, cross_gamma.ravel(), [theta], sensitivities])

    def by_name(self, vectors: Array) -> dict[str, Array]:
        """Return views of the vectors (points, size), each shaped as a `Result` has it."""
        found, start = {}, 0
        for name, shape in self._shapes.items():
            found[name] = vectors[:, start : start + math.prod(shape)].reshape(len(vectors), *shape)
            start += math.prod(shape)
        return found | {"gamma": np.einsum("pii->pi", found["cross_gamma"])}


class PointResult(NamedTuple):
    """The vectors of quantities and of their errors, the most nodes and steps of any grid, and the work of all."""

    values: Array
    errors: Array
    size: Array
    work: float


class PointSolver(ABC):
    """A family of grids for one point. A grid has an `Index`, and a `level`: the inverse spacing at the index 0.

    magnitude: how large the price can be.
    decays: as `Combination` takes them, one for each direction of refinement.
    usual_level: the level that is used if the budget allows. lowest_level: how far the budget may lower it.
    """

    decays: tuple[float, ...]
    usual_level: float
    lowest_level = 0.3

    def __init__(self, quantities: Quantities, spots: Array, magnitude: float) -> None:
        self.quantities, self.spots, self.magnitude = quantities, spots, magnitude
        self.request, self.model = quantities.request, quantities.request.model
        self.most_nodes = self.request.method.max_nodes or MOST_NODES
        self.relative_accuracy = self.request.accuracy / magnitude
        self.result, self.work = cache(self._result), cache(self._work)

    @abstractmethod
    def _result(self, level: float, index: Index) -> Array:
        """Return the vector of quantities on one grid."""

    @abstractmethod
    def _work(self, level: float, index: Index) -> float:
        """Return the cost of one grid, which is infinite if the grid is too large."""

    @abstractmethod
    def _size(self, level: float, index: Index) -> tuple[int, int]:
        """Return the nodes and the steps of one grid."""

    def solve(self, budget: float) -> PointResult:
        """Combine ever more grids until the tolerances are met, or until more work would not help."""
        reserve = self.magnitude * (ROUNDING + ndtr(-self.reach(2)))  # for what lies beyond all the first grids
        tolerances = self.quantities.tolerances.copy()
        tolerances[0] = max(tolerances[0] - reserve, 2 * reserve)
        level = self.choose_level(tolerances, budget)
        solve, work = partial(self.result, level), partial(self.work, level)
        combination = Combination(solve, work, self.decays, tolerances, budget)
        refine_to_tolerance(combination, budget * (1 + 1e-9))  # a miss shows in the errors
        values, errors = combination.values_and_errors()
        errors[0] += reserve
        size = np.max([self._size(level, each) for each in combination.surpluses], axis=0)
        return PointResult(values, errors, size, combination.spent)

    def choose_level(self, tolerances: Array, budget: float) -> float:
        """Return the usual level, or a lower one at which the first grids are within the budget."""
        level = self.usual_level
        while self.first_work(level) > budget:
            level *= 0.9
            if level < self.lowest_level:
                if most := self.request.method.max_nodes:
                    raise InputError(f"even the coarsest grids need more than max_nodes={most}, or would take minutes")
                raise InputError(
                    "even the coarsest grids would take minutes, or more nodes than are allowed; "
                    "ask for fewer points, assets, dates or Greeks, or move correlations away from 1"
                )
        return level

    def first_work(self, level: float) -> float:
        """Return the cost of the grids with which refinement starts."""
        return sum(self.work(level, each) for each in first_indices(len(self.decays)))

    def reach(self, refinements: int) -> float:
        """Return how many deviations a grid reaches. Beyond them the density is under the relative tolerance."""
        square = max(-2 * math.log(max(self.relative_accuracy, ROUNDING)), _LEAST_REACH**2)
        return math.sqrt(square + 2 * refinements * math.log(_TAIL_DECAY))

    def shifted_models(self) -> Iterator[tuple[Model, Model, float]]:
        """Yield for each entry of each sensitivity the model with it moved up and down, and the gap between them."""
        for shift in (each for shifts in self.request.shifts.values() for each in shifts):
            step = _SHIFT * shift.size
            yield shift.applied(self.model, step), shift.applied(self.model, -step), 2 * step
