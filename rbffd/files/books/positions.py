"""Positions: a row's results times its quantity and its multiplier."""

from collections.abc import Mapping, Sequence

import numpy as np

from rbffd.errors import InputError, brief
from rbffd.files.books.batch import Outcome
from rbffd.files.books.columns import POSITION, RESULTS
from rbffd.files.books.names import bare
from rbffd.files.books.reading import Book
from rbffd.files.books.requested import column_for, number_in
from rbffd.files.books.sheets import Line

SIZES = {
    "quantity": "qty position contracts lots netquantity netposition",
    "multiplier": "mult contractsize contractmultiplier lotsize pointvalue",
    "side": "buysell longshort direction bs",
}
_SIGNS = dict.fromkeys(("buy", "b", "long", "l", "bought"), 1) | dict.fromkeys(("sell", "s", "short", "sold"), -1)


class Sizes:
    """own: the headers that the user has chosen for the keys of `SIZES`."""

    def __init__(self, book: Book, own: Mapping[str, str]) -> None:
        self.book = book
        self.quantity, self.multiplier, self.side = (column_for(book, key, names, own) for key, names in SIZES.items())
        if self.quantity is None:
            raise InputError("positions need a column quantity; if it has another name, map it with columns")
        if self.side is not None and not any(bare(line.cells[self.side]) in _SIGNS for line in book):
            self.side = None  # it says something else, such as call or put
            del book.requested["side"]

    def size(self, line: Line) -> float:
        """In units of the contract; under 0 if it is sold."""
        assert self.quantity is not None
        size = number_in(self.book, line, self.quantity, "quantity")
        if self.side is not None:
            sign = _SIGNS.get(bare(side := line.cells[self.side]))
            if sign is None or (size < 0 < sign):
                raise InputError(
                    f"side is {brief(side)} and quantity {size:g}; it must be sell, or buy with a quantity over 0"
                )
            size = sign * abs(size)
        multiplier = 1.0 if self.multiplier is None else number_in(self.book, line, self.multiplier, "multiplier")
        if multiplier <= 0:
            raise InputError(f"multiplier is {multiplier:g}; it must be above 0")
        return size * multiplier

    def with_position(self, line: Line, outcome: Outcome) -> Outcome:
        """The results, then those of the position, then the status."""
        *numbers, status = outcome
        if numbers[0] is None:
            return [*numbers, *numbers, status]
        try:
            size = self.size(line)
        except InputError as problem:
            return [*numbers, *[None] * len(numbers), str(problem)]
        factors = [abs(size) if k == RESULTS.index("error") else size for k in range(len(numbers))]
        return [
            *numbers,
            *(
                np.multiply(np.array(each, dtype=float), factor).tolist()
                for each, factor in zip(numbers, factors, strict=True)
            ),
            status,
        ]


def added_names(greeks: Sequence[str], sizes: Sizes | None) -> list[str]:
    """Those of the results between theta and the status."""
    return [*greeks, *(position_names(greeks) if sizes else ())]


def position_names(greeks: Sequence[str]) -> list[str]:
    return [POSITION + name for name in (*RESULTS[:-1], *greeks)]
