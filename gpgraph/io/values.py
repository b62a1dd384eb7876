"""What a column of text means: ids, numbers or class labels. Nothing ambiguous is guessed."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.io.table import Table
from gpgraph.io.text import note

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "#n/a",
    "<na>",
    "\\n",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_SPACERS = "'’ \u00a0\u202f"
_NUMERIC = rf"[+\-−]?[.,]?\d[\d.,{_SPACERS}]*(?:[eE][+-]?\d+)?"
_WHOLE = r"0|-?[1-9][0-9]{0,17}"


def clean_ids(cells: Any) -> pd.Index:
    """Ids as they are matched: trimmed, and with `7.0` as `7` unless others among them are true decimals."""
    ids = pd.Index(cells, dtype=str).str.strip()
    joined = "".join(ids.to_numpy(object))
    if not joined.isascii():
        ids = pd.Index([unicodedata.normalize("NFC", each).strip("\u200b") for each in ids], dtype=str)
    if ".0" in joined and not ids.str.fullmatch(r"-?\d+\.\d*[1-9]\d*").any():
        ids = ids.str.replace(r"^(-?(?:0|[1-9]\d*))\.0+$", r"\1", regex=True)
    if ",0" in joined and not ids.str.fullmatch(r"-?\d+,\d*[1-9]\d*").any():
        ids = ids.str.replace(r"^(-?(?:0|[1-9]\d*)),0$", r"\1", regex=True)
    return ids


def typed(ids: pd.Index) -> pd.Index:
    """Integers if every id is plainly one; `007` and `NA` keep them all text."""
    return ids.astype("int64") if ids[:100].str.fullmatch(_WHOLE).all() and ids.str.fullmatch(_WHOLE).all() else ids


def ids(table: Table, *columns: str) -> tuple[np.ndarray, pd.Index]:
    """(columns, rows) codes, and the distinct ids. A blank id is refused, or if lenient gets the code -1."""
    codes, distinct = pd.factorize(pd.concat([table.cells[column] for column in columns], ignore_index=True))
    cleaned = clean_ids(distinct)
    if not cleaned.equals(distinct) or (cleaned == "").any():
        merged, cleaned = pd.factorize(cleaned.where(cleaned != ""))
        codes = merged[codes]
    codes = codes.reshape(len(columns), -1)
    for column, own in zip(columns, codes, strict=True):
        if (own < 0).any():
            table.complain(table.cells.index[own < 0], column, "the id is blank; fill it in or delete the row")
    return codes, cleaned


def _is_missing(cells: pd.Series, table: Table, tokens: tuple[str, ...] = MISSING) -> pd.Series:
    own = [token.strip().casefold() for token in (table.options.missing or "").split(",")]
    return cells.str.casefold().isin([*tokens, *own])


def numbers(table: Table, columns: list[str], required: bool = False) -> np.ndarray:
    """(rows, columns) numbers, with NaN for blanks and the usual marks of a missing value."""
    cells = (
        pd.concat([table.cells[column] for column in columns], ignore_index=True)
        if columns
        else pd.Series([], dtype=str)
    )
    values = _plain_numbers(cells, table)
    if values is None:
        codes, distinct = pd.factorize(cells)
        tidy = pd.Series(distinct).str.strip().str.replace("−", "-")
        missing = _is_missing(tidy, table).to_numpy()
        parsed = _parse_numbers(tidy.where(~missing, ""), table, columns)
        values = np.where(np.isnan(parsed) & ~missing, np.inf, parsed)[codes]
    values = values.reshape(len(columns), len(table.cells)).T.copy()
    for token in pd.to_numeric(pd.Series((table.options.missing or "").split(",")), errors="coerce").dropna():
        values[values == token] = np.nan
    bad = (np.abs(values) >= LARGEST) | (np.isnan(values) & required)
    for k in np.flatnonzero(bad.any(axis=0)):
        fix = "correct it" if required else "correct it, leave it blank, or name it with --missing"
        table.complain(table.cells.index[bad[:, k]], columns[k], f"{{}} is not a usable number; {fix}")
    values[bad] = np.nan
    for marker in (-999, -9999, -999.9, -99999, 9.96921e36):
        if (values == marker).any():
            note(f"{table.path} has the value {marker}, read as a number; if it marks gaps, give --missing={marker}.")
    return values


def readings(table: Table, columns: list[str]) -> np.ndarray:
    """(rows, columns) measurements, with NaN where there is none."""
    return numbers(table, columns)


def _plain_numbers(cells: pd.Series, table: Table) -> np.ndarray | None:
    """The quick way, for a file with nothing unusual in it."""
    if table.options.decimal == "," or (
        table.delimiter != "," and cells[:200].str.fullmatch(_GROUPED.format(".") + r"|[+-]?\d*").all()
    ):
        return None
    try:
        return pyarrow.array(cells.where(cells != "", "nan")).cast(pyarrow.float64()).to_numpy()
    except pyarrow.ArrowInvalid:
        return None


def _parse_numbers(cells: pd.Series, table: Table, columns: list[str]) -> np.ndarray:
    mark = table.options.decimal or _decimal_mark(cells, table, columns)
    groups = ("." if mark == "," else ",") + _SPACERS
    grouped = cells.str.fullmatch(_GROUPED.format(groups) + rf"(?:[{mark}]\d*)?")
    cells = cells.where(~grouped, cells.str.replace(f"[{groups}]", "", regex=True))
    valid = cells.str.fullmatch(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")
    return cells.str.replace(",", ".").where(valid, "nan").to_numpy(object).astype(float)


def _clear_marks(cells: pd.Series) -> dict[str, int]:
    """How many cells show each mark to be the decimal one, as `0,5` and `1.234,5` do and `1,234` does not."""
    found = {}
    for mark, other in (".,", ",."):
        decimal = cells.str.fullmatch(rf"[+-]?[\d{other}{_SPACERS}]*[{mark}]\d+(?:[eE][+-]?\d+)?")
        twice = cells.str.fullmatch(_GROUPED.format(other) + rf"[{other}]\d{{3}}")
        found[mark] = int(((decimal & ~cells.str.fullmatch(_GROUPED.format(mark))) | twice).sum())
    return found


def _decimal_mark(cells: pd.Series, table: Table, columns: list[str]) -> str:
    unclear = cells[cells.str.fullmatch(_GROUPED.format(",." if table.delimiter == ";" else ","))]
    clear = _clear_marks(cells)
    if not any(clear.values()) and cells.str.fullmatch(_GROUPED.format(",.")).any():  # other columns may settle it
        clear = _clear_marks(pd.Series(table.cells.iloc[:1000, :200].to_numpy().ravel(), dtype=str).str.strip())
    if not any(clear.values()) and len(unclear):
        column = next(
            column
            for column in columns
            if table.cells[column].str.strip().eq(unclear.iloc[0]).any() or column == columns[-1]
        )
        raise InputError(
            f"{table.path}, column {column!r}: {unclear.iloc[0]!r} could be a decimal or a thousand; "
            "settle it with --decimal , or --decimal ."
        )
    return "," if clear[","] > clear["."] else "."


def looks_numeric(table: Table, column: str) -> bool:
    """Whether most filled cells are numbers, so that the rest are mistakes and not categories."""
    cells = table.cells[column].iloc[:10_000].str.strip()
    cells = cells[~_is_missing(cells, table)]
    return not len(cells) or cells.str.fullmatch(_NUMERIC).mean() > 0.5


def wordy(table: Table, columns: list[str]) -> list[str]:
    """Those columns that have words in them, and no number at all."""
    first = pd.Series(table.cells[columns].iloc[0], dtype=str)  # rules out most of a wide table at once
    found = []
    for column in first.index[~first.str.fullmatch(_NUMERIC)]:
        cells = table.cells[column].str.strip()
        if not cells.str.match(r"\W*\d").any() and not _is_missing(cells, table).all():
            found.append(column)
    return found


def labels(table: Table, column: str) -> pd.Series:
    """Class labels, with NaN where unknown.

    Where blanks mark the unknown, `NA` and `None` are labels like any other.
    """
    cells = pd.Series(clean_ids(table.cells[column]), table.cells.index)
    unknown = _is_missing(cells, table, ("",) if (cells == "").any() else MISSING)
    if len(marks := cells[unknown & (cells != "")].unique()) and not table.options.missing:
        note(f"{table.path}, column {column!r}: {', '.join(marks)} is taken to mean unknown, since no cell is blank.")
    if len(odd := cells[~unknown & _is_missing(cells, table)].unique()):
        note(
            f"{table.path}, column {column!r}: {', '.join(odd)} is taken for a class; if it means unknown, "
            "give --missing."
        )
    classes = pd.Series(cells[~unknown].unique(), dtype=str)
    if len(alike := classes[classes.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)]):
        note(f"{table.path}, column {column!r}: {listing(alike)} are separate classes; if not, spell them alike.")
    return cells.where(~unknown)
