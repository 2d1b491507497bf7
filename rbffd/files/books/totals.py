"""Totals of a book's positions, each of which says which rows it lacks."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from rbffd._support.table import Row, Table, abridged
from rbffd.errors import InputError, brief, warn
from rbffd.files.books.batch import Outcome
from rbffd.files.books.book import TOTAL, Book, find_groups
from rbffd.files.books.columns import POSITION
from rbffd.files.books.positions import position_names
from rbffd.files.text import word


class Total:
    """The running sums of some results. A Greek by several assets cannot be added, and makes its sum NaN."""

    def __init__(self, names: Sequence[str]) -> None:
        self.sums, self.rows = dict.fromkeys(names, 0.0), 0
        self.remarks: dict[str, list[int]] = {"left out": [], "not within tol": [], "on several assets": []}

    def add(self, row: int, numbers: Sequence[Any], status: str) -> None:
        """Add the row of this number, counted from 1. If its first result is None or NaN, it has failed."""
        self.rows += 1
        if numbers[0] is None or math.isnan(numbers[0]):
            self.remarks["left out"].append(row)
            return
        if not status.startswith("ok"):
            self.remarks["not within tol"].append(row)
        if any(isinstance(each, list) for each in numbers):
            self.remarks["on several assets"].append(row)
        for name, each in zip(self.sums, numbers, strict=True):
            self.sums[name] += math.nan if isinstance(each, list) else each

    def as_row(self) -> Row:
        remarks = [f"{kind}: {_name_rows(rows)}" for kind, rows in self.remarks.items() if rows]
        failed = len(self.remarks["left out"])
        sums = dict.fromkeys(self.sums, math.nan) if failed == self.rows else self.sums
        return {**sums, "rows": self.rows, "failed": failed, "status": "; ".join(remarks) or "ok"}


def _name_rows(rows: Iterable[int]) -> str:
    numbers = list(map(str, sorted(rows)))
    return f"{'rows' if len(numbers) > 1 else 'row'} {', '.join(abridged(numbers))}"


def warn_of_failures(sums: Iterable[Total], cause: str = "") -> None:
    if rows := {row for each in sums for row in each.remarks["left out"]}:
        warn(f"the totals lack {_name_rows(rows)}, which failed{cause}", stacklevel=4)


def totals(table: Table, by: str | Sequence[str] = ()) -> Table:
    """Add up the positions of a table from `price_book(..., positions=True)`, for each value of the columns `by`.

    The result has those columns, the sums, and then `rows`, `failed` and `status`. Rows that failed are named in the
    status and in a warning.
    """
    if not isinstance(table, Table) or POSITION + "value" not in table.columns:
        raise InputError(f"table is {brief(table)}; it must be one from price_book(..., positions=True)")
    groups = find_groups(by, {word(name): name for name in table.columns})
    results = table.columns[table.columns.index(POSITION + "value") :]
    names = [name for name in results if name.startswith(POSITION)]
    rows = (([row[each] for each in groups.values()], [row[name] for name in names], row["status"]) for row in table)
    return _add_up(list(groups), names, rows)


def totals_of_book(book: Book, outcomes: Iterable[Outcome], greeks: Sequence[str], groups: dict[str, int]) -> Table:
    """Add up outcomes with positions as `totals` does, without holding them in memory. groups: the book's columns."""
    names = position_names(greeks)
    rows = (
        ([line.cells[column] for column in groups.values()], outcome[len(names) : -1], outcome[-1])
        for line, outcome in zip(book, outcomes, strict=True)
    )
    return _add_up(list(groups), names, rows)


def _add_up(by: Sequence[str], names: list[str], rows: Iterable[tuple[list[Any], list[Any], str]]) -> Table:
    sums: dict[tuple[Any, ...], Total] = {}
    for number, (group, numbers, status) in enumerate(rows, 1):
        if not status.startswith(TOTAL):
            key = tuple("" if each != each else each for each in group)  # NaN is a blank
            sums.setdefault(key, Total(names)).add(number, numbers, status)
    warn_of_failures(sums.values())
    return Table(dict(zip(by, key, strict=True)) | each.as_row() for key, each in sums.items())
