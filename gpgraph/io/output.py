"""Writing tables so that no label can run as a formula or as terminal control codes."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph.errors import CONTROL, InputError, printable
from gpgraph.io.text import optional

_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_OTHER_FORMATS = (".xls", ".ods", ".json", ".geojson", ".html", ".png", ".jpg", ".svg", ".pdf", ".yaml", ".yml")
_SHEET_ROWS = 1_048_575


def _as_text(cells: pd.Series, quote_formulas: bool) -> pd.Series:
    cells = cells.astype(str)
    if quote_formulas:
        cells = cells.where(~cells.str.match(_FORMULA) | cells.str.fullmatch(_NUMBER), "'" + cells)
    return cells.map(printable) if cells.str.contains(CONTROL).any() else cells


def _safe(frame: pd.DataFrame, quote_formulas: bool) -> pd.DataFrame:
    frame = frame.set_axis(_as_text(frame.columns.to_series(), quote_formulas), axis=1)
    return frame.assign(
        **{name: _as_text(column, quote_formulas) for name, column in frame.items() if column.dtype.kind not in "biufM"}
    )


def write_csv(frame: pd.DataFrame, file: Any, header: bool = True, delimiter: str = ",") -> None:
    """A label that a spreadsheet would take for a formula gets a leading apostrophe."""
    _safe(frame, True).to_csv(file, sep=delimiter, index=False, header=header, lineterminator="\n")


def delimiter_of(path: Path | None) -> str:
    return "\t" if str(path).lower().endswith((".tsv", ".tsv.gz")) else ","


def check_format(path: Path) -> None:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path} is not a kind of table that can be written: end it in .csv, .tsv, .xlsx or .parquet.")
    if path.suffix.lower() == ".xlsx":
        optional("openpyxl", path)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """As xlsx, Parquet or TSV if the suffix says so, and otherwise as CSV, gzipped for `.gz`."""
    if path.suffix.lower() == ".parquet":
        frame.to_parquet(path, index=False)
    elif path.suffix.lower() != ".xlsx":
        write_csv(frame, path, delimiter=delimiter_of(path))
    elif len(frame) > _SHEET_ROWS:
        raise InputError(f"{len(frame):,} rows are more than an xlsx sheet holds: write CSV or Parquet.")
    else:
        zoned = {name: column.astype(str) for name, column in frame.items() if getattr(column.dtype, "tz", None)}
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            _safe(frame.assign(**zoned), False).to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    cell.data_type = "s" if cell.data_type in "fe" else cell.data_type
