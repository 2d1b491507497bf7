"""Any contract on one or two factors, by plain finite differences on three grids, extrapolated.

Kinks and jumps are averaged over each cell, steps are graded after each event, and American exercise is by Ikonen and
Toivanen's splitting. A knock-in is solved beside the plain option, whose values it takes at and past its barriers.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array
from scipy.interpolate import make_interp_spline

from experiments.truth import lines, references, terms
from experiments.truth.adi import Generator, Grid

_PARTS = 8  # of each cell, for its average
_LEAST_STEPS = 3  # between two events, on the coarsest grid


def sizes(model: Any, option: Any) -> tuple[int, int, int]:
    """The intervals along each factor, and the steps, of the coarsest grid."""
    is_american = option.exercise == "american"
    if is_american and (option.on, option.payoff) in (("max", "put"), ("min", "call")):
        return 32, 32, 140  # splitting is slow to settle on the ridge, where the payoff pushes with a point force
    if is_american and terms.has_table(option):  # as at a kink that is exercised
        return (200, 0, 600) if len(model.factors) == 1 and not model.jumps(np.inf) else (80, 16, 150)
    if len(model.factors) == 2:
        return (56, 56, 32) if option.on != "spot" else (80, 22, 48 if is_american else 24)
    if model.jumps(np.inf):
        return 130, 0, 80 if is_american else 30
    return 250, 0, 120 if is_american else 30


class Solution:
    """One solve. breakpoints: times at which the coefficients are not smooth. like: a model that decides the grid."""

    def __init__(
        self, model: Any, option: Any, state: Array, fineness: int, breakpoints: Sequence[float], like: Any = None
    ) -> None:
        self.model, self.option, self.state = model, option, state
        x_intervals, y_intervals, steps = sizes(model, option)
        self.x = lines.spot_line(like or model, option, state, 0, x_intervals, fineness)
        y = None
        if option.on in ("max", "min"):  # so that the ridge where both are equal runs through nodes
            self.x = y = lines.spot_line(model, option, state, int(np.argmax(model.volatility)), x_intervals, fineness)
        elif option.on != "spot":
            y = lines.spot_line(like or model, option, state, 1, y_intervals, fineness)
        elif len(state) == 2:
            y = lines.factor_line(model, state, option.maturity, y_intervals, fineness)
        self.grid = Grid(self.x, y)
        self.fine_x, self.fine_gap = _subdivided(self.x)
        self.y = np.zeros(1) if y is None else y
        self.jumps = jump_matrix(model, self.x)
        self.values = self._march(steps, fineness, breakpoints)

    def greeks(self) -> dict[str, Array]:
        """At the state: the value, theta, and the first and second derivatives along each factor."""
        state, values = self.state, self.values
        theta = -self._generator(1e-12, np.ones((len(self.x), 1)))(values)
        inside = slice(*np.flatnonzero(self.alive)[[0, -1]] + [-1 if not self.alive[0] else 0, 2])
        if self.option.exercise == "american" and terms.has_table(self.option):  # between the kinks around the state
            edges = np.searchsorted(self.x, [-np.inf, *terms.kinks(self.option), np.inf])
            after = np.searchsorted(terms.kinks(self.option), state[0])
            inside = slice(max(inside.start, edges[after]), min(inside.stop, edges[after + 1] + 1))
        degree = min(len(self.x[inside]) - 1, 3)

        def read(nodal: Array, *orders: int) -> float:
            along_y = make_interp_spline(self.x[inside], nodal[inside], degree)(state[0], orders[0])
            return float(make_interp_spline(self.y, along_y)(state[1], orders[1]) if len(state) > 1 else along_y[0])

        units = np.eye(len(state), dtype=int)
        knocks_in = self.option.barrier and self.option.barrier.knock == "in"
        if self.option.exercise == "american" and not (self.option.exercise_from or knocks_in):
            theta[values <= self._intrinsic(self.x)] = 0
        theta[~self.alive[:, 0]] = 0
        return {
            "value": np.array(read(values, 0, 0)),
            "theta": np.array(read(theta, 0, 0)),
            "delta": np.array([read(values, *unit) for unit in units]),
            "gamma": np.array([read(values, *2 * unit) for unit in units]),
        }

    def is_exercised(self) -> Array:
        """(x,), on the line of nodes nearest to the state."""
        column = np.argmin(np.abs(self.y - self.state[-1]))
        intrinsic = self._intrinsic(self.x)
        return ((self.values <= intrinsic) & (intrinsic > 0) & self.alive)[:, column]

    def _march(self, steps: int, fineness: int, breakpoints: Sequence[float]) -> Array:
        option, barrier, maturity = self.option, self.option.barrier, self.option.maturity
        dates = set() if isinstance(option.exercise, str) else set(option.exercise)
        dividends = [each for each in self.model.dividends if each.time <= maturity]
        watched = set(barrier.times or ()) if barrier else set()
        changes = [time for time in (*breakpoints, *terms.steps(barrier), option.exercise_from or 0) if time < maturity]
        times = {0.0, maturity, *dates, *(each.time for each in dividends), *watched, *changes}
        knocks_in = barrier and barrier.knock == "in"
        rebate = barrier.rebate if barrier else 0.0
        payoff = self._intrinsic(self.x) if terms.has_table(option) else np.maximum(self._intrinsic(self.x), 0)

        values = self._at_maturity()
        waiting = np.full(values.shape, rebate)
        for end, start in itertools.pairwise(sorted(times, reverse=True)):
            is_american = option.exercise == "american" and start >= (option.exercise_from or 0)
            at_barrier = np.maximum(payoff, rebate) if is_american else rebate
            lower, upper = terms.levels_until(barrier, end)
            inside = (np.sign(self.x - lower) + np.sign(upper - self.x))[:, None] / 2  # a half on a level
            self.alive = alive = (inside == 1) | bool(watched)
            is_held = np.ones_like(alive) if knocks_in else alive  # where the option with the right of exercise lives

            for dividend in (each for each in reversed(dividends) if each.time == end):
                dropped = np.maximum(dividend.drop(self.fine_x), 0)
                values, waiting = self._lifted(values, dropped), self._lifted(waiting, dropped)
                if barrier and not knocks_in and not watched:
                    survives = np.clip((dropped - lower) / self.fine_gap + 0.5, 0, 1)[:, None]
                    values = rebate + survives * (values - rebate)
                if is_american:
                    values = np.maximum(values, self._intrinsic(self.fine_x))
                values, waiting = _averaged(values), _averaged(waiting)
            if end in dates and (end < maturity or dividends):
                gain = self._intrinsic(self.fine_x) - self._lifted(values, self.fine_x)
                values = values + _averaged(np.maximum(gain, 0))
            if end in watched and knocks_in:
                waiting = values + inside * (waiting - values)
            elif end in watched:
                values = at_barrier + inside * (values - at_barrier)
            values = np.where(is_held, values, np.where(inside > 0, at_barrier, rebate))
            waiting = np.where(alive, waiting, values)
            floor = np.where(is_held, payoff, -np.inf)
            # A jump past the barrier leaves no moment to exercise at it, so half of that node has the rebate.
            lost = (inside == 0.5) * ~is_held * (rebate - at_barrier) / 2
            source = 0.0 if self.jumps is None else is_held * (self.jumps @ lost)

            count = fineness * max(math.ceil(steps * math.sqrt((end - start) / maturity)), _LEAST_STEPS)
            marks = end - (end - start) * np.linspace(0, 1, count + 1) ** 2
            push = np.zeros_like(values)
            for k, (later, earlier) in enumerate(itertools.pairwise(marks)):
                length, middle = later - earlier, (later + earlier) / 2
                if k == 0 or not self.model.constant_in_time:
                    generator = self._generator(middle, is_held)
                    before_hit = self._generator(middle, alive) if knocks_in else generator
                values = generator.step(values, length, length * (push + source), damps=k < 2)
                if is_american:
                    free = values - length * push
                    values = np.maximum(free, floor)
                    push = (values - free) / length
                if knocks_in:
                    waiting = before_hit.step(waiting, length, np.where(alive, 0, values - waiting), damps=k < 2)
            if is_american:  # for a barrier that was wider before
                values = np.where(is_held, values, at_barrier)
        return waiting if knocks_in else np.where(is_held | (inside > 0), values, rebate)

    def _generator(self, time: float, alive: Array) -> Generator:
        return Generator(self.grid, self.model, time, alive, self.jumps)

    def _intrinsic(self, x: Array, y: Array | None = None) -> Array:
        option, x, y = self.option, x[:, None], self.y if y is None else y
        if terms.has_table(option):
            return terms.from_table(option.payoff, x) + 0 * y
        if option.on == "basket":
            underlying = option.weights[0] * x + option.weights[1] * y
        else:
            underlying = {"spot": x + 0 * y, "max": np.maximum(x, y), "min": np.minimum(x, y)}[option.on]
        return (underlying - option.strike) * (1 if option.payoff.endswith("call") else -1)

    def _at_maturity(self) -> Array:
        if self.option.on != "spot":
            paid = np.maximum(self._intrinsic(self.fine_x, _subdivided(self.y)[0]), 0)
            return np.ascontiguousarray(_averaged(_averaged(paid).T).T)
        intrinsic = self._intrinsic(self.fine_x)
        if terms.has_table(self.option):
            return _averaged(intrinsic)
        if terms.is_digital(self.option):
            return _averaged(np.clip(intrinsic / self.fine_gap[:, None] + 0.5, 0, 1))
        return _averaged(np.maximum(intrinsic, 0))

    def _lifted(self, values: Array, at: Array) -> Array:
        return make_interp_spline(self.x, values)(np.clip(at, self.x[0], self.x[-1]))


def _subdivided(line: Array) -> tuple[Array, Array]:
    """The middles and the lengths of equal parts of a cell that is centred on each node."""
    gaps = np.gradient(line) / _PARTS
    gaps[[0, -1]] = 1e-300
    return (line[:, None] + gaps[:, None] * (np.arange(_PARTS) - (_PARTS - 1) / 2)).ravel(), np.repeat(gaps, _PARTS)


def _averaged(fine: Array) -> Array:
    return fine.reshape(-1, _PARTS, fine.shape[1]).mean(axis=1)


def jump_matrix(model: Any, x: Array) -> Array | None:
    """λ (E V(S J) - V(S)) for Merton's jumps, with V linear between the nodes and beyond them.

    That is V at the mean of S J, plus for each node the turn in its slope times the time value of a call struck there.
    """
    if not getattr(model, "jump_intensity", 0):
        return None
    means = x * math.exp(model.jump_mean + model.jump_volatility**2 / 2)
    cells = np.clip(np.searchsorted(x, means) - 1, 0, len(x) - 2)
    shares = ((means - x[cells]) / np.diff(x)[cells])[:, None]
    identity = np.eye(len(x))
    turns = np.diff(np.diff(identity, axis=0) / np.diff(x)[:, None], axis=0)
    forwards, strikes = np.maximum(means, 1e-300)[:, None], x[1:-1]
    time_values = references.black(np.where(forwards < strikes, 1, -1), forwards, strikes, model.jump_volatility)
    return model.jump_intensity * (
        (1 - shares) * identity[cells] + shares * identity[cells + 1] + time_values @ turns - identity
    )
