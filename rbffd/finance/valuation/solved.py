"""Read prices and Greeks from one solution of the general pipeline."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nodegen.arrays import Array
from rbffd.equations.operators import Orders, along
from rbffd.finance.pde.equation import Equation
from rbffd.finance.valuation.value_function import Greeks, ValueFunction
from rbffd.pipeline.snapshot import Snapshot

# Empirical. Interpolation across the free boundary ripples, so a point whose nodes all but lie on the obstacle counts
# as exercised whatever its value. This bears on acceptance only through the readings that levels compare.
_EXERCISED_SHARE = 0.95
# Empirical, for gamma alone: with less diffusion than this share of drift × spacing, the PDE would magnify errors.
_LEAST_DIFFUSION = 0.1
_ONE_SIDED = 3  # the spacings from a barrier within which stencils are one-sided
_ON_THE_OBSTACLE = 1e-13  # the relative difference from the obstacle that is only rounding
_ROUNDING = 1e-9  # of coordinates and of interpolated shares, which are both of order 1


class _Outcome(NamedTuple):
    """Today's value (n,), whether the claim is exercised, and whether a barrier has ended it."""

    value: Array
    is_exercised: Array
    is_dead: Array


class Solved(ValueFunction):
    """The price from one solution. Past a barrier it is the rebate, and where exercise pays it is the payoff."""

    def __init__(self, equation: Equation, snapshot: Snapshot) -> None:
        self.equation = equation
        self.grid = equation.grid
        self.claim = equation.claim
        self.snapshot = snapshot
        self.carry = equation.grid.carry(snapshot.time)

    @property
    def solution(self) -> Snapshot:
        return self.snapshot

    def covers(self, states: Array) -> bool:
        alive = states[self.claim.today.contains(states)]
        wanted = self.grid.coordinate_map.coordinates(alive * self.carry)
        lower, upper = self.equation.sampling.box
        return bool(((wanted >= lower - _ROUNDING) & (wanted <= upper + _ROUNDING)).all())

    def values(self, states: Array) -> Array:
        if not (self.claim.exercise.allows(0.0) or self.claim.today.levels):
            return self.waiting_values(states)
        carried = states * self.carry
        nodal = np.array([self.snapshot.values, self._is_on_obstacle])
        unknown, on_obstacle = self.snapshot.space.derivatives(nodal, [along(len(self.carry))], self._locate(carried))
        return self._outcome(states, self.grid.numeraire(carried) * unknown[0], on_obstacle[0]).value

    def waiting_values(self, states: Array) -> Array:
        """Return the solution itself, without today's exercise or barriers."""
        carried = states * self.carry
        unknown = self.snapshot.space.derivatives(self.snapshot.values, [along(len(self.carry))], self._locate(carried))
        return self.grid.numeraire(carried) * unknown[0]

    def greeks(self, states: Array) -> Greeks:
        """Return the price and its Greeks.

        With V = N u at the carried state x, for the numeraire N and the grid's velocity a: ∇V = N ∇u + u ∇N,
        ∇∇V = N ∇∇u + ∇N ∇uᵀ + ∇u ∇Nᵀ, and θ = -N ∂u/∂τ - a x · ∇V.
        """
        grid, size = self.grid, len(self.carry)
        carried = states * self.carry
        derivatives, rate, on_obstacle = self._interpolated(self._locate(carried))
        unknown = derivatives[along(size)]
        slope, curvature = self._by_state(derivatives, carried)

        numeraire = grid.numeraire(carried)
        delta = numeraire[:, None] * slope + unknown[:, None] * grid.numeraire.weights
        mixed = slope[:, :, None] * grid.numeraire.weights
        hessian = numeraire[:, None, None] * curvature + mixed + mixed.swapaxes(1, 2)
        theta = -numeraire * rate - (delta * carried) @ grid.velocity

        greeks = Greeks(numeraire * unknown, delta * self.carry, hessian * self.carry * self.carry[:, None], theta)
        if not (self.claim.exercise.allows(0.0) or self.claim.today.levels):
            return greeks
        outcome = self._outcome(states, greeks.value, on_obstacle)
        is_open = ~(outcome.is_exercised | outcome.is_dead)
        if is_open.all():
            return greeks
        settled_delta = outcome.is_exercised[:, None] * self.claim.payoff.slope(states)
        settled_hessian = outcome.is_exercised[:, None, None] * self.claim.payoff.curvature(states)
        return Greeks(
            value=outcome.value,
            delta=np.where(is_open[:, None], greeks.delta, settled_delta),
            hessian=np.where(is_open[:, None, None], greeks.hessian, settled_hessian),
            theta=np.where(is_open, theta, 0.0),
        )

    def is_near_boundary(self, states: Array, spacings: float) -> bool:
        """Return whether any state lies within so many spacings of an exercise boundary; True on scattered nodes."""
        mesh, at = self.equation.mesh, self._locate(states * self.carry)
        if mesh.nodes.axes is None:
            return True
        first, *others = mesh.nodes.axes
        nearest = [np.abs(line - position).argmin() for line, position in zip(others, at[0, 1:], strict=True)]
        is_exercised = self._is_on_obstacle.reshape([len(line) for line in mesh.nodes.axes])[:, *nearest]
        edges = first[1:][is_exercised[1:] != is_exercised[:-1]]
        return bool((np.abs(at[:, :1] - edges) < spacings * np.min(mesh.spacing)).any())

    @cached_property
    def _is_on_obstacle(self) -> Array:
        if not self.claim.exercise.has_obstacle_before(self.claim.maturity - self.snapshot.time):
            return np.zeros(len(self.snapshot.values), dtype=bool)
        obstacle = self.equation.sampling.intrinsic
        return self.snapshot.values <= obstacle + _ON_THE_OBSTACLE * np.abs(obstacle)

    def _locate(self, carried: Array) -> Array:
        lower, upper = self.equation.sampling.box
        return np.minimum(np.maximum(self.grid.coordinate_map.coordinates(carried), lower), upper)

    def _nodal_rate(self) -> Array:
        """Return ∂u/∂τ at the nodes."""
        snapshot = self.snapshot
        if snapshot.rate and not self.equation.sampling.barrier_prices:
            rate = snapshot.rate()
        else:  # a barrier's value that changes has no rate of its own
            points = snapshot.nodes.points
            local = snapshot.space.combine(self.equation.generator.today.terms(points, snapshot.time))
            rate = local @ snapshot.values + self.equation.jump_term(snapshot, points)
        return np.where(self._is_on_obstacle, 0.0, rate)

    def _interpolated(self, at: Array) -> tuple[dict[Orders, Array], Array, Array]:
        """Return at these coordinates the derivatives of u up to the second, ∂u/∂τ, and the share on the obstacle."""
        size = at.shape[1]
        firsts = [along(size, i) for i in range(size)]
        seconds = [along(size, i, j) for i in range(size) for j in range(i, size)]
        orders = [along(size), *firsts, *seconds]
        nodal = np.array([self.snapshot.values, self._nodal_rate(), self._is_on_obstacle])
        derivatives, rates, on_obstacle = (
            dict(zip(orders, each, strict=True)) for each in self.snapshot.space.derivatives(nodal, orders, at)
        )
        rate = rates[along(size)]
        across = along(size, 0, 0)
        is_rough = np.abs(on_obstacle[across]) > _ROUNDING
        if self.claim.corridor_at(0.0).levels:
            is_rough |= self._is_beside_barrier(at)
        if is_rough.any():
            derivatives[across] += is_rough * self._curvature_correction(derivatives, rate, at)
        return derivatives, rate, on_obstacle[along(size)]

    def _is_beside_barrier(self, at: Array) -> Array:
        mesh = self.equation.mesh
        barriers = self.equation.sampling.positions(self.claim.corridor_at(0.0).levels)
        return (np.abs(at[:, :1] - barriers) < _ONE_SIDED * np.min(mesh.spacing)).any(axis=1)

    def _curvature_correction(self, derivatives: dict[Orders, Array], rate: Array, at: Array) -> Array:
        """Return the change in the second derivative by the spot that makes the PDE hold.

        That derivative jumps at a free boundary and is one-sided at a barrier, so the PDE gives it better there.
        """
        snapshot, operator, size = self.snapshot, self.equation.generator.today, at.shape[1]
        terms = operator.terms(at, snapshot.time)
        residual = rate - sum(coefficient * derivatives[orders] for orders, coefficient in terms.items())
        residual -= self.equation.jump_term(snapshot, at)
        diffusion, drift = terms[along(size, 0, 0)], terms[along(size, 0)]
        is_usable = diffusion > _LEAST_DIFFUSION * np.abs(drift) * np.min(self.equation.mesh.spacing)
        return np.where(is_usable, residual / np.where(is_usable, diffusion, 1), 0.0)

    def _by_state(self, derivatives: dict[Orders, Array], carried: Array) -> tuple[Array, Array]:
        """Return the gradient (n, factors) and the Hessian by the state, from the derivatives by the coordinates."""
        size = carried.shape[1]
        gradient = np.array([derivatives[along(size, i)] for i in range(size)])
        second = np.array([[derivatives[along(size, i, j)] for j in range(size)] for i in range(size)])
        jacobian, hessian = self.grid.coordinate_map.derivatives(carried)
        slope = np.einsum("kin,kn->ni", jacobian, gradient)
        through_jacobian = np.einsum("kin,ljn,kln->nij", jacobian, jacobian, second)
        return slope, through_jacobian + np.einsum("kijn,kn->nij", hessian, gradient)

    def _outcome(self, states: Array, value: Array, on_obstacle: Array) -> _Outcome:
        claim = self.claim
        is_dead = ~claim.today.contains(states)
        is_exercised = np.zeros(len(states), dtype=bool)
        if claim.exercise.allows(0.0):
            intrinsic = claim.payoff.intrinsic(states)
            pays = value <= intrinsic
            if claim.payoff.is_plain:
                pays |= on_obstacle > _EXERCISED_SHARE
            else:  # beside a kink that is exercised, the price parts from the payoff at once
                pays |= np.abs(on_obstacle - 1) < _ROUNDING
            is_exercised = pays & (intrinsic > claim.payoff.least) & ~is_dead
            value = np.where(is_exercised, intrinsic, value)
        return _Outcome(np.where(is_dead, claim.corridor.rebate, value), is_exercised, is_dead)
