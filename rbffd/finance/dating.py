"""From a model and an option that may have dates to ones whose times are all in years."""

from dataclasses import replace
from typing import Any

from rbffd._support import checks
from rbffd.errors import InputError
from rbffd.finance.contracts.option import Barrier, Option
from rbffd.finance.market.curves import Curve
from rbffd.finance.market.dates import Calendar, as_times, has_dates
from rbffd.finance.market.dividends import dividends_in_years, have_dates
from rbffd.finance.models.base import Model, curves_of
from rbffd.finance.models.local_volatility import LocalVolatility

_END_OF_TODAY = 1e-12  # years; a time of 0 would make each level hold from its time


def in_years(model: Model, option: Option, today: Any, day_count: Any) -> tuple[Any, Option]:
    """Anything that is no model or option is left for `check_supported` to refuse."""
    calendar = Calendar(today, day_count)
    if isinstance(option, Option) and option.has_dates:
        option = _option(option, calendar)
    return _model(model, calendar) if isinstance(model, Model) else model, option


def _model(model: Model, calendar: Calendar) -> Model:
    changed: dict[str, Any] = {}
    if any(curve.has_dates for curve in curves_of(model)):
        changed = {name: _curves(name, value, calendar) for name, value in vars(model).items()}
    if have_dates(model.dividends):
        changed["dividends"] = dividends_in_years(model.dividends, calendar)
    if has_dates(model.breakpoints):
        changed["breakpoints"] = calendar.from_today("breakpoints", as_times("breakpoints", model.breakpoints))
    if changed:
        model = checks.amended(model, **changed)
    if isinstance(model, LocalVolatility) and model.times is not None and has_dates(model.times):
        return replace(model, times=calendar.all_from_today("times", model.times))
    return model


def _curves(name: str, value: Any, calendar: Calendar) -> Any:
    """An attribute, with any curves in it in years."""
    if type(value) is tuple:
        return tuple(_curves(name, each, calendar) for each in value)
    return value.in_years(name, calendar) if isinstance(value, Curve) else value


def _option(option: Option, calendar: Calendar) -> Option:
    (maturity,) = calendar.all_from_today("maturity", [option.maturity])

    def until_maturity(name: str, times: Any) -> tuple[float, ...]:
        for time in times:
            if calendar.years(name, time) > maturity * (1 + 1e-12):
                raise InputError(f"{name} has {time}, which is after the maturity, {option.maturity}")
        return calendar.from_today(name, times)

    changed: dict[str, Any] = {"maturity": maturity}
    if not isinstance(option.exercise, str):
        changed["exercise"] = until_maturity("exercise", option.exercise) or "european"
    if option.exercise_from is not None:
        changed["exercise_from"] = max(until_maturity("exercise_from", [option.exercise_from]), default=0.0)
    if option.fixings is not None:  # only the number of past ones matters
        past = sum(map(calendar.is_past, option.fixings))
        changed["fixings"] = (-1.0,) * past + until_maturity("fixings", option.fixings)
    if barrier := option.barrier:
        times = None if barrier.times is None else until_maturity("times of the barrier", barrier.times)
        changed["barrier"] = _barrier(barrier, times, calendar)
    return replace(option, **changed)


def _barrier(barrier: Barrier, times: tuple[float, ...] | None, calendar: Calendar) -> Barrier:
    levels = {name: _steps_from_today(name, getattr(barrier, name), calendar) for name in ("lower", "upper")}
    if times == ():  # all are past, which no user may write
        return checks.amended(replace(barrier, times=None, **levels), times=())
    return replace(barrier, times=times, **levels)


def _steps_from_today(name: str, level: Any, calendar: Calendar) -> Any:
    """Each level holds until its date, so those that are past are dropped."""
    if not (isinstance(level, Curve) and level.has_dates):
        return level
    past = sum(map(calendar.is_past, level.times))
    times, values = calendar.from_today(name, level.times), level.values[past:] or level.values[-1:]
    if not times:
        return values[0]
    return Curve([max(time, _END_OF_TODAY) for time in times], values)
