"""Pricing a whole book."""

import datetime
import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from nodegen.paths import refuse_read_only
from rbffd._support import checks
from rbffd._support.parallel import completed, progress
from rbffd._support.table import PathLike, Table
from rbffd.errors import InputError, warn
from rbffd.files.books.batch import SURPLUS, TOTAL, Batch, Outcome, batches, failure
from rbffd.files.books.columns import ON_REQUEST
from rbffd.files.books.journal import Journal
from rbffd.files.books.names import HOLIDAYS
from rbffd.files.books.output import as_table, check_fits, write_book
from rbffd.files.books.positions import SIZES, Sizes, added_names
from rbffd.files.books.reading import Book, read_book
from rbffd.files.books.requested import apart_from
from rbffd.files.books.spool import Spool, windows_of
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

    docs/books.md lists the columns. The table has the input's, then value, error, delta, gamma, theta and status. A row
    whose status does not start with "ok" says there what went wrong. Heston's own theta is `heston_theta` in it, and a
    book's own value or status is `input_value` or `input_status`.

    output: a CSV or .xlsx file to write. If the run is interrupted, the same call resumes it.
    executor: where to price; by default on the local cores.
    encoding: that of a CSV file, if it is neither Unicode nor Windows-1252.
    columns: the key that each of your own headers stands for, or None to pass that column through.
    greeks: any of "vega", "rho", "vanna" and "volga", as further columns.
    today: for the rows that have dates, but none of their own for today. holidays: as in `price`.
    positions: whether to add each result times the columns quantity and multiplier, as position_value and so on.
    """
    greeks = checked_greeks(greeks)
    read, sizes = opened(book, encoding, columns, today, holidays, has_positions=positions)
    if not read.is_plain:
        print(f"rbffd: {read.summary()}", file=sys.stderr)
    outcomes = list(price_rows(read, book, output, executor, greeks, sizes))
    return as_table(
        read,
        outcomes,
        added_names(greeks, sizes),
        getattr(book, "index", None) if hasattr(book, "itertuples") else None,
    )


def opened(
    source: Any, encoding: str | None, columns: Any, today: Any, holidays: Any, *, has_positions: bool
) -> tuple[Book, Sizes | None]:
    """A book with what the caller gives for all of its rows; and the sizes of its positions, if those are wanted."""
    columns, own = apart_from(columns, SIZES)
    book = read_book(source, encoding, columns)
    if today is not None:
        book.implied["today"] = str(as_date("today", today))
    if holidays is not None:
        book.implied[HOLIDAYS] = "|".join(map(str, Calendar(holidays=holidays).business.holidays)) or "|"
    return book, Sizes(book, own) if has_positions else None


def checked_greeks(given: Any) -> tuple[str, ...]:
    names = given if isinstance(given, list | tuple | set) else [given]
    wanted = [checks.choice("greeks of a book", name, ON_REQUEST) for name in names]
    return tuple(name for name in ON_REQUEST if name in wanted)


def price_rows(
    book: Book,
    source: Any,
    output: PathLike | None,
    executor: Executor | None,
    greeks: tuple[str, ...],
    sizes: Sizes | None,
) -> Spool[Outcome]:
    """The outcome of each row. source: what the book was read from."""
    if output is None:
        return _with_positions(book, _priced(book, greeks, executor, None), sizes)
    check_output(source, output)
    check_fits(book, output)
    with Journal(output, book.mark, greeks) as journal:
        if journal.finished and (done := sum(bool(journal.get(book.cells(line))) for line in book)):
            print(f"rbffd: resuming; {done} of {len(book)} rows are done", file=sys.stderr)
        outcomes = _with_positions(book, _priced(book, greeks, executor, journal), sizes)
        write_book(output, book, zip(book, outcomes, strict=True), added_names(greeks, sizes))
    return outcomes


def _with_positions(book: Book, outcomes: Spool[Outcome], sizes: Sizes | None) -> Spool[Outcome]:
    return outcomes if sizes is None else Spool(map(sizes.with_position, book, outcomes))


def check_output(source: Any, output: PathLike) -> None:
    if os.path.exists(output) and not os.path.isfile(output):
        raise InputError(f"output {output} is not a plain file")
    if isinstance(source, str | os.PathLike) and os.path.exists(output) and os.path.samefile(source, output):
        raise InputError(f"output {output} is the book itself; give another name")
    refuse_read_only(output)
    if (suffix := os.path.splitext(output)[1]).lower() not in ("", ".csv", ".txt", ".xlsx"):
        warn(f"output {output} is written as CSV, since {suffix} is no format of a book; for a workbook, give .xlsx", 4)


def _priced(book: Book, greeks: tuple[str, ...], executor: Executor | None, journal: Journal | None) -> Spool[Outcome]:
    """Outcomes wait in memory only until those of all earlier rows have come."""
    in_order, early = Spool[Outcome](), dict[int, Outcome]()

    def keep(row: int, outcome: Outcome) -> None:
        early[row] = outcome
        while len(in_order) in early:
            in_order.append(early.pop(len(in_order)))
        advance(1)

    def unpriced() -> Iterator[tuple[int, dict[str, str]]]:
        for row, line in enumerate(book):
            cells = book.cells(line)
            if book.is_total(line) or book.surplus(line):
                keep(row, failure(TOTAL if book.is_total(line) else SURPLUS, greeks))
            elif journal and journal.finished and (outcome := journal.get(cells)):
                keep(row, outcome)
            else:
                yield row, cells

    with progress(len(book), "row") as advance:
        tasks = (batch for window in windows_of(unpriced()) for batch in batches(window, book.mark, greeks))
        for batch, priced in completed(Batch.outcomes, tasks, executor):
            if journal:
                journal.add(zip(itertools.chain(*batch.families), priced, strict=True))
            for row, outcome in zip(batch.rows, priced, strict=True):
                keep(row, outcome)
    return in_order
