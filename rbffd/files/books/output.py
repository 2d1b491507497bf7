"""Writing a priced book as a `Table` or a file: the input's columns, and then the results."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

from rbffd._support.table import PathLike, Row, Table, write_csv
from rbffd.errors import InputError
from rbffd.files.books.batch import Outcome
from rbffd.files.books.book import Book
from rbffd.files.books.columns import RESULTS, UNAMBIGUOUS_NAMES
from rbffd.files.books.positions import has_positions, position_names
from rbffd.files.books.sheets import Line, as_text
from rbffd.files.books.workbook import MAX_CELL, UNCALCULATED, Formatted, is_workbook, write_workbook
from rbffd.files.text import is_ambiguous

_EXACT_DIGITS = 15  # a longer number, such as an identifier, would lose digits in a workbook
_DECIMAL_COMMA = re.compile(r"(?<!-\d\d-\d\d),(?=\d)")  # not one between dates or before a space


def as_table(book: Book, outcomes: Iterable[Outcome], greeks: Sequence[str]) -> Table:
    """Return a priced book as a table. What was given as a number stays one, and a blank among numbers is NaN."""
    lines = list(book)
    blanks = []
    for column in range(len(book.header)):
        kinds = {type((line.values or line.cells)[column]) for line in lines if line.cells[column]}
        blanks.append(math.nan if kinds and all(issubclass(kind, Real) for kind in kinds) else "")
    names = _distinct_header(book, greeks)

    def row(line: Line, outcome: Outcome) -> Row:
        columns = zip(line.values or line.cells, line.cells, blanks, strict=False)
        given = [value if cell else blank for value, cell, blank in columns]
        return dict(zip(names, given + [math.nan if each is None else each for each in outcome], strict=True))

    return Table(map(row, lines, outcomes))


def check_fits(book: Book, path: PathLike) -> None:
    for row in book if is_workbook(path) else ():
        if max(map(len, row.cells), default=0) > MAX_CELL:
            raise InputError(
                f"{row.place} has a cell of over {MAX_CELL:,} characters, which no workbook holds; write a CSV file"
            )


def write_book(path: PathLike, book: Book, outcomes: Iterable[Outcome], greeks: Sequence[str]) -> None:
    def rows(cells_of: Callable[[Book, Line], list[Any]]) -> Iterator[list[Any]]:
        for line, (*numbers, status) in zip(book, outcomes, strict=True):
            if surplus := book.surplus(line):
                status += f"; left over: {', '.join(surplus)}"
            results = ["|".join(map(repr, each)) if isinstance(each, list) else each for each in numbers]
            yield [*cells_of(book, line), *results, status]

    if is_workbook(path):
        write_workbook(path, _distinct_header(book, greeks), rows(_workbook_cells))
    else:  # in this format an input column may have the name of one of the standard results
        results = _result_names(book, greeks)
        header = [_input_name(book, name) if name in results and name not in RESULTS else name for name in book.header]
        write_csv(path, header + results, rows(_csv_cells))


def _result_names(book: Book, greeks: Sequence[str]) -> list[str]:
    return [*RESULTS[:-1], *greeks, *(position_names(greeks) if has_positions(book) else ()), RESULTS[-1]]


def _input_name(book: Book, name: str) -> str:
    """Return another name for an input column that has that of a result."""
    return UNAMBIGUOUS_NAMES[name] if name in UNAMBIGUOUS_NAMES and name in book.keys else f"input_{name}"


def _distinct_header(book: Book, greeks: Sequence[str]) -> list[str]:
    results = _result_names(book, greeks)
    names: list[str] = []
    for name in book.header:
        name = wanted = _input_name(book, name) if name in results else name
        repeat = 1
        while name in names or (repeat > 1 and name in book.header):
            repeat += 1
            name = f"{wanted}_{repeat}"
        names.append(name)
    return names + results


def _csv_cells(book: Book, line: Line) -> list[str]:
    """Return the cells of a row as text, with decimal points in those that are used."""
    cells, values = line.cells[: len(book.header)], line.values
    for column, value in enumerate(values or ()):
        if isinstance(value, int | float) and not cells[column].endswith(("%", UNCALCULATED)):
            cells[column] = as_text(value)
    for column in book.keys.values() if book.mark == "," else ():
        if "," in cells[column] and not cells[column].startswith(("[", "{")):
            cells[column] = _DECIMAL_COMMA.sub(".", cells[column].replace(".", ""))
    return cells


def _workbook_cells(book: Book, line: Line) -> list[Any]:
    """Return the cells of a row with their types and formats.

    Text that spells a number becomes one, unless a workbook or Python gave it as text and it is only passed through.
    """
    values, used = line.values, set(book.keys.values())
    typed: list[Any] = []
    for column, cell in enumerate(_csv_cells(book, line)):
        value: Any = values[column] if values else None
        if values and (column not in used or not isinstance(value, str)) and (cell or isinstance(value, str)):
            value = value.item() if getattr(value, "ndim", 1) == 0 else value
            is_unknown = cell == UNCALCULATED  # it must still say so when this output is priced
            typed.append(cell if is_unknown else Formatted(value, line.formats[column]) if line.formats else value)
        elif re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d\d?)?", cell) and len(cell) <= _EXACT_DIGITS:
            is_unclear = is_ambiguous(line.cells[column]) and "." in line.cells[column]
            typed.append(cell if is_unclear and book.mark not in (".", "") else float(cell))
        else:
            typed.append(cell)
    return typed
