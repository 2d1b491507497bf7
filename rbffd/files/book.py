"""Pricing a whole book."""

import datetime
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from rbffd._support import checks
from rbffd._support.parallel import completed, progress
from rbffd._support.table import PathLike, Table
from rbffd.errors import InputError
from rbffd.files.book_columns import ON_REQUEST
from rbffd.files.book_file import Book, read_book
from rbffd.files.book_output import as_table, check_fits, write_book
from rbffd.files.chains import Chain, Outcome, chains
from rbffd.files.journal import Journal
from rbffd.finance.market.dates import as_date

_BATCH = 4  # chains in a task: enough to hide the cost of sending it, and few enough to lose little if interrupted


def price_book(
    book: PathLike | Iterable[Mapping[str, Any]],
    output: PathLike | None = None,
    *,
    executor: Executor | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    greeks: Sequence[str] = (),
    today: datetime.date | str | None = None,
) -> Table:
    """Price a CSV file, an .xlsx workbook, a pandas DataFrame or a list of dicts, with one contract in each row.

    docs/books.md lists the columns. The table has the input's, then value, error, delta, gamma, theta and status. A row
    whose status does not start with "ok" says there what went wrong. Heston's own theta is `heston_theta` in it, and a
    book's own value or status is `input_value` or `input_status`.

    output: a CSV or .xlsx file to write. If the run is interrupted, the same call resumes it.
    executor: where to price; by default on the local cores.
    encoding: that of a CSV file, if it is neither Unicode nor Windows-1252.
    columns: the key that each of your own headers stands for, or None to pass that column through.
    greeks: "vega", "rho" or both, as further columns.
    today: for the rows that have dates, but none of their own for today.
    """
    greeks = checked_greeks(greeks)
    read = read_book(book, encoding, columns)
    if read.renamed or read.notes:
        print(f"rbffd: {read.summary()}", file=sys.stderr)
    outcomes = price_rows(read, book, output, executor, greeks, today)
    return as_table(read, outcomes, greeks, getattr(book, "index", None) if hasattr(book, "itertuples") else None)


def checked_greeks(given: Any) -> tuple[str, ...]:
    names = given if isinstance(given, list | tuple | set) else [given]
    wanted = [checks.choice("greeks of a book", name, ON_REQUEST) for name in names]
    return tuple(name for name in ON_REQUEST if name in wanted)


def price_rows(
    book: Book, source: Any, output: PathLike | None, executor: Executor | None, greeks: tuple[str, ...], today: Any
) -> dict[int, Outcome]:
    """The outcome of each row by its number. source: what the book was read from."""
    if today is not None:
        book.implied["today"] = str(as_date("today", today))
    outcomes: dict[int, Outcome] = {}
    if output is None:
        _price(book, greeks, outcomes, executor, None)
        return outcomes
    _check_output(source, output)
    check_fits(book, output)
    with Journal(output, book.mark, greeks) as journal:
        for row in range(len(book.rows) if journal.finished else 0):
            if (outcome := journal.get(book.cells(row))) and not book.surplus(row):
                outcomes[row] = outcome
        if outcomes:
            print(f"rbffd: resuming; {len(outcomes)} of {len(book.rows)} rows are done", file=sys.stderr)
        _price(book, greeks, outcomes, executor, journal)
        write_book(output, book, outcomes, greeks)
    return outcomes


def _check_output(source: Any, output: PathLike) -> None:
    if os.path.exists(output) and not os.path.isfile(output):
        raise InputError(f"output {output} is not a plain file")
    if isinstance(source, str | os.PathLike) and os.path.exists(output) and os.path.samefile(source, output):
        raise InputError(f"output {output} is the book itself; give another name")


def _price(
    book: Book,
    greeks: tuple[str, ...],
    outcomes: dict[int, Outcome],
    executor: Executor | None,
    journal: Journal | None,
) -> None:
    waiting = [row for row in range(len(book.rows)) if row not in outcomes]
    with progress(len(book.rows), "row") as advance:
        shown = 0
        for batch, priced in completed(_price_batch, _batches(chains(book, waiting, greeks, outcomes)), executor):
            rows = [row for chain in batch for row in chain.rows]
            outcomes.update(zip(rows, priced, strict=True))
            if journal:
                journal.add((book.cells(row), outcomes[row]) for row in rows)
            advance(len(outcomes) - shown)
            shown = len(outcomes)


def _batches(waiting: Iterator[Chain]) -> Iterator[list[Chain]]:
    batch: list[Chain] = []
    for chain in waiting:
        batch.append(chain)
        if len(batch) == _BATCH or chain.states.shape[1] > 1:  # several factors take long enough alone
            yield batch
            batch = []
    if batch:
        yield batch


def _price_batch(batch: list[Chain]) -> list[Outcome]:
    return [outcome for chain in batch for outcome in chain.outcomes()]
