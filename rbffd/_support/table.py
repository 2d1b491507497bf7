"""Tables of results, and writing them to files."""

import csv
import itertools
import math
import os
import re
import shutil
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from nodegen.arrays import Array
from nodegen.paths import PathLike, draft_of, refuse_read_only
from rbffd.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]
# An amount in any country's spelling, which no spreadsheet takes for a formula. It is possessive, to take linear time.
_NUMBER = re.compile(r"[-+]?[$€£¥]?[.,]?\d[\d.,'’ \xa0\u202f]*+([eE][-+]?\d++)? ?[%$€£¥]?")
_DEFAULT_WIDTH = 100  # characters, where there is no terminal
_LONGEST_STATUS = 12  # characters; a longer one is printed as a note below the table
_ALWAYS_SHOWN = 4  # leading columns, however narrow the terminal


class Table:
    """A table of results. `table["name"]` is a column as an array.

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
        """Return the rows that have these values. A text also matches the number that it spells."""

        def has(row: Row, name: str, value: Any) -> bool:
            return name in row and str(row[name]) == value if isinstance(value, str) else row.get(name) == value

        return Table((row for row in self.rows if all(has(row, *each) for each in values.items())), plot=self._plot)

    def to_dataframe(self) -> Any:
        """Return the table as a pandas DataFrame. If it came from pricing one, it has that one's index."""
        import pandas

        return pandas.DataFrame(self.rows, index=self._index)

    def to_csv(self, path: PathLike) -> None:
        columns = self.columns
        write_csv(path, columns, ([row.get(name, "") for name in columns] for row in self.rows))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the usual picture of the study that made this table."""
        if self._plot is None:
            raise InputError("this table comes from no study, so it has no picture of its own")
        return self._plot(self, ax)

    def __repr__(self) -> str:
        """Return the table as text. That of a study is fitted to the terminal, with what is left out named below."""
        columns = {name: [row.get(name, "") for row in self.rows] for name in self.columns}
        marks: dict[str, str] = {}
        if self._plot and "status" in columns:
            long = dict.fromkeys(text for text in columns["status"] if len(text) > _LONGEST_STATUS)
            marks = {text: f"note {number}" for number, text in enumerate(long, 1)}
            columns["status"] = [marks.get(text, text) for text in columns["status"]]
        cells = {name: _aligned(name, values) for name, values in columns.items()}
        width = shutil.get_terminal_size((_DEFAULT_WIDTH, 0)).columns
        droppable = [name for name in list(cells)[_ALWAYS_SHOWN:] if name != "status"] if self._plot else []
        while droppable and len("  ".join(column[0] for column in cells.values())) > width:
            del cells[droppable.pop()]
        lines = ["  ".join(line).rstrip() for line in zip(*cells.values(), strict=True)]
        below = [f"{mark}: {text}" for text, mark in marks.items()]
        if left_out := [name for name in columns if name not in cells]:
            below.append(f"also: {', '.join(left_out)}")
        return "\n".join(lines + [textwrap.fill(text, width) for text in below])


def rows_of(columns: Mapping[str, Iterable[Any]]) -> Iterator[Row]:
    """Yield the rows of equally long columns."""
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _aligned(name: str, values: list[Any]) -> list[str]:
    """Return a column's name and values as texts of equal width. Numbers share one format, and stand to the right."""
    sizes = [abs(value) for value in values if isinstance(value, float) and 0 < abs(value) < math.inf] or [1.0]
    style = ".2e" if min(sizes) < 1e-3 or max(sizes) >= 1e6 else f".{max(4 - math.floor(math.log10(max(sizes))), 0)}f"
    cells = [name, *(format(value, style) if isinstance(value, float) else str(value) for value in values)]
    is_text = any(isinstance(value, str) and value and not _NUMBER.fullmatch(value) for value in values)
    width = max(map(len, cells))
    return [cell.ljust(width) if is_text else cell.rjust(width) for cell in cells]


def abridged(items: Iterable[str], most: int = 5, noun: str = "") -> list[str]:
    """Return the first few items for a message, followed by "and 7 more" and the `noun` if there are others."""
    remaining = iter(items)
    first = list(itertools.islice(remaining, most))
    count = sum(1 for _ in remaining)
    return [*first, f"and {count} more {noun}".rstrip()] if count else first


def check_output(output: PathLike, source: Any, suffixes: Sequence[str] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace its `source`."""
    path = Path(output)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"output {output} must be a {' or '.join(suffixes)} file")
    if not path.parent.is_dir():
        raise InputError(f"output {output} cannot be written, since its folder does not exist")
    if path.exists() and not path.is_file():
        raise InputError(f"output {output} is not a plain file")
    if path.exists() and isinstance(source, str | os.PathLike) and os.path.exists(source) and path.samefile(source):
        raise InputError(f"output {output} is the input file itself; give another name")
    refuse_read_only(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[str]]:
    """Open a text file that takes the place of `path` only once it is complete."""
    with draft_of(path) as draft, open(draft, "w", encoding="utf-8", errors="replace", newline="") as file:
        yield file


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 with commas. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    return cell if _NUMBER.fullmatch(cell) or not cell.strip("-") else "'" + cell
