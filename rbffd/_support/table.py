"""Plain tables of results."""

import csv
import math
import os
import re
import shutil
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array
from nodegen.paths import draft_of
from rbffd.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]
PathLike = str | os.PathLike[str]
# An amount in any country's spelling, which no spreadsheet takes for a formula. No part can give back what it matched.
_NUMBER = re.compile(r"[-+]?[$€£¥]?[.,]?\d[\d.,'’ \xa0\u202f]*+([eE][-+]?\d++)? ?[%$€£¥]?")
_USUAL_WIDTH = 100  # characters, where there is no terminal
_LONGEST_STATUS = 12
_ALWAYS_SHOWN = 4  # columns


class Table:
    """Rows of results. `table["name"]` is a column as an array.

    rows: a dict for each.
    columns: their keys, in order.
    """

    _index: Any = None  # that of the DataFrame which the rows came from
    _axis_names: Sequence[str] = "xy"  # of the columns x0 and x1

    def __init__(self, rows: Iterable[Row], *, plot: Callable[..., "Axes"] | None = None) -> None:
        self.rows, self._plot = list(rows), plot

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, name: str) -> Array:
        if self.rows and not any(name in row for row in self.rows):
            raise KeyError(f"no column {name!r}; there are {', '.join(self.columns)}")
        values = [row.get(name, np.nan) for row in self.rows]
        try:
            return np.array(values)
        except ValueError:  # rows of different shapes, as the Greeks of one asset and of several
            return np.fromiter(values, dtype=object, count=len(values))

    def where(self, **values: Any) -> "Table":
        """The rows that have these values. Text also finds the number that it spells."""

        def has(row: Row, name: str, value: Any) -> bool:
            return name in row and str(row[name]) == value if isinstance(value, str) else row.get(name) == value

        return Table((row for row in self.rows if all(has(row, *each) for each in values.items())), plot=self._plot)

    def to_dataframe(self) -> Any:
        """As a pandas DataFrame; with the index of the one that was priced, if one was."""
        import pandas

        return pandas.DataFrame(self.rows, index=self._index)

    def to_csv(self, path: PathLike) -> None:
        columns = self.columns
        write_csv(path, columns, ([row.get(name, "") for name in columns] for row in self.rows))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The usual picture of the study that made this table."""
        if self._plot is None:
            raise InputError("this table comes from no study, so it has no picture of its own")
        return self._plot(self, ax)

    def __repr__(self) -> str:
        """A study shows the columns that fit the terminal, and below them the others' names and any long `status`."""
        width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
        notes = list(
            dict.fromkeys(
                text for row in self.rows if self._plot and len(text := str(row.get("status", ""))) > _LONGEST_STATUS
            )
        )
        marks = {note: f"note {number}" for number, note in enumerate(notes, 1)}
        columns = {}
        for name in self.columns:
            values = [row.get(name, "") for row in self.rows]
            columns[name] = _aligned(
                name, [marks.get(str(each), each) for each in values] if name == "status" else values
            )
        left_out: list[str] = []
        droppable = [name for name in list(columns)[_ALWAYS_SHOWN:] if name != "status"]
        while self._plot and droppable and sum(len(cells[0]) + 2 for cells in columns.values()) - 2 > width:
            left_out.insert(0, droppable.pop())
            del columns[left_out[0]]
        lines = ["  ".join(line).rstrip() for line in zip(*columns.values(), strict=True)]
        below = [f"{mark}: {note}" for note, mark in marks.items()] + [f"also: {', '.join(left_out)}"] * bool(left_out)
        return "\n".join(lines + [textwrap.fill(text, width) for text in below])


def rows_of(columns: Mapping[str, Iterable[Any]]) -> Iterator[Row]:
    """The rows of equally long columns."""
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _aligned(name: str, values: list[Any]) -> list[str]:
    """A column under its name. Its numbers share one format, and stand to the right."""
    sizes = [abs(value) for value in values if isinstance(value, float) and 0 < abs(value) < math.inf] or [1.0]
    style = ".2e" if min(sizes) < 1e-3 or max(sizes) >= 1e6 else f".{max(4 - math.floor(math.log10(max(sizes))), 0)}f"
    cells = [name, *(format(value, style) if isinstance(value, float) else str(value) for value in values)]
    is_text = any(isinstance(value, str) and value and not _NUMBER.fullmatch(value) for value in values)
    width = max(map(len, cells))
    return [cell.ljust(width) if is_text else cell.rjust(width) for cell in cells]


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[str]]:
    """A file that takes the place of `path` only once it is whole."""
    with draft_of(path) as draft, open(draft, "w", encoding="utf-8", errors="replace", newline="") as file:
        yield file


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """UTF-8 with commas. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBER.fullmatch(cell)
    is_formula = is_formula and cell.strip("-") != ""
    return "'" + cell if is_formula else cell
