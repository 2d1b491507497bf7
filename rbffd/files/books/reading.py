"""Reading a book: every line becomes a title, a header or a row, and every column is used or passed through."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

from rbffd._support.collector import paused_collector
from rbffd.errors import InputError, brief, warn
from rbffd.files.books.columns import RESULTS, checked_mapping, earlier_results, keys_of
from rbffd.files.books.local_dates import in_iso, may_hold_date, order_of
from rbffd.files.books.names import HOLD_CURVES, HOLD_DATES, KEYS, OF_BLACK_SCHOLES, key_of
from rbffd.files.books.sheets import (
    HEADER_WITHIN,
    LEAST_NAMES,
    MAX_BYTES,
    MAX_COLUMNS,
    Line,
    count_names,
    count_numbers,
    csv_lines,
    record_lines,
)
from rbffd.files.books.spool import Spool, windows_of
from rbffd.files.books.validation import spelling, terms, units
from rbffd.files.books.workbook import workbook_lines
from rbffd.files.text import (
    LISTS_OF_TIMES,
    MIXED,
    decimal_mark,
    decoded,
    is_ambiguous,
    is_blank,
    read_bytes,
    word,
)

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|gesamt)\b", re.IGNORECASE)
_MOST_NAMED = 5  # titles in the report
_REFUSED = re.compile(r"is '([\d.,+-]+)', which is ambiguous")


@dataclass
class Book:
    """header: a name for each column, over all the headers of the file.

    sections: the rows under each header, with the book's column for each of theirs.
    keys: the column of each key that has one.
    requested: the same for what is no term of a contract, but was asked for, such as a quantity.
    implied: the cells of keys that have none.
    mark: the decimal mark, as `decimal_mark` gives it.
    date_order: whether days or months come first, as `order_of` gives it; None while dates are left as they are.
    notes: what was made of the file, beyond what its columns say.
    """

    header: list[str] = field(default_factory=list)
    sections: list[tuple[list[int], Spool[Line]]] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)
    requested: dict[str, int] = field(default_factory=dict)
    implied: dict[str, str] = field(default_factory=dict)
    mark: str = "."
    date_order: str | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.sections)

    def __iter__(self) -> Iterator[Line]:
        """The rows. Each has a cell for each column, and after them any that are surplus."""
        width = len(self.header)
        dated = [(key, column) for key, column in self.keys.items() if key in HOLD_DATES or key in HOLD_CURVES]
        for places, rows in self.sections:
            is_in_place = places == list(range(width))
            for place, cells, values, formats in rows:
                spread = (
                    cells[:]
                    if is_in_place and len(cells) >= width
                    else _spread(cells, places, width, "") + cells[len(places) :]
                )
                for key, column in () if self.date_order is None else dated:
                    if (key in HOLD_DATES or ":" in spread[column]) and may_hold_date(spread[column]):
                        spread[column] = _spelt(key, spread[column], self.date_order)
                yield Line(place, spread, *(each and _spread(each, places, width, None) for each in (values, formats)))

    def places(self) -> Iterator[str]:
        return (line.place for _, rows in self.sections for line in rows)

    def cells(self, line: Line) -> dict[str, str]:
        """Those of a row that are not empty, by key."""
        cells = line.cells
        return self.implied | {
            key: cell for key, column in self.keys.items() if (cell := cells[column]) and not is_blank(cell)
        }

    def surplus(self, line: Line) -> list[str]:
        return list(filter(None, line.cells[len(self.header) :]))

    def is_total(self, line: Line) -> bool:
        """Whether it says so, and is no contract."""
        if not _says_total(line.cells):
            return False
        terms = self.cells(line)
        if _says_total([terms.get("payoff", ""), terms.get("model", "")]):
            return True
        return "payoff" not in terms and not {"spot", "maturity"} <= terms.keys()

    @property
    def renamed(self) -> list[str]:
        """The keys that were read from a column of another name."""
        return [key for key, column in self.keys.items() if key not in (key_of(name := self.header[column]), name)]

    @property
    def is_plain(self) -> bool:
        """Whether every column was read by its own name, so that there is nothing to report."""
        return not (self.renamed or self.notes or len(self.keys) < len(self.header))

    def summary(self) -> str:
        keys = self.keys | self.requested
        renamed = [*self.renamed, *(key for key, column in self.requested.items() if self.header[column] != key)]
        passed = set(range(len(self.header))) - set(keys.values())
        used = [f"{self.header[column]!r} as {key}" if key in renamed else key for key, column in keys.items()]
        others = [brief(self.header[column]) for column in sorted(passed)]
        return "; ".join(
            [f"using {', '.join(used)}", *[f"passing through {', '.join(others)}"] * bool(others), *self.notes]
        )


@paused_collector()
def read_book(
    source: Any,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    *,
    keeps_results: bool = False,
) -> Book:
    """source: the path of a CSV file or a workbook, a DataFrame, or dicts.

    keeps_results: whether the columns that an earlier run wrote are passed through, and not dropped.
    """
    reader = _Reader(checked_mapping(columns), keeps_results)
    if not isinstance(source, str | os.PathLike):
        header, *rows = record_lines(source)
        reader.add_section(header, Spool(rows, may_spill=False))
        return reader.finished(has_text_numbers=False)
    data, delimiter = read_bytes(source, MAX_BYTES), ""
    sheets: Mapping[str, Iterable[Line]]
    if data.startswith(b"PK\x03\x04"):
        sheets, hidden = workbook_lines(source, data)
        reader.book.notes += [f"leaving out the hidden sheet {name!r}" for name in hidden]
    else:
        records, delimiter = csv_lines(source, decoded(source, data, encoding), reader.mapping)
        sheets = {"": records}
    for name, lines in sheets.items():
        reader.add_sheet(name, lines)
    if not reader.book.header:
        raise InputError(
            f"{source} has no header with columns such as model, payoff, strike, maturity and spot; "
            + "; ".join([*reader.book.notes, "if its names are others, map them with columns"])
        )
    return reader.finished(has_text_numbers=True, may_have_commas=delimiter != ",")


class _Reader:
    """Joins the rows under each header of a file into one book."""

    def __init__(self, mapping: dict[str, str | None], keeps_results: bool) -> None:
        self.mapping = mapping
        self.keeps_results = keeps_results
        self.book = Book()
        self.columns: dict[object, int] = {}  # by key, or else by name and repetition
        self.used_columns: list[tuple[str, dict[str, int]]] = []  # for each section, its place and its columns by key
        self.names_seen: set[str] = set()
        self.warnings: list[str] = []
        self.earlier_marks: set[str] = set()
        self.refused_before: set[str] = set()

    def add_sheet(self, name: str, given: Iterable[Line]) -> None:
        later = iter(given)
        lines = list(itertools.islice(later, HEADER_WITHIN))
        first = next((k for k, line in enumerate(lines) if self._has_names(line)), None)
        if first is None:
            if name and lines:
                self.warnings.append(f"sheet {name!r} has no header of a book, and is left out")
            return
        titles = lines[:first]
        for line in titles:
            if count_numbers(line.cells) >= max(LEAST_NAMES, count_names(lines[first].cells, self.mapping) / 2):
                raise InputError(f"{line.place} looks like a contract, but stands above the header")
        sections, short = [(lines[first], Spool[Line]())], list[Line]()
        for line in itertools.chain(lines[first + 1 :], later):
            if self._is_another_header(line):
                titles, short = titles + short, []
                if line.cells != sections[-1][0].cells:  # and not repeated, as on each page of a report
                    sections.append((line, Spool[Line]()))
            elif len(line.cells) - line.cells.count("") < LEAST_NAMES and not _says_total(line.cells):
                short.append(line)  # a title if a header follows, and else a row
            else:
                sections[-1][1].extend([*short, line])
                short = []
        sections[-1][1].extend(short)
        if titles:
            places = [line.place for line in titles[:_MOST_NAMED]] + ["more"] * (len(titles) > _MOST_NAMED)
            self.book.notes.append(f"taking {', '.join(places)} for a title")
        filled = []
        for header, rows in sections:
            if self.book.sections:
                self.book.notes.append(f"taking {header.place} for another header")
            self.warnings += _first_of(
                spelling.of_lengths(
                    header, [row for row in window if row.values is None and not _says_total(row.cells)]
                )
                for window in rows.windows()
            )
            filled.append(self.add_section(header, rows))
        for line in (*titles, Line(f"the name of sheet {name!r}", [name])):
            self.warnings += terms.of_title(line.place, line.cells, set.intersection(*filled))

    def _is_another_header(self, line: Line) -> bool:
        return sum([cell[:1].isdigit() for cell in line.cells]) < LEAST_NAMES and self._has_names(line)

    def _has_names(self, line: Line) -> bool:
        return count_names(line.cells, self.mapping) >= LEAST_NAMES

    def add_section(self, header: Line, rows: Spool[Line]) -> set[str]:
        """Returns the keys that every contract in it has a cell for."""
        names = [name.lower() for name in header.cells]
        while names and not names[-1]:
            names.pop()
        if len(names) > MAX_COLUMNS:
            raise InputError(f"the book has {len(names)} columns; the limit is {MAX_COLUMNS}")
        self.names_seen |= set(map(word, names))
        replaced = [] if self.keeps_results else earlier_results(names)
        kept = [column for column in range(len(names)) if column not in replaced]

        @cache
        def cells(column: int) -> set[str]:
            return set(_column(rows, column)) - {""}

        keys = keys_of([names[each] for each in kept], lambda k: cells(kept[k]), self.mapping)
        self.warnings += spelling.of_shared_names([names[each] for each in kept], keys, self.mapping)
        column_of = {key: column for column, key in zip(kept, keys, strict=True) if key}
        self.used_columns.append((header.place, column_of))
        places, repeats = [-1] * len(names), Counter[str]()
        for column, key in zip(kept, keys, strict=True):
            name = names[column]
            repeats[name] += 1
            places[column] = self.columns.setdefault(key or (name, repeats[name]), len(self.columns))
            if places[column] == len(self.book.header):
                self.book.header.append(re.sub(r"[\s\-]+", "_", name) if key and key_of(name) else name)
            if key:
                self.book.keys[key] = places[column]
        if len(self.columns) > MAX_COLUMNS:
            raise InputError(
                f"the book's headers have {len(self.columns)} columns together; the limit is {MAX_COLUMNS}"
            )
        self.book.sections.append((places, rows))

        filled, warnings = set(column_of), dict[int, list[str]]()
        for window in rows.windows():
            if replaced:
                self._note_earlier_results(window, replaced)
            used = {key: _column(window, column) for key, column in column_of.items()}
            for column, key in zip(kept, keys, strict=True):
                if not warnings.get(column):
                    warnings[column] = self._warnings_of(
                        names[column], key, set(_column(window, column)) - {""}, keys, used
                    )
            contracts = [k for k, row in enumerate(window) if not _says_total(row.cells)]
            filled = {key for key in filled if all(used[key][k] for k in contracts)}
        self.warnings += itertools.chain(*warnings.values())
        return filled

    def _note_earlier_results(self, rows: list[Line], replaced: Sequence[int]) -> None:
        status = replaced[RESULTS.index("status")]
        self.earlier_marks.add(decimal_mark(_column(rows, replaced[RESULTS.index("value")])))
        self.refused_before |= set(_REFUSED.findall("\n".join(_column(rows, status))))
        self.warnings += spelling.of_earlier_statuses(rows, status)

    def _warnings_of(
        self, name: str, key: str | None, cells: set[str], keys: Sequence[str | None], used: units.Columns
    ) -> list[str]:
        if not key:
            return [] if word(name) in self.mapping else list(terms.of_ignored(name, cells, keys))
        warnings = list(spelling.of_used(name, key, cells, keys))
        is_vouched_for = self.mapping.get(word(name)) == key == key_of(name)  # by being mapped to itself
        return warnings if is_vouched_for else [*warnings, *units.of_column(name, key, used)]

    def finished(self, *, has_text_numbers: bool, may_have_commas: bool = False) -> Book:
        book = self.book
        for name in self.mapping.keys() - self.names_seen:
            raise InputError(f"columns names {brief(name)}, which the book lacks")
        for (place, column_of), (_, rows) in zip(self.used_columns, book.sections, strict=True):
            self.warnings += _first_of(
                self._warnings_of_spelling(place, column_of, window) for window in rows.windows()
            )
        # Any date in the file can show whether days come first.
        lines = ("\n".join(row.cells) for _, rows in book.sections for row in rows)
        book.date_order = order_of(cell for line in lines if "/" in line or "-" in line for cell in line.split("\n"))
        self._find_mark(has_text_numbers, may_have_commas)
        plain = (*OF_BLACK_SCHOLES, *["times"] * ("initial" in book.keys))  # which are then those of its notes
        has_other_model = any(KEYS.get(key) == "model" and key not in plain for key in book.keys)
        if not has_other_model:
            book.implied["model"] = "black_scholes"
            book.notes.append("taking the model for black_scholes")
        for message in dict.fromkeys(self.warnings):  # each once, in the order found
            warn(message, stacklevel=6)
        return book

    def _warnings_of_spelling(self, place: str, column_of: dict[str, int], rows: list[Line]) -> Iterator[str]:
        by_key = {key: set(_column(rows, column)) - {""} for key, column in column_of.items()}
        used = set().union(*by_key.values())
        for dates in (used, by_key.get("maturity", set())):  # beside which `today` may well be a true date
            yield from spelling.of_dates(set(filter(may_hold_date, dates)))
        if len(self.used_columns) > 1:
            yield from spelling.of_joined_spellings(place, used)

    def _find_mark(self, has_text_numbers: bool, may_have_commas: bool) -> None:
        """The used columns show it. A comma in a list of times shows nothing, nor one in other columns alone."""
        book = self.book

        def texts(rows: list[Line], columns: Iterable[int]) -> set[str]:
            cells = {
                row.cells[column]
                for column in columns
                for row in rows
                if row.values is None or isinstance(row.values[column], str)
            }
            return {cell for cell in cells if not cell.startswith(("[", "{"))}

        marks, marks_of_others, ambiguous, was_refused = set(), set(), set(), False
        for rows in windows_of(book):
            used = texts(rows, (column for key, column in book.keys.items() if key not in LISTS_OF_TIMES))
            lists = texts(rows, (column for key, column in book.keys.items() if key in LISTS_OF_TIMES))
            telling = used | {cell for cell in lists if "," not in cell or re.search("[|;]|^0,", cell)}
            marks.add(decimal_mark([cell for cell in telling if "," in cell] if "." in marks else telling))
            was_refused |= bool(self.refused_before & used)
            if _joined(marks) != ".":  # or else neither of these will be asked for
                others = texts(rows, set(range(len(book.header))) - set(book.keys.values()))
                marks_of_others.add(decimal_mark(cell for cell in others if count_numbers([cell])))
                ambiguous |= set(filter(is_ambiguous, used))
        shown = _joined(marks) or _joined(self.earlier_marks)
        if not has_text_numbers:  # in Python it is a point
            if shown != ".":
                self.warnings += spelling.of_guessed_mark(ambiguous, book.mark)
            return
        book.mark = shown or _joined(marks_of_others).replace(",", MIXED)
        if was_refused:  # an output has decimal points, but such a cell is as it was
            book.mark = MIXED
        if may_have_commas and not shown:
            self.warnings += spelling.of_guessed_mark(ambiguous, book.mark)


def _joined(marks: set[str]) -> str:
    """The decimal mark of a whole, from those of its parts."""
    return MIXED if len(marks - {""}) > 1 else "".join(marks)


def _first_of(warnings_by_window: Iterable[Iterable[str]]) -> list[str]:
    """Those of the first window that has any."""
    return next(filter(None, map(list, warnings_by_window)), [])


def _column(rows: Iterable[Line], column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in rows]


@lru_cache(maxsize=4096)
def _spelt(key: str, cell: str, order: str) -> str:
    return in_iso(cell, order, followed_by="" if key in HOLD_DATES or '"' in cell else ":")


def _says_total(cells: list[str]) -> bool:
    return any([_TOTAL.match(cell) for cell in cells if cell[:1] in "gstGST"])


def _spread(cells: list[Any], places: list[int], width: int, blank: Any) -> list[Any]:
    spread = [blank] * (width + 1)  # the last is for the place -1, of what is dropped
    for place, cell in zip(places, cells, strict=False):
        spread[place] = cell
    return spread[:width]
