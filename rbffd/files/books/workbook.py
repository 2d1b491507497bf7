"""Reading and writing .xlsx workbooks, through openpyxl."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from nodegen.paths import draft_of
from rbffd._support.table import PathLike
from rbffd.errors import AccuracyWarning, InputError, warn
from rbffd.files.books.sheets import MAX_BYTES, Line, as_text
from rbffd.files.text import is_ambiguous

MAX_CELL = 32_767  # characters; Excel's limit
UNCALCULATED = "#formula without a saved value (open and save the file)"
_AWAITS_CALCULATION = re.compile(rb"fullCalcOnLoad=.(1|true)")
_MAX_CELLS = 10_000_000  # in the rectangle that a sheet spans
_FOREIGN_UNIT = re.compile(r'[0#][\\ ]*["\\] ?(days?|weeks?|months?|bps?|[dwm])("|$)', re.IGNORECASE)


class Formatted(NamedTuple):
    """A value with its number format."""

    value: Any
    format: str | None


def is_workbook(path: PathLike) -> bool:
    return str(path).lower().endswith(".xlsx")


def workbook_lines(path: PathLike, data: bytes) -> tuple[dict[str, list[Line]], list[str]]:
    """Return the lines of each visible sheet that are not empty, by its name; and the names of the hidden sheets."""
    import openpyxl

    # It warns of styles and extensions that it leaves out. A temporary filter would not be safe among threads.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.(reader|styles|worksheet)")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(each.file_size for each in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
        settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        is_uncalculated = bool(_AWAITS_CALCULATION.search(settings))
        sheets = openpyxl.load_workbook(io.BytesIO(data), data_only=True).worksheets
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        shown = [each for each in sheets if each.sheet_state == "visible"]
        lines = {each.title: _lines(path, each, formulas[each.title], is_uncalculated) for each in shown}
        return lines, [each.title for each in sheets if each not in shown]
    except (InputError, AccuracyWarning):
        raise
    except Exception as problem:  # a damaged archive fails in any of its libraries' ways
        raise InputError(f"{path} cannot be read as an .xlsx workbook: {str(problem)[:200]}") from None


def _lines(path: PathLike, sheet: Any, with_formulas: Any, is_uncalculated: bool) -> list[Line]:
    """Return the lines of a sheet up to its last cell that holds something, however far formats reach."""
    with_formulas.reset_dimensions()
    filled = [cell for row in with_formulas.iter_rows() for cell in row if cell.value is not None]
    rows, columns = (max((getattr(cell, name) for cell in filled), default=1) for name in ("row", "column"))
    if rows * columns > _MAX_CELLS:
        raise InputError(f"{path}: sheet {sheet.title!r} spans more than the limit of {_MAX_CELLS:,} cells")
    formulas = [sheet.cell(cell.row, cell.column) for cell in filled if cell.data_type == "f"]
    unknown = _placeholders(path, formulas, is_uncalculated)
    merged = {  # a merged cell holds in all of its rows
        (row, block.min_col): sheet.cell(block.min_row, block.min_col)
        for block in sheet.merged_cells.ranges
        for row in range(block.min_row, min(block.max_row, rows) + 1)
    }
    lines = []
    for number, row in enumerate(sheet.iter_rows(1, rows, 1, columns), 1):
        cells = [merged.get((number, column), cell) for column, cell in enumerate(row, 1)]
        texts = [UNCALCULATED if cell in unknown else _text(cell) for cell in cells]
        if any(cell.value is not None for cell in row) and any(texts):
            values, formats = [cell.value for cell in cells], [cell.number_format for cell in cells]
            lines.append(Line(f"{sheet.title}!{number}", texts, values, formats))
    return lines


def _placeholders(path: PathLike, formulas: list[Any], is_uncalculated: bool) -> set[Any]:
    """Return the formulas whose saved 0 is a placeholder, left by a program that cannot calculate."""
    advice = "open the workbook in a spreadsheet and save it"
    if cell := next((each for each in formulas if each.value is None and each.data_type == "n"), None):
        raise InputError(f"{path}: the formula in {cell.parent.title}!{cell.coordinate} has no saved value; {advice}")
    zeros = {cell for cell in formulas if cell.value == 0 and cell.data_type == "n"}
    if formulas and len(zeros) == len(formulas) and not is_uncalculated:
        place = f"{formulas[0].parent.title}!{formulas[0].coordinate}"
        warn(f"{path}: every formula, as in {place}, has the saved value 0; if that is no result, {advice}")
    return zeros if is_uncalculated else set()


def _text(cell: Any) -> str:
    """Return a cell as text. A number keeps a percent sign or a foreign unit, and 1.250 becomes 1.2500."""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return as_text(cell.value)
    is_scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # a quoted sign is only a label
    text = f"{100 * cell.value:.15g}" if is_scaled else repr(cell.value)
    unit = _FOREIGN_UNIT.search(cell.number_format)
    return text + "0" * is_ambiguous(text) + "%" * ("%" in cell.number_format) + (f" {unit[1]}" if unit else "")


def write_workbook(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write one sheet, in which text is never taken for a formula."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("prices")
    sheet.freeze_panes = "A2"

    def cell_of(value: Any) -> Any:
        value, number_format = value if isinstance(value, Formatted) else (value, None)
        is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
        is_number = isinstance(value, int | float) and math.isfinite(value)
        if is_number or (is_time and not getattr(value, "tzinfo", None)):
            if number_format in (None, "General"):
                return value
            cell = WriteOnlyCell(sheet, value)
        elif text := value if isinstance(value, str) else as_text(value):
            cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text.encode(errors="replace").decode()))
            cell.data_type = "s"
        else:
            return None
        if number_format:
            cell.number_format = number_format
        return cell

    sheet.append([cell_of(name) for name in header])
    for row in rows:
        sheet.append([cell_of(value) for value in row])
    with draft_of(path) as draft:
        workbook.save(draft)
