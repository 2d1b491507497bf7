"""Pricing a whole book."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from rbffd._support.parallel import completed, progress
from rbffd._support.table import PathLike, Table, write_csv
from rbffd.errors import InputError
from rbffd.files.book_file import RESULTS, Book, book_of, read_book
from rbffd.files.chains import Chain, Outcome, cells_of, chains
from rbffd.files.journal import Journal

_BATCH = 4  # chains in a task: enough to hide the cost of sending it, and few enough to lose little if interrupted


def price_book(
    book: PathLike | Iterable[Mapping[str, Any]],
    output: PathLike | None = None,
    *,
    executor: Executor | None = None,
    encoding: str | None = None,
) -> Table:
    """Price a CSV file, or a list of dicts, with one contract in each row; docs/books.md lists the columns.

    The table has the input's columns, then value, error, delta, gamma, theta and status. A row whose status does not
    start with "ok" says there what went wrong. Heston's own theta is `heston_theta` in it.

    output: a CSV file to write. If the run is interrupted, the same call resumes it.
    executor: where to price; by default on the local cores.
    encoding: that of the file, if it is neither Unicode nor Windows-1252.
    """
    read, outcomes = price_rows(book, output, executor, encoding)
    header = ["heston_theta" if name == "theta" else name for name in read.header] + list(RESULTS)
    cells = (row[: len(read.header)] + outcomes[k] for k, row in enumerate(read.rows))
    return Table(dict(zip(header, (float("nan") if c is None else c for c in row), strict=True)) for row in cells)


def price_rows(
    source: PathLike | Iterable[Mapping[str, Any]],
    output: PathLike | None,
    executor: Executor | None,
    encoding: str | None,
) -> tuple[Book, dict[int, Outcome]]:
    """The book, and the outcome of each row by its number."""
    book = read_book(source, encoding) if isinstance(source, str | os.PathLike) else book_of(source)
    outcomes: dict[int, Outcome] = {}
    if output is None:
        _price(book, outcomes, executor, None)
        return book, outcomes
    if os.path.exists(output) and not os.path.isfile(output):
        raise InputError(f"output {output} is not a plain file")
    if isinstance(source, str | os.PathLike) and os.path.exists(output) and os.path.samefile(source, output):
        raise InputError(f"output {output} is the book itself; give another name")
    journal = Journal(output)
    with closing(journal.file):
        for row in range(len(book.rows) if journal.finished else 0):
            outcome = journal.finished.get(journal.fingerprint(cells_of(book, row), book.mark))
            if outcome and not any(book.rows[row][len(book.header) :]):
                outcomes[row] = outcome
        if outcomes:
            print(f"rbffd: resuming; {len(outcomes)} of {len(book.rows)} rows are done", file=sys.stderr)
        _price(book, outcomes, executor, journal)
    write_csv(
        output, book.header + list(RESULTS), (_written(book, row, outcomes[k]) for k, row in enumerate(book.rows))
    )
    journal.path.unlink()
    return book, outcomes


def _price(book: Book, outcomes: dict[int, Outcome], executor: Executor | None, journal: Journal | None) -> None:
    waiting = [row for row in range(len(book.rows)) if row not in outcomes]
    with progress(len(book.rows), "row") as advance:
        shown = 0
        for batch, priced in completed(_price_batch, _batches(chains(book, waiting, outcomes)), executor):
            rows = [row for chain in batch for row in chain.rows]
            outcomes.update(zip(rows, priced, strict=True))
            if journal:
                journal.add({journal.fingerprint(cells_of(book, row), book.mark): outcomes[row] for row in rows})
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


def _written(book: Book, row: list[str], outcome: Outcome) -> list[Any]:
    """The cells of an output row, with decimal points throughout. Surplus cells are kept, in the status."""
    cells, surplus = row[: len(book.header)], list(filter(None, row[len(book.header) :]))
    for column in book.keys.values() if book.mark == "," else ():
        if not cells[column].startswith(("[", "{")):
            cells[column] = cells[column].replace(".", "").replace(",", ".") if "," in cells[column] else cells[column]
    numbers = ["|".join(map(repr, each)) if isinstance(each, list) else each for each in outcome[:-1]]
    return [*cells, *numbers, outcome[-1] + (f"; left over: {', '.join(surplus)}" if surplus else "")]
