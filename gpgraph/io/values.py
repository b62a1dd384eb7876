"""What a column of cells means: ids, numbers or class labels. Nothing ambiguous is guessed."""

import unicodedata
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow

from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.io.cells import as_text, split_numbers
from gpgraph.io.placeholders import note_placeholders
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
NUMERIC = rf"[<≤]? ?[+\-−]?[.,]?\d[\d.,{_SPACERS}]*(?:[eE][+-]?\d+)?"
_WHOLE = r"0|-?[1-9][0-9]{0,17}"


_BELOW = r"^\s*(?:<=?|≤)\s*"
_SAMPLE_ROWS = 10_000  # enough to tell what kind of column it is


def clean_ids(cells: Iterable[str]) -> pd.Index:
    """Ids as they are matched: trimmed, and with `7.0` as `7` unless others among them are true decimals."""
    ids = pd.Index(cells, dtype=str).str.strip()
    joined = "".join(ids.to_numpy(object))
    if not joined.isascii():
        ids = pd.Index([unicodedata.normalize("NFC", each).strip("\u200b") for each in ids], dtype=str)
    if "'" in joined:  # the apostrophe that keeps a spreadsheet from running an id as a formula
        ids = ids.str.replace(r"^'([=+\-@])", r"\1", regex=True)
    if ".0" in joined and not ids.str.fullmatch(r"-?\d+\.\d*[1-9]\d*").any():
        ids = ids.str.replace(r"^(-?(?:0|[1-9]\d*))\.0+$", r"\1", regex=True)
    if ",0" in joined and not ids.str.fullmatch(r"-?\d+,\d*[1-9]\d*").any():
        ids = ids.str.replace(r"^(-?(?:0|[1-9]\d*)),0$", r"\1", regex=True)
    return ids


def whole_ids(numbers: np.ndarray) -> pd.Index:
    """Whole numbers as text ids."""
    return pd.Index(pyarrow.array(numbers).cast(pyarrow.large_string()).to_pandas(), dtype=str)


def typed(ids: pd.Index) -> pd.Index:
    """Integers if every id is plainly one; `007` and `NA` keep them all text."""
    if not (ids[:100].str.fullmatch(_WHOLE).all() and ids.str.fullmatch(_WHOLE).all()):
        return ids
    return pd.Index(np.asarray(pyarrow.array(ids, pyarrow.large_string()).cast(pyarrow.int64())))


def ids(table: Table, *columns: str) -> tuple[np.ndarray, pd.Index]:
    """Columns of ids.

    Args:
        table: a blank id is refused, or if the table is lenient gets the code -1.
        columns: one or more of its columns.

    Returns:
        (columns, rows) codes, and the distinct ids as text.
    """
    whole = all(table.cells[column].dtype == np.int64 for column in columns)
    cells = [table.cells[column] if whole else table.text(column) for column in columns]
    codes, distinct = pd.factorize(pd.concat(cells, ignore_index=True))
    cleaned = whole_ids(distinct.to_numpy()) if whole else clean_ids(distinct)
    if not whole and (not cleaned.equals(distinct) or (cleaned == "").any()):
        merged, cleaned = pd.factorize(cleaned.where(cleaned != ""))
        codes = merged[codes]
    codes = codes.reshape(len(columns), -1)
    for column, own in zip(columns, codes, strict=True):
        if (own < 0).any():
            table.complain(table.cells.index[own < 0], column, "the id is blank; fill it in or delete the row")
    return codes, cleaned


def could_be_ids(table: Table, column: str) -> bool:
    """Whether a column's first rows have no blank, and are not measurements with fractions."""
    cells = as_text(table.cells[column].iloc[:1000]).str.strip()
    fractional = cells.str.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*(?:[eE][+-]?\d+)?").any()
    return not (cells == "").any() and not (fractional and cells.str.fullmatch(NUMERIC).all())


def _is_missing(cells: pd.Series, table: Table, tokens: tuple[str, ...] = MISSING) -> pd.Series:
    own = [token.strip().casefold() for token in (table.options.missing or "").split(",")]
    return cells.str.casefold().isin([*tokens, *own])


def numbers(table: Table, columns: list[str], required: bool = False) -> np.ndarray:
    """Columns of numbers. A cell that is stored as a number is taken as it is; only text is parsed.

    Args:
        table: a cell that is no number is refused, or if the table is lenient is missing.
        columns: its columns.
        required: a missing value is refused too.

    Returns:
        (rows, columns) numbers, with NaN for blanks and the marks of a missing value.
    """
    values = bare_numbers(table, columns, required)
    for k, column in enumerate(columns):
        note_placeholders(values[:, k], f"{table.path}, column {column!r}", readings=False)
    return values


def readings(table: Table, columns: list[str]) -> np.ndarray:
    """(rows, columns) measurements of one kind, as `numbers` gives them, with a note on any that may mark a gap."""
    values = bare_numbers(table, columns)
    note_placeholders(values, f"{table.path}, column {columns[0]!r}" if len(columns) == 1 else table.path, True)
    return values


def censored(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Measurements among which `<0.5` means "below a detection limit of 0.5".

    Args:
        table: the table.
        column: its column of readings.

    Returns:
        (rows,) each reading or limit, with NaN where there is none; and (rows,) whether it is a limit.
    """
    below = table.text(column).str.contains(_BELOW + r"[\d.,+-]")
    limits = table.text(column).str.replace(_BELOW, "", regex=True)
    cells = table.cells.assign(**{column: table.cells[column].astype(object).where(~below, limits)})
    values = readings(replace(table, cells=cells), [column])[:, 0]
    return values, below.to_numpy() & ~np.isnan(values)


def bare_numbers(table: Table, columns: list[str], required: bool = False) -> np.ndarray:
    """As `numbers`, with no note on placeholders."""
    values = np.empty((len(table.cells), len(columns)))
    texts = {}
    for k, column in enumerate(columns):
        values[:, k], unread = split_numbers(table.cells[column])
        if unread is not None:
            texts[k] = unread
    if texts:
        parsed = _text_numbers(pd.concat(texts.values(), ignore_index=True), table, columns)
        stored = values[:, list(texts)]
        values[:, list(texts)] = np.where(np.isnan(stored), parsed.reshape(len(texts), -1).T, stored)
    for token in (table.options.missing or "").split(","):
        mark = pd.to_numeric(token, errors="coerce")
        if not (required and mark == 0):  # zeros may mark gaps in the readings, and be true covariates
            values[values == mark] = np.nan
    bad = (np.abs(values) >= LARGEST) | (np.isnan(values) & required)
    for k in np.flatnonzero(bad.any(axis=0)).tolist():
        lines = table.cells.index[bad[:, k]]
        fix = "correct it" if required else "correct it, leave it blank, or name it with --missing"
        if not required and table.text(columns[k])[lines[:1]].str.contains(_BELOW).all():
            fix = "if it is below a detection limit, use regress with --likelihood censored"
        table.complain(lines, columns[k], f"{{}} is not a usable number; {fix}")
    values[bad] = np.nan
    return values


def _text_numbers(cells: pd.Series, table: Table, columns: list[str]) -> np.ndarray:
    """With NaN for a missing value, and infinity for a cell that is no number."""
    values = _plain_numbers(cells, table)
    if values is not None:
        return values
    codes, distinct = pd.factorize(cells)
    tidy = pd.Series(distinct).str.strip().str.replace("−", "-")
    missing = _is_missing(tidy, table).to_numpy()
    parsed = _parse_numbers(tidy.where(~missing, ""), table, columns)
    return np.where(np.isnan(parsed) & ~missing, np.inf, parsed)[codes]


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


def _other_numbers(table: Table) -> pd.Series:
    """A sample of the text in the columns that hold nothing but numbers. A remark such as "1,2" proves nothing."""
    found = [pd.Series([], dtype=str)]
    for _, column in table.cells.iloc[:1000, :200].items():
        cells = split_numbers(column)[1]
        if cells is not None and (cells.str.strip().str.fullmatch(NUMERIC) | _is_missing(cells, table)).all():
            found.append(cells.str.strip())
    return pd.concat(found)


def _decimal_mark(cells: pd.Series, table: Table, columns: list[str]) -> str:
    unclear = cells[cells.str.fullmatch(_GROUPED.format(",." if table.delimiter == ";" else ","))]
    clear = _clear_marks(cells)
    if not any(clear.values()) and cells.str.fullmatch(_GROUPED.format(",.")).any():  # other columns may settle it
        clear = _clear_marks(_other_numbers(table))
        dotted = cells[cells.str.fullmatch(_GROUPED.format("."))]
        if clear[","] > clear["."] and len(dotted):
            note(
                f"{table.path} has decimal commas in other columns, so {dotted.iloc[0]} is read as "
                f"{dotted.iloc[0].replace('.', '')}; if that is wrong, give --decimal ."
            )
    if not any(clear.values()) and len(unclear):
        column = next(
            column
            for column in columns
            if table.text(column).str.strip().eq(unclear.iloc[0]).any() or column == columns[-1]
        )
        raise InputError(
            f"{table.path}, column {column!r}: {unclear.iloc[0]!r} could be a decimal or a thousand; "
            "settle it with --decimal , or --decimal ."
        )
    return "," if clear[","] > clear["."] else "."


def looks_numeric(table: Table, column: str) -> bool:
    """Whether most filled cells are numbers, so that the rest are mistakes and not categories."""
    cells = as_text(table.cells[column].iloc[:_SAMPLE_ROWS]).str.strip()
    cells = cells[~_is_missing(cells, table)]
    return not len(cells) or cells.str.fullmatch(NUMERIC).mean() > 0.5


def wordy(table: Table, columns: list[str]) -> list[str]:
    """Those columns that have words in them, and no number at all."""
    first = table.row_text(0)[columns]  # rules out most of a wide table at once
    found = []
    for column in first.index[~first.str.fullmatch(NUMERIC)]:
        cells = table.text(column).str.strip()
        if not cells.str.match(r"\W*\d").any() and not _is_missing(cells, table).all():
            found.append(column)
    return found


def labels(table: Table, column: str) -> pd.Series:
    """Class labels, with NaN where unknown.

    Where blanks mark the unknown, `NA` and `None` are labels like any other.
    """
    cells = pd.Series(clean_ids(table.text(column)), table.cells.index)
    unknown = _is_missing(cells, table, ("",) if (cells == "").any() else MISSING)
    marks = cells[unknown & (cells != "")].unique()
    if len(marks) and not table.options.missing:
        note(f"{table.path}, column {column!r}: {', '.join(marks)} is taken to mean unknown, since no cell is blank.")
    odd = cells[~unknown & _is_missing(cells, table)].unique()
    if len(odd):
        note(
            f"{table.path}, column {column!r}: {', '.join(odd)} is taken for a class; if it means unknown, "
            "give --missing."
        )
    classes = pd.Series(cells[~unknown].unique(), dtype=str)
    codes = classes[classes.str.fullmatch(r"-1|-9|-?99+")]
    if len(codes) == 1 and len(classes) > 2:
        code = codes.iloc[0]
        note(
            f"{table.path}, column {column!r}: {code} is taken for a class; if it means unknown, give --missing={code}."
        )
    alike = classes[classes.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)]
    if len(alike):
        note(f"{table.path}, column {column!r}: {listing(alike)} are separate classes; if not, spell them alike.")
    return cells.where(~unknown)
