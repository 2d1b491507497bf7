"""Reading a book: each line becomes a title, a header or a row, and each column is used or passed through."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any

from rbffd._support.collector import paused_collector
from rbffd._support.table import abridged
from rbffd.errors import InputError, brief, warn
from rbffd.files.books.book import Book, Section, Sheet
from rbffd.files.books.columns import (
    BLACK_SCHOLES_KEYS,
    KEYS,
    POSITION_KEYS,
    checked_mapping,
    earlier_results,
    match_keys,
    own_key,
)
from rbffd.files.books.local_dates import date_order
from rbffd.files.books.sheets import (
    HEADER_WITHIN,
    LEAST_NAMES,
    MAX_BYTES,
    Line,
    column_of,
    count_names,
    count_numbers,
    csv_lines,
    record_lines,
    says_total,
)
from rbffd.files.books.spool import Spool, windows_of
from rbffd.files.books.validation import warnings_of
from rbffd.files.books.workbook import workbook_lines
from rbffd.files.text import (
    LISTS_OF_TIMES,
    MIXED,
    common_mark,
    decimal_mark,
    decode,
    is_ambiguous,
    read_bytes,
    word,
)

MAX_COLUMNS = 500

_REFUSED_NUMBER = re.compile(r"is '([\d.,+-]+)', which is ambiguous")  # in the status of an earlier run


@paused_collector()
def read_book(
    source: Any,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    *,
    extra_keys: Collection[str] = POSITION_KEYS,
    keeps_results: bool = False,
) -> Book:
    """Read a book from a CSV file, a workbook, a DataFrame or dicts, and warn of what may have been misread.

    extra_keys: those that `columns` may name beside the terms of a contract.
    keeps_results: whether the columns that an earlier run wrote are passed through, and not dropped.
    """
    reader = _Reader(checked_mapping(columns, extra_keys), keeps_results)
    book, is_file, delimiter = reader.book, isinstance(source, str | os.PathLike), ""
    if is_file:
        delimiter = reader.add_file(source, encoding)
    else:
        header, *rows = record_lines(source)
        book.sheets.append(Sheet("", [], [reader.section(header, Spool(rows, may_spill=False))]))
    if missing := book.mapping.keys() - {word(name) for section in book.sections for name in section.header.cells}:
        raise InputError(f"columns names {brief(min(missing))}, which the book lacks")

    # Any date in the file can show whether days come first.
    lines = ("\n".join(line.cells) for line in book.lines())
    book.date_order = date_order(cell for line in lines if "/" in line or "-" in line for cell in line.split("\n"))
    _settle_decimal_mark(book, is_file, delimiter)
    model_keys = {key for key in book.keys if KEYS.get(key) == "model"}
    if "initial" in book.keys:
        model_keys.discard("times")  # they are those of its notes
    if model_keys.issubset(BLACK_SCHOLES_KEYS):
        book.defaults["model"] = "black_scholes"
    for message in warnings_of(book):
        warn(message, stacklevel=5)
    return book


class _Reader:
    """Joins the rows under all the headers of a file into one book."""

    def __init__(self, mapping: dict[str, str | None], keeps_results: bool) -> None:
        self.book = Book(mapping)
        self.keeps_results = keeps_results
        self.positions: dict[object, int] = {}  # the book's columns by key, or else by name and repetition

    def add_file(self, path: Any, encoding: str | None) -> str:
        """Add the sheets of a file, and return its delimiter, which is empty for a workbook."""
        book, data, delimiter = self.book, read_bytes(path, MAX_BYTES), ""
        if data.startswith(b"PK\x03\x04"):
            sheets, hidden = workbook_lines(path, data)
            book.notes += [f"leaving out the hidden sheet {name!r}" for name in hidden]
            for name, sheet in sheets.items():
                self._add_sheet(name, sheet)
        else:
            lines, delimiter = csv_lines(path, decode(path, data, encoding), book.mapping)
            self._add_sheet("", lines)
        if not book.header:
            raise InputError(
                f"{path} has no header with columns such as model, payoff, strike, maturity and spot; "
                + "; ".join([*book.notes, "if its names are others, map them with columns"])
            )
        return delimiter

    def _add_sheet(self, name: str, lines: Iterable[Line]) -> None:
        later = iter(lines)
        top = list(itertools.islice(later, HEADER_WITHIN))
        first = next((k for k, line in enumerate(top) if self._count_names(line) >= LEAST_NAMES), None)
        if first is None:
            self.book.sheets.append(Sheet(name, top, []))
            return
        titles = top[:first]
        for line in titles:
            if count_numbers(line.cells) >= max(LEAST_NAMES, self._count_names(top[first]) / 2):
                raise InputError(f"{line.place} looks like a contract, but stands above the header")

        parts = [(top[first], Spool[Line]())]
        short: list[Line] = []  # lines of a cell or two: titles if a header follows, and else rows
        for line in itertools.chain(top[first + 1 :], later):
            if self._is_header(line):
                titles, short = titles + short, []
                if line.cells != parts[-1][0].cells:  # a report repeats its header on each page
                    parts.append((line, Spool[Line]()))
            elif len(line.cells) - line.cells.count("") < LEAST_NAMES and not says_total(line.cells):
                short.append(line)
            else:
                parts[-1][1].extend([*short, line])
                short = []
        parts[-1][1].extend(short)

        if titles:
            self.book.notes.append(f"taking {', '.join(abridged([line.place for line in titles]))} for a title")
        further = parts if self.book.header else parts[1:]
        self.book.notes += [f"taking {header.place} for another header" for header, _ in further]
        self.book.sheets.append(Sheet(name, titles, [self.section(*part) for part in parts]))

    def _is_header(self, line: Line) -> bool:
        has_few_numbers = sum([cell[:1].isdigit() for cell in line.cells]) < LEAST_NAMES  # the quicker test
        return has_few_numbers and self._count_names(line) >= LEAST_NAMES

    def _count_names(self, line: Line) -> int:
        return count_names(line.cells, self.book.mapping)

    def section(self, header: Line, rows: Spool[Line]) -> Section:
        """Match a header to keys, and add its new columns to the book."""
        book, headings = self.book, [name.lower() for name in header.cells]
        while headings and not headings[-1]:
            headings.pop()
        _check_width(len(headings))
        results = {} if self.keeps_results else earlier_results(headings)
        names = {column: name for column, name in enumerate(headings) if column not in results.values()}
        keys = match_keys(names, cache(lambda column: set(column_of(rows, column)) - {""}), book.mapping)

        key_at = {column: key for key, column in keys.items()}
        positions, repeats = [-1] * len(headings), Counter[str]()
        for column, name in names.items():
            key = key_at.get(column)
            repeats[name] += 1
            positions[column] = self.positions.setdefault(key or (name, repeats[name]), len(self.positions))
            if positions[column] == len(book.header):
                book.header.append(re.sub(r"[\s\-]+", "_", name) if key and own_key(name) else name)
        book.keys |= {key: positions[column] for key, column in keys.items()}
        _check_width(len(book.header))
        return Section(header, rows, names, keys, results, positions)


def _check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"the book has {columns} columns; the limit is {MAX_COLUMNS}")


def _settle_decimal_mark(book: Book, is_file: bool, delimiter: str) -> None:
    """Take the mark that the used columns show; else that of earlier results; else a point in any other column."""
    earlier_mark, refused = _earlier_run(book)
    lists = [column for key, column in book.keys.items() if key in LISTS_OF_TIMES]
    scalars = [column for column in book.keys.values() if column not in lists]
    unused = set(range(len(book.header))) - set(book.keys.values())
    shown = shown_elsewhere = ""
    ambiguous: set[str] = set()
    for rows in windows_of(book):
        used = _texts(rows, scalars)
        # A comma in a list may part its entries, unless something else does or it follows a 0.
        evidence = used | {cell for cell in _texts(rows, lists) if "," not in cell or re.search("[|;]|^0,", cell)}
        if shown == ".":  # only a comma can change that
            evidence = {cell for cell in evidence if "," in cell}
        shown = common_mark([shown, decimal_mark(evidence)])
        if refused & used:  # an output has decimal points, but a cell that was refused is still as it was
            shown = MIXED
        if shown != ".":
            others = decimal_mark(cell for cell in _texts(rows, unused) if count_numbers([cell]))
            shown_elsewhere = common_mark([shown_elsewhere, others])
            ambiguous.update(filter(is_ambiguous, used))
    shown = shown or earlier_mark
    if is_file:
        book.mark = shown or shown_elsewhere.replace(",", MIXED)
    is_guess = not shown and delimiter != "," if is_file else shown != "."  # in Python the mark is always a point
    book.guessed_numbers = ambiguous if is_guess else set()


def _earlier_run(book: Book) -> tuple[str, set[str]]:
    """Return the decimal mark of an earlier run's values, and the numbers that it refused as ambiguous."""
    marks, refused = set(), set()
    for section in book.sections:
        for rows in section.rows.windows() if section.results else ():
            marks.add(decimal_mark(column_of(rows, section.results["value"])))
            refused.update(_REFUSED_NUMBER.findall("\n".join(column_of(rows, section.results["status"]))))
    return common_mark(marks), refused


def _texts(rows: list[Line], columns: Iterable[int]) -> set[str]:
    """Return the cells of these columns that were given as text, other than JSON."""
    cells = {row.cells[k] for k in columns for row in rows if row.values is None or isinstance(row.values[k], str)}
    return {cell for cell in cells if not cell.startswith(("[", "{"))}
