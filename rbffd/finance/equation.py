"""The pricing PDE of a model and a claim in a frame, as a `Problem` in time to maturity."""

import bisect
import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import chebyshev

from nodegen.nodes import Array
from rbffd.finance.forward import Forward, dividends_until
from rbffd.finance.frame import Frame, Mesh
from rbffd.finance.market import Dividend
from rbffd.finance.model import Model, coefficients, knots
from rbffd.finance.smoothing import Sampler, interpolation, out_of_the_money
from rbffd.operators import Operator, Terms, along, laplacian
from rbffd.problem import Dirichlet, Event, Problem
from rbffd.solution import Solution

BarrierValue = Callable[[Array, float], Array]  # from states (k, factors) and the time left, a price (k,)


class Equation:
    """`states` (n, factors) are the carried states of the nodes, and `numeraire` (n,) is its value there."""

    def __init__(self, model: Model, frame: Frame, mesh: Mesh, smoothing: bool) -> None:
        self.model, self.frame, self.claim, self.mesh, self.smoothing = model, frame, frame.claim, mesh, smoothing
        self.points = mesh.nodes.points
        self.states = frame.chart.states(self.points)
        self.numeraire = frame.numeraire(self.states)
        self.box = self.points.min(axis=0), self.points.max(axis=0)
        self.growth = 0.0  # the fastest that the maximum principle lets the solution grow
        self.highest_at_barrier = 0.0
        self.derivatives = frame.chart.derivatives(self.states)
        pieces = itertools.pairwise(knots(model, self.claim.maturity))
        self.operators = {self.claim.maturity - end: self._operator(start, end) for start, end in pieces}

    def problem(self, at_barrier: BarrierValue | None, smooth_in_time: bool) -> Problem:
        """`smooth_in_time` fits the far field by polynomials, as the exponential integrator needs."""
        claim, parts = self.claim, self.mesh.nodes.boundary
        far, hit = self.states[parts["far"]], self.states[parts["barrier"]]
        forward, far_numeraire = Forward(self.model, claim, far), self.frame.numeraire(far)
        moves = self.frame.velocity.any()

        def far_value(points: Array, left: float) -> Array:
            return forward.value(claim.maturity - left, far / self.frame.carry(left) if moves else far) / far_numeraire

        stretches = [claim.maturity - stop for stop in reversed(forward.stops)]
        # An American holder exercises just before the hit, if that pays more than the rebate.
        rebate = np.maximum(claim.rebate, claim.payoff(hit) if claim.american else 0.0) / self.frame.numeraire(hit)
        boundary = {"far": Dirichlet(far_value), "barrier": Dirichlet(rebate)}
        if smooth_in_time:
            fastest = max(np.abs(rate).max(initial=0) for rate in forward.rates) + np.abs(self.frame.velocity).max()
            boundary["far"] = Dirichlet(_fitted(far_value, stretches, fastest))
        elif len(stretches) == 2:
            samples = np.array([far_value(far, share * claim.maturity) for share in (0, 0.1, 1)])
            if (samples == samples[0]).all():  # as when the far field is either exercised or worthless
                boundary["far"] = Dirichlet(samples[0])
        if at_barrier:
            boundary["barrier"] = Dirichlet(
                lambda points, left: self._noted(at_barrier(hit, left) / self.frame.numeraire(hit))
            )
        return Problem(
            self.mesh.nodes,
            self.operators[0.0],
            boundary=boundary,
            initial=self.initial,
            duration=claim.maturity,
            obstacle=self.obstacle if claim.american else None,
            events=self._events(),
        )

    def _noted(self, at_barrier: Array) -> Array:
        self.highest_at_barrier = max(self.highest_at_barrier, at_barrier.max())
        return at_barrier

    @cached_property
    def initial(self) -> Array:
        claim, plain = self.claim, self.claim.terminal(self.states) / self.numeraire
        # An obstacle would cut off the smoothed payoff's dips, which only a product grid can move out of its way.
        if not self.smoothing or (claim.american and (self.mesh.nodes.axes is None or claim.payoff.extreme)):
            return plain
        sampler = self._finely if claim.payoff.extreme else self._at_nodes
        # A dividend on the eve of expiry interpolates the kink before it has spread, so it must be smoother still.
        is_eve = any(time > 0.9 * claim.maturity for time, _ in dividends_until(self.model, claim.maturity))
        payoff = claim.payoff.smoothed(
            sampler.states, lambda level, width: sampler.step(level, width * (1.7 if is_eve else 1))
        )
        smoothed = claim.units * payoff + claim.cash
        smoothed = sampler.project(smoothed / self.frame.numeraire(sampler.states), plain)
        if claim.american and self.frame.is_aligned and (axes := self.mesh.nodes.axes):
            return out_of_the_money(plain, smoothed, self.obstacle > 0, len(axes[0]))
        return smoothed

    @cached_property
    def obstacle(self) -> Array:
        """Not floored at 0: the price is positive anyway, and a floor would cut into the smoothed payoff."""
        return self.claim.payoff.intrinsic(self.states) / self.numeraire

    def _operator(self, start: float, end: float) -> Operator:
        """The operator between two calendar times at which curves change."""
        maturity, varies, inset = self.claim.maturity, not self.model.constant_in_time, 1e-9 * (end - start)

        def terms(points: Array, left: float) -> Terms:
            return self._terms(points, min(max(maturity - left, start + inset), end - inset))

        return Operator(terms, True, varies, self._jump_quadrature if self.jumps else None)

    def _terms(self, points: Array, time: float) -> Terms:
        """Itô's formula: the model's generator, for the price over the numeraire, in the chart's coordinates."""
        frame, at_nodes = self.frame, points is self.points
        states = self.states if at_nodes else frame.chart.states(points)
        jacobian, hessian = self.derivatives if at_nodes else frame.chart.derivatives(states)
        drift, covariance, rate = coefficients(self.model, states, time)
        drift = drift - frame.velocity[:, None] * states.T
        if frame.weights.any():
            tilt = frame.weights[:, None] / frame.numeraire(states)
            drift, rate = drift + (covariance * tilt).sum(axis=1), rate - (drift * tilt).sum(axis=0)
        drift = (jacobian * drift).sum(axis=1) + np.einsum("kijn,ijn->kn", hessian, covariance) / 2
        covariance = np.einsum("kjn,ljn->kln", np.einsum("kin,ijn->kjn", jacobian, covariance), jacobian)
        for rows, axis, outward in self.mesh.open_edges if at_nodes else ():
            covariance[axis, :, rows] = covariance[:, axis, rows] = 0
            drift[axis, rows] = outward * np.minimum(outward * drift[axis, rows], 0)  # nothing is known of outside
        size, self.growth = len(drift), max(self.growth, -rate.min())
        terms = {along(size): -rate - (self.jumps[1].sum() if self.jumps else 0)}
        for i in range(size):
            terms[along(size, i)], terms[along(size, i, i)] = drift[i], covariance[i, i] / 2
            for j in range(i):  # a mixed term fills the stencil, so one that is only rounding error is left out
                if (covariance[i, j] ** 2 > 1e-24 * covariance[i, i] * covariance[j, j]).any():
                    terms[along(size, i, j)] = covariance[i, j]
        if at_nodes and self.mesh.viscosity:
            # Scattered stencils amplify modes along which the equation itself hardly diffuses. This damps them.
            stiffness = np.trace(covariance) / 2 + np.linalg.norm(drift, axis=0) * self.mesh.spacing
            strength = self.mesh.viscosity * self.mesh.spacing**4 * stiffness
            terms.update((strength * laplacian**3).terms(points, time))
        return terms

    @cached_property
    def jumps(self) -> tuple[Array, Array] | None:
        if self.model.jumps(np.inf) is None:
            return None
        log_spots = np.unique(np.log(self.states[self.states[:, 0] > 0, 0]).round(12))
        return self.model.jumps(float(np.diff(log_spots).min()))

    def _jump_quadrature(self, points: Array, left: float) -> tuple[Array, Array]:
        assert self.jumps is not None
        sizes, rates = self.jumps
        states = self.frame.chart.states(points)
        landed = np.repeat(states, len(sizes), axis=0)
        landed[:, 0] *= np.tile(np.exp(sizes), len(states))
        # Over the numeraire the price is flat in the far field, so a jump out of the box takes the edge's value.
        abscissae = np.clip(self.frame.chart.coordinates(landed), *self.box)
        tilt = self.frame.numeraire(landed).reshape(len(states), -1) / self.frame.numeraire(states)[:, None]
        return abscissae.reshape(len(states), len(sizes), -1), rates * tilt

    @cached_property
    def _at_nodes(self) -> Sampler:
        return Sampler(self.frame.chart, self.mesh, self.states)

    @cached_property
    def _finely(self) -> Sampler:
        return Sampler(
            self.frame.chart, self.mesh, self.states, self.states.shape[1] if self.claim.payoff.extreme else 1
        )

    def _events(self) -> list[Event]:
        """Going back in time, a dividend comes before the right to exercise ahead of it."""
        maturity, dividends = self.claim.maturity, dividends_until(self.model, self.claim.maturity)
        events = [Event(left, operator=operator) for left, operator in self.operators.items() if left > 0]
        events += [Event(maturity - time, update=partial(self._pay, each, time)) for time, each in reversed(dividends)]
        dates = {*self.claim.dates, *(time for time, _ in dividends if self.claim.american)}
        return events + [Event(maturity - time, update=self._exercise) for time in dates if 0 < time < maturity]

    def _pay(self, dividend: Dividend, time: float, solution: Solution) -> Array:
        """A cash dividend squeezes the features of the solution in the logarithm, so it is sampled finely."""
        plain = self._before_dividend(dividend, time, solution, self._at_nodes)
        if not (self.smoothing and dividend.cash and self._finely.lifts) or self.claim.has_barrier:
            return plain
        return self._finely.project(self._before_dividend(dividend, time, solution, self._finely), plain)

    def _before_dividend(self, dividend: Dividend, time: float, solution: Solution, sampler: Sampler) -> Array:
        frame, claim, carry = self.frame, self.claim, self.frame.carry(solution.time)
        dropped = sampler.states / carry
        dropped[:, 0] = dividend.drop(dropped[:, 0])
        floored = np.column_stack([np.maximum(dropped[:, 0], 1e-100), dropped[:, 1:]])
        wanted = frame.chart.coordinates(floored * carry)
        inside = np.clip(wanted, *self.box)
        if axes := self.mesh.nodes.axes:  # only the first coordinate moves
            grid = solution.values.reshape(len(axes[0]), -1)
            after = (interpolation(axes[0], inside[:: grid.shape[1], 0]) @ grid).ravel()
        else:
            after = solution(inside)
        after = after * frame.numeraire(frame.chart.states(inside))

        def stays_above(level: float) -> Array:
            if not self.smoothing:
                return dropped[:, 0] > level
            threshold = np.log(dividend.before(level))
            return sampler.step(lambda states: np.log(states[:, 0] + 1e-300) - threshold, carry=carry)

        if claim.lower > 0:
            after = claim.rebate + (after - claim.rebate) * stays_above(claim.lower)
        else:
            # Under the domain, the far field is continued past a spot of 0, so that the kink there can be smoothed.
            forward = Forward(self.model, claim, sampler.states)
            after = np.where(np.abs(inside - wanted)[:, 0] < 1e-9, after, forward.value(time, dropped))
            if dividend.cash:
                ruined = forward.value(time, dropped * (np.arange(len(carry)) > 0))
                after = ruined + (after - ruined) * stays_above(0.0)
        return after / frame.numeraire(sampler.states)

    def _exercise(self, solution: Solution) -> Array:
        carry, payoff, size = self.frame.carry(solution.time), self.claim.payoff, self.states.shape[1]
        plain = np.maximum(solution.values, payoff.intrinsic(self.states / carry) / self.numeraire)
        if not self.smoothing:
            return plain
        sampler = self._finely
        states = sampler.states / carry
        # A convex kink of the payoff is never exercised, so it needs no smoothing.
        step = partial(sampler.step, carry=carry)
        intrinsic = payoff.intrinsic(states) if payoff.is_convex else payoff.smoothed(states, step, floored=False)

        def gradient(nodal: Array) -> Array:
            return solution._space.derivatives(nodal, [along(size, axis) for axis in range(size)], self.points)

        best = sampler.maximum(
            sampler.lift(solution.values), intrinsic / self.frame.numeraire(sampler.states), gradient
        )
        return sampler.project(best, plain)


def _fitted(value: BarrierValue, stretches: list[float], rate: float) -> BarrierValue:
    """A polynomial in time through each stretch, halved until the value changes little at this yearly rate."""
    stops = stretches[:1]
    for start, end in itertools.pairwise(stretches):
        pieces = 2 ** math.ceil(math.log2(max(rate * (end - start), 1)))
        stops += [start + (end - start) * (k + 1) / pieces for k in range(pieces)]
    samples = (1 + chebyshev.chebpts1(6)) / 2
    fits: dict[int, Array] = {}

    def fitted(points: Array, time: float) -> Array:
        k = min(max(bisect.bisect_left(stops, time), 1), len(stops) - 1)
        start, length = stops[k - 1], stops[k] - stops[k - 1]
        if k not in fits:
            fits[k] = np.linalg.solve(np.vander(samples), [value(points, start + length * s) for s in samples])
        return ((time - start) / length) ** np.arange(len(samples))[::-1] @ fits[k]

    return fitted
