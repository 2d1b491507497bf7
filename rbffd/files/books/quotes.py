"""Reading quotes: a book of contracts, with a value or a bid and an ask for each."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from rbffd._support.table import PathLike
from rbffd.errors import InputError, warn
from rbffd.files.books.book import TOTAL, Book
from rbffd.files.books.columns import KEYS, QUOTE_KEYS
from rbffd.files.books.reading import read_book
from rbffd.files.books.row import job_of
from rbffd.files.text import as_number
from rbffd.finance.job import as_contract


class QuoteFile(NamedTuple):
    """The rows that could be read, and what is wrong with each other one."""

    places: list[str]
    contracts: list[dict[str, Any]]
    numbers: dict[str, list[float]]  # by key, such as "bid"
    faults: dict[str, str]  # by place
    summary: str


def read_quotes(path: PathLike, encoding: str | None, columns: Mapping[str, str | None] | None, spot: Any) -> QuoteFile:
    """Read the contracts and the quotes of a file. The market comes from a job, which has this `spot`."""
    book = read_book(path, encoding, columns, extra_keys=QUOTE_KEYS, keeps_results=True)
    for key in QUOTE_KEYS:
        book.request(key)
    if not {"bid", "ask"} <= book.requested.keys():
        if "value" not in book.requested:
            raise InputError(f"{path} needs a column value, or both bid and ask; if they have other names, map them")
        book.requested.pop("bid", None)
        book.requested.pop("ask", None)
    if other := _other_spot(book, spot):
        warn(f"{path} has the spot {other}, but the job's {spot} is used")
    book.defaults.clear()
    book.keys = {
        key: column
        for key, column in book.keys.items()
        if KEYS.get(key, "contract") in ("contract", "barrier") or key == "times"
    }

    quotes = QuoteFile([], [], {key: [] for key in book.requested}, {}, book.summary())
    for line in book:
        if reason := book.reason_to_skip(line):
            if reason != TOTAL:
                quotes.faults[line.place] = reason
            continue
        try:
            contract = job_of(book.cells(line) | {"model": "black_scholes"}, book.mark)["contract"]
            as_contract(contract)  # to raise here if it is invalid
            numbers = {key: book.number(line, key) for key in book.requested}
        except InputError as problem:
            quotes.faults[line.place] = str(problem)
            continue
        quotes.places.append(line.place)
        quotes.contracts.append(contract)
        for key, number in numbers.items():
            quotes.numbers[key].append(number)
    return quotes


def _other_spot(book: Book, spot: Any) -> str | None:
    """Return a cell of the book's column `spot` that differs from this one, if any does."""
    for cell in sorted({book.cells(line).get("spot", "") for line in book}):
        with suppress(InputError, TypeError):  # either may be no single number
            if not math.isclose(as_number("spot", cell, book.mark), spot, rel_tol=1e-6):  # type: ignore[arg-type]
                return cell
    return None
