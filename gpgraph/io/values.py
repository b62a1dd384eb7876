"""What a column of cells means: ids, numbers or class labels. Nothing ambiguous is guessed."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow

from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.io.cells import as_text, spelled, split_numbers
from gpgraph.io.placeholders import note_placeholders
from gpgraph.io.table import Table
from gpgraph.io.text import note

# The marks of a missing value, in lower case. Databases write \N, and SAS and Stata a full stop.
_MISSING_WORDS = ("na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "#n/a", "<na>", "\\n")
MISSING = ("", "-", "--", "–", "—", "?", ".", *_MISSING_WORDS)
_SPACERS = "'’ \u00a0\u202f"  # these separate thousands, and are never a decimal mark
# Whatever looks like a number under some convention.
NUMERIC = rf"[<≤]? ?[+\-−]?[.,]?\d[\d.,{_SPACERS}]*(?:[eE][+-]?\d+)?"
_WHOLE = r"0|-?[1-9][0-9]{0,17}"  # with no leading zero, and within 64 bits
_BELOW = r"^\s*(?:<=?|≤)\s*"
# Enough of a table to tell what kind of cells it has.
_SAMPLE_ROWS = 10_000
_FIRST_ROWS = 1000
_FIRST_COLUMNS = 200


def _grouped(marks: str) -> str:
    """The pattern of a whole number whose thousands are separated by any of `marks`, such as 1,234,567."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"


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


def column_ids(cells: pd.Series) -> pd.Index:
    """`clean_ids` for a column of typed cells, which may repeat. A blank is ""."""
    codes, distinct = pd.factorize(as_text(cells))
    return clean_ids(distinct)[codes]


def whole_ids(numbers: np.ndarray) -> pd.Index:
    """Whole numbers as text ids."""
    return pd.Index(pyarrow.array(numbers).cast(pyarrow.large_string()).to_pandas(), dtype=str)


def typed(ids: pd.Index) -> pd.Index:
    """The ids as integers if every one is written as an integer, and otherwise as they are. `007` is not."""
    if not (ids[:_FIRST_ROWS].str.fullmatch(_WHOLE).all() and ids.str.fullmatch(_WHOLE).all()):
        return ids
    return pd.Index(np.asarray(pyarrow.array(ids, pyarrow.large_string()).cast(pyarrow.int64())))


def ids(table: Table, *columns: str) -> tuple[np.ndarray, pd.Index]:
    """Columns of ids.

    Args:
        table: a blank id is refused, or if the table is lenient gets the code -1.
        columns: one or more of its columns.

    Returns:
        (columns, rows) positions among the distinct ids; and those ids, as text, in the order of their appearance.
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
        refuse_blank_ids(table, column, own < 0)
    return codes, cleaned


def refuse_blank_ids(table: Table, column: str, blank: np.ndarray) -> None:
    """Complain of the rows, if any, that the (rows,) mask `blank` marks."""
    table.complain(table.cells.index[blank], column, "the id is blank; fill it in or delete the row")


def could_be_ids(table: Table, column: str) -> bool:
    """Whether a column's first rows have no blank, and are not measurements with fractions."""
    cells = as_text(table.cells[column].iloc[:_FIRST_ROWS]).str.strip()
    fractional = cells.str.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*(?:[eE][+-]?\d+)?").any()
    return not (cells == "").any() and not (fractional and cells.str.fullmatch(NUMERIC).all())


def _is_missing(cells: pd.Series, table: Table, tokens: tuple[str, ...] = MISSING) -> pd.Series:
    return cells.str.casefold().isin([*tokens, *_named_missing(table)])


def _named_missing(table: Table) -> list[str]:
    """What --missing names, in lower case."""
    return [token.strip().casefold() for token in (table.options.missing or "").split(",")]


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
    source = f"{table.path}, column {columns[0]!r}" if len(columns) == 1 else table.path
    note_placeholders(values, source, readings=True)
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
    for token in _named_missing(table):
        mark = pd.to_numeric(token, errors="coerce")
        if not (required and mark == 0):  # --missing 0 is meant for the readings: a covariate may truly be 0
            values[values == mark] = np.nan
    bad = (np.abs(values) >= LARGEST) | (np.isnan(values) & required)
    for k in np.flatnonzero(bad.any(axis=0)).tolist():
        lines = table.cells.index[bad[:, k]]
        table.complain(lines, columns[k], _problem_with(spelled(table.cells.at[lines[0], columns[k]]), required))
    values[bad] = np.nan
    return values


def _problem_with(cell: str, required: bool) -> str:
    """The cause and the fix, for a cell that is no usable number."""
    if not cell.strip():
        return "the cell is blank, and needs a number; fill it in or delete the row"
    if required:
        return "{} is not a usable number; correct it"
    if re.match(_BELOW, cell):
        return "{} is not a usable number; if it is below a detection limit, use regress with --likelihood censored"
    return "{} is not a usable number; correct it, leave it blank, or name it with --missing"


def _text_numbers(cells: pd.Series, table: Table, columns: list[str]) -> np.ndarray:
    """The text `cells` of these columns as numbers, with NaN for a missing value and infinity for anything else."""
    values = _plain_numbers(cells, table)
    if values is not None:
        return values
    codes, distinct = pd.factorize(cells)
    tidy = pd.Series(distinct).str.strip().str.replace("−", "-")
    missing = _is_missing(tidy, table).to_numpy()
    parsed = _parse_numbers(tidy.where(~missing, ""), table, columns)
    return np.where(np.isnan(parsed) & ~missing, np.inf, parsed)[codes]


def _plain_numbers(cells: pd.Series, table: Table) -> np.ndarray | None:
    """The quick way to read numbers with decimal points and blanks. None if the cells may hold anything else."""
    if table.options.decimal == ",":
        return None
    # Where commas do not separate the cells, they may be the decimal mark, and then 1.234 is a whole number.
    if table.delimiter != "," and cells[:_FIRST_ROWS].str.fullmatch(_grouped(".") + r"|[+-]?\d*|(?i:nan)").all():
        return None
    try:
        return pyarrow.array(cells.where(cells != "", "nan")).cast(pyarrow.float64()).to_numpy()
    except pyarrow.ArrowInvalid:
        return None


def _parse_numbers(cells: pd.Series, table: Table, columns: list[str]) -> np.ndarray:
    """Trimmed cells as numbers under the table's decimal mark, with NaN for those that are none."""
    mark = table.options.decimal or _decimal_mark(cells, table, columns)
    groups = ("." if mark == "," else ",") + _SPACERS
    grouped = cells.str.fullmatch(_grouped(groups) + rf"(?:[{mark}]\d*)?")
    cells = cells.where(~grouped, cells.str.replace(f"[{groups}]", "", regex=True))
    valid = cells.str.fullmatch(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")
    return cells.str.replace(",", ".").where(valid, "nan").to_numpy(object).astype(float)


def _clear_marks(cells: pd.Series) -> dict[str, int]:
    """How many cells show each mark to be the decimal one, as `0,5` and `1.234,5` do and `1,234` does not."""
    found = {}
    for mark, other in (".,", ",."):
        decimal = cells.str.fullmatch(rf"[+-]?[\d{other}{_SPACERS}]*[{mark}]\d+(?:[eE][+-]?\d+)?")
        twice = cells.str.fullmatch(_grouped(other) + rf"[{other}]\d{{3}}")  # a mark that repeats separates thousands
        found[mark] = int(((decimal & ~cells.str.fullmatch(_grouped(mark))) | twice).sum())
    return found


def _other_numbers(table: Table) -> pd.Series:
    """A sample of the text in the columns that hold nothing but numbers. A remark such as "1,2" proves nothing."""
    found = [pd.Series([], dtype=str)]
    for _, column in table.cells.iloc[:_FIRST_ROWS, :_FIRST_COLUMNS].items():
        cells = split_numbers(column)[1]
        if cells is not None and (cells.str.strip().str.fullmatch(NUMERIC) | _is_missing(cells, table)).all():
            found.append(cells.str.strip())
    return pd.concat(found)


def _decimal_mark(cells: pd.Series, table: Table, columns: list[str]) -> str:
    """The mark that most of `cells` show to be the decimal one, or else that the table's other numbers show.

    With no evidence, 1,234 is refused. So is 1.234 between semicolons, which mostly go with decimal commas.
    """
    clear = _clear_marks(cells)
    if not any(clear.values()) and cells.str.fullmatch(_grouped(",.")).any():
        clear = _clear_marks(_other_numbers(table))
        dotted = cells[cells.str.fullmatch(_grouped("."))]
        if clear[","] > clear["."] and len(dotted):
            note(
                f"{table.path} has decimal commas in other columns, so {dotted.iloc[0]} is read as "
                f"{dotted.iloc[0].replace('.', '')}; if that is wrong, give --decimal ."
            )
    unclear = cells[cells.str.fullmatch(_grouped(",." if table.delimiter == ";" else ","))]
    if not any(clear.values()) and len(unclear):
        cell = unclear.iloc[0]
        column = next((name for name in columns if table.text(name).str.strip().eq(cell).any()), columns[-1])
        raise InputError(
            f"{table.path}, column {column!r}: {cell!r} could have decimals or thousands; give --decimal , if the "
            "file has decimal commas, or --decimal . if it has decimal points."
        )
    return "," if clear[","] > clear["."] else "."


def looks_numeric(table: Table, column: str) -> bool:
    """Whether most filled cells are numbers, so that the rest are mistakes and not categories."""
    cells = as_text(table.cells[column].iloc[:_SAMPLE_ROWS]).str.strip()
    cells = cells[~_is_missing(cells, table)]
    return not len(cells) or cells.str.fullmatch(NUMERIC).mean() > 0.5


def wordy(table: Table, columns: list[str]) -> list[str]:
    """Those columns that have words in them, and no number at all."""
    first = table.first_row()[columns]  # rules out most of a wide table at once
    found = []
    for column in first.index[~first.str.fullmatch(NUMERIC)]:
        cells = table.text(column).str.strip()
        if not cells.str.match(r"\W*\d").any() and not _is_missing(cells, table).all():
            found.append(column)
    return found


def labels(table: Table, column: str) -> pd.Series:
    """(rows,) class labels as text, with NaN where unknown.

    If any cell is blank, blanks mark the unknown, and `NA` and `None` are labels like any other.
    """
    source = f"{table.path}, column {column!r}"
    cells = pd.Series(clean_ids(table.text(column)), table.cells.index)
    unknown = _is_missing(cells, table, ("",) if (cells == "").any() else MISSING)
    marks = cells[unknown & (cells != "")].unique()
    if len(marks) and not table.options.missing:
        note(f"{source}: {', '.join(marks)} is taken to mean unknown, since no cell is blank.")
    classes = pd.Series(cells[~unknown].unique(), dtype=str)
    like_missing = classes[_is_missing(classes, table)]
    if len(like_missing):
        note(f"{source}: {', '.join(like_missing)} is taken for a class; if it means unknown, give --missing.")
    codes = classes[classes.str.fullmatch(r"-1|-9|-?99+")]
    if len(codes) == 1 and len(classes) > 2:  # of two classes, -1 is usually the negative one
        note(f"{source}: {codes.iloc[0]} is taken for a class; if it means unknown, give --missing={codes.iloc[0]}.")
    alike = classes[classes.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)]
    if len(alike):
        note(f"{source}: {listing(alike)} are separate classes; if they should be one, spell them alike.")
    return cells.where(~unknown)
