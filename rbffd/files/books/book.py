"""A book once it is read: its columns, its rows, and the report of how it was understood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

from rbffd.errors import InputError, brief, unknown
from rbffd.files.books.columns import ALIASES, CURVE_KEYS, own_key
from rbffd.files.books.local_dates import may_hold_date, with_iso_dates
from rbffd.files.books.sheets import Line, says_total
from rbffd.files.books.spool import Spool
from rbffd.files.text import DATE_KEYS, alphanumeric, as_number, is_blank, word

Cells = dict[str, str]  # a row's cells that are not empty, by key

TOTAL = "skipped: a total"
_SURPLUS = "the row has more cells than the header; a decimal comma needs quotes or semicolons"


class Section(NamedTuple):
    """The rows under one header. Columns are numbered as they stand in that header."""

    header: Line
    rows: Spool[Line]
    names: dict[int, str]  # of the columns that are kept, in lower case
    keys: dict[str, int]
    results: dict[str, int]  # the columns that an earlier run wrote, which are dropped
    positions: list[int]  # for each column, that of the book; -1 if it is dropped


class Sheet(NamedTuple):
    """A sheet of a workbook, or a CSV file, whose name is empty."""

    name: str
    titles: list[Line]
    sections: list[Section]


@dataclass
class Book:
    """The rows of all sections of a file, under one header that has the columns of all.

    mapping: the key that the user gave for each header, or None to pass it through.
    keys: the column of each term of a contract.
    requested: the column of each other key that was asked for, such as `quantity`.
    defaults: cells for the keys that a row lacks.
    mark: the decimal mark, as `decimal_mark` gives it.
    guessed_numbers: numbers such as 1.250 whose mark no used column shows.
    date_order: whether days or months come first, as `date_order` gives it.
    notes: what was made of the file, beyond its columns.
    """

    mapping: dict[str, str | None]
    sheets: list[Sheet] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)
    requested: dict[str, int] = field(default_factory=dict)
    defaults: Cells = field(default_factory=dict)
    mark: str = "."
    guessed_numbers: set[str] = field(default_factory=set)
    date_order: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def sections(self) -> list[Section]:
        return [section for sheet in self.sheets for section in sheet.sections]

    def __len__(self) -> int:
        return sum(len(section.rows) for section in self.sections)

    def __iter__(self) -> Iterator[Line]:
        """Yield the rows with ISO dates. Each has a cell for each column, and after them any surplus cells."""
        width = len(self.header)
        dated = [(key, column) for key, column in self.keys.items() if key in DATE_KEYS or key in CURVE_KEYS]
        for section in self.sections:
            positions = section.positions
            is_in_order = positions == list(range(width))
            for place, cells, values, formats in section.rows:
                if is_in_order and len(cells) >= width:
                    cells = cells[:]
                else:
                    cells = _reordered(cells, positions, width, "") + cells[len(positions) :]
                for key, column in dated:
                    if (key in DATE_KEYS or ":" in cells[column]) and may_hold_date(cells[column]):
                        cells[column] = _iso_cell(key, cells[column], self.date_order)
                values = values and _reordered(values, positions, width, None)
                formats = formats and _reordered(formats, positions, width, None)
                yield Line(place, cells, values, formats)

    def lines(self) -> Iterator[Line]:
        """Yield the rows as they stand in the file."""
        return (line for section in self.sections for line in section.rows)

    def cells(self, line: Line) -> Cells:
        cells = line.cells
        return self.defaults | {
            key: cell for key, column in self.keys.items() if (cell := cells[column]) and not is_blank(cell)
        }

    def surplus(self, line: Line) -> list[str]:
        return list(filter(None, line.cells[len(self.header) :]))

    def reason_to_skip(self, line: Line) -> str:
        """Return why a row is not to be priced, if so: it is a `TOTAL`, or it has too many cells."""
        if says_total(line.cells):
            terms = self.cells(line)
            is_contract = "payoff" in terms or {"spot", "maturity"} <= terms.keys()  # as on the company Total
            if not is_contract or says_total([terms.get("payoff", ""), terms.get("model", "")]):
                return TOTAL
        return _SURPLUS if self.surplus(line) else ""

    def request(self, key: str) -> bool:
        """Look for the column of a key such as `quantity`: by the mapping, its name or an alias. Return if found."""
        unused = {k: alphanumeric(name) for k, name in enumerate(self.header) if k not in self.keys.values()}
        mapped = [alphanumeric(header) for header, chosen in self.mapping.items() if chosen == key]
        for names in (mapped, [key], ALIASES.get(key, "").split()):
            found = [column for column, name in unused.items() if name in names]
            if len(found) > 1:
                first, second = (brief(self.header[column]) for column in found[:2])
                raise InputError(f"both {first} and {second} may be the {key}; map one of them to {key} with columns")
            if found:
                self.requested[key] = found[0]
                return True
        return False

    def number(self, line: Line, key: str) -> float:
        """Return a row's number in a requested column. An accountant's (5) is -5."""
        column = self.requested[key]
        cell, value = line.cells[column], line.values[column] if line.values else None
        if not cell or is_blank(cell):
            raise InputError(f"{key} is empty")
        if isinstance(value, Real) and not isinstance(value, bool):
            number: float | None = float(value)
        else:
            number = as_number(key, f"-{cell[1:-1]}" if cell[0] + cell[-1] == "()" else cell, self.mark)
        if number is None or not abs(number) < 1e300:
            raise InputError(f"{key} is {brief(cell)}; it must be a number")
        return number

    def group_columns(self, by: str | Sequence[str]) -> dict[str, int]:
        """Return the column for each name to add up by, which is a header or a key."""
        return find_groups(by, self.keys | {word(name): column for column, name in enumerate(self.header)})

    @property
    def is_plain(self) -> bool:
        """Whether every column was read by its own name, so that `summary` has nothing to tell."""
        has_own_names = all(self._has_own_name(*each) for each in self.keys.items())
        return has_own_names and len(self.keys) == len(self.header) and not (self.notes or "model" in self.defaults)

    def summary(self) -> str:
        """Return one line that says how each column was read, and which were not."""
        keys = self.keys | self.requested
        used = [key if self._has_own_name(key, k) else f"{self.header[k]!r} as {key}" for key, k in keys.items()]
        parts = [f"using {', '.join(used)}"]
        if unused := [brief(name) for column, name in enumerate(self.header) if column not in keys.values()]:
            parts.append(f"passing through {', '.join(unused)}")
        parts += self.notes
        if "model" in self.defaults:
            parts.append(f"taking the model for {self.defaults['model']}")
        return "; ".join(parts)

    def _has_own_name(self, key: str, column: int) -> bool:
        return key in (self.header[column], own_key(self.header[column]))


def find_groups(by: str | Sequence[str], columns: dict[str, Any]) -> dict[str, Any]:
    """Return the entry of `columns` for each name to add up by, in any letter case."""
    names = [by] if isinstance(by, str) else by
    for name in names:
        if word(str(name)) not in columns:
            raise unknown("a column to add up by", name, columns)
    return {name: columns[word(str(name))] for name in names}


@lru_cache(maxsize=4096)
def _iso_cell(key: str, cell: str, order: str) -> str:
    # In a curve only what stands before a colon is a time, unless it is quoted as in JSON.
    return with_iso_dates(cell, order, followed_by="" if key in DATE_KEYS or '"' in cell else ":")


def _reordered(cells: list[Any], positions: list[int], width: int, blank: Any) -> list[Any]:
    row = [blank] * (width + 1)  # the last one takes what is dropped
    for position, cell in zip(positions, cells, strict=False):
        row[position] = cell
    return row[:width]
