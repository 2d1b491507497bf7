"""A priced book, as a `Table` or as a file: the input's columns, and then the results."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from rbffd._support.table import PathLike, Table, write_csv
from rbffd.errors import InputError
from rbffd.files.books.batch import Outcome
from rbffd.files.books.columns import APART_FROM_GREEKS, RESULTS
from rbffd.files.books.reading import Book
from rbffd.files.books.sheets import Line, as_text
from rbffd.files.books.workbook import MAX_CELL, UNCALCULATED, Shown, is_workbook, write_workbook
from rbffd.files.text import as_number, is_ambiguous

_EXACT_DIGITS = 15
_DECIMAL_COMMA = re.compile(r"(?<!-\d\d-\d\d),(?=\d)")  # and not one between dates or before a space


def result_names(greeks: Sequence[str]) -> list[str]:
    return [*RESULTS[:-1], *greeks, RESULTS[-1]]


def as_table(book: Book, outcomes: Sequence[Outcome], greeks: Sequence[str], index: Any = None) -> Table:
    """What was given as a number stays one, and a blank among numbers is NaN."""
    columns, lines = [], list(book)
    for column in range(len(book.header)):
        filled = {k: (row.values or row.cells)[column] for k, row in enumerate(lines) if row.cells[column]}
        blank = math.nan if filled and all(issubclass(kind, Real) for kind in set(map(type, filled.values()))) else ""
        columns.append([filled.get(row, blank) for row in range(len(lines))])
    names = _distinct_names(book, greeks) + result_names(greeks)
    rows = (
        [*given, *[math.nan if each is None else each for each in outcomes[row]]]
        for row, given in enumerate(zip(*columns, strict=True) if columns else [()] * len(lines))
    )
    table = Table(dict(zip(names, row, strict=True)) for row in rows)
    table._index = index
    return table


def check_fits(book: Book, path: PathLike) -> None:
    for row in book if is_workbook(path) else ():
        if max(map(len, row.cells), default=0) > MAX_CELL:
            raise InputError(
                f"{row.place} has a cell of over {MAX_CELL:,} characters, which no workbook holds; write a CSV file"
            )


def write_book(path: PathLike, book: Book, priced: Iterable[tuple[Line, Outcome]], greeks: Sequence[str]) -> None:
    def results(line: Line, outcome: Outcome) -> list[Any]:
        """Surplus cells are kept, in the status."""
        *numbers, status = outcome
        surplus = f"; left over: {', '.join(cells)}" if (cells := book.surplus(line)) else ""
        return [*("|".join(map(repr, each)) if isinstance(each, list) else each for each in numbers), status + surplus]

    if is_workbook(path):
        rows = (_typed(book, line) + results(line, outcome) for line, outcome in priced)
        write_workbook(path, _distinct_names(book, greeks) + result_names(greeks), rows)
    else:  # whose headers have always been free to repeat those of the usual results
        header = [_apart(book, name) if name in greeks else name for name in book.header]
        write_csv(
            path,
            header + result_names(greeks),
            (_with_points(book, line) + results(line, outcome) for line, outcome in priced),
        )


def _apart(book: Book, name: str) -> str:
    return APART_FROM_GREEKS[name] if name in APART_FROM_GREEKS and name in book.keys else f"input_{name}"


def _distinct_names(book: Book, greeks: Sequence[str]) -> list[str]:
    results = result_names(greeks)
    names: list[str] = []
    for name in book.header:
        name = wanted = _apart(book, name) if name in results else name
        repeat = 1
        while name in names or (repeat > 1 and name in book.header):
            repeat += 1
            name = f"{wanted}_{repeat}"
        names.append(name)
    return names


def _with_points(book: Book, line: Line) -> list[str]:
    """The cells of a row, with decimal points in those that are used."""
    cells, values = line.cells[: len(book.header)], line.values
    for column, value in enumerate(values or ()):
        if isinstance(value, int | float) and not cells[column].endswith(("%", UNCALCULATED)):
            cells[column] = as_text(value)
    for column in book.keys.values() if book.mark == "," else ():
        if "," in cells[column] and not cells[column].startswith(("[", "{")):
            cells[column] = _DECIMAL_COMMA.sub(".", cells[column].replace(".", ""))
    return cells


def _typed(book: Book, line: Line) -> list[Any]:
    """The same for a workbook, in which text that is plainly a number becomes one, unless it was given as text
    and is only passed on."""
    values, used = line.values, set(book.keys.values())
    typed: list[Any] = []
    for column, cell in enumerate(_with_points(book, line)):
        value: Any = values[column] if values else None
        if values and (column not in used or not isinstance(value, str)) and (cell or isinstance(value, str)):
            value = value.item() if getattr(value, "ndim", 1) == 0 else value
            is_unknown = cell == UNCALCULATED  # and must stay so when this output is priced
            typed.append(cell if is_unknown else Shown(value, line.formats[column]) if line.formats else value)
        elif re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d\d?)?", cell) and len(cell) <= _EXACT_DIGITS:
            is_unclear = is_ambiguous(line.cells[column]) and "." in line.cells[column]
            typed.append(cell if is_unclear and book.mark not in (".", "") else as_number("", cell, "."))
        else:
            typed.append(cell)
    return typed
