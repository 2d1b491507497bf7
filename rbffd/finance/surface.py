"""Reading prices and Greeks from a solved equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import SolveError
from rbffd.finance.equation import Equation
from rbffd.finance.quotes import Quotes
from rbffd.operators import Operator, along
from rbffd.solution import Solution


@dataclass
class Solved:
    """The surface of one solve. Past a barrier it is the rebate, and where it pays to exercise, the payoff."""

    equation: Equation
    solution: Solution

    def covers(self, states: Array) -> bool:
        wanted = self._locate(states[self.equation.claim.is_alive(states)], clip=False)[1]
        lower, upper = self.equation.box
        return bool(((wanted >= lower - 1e-9) & (wanted <= upper + 1e-9)).all())

    def values(self, states: Array) -> Array:
        carried, at = self._locate(states)
        level, held = self.solution._space.derivatives(
            np.array([self.solution.values, self._held]), [along(at.shape[1])], at
        )
        return self._settled(states, self.equation.frame.numeraire(carried) * level[0], held[0])[0]

    def quotes(self, states: Array) -> Quotes:
        frame, solution, size = self.equation.frame, self.solution, states.shape[1]
        carried, at = self._locate(states)
        pairs = [along(size, i, j) for i in range(size) for j in range(size)]
        orders = list(dict.fromkeys([along(size), *(along(size, i) for i in range(size)), *pairs]))
        change = solution._rate
        if change is None or self.equation.highest_at_barrier:  # a barrier's value that changes has no rate of its own
            change = solution._space.matrix(self._operator, time=solution.time) @ solution.values
        nodal = np.array([solution.values, self._held, np.where(self._held, 0.0, change)])
        found, held, (rate, *_) = solution._space.derivatives(nodal, orders, at)
        found = dict(zip(orders, found, strict=True))
        if (beside_boundary := np.abs(held[orders.index(pairs[0])]) > 1e-9).any():
            found[pairs[0]] += beside_boundary * self._curvature_correction(found, rate, at)
        gradient = np.array([found[along(size, i)] for i in range(size)])
        second = np.reshape([found[pair] for pair in pairs], (size, size, -1))

        jacobian, hessian = frame.chart.derivatives(carried)
        slope = np.einsum("kin,kn->ni", jacobian, gradient)
        bend = np.einsum("kin,lin,kln->ni", jacobian, jacobian, second) + np.einsum("kiin,kn->ni", hessian, gradient)
        numeraire, level, carry = frame.numeraire(carried), found[along(size)], frame.carry(solution.time)
        curvature = numeraire[:, None] * bend + 2 * frame.weights * slope
        slope = numeraire[:, None] * slope + np.outer(level, frame.weights)
        theta = -numeraire * rate - (slope * carried) @ frame.velocity

        value, exercised, dead = self._settled(states, numeraire * level, held[0])
        still = exercised | dead
        slope = np.where(still[:, None], exercised[:, None] * self.equation.claim.payoff.slope(states), slope * carry)
        return Quotes(value, slope, np.where(still[:, None], 0.0, curvature * carry**2), np.where(still, 0.0, theta))

    def refuse_instability(self) -> None:
        """Raise if the solution breaks the maximum principle by far more than an error of approximation could."""
        equation, values = self.equation, self.solution.values
        edge = np.concatenate(list(equation.mesh.nodes.boundary.values()))
        data = np.concatenate([equation.initial, values[edge], [equation.highest_at_barrier]])
        if equation.claim.american or equation.claim.dates:
            data = np.concatenate([data, np.maximum(equation.obstacle, 0)])
        bound = np.abs(data).max() * np.exp(min(equation.growth * self.solution.time, 50))
        # Events can raise a value above all the data, but not by this much.
        slack = 3 if equation.model.dividends or equation.claim.dates else 1.2
        if not (values.max() <= slack * bound and values.min() >= min(data.min(), 0) * slack - 0.2 * bound):
            raise SolveError(
                f"space {self.solution.method.space!r} is unstable on these nodes for this model: the solution breaks "
                "the bounds on a price; use more nodes, or leave the method to its defaults"
            )

    @property
    def _operator(self) -> Operator:
        """Today's."""
        return self.equation.operators[max(self.equation.operators)]

    @cached_property
    def _held(self) -> Array:
        """Which nodes lie on the obstacle."""
        values, equation = self.solution.values, self.equation
        if not equation.claim.american:
            return np.zeros(len(values), dtype=bool)
        return values <= equation.obstacle + 1e-13 * np.abs(equation.obstacle)

    def _locate(self, states: Array, clip: bool = True) -> tuple[Array, Array]:
        """The carried states, and their coordinates."""
        carried = states * self.equation.frame.carry(self.solution.time)
        at = self.equation.frame.chart.coordinates(carried)
        return carried, np.clip(at, *self.equation.box) if clip else at

    def _settled(self, states: Array, value: Array, held: Array) -> tuple[Array, Array, Array]:
        """The value, and where the claim is exercised today, and where it is dead."""
        claim = self.equation.claim
        dead, exercised = ~claim.is_alive(states), np.zeros(len(states), dtype=bool)
        if claim.american or 0.0 in claim.dates:
            intrinsic = claim.payoff.intrinsic(states)
            # Interpolation across the free boundary ripples, so the value alone cannot tell the exercised side.
            exercised = ((value <= intrinsic) | (held > 0.95)) & ~dead & (intrinsic > 0)
            value = np.where(exercised, intrinsic, value)
        return np.where(dead, claim.rebate, value), exercised, dead

    def _curvature_correction(self, found: dict[tuple[int, ...], Array], rate: Array, at: Array) -> Array:
        """The second derivative jumps at the free boundary, but the PDE gives it from quantities that do not."""
        solution, across = self.solution, along(at.shape[1], 0, 0)
        operator = self._operator
        terms = operator.terms(at, solution.time)
        residual = rate - sum(coefficient * found[orders] for orders, coefficient in terms.items())
        if operator.integral:
            residual -= solution._space.integrate(*operator.integral(at, solution.time)) @ solution.values
        # Dividing by a vanishing diffusion would magnify the other terms' errors.
        usable = terms[across] > 0.1 * np.abs(terms[along(at.shape[1], 0)]) * np.min(self.equation.mesh.spacing)
        return np.where(usable, residual / np.where(usable, terms[across], 1), 0.0)
