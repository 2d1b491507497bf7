"""Splitting a CSV file, a DataFrame or a list of dicts into lines of cells."""

import csv
import datetime
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from rbffd._support.table import PathLike
from rbffd.errors import InputError, brief
from rbffd.files.books.columns import keys_for_alias, own_key
from rbffd.files.text import word

MAX_BYTES, MAX_ROWS = 256 << 20, 1_000_000
HEADER_WITHIN = 50  # the first header is among so many lines
LEAST_NAMES = 3  # a header names so many keys, and a contract has so many numbers

_LONGEST_NAME = 200  # characters; a longer cell is not worth looking up
_SENTINEL = "end"  # a line added to the file, which is swallowed if a quotation mark is left open
_TEXT_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*( ?%)?")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|gesamt)\b", re.IGNORECASE)


class Line(NamedTuple):
    """One line of a file, or one row of a DataFrame."""

    place: str  # as a message names it
    cells: list[str]  # without surrounding spaces
    values: list[Any] | None = None  # the cells as they were given, unless that was in a CSV file
    formats: list[Any] | None = None  # their number formats, in a workbook


def count_names(cells: Iterable[str], mapped: Iterable[str] = ()) -> int:
    """Count the cells that could head a column that is used."""
    short = {cell for cell in cells if 0 < len(cell) < _LONGEST_NAME and not cell[0].isdigit()}
    return sum(bool(own_key(cell) or keys_for_alias(cell) or word(cell) in mapped) for cell in short)


def count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells)


def says_total(cells: list[str]) -> bool:
    return any([_TOTAL.match(cell) for cell in cells if cell[:1] in "gstGST"])


def column_of(rows: Iterable[Line], column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in rows]


def csv_lines(path: PathLike, text: str, mapped: Iterable[str]) -> tuple[Iterator[Line], str]:
    """Return the lines of a CSV file that are not empty, and the delimiter that gives some line the most names.

    A title above the header is split without regard to quotation marks, since it may leave one open.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    first_lines = list(itertools.islice(_text_lines(text, 0), HEADER_WITHIN))
    try:
        names = {
            (number, each): count_names(map(str.strip, next(csv.reader([line], delimiter=each), [])), mapped)
            for number, line in enumerate(first_lines)
            for each in ",;\t|"
        }
        _, delimiter = max(names, key=names.__getitem__, default=(0, ","))
        above = next((k for k in range(len(first_lines)) if names[k, delimiter] >= LEAST_NAMES), 0)
        titles = [
            Line(f"line {number}", [cell.strip() for cell in line.split(delimiter)])
            for number, line in enumerate(first_lines[:above], 1)
        ]
    except csv.Error as problem:
        raise InputError(f"{path} is not valid CSV: {problem}") from None
    body = itertools.chain(_text_lines(text, sum(map(len, first_lines[:above]))), [_SENTINEL])
    records = _records(path, body, delimiter, above)
    return itertools.chain((line for line in titles if any(line.cells)), records), delimiter


def _text_lines(text: str, start: int) -> Iterator[str]:
    """Yield the lines with their ends. A StringIO would hold four bytes for each character."""
    return (found[0] for found in _TEXT_LINE.finditer(text, start))


def _records(path: PathLike, body: Iterable[str], delimiter: str, above: int) -> Iterator[Line]:
    """Yield the records that are not empty, but for the sentinel. above: the number of lines before `body`."""
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    held = Line("", [])  # each record waits for the next, since the last must be the sentinel
    width = lines_read = count = 0
    try:
        for row in reader:
            line = Line(f"line {above + lines_read + 1}", [cell.strip() for cell in row])
            width = width or len(row)
            if reader.line_num > lines_read + 1 and _has_swallowed_rows(row, delimiter, width):
                raise _unclosed(path, line)
            lines_read = reader.line_num
            if any(line.cells):
                if count > MAX_ROWS + 1:
                    raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
                if count:
                    yield held
                held, count = line, count + 1
    except csv.Error as problem:
        raise InputError(f"{path} is not valid CSV: {problem}") from None
    if held.cells != [_SENTINEL]:
        raise _unclosed(path, held)


def _has_swallowed_rows(row: Sequence[str], delimiter: str, width: int) -> bool:
    """Return whether a cell holds other rows, as it does when two stray quotation marks close each other."""
    for cell in row:
        if re.search("[\r\n]", cell) and not cell.lstrip().startswith(("[", "{")):
            parts = re.split(f"[\r\n{delimiter}]", cell)
            if len(row) > width or (len(parts) > width / 2 and count_numbers(parts) >= LEAST_NAMES):
                return True
    return False


def _unclosed(path: PathLike, line: Line) -> InputError:
    return InputError(f"{path} has a quotation mark that is never closed, on {line.place}: {brief(line.cells[0][:20])}")


def record_lines(records: Any) -> list[Line]:
    """Return the header and the rows of a list of dicts, or of a pandas DataFrame."""
    if hasattr(records, "itertuples"):
        named = [name for name in records.index.names if name is not None and name not in records.columns]
        records = records.reset_index(named) if named else records  # an index may hold terms too
        header, rows = list(records.columns), [list(row) for row in records.itertuples(index=False, name=None)]
        for column in (k for k, dtype in enumerate(records.dtypes) if dtype == np.float32):
            for row in rows:
                row[column] = float(str(np.float32(row[column])))  # 0.7 as it was written, and not 0.699999988
    else:
        listed: list[Any] = list(records) if isinstance(records, Iterable) else [None]
        if not all(isinstance(each, Mapping) for each in listed):
            raise InputError("book must be a file's path, a DataFrame, or a list of dicts with one contract each")
        header = list(dict.fromkeys(name for each in listed for name in each))
        rows = [[each.get(name) for name in header] for each in listed]
    lines = [Line(f"row {number}", [as_text(each) for each in row], row) for number, row in enumerate(rows, 1)]
    return [Line("the header", [str(name).strip() for name in header]), *lines]


def as_text(value: Any) -> str:
    """Return a value as a CSV file would have it. NaN and pandas' other marks of a blank give an empty text."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int | float | np.floating):
        return "" if value != value else str(value)
    if isinstance(value, list | tuple | dict) or is_dataclass(value) or getattr(value, "ndim", 0) > 0:
        return json.dumps(value, default=_as_json)
    if value is None or str(value) in ("NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).strip()


def _as_json(value: Any) -> Any:
    if isinstance(value, datetime.date | np.datetime64):
        return as_text(value)
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
