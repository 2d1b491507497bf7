"""Reading a book: every line becomes a title, a header or a row, and every column is used or passed through."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from rbffd.errors import AccuracyWarning, InputError, brief
from rbffd.files import book_columns, book_doubts, book_units
from rbffd.files.book_columns import RESULTS
from rbffd.files.book_names import HOLD_CURVES, HOLD_DATES, KEYS, OF_BLACK_SCHOLES, key_of
from rbffd.files.local_dates import in_iso, order_of
from rbffd.files.sheets import (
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
from rbffd.files.text import LISTS_OF_TIMES, MIXED, decimal_mark, decoded, read_bytes, word
from rbffd.files.workbook import workbook_lines

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|gesamt)\b", re.IGNORECASE)
_REFUSED = re.compile(r"is '([\d.,+-]+)', which is ambiguous")


@dataclass
class Book:
    """header: a name for each column, over all the headers of the file.

    rows: each has a cell for each column, and after them any that are surplus.
    keys: the column of each key that has one.
    implied: the cells of keys that have none.
    mark: the decimal mark, as `decimal_mark` gives it.
    notes: what was made of the file, beyond what its columns say.
    """

    header: list[str] = field(default_factory=list)
    rows: list[Line] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)
    implied: dict[str, str] = field(default_factory=dict)
    mark: str = "."
    notes: list[str] = field(default_factory=list)

    def cells(self, row: int) -> dict[str, str]:
        """Those of a row that are not empty, by key."""
        cells = self.rows[row].cells
        return self.implied | {key: cell for key, column in self.keys.items() if (cell := cells[column])}

    def surplus(self, row: int) -> list[str]:
        return list(filter(None, self.rows[row].cells[len(self.header) :]))

    def is_total(self, row: int) -> bool:
        """Whether it says so, and is no contract."""
        cells = self.rows[row].cells
        if not _says_total(cells):
            return False
        terms = self.cells(row)
        if _says_total([terms.get("payoff", ""), terms.get("model", "")]):
            return True
        return "payoff" not in terms and not {"spot", "maturity"} <= terms.keys()

    @property
    def renamed(self) -> list[str]:
        """The keys that were read from a column of another name."""
        return [key for key, column in self.keys.items() if key not in (key_of(name := self.header[column]), name)]

    def summary(self) -> str:
        renamed, passed = self.renamed, set(range(len(self.header))) - set(self.keys.values())
        used = [f"{self.header[column]!r} as {key}" if key in renamed else key for key, column in self.keys.items()]
        others = [brief(self.header[column]) for column in sorted(passed)]
        return "; ".join(
            [f"using {', '.join(used)}", *[f"passing through {', '.join(others)}"] * bool(others), *self.notes]
        )


def read_book(source: Any, encoding: str | None = None, columns: Mapping[str, str | None] | None = None) -> Book:
    """source: the path of a CSV file or a workbook, a DataFrame, or dicts."""
    reader = _Reader(book_columns.checked_mapping(columns))
    if not isinstance(source, str | os.PathLike):
        header, *rows = record_lines(source)
        reader.add_section(header, rows)
        return reader.finished(has_text_numbers=False)
    data, delimiter = read_bytes(source, MAX_BYTES), ""
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook_lines(source, data)
    else:
        lines, delimiter = csv_lines(source, decoded(source, data, encoding), reader.mapping)
        sheets = {"": lines}
    for name, lines in sheets.items():
        reader.add_sheet(name, lines)
    if not reader.book.header:
        raise InputError(
            f"{source} has no header with columns such as model, payoff, strike, maturity and spot; "
            "if its names are others, map them with columns"
        )
    return reader.finished(has_text_numbers=True, may_have_commas=delimiter != ",")


class _Reader:
    """Joins the rows under each header of a file into one book."""

    def __init__(self, mapping: dict[str, str | None]) -> None:
        self.mapping = mapping
        self.book = Book()
        self.columns: dict[object, int] = {}  # by key, or else by name and repetition
        self.waiting: list[tuple[list[int], int, list[Line]]] = []
        self.used_cells: dict[str, dict[str, set[str]]] = {}  # by the place of their header, and their key
        self.names_seen: set[str] = set()
        self.doubts: list[str] = []
        self.earlier_values: list[str] = []
        self.refused_before: set[str] = set()

    def add_sheet(self, name: str, lines: list[Line]) -> None:
        first = next((k for k, line in enumerate(lines[:HEADER_WITHIN]) if self._has_names(line)), None)
        if first is None:
            if name and lines:
                self.doubts.append(f"sheet {name!r} has no header of a book, and is left out")
            return
        starts = [first, *(k for k in range(first + 1, len(lines)) if self._is_another_header(lines[k]))]
        titles = lines[:first]
        for line in titles:
            if count_numbers(line.cells) >= max(LEAST_NAMES, count_names(lines[first].cells, self.mapping) / 2):
                raise InputError(f"{line.place} looks like a contract, but stands above the header")
        if titles:
            self.book.notes.append(f"taking {', '.join(line.place for line in titles)} for a title")
        sections: dict[int, list[Line]] = {}
        for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
            first = first if lines[start].cells == lines[first].cells else start  # as on each page of a report
            sections.setdefault(first, []).extend(lines[start + 1 : stop])
        filled = []
        for start, rows in sections.items():
            if self.waiting:
                self.book.notes.append(f"taking {lines[start].place} for another header")
            contracts = [row for row in rows if row.values is None and not _says_total(row.cells)]
            self.doubts += book_doubts.of_lengths(lines[start], contracts)
            filled.append(self.add_section(lines[start], rows))
        for line in (*titles, Line(f"the name of sheet {name!r}", [name])):
            self.doubts += book_doubts.of_title(line.place, line.cells, set.intersection(*filled))

    def _is_another_header(self, line: Line) -> bool:
        return sum(cell[:1].isdigit() for cell in line.cells) < LEAST_NAMES and self._has_names(line)

    def _has_names(self, line: Line) -> bool:
        return count_names(line.cells, self.mapping) >= LEAST_NAMES

    def add_section(self, header: Line, rows: list[Line]) -> set[str]:
        """Returns the keys that every contract in it has a cell for."""
        names = [name.lower() for name in header.cells]
        while names and not names[-1]:
            names.pop()
        if len(names) > MAX_COLUMNS:
            raise InputError(f"the book has {len(names)} columns; the limit is {MAX_COLUMNS}")
        self.names_seen |= set(map(word, names))
        replaced = book_columns.earlier_results(names)
        kept = [column for column in range(len(names)) if column not in replaced]

        def by_row(column: int) -> list[str]:
            return [row.cells[column] if column < len(row.cells) else "" for row in rows]

        @cache
        def cells(column: int) -> set[str]:
            return set(by_row(column)) - {""}

        if replaced:
            status = replaced[RESULTS.index("status")]
            self.earlier_values += cells(replaced[RESULTS.index("value")])
            self.refused_before |= set(_REFUSED.findall("\n".join(cells(status))))
            self.doubts += book_doubts.of_earlier_statuses(rows, status)
        keys = book_columns.keys_of([names[each] for each in kept], lambda k: cells(kept[k]), self.mapping)
        column_of = {key: column for column, key in zip(kept, keys, strict=True) if key}
        used = {key: by_row(column) for key, column in column_of.items()}
        self.used_cells[header.place] = {key: cells(column) for key, column in column_of.items()}
        places, repeats = [-1] * len(names), Counter[str]()
        for column, key in zip(kept, keys, strict=True):
            name = names[column]
            repeats[name] += 1
            places[column] = self.columns.setdefault(key or (name, repeats[name]), len(self.columns))
            if places[column] == len(self.book.header):
                self.book.header.append(re.sub(r"[\s\-]+", "_", name) if key and key_of(name) else name)
            if key:
                self.book.keys[key] = places[column]
                self.doubts += book_doubts.of_used(name, key, cells(column), keys)
                if self.mapping.get(word(name)) != key or key_of(name) != key:  # mapped to itself, it is vouched for
                    self.doubts += book_units.of_column(name, key, used)
            elif word(name) not in self.mapping:
                self.doubts += book_doubts.of_unused(name, cells(column), keys)
        if len(self.columns) > MAX_COLUMNS:
            raise InputError(
                f"the book's headers have {len(self.columns)} columns together; the limit is {MAX_COLUMNS}"
            )
        self.waiting.append((places, len(names), rows))
        contracts = [k for k, row in enumerate(rows) if not _says_total(row.cells)]
        return {key for key, each in used.items() if all(each[k] for k in contracts)}

    def finished(self, *, has_text_numbers: bool, may_have_commas: bool = False) -> Book:
        book = self.book
        for name in self.mapping.keys() - self.names_seen:
            raise InputError(f"columns names {brief(name)}, which the book lacks")
        width = len(book.header)
        for places, own_width, rows in self.waiting:
            for place, cells, values in rows:
                spread = _spread(cells, places, width, "") + cells[own_width:]
                book.rows.append(Line(place, spread, values and _spread(values, places, width, None)))
        for place, by_key in self.used_cells.items():
            used = set().union(*by_key.values())
            for dates in (used, by_key.get("maturity", set())):  # beside which `today` may well be a true date
                self.doubts += book_doubts.of_dates(dates)
            if len(self.used_cells) > 1:
                self.doubts += book_doubts.of_joined_spellings(place, used)
        self._spell_dates()
        self._find_mark(has_text_numbers, may_have_commas)
        has_other_model = any(KEYS.get(key) == "model" and key not in OF_BLACK_SCHOLES for key in book.keys)
        if not has_other_model:
            book.implied["model"] = "black_scholes"
            book.notes.append("taking the model for black_scholes")
        for message in dict.fromkeys(self.doubts):  # each once, in the order found
            warnings.warn(message, AccuracyWarning, stacklevel=5)
        return book

    def _spell_dates(self) -> None:
        """Any date in the file can show whether days come first."""
        book = self.book
        order = order_of(
            {cell for row in book.rows for cell in row.cells if len(cell) > 5 and ("/" in cell or "-" in cell)}
        )
        for key, column in book.keys.items():
            if key in HOLD_DATES or key in HOLD_CURVES:
                distinct = {row.cells[column] for row in book.rows}
                spelt = {
                    cell: in_iso(cell, order, followed_by="" if key in HOLD_DATES or '"' in cell else ":")
                    for cell in distinct
                    if key in HOLD_DATES or ":" in cell
                }
                for row in book.rows:
                    row.cells[column] = spelt.get(row.cells[column], row.cells[column])

    def _find_mark(self, has_text_numbers: bool, may_have_commas: bool) -> None:
        """The used columns show it. A comma in a list of times shows nothing, and in other columns only a doubt."""
        book = self.book

        def texts(columns: set[int]) -> set[str]:
            cells = {
                row.cells[column]
                for row in book.rows
                for column in columns
                if row.values is None or isinstance(row.values[column], str)
            }
            return {cell for cell in cells if not cell.startswith(("[", "{"))}

        used = texts({column for key, column in book.keys.items() if key not in LISTS_OF_TIMES})
        lists = texts({column for key, column in book.keys.items() if key in LISTS_OF_TIMES})
        telling = used | {cell for cell in lists if "," not in cell or re.search("[|;]|^0,", cell)}
        shown = decimal_mark(telling) or decimal_mark(self.earlier_values)
        if not has_text_numbers:  # in Python it is a point
            if shown != ".":
                self.doubts += book_doubts.of_guessed_mark(used, book.mark)
            return
        others = texts(set(range(len(book.header))) - set(book.keys.values()))
        book.mark = shown or decimal_mark(cell for cell in others if count_numbers([cell])).replace(",", MIXED)
        if self.refused_before & used:  # an output has decimal points, but such a cell is as it was
            book.mark = MIXED
        if may_have_commas and not shown:
            self.doubts += book_doubts.of_guessed_mark(used, book.mark)


def _says_total(cells: list[str]) -> bool:
    return any(map(_TOTAL.match, cells))


def _spread(cells: list[Any], places: list[int], width: int, blank: Any) -> list[Any]:
    spread = [blank] * (width + 1)  # the last is for the place -1, of what is dropped
    for place, cell in zip(places, cells, strict=False):
        spread[place] = cell
    return spread[:width]
