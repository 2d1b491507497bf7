"""The pricing equation of a model and a claim on one mesh, as a `Problem` in time to maturity."""

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import FieldLike
from rbffd.equations.operators import along
from rbffd.equations.problem import Event, Problem
from rbffd.errors import SolveError
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.market.dates import TIME_ROUNDING
from rbffd.finance.models.base import Model, has_jumps
from rbffd.finance.pde.events import events
from rbffd.finance.pde.far_field import FarField
from rbffd.finance.pde.generator import Generator
from rbffd.finance.pde.jumps import Jumps, jumps_on
from rbffd.finance.pde.sampling import BarrierPrices, Sampling
from rbffd.method import Method
from rbffd.pipeline.march import Callback
from rbffd.pipeline.snapshot import Snapshot

# Acceptance, empirical: by how much, relative to its data, a solution may break the maximum principle.
_OVERSHOOT = 1.2
_OVERSHOOT_WITH_EVENTS = 3  # which can raise a value above all the data, but not by this much
_UNDERSHOOT = 0.2
_BARRIER_SAMPLES = 17
_LARGEST_EXPONENT = 50
_LATER = 1 + TIME_ROUNDING / 10  # puts a step that ends at an event after it, but not after any other


class Equation:
    """The pricing equation on one mesh.

    barrier_prices: what a hit of the barrier pays, if that is not the claim's own rebate.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        mesh: Mesh,
        method: Method,
        *,
        barrier_prices: BarrierPrices | None = None,
    ) -> None:
        self.model = model
        self.grid = grid
        self.claim = grid.claim
        self.mesh = mesh
        self.sampling = Sampling(model, grid, mesh, method.smoothing, barrier_prices)
        self._jumps: dict[Corridor, Jumps] = {}
        if has_jumps(model):
            corridors = {self.claim.corridor_at(start) for start, _ in self.claim.schedule.periods}
            self._jumps = {each: jumps_on(self.sampling, each, method) for each in corridors or [self.claim.corridor]}
        self.generator = Generator(self.sampling, self._jumps.get)

    def problem(self, *, is_exact_in_time: bool, before_exercise: Callback | None = None) -> Problem:
        nodes, sampling, operators = self.mesh.nodes, self.sampling, self.generator.operators
        far_states = sampling.states[nodes.boundary["far"]]
        values: dict[str, FieldLike] = {}
        if len(far_states):
            far = FarField(self.model, self.grid, far_states, is_polynomial=is_exact_in_time)
            values["far"] = far if (constant := far.constant()) is None else constant
        if len(nodes.boundary["barrier"]):
            values["barrier"] = self._barrier_values()
        changes = [Event(time_left, operator=operator) for time_left, operator in operators.items() if time_left > 0]
        return Problem(
            nodes,
            operators[0.0],
            boundary={name: Dirichlet(value) for name, value in values.items()},
            source=self._source(),
            initial=sampling.at_maturity,
            duration=self.claim.maturity,
            obstacle=sampling.obstacle,
            events=changes + events(sampling, before_exercise),
        )

    def jump_term(self, solution: Snapshot, at: Array) -> Array | float:
        """Return what jumps add to ∂u/∂τ today, at points (m, factors)."""
        if not self._jumps:
            return 0.0
        term = self._jumps[self.claim.corridor_at(0.0)].term(solution.space, solution.values, at)
        if not self._pays_past_barrier:
            return term
        return term + solution.space.derivatives(self._past_barrier(solution.time), [along(at.shape[1])], at)[0]

    def refuse_instability(self, solution: Snapshot) -> None:
        """Raise if a solution breaks the maximum principle by far more than an error of approximation could."""
        data = self._data(solution)
        least_datum = data.min()
        largest = max(data.max(), -least_datum)
        lowest, highest = solution.values.min(), solution.values.max()
        has_events = self.model.dividends or self.claim.exercise.dates or any(self.claim.schedule)
        overshoot = _OVERSHOOT_WITH_EVENTS if has_events else _OVERSHOOT

        def is_within(bound: float) -> bool:
            least = overshoot * min(least_datum, 0) - _UNDERSHOOT * bound
            return least <= lowest and highest <= overshoot * bound

        if is_within(largest):
            return
        growth = np.exp(min(self.generator.fastest_growth() * solution.time, _LARGEST_EXPONENT))
        if not is_within(growth * largest):
            raise SolveError(
                f"space {solution.method.space!r} is unstable on these nodes for this model: the solution breaks "
                "the bounds on a price; try more nodes, a tighter tol, or another space"
            )

    @property
    def _pays_past_barrier(self) -> bool:
        can_jump_past = any(corridor.levels for corridor in self._jumps)
        return can_jump_past and bool(self.sampling.barrier_prices or self.claim.corridor.rebate)

    def _source(self) -> FieldLike | None:
        """Return the source term of what is paid after a jump past the barrier, if anything is."""
        if not self._pays_past_barrier:
            return None
        if self.sampling.barrier_prices or self.claim.schedule.periods:
            return lambda points, time_left: self._past_barrier(time_left)
        return self._past_barrier(0.0)

    def _past_barrier(self, time_left: float) -> Array:
        """Return that source term (n,) at a time to maturity."""
        claim = self.claim
        jumps = self._jumps[claim.corridor_at(claim.maturity * _LATER - time_left)]
        prices = self.sampling.barrier_prices or (lambda states, time_left: np.full(len(states), claim.corridor.rebate))
        return np.zeros(len(self.mesh.nodes)) + jumps.past_barrier(lambda states: prices(states, time_left))

    def _barrier_values(self) -> FieldLike:
        states = self.sampling.states[self.mesh.nodes.boundary["barrier"]]
        numeraire = self.grid.numeraire(states)
        if prices := self.sampling.barrier_prices:
            return lambda points, time_left: prices(states, time_left) / numeraire
        claim = self.claim
        if 0 < claim.exercise.obstacle_from < claim.maturity:
            end = claim.maturity * _LATER
            return lambda points, time_left: claim.at_barrier(states, end - time_left) / numeraire
        return claim.at_barrier(states, 0.0) / numeraire

    def _data(self, solution: Snapshot) -> Array:
        """Return the values at maturity, on the boundary and from exercise, between which the solution must lie."""
        data = [self.sampling.at_maturity, *(solution.values[part] for part in self.mesh.nodes.boundary.values())]
        if self.claim.exercise.is_early:
            data.append(np.maximum(self.sampling.intrinsic, 0))
        if any(self.claim.schedule) or (self.claim.has_barrier and self._jumps) or not self.claim.payoff.is_plain:
            data.append(self.claim.magnitude(self.grid.state[None]) / self.grid.numeraire(self.grid.state[None]))
            data.append(self.claim.corridor.rebate / self.sampling.numeraire)
        if self.sampling.barrier_prices and not len(self.mesh.nodes.boundary["barrier"]):
            data.append(self.sampling.barrier_prices(self.sampling.states, solution.time) / self.sampling.numeraire)
        if len(self.mesh.nodes.boundary["barrier"]) and callable(at_barrier := self._barrier_values()):
            data += [at_barrier(None, time) for time in np.linspace(0, solution.time, _BARRIER_SAMPLES)]
        return np.concatenate(data)
