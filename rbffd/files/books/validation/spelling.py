"""Warnings about headers, dates, decimal marks and rows that may have been misread."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from rbffd.errors import brief
from rbffd.files.books.columns import APART_FROM_GREEKS
from rbffd.files.books.local_dates import half_converted, has_ambiguous_date, month_first_with_points, order_of
from rbffd.files.books.names import KEYS
from rbffd.files.books.sheets import Line
from rbffd.files.text import MIXED, decimal_mark, is_ambiguous

_GREEKS = {"delta", "gamma", "vega"}


def of_used(name: str, key: str, cells: set[str], used: Sequence[str | None]) -> Iterator[str]:
    if key == "exercise" and cells == {"AM"} and not re.search("ex|style", name):
        yield f"column {name!r} is read as American exercise, though AM may mean settlement in the morning"
    has_curves = any(":" in cell and "kind" not in cell for cell in cells)
    if has_curves and f"{key}_kind" in KEYS.keys() - set(used) and re.search(r"impl|\biv\b|zero|discount", name):
        yield f"column {name!r} is read as curves of forwards; if they are not, add the column {key}_kind"


def of_shared_names(header: Sequence[str], keys: Sequence[str | None], mapped: Collection[str]) -> Iterator[str]:
    """A model's `theta` or `rho` that stands among Greeks."""
    for column, (name, key) in enumerate(zip(header, keys, strict=True)):
        is_among_greeks = _GREEKS.intersection(header[max(column - 1, 0) : column + 2])
        if name == key and name in APART_FROM_GREEKS and name not in mapped and is_among_greeks:
            own = APART_FROM_GREEKS[name]
            yield f"column {name!r} is read as a parameter of the model, though it stands among Greeks; name that {own}"


def of_lengths(header: Line, rows: Sequence[Line]) -> Iterator[str]:
    """A comma too many shifts cells, and a file that was cut off lacks some, though the row may still be a contract."""
    ((usual, _),) = Counter(len(line.cells) for line in (header, *rows)).most_common(1)
    odd = (row for row in rows if len(row.cells) != usual and not any(row.cells[len(header.cells) :]))
    if row := next(odd, None):
        yield f"{row.place} has {len(row.cells)} cells where others have {usual}; see that each is in its column"


def of_earlier_statuses(rows: Sequence[Line], column: int) -> Iterator[str]:
    """An output keeps the surplus cells of a row only in its status."""
    for row in rows:
        if "; left over: " in "".join(row.cells[column : column + 1]):
            yield f"{row.place} had too many cells in an earlier run; it is priced as it stands, so check it"


def of_dates(cells: set[str]) -> Iterator[str]:
    """Of one column, or of several together."""
    for date in sorted(filter(None, map(month_first_with_points, cells)))[:1]:
        yield f"dates with points are read with the day first, though {date} has the month first"
    if date := half_converted(cells):
        yield f"{date} stands beside dates that were left as text; a spreadsheet may have swapped its day and month"


def of_guessed_mark(cells: set[str], mark: str) -> Iterator[str]:
    """cells: those that are used, of which none shows a decimal point. What is refused anyway is left out."""
    read = [cell for cell in cells if is_ambiguous(cell) and mark != MIXED and (mark or "." in cell)]
    for cell in sorted(read)[:1]:
        reading = "a decimal, though it may mean thousands" if "." in cell else "thousands, though it may be a decimal"
        yield f"{cell} is read as {reading}; no text in the used columns shows a decimal point"


def of_joined_spellings(place: str, cells: set[str]) -> Iterator[str]:
    """Exports that were joined may come from different countries. cells: those that are used, under one header."""
    numbers = [] if decimal_mark(cells) else [cell for cell in cells if is_ambiguous(cell) and "," in cell]
    dates = [] if order_of(cells) else list(filter(has_ambiguous_date, cells))
    for cell in sorted(numbers + dates)[:1]:
        yield f"nothing under the header at {place} shows how to read {brief(cell)}; it follows the rest of the file"
