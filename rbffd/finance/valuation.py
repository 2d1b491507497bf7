"""An option as legs to solve, and their surfaces put together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nodegen.nodes import Array
from rbffd.finance.asian import Reduced, Restored
from rbffd.finance.auto_frame import AutoFrame
from rbffd.finance.certain import Certain
from rbffd.finance.claim import Claim, Payoff
from rbffd.finance.contracts import Option
from rbffd.finance.forward import Forward, dividends_until
from rbffd.finance.leg import Leg
from rbffd.finance.model import Model
from rbffd.finance.quotes import Quotes, Surface
from rbffd.finance.surface import Solved
from rbffd.method import Method
from rbffd.solution import Solution
from rbffd.timing import Stopwatch


class Valuation:
    """`legs` is empty if nothing is uncertain. A knock-in has two: the plain option, and what the barrier changes.

    keep_american: solve with the obstacle even if exercise can never pay, as it might once the rate is moved.
    """

    def __init__(
        self, model: Model, option: Option, states: Array, tolerance: float, method: Method, keep_american: bool = False
    ) -> None:
        self.option, self.spots = option, states
        self.is_asian = option.on.startswith("average")
        if self.is_asian:
            model = reduced = Reduced(model, option)  # type: ignore[arg-type]
            option, tolerance = reduced.option, tolerance / (reduced.prepaid * states.max())
            states = reduced.states(states)
        self.claim = claim = _claim(model, option, states, keep_american)
        self.knock_in = option.barrier is not None and option.barrier.knock == "in"
        self.legs: list[Leg] = []
        self.solved: list[Solved] = []
        self.neglected = 0.0  # the share of the tolerance that a vanishing volatility, taken as zero, could be worth
        alive = states[claim.is_alive(states)]
        if option.maturity == 0 or not (len(alive) or self.knock_in):
            return
        plans = [(claim, alive, method)]
        if self.knock_in:
            plain = replace(claim, lower=-math.inf, upper=math.inf, rebate=0.0)
            plans = [(plain, states, method), (replace(claim, rebate=0.0, cash=-claim.rebate), alive, method)]
            if self.is_coupled:
                method = method._with(stepper="bdf4") if method.stepper == "auto" else method
                levels = filter(math.isfinite, (claim.lower, claim.upper))
                at_barriers = [np.where(np.arange(states.shape[1]), states, level) for level in levels]
                waiting = replace(claim, american=False, dates=(), units=0.0, cash=claim.rebate)
                plans = [(plain, np.vstack([states, *at_barriers]), method), (waiting, alive, method)]
        self.legs = [Leg(model, each, where, tolerance, how) for each, where, how in plans if len(where)]
        if method.coordinates == "auto":
            noise = max(leg.frame.extent.time_value for leg in self.legs if isinstance(leg.frame, AutoFrame))
            if noise == 0 or (noise < 1e-5 and noise * claim.magnitude(states) < tolerance / 2 and not method.nodes):
                self.legs, self.neglected = [], noise * claim.magnitude(states) / tolerance

    @property
    def is_coupled(self) -> bool:
        """With early exercise, in plus out is not the plain option, so the barrier takes the plain option's value."""
        return self.knock_in and (self.claim.american or bool(self.claim.dates))

    def surface(self, model: Model, level: float, watch: Stopwatch) -> Surface:
        """Solve every leg at one level of refinement."""
        if self.is_asian:
            reduced = Reduced(model, self.option)  # type: ignore[arg-type]
            return Restored(reduced, self._surface(reduced, level, watch))
        return self._surface(model, level, watch)

    def _surface(self, model: Model, level: float, watch: Stopwatch) -> Surface:
        if not self.legs:
            return Certain(model, self.claim, self.knock_in)
        if len(self.legs) == 2 and self.is_coupled:
            self.solved = self._solve_coupled(model, level, watch)
        else:
            self.solved = [leg.solve(model, level, watch) for leg in self.legs]
        if len(self.solved) == 2:
            return _KnockIn(self.claim, self.solved[0], self.solved[1], self.is_coupled)
        if self.claim.has_barrier and not self.knock_in:
            return _KnockOut(self.claim, self.solved[0])
        return self.solved[0] if not self.knock_in else _KnockIn(self.claim, self.solved[0], None, False)

    def _solve_coupled(self, model: Model, level: float, watch: Stopwatch) -> list[Solved]:
        plain_leg, waiting_leg = self.legs
        steps = max(leg.steps(level) or 0 for leg in self.legs)
        history: list[Solution] = []
        plain = plain_leg.solve(model, level, watch, steps=steps, callback=history.append)
        times = np.array([each.time for each in history])

        def at_barrier(states: Array, left: float) -> Array:
            if left == 0:
                return self.claim.payoff(states)
            return Solved(plain.equation, history[np.argmin(np.abs(times - left))]).values(states)

        stops = tuple(self.claim.maturity - date for date in self.claim.dates if 0 < date < self.claim.maturity)
        return [plain, waiting_leg.solve(model, level, watch, steps=steps, at_barrier=at_barrier, stops=stops)]

    def beside(self, states: Array) -> Array:
        """Stacked copies of these states, moved a little, at which two levels are compared as well."""
        frame = self.legs[0].frame
        assert isinstance(frame, AutoFrame)
        if self.is_asian:
            step = math.exp(min(0.25 * frame.extent.deviation[0], 0.25))
            return np.vstack([states / step, states * step])
        return frame.beside(states)


def _claim(model: Model, option: Option, states: Array, keep_american: bool) -> Claim:
    payoff, barrier = Payoff.of(option, model), option.barrier
    dates = () if isinstance(option.exercise, str) else tuple(option.exercise)
    claim = Claim(
        payoff, option.maturity, option.exercise == "american", tuple(t for t in dates if t < option.maturity)
    )
    if barrier:
        return replace(claim, lower=barrier.lower or -math.inf, upper=barrier.upper or math.inf, rebate=barrier.rebate)
    if claim.american and payoff.is_convex and payoff.positive and option.maturity and not keep_american:
        forward = Forward(model, claim, np.vstack([states, 0.5 * states, 2 * states]))
        rates, growths = np.array(forward.rates)[:, :1], np.array(forward.growths)[:, 0]
        waiting_gains = payoff.sign * np.column_stack([(growths - rates) * payoff.weights, rates * payoff.strike])
        if forward.is_exact and (waiting_gains >= -1e-13).all():
            # Waiting never loses, so the only times to exercise are just before a dividend.
            dates = (0.0, *(time for time, _ in dividends_until(model, option.maturity)))
            return replace(claim, american=False, dates=dates)
    return claim


@dataclass
class _KnockOut:
    """Knows the barriers that the solve left out as too distant."""

    claim: Claim
    inner: Solved

    def covers(self, states: Array) -> bool:
        return self.inner.covers(states[self.claim.is_alive(states)])

    def values(self, states: Array) -> Array:
        return np.where(self.claim.is_alive(states), self.inner.values(states), self.claim.rebate)

    def quotes(self, states: Array) -> Quotes:
        quotes, alive = self.inner.quotes(states), self.claim.is_alive(states)
        return Quotes(self.values(states), *((each.T * alive).T for each in quotes[1:]))


@dataclass
class _KnockIn:
    """Past the barrier, the plain option. Before it, `other` if coupled, and else the plain option less `other`."""

    claim: Claim
    plain: Solved
    other: Solved | None
    coupled: bool

    def covers(self, states: Array) -> bool:
        waiting = states[self.claim.is_alive(states)]
        return self.plain.covers(states) and (self.other.covers(waiting) if self.other else len(waiting) == 0)

    def values(self, states: Array) -> Array:
        plain = self.plain.values(states)
        return self._join(states, plain, self.other.values(states)) if self.other else plain

    def quotes(self, states: Array) -> Quotes:
        plain = self.plain.quotes(states)
        if self.other is None:
            return plain
        return Quotes(*(self._join(states, *pair) for pair in zip(plain, self.other.quotes(states), strict=True)))

    def _join(self, states: Array, plain: Array, other: Array) -> Array:
        return np.where(self.claim.is_alive(states), (other if self.coupled else plain - other).T, plain.T).T
