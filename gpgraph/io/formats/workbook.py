"""xlsx workbooks: the typed cells of one sheet, as a person sees them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpgraph.errors import InputError, counted
from gpgraph.io import text

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Sheet = list[list[object]]

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_CELL_BYTES = 8  # of memory, even when blank


def read_sheet(data: bytes, path: object) -> Sheet:
    """The first visible sheet that has anything in it.

    A merged value fills its range. A formula counts as its saved result; one that has none is blank, with a note.

    Args:
        data: the workbook.
        path: for messages.

    Returns:
        Rows of equal length, from the sheet's first, with None for a blank.
    """
    openpyxl = text.optional("openpyxl", path)
    with text.parsing(f"{path} is not a readable xlsx workbook: save it again as xlsx or CSV."):
        archive = zipfile.ZipFile(io.BytesIO(data))
        text.check_size(path, sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in sorted(book.worksheets, key=lambda each: each.sheet_state != "visible"):
                rows = _values(sheet, path)
                if any(cell not in (None, "") for row in rows for cell in row):
                    break
            else:
                raise InputError(f"{path} is empty: it needs a row of column names and rows of data.")
            source = archive.read(sheet._worksheet_path)
            unsaved = []
            if _FORMULA.search(source):
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
                stale = _NEVER_CALCULATED.search(archive.read("xl/workbook.xml")) is not None
                unsaved = list(_blank_unsaved(rows, sheet, formulas, stale))
        for reference in _MERGED.findall(source):
            _fill(rows, *openpyxl.utils.range_boundaries(reference.decode()))
    if unsaved:
        text.note(
            f"{path} has {counted(len(unsaved), 'formula')} with no saved value, read as blank: "
            f"{', '.join(unsaved[:3])}. To compute them, open the file in a spreadsheet and save it."
        )
    if len(book.worksheets) > 1:
        text.note(f"{path} has {len(book.worksheets)} sheets; only {sheet.title!r} was read.")
    return rows


def _values(sheet: "ReadOnlyWorksheet", path: object) -> Sheet:
    sheet.reset_dimensions()  # some writers declare them wrongly
    rows = []
    width = 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(row)
        width = max(width, len(row))
        text.check_size(path, _CELL_BYTES * max(width, _CELL_BYTES) * len(rows))
    return [[*row, *[None] * (width - len(row))] for row in rows]


def _blank_unsaved(
    rows: Sheet, saved: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", stale: bool
) -> Iterator[str]:
    """Blank each formula in `rows` that has no saved result, and yield its address and text.

    A `stale` workbook asks to be recalculated when opened. Its writer saved 0 for every formula, which is no result.
    """
    formulas.reset_dimensions()
    for results, cells in zip(saved.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            absent = result.value is None or (stale and result.value == 0)
            if cell.data_type == "f" and result.data_type != "str" and absent:
                rows[cell.row - 1][cell.column - 1] = None
                yield f"{cell.coordinate} ({str(getattr(cell.value, 'text', cell.value))[:40]})"


def _fill(rows: Sheet, left: int, top: int, right: int, bottom: int) -> None:
    """Copy a merged cell's value over its range, whose bounds count from 1 and are included.

    A range across a row that has nothing else in it is a title, and stays one cell.
    """
    if top > len(rows) or left > len(rows[0]):
        return
    value = rows[top - 1][left - 1]
    if right > left and sum(cell is not None for cell in rows[top - 1]) == 1:
        return
    for row in rows[top - 1 : bottom]:
        row[left - 1 : right] = [value] * len(row[left - 1 : right])
