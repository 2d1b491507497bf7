"""Checks of arguments, which return the value in plain form or raise an `InputError` that names it."""

import copy
import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from functools import cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from nodegen.arrays import Array
from rbffd.errors import InputError, brief, unknown

Record = TypeVar("Record")

_NUMBERS: Any = (float, int, Real)  # the plain types first, since the abstract one is slow to test
_FEW = 8  # numbers, which are quicker to check one by one


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf, *, above: bool = False) -> float:
    """Return the value as a finite float from `least` (excluded if `above`) to `most`."""
    if (
        type(value) is float
        and (least < value or (least == value and not above))
        and value <= most
        and -1e300 < value < 1e300
    ):
        return value
    if isinstance(value, datetime.timedelta) or getattr(getattr(value, "dtype", None), "kind", "") == "m":
        raise InputError(f"{name} is {brief(value)}, a span of time; give it as a number, for a contract in years")
    if isinstance(value, np.ndarray | np.floating) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, _NUMBERS) and not isinstance(value, bool) and -1e300 < value < 1e300
    if not (is_number and least <= value <= most and not (above and value == least)):
        limits = [f"{'above' if above else 'at least'} {least:g}"] if least > -math.inf else []
        limits += [f"at most {most:g}"] if most < math.inf else []
        raise InputError(f"{name} is {brief(value)}; it must be a finite number {' and '.join(limits)}".strip())
    return float(value)


def integer(name: str, value: Any, least: int, most: int) -> int:
    """Return the value as an int from `least` to `most`."""
    try:
        fraction = number(name, value, least, most) % 1
    except InputError as problem:
        raise InputError(str(problem).replace("a finite number", "a whole number")) from None
    if fraction:
        raise InputError(f"{name} is {brief(value)}; it must be a whole number")
    return int(value)


def numbers(name: str, value: Any, least: float = -math.inf, most: float = math.inf, *, depth: int = 1) -> Array:
    """Return a non-empty float array of at most `depth` dimensions, all finite and from `least` to `most`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: {brief(value)}") from None
    if array.dtype.kind not in "iuf" or array.ndim > depth or array.size == 0:
        kind = "a list of numbers" + (", or a list of such lists" if depth > 1 else "")
        raise InputError(f"{name} is {brief(value)}; it must be a number or {kind}")
    array = array.astype(float)
    for extreme in array.ravel().tolist() if array.size <= _FEW else (array.min().item(), array.max().item()):
        number(name, extreme, least, most)
    return array


def increasing(name: str, value: Any, least: float = 0.0) -> Array:
    """Return the values as a strictly increasing array (k,)."""
    array = np.atleast_1d(numbers(name, value, least))
    if (np.diff(array) <= 0).any():
        raise InputError(f"{name} is {brief(value)}; each entry must be greater than the one before")
    return array


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """Return the value if it is one of the allowed words. The error suggests the closest."""
    if not isinstance(value, str) or value not in allowed:
        raise unknown(name, value, allowed)
    return value


def instance(name: str, given: Any, kind: type) -> None:
    """Raise unless the value is an instance of one of the package's classes."""
    if not isinstance(given, kind):
        raise InputError(f"{name} is {brief(given)}; it must be an rbffd.{kind.__name__}")


def record(name: str, kind: type[Record], given: Any) -> Record:
    """Return an instance of a dataclass, given one or a mapping of its fields."""
    if isinstance(given, kind):
        return given
    if type(given) is not dict and not isinstance(given, Mapping):
        raise InputError(f"{name} is {brief(given)}; it must be a table of keys and values")
    known, required = _keys(kind)  # type: ignore[arg-type]
    for key in given:
        if key not in known:
            raise unknown(f"key in {name}", key, known)
    if missing := [key for key in required if key not in given]:
        raise InputError(f"{name} lacks {', '.join(missing)}")
    return kind(**given)


@cache
def _keys(kind: Any) -> tuple[list[str], list[str]]:
    """Return the names of a dataclass's fields, and of those among them that have no default."""
    given = [field for field in fields(kind) if field.init]
    return [field.name for field in given], [field.name for field in given if field.default is MISSING]


def amended(frozen: Record, **values: Any) -> Record:
    """Return a copy of a frozen dataclass with some fields changed, without calling its constructor."""
    if not type(frozen).__module__.startswith("rbffd"):  # a user's class may copy itself in its own way
        amendment = copy.copy(frozen)
    else:
        amendment = object.__new__(type(frozen))
        vars(amendment).update(vars(frozen))
    settle(amendment, **values)
    return amendment


def settle(frozen: object, **values: Any) -> None:
    """Store checked values in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
