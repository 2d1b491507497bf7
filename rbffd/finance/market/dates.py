"""Dates and tenors, and the years from today that they stand for."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from rbffd._support import checks
from rbffd.errors import InputError, brief, warn

_DAYS_A_YEAR = {"act/365": 365, "act/360": 360, "30/360": 360, "bus/252": 252}  # by day count
TIME_ROUNDING = 1e-12  # relative: times that differ by no more, as 0.1 × 3 and 0.3 do, are meant as one
_MOMENT = 1e-6  # days: it keeps dates in order that a day count makes equal
_SUSPECT_YEARS = 10_000  # a spreadsheet's number for a date lies between this and ten times as much

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.+Z-]{2,30})?")
TENOR = re.compile(
    r"(?<![\w.])(?=\d{1,4}[ymwd])(?:(\d{1,3})y)?(?:(\d{1,4})m)?(?:(\d{1,4})w)?(?:(\d{1,4})d)?(?!\w)", re.I
)


@dataclass(frozen=True)
class Tenor:
    """A time from today, such as "3M" or "1Y6M"."""

    text: str
    months: int
    days: int

    def __repr__(self) -> str:
        return self.text


def is_date(given: Any) -> bool:
    """Return whether a time is a date of Python or numpy, an ISO date as text, or a tenor."""
    if isinstance(given, str):
        return bool(ISO_DATE.fullmatch(given.strip()) or TENOR.fullmatch(given.strip()))
    return isinstance(given, datetime.date | np.datetime64 | Tenor)


def has_dates(given: Any) -> bool:
    """Return whether a time, or any of a list of times, is a date."""
    if given is None or type(given) is float:
        return False
    if hasattr(given, "dtype"):  # an array, or a column of a table
        return np.asarray(given).dtype.kind in "MOU" and any(map(is_date, np.asarray(given).flat))
    return any(map(is_date, given)) if isinstance(given, list | tuple) else is_date(given)


def as_date(name: str, given: Any) -> datetime.date:
    """Return a checked date, which is a `datetime` if it has a time of day."""
    if not is_date(given) or TENOR.fullmatch(str(given).strip()):
        raise InputError(f"{name} is {brief(given)}; it must be a date, as in 2027-03-19")
    try:
        moment = datetime.datetime.fromisoformat(str(given).strip())
    except ValueError:
        raise InputError(
            f"{name} is {brief(given)}, which is no day of the calendar, or no time such as 09:30"
        ) from None
    return moment.date() if moment.time() == datetime.time() else moment


def has_time_of_day(time: Any) -> bool:
    return isinstance(time, datetime.datetime)


def day_of(date: datetime.date) -> datetime.date:
    return date.date() if isinstance(date, datetime.datetime) else date


def as_time(name: str, given: Any) -> Any:
    """Return a checked time: a date, a `Tenor`, or a number of years."""
    if type(given) is float or isinstance(given, Real | np.ndarray | datetime.timedelta):
        return checks.number(name, given)
    if not is_date(given):
        raise InputError(f"{name} is {brief(given)}; it must be a number of years, or a date such as 2027-03-19 or 3M")
    if tenor := TENOR.fullmatch(str(given).strip()):
        years, months, weeks, days = (int(each or 0) for each in tenor.groups())
        return Tenor(tenor[0].upper(), 12 * years + months, 7 * weeks + days)
    return as_date(name, given)


def warn_of_serial_date(name: str, years: float) -> None:
    if _SUSPECT_YEARS < years < 10 * _SUSPECT_YEARS:
        message = f"{name} is {years:g} years, which may be a spreadsheet's number for a date; write it as 2027-03-19"
        warn(message, stacklevel=5)


def as_times(name: str, given: Any) -> tuple[Any, ...]:
    """Return checked times from one date, or from a list that has dates."""
    return tuple(as_time(name, each) for each in ([given] if is_date(given) else given))


class Calendar:
    """Turns dates into years from `today`. Without `today` it refuses dates, and a month is a twelfth of a year.

    holidays: the dates other than weekends that are no business days.
    """

    def __init__(self, today: Any = None, day_count: Any = None, holidays: Any = None) -> None:
        self.today = None if today is None else as_date("today", today)
        self.day_count = "act/365"
        if day_count is not None:
            self.day_count = re.sub(r"[\s_()]|ual|iness|f(ixed)?|bond ?basis", "", str(day_count).lower())
        if self.day_count not in _DAYS_A_YEAR:
            raise InputError(f"day_count is {brief(day_count)}; it must be one of {', '.join(_DAYS_A_YEAR)}")
        if isinstance(holidays, str | datetime.date) or not isinstance(holidays, Iterable | None):
            raise InputError(f"holidays is {brief(holidays)}; it must be a list of dates")
        self.rolls = holidays is not None or self.day_count == "bus/252"
        self.business = _business_days(() if holidays is None else tuple(holidays))

    def date_of(self, time: Any) -> Any:
        """Return the date on which a tenor ends, if today is known. Any other time is returned as it is.

        With holidays or "bus/252" it rolls to a business day: "following", or for whole months "modified following".
        """
        if not isinstance(time, Tenor) or self.today is None:
            return time
        month = np.datetime64(day_of(self.today), "M") + time.months
        day = min(month.astype("M8[D]") + self.today.day - 1, (month + 1).astype("M8[D]") - 1) + time.days
        if self.rolls:
            day = np.busday_offset(day, 0, "following" if time.days else "modifiedfollowing", busdaycal=self.business)
        return day.item()

    def years(self, name: str, time: Any, *, is_at_dawn: bool = False) -> float:
        """Return the years from today to a time, which are negative for a past date. A number is returned as it is.

        A date without a time of day is whole days away. If it `is_at_dawn`, as a dividend is, it is the day's start.
        """
        if isinstance(time := self.date_of(time), Tenor):
            if time.days and self.day_count == "bus/252":
                raise InputError(f"{name} has the tenor {time}, whose business days are unknown unless today is given")
            return time.months / 12 + time.days / _DAYS_A_YEAR[self.day_count]
        if not isinstance(time, datetime.date):
            return time
        if self.today is None:
            raise InputError(f"{name} has the date {time}, so today must be given")
        today, time = self.today, self._in_zone_of_today(time)
        days: float = (day_of(time) - day_of(today)).days
        if self.day_count == "30/360":
            days = _days_in_months_of_thirty(today, time)
        if self.day_count == "bus/252":
            days = self._business_days(day_of(today), day_of(time))
        if has_time_of_day(time) or is_at_dawn:
            days += _share_of_day(time) - _share_of_day(today)
        return days / _DAYS_A_YEAR[self.day_count]

    def _business_days(self, start: datetime.date, end: datetime.date) -> float:
        """Count the business days in [start, end). Dates with the same count are set a moment apart."""
        if not (count := int(np.busday_count(start, end, busdaycal=self.business))):
            return _MOMENT * (end - start).days
        following: Any = np.busday_offset(end, 0, "following", busdaycal=self.business).item()
        return count - _MOMENT * (following - end).days

    def is_past(self, time: Any) -> bool:
        """Return whether a time is a date before today, or an earlier time of this day."""
        if not isinstance(time, datetime.date) or self.today is None:
            return False
        return self.years("", time) < 0 if has_time_of_day(time) else time < day_of(self.today)

    def _in_zone_of_today(self, time: Any) -> datetime.date:
        zone = getattr(self.today, "tzinfo", None)
        return time.astimezone(zone) if zone and getattr(time, "tzinfo", None) else time

    def from_today(self, name: str, times: Sequence[Any]) -> tuple[float, ...]:
        """Return the years to each time, and drop the dates that are past."""
        return tuple(self.years(name, time) for time in times if not self.is_past(time))

    def all_from_today(self, name: str, times: Sequence[Any]) -> tuple[float, ...]:
        """Return the years to each time, and refuse a date that is past."""
        for time in filter(self.is_past, times):
            raise InputError(f"{name} has the date {time}, which is before today, {self.today}")
        return self.from_today(name, times)


@lru_cache(maxsize=16)
def _business_days(holidays: tuple[Any, ...]) -> np.busdaycalendar:
    return np.busdaycalendar(holidays=[day_of(as_date("an entry of holidays", each)) for each in holidays])


def _share_of_day(time: datetime.date) -> float:
    if not isinstance(time, datetime.datetime):
        return 0.0
    return (time - time.replace(hour=0, minute=0, second=0, microsecond=0)) / datetime.timedelta(days=1)


def _days_in_months_of_thirty(start: datetime.date, end: datetime.date) -> float:
    """Count the days on the bond basis, 30/360.

    A 31st counts as the 30th; at the end, only if the start is a 30th or 31st. It then has the count of the day before
    or after it, and is set a moment apart so that they keep their order.
    """
    first = min(start.day, 30)
    last: float = end.day
    if end.day == 31:
        last = 30 + _MOMENT * (day_of(end) != day_of(start)) if first == 30 else 31 - _MOMENT
    return 360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first
