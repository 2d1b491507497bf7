"""Pricing a whole book."""

import datetime
import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from rbffd._support import checks
from rbffd._support.parallel import completed, progress
from rbffd._support.table import PathLike, Table, check_output
from rbffd.errors import warn
from rbffd.files.books.batch import TOTAL, Batch, Outcome, batches, failure
from rbffd.files.books.book import SURPLUS, Book, Cells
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
    if output is None:
        return _outcomes(book, greeks, executor, None)
    check_fits(book, output)
    with Journal(output, book.mark, greeks) as journal:
        if journal.finished and (done := sum(bool(journal.get(book.cells(line))) for line in book)):
            print(f"rbffd: resuming; {done} of {len(book)} rows are done", file=sys.stderr)
        outcomes = _outcomes(book, greeks, executor, journal)
        write_book(output, book, outcomes, greeks)
    return outcomes


def _outcomes(
    book: Book, greeks: tuple[str, ...], executor: Executor | None, journal: Journal | None
) -> Spool[Outcome]:
    # An outcome waits in memory only until those of all earlier rows have come.
    in_order, waiting = Spool[Outcome](), dict[int, Outcome]()

    def keep(row: int, outcome: Outcome) -> None:
        waiting[row] = outcome
        while len(in_order) in waiting:
            in_order.append(waiting.pop(len(in_order)))
        advance(1)

    def unpriced() -> Iterator[tuple[int, Cells]]:
        for row, line in enumerate(book):
            cells = book.cells(line)
            if book.is_total(line):
                keep(row, failure(TOTAL, greeks))
            elif book.surplus(line):
                keep(row, failure(SURPLUS, greeks))
            elif journal and journal.finished and (outcome := journal.get(cells)):
                keep(row, outcome)
            else:
                yield row, cells

    with progress(len(book), "row") as advance:
        for batch, outcomes in completed(Batch.outcomes, batches(unpriced(), book.mark, greeks), executor):
            if journal:
                journal.add(zip(itertools.chain(*batch.families), outcomes, strict=True))
            for row, outcome in zip(batch.rows, outcomes, strict=True):
                keep(row, outcome)
    if has_positions(book):
        return Spool(with_position(book, *each) for each in zip(book, in_order, strict=True))
    return in_order
