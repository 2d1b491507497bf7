"""Checks that a job's levels share their units: a strike of 105% means 1.05, which is wrong beside a spot of 100."""

from collections.abc import Mapping
from typing import Any

from rbffd.errors import InputError, warn
from rbffd.files.text import Percent

LEVELS = ("spot", "strike", "lower", "upper", "mean_so_far", "spots", "initial")

_CHECKED_KEYS = {*LEVELS, "rebate", "weights", "coupon"}
# These limits are empirical, and bear only on what is refused or warned of.
_LIKE_MONEYNESS = (0.2, 5.0)  # a percentage in this range may be meant as a share of the spot
_MOST_RATIO_OF_MONEYNESS = 3  # such a percentage is refused if it is this many times off the nearest amount
_MOST_RATIO = 100  # any percentage is refused if it is this many times off
_LIKE_SHARES = ((0.5, 2), (50, 200))  # an amount in these ranges may be a share of the spot, or a percentage of it
_FAR_FROM_SPOT = 20  # such an amount is warned of if it is this many times off the spot

Level = tuple[str, float]  # its key and its value


def check_levels(job: Mapping[str, Any]) -> None:
    """Refuse percentages beside amounts of another size, and warn where a level may be a share of the spot."""
    numbers: list[Level] = []
    _gather("job", job, numbers)
    levels = [(name, value) for name, value in numbers if name in LEVELS and 0 < value < 1e300]
    amounts = [(name, value) for name, value in levels if not isinstance(value, Percent)]
    if all([name != "weights" for name, _ in numbers]):  # weights may scale the spots, or take their difference
        _warn_of_shares(amounts)
    suspects = [_check_percentage(name, x, amounts) for name, x in numbers if isinstance(x, Percent) and x]
    if any(suspects):
        warn(f"{next(filter(None, suspects))}; it is no share of the spot", stacklevel=3)


def _check_percentage(name: str, value: float, amounts: list[Level]) -> str | None:
    """Refuse a percentage that cannot be meant as it is read, and describe one that may not be."""
    if name == "coupon":
        raise InputError(f"coupon is {100 * value:g}%; give the amount that is paid at each observation")
    if not amounts or name == "weights" or not 0 < value < 1e300:
        return None
    message, is_suspect = f"{name} is {100 * value:g}%, which means {value:g}", True
    if name != "rebate":
        ratio, other, size = _nearest(value, amounts)
        message += f", beside {other} = {size:g}"
        is_suspect = _LIKE_MONEYNESS[0] <= value <= _LIKE_MONEYNESS[1]
        if ratio > (_MOST_RATIO_OF_MONEYNESS if is_suspect else _MOST_RATIO):
            raise InputError(f"{message}; give all levels as amounts, or all in percent")
    return message if is_suspect and all(size != 1 for _, size in amounts) else None  # beside 1, both readings agree


def _warn_of_shares(amounts: list[Level]) -> None:
    spots = [(name, value) for name, value in amounts if name == "spot"]
    for name, value in amounts if spots else ():
        if name in ("strike", "lower", "upper") and any(least <= value <= most for least, most in _LIKE_SHARES):
            ratio, _, spot = _nearest(value, spots)
            if ratio >= _FAR_FROM_SPOT:
                found = f"{name} is {value:g} beside spot = {spot:g}"
                warn(f"{found}; it is read as an amount, not a share of the spot", stacklevel=4)
                return


def _nearest(value: float, levels: list[Level]) -> tuple[float, str, float]:
    """Return the factor by which a value differs from the nearest of these levels, and that one's key and value."""
    return min((max(value / size, size / value), name, size) for name, size in levels)


def _gather(name: str, value: Any, found: list[Level]) -> None:
    if isinstance(value, dict):
        for key, each in value.items():
            if key in _CHECKED_KEYS or key == "values" or (type(each) in (dict, list) and key != "dividends"):
                _gather(name if key == "values" else key, each, found)
    elif isinstance(value, list):
        for each in value:
            _gather(name, each, found)
    elif name in _CHECKED_KEYS and isinstance(value, (int, float)) and not isinstance(value, bool):
        found.append((name, value))
