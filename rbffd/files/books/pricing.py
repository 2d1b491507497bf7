"""Pricing a whole book."""

import datetime
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

from rbffd._support import checks
from rbffd._support.parallel import run_tasks
from rbffd._support.progress import progress
from rbffd._support.table import PathLike, Table, check_output
from rbffd.errors import warn
from rbffd.files.books.batch import Batch, Outcome, batches, failure
from rbffd.files.books.book import Book, Cells
from rbffd.files.books.columns import OPTIONAL_GREEKS
from rbffd.files.books.journal import Journal
from rbffd.files.books.output import as_table, check_fits, write_book
from rbffd.files.books.positions import has_positions, request_positions, with_position
from rbffd.files.books.reading import read_book
from rbffd.files.books.spool import Spool
from rbffd.finance.market.dates import Calendar, as_date


def price_book(
    book: PathLike | Iterable[Mapping[str, Any]],
    output: PathLike | None = None,
    *,
    executor: Executor | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    greeks: Sequence[str] = (),
    today: datetime.date | str | None = None,
    holidays: Sequence[datetime.date | str] | None = None,
    positions: bool = False,
) -> Table:
    """Price a CSV file, an .xlsx workbook, a pandas DataFrame or a list of dicts, with one contract in each row.

    docs/books.md lists the columns. The result has those of the input, then value, error, delta, gamma, theta and
    status. A status that does not start with "ok" says what went wrong. Input columns that clash with these are
    renamed: Heston's theta to `heston_theta`, and a book's own value or status to `input_value` or `input_status`.

    output: a CSV or .xlsx file to write. If the run is interrupted, the same call resumes it.
    executor: where to price; by default on the local cores.
    encoding: that of a CSV file, if it is neither Unicode nor Windows-1252.
    columns: the key that each of your own headers stands for, or None to pass that column through.
    greeks: any of "vega", "rho", "vanna" and "volga", as further columns.
    today: the valuation date of the rows that have dates but no `today` of their own.
    holidays: as in `price`.
    positions: whether to add each result times the columns quantity and multiplier, as position_value and so on.
    """
    greeks = checked_greeks(greeks)
    read = open_book(book, encoding, columns, today, holidays, positions=positions)
    if not read.is_plain:
        print(f"rbffd: {read.summary()}", file=sys.stderr)
    if output is not None:
        check_book_output(output, book)
    table = as_table(read, price_rows(read, output, executor, greeks), greeks)
    if hasattr(book, "itertuples"):
        table._index = book.index  # type: ignore[union-attr]
    return table


def open_book(source: Any, encoding: str | None, columns: Any, today: Any, holidays: Any, *, positions: bool) -> Book:
    """Read a book, and add what the caller gives for all of its rows. The arguments are those of `price_book`."""
    book = read_book(source, encoding, columns)
    if today is not None:
        book.defaults["today"] = str(as_date("today", today))
    if holidays is not None:
        book.defaults["holidays"] = "|".join(map(str, Calendar(holidays=holidays).business.holidays)) or "|"
    if positions:
        request_positions(book)
    return book


def checked_greeks(given: Any) -> tuple[str, ...]:
    names = given if isinstance(given, list | tuple | set) else [given]
    wanted = [checks.choice("greeks of a book", name, OPTIONAL_GREEKS) for name in names]
    return tuple(name for name in OPTIONAL_GREEKS if name in wanted)


def check_book_output(output: PathLike, source: Any) -> None:
    check_output(output, source)
    if (suffix := os.path.splitext(output)[1]).lower() not in ("", ".csv", ".txt", ".xlsx"):
        warn(f"output {output} is written as CSV, since {suffix} is no format of a book; for a workbook, give .xlsx", 3)


def price_rows(
    book: Book, output: PathLike | None, executor: Executor | None, greeks: tuple[str, ...]
) -> Spool[Outcome]:
    """Return the outcome of each row. With an `output`, write them to it, and resume from any journal beside it."""
    with ExitStack() as stack:
        journal = None
        if output is not None:
            check_fits(book, output)
            journal = stack.enter_context(Journal(output, book.mark, greeks))
            if journal.finished and (done := sum(bool(journal.get(book.cells(line))) for line in book)):
                print(f"rbffd: resuming; {done} of {len(book)} rows are done", file=sys.stderr)
        results = map_rows(Batch.outcomes, book, greeks, executor, journal)
        outcomes = Spool(failure(each, greeks) if isinstance(each, str) else each for each in results)
        if has_positions(book):
            outcomes = Spool(with_position(book, *each) for each in zip(book, outcomes, strict=True))
        if output is not None:
            write_book(output, book, outcomes, greeks)
    return outcomes


def map_rows(
    function: Callable[[Batch], list[Any]],
    book: Book,
    greeks: tuple[str, ...],
    executor: Executor | None,
    journal: Journal | None = None,
) -> Iterator[Any]:
    """Apply a function to a book in batches, and yield in order each row's result, or its reason to be skipped."""
    ready: dict[int, Any] = {}  # a result waits here until those of all earlier rows have come

    def unpriced() -> Iterator[tuple[int, Cells]]:
        for row, line in enumerate(book):
            cells = book.cells(line)
            if result := book.reason_to_skip(line) or (journal and journal.finished and journal.get(cells)):
                ready[row] = result
                advance(1)
            else:
                yield row, cells

    next_row = 0
    with progress(len(book), "row") as advance:
        for batch, results in run_tasks(function, batches(unpriced(), book.mark, greeks), executor):
            if journal:
                journal.add(zip(itertools.chain(*batch.families), results, strict=True))
            ready.update(zip(batch.rows, results, strict=True))
            advance(len(results))
            while next_row in ready:
                yield ready.pop(next_row)
                next_row += 1
    yield from (ready[row] for row in sorted(ready))
