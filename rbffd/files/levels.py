"""A level such as a strike of 105% means 1.05, which is wrong beside a spot of 100."""

from collections.abc import Mapping
from typing import Any

from rbffd.errors import InputError, warn
from rbffd.files.text import Percent

LEVELS = ("spot", "strike", "lower", "upper", "mean_so_far", "spots", "initial")

_LIKE_MONEYNESS = (0.2, 5.0)  # a percentage in this range may be meant as a share of the spot
# By what factor it may differ from the nearest plain level: if it may be meant so, and if not.
_MOST_RATIO, _MOST_RATIO_OF_OTHERS = 3, 100
# A plain level in one of these ranges may be a share of the spot, or a percentage, if it is so many times off the spot.
_LIKE_SHARES = ((0.5, 2), (50, 200))
_FAR_FROM_SPOT = 20

_WANTED = {*LEVELS, "rebate", "weights", "coupon"}

Level = tuple[str, float]


def check_levels(job: Mapping[str, Any]) -> None:
    """Refuse percentages beside plain levels of another size, and warn where a level may be a share of the spot."""
    numbers: list[Level] = []
    _gather("job", job, numbers)
    levels = [(name, value) for name, value in numbers if name in LEVELS and 0 < value < 1e300]
    plain = [(name, value) for name, value in levels if not isinstance(value, Percent)]
    if all([name != "weights" for name, _ in numbers]):  # which may scale the spots, or take their difference
        _warn_of_shares(plain)
    for coupon in (value for name, value in numbers if name == "coupon" and isinstance(value, Percent) and value):
        raise InputError(f"coupon is {100 * coupon:g}%; give the amount that is paid at each observation")
    for rebate in (value for name, value in numbers if name == "rebate"):
        if isinstance(rebate, Percent) and rebate and plain and all(size != 1 for _, size in plain):
            message = f"rebate is {100 * rebate:g}%, which means {rebate:g}; it is no share of the spot"
            warn(message, stacklevel=3)
    for name, value in levels if 0 < len(plain) < len(levels) else ():
        if not isinstance(value, Percent):
            continue
        ratio, other, size = _nearest(value, plain)
        is_like_moneyness = _LIKE_MONEYNESS[0] <= value <= _LIKE_MONEYNESS[1]
        message = f"{name} is {100 * value:g}%, which means {value:g}, beside {other} = {size:g}"
        if ratio > (_MOST_RATIO if is_like_moneyness else _MOST_RATIO_OF_OTHERS):
            raise InputError(f"{message}; give all levels as amounts, or all in percent")
        if is_like_moneyness and all(size != 1 for _, size in plain):
            warn(f"{message}; it is no share of the spot", stacklevel=3)
            return


def _warn_of_shares(plain: list[Level]) -> None:
    spots = [(name, value) for name, value in plain if name == "spot"]
    for name, value in plain if spots else ():
        if name in ("strike", "lower", "upper") and any(least <= value <= most for least, most in _LIKE_SHARES):
            ratio, _, spot = _nearest(value, spots)
            if ratio >= _FAR_FROM_SPOT:
                found = f"{name} is {value:g} beside spot = {spot:g}"
                warn(f"{found}; it is read as an amount, not a share of the spot", stacklevel=4)
                return


def _nearest(value: float, levels: list[Level]) -> tuple[float, str, float]:
    """The factor by which it differs from the nearest of these, and that one's name and size."""
    return min((max(value / size, size / value), name, size) for name, size in levels)


def _gather(name: str, value: Any, found: list[Level]) -> None:
    if isinstance(value, dict):
        for key, each in value.items():
            if key in _WANTED or key == "values" or (type(each) in (dict, list) and key != "dividends"):
                _gather(name if key == "values" else key, each, found)
    elif isinstance(value, list):
        for each in value:
            _gather(name, each, found)
    elif name in _WANTED and isinstance(value, (int, float)) and not isinstance(value, bool):
        found.append((name, value))
