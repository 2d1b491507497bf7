"""Columns that are no terms of a contract, but are read on request: the sizes of positions, quotes, and groups."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

from rbffd.errors import InputError, brief, unknown
from rbffd.files.books.names import bare
from rbffd.files.books.reading import Book
from rbffd.files.books.sheets import Line
from rbffd.files.text import as_number, is_blank, word


def apart_from(columns: Any, keys: Collection[str]) -> tuple[Any, dict[str, str]]:
    """A user's mapping of headers, in which those for these keys are passed through; and by key, those headers."""
    if not isinstance(columns, Mapping):
        return columns, {}
    own = {word(str(key)): str(header) for header, key in columns.items() if word(str(key)) in keys}
    return {header: None if word(str(key)) in keys else key for header, key in columns.items()}, own


def column_for(book: Book, key: str, usual_names: str, own: Mapping[str, str]) -> int | None:
    """That which the user chose, or else the one of this name, or else the only one of a usual name."""
    others = [column for column in range(len(book.header)) if column not in book.keys.values()]
    for names in ([bare(own[key])] if key in own else [], [key], usual_names.split()):
        found = [column for column in others if bare(book.header[column]) in names]
        if len(found) > 1:
            first, second = (brief(book.header[column]) for column in found[:2])
            raise InputError(f"both {first} and {second} may be the {key}; map one of them to {key} with columns")
        if found:
            book.requested[key] = found[0]
            return found[0]
    return None


def number_in(book: Book, line: Line, column: int, key: str) -> float:
    """An accountant's (5) is -5."""
    cell, value = line.cells[column], line.values[column] if line.values else None
    if not cell or is_blank(cell):
        raise InputError(f"{key} is empty")
    if isinstance(value, Real) and not isinstance(value, bool):
        number: float | None = float(value)
    else:
        number = as_number(key, f"-{cell[1:-1]}" if cell[0] + cell[-1] == "()" else cell, book.mark)
    if number is None or not abs(number) < 1e300:
        raise InputError(f"{key} is {brief(cell)}; it must be a number")
    return number


def columns_named(book: Book, names: str | Sequence[str]) -> dict[str, int]:
    """By a header or a key, for grouping."""
    known = {word(name): column for column, name in enumerate(book.header)}
    known = book.keys | known
    for name in (names := [names] if isinstance(names, str) else names):
        if word(str(name)) not in known:
            raise unknown("a column to add up by", name, known)
    return {str(name): known[word(str(name))] for name in names}
