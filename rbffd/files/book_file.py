"""Reading a book: finding its delimiter and header, and cutting it into cells."""

import csv
import difflib
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbffd._support.table import PathLike
from rbffd.errors import AccuracyWarning, InputError
from rbffd.files.book_row import KEYS, key_of
from rbffd.files.text import decimal_mark, read_text

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 256 << 20, 1_000_000, 500
RESULTS = ("value", "error", "delta", "gamma", "theta", "status")
_HEADER_WITHIN = 50  # lines
_END = "end"  # a line added to the file, which an open quotation mark swallows


@dataclass
class Book:
    """`rows` hold stripped cells, at least one for each of `header`. `keys` gives the column of each job key."""

    header: list[str]
    rows: list[list[str]]

    def __post_init__(self) -> None:
        while self.header and not self.header[-1]:
            self.header.pop()
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"the book has {len(self.header)} columns; the limit is {MAX_COLUMNS}")
        self.header = [name.lower() for name in self.header]
        if tuple(self.header[-len(RESULTS) :]) == RESULTS:  # an earlier output, whose results are replaced
            kept = len(self.header) - len(RESULTS)
            self.rows, self.header = [row[:kept] + row[len(self.header) :] for row in self.rows], self.header[:kept]
        self.keys: dict[str, int] = {}
        for column, name in enumerate(self.header):
            if (key := key_of(name)) in self.keys:
                raise InputError(f"the book has two columns for {key}")
            if key:
                self.keys[key] = column
                self.header[column] = re.sub(r"[\s\-]+", "_", name)
        for name in self.header:
            close = difflib.get_close_matches(name[:60], KEYS.keys() - self.keys.keys(), n=1, cutoff=0.8)
            if close and not key_of(name):
                message = f"column {name!r} is passed through and not used; did you mean {close[0]!r}?"
                warnings.warn(message, AccuracyWarning, stacklevel=4)
        for row in self.rows:
            row.extend([""] * (len(self.header) - len(row)))
        used = {row[column] for row in self.rows for column in self.keys.values()}
        self.mark = decimal_mark(cell for cell in used if not cell.startswith(("[", "{")))


def read_book(path: PathLike, encoding: str | None = None) -> Book:
    text = read_text(path, MAX_BYTES, encoding)
    lines = list(itertools.islice(io.StringIO(text[: 1 << 20], newline=""), _HEADER_WITHIN))
    try:
        found = [
            (sum(key_of(cell) is not None for cell in next(csv.reader([line], delimiter=each), [])), -number, each)
            for number, line in enumerate(lines)
            for each in ",;\t|"
        ]
        known, title_lines, delimiter = max(found, default=(0, 0, ","))
        if known < 3:
            raise InputError(f"{path} has no header with columns such as model, payoff, strike, maturity and spot")
        body = io.StringIO(f"{text[sum(map(len, lines[:-title_lines])) :]}\n{_END}", newline="")
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
        stripped = ([cell.strip() for cell in row] for row in reader)
        header, *rows = itertools.islice(filter(any, stripped), MAX_ROWS + 3)
    except csv.Error as problem:
        raise InputError(f"{path} is not valid CSV: {problem}") from None
    if len(rows) > MAX_ROWS + 1:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
    if rows[-1:] != [[_END]]:
        raise InputError(
            f"{path} has a quotation mark that is never closed, in the row that starts {[header, *rows][-1][0][:20]!r}"
        )
    return Book(header, [row for row in rows[:-1] if row != header])


def book_of(records: Iterable[Mapping[str, Any]]) -> Book:
    """A book from dicts, whose values are numbers, words, lists or tables."""
    listed = list(records)
    if not all(isinstance(each, Mapping) for each in listed):
        raise InputError("book must be the path of a CSV file, or a list of dicts with one contract each")
    header = list(dict.fromkeys(name for each in listed for name in each))
    book = Book([str(name).strip() for name in header], [[_cell(each.get(name)) for name in header] for each in listed])
    book.mark = "."
    return book


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple | dict | np.ndarray):
        return json.dumps(value, default=lambda each: each.tolist() if hasattr(each, "tolist") else vars(each))
    return "" if value is None else str(value).strip()
