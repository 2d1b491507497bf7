"""A claim's payoff, obstacle and barriers, as nodal values on one mesh."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from nodegen.arrays import Array
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.contracts.payoff import SmoothedStep
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.models.base import Model
from rbffd.space.smoothing import LevelFunction, Sampler, maximum_over_obstacle, step_at_distances

BarrierPrices = Callable[[Array, float], Array]  # from states (k, factors) and the time left, prices (k,)


class Sampling:
    """The data of a claim at the nodes, in terms of the unknown: the price over the numeraire.

    states: (n, factors), the carried states of the nodes.
    numeraire: (n,), its value there.
    box: the least and the greatest coordinates of the nodes.
    smooths: whether kinks are smoothed.
    barrier_prices: what the barrier pays, if that is not the claim's own rebate.
    """

    def __init__(
        self, model: Model, grid: Grid, mesh: Mesh, smooths: bool, barrier_prices: BarrierPrices | None = None
    ) -> None:
        self.model = model
        self.grid = grid
        self.claim = grid.claim
        self.mesh = mesh
        self.smooths = smooths
        self.barrier_prices = barrier_prices
        points = mesh.nodes.points
        self.states = grid.coordinate_map.states(points)
        self.numeraire = grid.numeraire(self.states)
        self.box = (points[0], points[-1]) if mesh.nodes.axes else (points.min(axis=0), points.max(axis=0))
        self.at_nodes = Sampler(grid.coordinate_map, points, self.states, mesh.spacing)
        self._latest_quadrature: tuple[Sequence[float], Sampler] | None = None
        self._latest_gate: tuple[object, Array, Array] | None = None

    @cached_property
    def finely(self) -> Sampler:
        """A sampler for kinks that are curved or meet."""
        return self.at_nodes.finer(self.mesh.nodes, self.claim.payoff.kinked_axes)

    def by_quadrature(self, carried_spots: Sequence[float]) -> Sampler:
        """Return a sampler for functions that are not smoothed, and may jump at these values of the one spot."""
        if self._latest_quadrature is None or self._latest_quadrature[0] != carried_spots:
            cuts = self.positions(carried_spots).tolist()
            sampler = self.at_nodes.by_quadrature(self.mesh.nodes, self.claim.payoff.kinked_axes, cuts)
            self._latest_quadrature = carried_spots, sampler
        return self._latest_quadrature[1]

    def positions(self, carried_spots: Sequence[float] | Array) -> Array:
        """Return where values of the one spot lie along the first axis."""
        states = np.tile(self.grid.state, (len(carried_spots), 1))
        states[:, 0] = carried_spots
        return self.grid.coordinate_map.coordinates(states)[:, 0]

    def share_above(self, spot: float, *, may_ripple: bool) -> Array:
        """Return a smoothed step (n,) up at this spot. If it may not ripple, it is the share of each node's cell above
        it.
        """
        orientation = np.sign(self.grid.coordinate_map.mix.matrix[0, 0])
        distances = orientation * (self.mesh.nodes.points[:, 0] - self.positions([spot])[0])
        if may_ripple:
            return step_at_distances(distances, self.mesh.spacing)
        gaps = self.mesh.spacing
        if axes := self.mesh.nodes.axes:
            gaps = np.gradient(axes[0]).repeat(len(distances) // len(axes[0]))
        return np.clip(distances / gaps + 0.5, 0, 1)

    def through_gate(self, values: Array, gate: Corridor, time: float) -> Array:
        """Return the values just before a barrier is looked at, from those just after."""
        is_exercisable = self.claim.exercise.has_obstacle_before(time)  # an obstacle would cut off the ripples
        key = gate, is_exercisable, time if self.barrier_prices else None
        if self._latest_gate is None or self._latest_gate[0] != key:
            inside = 1.0 * gate.contains(self.states)
            if self.smooths:
                inside = np.ones(len(values))
                for level in gate.levels:
                    above = self.share_above(level, may_ripple=not is_exercisable)
                    inside -= 1 - above if level == gate.lower else above
            knocked = self._knocked(self.states, time) / self.numeraire
            if self.smooths and self.barrier_prices:  # which have a kink on a date of exercise
                sampler = self.by_quadrature([])
                sampled = self._knocked(sampler.states, time) / self.grid.numeraire(sampler.states)
                knocked = sampler.project(sampled, knocked)
            self._latest_gate = key, inside, (1 - inside) * knocked
        _, inside, knocked = self._latest_gate
        return inside * values + knocked

    def within_period(self, values: Array, time: float) -> Array:
        """Return the values, with what a hit pays beyond the corridor that holds until this time."""
        if not self.claim.schedule.periods:
            return values
        is_alive = self.claim.corridor_at(np.nextafter(time, 0)).surrounds(self.states)
        return np.where(is_alive, values, self._knocked(self.states, time) / self.numeraire)

    @cached_property
    def intrinsic(self) -> Array:
        """The intrinsic value (n,). It is not floored at 0, since a floor would spoil the smoothing."""
        return self.claim.payoff.intrinsic(self.states) / self.numeraire

    @property
    def obstacle(self) -> Array | None:
        """The intrinsic value (n,), if the holder may ever exercise continuously."""
        return self.intrinsic if self.claim.exercise.has_obstacle_before(self.claim.maturity) else None

    @cached_property
    def at_maturity(self) -> Array:
        """The values (n,) from which the solve starts, with the last barrier applied and the kinks smoothed."""
        claim = self.claim
        gates = [gate for time, gate in claim.schedule.gates[-1:] if time == claim.maturity]
        if self.smooths and self.obstacle is None and (gates or claim.payoff.needs_quadrature):
            sampler = self.by_quadrature([*claim.payoff.kink_spots(), *(at for gate in gates for at in gate.levels)])
            if sampler is not self.at_nodes:
                values = sampler.project(self._paid(sampler.states, gates), self._paid(self.states, gates))
                return self.within_period(values, claim.maturity)
        values = self._payoff()
        for gate in gates:
            values = self.through_gate(values, gate, claim.maturity)
        return self.within_period(values, claim.maturity)

    def _payoff(self) -> Array:
        claim, axes = self.claim, self.mesh.nodes.axes
        if not self.smooths:
            return self._paid(self.states)
        if self.obstacle is None:
            return self._smoothed()
        # An obstacle would cut off the smoothed payoff's dips, which only a product grid can move out of its way.
        if axes is None or claim.payoff.has_corners or not claim.payoff.is_plain:
            return self._paid(self.states)
        if self.grid.is_aligned:
            return maximum_over_obstacle(np.zeros(len(self.states)), self.intrinsic, len(axes[0]))
        return self._smoothed()

    def _paid(self, states: Array, gates: Sequence[Corridor] = ()) -> Array:
        paid = self.claim.at_maturity(states)
        for gate in gates:
            paid = np.where(gate.contains(states), paid, self._knocked(states, self.claim.maturity))
        return paid / self.grid.numeraire(states)

    def _knocked(self, states: Array, time: float) -> Array:
        """Return the prices at states that are beyond a barrier at this time."""
        if self.barrier_prices:
            return self.barrier_prices(states, self.claim.maturity - time)
        return self.claim.at_barrier(states, time)

    def _smoothed(self) -> Array:
        claim = self.claim
        sampler = self.finely if claim.payoff.has_corners else self.at_nodes
        step = smoothed_step(sampler, np.ones(1))
        paid = claim.units * claim.payoff.smoothed(sampler.states, step) + claim.cash
        if sampler is self.at_nodes:
            return paid / self.numeraire
        return sampler.project(paid / self.grid.numeraire(sampler.states), self._paid(self.states))


def smoothed_step(sampler: Sampler, carry: Array) -> SmoothedStep:
    """Return the sampler's smoothed step for functions of the true state, which is the carried one over `carry`."""

    def step(level: LevelFunction, width: float) -> Array:
        return sampler.step(lambda carried: level(carried / carry), width)

    return step
