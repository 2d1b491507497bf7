"""Refinement until two levels agree: the source of every error estimate.

Each level has closer nodes, more steps and a wider domain than the one before, and is read at the points asked for,
so the difference between levels covers space, time, truncation and evaluation.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nodegen.nodes import Array
from rbffd.errors import SolveError
from rbffd.finance.auto_frame import AutoFrame
from rbffd.finance.leg import Leg
from rbffd.finance.model import Model
from rbffd.finance.quotes import Surface
from rbffd.finance.valuation import Valuation
from rbffd.space import collocation
from rbffd.timing import Stopwatch

# The budget of one solve, by number of factors.
MAX_NODES = {1: 20_000, 2: 80_000, 3: 200_000}
MAX_NODE_STEPS = {1: 40_000_000, 2: 8_000_000, 3: 6_000_000}
MAX_DENSE_NODES = 2500

_ITERATION_SHARE = 0.1  # of the tolerance, set aside for Krylov iterations and rounding


@dataclass
class Ladder:
    """The surfaces solved so far, coarsest first, and why refinement stopped short, if it did."""

    valuation: Valuation
    tolerance: float
    levels: list[float] = field(default_factory=list)
    surfaces: list[Surface] = field(default_factory=list)
    trouble: str = ""

    @property
    def is_rough(self) -> bool:
        return any(leg.is_rough for leg in self.valuation.legs)

    def climb(self, model: Model, states: Array, watch: Stopwatch) -> Array:
        """Refine until the error estimate (n,), which is returned, is within the tolerance."""
        probes = self._probes(states)
        least_ratio, order = (1.5, 2.0) if self.is_rough else (1.3, 5.0)
        level, readings, failures = 1 / least_ratio if self.is_rough else 1.0, [], 0
        while not self._affordable(level * least_ratio) and level > 0.05:
            level /= least_ratio
        while True:
            try:
                surface = self.valuation.surface(model, level, watch)
            except SolveError as problem:
                failures, self.trouble = failures + 1, str(problem)
                if failures == 5 or not self._affordable(level * least_ratio):
                    if not self.surfaces:
                        raise
                    return np.full(len(states), np.inf)
                level *= least_ratio
                continue
            self.levels.append(level)
            self.surfaces.append(surface)
            readings.append(surface.values(probes))
            watch.lap("evaluate")
            error = self._estimate(readings, len(states))
            if error.max() <= self.tolerance:
                self.trouble = ""
                return error
            ratio = least_ratio
            if np.isfinite(error.max()):
                # The estimate is the error of the level before, so this level must itself come within the tolerance.
                latest = np.abs(readings[-1] - readings[-2]).max() / (self.levels[-1] / self.levels[-2]) ** order
                ratio = float(np.clip((latest / self.tolerance) ** (1 / order), least_ratio, 1.8))
            ratio = ratio if self._affordable(level * ratio) else least_ratio
            if not self._affordable(level * ratio) or self._is_at_rounding(error):
                self.trouble = "the budget of nodes and steps ran out (method.max_nodes raises it)"
                if self._is_at_rounding(error):
                    self.trouble = "rounding errors allow no less"
                return error
            level *= ratio

    def error(self, states: Array) -> Array:
        """The error estimate (n,) at other states."""
        probes = self._probes(states)
        return self._estimate([surface.values(probes) for surface in self.surfaces[-3:]], len(states))

    def _probes(self, states: Array) -> Array:
        """Where levels are compared: at these states, and then beside them."""
        return np.vstack([states, self.valuation.beside(states)])

    def _estimate(self, readings: list[Array], count: int) -> Array:
        """From the values at `count` states and at those beside them, on the last few levels."""
        if len(readings) < (3 if self.is_rough else 2) or not self._has_refined():
            return np.full(count, np.inf)
        # At one point two levels can agree by chance; at its neighbours as well, hardly.
        changes = np.abs(np.diff(readings[-3:], axis=0)).reshape(len(readings[-3:]) - 1, -1, count).max(axis=1)
        ratios = np.diff(np.log(self.levels[-3:]))
        order = 1.7 if self.is_rough else 3
        error = changes[-1] / min(math.expm1(order * ratios[-1]), 2)
        if len(changes) == 2:
            # Believe no faster fall than the method can deliver, and allow for a slower one.
            fastest = 3 if self.is_rough else 10
            error = np.maximum(error, changes[0] * math.exp(-fastest * ratios[0]) / math.expm1(fastest * ratios[1]))
            fall = changes[1].max() / max(changes[0].max(), 1e-300)
            error *= float(np.clip(fall / max(1 - fall, 0.1), 1, 2))
        return error + max(_ITERATION_SHARE * self.tolerance, self._rounding)

    def _has_refined(self) -> bool:
        """Under a tight budget two levels can share the least grid that holds a stencil, and agree for no reason."""
        coarse, fine = self.levels[-2:]
        return all((_frame(leg).intervals(fine) > _frame(leg).intervals(coarse)).all() for leg in self.valuation.legs)

    @property
    def _rounding(self) -> float:
        return 2e-13 * self.valuation.claim.magnitude(self.valuation.spots)

    def _is_at_rounding(self, error: Array) -> bool:
        return error.max() < 300 * self._rounding and len(self.levels) > 3

    def _affordable(self, level: float) -> bool:
        return all(_within_budget(leg, level) for leg in self.valuation.legs)


def _frame(leg: Leg) -> AutoFrame:
    assert isinstance(leg.frame, AutoFrame)
    return leg.frame


def _within_budget(leg: Leg, level: float) -> bool:
    size, nodes = _frame(leg).extent.size, _frame(leg).count(level)
    usual, work = MAX_NODES[size], MAX_NODE_STEPS[size]
    if leg.method.space == "global" or leg.model.jumps(np.inf) is not None:
        usual, work = MAX_DENSE_NODES, work // 20
    elif leg.method.space == "scattered" and size > 1:
        usual, work = usual // 3, work // 4
    allowed = leg.method.max_nodes or usual
    if leg.method.space == "global":
        allowed = min(allowed, collocation.MAX_NODES)
    return nodes <= allowed and nodes * (leg.steps(level) or 1) <= work * max(allowed / usual, 1)
