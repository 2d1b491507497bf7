"""Warnings about what in a book may have been misread.

The rules are in three tables: for the units of a column, for its meaning, and for the rows under a header.
`warnings_of` applies them. No rule changes how anything is read.
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from rbffd.errors import InputError, brief
from rbffd.files.books.book import Book, Section, Sheet
from rbffd.files.books.columns import (
    AMBIGUOUS_NAMES,
    CURVE_KEYS,
    KEYS,
    UNAMBIGUOUS_NAMES,
    WORDS,
    cells_fit,
    keys_for_alias,
    own_key,
)
from rbffd.files.books.local_dates import date_order, find_month_first, find_swapped_date, has_ambiguous_date
from rbffd.files.books.row import cell_value
from rbffd.files.books.sheets import Line, column_of, count_numbers, says_total
from rbffd.files.text import (
    LISTS_OF_TIMES,
    MIXED,
    Percent,
    alphanumeric,
    decimal_mark,
    is_ambiguous,
    is_blank,
    is_plain_number,
    word,
)

_RATES = ("rate", "dividend_yield")
_SCHEDULES = (*CURVE_KEYS, "times")
_SIMPLE_NUMBER = re.compile(r"-?\d{1,4}([.,]\d+)?")
_EARLY_SCHEDULE = re.compile(r"([01]\.\d+:[\d.%]+\|?)+")  # all of its times are under 2, so it need not be parsed
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.20[2-9]\d")
_LARGEST_NUMBER = 1e5  # a larger one is a date, as 20270319, or is refused


class Window:
    """As many rows under one header as are in memory at once."""

    def __init__(self, book: Book, section: Section, rows: list[Line]) -> None:
        self.book, self.section, self.rows = book, section, rows
        self.by_key = {key: column_of(rows, column) for key, column in section.keys.items()}
        self.used_cells = set[str]().union(*self.by_key.values())

    @cached_property
    def has_percent_signs(self) -> bool:
        return any("%" in cell for key in (*_RATES, "volatility") for cell in self.by_key.get(key, ()))


class Column:
    """One column of a window. Its `key` is empty if it is passed through."""

    def __init__(self, window: Window, index: int) -> None:
        self.window, self.index, self.name = window, index, window.section.names[index]
        self.key = next((key for key, column in window.section.keys.items() if column == index), "")
        self.has_alias = own_key(self.name) != self.key
        self.is_mapped = word(self.name) in window.book.mapping

    @cached_property
    def cells(self) -> set[str]:
        return set(column_of(self.window.rows, self.index)) - {""}

    @cached_property
    def years(self) -> list[float]:
        """The cells that are simple numbers, and so neither dates nor tenors."""
        return [self._parse(cell) for cell in self.cells if _SIMPLE_NUMBER.fullmatch(cell)]

    @cached_property
    def numbers(self) -> list[float]:
        """The values without a percent sign, other than 0. Rows in which this key has other units are left out."""
        by_key = self.window.by_key
        skipped = {row for row, kind in enumerate(by_key.get(f"{self.key}_kind", ())) if word(kind) == "discount"}
        for power in ("exponent", "beta") if self.key == "volatility" else ():  # it is lognormal only at a power of 1
            skipped |= {row for row, cell in enumerate(by_key.get(power, ())) if cell and self._parse(cell) != 1}
        return self._numbers_in(cell for row, cell in enumerate(by_key[self.key]) if row not in skipped)

    @cached_property
    def variances(self) -> list[float]:
        """The values without a percent sign in the rows of Heston's model, which have a `kappa`."""
        pairs = zip(self.window.by_key[self.key], self.window.by_key.get("kappa", ()), strict=False)
        return self._numbers_in(cell for cell, kappa in pairs if kappa)

    @cached_property
    def schedules(self) -> list[list[float]]:
        """The times in each cell that holds a curve, dividends or a list of times."""
        if self.key == "times":
            return list(filter(None, map(_plain_numbers, map(self._parse, self.cells))))
        curves = [cell for cell in self.cells if ":" in cell and not _EARLY_SCHEDULE.fullmatch(cell)]
        return list(filter(None, map(_times, map(self._parse, curves))))

    def _numbers_in(self, cells: Iterable[str]) -> list[float]:
        return list(filter(None, _plain_numbers([self._parse(cell) for cell in set(cells) - {""}])))

    def _parse(self, cell: str) -> Any:
        if _SIMPLE_NUMBER.fullmatch(cell):
            return float(cell.replace(",", "."))
        try:
            return cell_value(self.key, cell, ".")
        except InputError:  # its row will report that
            return None


def _plain_numbers(value: Any) -> list[float]:
    """Return the numbers without a percent sign in a number, a list or the values of a curve."""
    if isinstance(value, dict):
        return [] if value.get("kind") == "discount" else _plain_numbers(value.get("values"))
    if isinstance(value, list):
        return [number for each in value for number in _plain_numbers(each)]
    is_plain = isinstance(value, int | float) and not isinstance(value, Percent | bool)
    return [float(value)] if is_plain and abs(value) < _LARGEST_NUMBER else []


def _times(value: Any) -> list[float]:
    """Return the times of a curve, of dividends, or of a curve for each asset."""
    if isinstance(value, list):
        return [time for each in value for time in _times(each)]
    return _plain_numbers(value.get("times", value.get("time"))) if isinstance(value, dict) else []


def _outside(numbers: Iterable[float], upper: float, lower: float = -math.inf) -> float | None:
    """Return the number of the largest size that is not strictly between the limits, if there is one."""
    return max((x for x in numbers if not lower < x < upper), key=lambda x: (abs(x), x), default=None)


def _are_whole(numbers: Iterable[float]) -> bool:
    return all(number.is_integer() for number in numbers)


class Rule(NamedTuple):
    """A warning for whatever `find` finds. It is formatted with that as `found`, and with the column's `name`."""

    warning: str
    keys: Collection[str] | None  # of the columns that it applies to; None for all that are used
    find: Callable[[Column], Any]


# Units. A key's own name says its units, so its limits are wider than those under an alias. All are empirical.

_YEARS = (
    "column {name!r} has the time {found:g}, which is read in years, but may be in other units; write 30 days as 30D"
)
_PERCENT = "column {name!r} is read as it stands, so that {found:g} means {found:.0%}; if it is in percent, add %"
_FLAG = "column {name!r} has {found}, which is read as one time in years, and not as a flag or a count"

_UNIT_RULES = (
    Rule(_YEARS, ["maturity"], lambda c: re.search("day|month|week", c.name) and _outside(c.years, 0, 0)),
    Rule(_YEARS, ["maturity"], lambda c: all(map(_MONTH_AND_YEAR.fullmatch, c.cells)) and _outside(c.years, 0)),
    Rule(_YEARS, ["maturity"], lambda c: _outside(c.years, 21 if c.has_alias else 60)),
    # Counts of days and months are whole, and few options last over ten years.
    Rule(_YEARS, ["maturity"], lambda c: _are_whole(c.years) and _outside(c.years, 11)),
    Rule(_YEARS, _SCHEDULES, lambda c: _outside(map(min, c.schedules), 2 if c.key == "dividends" else 11)),
    # Swap curves end at 60 years, and have fractions of a year before that.
    Rule(_YEARS, _SCHEDULES, lambda c: _outside((max(t) for t in c.schedules if max(t) > 60 or _are_whole(t)), 60)),
    Rule(_PERCENT, None, lambda c: re.search(r"%|pct|percent|\bbps?\b", c.name) and _outside(c.numbers, 0, 0)),
    Rule(_PERCENT, _RATES, lambda c: _outside(c.numbers, 0.25 if c.has_alias else 0.5, -0.05)),
    Rule(_PERCENT, _RATES, lambda c: c.window.has_percent_signs and _outside(c.numbers, 0.1)),
    # One contract may have a volatility of 200%, but hardly every one.
    Rule(_PERCENT, ["volatility"], lambda c: min(c.numbers, default=0) >= 2 and max(c.numbers)),
    Rule(_PERCENT, ["theta", "variance"], lambda c: _outside(c.variances, 1)),
    Rule(_FLAG, LISTS_OF_TIMES, lambda c: max(filter(re.compile(r"\d+(\.0)?").fullmatch, c.cells), default=None)),
)


# Meaning: a column that is read as what it is not, or one that is not read though it would change a price.


class Term(NamedTuple):
    """A term of a contract, and the words that hint at it."""

    keys: str  # a column for any of these gives the term
    in_names: str
    in_text: str = ""  # in a cell or a title


_TERMS = (
    Term("exercise", "exercise exercisable american amer bermudan early", "american amer bermudan"),
    Term(
        "knock barrier barrier_type",
        "barrier knock knockout knockin ko ki kolevel kilevel trigger",
        "barrier knockout knockin downout downin upout upin",
    ),
    Term("dividends dividend_yield", "dividend dividends div divs dvd yield yld carry foreign forward fwd"),
    Term("rebate", "rebate"),
    Term("on", "asian averaging fixing fixings", "asian"),
    Term("day_count", "", "act360"),
    Term(
        "",  # no column can give these
        "borrow repo quanto lookback cliquet payout",
        "digital binary onetouch notouch lookback cliquet chooser quanto compound",
    ),
)
_TERMS_OF_NOTES = (
    Term("trigger", "call autocall"),
    Term("memory", "memory"),
    Term("notional", "nominal"),
    Term("protection", "protection capital"),
)
_WHOLE_NAMES = ("cap", "floor", "ae", "ea", "ameu", "euam", "h", "dy")  # within a longer name they hint at nothing
_LONG_WORD = 7  # letters, from which a word counts within a longer one too
_OPTION_WORDS = {"put", "puts", "call", "calls", "option", "options", "opt", "style", "exercise"}
_COMPOUND_WORD = re.compile(r"\b(knock|down|up|one|no|act) (?:and )?(in|out|touch|360)\b")
_NEUTRAL_CELL = re.compile(r"0*[.,]?0* ?%?|no?|false|e|eu|european|vanilla", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(
    r"\d ?%|^\W*(%|(days|weeks|months|pct|percent|bps)\W*$)|\bin (%|days|weeks|months|per ?cent|bps?\b)", re.IGNORECASE
)


def _words(text: str) -> list[str]:
    """Split the start of a text into words, also within a code such as EQ_AMERICAN or DownAndOut."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200]).lower()
    return _COMPOUND_WORD.sub(r"\1\2", " ".join(re.findall(r"[^\W\d_]+|\d+", spaced))).split()


def _mentions(text: str, hints: Collection[str]) -> bool:
    """Return whether a hint stands alone or beside a word such as "put", and so not as in "American Airlines"."""
    words = _words(text)
    contexts = (words[max(k - 1, 0) : k + 2] for k, each in enumerate(words) if each in hints)
    return any(len(words) == 1 or _OPTION_WORDS.intersection(context) for context in contexts)


def _unused_term(column: Column) -> str | None:
    """Return why a column that is passed through looks like a term of the contracts, if it does."""
    name, used = column.name, column.window.section.keys.keys()
    if column.is_mapped or name in AMBIGUOUS_NAMES:
        return None
    cells = {cell for cell in column.cells if not is_blank(cell) and not _NEUTRAL_CELL.fullmatch(cell)}
    if not cells:
        return None
    known = [key] if (key := own_key(name)) else keys_for_alias(name)
    # A key of the method is seldom meant, so the name must also have its first letter.
    lacking = sorted(key for key in KEYS.keys() - used if KEYS[key] != "method" or key[:1] == name[:1])
    if not known and (close := difflib.get_close_matches(name[:60], lacking, n=1, cutoff=0.85)):
        return f"; did you mean {close[0]!r}?"

    terms = _TERMS + _TERMS_OF_NOTES if "initial" in used else _TERMS
    absent = [term for term in terms if used.isdisjoint(term.keys.split())]
    in_text = {hint for term in absent for hint in term.in_text.split()}
    if cell := min((each for each in cells if not is_plain_number(each) and _mentions(each, in_text)), default=""):
        return f", though its cell {brief(cell)} looks like a term of the contract"
    in_names = {hint for term in absent for hint in term.in_names.split()}
    has_hint = in_names.intersection(_words(name)) or any(len(hint) >= _LONG_WORD and hint in name for hint in in_names)
    is_second = any(key not in WORDS and cells_fit(key, name, cells) for key in known)  # another column has its key
    if has_hint or is_second or alphanumeric(name) in _WHOLE_NAMES:
        return ", though its name looks like a term of the contract"
    return None


def _among_greeks(column: Column) -> str | None:
    """Return the unambiguous name for a model's `theta` or `rho` that stands beside a Greek."""
    neighbours = {column.window.section.names.get(column.index + step) for step in (-1, 1)}
    is_suspect = not column.is_mapped and neighbours & {"delta", "gamma", "vega"}
    return UNAMBIGUOUS_NAMES.get(column.name) if is_suspect else None


def _missing_kind(column: Column) -> str | None:
    """Return the key that would give the kind of these curves, if their name suggests that they are not forwards."""
    key = f"{column.key}_kind"
    if key in column.window.by_key or not re.search(r"impl|\biv\b|zero|discount", column.name):
        return None
    return key if any(":" in cell and "kind" not in cell for cell in column.cells) else None


_MEANING_RULES = (
    Rule("column {name!r} is passed through and not used{found}", [""], _unused_term),
    Rule(
        "the header has the number {name:.60}, which is not used; a term belongs in each row",
        [""],
        lambda c: not c.is_mapped and count_numbers([c.name]) and not c.cells,
    ),
    Rule(
        "column {name!r} is read as American exercise, though AM may mean settlement in the morning",
        ["exercise"],
        lambda c: c.cells == {"AM"} and not re.search("ex|style", c.name),
    ),
    Rule(
        "column {name!r} is read as a parameter of the model, though it stands among Greeks; name that {found}",
        UNAMBIGUOUS_NAMES,
        _among_greeks,
    ),
    Rule(
        "column {name!r} is read as curves of forwards; if they are not, add the column {found}",
        [*_RATES, "volatility"],
        _missing_kind,
    ),
)


# Rows: their lengths, and the spelling of their dates and numbers.


def _odd_length(window: Window) -> str | None:
    """Describe a row that a stray comma has shifted or that was cut off, though it may still be a contract."""
    header = window.section.header
    rows = [row for row in window.rows if row.values is None and not says_total(row.cells)]  # those of a CSV file
    ((usual, _),) = Counter(len(line.cells) for line in (header, *rows)).most_common(1)
    for row in rows:
        if len(row.cells) != usual and not any(row.cells[len(header.cells) :]):
            return f"{row.place} has {len(row.cells)} cells where others have {usual}"
    return None


def _borrowed_spelling(window: Window) -> str | None:
    """Return a number or a date that only another section explains, which may come from another country."""
    if len(window.book.sections) == 1:
        return None
    cells = window.used_cells
    numbers = [] if decimal_mark(cells) else [cell for cell in cells if is_ambiguous(cell) and "," in cell]
    dates = [] if date_order(cells) else list(filter(has_ambiguous_date, cells))
    return brief(min(numbers + dates)) if numbers or dates else None


_LEFT_OVER = "{name} had too many cells in an earlier run; it is priced as it stands, so check it"
_ROW_RULES: dict[str, Callable[[Window], Any]] = {
    "{found}; see that each is in its column": _odd_length,
    "dates with points are read with the day first, though {found} has the month first": (
        lambda window: find_month_first(window.used_cells)
    ),
    # The maturities are also tried alone, since `today` beside them may well be a true date.
    "{found} stands beside dates that were left as text; a spreadsheet may have swapped its day and month": (
        lambda window: find_swapped_date(window.used_cells) or find_swapped_date(set(window.by_key.get("maturity", ())))
    ),
    "nothing under the header at {name} shows how to read {found}; it follows the rest of the file": _borrowed_spelling,
}


# The report


def warnings_of(book: Book) -> list[str]:
    """Return each warning about a book once."""
    warnings: list[str] = []
    for sheet in book.sheets:
        for section in sheet.sections:
            warnings += _section_warnings(book, section)
        warnings += _sheet_warnings(sheet)
    # A number that is refused anyway needs no warning.
    guessed = [cell for cell in book.guessed_numbers if book.mark != MIXED and (book.mark or "." in cell)]
    if cell := min(guessed, default=""):
        reading = "a decimal, though it may mean thousands" if "." in cell else "thousands, though it may be a decimal"
        warnings.append(f"{cell} is read as {reading}; no text in the used columns shows a decimal point")
    return list(dict.fromkeys(warnings))


def _section_warnings(book: Book, section: Section) -> list[str]:
    """Return each warning at most once for a column or for the rows, with the first finding."""
    warnings: dict[tuple[str, str], str] = {}
    for rows in section.rows.windows():
        for warning, name, found in _findings(Window(book, section, rows)):
            if found:
                warnings.setdefault((warning, name), warning.format(name=name, found=found))
    return list(warnings.values())


def _findings(window: Window) -> Iterator[tuple[str, str, Any]]:
    """Yield for each rule that applies its warning, the name of what it applies to, and what it finds."""
    section = window.section
    for index in section.names:
        column = Column(window, index)
        is_vouched_for = column.is_mapped and not column.has_alias  # the user mapped a key to itself
        for rule in _MEANING_RULES if is_vouched_for else _MEANING_RULES + _UNIT_RULES:
            if column.key in (section.keys if rule.keys is None else rule.keys):
                yield rule.warning, column.name, rule.find(column)
    for warning, find in _ROW_RULES.items():
        yield warning, section.header.place, find(window)
    if section.results:  # an output keeps the surplus cells of a row only in its status
        for row, status in zip(window.rows, column_of(window.rows, section.results["status"]), strict=True):
            yield _LEFT_OVER, row.place, "; left over: " in status


def _sheet_warnings(sheet: Sheet) -> Iterator[str]:
    if not sheet.sections:
        if sheet.titles:
            yield f"sheet {sheet.name!r} has no header of a book, and is left out"
        return
    for line in (*sheet.titles, Line(f"the name of sheet {sheet.name!r}", [sheet.name])):
        terms = [term for term in _TERMS if any(_mentions(f"{x} options", term.in_text.split()) for x in line.cells)]
        is_absent = any(not any(_is_filled(sheet, key) for key in term.keys.split()) for term in terms)
        if is_absent or _assigns_key(line.cells) or any(map(_UNIT_IN_TITLE.search, line.cells)):
            yield f"{line.place} is taken for a title and not used, though it looks like a term of the contracts"


def _assigns_key(cells: list[str]) -> bool:
    """Return whether a title gives a value to a key, as "Rate: 0.03" does."""
    is_pair = sum(map(bool, cells)) > 1 or re.search("[:=]", cells[0])
    names = [re.split("[:=]", cell)[0] for cell in cells] if is_pair else []
    return any(own_key(name) or (keys_for_alias(name) and (len(name) > 1 or name in "qr")) for name in names)


def _is_filled(sheet: Sheet, key: str) -> bool:
    """Return whether every contract of a sheet has a cell for this key."""
    return all(
        key in section.keys and all(column_of((r for r in section.rows if not says_total(r.cells)), section.keys[key]))
        for section in sheet.sections
    )
