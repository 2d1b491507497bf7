"""The commands `book` and `ladder`."""

import argparse
import itertools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rbffd._support.table import PathLike, Table, abridged, check_output
from rbffd.cli.common import MOST_ROWS_REPORTED, chosen_columns, chosen_executor
from rbffd.files.books.batch import Outcome
from rbffd.files.books.book import TOTAL, Book
from rbffd.files.books.ladder import price_ladder
from rbffd.files.books.pricing import check_book_output, checked_greeks, open_book, price_rows
from rbffd.files.books.spool import Spool
from rbffd.files.books.totals import totals_of_book
from rbffd.files.books.workbook import is_workbook, write_workbook
from rbffd.files.job_file import read_holidays


def book(arguments: argparse.Namespace) -> int:
    greeks, has_totals = checked_greeks(arguments.greeks), arguments.totals is not None
    read = open_book(arguments.book, **_reading_options(arguments), positions=arguments.positions or has_totals)
    check_book_output(arguments.output, arguments.book)
    if has_totals:
        groups, output = read.group_columns(arguments.totals), Path(arguments.output)
        totals_output = output.with_stem(f"{output.stem}-totals")
        check_output(totals_output, arguments.book)
    print(f"rbffd: {read.summary()}", file=sys.stderr)
    with chosen_executor(arguments) as executor:
        outcomes = price_rows(read, arguments.output, executor, greeks)
    priced, failed = _report_rows(read, outcomes)
    print(f"{priced} of {priced + failed} rows priced, in {arguments.output}")
    if has_totals:
        _print_and_write(totals_of_book(read, outcomes, greeks, groups), totals_output)
    return 1 if failed else 0


def ladder(arguments: argparse.Namespace) -> int:
    if arguments.output:
        check_book_output(arguments.output, arguments.book)
    options = _reading_options(arguments) | {name: getattr(arguments, name) for name in ("spots", "volatilities", "by")}
    with chosen_executor(arguments) as executor:
        table = price_ladder(arguments.book, **options, executor=executor)
    _print_and_write(table, arguments.output)
    return 0 if all(row["status"] == "ok" for row in table) else 1


def _reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "encoding": arguments.encoding,
        "columns": chosen_columns(arguments),
        "today": arguments.today,
        "holidays": None if arguments.holidays is None else read_holidays(arguments.holidays),
    }


def _report_rows(book: Book, outcomes: Iterable[Outcome]) -> tuple[int, int]:
    """Print the first rows that failed or have a warning, and return how many were priced and how many failed."""
    priced, failures, warnings = 0, Spool[str](), Spool[str]()
    for row, (line, (*_, status)) in enumerate(zip(book.lines(), outcomes, strict=True), 1):
        is_ok = status.startswith("ok")
        priced += is_ok
        if "; warning" in status if is_ok else status != TOTAL:
            (warnings if is_ok else failures).append(f"row {row}: {status.removeprefix('ok; ')} ({line.place})")
    for message in abridged(itertools.chain(failures, warnings), MOST_ROWS_REPORTED, "rows; see their status"):
        print(f"rbffd: {message}", file=sys.stderr)
    return priced, len(failures)


def _print_and_write(table: Table, output: PathLike | None) -> None:
    print(Table({name: f"{x:z,.4f}" if isinstance(x, float) else x for name, x in row.items()} for row in table))
    if not output:
        return
    if is_workbook(output):
        write_workbook(output, table.columns, (list(row.values()) for row in table))
    else:
        table.to_csv(output)
    print(f"written to {output}")
