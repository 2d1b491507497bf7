"""Term structures."""

import bisect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import AccuracyWarning, InputError

MAX_DATES = 5000
# From these on, a number was probably meant as a percentage.
SUSPECT_RATE = 1
SUSPECT_VOLATILITY = 5


@dataclass(frozen=True)
class Curve:
    """A piecewise-constant function of calendar time in years; the last value holds for ever.

    times: increasing, in years from today.
    values: `values[i]` holds until `times[i]`. If the first time is 0, `values[i]` holds from `times[i]` instead.
        With one value more than times, the times are the changes.
    """

    times: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        times, values = checks.increasing("times", self.times), np.atleast_1d(checks.numbers("values", self.values))
        checks.number("the number of times", len(times), most=MAX_DATES)
        if len(values) not in (len(times), len(times) + (1 if times[0] else -1)):
            raise InputError(f"times has {len(times)} entries and values {len(values)}; give one value for each time")
        checks.settle(self, times=tuple(times.tolist()), values=tuple(values.tolist()))

    @cached_property
    def changes(self) -> Sequence[float]:
        """The times at which the value changes."""
        after_today = self.times[1:] if self.times[0] == 0 else self.times
        return after_today[: len(self.values) - 1]

    def __call__(self, time: float) -> float:
        return self.values[bisect.bisect_right(self.changes, time)]


Parameter = float | Curve


def value_at(parameter: Parameter, time: Any) -> Any:
    """At one time, or at an array of them."""
    if not isinstance(parameter, Curve):
        return parameter
    if not isinstance(time, np.ndarray):
        return parameter(time)
    distinct, positions = np.unique(time, return_inverse=True)
    return np.array([parameter(each) for each in distinct.tolist()])[positions]


def moved(parameter: Parameter, shift: float) -> Parameter:
    """A parallel shift."""
    if isinstance(parameter, Curve):
        return Curve(parameter.times, [value + shift for value in parameter.values])
    return parameter + shift


def parameter(name: str, given: Any, least: float = -np.inf, *, suspect: float = np.inf) -> Parameter:
    """A checked number or curve. From `suspect` on, it was probably meant as a percentage."""
    if isinstance(given, Curve | Mapping):
        try:
            given = checks.record("a curve", Curve, given)
        except InputError as problem:
            raise InputError(f"{name}: {problem}") from None
    values = given.values if isinstance(given, Curve) else [given]
    largest = max((checks.number(name, value, least) for value in values), key=abs)
    if abs(largest) >= suspect:
        message = f"{name} is {largest:g}, which means {100 * largest:g}%; {largest:g}% is written {largest / 100:g}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return given if isinstance(given, Curve) else float(given)
