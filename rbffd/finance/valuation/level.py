"""A valuation that is solved at one level of refinement, and read by the names of the Greeks."""

import numpy as np

from nodegen.nodes import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.results import sensitivities
from rbffd.finance.results.sensitivities import Shift
from rbffd.finance.results.value_function import Greeks, ValueFunction
from rbffd.finance.valuation.base import Valuation


class Level:
    """shifts: by the name of each Greek that moves a parameter. Its solves are made when they are first read."""

    def __init__(
        self, valuation: Valuation, model: Model, level: float, shifts: dict[str, list[Shift]], watch: Stopwatch
    ) -> None:
        self.valuation = valuation
        self.model = model
        self.level = level
        self.shifts = shifts
        self.function = valuation.solve(model, level, watch)
        self._moved: dict[tuple[Shift, int], ValueFunction] = {}
        self._latest: tuple[Array, Greeks] | None = None

    def read(self, name: str, states: Array) -> Array:
        """(n, ...) at states (n, factors). The last axis of what is by asset, or by entry, is there even for one."""
        if name == "value":
            return self.function.values(states)
        if name in self.shifts:
            return np.column_stack([self._slope(shift, states) for shift in self.shifts[name]])
        greeks, spots = self.greeks(states), slice(asset_count(self.model))
        if name in sensitivities.ALWAYS:
            gamma = np.einsum("nii->ni", greeks.hessian)[:, spots]
            return {
                "delta": greeks.delta[:, spots],
                "gamma": gamma,
                "cross_gamma": greeks.hessian,
                "theta": greeks.theta,
            }[name]
        factor = sensitivities.factor_of(self.model, name)
        assert factor is not None
        if name == "vega" and self.model.factors[factor].name == "variance":  # by its root
            return 2 * np.sqrt(states[:, [factor]]) * greeks.delta[:, [factor]]
        return greeks.delta[:, [factor]]

    def greeks(self, states: Array) -> Greeks:
        if self._latest is None or self._latest[0] is not states:
            self._latest = states, self.function.greeks(states)
        return self._latest[1]

    def _slope(self, shift: Shift, states: Array) -> Array:
        """The shift shrinks with the spacing, so that comparing levels measures its error too."""
        step = shift.size * self.valuation.shift_share / self.level
        for sign in (1, -1):
            if (shift, sign) not in self._moved:
                moved = self.model.shifted(shift.parameter, sign * step, shift.entry)
                moved = checks.amended(moved, breakpoints=self.model.breakpoints)
                self._moved[shift, sign] = self.valuation.solve(moved, self.level, Stopwatch())
        return (self._moved[shift, 1].values(states) - self._moved[shift, -1].values(states)) / (2 * step)
