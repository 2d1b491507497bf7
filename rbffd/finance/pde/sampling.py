"""A claim's payoff and obstacle on one mesh."""

from functools import cached_property

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.contracts.payoff import SmoothedStep
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.models.base import Model
from rbffd.space.smoothing import LevelFunction, Sampler, maximum_over_obstacle


class Sampling:
    """Nodal values are those of the unknown: the price over the numeraire.

    states: (n, factors), the carried states of the nodes.
    numeraire: (n,), its value there.
    box: the least and the greatest coordinates of the nodes.
    smooths: whether kinks are smoothed.
    """

    def __init__(self, model: Model, grid: Grid, mesh: Mesh, smooths: bool) -> None:
        self.model = model
        self.grid = grid
        self.claim = grid.claim
        self.mesh = mesh
        self.smooths = smooths
        points = mesh.nodes.points
        self.states = grid.coordinate_map.states(points)
        self.numeraire = grid.numeraire(self.states)
        self.box = (points[0], points[-1]) if mesh.nodes.axes else (points.min(axis=0), points.max(axis=0))
        self.at_nodes = Sampler(grid.coordinate_map, points, self.states, mesh.spacing)

    @cached_property
    def finely(self) -> Sampler:
        """A sampler for kinks that are curved or meet."""
        return self.at_nodes.finer(self.mesh.nodes, self.claim.payoff.kinked_axes)

    @cached_property
    def intrinsic(self) -> Array:
        """The obstacle. It is not floored at 0: the price is positive anyway, and a floor would cut the smoothing."""
        return self.claim.payoff.intrinsic(self.states) / self.numeraire

    @cached_property
    def at_maturity(self) -> Array:
        claim, axes = self.claim, self.mesh.nodes.axes
        if not self.smooths:
            return self._plain()
        if not claim.exercise.has_free_boundary:
            return self._smoothed()
        # An obstacle would cut off the smoothed payoff's dips, which only a product grid can move out of its way.
        if axes is None or claim.payoff.has_corners:
            return self._plain()
        if self.grid.is_aligned:
            return maximum_over_obstacle(np.zeros(len(self.states)), self.intrinsic, len(axes[0]))
        return self._smoothed()

    def _plain(self) -> Array:
        return self.claim.at_maturity(self.states) / self.numeraire

    def _smoothed(self) -> Array:
        claim = self.claim
        sampler = self.finely if claim.payoff.has_corners else self.at_nodes
        step = smoothed_step(sampler, np.ones(1))
        paid = claim.units * claim.payoff.smoothed(sampler.states, step) + claim.cash
        if sampler is self.at_nodes:
            return paid / self.numeraire
        return sampler.project(paid / self.grid.numeraire(sampler.states), self._plain())


def smoothed_step(sampler: Sampler, carry: Array) -> SmoothedStep:
    """Steps at the zeros of functions of the true state, which is the carried one over `carry` (factors,)."""

    def step(level: LevelFunction, width: float) -> Array:
        return sampler.step(lambda carried: level(carried / carry), width)

    return step
