"""The base class of pricing models, and the functions that read their coefficients."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nodegen.arrays import Array
from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.market.curves import Curve, Parameter, checked_rate, moved, value_at
from rbffd.finance.market.dividends import Dividend, dividend_list

MAX_FACTORS = 3  # on one grid; `MultiBlackScholes` may have more, on its principal axes
_NEAR_ZERO = 1e-10  # where the coefficients of a nonnegative factor stand for their limits at 0


@dataclass(frozen=True)
class Factor:
    """One variable of a model's state.

    name: its keyword in `price`. The payoff is on the factors named "spot".
    range: "positive" (solved for in logarithms; absorbed if it reaches 0), "nonnegative" (it has no noise at 0, and
        no drift to below, as with a variance) or "real".
    """

    name: str
    range: str = "positive"

    def __post_init__(self) -> None:
        checks.choice("range", self.range, ("positive", "nonnegative", "real"))


class Model(ABC):
    """Risk-neutral dynamics dX = drift dt + noise, where the noise has covariance `covariance` dt.

    States are arrays (n, factors), spots first, and time is calendar time in years. A subclass needs `drift`,
    `covariance`, and either a `rate` or its own `discount`.

    factors: the variables of the state; by default one positive spot.
    dividends: discrete ones, in the order of time.
    breakpoints: times at which the coefficients jump or bend, which the steps then hit exactly.

    Three flags make pricing faster, and may be set only if they are true:

    constant_in_time: the coefficients change only where one of its `Curve` attributes does.
    scales: multiplying any spot by a number multiplies that spot's whole path by it, and changes nothing else.
    smooth: the coefficients have no kinks, in the state or in time.
    """

    rate: Parameter
    factors: Sequence[Factor] = (Factor("spot"),)
    dividends: Sequence[Dividend] = ()
    breakpoints: Sequence[float] = ()
    constant_in_time = False
    scales = False
    smooth = False
    _feature_width = math.inf  # the width, in log spot, of the narrowest bumps that the coefficients may have
    _not_parameters: tuple[str, ...] = ()  # public attributes that nothing is differentiated by

    @abstractmethod
    def drift(self, state: Array, time: float) -> ArrayLike:
        """Return the drift, as a list with a number or an array (n,) for each factor."""

    @abstractmethod
    def covariance(self, state: Array, time: float) -> ArrayLike:
        """Return the covariance, as a list of lists with a number or an array (n,) for each pair of factors."""

    def discount(self, state: Array, time: float) -> ArrayLike:
        """Return the short rate, as a number or an array (n,)."""
        return value_at(self.rate, time)

    def jumps(self, spacing: float) -> tuple[Array, Array] | None:
        """Return the jumps of the log spot as sizes (q,) and their yearly rates (q,), or None if there are none.

        spacing: the widest gap between two sizes that the quadrature should have.
        """
        return None

    def shifted(self, name: str, shift: float, asset: int = 0) -> "Model":
        """Return the model with a parameter moved by `shift`: "volatility" for vega, "rate" for rho, or any other.

        asset: which entry is moved, if the parameter is a tuple.
        """
        if not hasattr(self, name):
            raise InputError(f"greeks: {type(self).__name__} has no {name} to move; define its method `shifted`")
        old = getattr(self, name)
        if isinstance(old, tuple):
            return self._with(**{name: tuple(moved(each, shift * (k == asset)) for k, each in enumerate(old))})
        return self._with(**{name: moved(old, shift)})

    def _with(self, **values: Any) -> "Model":
        """Return a copy with other values, unchecked. A subclass renews here whatever it derives from them."""
        return checks.amended(self, **values)


@dataclass(frozen=True, kw_only=True)
class SingleAsset(Model):
    """The rate, the yield and the dividends that the built-in models of one asset share."""

    rate: Parameter
    dividend_yield: Parameter = 0.0
    dividends: Sequence[Dividend] = ()
    constant_in_time = smooth = True

    def __post_init__(self) -> None:
        rate, dividend_yield = checked_rate("rate", self.rate), checked_rate("dividend_yield", self.dividend_yield)
        checks.settle(self, rate=rate, dividend_yield=dividend_yield, dividends=dividend_list(self.dividends))

    def growth(self, time: Any) -> Any:
        return value_at(self.rate, time) - value_at(self.dividend_yield, time)

    def drift(self, state: Array, time: float) -> ArrayLike:
        return [self.growth(time) * state[:, 0]]


class GriddedVolatility(SingleAsset):
    """A local volatility that may be given by a table, `volatility`, with a row for each of `times`."""

    volatility: Any
    times: Any
    constant_in_time = False

    @property
    def has_table(self) -> bool:
        return not callable(self.volatility)

    @abstractmethod
    def with_entry_moved(self, entry: int, shift: float) -> Model:
        """Return the model with one entry of the table moved. Entries are counted row by row."""

    @abstractmethod
    def by_entries(self, times: Array, spots: Array, by_log_volatility: Array) -> Array:
        """Return the derivatives (points, entries) by the table, from those (points, times, spots) by log σ."""


def asset_count(model: Model) -> int:
    return [factor.name for factor in model.factors].count("spot")


def has_positive_spots(model: Model) -> bool:
    return model.factors[0].range == "positive"


def has_jumps(model: Model) -> bool:
    return model.jumps(np.inf) is not None


def curves_of(model: Model) -> list[Curve]:
    curves = []
    for value in vars(model).values():
        if type(value) is float or value is model.dividends:
            continue
        if isinstance(value, Curve):
            curves.append(value)
        elif isinstance(value, tuple):
            curves += [each for each in value if isinstance(each, Curve)]
    return curves


def curve_times(model: Model, maturity: float) -> list[float]:
    """Return in order today, the times at which the model has a breakpoint or a curve changes, and maturity."""
    changes = [*map(float, model.breakpoints)]
    for curve in curves_of(model):
        changes += curve.changes
    return [0.0, *sorted({time for time in changes if 0 < time < maturity}), maturity] if changes else [0.0, maturity]


class Coefficients(NamedTuple):
    """The drift (factors, n), the covariance (factors, factors, n) and the short rate (n,)."""

    drift: Array
    covariance: Array
    rate: Array


def coefficients(model: Model, state: Array, time: Any) -> Coefficients:
    """Return a model's coefficients at states (n, factors) and a calendar time, after checking them."""
    count, size = state.shape
    table = np.empty((size * (size + 1) + 1, count))
    given: list[Any] = [model.drift(state, time), model.covariance(state, time), model.discount(state, time)]
    try:
        rows = [given[0], *given[1]]
        if list(map(len, rows)) != [size] * (size + 1):
            raise ValueError
        for k, entry in enumerate(itertools.chain(*rows, given[2:])):
            table[k] = entry
    except (TypeError, ValueError):
        raise InputError(
            f"model: {type(model).__name__} has {size} factors, so drift must return a list of {size} entries and "
            f"covariance {size} lists of {size}, each entry a number or an array (n,)"
        ) from None
    if not math.isfinite(np.add.reduce(table, axis=None)):
        first = np.argmin(np.isfinite(table).all(axis=0))
        where = f"the state {state[first]}, time {np.broadcast_to(time, count)[first]:g}"
        raise InputError(f"model: the drift, covariance or rate is not finite at {where}")
    return Coefficients(table[:size], table[size:-1].reshape(size, size, count), table[-1])


def coefficients_over(model: Model, states: Array, times: Array) -> Coefficients:
    """Return a model's coefficients at n states for each of k times in turn, in k n columns."""
    if len(times) == 1:
        return coefficients(model, states, float(times[0]))
    if vars(type(model)).get("_takes_a_time_for_each_state"):  # which a user's subclass does not inherit
        return coefficients(model, np.tile(states, (len(times), 1)), np.repeat(times, len(states)))
    each = [coefficients(model, states, time) for time in times.tolist()]
    return Coefficients(*(np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True)))


def violates_feller(model: Model, state: Array) -> bool:
    """Return whether a nonnegative factor v can reach 0, as it can if drift < covariance / 2v there."""
    for axis, factor in enumerate(model.factors):
        if factor.range == "nonnegative":
            near_zero = np.where(np.arange(len(state)) == axis, _NEAR_ZERO, state)
            drift, covariance, _ = coefficients(model, near_zero[None], 0.0)
            if drift[axis, 0] < covariance[axis, axis, 0] / (2 * _NEAR_ZERO):
                return True
    return False
