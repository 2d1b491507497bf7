"""Sums over the rows of a book. Each says which rows it lacks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rbffd._support.table import Row, Table
from rbffd.errors import InputError, brief, unknown, warn
from rbffd.files.books.batch import TOTAL, Outcome
from rbffd.files.books.columns import POSITION
from rbffd.files.books.positions import position_names
from rbffd.files.books.reading import Book
from rbffd.files.text import word

_MOST_NAMED = 5  # rows in a status


class Sum:
    """Of the numbers in these columns. A Greek of several assets cannot be added, and makes its sum NaN."""

    def __init__(self, names: Sequence[str]) -> None:
        self.sums, self.rows = dict.fromkeys(names, 0.0), 0
        self.remarks: dict[str, list[int]] = {"left out": [], "not within tol": [], "on several assets": []}

    def add(self, row: int, numbers: Sequence[Any], status: str) -> None:
        """row: its number, from 1. A first number that is None or NaN marks a failure."""
        self.rows += 1
        if numbers[0] is None or math.isnan(numbers[0]):
            self.remarks["left out"].append(row)
            return
        self.remarks["not within tol"] += [row] * (not status.startswith("ok"))
        self.remarks["on several assets"] += [row] * any(isinstance(each, list) for each in numbers)
        for name, each in zip(self.sums, numbers, strict=True):
            self.sums[name] += math.nan if isinstance(each, list) else each

    def as_row(self) -> Row:
        remarks = [f"{kind}: {_listed(rows)}" for kind, rows in self.remarks.items() if rows]
        failed = len(self.remarks["left out"])
        sums = dict.fromkeys(self.sums, math.nan) if failed == self.rows else self.sums
        return {**sums, "rows": self.rows, "failed": failed, "status": "; ".join(remarks) or "ok"}


def _listed(rows: list[int]) -> str:
    more = f" and {len(rows) - _MOST_NAMED} more" * (len(rows) > _MOST_NAMED)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, sorted(rows)[:_MOST_NAMED]))}{more}"


def warn_of_failures(sums: Iterable[Sum], cause: str = "") -> None:
    if rows := sorted({row for each in sums for row in each.remarks["left out"]}):
        warn(f"the totals lack {_listed(rows)}, which failed{cause}", stacklevel=4)


def totals(table: Table, by: str | Sequence[str] = ()) -> Table:
    """Add up the positions of a table from `price_book(..., positions=True)`, for each value of the columns `by`.

    The table has those columns, the sums, and then `rows`, `failed` and `status`. Rows that failed are named there, and
    warned of.
    """
    if not isinstance(table, Table) or POSITION + "value" not in table.columns:
        raise InputError(f"table is {brief(table)}; it must be one from price_book(..., positions=True)")
    known = {word(name): name for name in table.columns}
    for name in (by := [by] if isinstance(by, str) else by):
        if word(str(name)) not in known:
            raise unknown("a column to add up by", name, known)
    last = table.columns[table.columns.index(POSITION + "value") :]
    names = [name for name in last if name.startswith(POSITION)]
    rows = (
        ([row[known[word(str(name))]] for name in by], [row[name] for name in names], row["status"]) for row in table
    )
    return _grouped(by, names, rows)


def totals_of_book(book: Book, outcomes: Iterable[Outcome], greeks: Sequence[str], groups: Mapping[str, int]) -> Table:
    """The same from outcomes with their positions. groups: by name, the book's columns."""
    names = position_names(greeks)
    rows = (
        ([line.cells[column] for column in groups.values()], outcome[len(names) : -1], outcome[-1])
        for line, outcome in zip(book, outcomes, strict=True)
    )
    return _grouped(list(groups), names, rows)


def _grouped(by: Sequence[str], names: list[str], rows: Iterable[tuple[list[Any], list[Any], str]]) -> Table:
    sums: dict[tuple[Any, ...], Sum] = {}
    for number, (group, numbers, status) in enumerate(rows, 1):
        if not status.startswith(TOTAL):
            key = tuple("" if each != each else each for each in group)  # NaN is a blank
            sums.setdefault(key, Sum(names)).add(number, numbers, status)
    warn_of_failures(sums.values())
    return Table(dict(zip(by, key, strict=True)) | each.as_row() for key, each in sums.items())
