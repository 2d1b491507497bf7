"""Warnings about numbers that may be in other units than they are read in."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rbffd.errors import InputError
from rbffd.files.books.names import HOLD_CURVES, key_of
from rbffd.files.books.row import cell_value
from rbffd.files.text import LISTS_OF_TIMES, Percent, word

_RATES = ("rate", "dividend_yield")
# From where a number may well be days, or percent: under a usual name, and under a key's own, which says its units.
_IMPLAUSIBLE_YEARS, _IMPLAUSIBLE_RATE = 21, 0.25
_IMPLAUSIBLE_OWN_YEARS, _IMPLAUSIBLE_OWN_RATE = 60, 0.5
_IMPLAUSIBLE_WHOLE_YEARS = 11  # counts of days and months are whole, and few options last over ten years
_IMPLAUSIBLE_FIRST_DIVIDEND = 2  # years
_IMPLAUSIBLE_NEGATIVE_RATE = -0.05
_IMPLAUSIBLE_RATE_BESIDE_PERCENT = 0.1
_IMPLAUSIBLE_LEAST_VOLATILITY = 2  # one contract may have it, but hardly every one
_IMPLAUSIBLE_VARIANCE = 1
_LARGEST = 1e5  # a larger number is a date, as 20270319, or is refused

Columns = Mapping[str, Sequence[str]]  # the cells of each key under one header, row by row

_PLAIN = re.compile(r"-?\d{1,4}([.,]\d+)?")
_EARLY_TIMES = re.compile(r"([01]\.\d+:[\d.%]+\|?)+")  # all under two years, which need no parsing
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.20[2-9]\d")


def of_column(name: str, key: str, used: Columns) -> Iterator[str]:
    cells = set(used[key]) - {""}
    if key == "maturity" and _may_not_be_years(name, cells):
        yield f"column {name!r} is read as a maturity in years, but may be in other units"
    for number in _may_be_percent(name, key, used)[:1]:
        yield f"column {name!r} is read as it stands, so that {number:g} means {number:.0%}; if it does not, add %"
    if variance := max(_large_variances(key, used), default=0):
        reading = f"a variance of {variance:g} means a volatility of {variance**0.5:.0%}"
        yield f"column {name!r} is read as it stands, so that {reading}; if it is in percent, add %"
    with_times = [cell for cell in cells if key == "times" or (key in HOLD_CURVES and ":" in cell)]
    with_times = [cell for cell in with_times if not _EARLY_TIMES.fullmatch(cell)]
    if time := max((_odd_time(key, cell) for cell in with_times), default=0):
        yield f"column {name!r} has the time {time:g}, which is read in years, but may be in other units"
    if key in LISTS_OF_TIMES and (whole := [cell for cell in cells if re.fullmatch(r"\d+(\.0)?", cell)]):
        yield f"column {name!r} has {max(whole)}, which is read as one time in years, and not as a flag or a count"


def _parsed(key: str, cell: str) -> Any:
    """As its row will read it. A cell that cannot be read is for its row to tell of."""
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    try:
        return cell_value(key, cell, ".")
    except InputError:
        return None


def _plain_numbers(value: Any) -> list[float]:
    """Those without a percent sign: of a number, a list, or the values of a curve."""
    if isinstance(value, dict):
        return [] if value.get("kind") == "discount" else _plain_numbers(value.get("values"))
    if isinstance(value, list):
        return [number for each in value for number in _plain_numbers(each)]
    is_plain = isinstance(value, int | float) and not isinstance(value, Percent | bool)
    return [float(value)] if is_plain and abs(value) < _LARGEST else []


def _times(value: Any) -> list[float]:
    """Of a curve, of dividends, or of a curve for each asset."""
    if isinstance(value, list):
        return [time for each in value for time in _times(each)]
    return _plain_numbers(value.get("times", value.get("time"))) if isinstance(value, dict) else []


def _may_not_be_years(name: str, cells: set[str]) -> bool:
    times = [_parsed("maturity", cell) for cell in cells if _PLAIN.fullmatch(cell)]
    if not any(times):
        return False
    if re.search("day|month|week", name) or all(map(_MONTH_AND_YEAR.fullmatch, cells)):
        return True
    if all(time.is_integer() for time in times):
        return max(times) >= _IMPLAUSIBLE_WHOLE_YEARS
    return max(times) >= (_IMPLAUSIBLE_OWN_YEARS if key_of(name) == "maturity" else _IMPLAUSIBLE_YEARS)


def _may_be_percent(name: str, key: str, used: Columns) -> list[float]:
    """Those numbers of a column, the largest in size first."""
    says_percent = re.search(r"%|pct|percent|\bbps?\b", name)
    if not says_percent and key not in (*_RATES, "volatility"):
        return []
    values = [_parsed(key, cell) for cell in _cells_per_year(key, used)]
    numbers = sorted(filter(None, _plain_numbers(values)), key=lambda number: (abs(number), number), reverse=True)
    if says_percent:
        return numbers
    if key == "volatility":
        return numbers if min(numbers, default=0) >= _IMPLAUSIBLE_LEAST_VOLATILITY else []
    if any("%" in cell for each in (*_RATES, "volatility") for cell in used.get(each, ())):
        limit = _IMPLAUSIBLE_RATE_BESIDE_PERCENT
    else:
        limit = _IMPLAUSIBLE_OWN_RATE if key_of(name) == key else _IMPLAUSIBLE_RATE
    return [number for number in numbers if not _IMPLAUSIBLE_NEGATIVE_RATE < number < limit]


def _large_variances(key: str, used: Columns) -> list[float]:
    """Those of Heston's rows, which have a `kappa`."""
    pairs = zip(used[key], used.get("kappa", ()), strict=False) if key in ("theta", "variance") else ()
    numbers = _plain_numbers([_parsed(key, cell) for cell in {cell for cell, kappa in pairs if cell and kappa}])
    return [each for each in numbers if each >= _IMPLAUSIBLE_VARIANCE]


def _cells_per_year(key: str, used: Columns) -> set[str]:
    """Without the rows of discount factors, and those whose volatility is not lognormal, and so has other units."""
    rows = {row for row, kind in enumerate(used.get(f"{key}_kind", ())) if word(kind) == "discount"}
    for power in ("exponent", "beta") if key == "volatility" else ():
        rows |= {row for row, cell in enumerate(used.get(power, ())) if cell and _parsed(power, cell) != 1}
    return {cell for row, cell in enumerate(used[key]) if cell and row not in rows}


def _odd_time(key: str, cell: str) -> float:
    """A time of a curve, a surface or dividends that is too late to be in years; 0 if there is none."""
    value = _parsed(key, cell)
    times = (_plain_numbers(value) if key == "times" else _times(value)) or [0.0]
    if min(times) >= (_IMPLAUSIBLE_FIRST_DIVIDEND if key == "dividends" else _IMPLAUSIBLE_WHOLE_YEARS):
        return min(times)
    last = max(times)
    if last == _IMPLAUSIBLE_OWN_YEARS and not all(time.is_integer() for time in times):
        return 0  # swap curves end there
    return last if last >= _IMPLAUSIBLE_OWN_YEARS else 0
