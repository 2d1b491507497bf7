"""Term structures of rates, yields, volatilities and barrier levels."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, warn
from rbffd.finance.market.dates import Calendar, as_times, has_dates, warn_of_serial_date

MAX_DATES = 5000
_SUSPECT_RATE = 1  # from here on, a rate was probably meant in percent
_SUSPECT_VOLATILITY = 5  # from here on, a volatility was probably meant in percent

RATE_KINDS = ("forward", "zero", "discount")
VOLATILITY_KINDS = ("forward", "implied")
_MOST_DISCOUNT_FACTOR = 5  # a larger one was meant in percent, and is refused
_LIKE_DISCOUNT_FACTOR = 0.6  # a curve of rates between this and 1 was probably meant as discount factors
_LIKE_RATE = 0.2  # a first discount factor under this was probably meant as a rate
_LONG_TERM = 10  # years, from which a discount factor may truly be that small
_END_OF_TODAY = 1e-13  # years; a time of 0 would make each value hold from its time
_ROUNDING = 1e-12  # of a total variance


@dataclass(frozen=True)
class Curve:
    """A term structure. **By default its values are forwards**: constant between the times, and the last for ever.

    times: increasing, in years from today, or dates.
    values: for forwards, `values[i]` holds until `times[i]`. If the first is the number 0, it holds from `times[i]`.
        With one value more than times, the times are the changes.
    kind: "forward". For a rate or a yield also "zero" (continuously compounded) or "discount", with log-linear discount
        factors and the last forward for ever. For a volatility also "implied", with a linear total variance, and the
        last implied volatility for ever.

    Called with a time, it gives the forward.
    """

    times: Sequence[Any]
    values: Sequence[float]
    kind: str = "forward"
    has_dates = False

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, (*RATE_KINDS, "implied"))
        values = np.atleast_1d(checks.numbers("values", self.values))
        if has_dates(self.times):
            checks.settle(self, times=as_times("times", self.times), has_dates=True)
        else:
            checks.settle(self, times=tuple(checks.increasing("times", self.times).tolist()))
            warn_of_serial_date("the first time of a curve", self.times[0])
        count = checks.integer("the number of times", len(self.times), 1, MAX_DATES)
        others = [] if self.kind != "forward" else [1, -1] if self.has_dates else [1 if self.times[0] else -1]
        if len(values) - count not in (0, *others):
            raise InputError(f"times has {count} entries and values {len(values)}; give one value for each time")
        checks.settle(self, values=tuple(values.tolist()))
        if self.kind != "forward" and self.times[-1] == 0:
            raise InputError(f"a curve of kind {self.kind!r} needs a time after today")
        if self.kind == "discount":
            for extreme in (min(self.values), max(self.values)):
                checks.number("a discount factor", extreme, 0, _MOST_DISCOUNT_FACTOR, above=True)
            if self.times[0] == 0 and self.values[0] != 1:
                raise InputError(f"the discount factor at time 0 is {self.values[0]:g}; it must be 1")

    @cached_property
    def changes(self) -> Sequence[float]:
        """The times at which the forward changes."""
        after_today = self.times[1:] if self.times[0] == 0 else self.times
        return after_today[: len(self.forwards) - 1]

    @cached_property
    def forwards(self) -> Sequence[float]:
        """The forward before each change, and after the last. It is 0 where a total variance falls (`falls_from`)."""
        if self.has_dates:
            raise InputError("this curve has dates, so it has no values until it is priced with today")
        if self.kind == "forward":
            return self.values
        times, totals = self._totals
        slopes = np.diff(totals) / np.diff(times)
        return (
            [*np.sqrt(np.maximum(slopes, 0)).tolist(), self.values[-1]] if self.kind == "implied" else slopes.tolist()
        )

    @cached_property
    def falls_from(self) -> float:
        """The first time after which an implied total variance falls, which is an arbitrage; or infinity."""
        if self.kind != "implied" or self.has_dates:
            return math.inf
        times, totals = self._totals
        return float(times[:-1][np.diff(totals) < -_ROUNDING * totals[1:]].min(initial=math.inf))

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The times from 0, and up to each the integral of the rate or of the variance."""
        times, values = np.array([self.times, self.values])[:, int(self.times[0] == 0) :]
        totals = -np.log(values) if self.kind == "discount" else times * values ** (1 + (self.kind == "implied"))
        return np.append(0.0, times), np.append(0.0, totals)

    def __call__(self, time: float) -> float:
        return self.forwards[bisect.bisect_right(self.changes, time)]

    def by_values(self, by_forwards: np.ndarray) -> np.ndarray:
        """Turn derivatives by the forwards (..., forwards) into derivatives by the values (..., values)."""
        if self.kind == "forward":
            return by_forwards
        times, skipped = self._totals[0], int(self.times[0] == 0)
        values, by_slopes = np.array(self.values[skipped:]), by_forwards[..., : len(times) - 1]
        if self.kind == "implied":
            by_slopes = by_slopes / (2 * np.array(self.forwards[:-1]))
        by_totals = -np.diff(by_slopes / np.diff(times), append=0.0)
        found = np.zeros((*by_forwards.shape[:-1], len(self.values)))
        totals_by_values = {"zero": times[1:], "implied": 2 * times[1:] * values}
        found[..., skipped:] = by_totals * (-1 / values if self.kind == "discount" else totals_by_values[self.kind])
        if self.kind == "implied":
            found[..., -1] += by_forwards[..., -1]
        return found

    def implied(self, time: float) -> float:
        """Return the implied volatility from today to a later time, for a curve of kind "implied"."""
        time = min(time, self.times[-1])
        return math.sqrt(np.interp(time, *self._totals) / time)

    def in_years(self, name: str, calendar: Calendar) -> "Curve":
        """Return the curve with its times in years. A forward holds until its date, so past ones are dropped."""
        if not self.has_dates:
            return self
        times, values = self.times, self.values
        if self.kind == "forward":
            times = times[max(len(times) - len(values), 0) :]  # without the start of the first
            values = values[sum(map(calendar.is_past, times)) :] or values[-1:]
            times = [max(time, _END_OF_TODAY) for time in calendar.from_today(name, times)] or [_END_OF_TODAY]
        try:
            return Curve(calendar.all_from_today("it", times), values, self.kind)
        except InputError as problem:
            raise InputError(f"{name}: {problem}") from None


Parameter = float | Curve


def value_at(parameter: Parameter, time: Any) -> Any:
    """Return the value of a number or a curve at one time, or at an array of times."""
    if not isinstance(parameter, Curve):
        return parameter
    if not isinstance(time, np.ndarray):
        return parameter(time)
    distinct, positions = np.unique(time, return_inverse=True)
    return np.array([parameter(each) for each in distinct.tolist()])[positions]


def moved(parameter: Parameter, shift: float) -> Parameter:
    """Return a parameter after a parallel shift of its forwards and zero rates, or of its implied volatilities."""
    if not isinstance(parameter, Curve):
        return parameter + shift
    values = np.array(parameter.values)
    values = values * np.exp(-shift * np.array(parameter.times)) if parameter.kind == "discount" else values + shift
    curve = Curve(parameter.times, values.tolist(), parameter.kind)
    if curve.falls_from < parameter.falls_from:
        raise InputError(
            f"greeks: the implied total variance is so flat after t = {curve.falls_from:g} that a shift makes it fall"
        )
    return curve


def curve_or_number(name: str, given: Any, kinds: Sequence[str]) -> Any:
    """Return a table as a `Curve` of one of these kinds, and anything else as it is."""
    if not isinstance(given, Curve | Mapping):
        return given
    try:
        curve = checks.record("a curve", Curve, given)
        checks.choice("kind", curve.kind, kinds)
    except InputError as problem:
        raise InputError(f"{name}: {problem}") from None
    return curve


def checked_rate(name: str, given: Any) -> Parameter:
    """Return a rate or a yield as a number or a curve, and warn if it seems to be in other units."""
    rate, largest = _parameter(name, given, RATE_KINDS, -np.inf)
    if isinstance(rate, Curve) and rate.kind == "discount":
        if rate.values[0] < _LIKE_RATE and (rate.has_dates or rate.times[0] < _LONG_TERM):
            _warn_of_units(f"{name} has the discount factor {rate.values[0]:g}, which looks like a rate")
    elif isinstance(rate, Curve) and _LIKE_DISCOUNT_FACTOR < min(rate.values) <= largest <= 1:
        _warn_of_units(f"{name} is a curve of rates of up to {largest:.0%}; for discount factors, give kind='discount'")
    elif abs(largest) >= _SUSPECT_RATE:
        _warn_of_units(_as_percentage(name, largest))
    return rate


def checked_volatility(given: Any, *, is_lognormal: bool = True) -> Parameter:
    """Return a volatility as a number or a curve, and warn if a lognormal one seems to be in percent."""
    volatility, largest = _parameter("volatility", given, VOLATILITY_KINDS, 0)
    if is_lognormal and largest >= _SUSPECT_VOLATILITY:
        _warn_of_units(_as_percentage("volatility", largest))
    return volatility


def _parameter(name: str, given: Any, kinds: Sequence[str], least: float) -> tuple[Parameter, float]:
    """Return a checked number or curve, and its value of the largest size."""
    if type(given) is float:
        return checks.number(name, given, least), given
    given = curve_or_number(name, given, kinds)
    values = given.values if isinstance(given, Curve) else [given]
    largest = max((checks.number(name, value, least) for value in values), key=abs)
    return (given if isinstance(given, Curve) else float(given)), largest


def _as_percentage(name: str, value: float) -> str:
    return f"{name} is {value:g}, which means {100 * value:g}%; {value:g}% is written {value / 100:g}"


def _warn_of_units(message: str) -> None:
    warn(message, stacklevel=6)
