"""Books as .xlsx workbooks, through openpyxl."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

from nodegen.files import draft_of
from rbffd._support.table import PathLike
from rbffd.errors import InputError
from rbffd.files.sheets import MAX_BYTES, Line, as_text
from rbffd.files.text import is_ambiguous

MAX_CELL = 32_767  # characters; Excel's limit
_MAX_CELLS = 10_000_000  # in the rectangle that a sheet spans
_ODD_UNIT = re.compile(r'[0#][\\ ]*["\\] ?(days?|weeks?|months?|bps?|[dwm])("|$)', re.IGNORECASE)  # no key is in these


def is_workbook(path: PathLike) -> bool:
    return str(path).lower().endswith(".xlsx")


def workbook_lines(path: PathLike, data: bytes) -> dict[str, list[Line]]:
    """Those that are not empty, by the name of each sheet."""
    import openpyxl

    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it leaves out
            values, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
        return {sheet.title: _lines(path, sheet, formulas[sheet.title]) for sheet in values.worksheets}
    except InputError:
        raise
    except Exception as problem:  # a damaged archive fails in any of its libraries' ways
        raise InputError(f"{path} cannot be read as an .xlsx workbook: {str(problem)[:200]}") from None


def _lines(path: PathLike, sheet: Any, formulas: Any) -> list[Line]:
    if sheet.max_row * sheet.max_column > _MAX_CELLS:
        raise InputError(f"{path}: sheet {sheet.title!r} spans more than the limit of {_MAX_CELLS:,} cells")
    merged = {  # which show one value in all their rows
        (row, block.min_col): sheet.cell(block.min_row, block.min_col)
        for block in sheet.merged_cells.ranges
        for row in range(block.min_row, block.max_row + 1)
    }
    lines = []
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [merged.get((number, column), cell) for column, cell in enumerate(row, 1)]
        for cell in cells:
            if cell.value is None and cell.data_type == "n" and formulas.cell(cell.row, cell.column).data_type == "f":
                raise InputError(
                    f"{path}: the formula in {sheet.title}!{cell.coordinate} has no saved value; "
                    "open the workbook in a spreadsheet and save it"
                )
        if any(cell.value is not None for cell in row) and any(texts := [_text(cell) for cell in cells]):
            lines.append(Line(f"{sheet.title}!{number}", texts, [cell.value for cell in cells]))
    return lines


def _text(cell: Any) -> str:
    """A number as text that no decimal mark can misread, with any percent sign or odd unit that it shows."""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return as_text(cell.value)
    is_scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # or else any sign is a mere label
    text = f"{100 * cell.value:.15g}" if is_scaled else repr(cell.value)
    unit = _ODD_UNIT.search(cell.number_format)
    return text + "0" * is_ambiguous(text) + "%" * ("%" in cell.number_format) + (f" {unit[1]}" if unit else "")


def write_workbook(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text is never a formula."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("prices")
    sheet.freeze_panes = "A2"

    def cell_of(value: Any) -> Any:
        is_date = isinstance(value, datetime.date) and not getattr(value, "tzinfo", None)
        if is_date or (isinstance(value, int | float) and math.isfinite(value)):
            return value
        if not (text := as_text(value)):
            return None
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text.encode(errors="replace").decode()))
        cell.data_type = "s"
        return cell

    sheet.append([cell_of(name) for name in header])
    for row in rows:
        sheet.append([cell_of(value) for value in row])
    with draft_of(path) as draft:
        workbook.save(draft)
