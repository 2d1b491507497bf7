"""Quotes in a CSV file or a workbook: a book of contracts, with a value or a bid and an ask for each."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from rbffd._support.table import PathLike
from rbffd.errors import InputError, warn
from rbffd.files.books.batch import SURPLUS
from rbffd.files.books.names import KEYS
from rbffd.files.books.reading import Book, read_book
from rbffd.files.books.requested import apart_from, column_for, number_in
from rbffd.files.books.row import job_of
from rbffd.files.text import as_number
from rbffd.finance.job import as_contract

_QUOTES = {
    "value": "price quote premium mid midprice mark marketprice optionprice",
    "bid": "bidprice bestbid",
    "ask": "askprice offer bestask bestoffer",
    "weight": "",
}


class QuoteFile(NamedTuple):
    """The rows that could be read: where each is, its contract as a table, and by key its numbers.

    faults: by place, what is wrong with each other row.
    """

    places: list[str]
    contracts: list[dict[str, Any]]
    numbers: dict[str, list[float]]
    faults: dict[str, str]
    summary: str


def read_quotes(path: PathLike, encoding: str | None, columns: Mapping[str, str | None] | None, spot: Any) -> QuoteFile:
    """spot: that of the job, which gives the market. Only the terms of contracts are taken from the file."""
    columns, own = apart_from(columns, _QUOTES)
    book = read_book(path, encoding, columns, keeps_results=True)
    book.notes = [note for note in book.notes if "the model" not in note]
    found = {key: column for key, names in _QUOTES.items() if (column := column_for(book, key, names, own)) is not None}
    if "value" not in found and not {"bid", "ask"} <= found.keys():
        raise InputError(f"{path} needs a column value, or both bid and ask; if they have other names, map them")
    if not {"bid", "ask"} <= found.keys():
        found = {key: column for key, column in found.items() if key not in ("bid", "ask")}
    own_spot = book.keys.get("spot")
    book.keys = {
        key: column
        for key, column in book.keys.items()
        if KEYS.get(key, "contract") in ("contract", "barrier") or key == "times"
    }
    book.requested = found
    cells = set() if own_spot is None else {line.cells[own_spot] for line in book}
    for cell in sorted(cell for cell in cells if _differs(cell, book.mark, spot))[:1]:
        warn(f"{path} has the spot {cell}, but the job's {spot} is used")
    quotes = QuoteFile([], [], {key: [] for key in found}, {}, book.summary())
    for line in book:
        try:
            if book.surplus(line):
                raise InputError(SURPLUS)
            if not book.is_total(line):
                contract = _contract(book, book.cells(line))
                numbers = {key: number_in(book, line, column, key) for key, column in found.items()}
                quotes.places.append(line.place)
                quotes.contracts.append(contract)
                for key, number in numbers.items():
                    quotes.numbers[key].append(number)
        except InputError as problem:
            quotes.faults[line.place] = str(problem)
    return quotes


def _differs(cell: str, mark: str, spot: Any) -> bool:
    with suppress(InputError, TypeError):
        return not math.isclose(as_number("spot", cell, mark), spot, rel_tol=1e-6)  # type: ignore[arg-type]
    return False


def _contract(book: Book, cells: dict[str, str]) -> dict[str, Any]:
    contract = job_of(cells | {"model": "black_scholes"}, book.mark)["contract"]
    as_contract(contract)
    return contract
