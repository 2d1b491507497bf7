"""The operator of the pricing equation, by Itô's formula.

For the price V(x, τ) with τ left to maturity, ∂V/∂τ = ½ C : ∇∇V + μ · ∇V - r V.
Three changes of variable keep that form:

1. Carrying the spots forward at the velocity a turns μ into μ - a x.
2. Dividing by the numeraire N, with g = ∇N / N, turns μ into μ + C g, and r into r - μ · g.
3. Coordinates with the Jacobian J and Hessians H turn μ into J μ + ½ H : C, and C into J C Jᵀ.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nodegen.arrays import Array
from nodegen.compiled import compiled
from rbffd.equations.operators import Operator, Orders, Terms, along
from rbffd.finance.contracts.corridor import Corridor
from rbffd.finance.models.base import coefficients_over, curve_times
from rbffd.finance.models.breakpoints import INSET, MOMENT
from rbffd.finance.pde.jumps import Jumps
from rbffd.finance.pde.sampling import Sampling
from rbffd.space.base import Space

_NEGLIGIBLE_CORRELATION = 1e-12
_GROWTH_SAMPLES = 17  # times in each piece, where coefficients change with time


class _Geometry(NamedTuple):
    """What the operator needs to know of some points, whatever the time.

    inside, outward: (n, factors), along each axis the share that lies inside an open face, and that face's side.
    """

    states: Array
    jacobian: Array
    hessian: Array
    inside: Array
    outward: Array


class _Piece(Operator):
    """The generator between two times.

    terms_over: from points and many times (k,), the coefficients (k, n).
    action: that of the jumps, if they are to be in no matrix.
    """

    def __init__(self, terms: Callable, terms_over: Callable, jumps: Jumps | None, varies_in_time: bool) -> None:
        self._terms = terms
        self.terms_over = terms_over
        self.jumps = jumps
        self.action = jumps.action if jumps else None
        self.varies_in_time = varies_in_time

    def terms(self, points: Array, time: float = 0.0, normals: Array | None = None) -> Terms:
        return self._terms(points, time)

    def matrix(self, space: Space, points: Array, time: float) -> csr_matrix:
        assert self.jumps
        return self.jumps.matrix(space, points)

    def _atoms(self) -> list[tuple[Operator, Operator]]:
        return super()._atoms() if self.jumps and not self.action else []


class Generator:
    """The operator of the pricing equation on one mesh.

    jumps_within: gives the jumps within a corridor, if the model has any.
    operators: by the time to maturity from which each holds. A new one starts wherever a curve or a barrier changes.
    """

    def __init__(self, sampling: Sampling, jumps_within: Callable[[Corridor], Jumps | None]) -> None:
        self.model = sampling.model
        self.grid = sampling.grid
        self.mesh = sampling.mesh
        self.jumps_within = jumps_within
        self._at_nodes = self._geometry(self.mesh.nodes.points, sampling.states)
        maturity = sampling.claim.maturity
        steps = [start for start, _ in sampling.claim.schedule.periods]
        self.pieces = list(itertools.pairwise(sorted({*curve_times(self.model, maturity), *steps})))
        self.operators = {maturity - end: self._operator(start, end) for start, end in self.pieces}

    @property
    def today(self) -> Operator:
        return self.operators[max(self.operators)]

    def fastest_growth(self) -> float:
        """Return the fastest yearly growth that the maximum principle allows: minus the lowest discount rate."""
        samples = 1 if self.model.constant_in_time else _GROWTH_SAMPLES
        shares = (np.arange(samples) + 0.5) / samples
        tables = (self._table(self._at_nodes, start + (end - start) * shares)[0] for start, end in self.pieces)
        return max(0.0, *(table[0].max() for table in tables))

    def _operator(self, start: float, end: float) -> Operator:
        """Return the operator between two calendar times."""
        maturity = self.grid.claim.maturity
        inset = (end - start) * (INSET if end - start > MOMENT * maturity else 0.5)
        corridor = self.grid.claim.corridor_at(start)
        jumps = self.jumps_within(corridor)
        terms_at = partial(self._terms, corridor, jumps.intensity if jumps else 0.0)

        def terms_over(points: Array, times_left: Array) -> Terms:
            times = np.minimum(np.maximum(maturity - times_left, start + inset), end - inset)
            return terms_at(points, times)

        def terms(points: Array, time_left: float) -> Terms:
            time = min(max(maturity - time_left, start + inset), end - inset)
            return {orders: each[0] for orders, each in terms_at(points, np.array([time])).items()}

        return _Piece(terms, terms_over, jumps, not self.model.constant_in_time)

    def _terms(self, corridor: Corridor, jump_intensity: float, points: Array, times: Array) -> Terms:
        """Return the coefficients (k, n) at calendar times (k,). They are 0 beyond a barrier that steps."""
        nodes = self.mesh.nodes.points
        is_nodes = points is nodes or np.array_equal(points, nodes)  # whose geometry is kept
        geometry = self._at_nodes if is_nodes else self._geometry(points)
        table, is_needed = self._table(geometry, times)
        table[0] -= jump_intensity
        if self.grid.claim.schedule.periods:
            table *= corridor.surrounds(geometry.states)
        return dict(itertools.compress(zip(_orders(points.shape[1]), table, strict=True), is_needed.tolist()))

    def _geometry(self, points: Array, states: Array | None = None) -> _Geometry:
        coordinate_map = self.grid.coordinate_map
        states = coordinate_map.states(points) if states is None else states
        if any(is_nonnegative := [factor.range == "nonnegative" for factor in self.model.factors]):
            states = np.where(is_nonnegative, np.abs(states), states)  # the way back from coordinates rounds a 0
        inside, outward = np.ones(points.shape), np.zeros(points.shape)
        for face in self.mesh.open_faces:
            share = face.share_inside(points)
            inside[:, face.axis] *= share
            outward[share < 1, face.axis] = face.outward
        return _Geometry(np.ascontiguousarray(states), *coordinate_map.derivatives(states), inside, outward)

    def _table(self, geometry: _Geometry, times: Array) -> tuple[Array, Array]:
        given = coefficients_over(self.model, geometry.states, times)
        return _transformed(*given, *geometry, self.grid.velocity, *self.grid.numeraire)


@cache
def _orders(size: int) -> list[Orders]:
    """Return the derivatives in the generator: the value, each first one, and each second one."""
    seconds = [along(size, i, j) for i in range(size) for j in range(i + 1)]
    return [along(size), *(along(size, i) for i in range(size)), *seconds]


@compiled
def _transformed(
    drifts: Array,
    covariances: Array,
    rates: Array,
    states: Array,
    jacobian: Array,
    hessian: Array,
    inside: Array,
    outward: Array,
    velocity: Array,
    cash: float,
    weights: Array,
) -> tuple[Array, Array]:
    """Apply the three changes of variable. Return the coefficients (terms, k, n) of `_orders`, and which are needed."""
    count, size = states.shape
    table = np.empty((1 + size + size * (size + 1) // 2, len(rates) // count, count))
    is_needed = np.zeros(len(table), np.bool_)
    drift, spread = np.empty(size), np.empty((size, size))
    for column in range(len(rates)):
        time, node = divmod(column, count)
        numeraire = cash
        for i in range(size):
            numeraire += weights[i] * states[node, i]
        rate = rates[column]
        for i in range(size):
            drift[i] = drifts[i, column] - velocity[i] * states[node, i]
            rate -= drift[i] * weights[i] / numeraire
            for j in range(size):
                drift[i] += covariances[i, j, column] * weights[j] / numeraire
        table[0, time, node] = -rate

        for k in range(size):
            speed = 0.0
            for i in range(size):
                speed += jacobian[k, i, node] * drift[i]
                for j in range(size):
                    speed += hessian[k, i, j, node] * covariances[i, j, column] / 2
            # Nothing is known beyond an open face, so nothing may drift in from there, or diffuse across it.
            table[1 + k, time, node] = speed * inside[node, k] if speed * outward[node, k] > 0 else speed
            for m in range(k + 1):
                total = 0.0
                for i in range(size):
                    for j in range(size):
                        total += jacobian[k, i, node] * covariances[i, j, column] * jacobian[m, j, node]
                spread[k, m] = total * inside[node, k] * inside[node, m]

        term = 1 + size
        for k in range(size):
            for m in range(k + 1):
                table[term, time, node] = spread[k, m] / 2 if k == m else spread[k, m]
                # A mixed term fills the stencil, so one that is only rounding error is left out.
                if k == m or spread[k, m] ** 2 > _NEGLIGIBLE_CORRELATION**2 * spread[k, k] * spread[m, m]:
                    is_needed[term] = True
                term += 1
    is_needed[: 1 + size] = True
    return table, is_needed
