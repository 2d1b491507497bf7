"""Term structures and dividends."""

import bisect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

import numpy as np

from rbffd import checks
from rbffd.errors import AccuracyWarning, InputError, brief, unknown

MAX_DATES = 5000
Record = TypeVar("Record")


def record(name: str, kind: type[Record], given: Any) -> Record:
    """A dataclass as it is, or made from a table of its fields."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{name} is {brief(given)}; it must be a table of keys and values")
    known = {field.name: field for field in fields(kind) if field.init}  # type: ignore[arg-type]
    for key in given:
        if key not in known:
            raise unknown(f"key in {name}", key, known)
    if missing := [key for key, field in known.items() if field.default is MISSING and key not in given]:
        raise InputError(f"{name} lacks {', '.join(missing)}")
    return kind(**given)


@dataclass(frozen=True)
class Curve:
    """A piecewise-constant function of calendar time in years; the last value holds for ever.

    `values[i]` holds until `times[i]`. If the first time is 0, `values[i]` holds from `times[i]` instead.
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

    @property
    def changes(self) -> Sequence[float]:
        return self.times[self.times[0] == 0 :][: len(self.values) - 1]

    def __call__(self, time: float) -> float:
        return self.values[bisect.bisect_right(self.changes, time)]


Parameter = float | Curve


def value_at(parameter: Parameter, time: float) -> float:
    return parameter(time) if isinstance(parameter, Curve) else parameter


def moved(parameter: Parameter, shift: float) -> Parameter:
    """A parallel shift."""
    if isinstance(parameter, Curve):
        return Curve(parameter.times, [value + shift for value in parameter.values])
    return parameter + shift


def parameter(name: str, given: Any, least: float = -np.inf, *, suspect: float = np.inf) -> Parameter:
    """A checked number or curve. From `suspect` on, it was probably meant as a percentage."""
    if isinstance(given, Curve | Mapping):
        try:
            given = record("a curve", Curve, given)
        except InputError as problem:
            raise InputError(f"{name}: {problem}") from None
    values = given.values if isinstance(given, Curve) else [given]
    largest = max((checks.number(name, value, least) for value in values), key=abs)
    if abs(largest) >= suspect:
        message = f"{name} is {largest:g}, which means {100 * largest:g}%; {largest:g}% is written {largest / 100:g}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return given if isinstance(given, Curve) else float(given)


@dataclass(frozen=True, kw_only=True)
class Dividend:
    """At `time` the spot drops by `cash`, but not below 0, or by a `proportion` of itself."""

    time: float
    cash: float | None = None
    proportion: float | None = None

    def __post_init__(self) -> None:
        checks.number("time of a dividend", self.time, 0, above=True)
        if (self.cash is None) == (self.proportion is None):
            raise InputError("dividends: each needs either cash or proportion")
        checks.number("cash of a dividend", 0 if self.cash is None else self.cash, 0)
        checks.number("proportion of a dividend", 0 if self.proportion is None else self.proportion, 0, 1)

    def drop(self, spot: Any) -> Any:
        """The spot just after, before it is floored at 0."""
        return spot * (1 - (self.proportion or 0)) - (self.cash or 0)

    def before(self, spot: float) -> float:
        """The spot that drops to this one."""
        return (spot + (self.cash or 0)) / max(1 - (self.proportion or 0), 1e-30)


def dividend_list(given: Any) -> tuple[Dividend, ...]:
    """Checked dividends in the order of time, without those of zero."""
    if not isinstance(given, Sequence) or isinstance(given, str) or len(given) > MAX_DATES:
        raise InputError(f"dividends is {brief(given)}; it must be a list of at most {MAX_DATES} {{time, cash}} tables")
    dividends = (record("dividends", Dividend, each) for each in given)
    return tuple(sorted((each for each in dividends if each.cash or each.proportion), key=lambda each: each.time))
