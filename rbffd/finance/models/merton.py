"""Merton's jump diffusion."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nodegen.nodes import Array
from rbffd import checks
from rbffd.finance.models.black_scholes import BlackScholes

_DEVIATIONS, _MAX_SIZES = 7.0, 601


@dataclass(frozen=True, kw_only=True)
class Merton(BlackScholes):
    """Black-Scholes with `jump_intensity` jumps a year, their logarithms normal (`jump_mean`, `jump_volatility`)."""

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
        return [(self.growth(time) - compensator) * state[:, 0]]

    def jumps(self, spacing: float) -> tuple[Array, Array] | None:
        if self.jump_intensity == 0:
            return None
        count = np.clip(2 * _DEVIATIONS * self.jump_volatility / spacing, 23, _MAX_SIZES)
        deviations = np.linspace(-_DEVIATIONS, _DEVIATIONS + self.jump_volatility, int(count))
        density = np.exp(-(deviations**2) / 2)
        return self.jump_mean + self.jump_volatility * deviations, self.jump_intensity * density / density.sum()
