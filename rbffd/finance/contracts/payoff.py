"""The interface of a payoff, and the part of it that calls, puts and digitals share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from nodegen.arrays import Array
from rbffd.space.coordinates import LinearMix
from rbffd.space.smoothing import LevelFunction

# From a level function and a multiple of the usual width, the smoothed step (n,) where the level crosses 0.
SmoothedStep = Callable[[LevelFunction, float], Array]

_RATE_ROUNDING = 1e-13


class Numeraire(NamedTuple):
    """The value cash + weights · state. The pipeline solves for the price divided by it, which stays bounded."""

    cash: float
    weights: Array

    def __call__(self, states: Array) -> Array:
        return self.cash + states.dot(self.weights)


class Rights(Protocol):
    """What a payoff needs to know of the rights of exercise."""

    @property
    def obstacle_from(self) -> float: ...

    @property
    def is_early(self) -> bool: ...


class PayoffCoordinates(NamedTuple):
    """The coordinates in which the pipeline solves for a payoff: a mix of the log spots and the other factors.

    has_ridge: whether the price keeps a kink at all times, where the second coordinate is 0.
    """

    mix: LinearMix
    has_ridge: bool = False


class Payoff(ABC):
    """What an option pays, as a function (n,) of states (n, factors), in the price's units.

    depends_on: (factors,), whether it depends on each factor.
    has_jump: whether it is discontinuous.
    is_convex: whether it is convex in the spots.
    homogeneity: multiplying the spots and the strike by c multiplies the payoff by c to this power.
    kinked_axes: how many of its leading coordinates the kinks cross. With 1, they all lie squarely across the first.
    least: a lower bound on the price. The holder exercises only for more than this.
    is_plain: whether it is linear but for one kink or jump at a strike.
    needs_quadrature: whether its formula is unknown, so that it is smoothed by quadrature and not by `smoothed`.
    powers: the powers of the spot by which it outgrows its numeraire, as the spot falls and as it rises.
    """

    powers = (0.0, 0.0)
    least = 0.0
    is_plain = True
    needs_quadrature = False

    @property
    @abstractmethod
    def depends_on(self) -> Array: ...

    @property
    @abstractmethod
    def has_jump(self) -> bool: ...

    @property
    @abstractmethod
    def is_convex(self) -> bool: ...

    @property
    def homogeneity(self) -> int:
        return 1

    @property
    def kinked_axes(self) -> int:
        return 1

    @property
    def has_corners(self) -> bool:
        """Whether kinks meet, so that no one coordinate can follow them."""
        return self.kinked_axes > 1

    @abstractmethod
    def __call__(self, states: Array) -> Array: ...

    @abstractmethod
    def intrinsic(self, states: Array) -> Array:
        """Return the obstacle (n,): the payoff where that is positive, and no more than the payoff elsewhere."""

    @abstractmethod
    def slope(self, states: Array) -> Array:
        """Return the gradient (n, factors) of `intrinsic`."""

    def curvature(self, states: Array) -> Array | float:
        """Return the Hessian (n, factors, factors) of `intrinsic`."""
        return 0.0

    @abstractmethod
    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        """Return the payoff (n,), with each step function in its formula replaced by a smoothed one."""

    def smoothed_intrinsic(self, states: Array, step: SmoothedStep) -> Array:
        """Return `intrinsic` with its concave kinks smoothed. A convex kink is never exercised."""
        return self.intrinsic(states)

    @abstractmethod
    def numeraire(self) -> Numeraire:
        """Return a numeraire over which the payoff is bounded."""

    @abstractmethod
    def magnitude(self, states: Array) -> float:
        """Return the scale of prices near these states."""

    @abstractmethod
    def notional(self, states: Array) -> float:
        """Return the amount of which the default tolerance is a share."""

    @abstractmethod
    def coordinates(self, covariance: Array, exercise: Rights) -> PayoffCoordinates:
        """Return the coordinates that suit the kinks, given the state's covariance (factors, factors) at maturity.

        The first should grow into the money, so that policy iteration refactorises only the last rows.
        """

    def kink_spots(self) -> tuple[float, ...]:
        """Return the spots of the kinks and jumps on one asset. On several, the kink lies at a coordinate of 0."""
        return ()

    def surveyed(self, states: Array, deviation: Array) -> "Payoff":
        """Return the payoff with those kinks located that these states can reach, given their deviations (factors,)."""
        return self

    def waiting_never_loses(self, growths: Sequence[Sequence[float]], rates: Sequence[float]) -> bool:
        """Return whether early exercise can never pay, at these growths (k, factors) and short rates (k,)."""
        return False

    def exercise_yields(self, rate: float, dividend_yield: float) -> tuple[float, float]:
        """Return the yields that exercising earns and gives up, if the exercise boundary follows from them."""
        return 0.0, 0.0


@dataclass(eq=False)
class StrikePayoff(Payoff):
    """The payoff (sign (U - strike))⁺ on some underlying U; or if `is_digital`, 1 where that is positive.

    sign: 1 for a call, and -1 for a put.
    weights: (factors,), those of the spots in U, and 0 for the other factors.
    has_positive_spots: whether the model keeps the spots above 0.
    """

    sign: int
    strike: float
    is_digital: bool
    weights: Array
    assets: int
    has_positive_spots: bool

    @cached_property
    def depends_on(self) -> Array:
        return self.weights != 0

    @property
    def has_jump(self) -> bool:
        return self.is_digital

    @property
    def homogeneity(self) -> int:
        return 0 if self.is_digital else 1

    def __call__(self, states: Array) -> Array:
        intrinsic = self.intrinsic(states)
        return (intrinsic > 0).astype(float) if self.is_digital else np.maximum(intrinsic, 0)

    def numeraire(self) -> Numeraire:
        return self._numeraire

    @cached_property
    def _numeraire(self) -> Numeraire:
        """The assets and cash that the holder receives; or plain cash, if the payoff is bounded already."""
        received = np.maximum(self.sign * self.weights, 0)
        if self.is_digital or not self.has_positive_spots or not received.any():
            return Numeraire(1.0, 0 * received)
        return Numeraire(max(-self.sign * self.strike, 0.0), received)

    def magnitude(self, states: Array) -> float:
        if self.is_digital:
            return 1.0
        if not self.has_positive_spots:
            return max(abs(self.strike), np.abs(states @ self.weights).max() + 1.0)
        if states.size == 1:  # as for each option of a chain, where numpy would be slow
            held = self.sign * self.weights.item() * states.item()
            return max(abs(self.strike), max(-self.sign * self.strike, 0.0) + held) if held > 0 else abs(self.strike)
        numeraire = self.numeraire()
        return max(abs(self.strike), numeraire(states).max()) if numeraire.weights.any() else abs(self.strike)

    def notional(self, states: Array) -> float:
        if self.is_digital:
            return 1.0
        return abs(self.strike) or float(np.abs(states * self.weights).max()) or 1.0

    def waiting_never_loses(self, growths: Sequence[Sequence[float]], rates: Sequence[float]) -> bool:
        """Apply Jensen's inequality: waiting is better if each discounted asset and the strike drift the holder's way.

        A negative rate only enlarges whatever is paid later, so it is enough if that holds without discounting.
        """
        if not (self.is_convex and self.has_positive_spots):
            return False
        if self._drifts_favourably(growths, rates):
            return True
        return min(rates) < 0 and self._drifts_favourably(growths, [max(rate, 0.0) for rate in rates])

    def _drifts_favourably(self, growths: Sequence[Sequence[float]], rates: Sequence[float]) -> bool:
        weights = self.weights.tolist()
        for growth, rate in zip(growths, rates, strict=True):
            if not self.sign * rate * self.strike >= -_RATE_ROUNDING * abs(self.strike):
                return False
            for own, weight in zip(growth, weights, strict=True):
                if not self.sign * (own - rate) * weight >= -_RATE_ROUNDING * abs(weight):
                    return False
        return True

    def exercise_yields(self, rate: float, dividend_yield: float) -> tuple[float, float]:
        """A put earns interest on the strike and gives up the dividends. A call does the opposite."""
        return (dividend_yield, rate) if self.sign > 0 else (rate, dividend_yield)

    def _smoothed_on(self, weights: Array, states: Array, step: SmoothedStep, width: float) -> Array:
        """Return the smoothed payoff on U = weights · state."""
        in_the_money = self._above(self.sign * weights, self.sign * self.strike, step, width)
        if self.is_digital:
            return in_the_money
        return self.sign * (states @ weights - self.strike) * in_the_money

    def _above(self, weights: Array, threshold: float, step: SmoothedStep, width: float) -> Array:
        """Return the smoothed indicator of weights · state > threshold, using a level function of the log spots."""
        if not self.has_positive_spots:
            return step(lambda states: states @ weights - threshold, width)
        long, short = np.maximum(weights, 0), np.maximum(-weights, 0)
        credit = max(-threshold, 0) + 1e-300
        debit = max(threshold, 0) + 1e-300
        return step(lambda states: np.log(states.dot(long) + credit) - np.log(states.dot(short) + debit), width)
