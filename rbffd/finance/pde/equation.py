"""The pricing equation of a model and a claim on one mesh, as a `Problem` in time to maturity."""

from collections.abc import Callable

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.conditions import Dirichlet
from rbffd.equations.fields import FieldLike
from rbffd.equations.problem import Event, Problem
from rbffd.errors import SolveError
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.models.base import Model
from rbffd.finance.pde.events import events
from rbffd.finance.pde.far_field import FarField
from rbffd.finance.pde.generator import Generator
from rbffd.finance.pde.sampling import Sampling
from rbffd.pipeline.march import Callback
from rbffd.pipeline.snapshot import Snapshot

BarrierPrices = Callable[[Array, float], Array]  # from states (k, factors) and the time left, prices (k,)

# Acceptance, empirical: by how much, relative to its data, a solution may break the maximum principle.
_OVERSHOOT = 1.2
_OVERSHOOT_WITH_EVENTS = 3  # which can raise a value above all the data, but not by this much
_UNDERSHOOT = 0.2
_BARRIER_SAMPLES = 17
_LARGEST_EXPONENT = 50


class Equation:
    """barrier_prices: what the barrier pays, if that is not the claim's own rebate."""

    def __init__(
        self,
        model: Model,
        grid: Grid,
        mesh: Mesh,
        *,
        smooths: bool,
        barrier_prices: BarrierPrices | None = None,
    ) -> None:
        self.model = model
        self.grid = grid
        self.claim = grid.claim
        self.mesh = mesh
        self.barrier_prices = barrier_prices
        self.sampling = Sampling(model, grid, mesh, smooths)
        self.generator = Generator(model, grid, mesh, self.sampling.states)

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
            initial=sampling.at_maturity,
            duration=self.claim.maturity,
            obstacle=sampling.intrinsic if self.claim.exercise.has_free_boundary else None,
            events=changes + events(sampling, before_exercise),
        )

    def refuse_instability(self, solution: Snapshot) -> None:
        """Raise if a solution breaks the maximum principle by far more than an error of approximation could."""
        data = self._data(solution)
        least_datum = data.min()
        largest = max(data.max(), -least_datum)
        lowest, highest = solution.values.min(), solution.values.max()
        overshoot = _OVERSHOOT_WITH_EVENTS if self.model.dividends or self.claim.exercise.dates else _OVERSHOOT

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

    def _barrier_values(self) -> FieldLike:
        states = self.sampling.states[self.mesh.nodes.boundary["barrier"]]
        numeraire = self.grid.numeraire(states)
        if prices := self.barrier_prices:
            return lambda points, time_left: prices(states, time_left) / numeraire
        return self.claim.at_barrier(states) / numeraire

    def _data(self, solution: Snapshot) -> Array:
        """The values at maturity, on the boundary and from exercise, between which the solution must lie."""
        data = [self.sampling.at_maturity, *(solution.values[part] for part in self.mesh.nodes.boundary.values())]
        if self.claim.exercise.is_early:
            data.append(np.maximum(self.sampling.intrinsic, 0))
        if len(self.mesh.nodes.boundary["barrier"]) and callable(at_barrier := self._barrier_values()):
            data += [at_barrier(None, time) for time in np.linspace(0, solution.time, _BARRIER_SAMPLES)]
        return np.concatenate(data)
