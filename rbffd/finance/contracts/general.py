"""Payoffs without a strike: a table that is linear between its points, and any function of the spots."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError
from rbffd.finance.contracts.kinks import kinks_of
from rbffd.finance.contracts.option import PayoffTable
from rbffd.finance.contracts.payoff import Numeraire, Payoff, PayoffCoordinates, Rights, SmoothedStep
from rbffd.finance.contracts.rainbow import principal_axes
from rbffd.space.coordinates import LinearMix

_AROUND = np.geomspace(0.5, 2, 15)  # times the spots: where the size of a payoff is taken
_AT_THE_JUMP = 1e-11  # of its spot: a node that was placed on it may miss it by rounding
_SLOPE_NUDGE, _CURVATURE_NUDGE = 1e-7, 1e-4  # of a spot
_STRAIGHT = 1e-12  # of the steepest slope

# Acceptance: the survey reaches this many deviations, and in a logarithm at least so far, for jumps and fat tails.
_SURVEYED_DEVIATIONS, _LEAST_SURVEYED = 15, 5.0
_MOST_SURVEYED = 30.0
_DEVIATIONS_OF_GROWTH, _LEAST_DEVIATION_OF_GROWTH = 8, 0.3


@dataclass(frozen=True, eq=False)
class General(Payoff):
    """A payoff that is given by its values. Its `scale` is a typical spot, once it has been surveyed."""

    factors: int
    assets: int
    has_positive_spots: bool
    scale: float
    is_plain = False

    @abstractmethod
    def of_spots(self, spots: Array) -> Array:
        """Return the payoff (n,) at spots (n, assets)."""

    def __call__(self, states: Array) -> Array:
        return self.of_spots(states[:, : self.assets])

    def intrinsic(self, states: Array) -> Array:
        return self(states)

    @cached_property
    def depends_on(self) -> Array:
        return np.arange(self.factors) < self.assets

    @property
    def is_convex(self) -> bool:
        return False

    @property
    def kinked_axes(self) -> int:
        return self.factors if self.assets > 1 else 1

    def slope(self, states: Array) -> Array:
        return self._differenced(self, states, _SLOPE_NUDGE)

    def numeraire(self) -> Numeraire:
        """Return cash plus the spots, over which any linear growth is bounded."""
        return (
            Numeraire(self.scale, 1.0 * self.depends_on)
            if self.has_positive_spots
            else Numeraire(1.0, np.zeros(self.factors))
        )

    def magnitude(self, states: Array) -> float:
        """Return the most that is paid from half to twice each spot; or if that is nothing, the most at a kink."""
        outermost = states[[*states.argmin(axis=0), *states.argmax(axis=0)], : self.assets]
        moves = np.vstack([np.eye(self.assets), np.ones(self.assets)])
        around = (outermost[:, None, None] * _AROUND[:, None] ** moves[:, None]).reshape(-1, self.assets)
        size = np.abs(self.of_spots(around)).max()
        if kinks := self.kink_spots():
            paid = np.abs(self.of_spots(np.array(kinks)[:, None]))
            is_near = (around.min() <= np.array(kinks)) & (np.array(kinks) <= around.max())
            size = max(size, paid[is_near].max(initial=0)) or paid.max()
        return float(size) or 1.0

    def notional(self, states: Array) -> float:
        return self.magnitude(states)

    def coordinates(self, covariance: Array, exercise: Rights) -> PayoffCoordinates:
        if self.assets == 1:
            return PayoffCoordinates(LinearMix(np.eye(self.factors)))
        return principal_axes(covariance, self.assets, 1, is_turned=True)

    def surveyed(self, states: Array, deviation: Array) -> Payoff:
        return replace(self, scale=float(np.abs(states[:, : self.assets]).sum(axis=1).mean()) or 1.0)

    def _differenced(self, function: Callable[[Array], Array], states: Array, share: float) -> Array:
        """Return the derivatives (n, ..., factors) of a function by the spots, by central differences."""
        slopes = np.zeros((*function(states).shape, self.factors))
        for asset in range(self.assets):
            nudge = np.zeros_like(states)
            nudge[:, asset] = share * np.where(states[:, asset] == 0, self.scale, states[:, asset])
            slopes[..., asset] = ((function(states + nudge) - function(states - nudge)).T / (2 * nudge[:, asset])).T
        return slopes


class Polyline:
    """A `PayoffTable` as a function of one array. At a jump it takes the larger value.

    breaks: (k,), where it has a kink or a jump; with the `jumps` (k,) in its value there, and the `turns` in its slope.
    """

    def __init__(self, table: PayoffTable) -> None:
        spots, values = np.array(table.spots), np.array(table.values)
        self.spots, first = np.unique(spots, return_index=True)
        self.left, self.right = values[first], values[np.append(first[1:], len(spots)) - 1]
        between = (self.left[1:] - self.right[:-1]) / np.diff(self.spots)
        # Beyond a jump at an end there is no slope to continue.
        ends = [between[k] if self.left[k] == self.right[k] else 0.0 for k in (0, -1)]
        self.slopes = np.array([ends[0], *between, ends[1]])
        jumps, turns = self.right - self.left, np.diff(self.slopes)
        is_break = (jumps != 0) | (np.abs(turns) > _STRAIGHT * np.abs(self.slopes).max())
        self.breaks, self.jumps, self.turns = self.spots[is_break], jumps[is_break], turns[is_break]

    def __call__(self, at: Array) -> Array:
        values = self.from_the_right(at)
        for spot in self.breaks[self.jumps != 0].tolist():
            k = np.searchsorted(self.spots, spot)
            values[np.abs(at - spot) <= _AT_THE_JUMP * abs(spot)] = max(self.left[k], self.right[k])
        return values

    def from_the_right(self, at: Array) -> Array:
        piece = np.searchsorted(self.spots, at, side="right")
        starts, values = np.append(self.spots[0], self.spots), np.append(self.left[0], self.right)
        return values[piece] + self.slopes[piece] * (at - starts[piece])


@dataclass(frozen=True, eq=False)
class Tabulated(General):
    """A payoff that is a table of the one spot."""

    line: Polyline

    def of_spots(self, spots: Array) -> Array:
        return self.line(spots[:, 0])

    @property
    def has_jump(self) -> bool:
        return bool(self.line.jumps.any())

    @cached_property
    def least(self) -> float:  # type: ignore[override]
        line = self.line
        at_left_end = line(np.zeros(1))[0] if self.has_positive_spots else -line.slopes[0]
        return 0.0 if min(*line.left, *line.right, at_left_end, line.slopes[-1]) >= 0 else -np.inf

    def kink_spots(self) -> tuple[float, ...]:
        return tuple(spot for spot in self.line.breaks.tolist() if spot > 0 or not self.has_positive_spots)

    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        """Return the table, in which each break adds (jump + turn (S - spot)) times a smoothed step."""
        spots, line = states[:, 0], self.line
        paid = line.from_the_right(spots)
        for spot, jump, turn in zip(line.breaks, line.jumps, line.turns, strict=True):
            if spot > 0 or not self.has_positive_spots:
                smoothed = step(lambda at, spot=spot: self._distance(at[:, 0], spot), 1.0)  # type: ignore[misc]
                paid += (jump + turn * (spots - spot)) * (smoothed - (spots >= spot))
        return paid

    def _distance(self, spots: Array, spot: float) -> Array:
        return np.log(spots / spot + 1e-300) if self.has_positive_spots else spots - spot


@dataclass(frozen=True, eq=False)
class Function(General):
    """A payoff that is any function of the spots. On one asset, `surveyed` locates its `kinks`."""

    function: Callable[..., Any]
    kinks: tuple[float, ...] = ()
    least: float = -np.inf
    powers: tuple[float, float] = (0.0, 0.0)
    needs_quadrature = True

    def of_spots(self, spots: Array) -> Array:
        values = self._unchecked(spots)
        if self.kinks:  # as a table does, it takes the larger value at a jump
            kinks = np.array(self.kinks)
            nearest = kinks[np.searchsorted((kinks[1:] + kinks[:-1]) / 2, spots[:, 0])]
            reach = _AT_THE_JUMP * np.maximum(np.abs(nearest), self.scale)
            if (is_on := np.abs(spots[:, 0] - nearest) <= reach).any():
                sides = [self._unchecked((nearest + side * reach)[is_on, None]) for side in (-1, 1)]
                values[is_on] = np.maximum(*sides)
        if not np.isfinite(values).all():
            first = np.argmin(np.isfinite(values))
            raise InputError(f"payoff is {values[first]} at the spot {spots[first]}; it must be finite")
        return values

    @property
    def has_jump(self) -> bool:
        return True  # for all that is known

    def kink_spots(self) -> tuple[float, ...]:
        return self.kinks

    def curvature(self, states: Array) -> Array:
        return self._differenced(lambda at: self._differenced(self, at, _CURVATURE_NUDGE), states, _CURVATURE_NUDGE)

    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        return self(states)

    def surveyed(self, states: Array, deviation: Array) -> Payoff:
        scaled: Any = super().surveyed(states, deviation)
        if self.assets > 1:
            return scaled
        spots, width = states[:, 0], deviation[0]
        reach = _SURVEYED_DEVIATIONS * width
        if self.has_positive_spots:
            spots, width = np.log(spots), width / spots[0]
            reach = np.clip(_SURVEYED_DEVIATIONS * width, _LEAST_SURVEYED, _MOST_SURVEYED)
        centre, half = (spots.max() + spots.min()) / 2, np.ptp(spots) / 2
        end = np.arcsinh((half + reach) / (half + width))

        def spot_at(share: Array) -> Array:
            position = centre + (half + width) * np.sinh(end * share)
            return np.exp(position) if self.has_positive_spots else position

        found, least = kinks_of(lambda share: self._unchecked(spot_at(share)[:, None]), self.magnitude(states))
        scaled = replace(scaled, kinks=tuple(spot_at(found).tolist()), least=0.0 if least >= 0 else -np.inf)
        return replace(scaled, powers=scaled._powers(states, width)) if self.has_positive_spots else scaled

    def _powers(self, states: Array, deviation: float) -> tuple[float, float]:
        """Return the payoff's powers of growth, measured over some deviations from today's log spots."""
        distance = _DEVIATIONS_OF_GROWTH * max(deviation, _LEAST_DEVIATION_OF_GROWTH)
        far = np.array([states[:, 0].min() * np.exp(-distance), states[:, 0].max() * np.exp(distance)])
        sizes = np.abs(self._unchecked(far[:, None])) / self.magnitude(states)
        down, up = np.log(np.fmax(sizes, 1)).clip(max=_MOST_SURVEYED) / distance
        return float(down), max(float(up) - 1, 0.0)

    @cached_property
    def _takes_one_array(self) -> bool:
        """Whether several spots are to be given as one array (n, assets)."""
        try:
            inspect.signature(self.function).bind(*range(self.assets))
        except TypeError:
            return True
        except ValueError:  # it has no signature
            pass
        return False

    def _unchecked(self, spots: Array) -> Array:
        arguments = [spots.copy()] if self._takes_one_array else spots.T.copy()
        with np.errstate(all="ignore"):
            try:
                try:
                    values = self.function(*arguments)
                except (TypeError, ValueError):  # as from `max` or `if`, in a function of single numbers
                    values = [self.function(*each) for each in zip(*arguments, strict=True)]
                if values is None:
                    raise ValueError("it returned None")
                if np.ndim(values) == 0 and len(spots) > 1:  # which is right only for a constant
                    ends = [self.function(*(each[[k]] for each in arguments)) for k in (0, -1)]
                    if not np.array_equal(ends, [values, values], equal_nan=True):
                        raise ValueError("it gave one number for many spots, as np.max does; use np.maximum")
                return np.broadcast_to(np.asarray(values).astype(float, casting="same_kind"), len(spots)).copy()
            except (TypeError, ValueError, IndexError, ArithmeticError) as problem:
                raise InputError(
                    f"payoff must take an array of spots (n,) for each of {self.assets} assets, and give an array "
                    f"(n,). It failed with: {problem}"
                ) from problem


@dataclass(frozen=True, eq=False)
class Nothing(General):
    """A payoff of zero, for a note whose observations make all its payments. Its `scale` is their size."""

    least = -np.inf

    def of_spots(self, spots: Array) -> Array:
        return np.zeros(len(spots))

    @property
    def has_jump(self) -> bool:
        return True

    def smoothed(self, states: Array, step: SmoothedStep) -> Array:
        return self(states)

    def magnitude(self, states: Array) -> float:
        return self.scale
