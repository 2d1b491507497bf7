"""Lognormal jumps, to be mixed into a model of one asset."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.finance.models.base import SingleAsset

# These bear on acceptance, since refinement does not see them.
_DEVIATIONS = 7.0  # derived: the normal law has 1e-12 of its mass beyond
_MIN_SIZES = 23  # derived: the trapezoidal rule on so many points has the normal law's moments to rounding
_MAX_SIZES = 2_000_000  # it bounds the memory


@dataclass(frozen=True, kw_only=True)
class NormalJumps(SingleAsset):
    """A mixin that adds jumps whose logarithms are normal, and takes their mean growth out of the drift."""

    jump_intensity: float
    jump_mean: float
    jump_volatility: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("jump_intensity", self.jump_intensity, 0)
        checks.number("jump_mean", self.jump_mean, -10, 10)
        checks.number("jump_volatility", self.jump_volatility, 0, 2)

    def drift(self, state: Array, time: float) -> ArrayLike:
        compensator = self.jump_intensity * math.expm1(self.jump_mean + self.jump_volatility**2 / 2)
        drift: Any = super().drift(state, time)
        return [drift[0] - compensator * state[:, 0], *drift[1:]]

    def jumps(self, spacing: float) -> tuple[Array, Array] | None:
        if self.jump_intensity == 0:
            return None
        count = min(max(2 * _DEVIATIONS * self.jump_volatility / spacing, _MIN_SIZES), _MAX_SIZES)
        deviations = np.linspace(-_DEVIATIONS, _DEVIATIONS + self.jump_volatility, int(count))
        density = np.exp(-(deviations**2) / 2)
        return self.jump_mean + self.jump_volatility * deviations, self.jump_intensity * density / density.sum()
