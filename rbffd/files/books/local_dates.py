"""Turning dates, as spreadsheets in various countries spell them, into ISO dates."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

from rbffd.errors import InputError

DAY_FIRST, MONTH_FIRST = "day first", "month first"

# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_WEEKDAYS = ("mo lu maa", "tu di mar", "we mi me wo", "th do je ju gi", "fr ve vi vr", "sa za", "su so dim dom zo")
_WITH_WEEKDAY = re.compile(
    r"(?:(?P<before>\b[^\W\d_]{2,10})\.?,? )?(?P<date>\d{4}-\d\d-\d\d)(?:,? \(?(?P<after>[^\W\d_]{2,10})\b\.?\)?)?"
)
_CLOCK = re.compile(r"(?<=\d{4}-\d\d-\d\d )(?P<hour>\d\d?)(?P<rest>(:\d\d){1,2})( ?(?P<half>[AaPp])\.?[Mm]\.?)?")
_YEAR_AFTER_TIME = re.compile(r"(?<= )(\d\d:\d\d:\d\d) (\d{4})$")  # as C's ctime has it
_NAME, _YEAR = r"(?P<name>[^\W\d_]{3,10})\.?", r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(rf"(?<![\w./-]){form}(?![\d./-])")
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>20\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)(\.0)?",  # pandas makes it a float beside blanks
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",  # no country puts the month first with points
        rf"(?P<day>\d\d?)(st|nd|rd|th|\.)?[- /]?{_NAME}[- /,]{{0,2}}{_YEAR}",
        rf"{_NAME}[- /]?(?P<day>\d\d?)(st|nd|rd|th)?(, ?| |-|/){_YEAR}",
    )
]
_EITHER_ORDER = re.compile(rf"(?<![\w./-])(?P<first>\d\d?)(?P<mark>[-/])(?P<second>\d\d?)(?P=mark){_YEAR}(?![\d./-])")
_MONTH_FIRST_WITH_POINTS = re.compile(r"(?<![\d.])(0?[1-9]|1[0-2])\.(1[3-9]|2\d|3[01])\.20\d\d(?![\d.])")
_MAY_HOLD_DATE = re.compile(r"[^\d.:|;]|\.\d\d?\.|20\d{6}")
_TIME_OF_DAY = re.compile(r"[ T]\d\d?:\d\d.*")
_LONGEST_CELL = 100_000  # characters; a longer cell is no list of dates


def date_order(texts: Iterable[str]) -> str:
    """Return `DAY_FIRST` or `MONTH_FIRST` if the dates in these texts show one and not the other; else ""."""
    orders = {
        _evident_order(found) for text in texts if len(text) < _LONGEST_CELL for found in _EITHER_ORDER.finditer(text)
    }
    return "".join(orders) if len(orders - {""}) == 1 else ""


def may_hold_date(text: str) -> bool:
    """Return False for a list of plain numbers, which need not be searched for dates."""
    return bool(_MAY_HOLD_DATE.search(text))


def with_iso_dates(text: str, order: str, *, followed_by: str = "") -> str:
    """Return the text with each date as 2027-03-19. One such as 03/04/2027 stays as it is if `order` is empty."""

    def as_iso(found: re.Match[str]) -> str:
        parts = found.groupdict()
        if "first" in parts:
            own = _evident_order(found) or order or (DAY_FIRST if int(found["first"]) == int(found["second"]) else "")
            names = {DAY_FIRST: ("day", "month"), MONTH_FIRST: ("month", "day")}.get(own, ())
            parts.update(zip(names, (found["first"], found["second"]), strict=False))
        month = _month(parts["name"]) if "name" in parts else int(parts.get("month", 0))
        if not month or not found.string.startswith(followed_by, found.end()):
            return found[0]
        year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
        return f"{year:04}-{month:02}-{int(parts['day']):02}"

    text = _YEAR_AFTER_TIME.sub(r"\2 \1", text) if ":" in text else text
    for form in (*_FORMS, _EITHER_ORDER) if len(text) >= len("1/1/27") else ():
        text = form.sub(as_iso, text)
    return _WITH_WEEKDAY.sub(_without_weekday, _CLOCK.sub(_in_24_hours, text) if ":" in text else text)


def _in_24_hours(found: re.Match[str]) -> str:
    hour, half = int(found["hour"]), (found["half"] or "").lower()
    return f"{hour % 12 + 12 * (half == 'p') if half else hour:02}{found['rest']}"


def _without_weekday(found: re.Match[str]) -> str:
    """Drop a date's weekday. A wrong one stays, for `refuse_ambiguous_date` to report."""
    try:
        own = _WEEKDAYS[datetime.date.fromisoformat(found["date"]).weekday()]
    except ValueError:
        return found[0]
    names = [_without_accents(name) for name in (found["before"], found["after"]) if name]
    return found["date"] if all(name.startswith(tuple(own.split())) for name in names) else found[0]


def has_ambiguous_date(text: str) -> bool:
    return bool(_EITHER_ORDER.search(text))


def find_month_first(cells: Iterable[str]) -> str:
    """Return a date with points that has the month first, as 03.19.2027 does; or "" if there is none."""
    return min(
        (found[0] for cell in cells if ".20" in cell and (found := _MONTH_FIRST_WITH_POINTS.search(cell))), default=""
    )


def find_swapped_date(cells: Iterable[str]) -> str:
    """Return a date whose day and month a spreadsheet may have swapped; or "" if there is none.

    A spreadsheet that expects the other order converts the dates with a day up to 12, and leaves the rest as text.
    """
    days = {_TIME_OF_DAY.sub("", cell) for cell in cells if "/" in cell or "-" in cell}
    converted = [found for day in days if (found := re.fullmatch(r"\d{4}-(\d\d)-(\d\d)", day))]
    left = [found for day in days if (found := _EITHER_ORDER.fullmatch(day))]
    if not left or not all(map(_evident_order, left)) or any(int(found[2]) > 12 for found in converted):
        return ""
    return min((found[0] for found in converted if found[1] != found[2]), default="")


def refuse_ambiguous_date(name: str, text: str) -> None:
    for found in () if text.startswith(("[", "{")) else _WITH_WEEKDAY.finditer(text):
        if weekday := found["before"] or found["after"]:
            raise InputError(f"{name} has the date {found['date']}, whose weekday is not {weekday!r}")
    if either := _EITHER_ORDER.search(text):
        readings = " or ".join(with_iso_dates(either[0], order) for order in (DAY_FIRST, MONTH_FIRST))
        raise InputError(f"{name} has the date {either[0]}, whose day and month are ambiguous; write {readings}")


def _evident_order(found: re.Match[str]) -> str:
    if found["mark"] == "-" and len(found["year"]) == 2:  # it may as well begin with its year
        return ""
    return DAY_FIRST if int(found["first"]) > 12 else MONTH_FIRST if int(found["second"]) > 12 else ""


def _without_accents(name: str) -> str:
    return unicodedata.normalize("NFKD", name.lower()).encode("ascii", "ignore").decode()


def _month(name: str) -> int:
    plain = _without_accents(name)
    return next((number for number, starts in enumerate(_MONTHS, 1) if plain.startswith(tuple(starts.split()))), 0)
