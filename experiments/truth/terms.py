"""What a contract's payoff and barrier mean, written apart from the library's own reading of them."""

from typing import Any

import numpy as np
from numpy import ndarray as Array


def is_digital(option: Any) -> bool:
    return option.payoff in ("digital_call", "digital_put")


def has_table(option: Any) -> bool:
    return not isinstance(option.payoff, str)


def kinks(option: Any) -> list[float]:
    return sorted(set(option.payoff.spots)) if has_table(option) else [option.strike]


def from_table(table: Any, at: Array) -> Array:
    """For one without a jump at an end. At a jump, the larger value."""
    spots, values = np.array(table.spots), np.array(table.values)
    slopes = np.diff(values)[[0, -1]] / np.diff(spots)[[0, -1]]
    beyond = slopes[0] * np.minimum(at - spots[0], 0) + slopes[1] * np.maximum(at - spots[-1], 0)
    return np.maximum(np.interp(at, spots, values), np.interp(-at, -spots[::-1], values[::-1])) + beyond


def levels_until(barrier: Any, time: float) -> tuple[float, float]:
    """The lower and the upper level that hold just before this time."""

    def level(given: Any, missing: float) -> float:
        if hasattr(given, "values"):
            return given.values[min(np.searchsorted(given.times, time), len(given.values) - 1)]
        return given or missing

    return (level(barrier.lower, -np.inf), level(barrier.upper, np.inf)) if barrier else (-np.inf, np.inf)


def steps(barrier: Any) -> list[float]:
    return [time for each in (barrier.lower, barrier.upper) for time in getattr(each, "times", ())] if barrier else []


def all_levels(barrier: Any) -> list[float]:
    given = (barrier.lower, barrier.upper) if barrier else ()
    return sorted({level for each in given for level in getattr(each, "values", [each]) if level})
