"""Converting the dates of a model and a contract into years from today."""

import datetime
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from rbffd._support import checks
from rbffd.errors import InputError, warn
from rbffd.finance.contracts.autocallable import Autocallable
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Barrier, Option
from rbffd.finance.market.curves import Curve
from rbffd.finance.market.dates import TIME_ROUNDING, Calendar, as_times, day_of, has_dates, has_time_of_day
from rbffd.finance.market.dividends import dividends_in_years, have_dates
from rbffd.finance.models.base import GriddedVolatility, Model, curves_of

Contract = Option | Autocallable | Note


def in_years(model: Any, option: Any, calendar: Calendar) -> tuple[Any, Option | Note]:
    """Return both with all times in years. What is no model or contract is left for `check_supported` to refuse."""
    if not (isinstance(model, Model) and isinstance(option, Contract)):
        return model, option
    return with_option_in_years(model_in_years(model, calendar), option, calendar)


def with_option_in_years(model: Model, option: Contract, calendar: Calendar) -> tuple[Model, Option | Note]:
    """Return a contract with its times in years, and a model without dates with its dividends aligned to them."""
    if isinstance(option, Option):
        option = _option_in_years(option, calendar) if option.has_dates else option
        if not (model.dividends or option.barrier):
            return model, option
    else:
        option = _note_in_years(option, calendar)
    # Times that differ by rounding alone are made equal, since the order of events can matter.
    same = _close_times({*_event_times(option), *[each.time for each in model.dividends]})
    if not same:
        return model, option
    dividends = tuple(replace(each, time=same.get(each.time, each.time)) for each in model.dividends)
    return checks.amended(model, dividends=dividends), _with_merged_times(option, same)


def model_in_years(model: Model, calendar: Calendar) -> Model:
    changed: dict[str, Any] = {}
    if any([curve.has_dates for curve in curves_of(model)]):
        changed = {name: _curves_in_years(name, value, calendar) for name, value in vars(model).items()}
    if have_dates(model.dividends):
        changed["dividends"] = dividends_in_years(model.dividends, calendar)
    if model.breakpoints is not Model.breakpoints and has_dates(model.breakpoints):
        changed["breakpoints"] = calendar.from_today("breakpoints", as_times("breakpoints", model.breakpoints))
    if changed:
        model = checks.amended(model, **changed)
    if isinstance(model, GriddedVolatility) and model.has_table and (changed or has_dates(model.times)):
        return replace(model, times=calendar.all_from_today("times", model.times))  # type: ignore[call-arg]
    return model


def _curves_in_years(name: str, value: Any, calendar: Calendar) -> Any:
    """Return an attribute with the times of any curves in it in years."""
    if type(value) is tuple:
        return tuple(_curves_in_years(name, each, calendar) for each in value)
    return value.in_years(name, calendar) if isinstance(value, Curve) else value


def _option_in_years(option: Option, calendar: Calendar) -> Option:
    (maturity,) = calendar.all_from_today("maturity", [option.maturity])
    _warn_of_hours(option.maturity, maturity, calendar)

    def until_maturity(name: str, times: Any) -> tuple[float, ...]:
        if has_time_of_day(option.maturity):  # the last day's date stands for that time
            times = [option.maturity if time == day_of(option.maturity) else time for time in times]
        for time in times:
            if calendar.years(name, time) > maturity * (1 + TIME_ROUNDING):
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
        changed["barrier"] = _barrier_in_years(barrier, times, calendar)
    return replace(option, **changed)


def _note_in_years(note: Autocallable | Note, calendar: Calendar) -> Note:
    if isinstance(note, Autocallable):
        return note.as_note(calendar)
    if not note.has_dates:
        return note
    dated = _with_times(note, lambda times: calendar.from_today("times of a rule", times))
    if not any(rule.times for rule in dated.rules):
        raise InputError(f"all times of the note are before today, {calendar.today}")
    return dated


def _with_times(note: Note, change: Callable[[Any], Iterable[float]]) -> Note:
    rules = [checks.amended(rule, times=tuple(sorted(set(change(rule.times))))) for rule in note.rules]
    return checks.amended(note, rules=tuple(rules))


def _warn_of_hours(maturity: Any, years: float, calendar: Calendar) -> None:
    if not isinstance(maturity, datetime.date):
        return
    advice = "give both today and maturity a time of day, as in '2027-01-15 16:00'"
    if years == 0 and not has_time_of_day(maturity):
        warn(f"the option expires today, {maturity}, and is priced as if it had expired; {advice}", stacklevel=6)
    elif has_time_of_day(maturity) != has_time_of_day(calendar.today):
        reading = "from the start of today" if has_time_of_day(maturity) else "in whole days"
        warn(f"the time to {maturity} is counted {reading}; {advice}", stacklevel=6)


def _barrier_in_years(barrier: Barrier, times: tuple[float, ...] | None, calendar: Calendar) -> Barrier:
    levels = {name: _curves_in_years(name, getattr(barrier, name), calendar) for name in ("lower", "upper")}
    if times == ():  # all are past; the constructor would refuse an empty list
        return checks.amended(replace(barrier, times=None, **levels), times=())
    return replace(barrier, times=times, **levels)


def _event_times(option: Option | Note) -> list[float]:
    if isinstance(option, Note):
        return [time for rule in option.rules for time in rule.times]
    times = [option.maturity, option.exercise_from or 0.0]
    times += () if isinstance(option.exercise, str) else option.exercise
    if barrier := option.barrier:
        times += (*(barrier.times or ()), *barrier.steps)
    return times


def _with_merged_times(option: Option | Note, same: dict[float, float]) -> Option | Note:
    def merged(given: Any) -> Any:
        if isinstance(given, Curve):
            return checks.amended(given, changes=merged(tuple(given.changes)))
        return tuple(same.get(time, time) for time in given) if isinstance(given, tuple) else given

    if isinstance(option, Note):
        return _with_times(option, lambda times: merged(tuple(times)))
    if barrier := option.barrier:
        changed = {name: merged(getattr(barrier, name)) for name in ("times", "lower", "upper")}
        barrier = checks.amended(barrier, **changed)
    maturity, start = merged((option.maturity, option.exercise_from))
    return replace(option, maturity=maturity, exercise=merged(option.exercise), exercise_from=start, barrier=barrier)


def _close_times(times: set[float]) -> dict[float, float]:
    """Map each time that differs from earlier ones by rounding alone to the earliest of those."""
    same: dict[float, float] = {}
    for earlier, later in itertools.pairwise(sorted(times)):
        if later - earlier <= TIME_ROUNDING * later:
            same[later] = same.get(earlier, earlier)
    return same
