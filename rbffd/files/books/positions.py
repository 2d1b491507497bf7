"""Positions, which are a row's results times its quantity and its multiplier."""

from collections.abc import Sequence

import numpy as np

from rbffd.errors import InputError, brief
from rbffd.files.books.batch import Outcome
from rbffd.files.books.book import Book
from rbffd.files.books.columns import POSITION, POSITION_KEYS, RESULTS, own_word
from rbffd.files.books.sheets import Line


def request_positions(book: Book) -> None:
    """Find the columns that give the sizes of a book's positions."""
    for key in POSITION_KEYS:
        book.request(key)
    if not has_positions(book):
        raise InputError("positions need a column quantity; if it has another name, map it with columns")
    side = book.requested.get("side")
    if side is not None and not any(own_word("side", line.cells[side]) for line in book):
        del book.requested["side"]  # it says something else, such as call or put


def has_positions(book: Book) -> bool:
    return "quantity" in book.requested


def position_names(greeks: Sequence[str]) -> list[str]:
    return [POSITION + name for name in (*RESULTS[:-1], *greeks)]


def position_size(book: Book, line: Line) -> float:
    """Return a row's quantity times its multiplier, which is negative if the contract is sold."""
    size = book.number(line, "quantity")
    if "side" in book.requested:
        cell = line.cells[book.requested["side"]]
        side = own_word("side", cell)
        if side is None or (side == "buy" and size < 0):
            raise InputError(
                f"side is {brief(cell)} and quantity {size:g}; it must be sell, or buy with a quantity over 0"
            )
        size = abs(size) if side == "buy" else -abs(size)
    multiplier = book.number(line, "multiplier") if "multiplier" in book.requested else 1.0
    if multiplier <= 0:
        raise InputError(f"multiplier is {multiplier:g}; it must be above 0")
    return size * multiplier


def with_position(book: Book, line: Line, outcome: Outcome) -> Outcome:
    """Return an outcome with the results of the position inserted before its status."""
    *numbers, status = outcome
    if numbers[0] is None:
        return [*numbers, *numbers, status]
    try:
        size = position_size(book, line)
    except InputError as problem:
        return [*numbers, *[None] * len(numbers), str(problem)]
    value, error, *greeks = numbers
    scaled_greeks = [(size * np.array(each, dtype=float)).tolist() for each in greeks]
    return [*numbers, size * value, abs(size) * error, *scaled_greeks, status]
