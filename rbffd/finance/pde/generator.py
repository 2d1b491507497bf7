"""The operator of the pricing equation, by Itô's formula.

For the price V(x, τ) with τ left to maturity, ∂V/∂τ = ½ C : ∇∇V + μ · ∇V - r V.
Three changes of variable keep that form:

1. Carrying the spots forward at the velocity a turns μ into μ - a x.
2. Dividing by the numeraire N, with g = ∇N / N, turns μ into μ + C g, and r into r - μ · g.
3. Coordinates with the Jacobian J and Hessians H turn μ into J μ + ½ H : C, and C into J C Jᵀ.
"""

import itertools
from functools import partial

import numpy as np

from nodegen.nodes import Array
from rbffd.equations.operators import Operator, Terms, along
from rbffd.finance.grid.base import Grid, Mesh
from rbffd.finance.models.base import Coefficients, Model, coefficients, curve_times, has_jumps
from rbffd.finance.models.breakpoints import INSET, MOMENT
from rbffd.space.coordinates import MapDerivatives

_NEGLIGIBLE_CORRELATION = 1e-12
_SAME_LOG_SPOT = 12  # decimals
_GROWTH_SAMPLES = 17  # times in each piece, where coefficients change with time


class Generator:
    """states: (n, factors), the carried states of the nodes.

    operators: by the time to maturity from which each holds; a new one starts wherever a curve changes.
    """

    def __init__(self, model: Model, grid: Grid, mesh: Mesh, states: Array) -> None:
        self.model = model
        self.grid = grid
        self.mesh = mesh
        self.states = states
        self._at_nodes = states, grid.coordinate_map.derivatives(states)
        self.jumps = self._jump_quadrature() if has_jumps(model) else None
        maturity = grid.claim.maturity
        self.pieces = list(itertools.pairwise(curve_times(model, maturity)))
        self.operators = {maturity - end: self._operator(start, end) for start, end in self.pieces}

    @property
    def today(self) -> Operator:
        return self.operators[max(self.operators)]

    def fastest_growth(self) -> float:
        """The most negative rate of discount, as a yearly growth: the maximum principle allows no faster."""
        samples = 1 if self.model.constant_in_time else _GROWTH_SAMPLES
        times = [start + (end - start) * (k + 0.5) / samples for start, end in self.pieces for k in range(samples)]
        return max(0.0, *(-self._over_numeraire(self.states, time).rate.min() for time in times))

    def _operator(self, start: float, end: float) -> Operator:
        """The operator between two calendar times."""
        inset = (end - start) * (INSET if end - start > MOMENT * self.grid.claim.maturity else 0.5)
        return Operator(
            partial(self._terms, start + inset, end - inset),
            varies_in_space=True,
            varies_in_time=not self.model.constant_in_time,
            integral=self._landings if self.jumps else None,
        )

    def _terms(self, earliest: float, latest: float, points: Array, time_left: float) -> Terms:
        time = min(max(self.grid.claim.maturity - time_left, earliest), latest)
        states, derivatives = self._states_and_derivatives(points)
        drift, covariance, rate = _in_coordinates(self._over_numeraire(states, time), derivatives)
        for face in self.mesh.open_faces:
            # Nothing is known of the outside, so nothing may diffuse across the face, or drift in from there.
            share = face.share_inside(points)
            covariance[face.axis] *= share
            covariance[:, face.axis] *= share
            from_outside = np.maximum(face.outward * drift[face.axis], 0)
            drift[face.axis] -= face.outward * (1 - share) * from_outside

        size = len(drift)
        jump_intensity = self.jumps[1].sum() if self.jumps else 0.0
        terms = {along(size): -rate - jump_intensity}
        for i in range(size):
            terms[along(size, i)] = drift[i]
            terms[along(size, i, i)] = covariance[i, i] / 2
            for j in range(i):  # a mixed term fills the stencil, so one that is only rounding error is left out
                if (covariance[i, j] ** 2 > _NEGLIGIBLE_CORRELATION**2 * covariance[i, i] * covariance[j, j]).any():
                    terms[along(size, i, j)] = covariance[i, j]
        return terms

    def _states_and_derivatives(self, points: Array) -> tuple[Array, MapDerivatives]:
        """Those of the nodes are kept, since a model that changes with time asks for them at every step."""
        if np.array_equal(points, self.mesh.nodes.points):
            return self._at_nodes
        states = self.grid.coordinate_map.states(points)
        return states, self.grid.coordinate_map.derivatives(states)

    def _over_numeraire(self, states: Array, time: float) -> Coefficients:
        """Changes 1 and 2."""
        numeraire = self.grid.numeraire
        drift, covariance, rate = coefficients(self.model, states, time)
        drift = drift - self.grid.velocity[:, None] * states.T
        if not numeraire.weights.any():
            return Coefficients(drift, covariance, rate)
        tilt = numeraire.weights[:, None] / numeraire(states)
        return Coefficients(drift + (covariance * tilt).sum(axis=1), covariance, rate - (drift * tilt).sum(axis=0))

    def _jump_quadrature(self) -> tuple[Array, Array] | None:
        """The sizes and intensities of the jumps, as finely as the closest nodes lie."""
        spots = self.states[:, 0]
        log_spots = np.unique(np.log(spots[spots > 0]).round(_SAME_LOG_SPOT))
        return self.model.jumps(float(np.diff(log_spots).min()))

    def _landings(self, points: Array, time_left: float) -> tuple[Array, Array]:
        """Where jumps from each point land (n, q, factors), and the weight (n, q) of the value there."""
        assert self.jumps is not None
        sizes, intensities = self.jumps
        coordinate_map, numeraire = self.grid.coordinate_map, self.grid.numeraire
        states = coordinate_map.states(points)
        landed = np.repeat(states, len(sizes), axis=0)
        landed[:, 0] *= np.tile(np.exp(sizes), len(states))
        # Over the numeraire the price is flat in the far field, so a jump out of the box takes the edge's value.
        nodes = self.mesh.nodes.points
        inside = np.clip(coordinate_map.coordinates(landed), nodes.min(axis=0), nodes.max(axis=0))
        numeraire_ratio = numeraire(landed).reshape(len(states), -1) / numeraire(states)[:, None]
        return inside.reshape(len(states), len(sizes), -1), intensities * numeraire_ratio


def _in_coordinates(given: Coefficients, derivatives: MapDerivatives) -> Coefficients:
    """Change 3."""
    jacobian, hessian = derivatives
    drift = (jacobian * given.drift).sum(axis=1) + np.einsum("kijn,ijn->kn", hessian, given.covariance) / 2
    left_half = np.einsum("kin,ijn->kjn", jacobian, given.covariance)
    return Coefficients(drift, np.einsum("kjn,ljn->kln", left_half, jacobian), given.rate)
