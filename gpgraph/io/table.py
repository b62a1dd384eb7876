"""The one reader of tables. Cells stay text until a caller says what a column is."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from gpgraph.errors import InputError, listing
from gpgraph.io import text
from gpgraph.io.layout import SPACES, Layout, find_layout, is_comment, simplified, split
from gpgraph.io.text import FileOptions

NODE_NAMES = ("node", "nodeid", "id", "station", "stationid", "sensor", "sensorid", "site", "siteid", "vertex", "name")
TIME_NAMES = ("time", "date", "timestamp", "datetime", "t", "day", "hour", "step", "period", "month", "year")


@dataclass
class Table:
    """`cells` is text, indexed by line number. With `lenient`, a bad row or cell is noted and skipped, not refused."""

    path: Any
    cells: pd.DataFrame
    options: FileOptions
    delimiter: str = ","
    named: bool = True
    lenient: bool = False

    def find(self, *names: str) -> str | None:
        """The column called by the earliest of `names`, whatever its case and punctuation."""
        for name in names:
            same = [c for c in self.cells if c == name] or [
                c for c in self.cells if simplified(c) == simplified(name) != ""
            ]
            if len(same) > 1:
                raise InputError(
                    f"{self.path} has the columns {listing(same)}, which could each be {name!r}: rename one."
                )
            if same:
                return same[0]
        return None

    def require(self, name: str, flag: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.path} has no column {name!r}: give {flag} one of {listing(self.cells, 12)}.")
        return found

    def complain(self, lines: Any, column: str | None, problem: str) -> None:
        """Refuse the first of `lines`, or if lenient report it. `{}` in `problem` stands for the cell."""
        line = lines[0]
        place = f"{self.path}, line {line}" + (f" (and {len(lines) - 1} more)" if len(lines) > 1 else "")
        if column is not None:
            place, problem = (
                f"{place}, column {column!r}",
                problem.replace("{}", listing([self.cells.at[line, column]]), 1),
            )
        if not self.lenient:
            raise InputError(f"{place}: {problem}.")
        text.note(f"{place}: skipped, because {problem}.")

    def use_first_row_as_header(self) -> None:
        self.cells = _named(self.path, self.cells.iloc[1:], list(self.cells.iloc[0]))
        self.named = True


def read_table(
    path: Any,
    options: FileOptions,
    is_header: Callable[[set[str]], bool],
    lenient: bool = False,
    data: bytes | None = None,
) -> Table:
    """Delimited text, xlsx or Parquet, possibly gzipped. If `is_header` recognises no row, the table is not `named`."""
    data = text.read_bytes(path) if data is None else data
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return Table(path, _read_parquet(data, path), options, lenient=lenient)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel file: save it as xlsx or CSV.")
    workbook = data.startswith(b"PK\x03\x04")
    data = text.workbook_text(data, path) if workbook else text.to_utf8(data, path, options.encoding)
    head = data[: 2 * text.MOST_LINE_BYTES if b"\n" not in data[:4096] else 2**18].split(b"\n", 200)
    if len(head[0]) > text.MOST_LINE_BYTES:
        raise InputError(
            f"{path}, line 1: longer than the limit of {text.MOST_LINE_BYTES:,} bytes; check that it is a table."
        )
    lines = [
        line.decode(errors="ignore") for line in (head[:-1] if len(head) > 200 or len(data) > 2**18 else head) or head
    ]
    layout = find_layout(lines, path, "\t" if workbook else options.delimiter, is_header)
    if len(layout.first) > text.MOST_COLUMNS:
        raise InputError(f"{path} has more than the limit of {text.MOST_COLUMNS:,} columns: use a row per reading.")
    table = Table(path, pd.DataFrame(), options, layout.delimiter, layout.named, lenient)
    table.cells = _parse(data, layout, table)
    return table


def _parse(data: bytes, layout: Layout, table: Table) -> pd.DataFrame:
    width, skip = len(layout.first), layout.start + layout.named
    body = (data.split(b"\n", skip)[skip:] or [b""])[0]
    if any(marker in body for marker in (b"#", b"%", b"//")):

        def blank_if_comment(match: re.Match[bytes]) -> bytes:
            return b"" if is_comment(match[0].decode(), layout.delimiter, width) else match[0]

        body = re.sub(rb"(?m)^[ \t]*(?:#|%|//).*$", blank_if_comment, body)
    cells = _tokenize(body, layout.delimiter, width) if not table.lenient or b'"' not in body else None
    if cells is None:  # some row is too long, or a quote is left open: find which
        rows = [_fitted(line, skip + k + 1, layout, table) for k, line in enumerate(body.decode().split("\n"))]
        cells = pd.DataFrame(rows, columns=range(width), dtype=str)
    cells.index = pd.RangeIndex(skip + 1, skip + 1 + len(cells))
    maybe_blank = cells[cells[width - 1].str.strip() == ""]
    if len(maybe_blank):
        empty = np.all([column.str.strip() == "" for _, column in maybe_blank.items()], axis=0)
        short = maybe_blank.index[~empty]
        if layout.delimiter == SPACES and width > 2 and len(short) and b'""' not in body:
            table.complain(short, None, "a cell is missing, and spaces cannot show which; write NA in its place")
            empty[:] = True
        cells = cells.drop(maybe_blank.index[empty])
    return _named(table.path, cells, layout.first if layout.named else [str(k + 1) for k in range(width)])


def _tokenize(body: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    """None if some row does not fit."""
    if delimiter != SPACES and b'"' not in body:
        with suppress(pyarrow.ArrowInvalid):  # far quicker, but it takes no blank or short rows
            names = [str(k) for k in range(width)]
            cells = pyarrow.csv.read_csv(
                pyarrow.py_buffer(body),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
            )
            return cells.to_pandas().set_axis(range(width), axis=1)
    # A full row of our own comes first, since pandas takes the width from there and would cut longer rows silently.
    source = io.BytesIO(delimiter.join("x" * width).encode() + b"\n" + body)
    options: Any = {
        "header": None,
        "dtype": str,
        "na_filter": False,
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    try:
        return pd.read_csv(source, sep=r"\s+" if delimiter == SPACES else delimiter, **options).iloc[1:]
    except pd.errors.ParserError:
        return None


def _fitted(line: str, number: int, layout: Layout, table: Table) -> list[str]:
    cells, width = split(line, layout.delimiter), len(layout.first)
    if line.count('"') % 2 and any(cell.lstrip().startswith('"') for cell in line.split(layout.delimiter)):
        table.complain([number], None, "a quotation mark is never closed; close or remove it")
    elif any(cells[width:]):
        table.complain(
            [number],
            None,
            f"there are {len(cells)} cells for {width} columns; quote any that contain {layout.delimiter!r}",
        )
    else:
        return (cells + [""] * width)[:width]
    return [""] * width


def table_of_line(line: str, number: int, layout: Layout, like: Table) -> Table:
    """One more row of a stream, as a table of its own; empty if it is blank, a comment or malformed."""
    cells = [] if is_comment(line, layout.delimiter, len(layout.first)) else _fitted(line, number, layout, like)
    rows = pd.DataFrame([cells] * any(cells), index=[number] * any(cells), columns=range(len(layout.first)), dtype=str)
    return Table(
        like.path, _named(like.path, rows, layout.first, True), like.options, layout.delimiter, True, like.lenient
    )


def _named(path: Any, cells: pd.DataFrame, names: list[str], keep_empty: bool = False) -> pd.DataFrame:
    """Columns with neither a name nor content are dropped."""
    names = [name.strip() for name in names]
    kept = [k for k, name in enumerate(names) if name or (keep_empty and k == 0) or (cells.iloc[:, k] != "").any()]
    labels = pd.Index([names[k] or f"column {k + 1}" for k in kept])
    if labels.has_duplicates:
        raise InputError(f"{path} has more than one column called {listing(labels[labels.duplicated()])}: rename one.")
    return cells.iloc[:, kept].set_axis(labels, axis=1)


def _read_parquet(data: bytes, path: Any) -> pd.DataFrame:
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        text.check_size(path, 2 * file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (ValueError, OSError):
        raise InputError(f"{path} is a damaged Parquet file: write it again.") from None
    frame = frame.reset_index(drop=frame.index.name is None and frame.index.dtype.kind == "i")
    cells = frame.astype(str).where(frame.notna(), "").set_axis(pd.RangeIndex(1, len(frame) + 1))
    return _named(path, cells, [str(name) for name in frame])
