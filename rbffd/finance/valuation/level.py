"""A valuation that is solved at one level of refinement, and read by the names of the Greeks."""

from collections.abc import Callable

import numpy as np

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd._support.timing import Stopwatch
from rbffd.finance.models.base import Model, asset_count
from rbffd.finance.plan.shifts import difference_weights
from rbffd.finance.results import sensitivities
from rbffd.finance.results.sensitivities import Shift
from rbffd.finance.valuation.base import Valuation
from rbffd.finance.valuation.value_function import Greeks, ValueFunction

_POINTS_AT_ONCE = 4000  # which bounds the memory of their stencils


class Level:
    """The solves at one level.

    shifts: by the name of each Greek that moves a parameter. Their solves are made when they are first read.
    """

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
        """Return the value or a Greek (n, ...) at states (n, factors). An axis of assets or entries is kept even for
        one.
        """
        if name == "value":
            return _in_chunks(self.function.values, states)
        if name in self.shifts:
            return np.column_stack([self._slope(shift, states) for shift in self.shifts[name]])
        greeks, spots = self.greeks(states), slice(asset_count(self.model))
        if name in sensitivities.ALWAYS:
            gamma = greeks.hessian.diagonal(0, 1, 2)[:, spots]
            return {
                "delta": greeks.delta[:, spots],
                "gamma": gamma,
                "cross_gamma": greeks.hessian,
                "theta": greeks.theta,
            }[name]
        factor = sensitivities.factor_of(self.model, name)
        assert factor is not None
        derivatives = greeks.delta[:, factor], greeks.hessian[:, 0, factor], greeks.hessian[:, factor, factor]
        return sensitivities.by_factor(name, self.model.factors[factor].name, states[:, factor], *derivatives)[:, None]

    def greeks(self, states: Array) -> Greeks:
        if self._latest is None or self._latest[0] is not states:
            chunks = [self.function.greeks(chunk) for chunk in _chunks(states)]
            joined = chunks[0] if len(chunks) == 1 else Greeks(*map(np.concatenate, zip(*chunks, strict=True)))
            self._latest = states, joined
        return self._latest[1]

    def _slope(self, shift: Shift, states: Array) -> Array:
        """Return a difference by a parameter. Its step shrinks with the spacing, so refinement sees its error."""
        step = shift.size * self.valuation.shift_share / self.level

        def values(steps: int) -> Array:
            if (key := (shift._replace(of="value"), steps)) not in self._moved:
                moved = checks.amended(shift.applied(self.model, steps * step), breakpoints=self.model.breakpoints)
                self._moved[key] = self.valuation.solve(moved, self.level, Stopwatch()) if steps else self.function
            function = self._moved[key]
            return _in_chunks(
                (lambda some: function.greeks(some).delta[:, 0]) if shift.of == "delta" else function.values, states
            )

        is_one_sided = 0 <= shift.value < step  # a model may mean nothing with a parameter under 0
        derivative = 2 if shift.of == "vega" else 1
        weights = difference_weights(derivative, 3, is_one_sided)
        return np.sum([weight * values(steps) for steps, weight in weights.items()], axis=0) / step**derivative


def _chunks(states: Array) -> list[Array]:
    return [states[start : start + _POINTS_AT_ONCE] for start in range(0, len(states), _POINTS_AT_ONCE)]


def _in_chunks(function: Callable[[Array], Array], states: Array) -> Array:
    if len(states) <= _POINTS_AT_ONCE:
        return function(states)
    return np.concatenate([function(chunk) for chunk in _chunks(states)])
