"""The one reader of tables. A format's parser gives typed cells; titles, comments and the header are found after."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.io import text
from gpgraph.io.cells import as_text, from_frame, is_blank, spelled
from gpgraph.io.formats import OLD_EXCEL, ZIP, delimited
from gpgraph.io.formats.gis import gis_format, read_shapes
from gpgraph.io.formats.parquet import is_parquet, read_parquet
from gpgraph.io.formats.workbook import Sheet, read_sheet
from gpgraph.io.layout import HEAD_ROWS, MARKER, HeaderTest, Row, find_first_row, find_header, simplified
from gpgraph.io.text import FileOptions

if TYPE_CHECKING:
    from geopandas import GeoSeries

NODE_NAMES = ("node", "nodeid", "id", "station", "stationid", "sensor", "sensorid", "site", "siteid", "vertex", "name")
TIME_NAMES = ("time", "date", "timestamp", "datetime", "t", "day", "hour", "step", "period", "month", "year")
UNNAMED = "column 1"  # a first column with no name, such as the index that pandas and R write
MOST_COLUMNS = 100_000


@dataclass
class Table:
    """A file's table.

    Attributes:
        path: where it came from.
        cells: typed cells, indexed by line number.
        options: what the user has said about the file.
        delimiter: of a text file. It hints at the decimal mark.
        named: whether the columns have names of their own, rather than "1", "2", ...
        lenient: a bad row or cell is noted and skipped, not refused.
        geometry: a shape for each row of a GIS file, indexed as `cells`.
        numbered: the format numbers its rows from 0, so those numbers may be the ids.
        unit: what the index of `cells` counts, for messages.
        uses: for the summary, what each column has been used for.
    """

    path: object
    cells: pd.DataFrame
    options: FileOptions
    delimiter: str = ","
    named: bool = True
    lenient: bool = False
    geometry: "GeoSeries | None" = None
    numbered: bool = False
    unit: str = "line"
    uses: list[str] = field(default_factory=list)

    def text(self, column: str) -> pd.Series:
        """A column as text, with "" for a blank."""
        return as_text(self.cells[column])

    def first_row(self) -> pd.Series:
        """The first row as trimmed text, indexed by column."""
        cells = self.cells.iloc[:1].to_numpy(object)[0]
        return pd.Series([spelled(cell).strip() for cell in cells], self.cells.columns, dtype=str)

    def find(self, *names: str | None) -> str | None:
        """The column called by the earliest of `names`, whatever its case and punctuation, or None.

        A name that is None, as from a flag that was not given, is passed over.
        """
        plain = [simplified(column) for column in self.cells]
        for name in filter(None, names):
            if name in self.cells:
                return name
            wanted = simplified(name)
            same = [column for column, own in zip(self.cells, plain, strict=True) if own == wanted != ""]
            if len(same) > 1:
                raise InputError(
                    f"{self.path} has the columns {listing(same)}, which could each be {name!r}: rename one."
                )
            if same:
                return same[0]
        return None

    def require(self, name: str, flag: str) -> str:
        """The column called `name`, which the user gave as `flag`."""
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path} has no column {name!r}: give {flag} one of {listing(self.cells, 12)}.")
        return found

    def require_pair(self, names: str, flag: str) -> list[str]:
        """The two columns that the user gave as `flag`, with a comma between them."""
        columns = [self.require(name.strip(), flag) for name in names.split(",")]
        if len(columns) != 2 or columns[0] == columns[1]:
            raise InputError(f"{flag} takes two columns of {self.path}, as in A,B, not {names!r}.")
        return columns

    def use(self, role: str, *columns: str) -> None:
        """Record for the summary that `role` comes from these columns."""
        names = listing(columns) if self.named else "column " + ", ".join(columns)
        use = f"{role} from {names}"
        if use not in self.uses:
            self.uses.append(use)

    def complain(self, lines: Sequence[int] | pd.Index, column: str | None, problem: str) -> None:
        """Refuse the file because of these lines; or if the table is lenient, note that they are skipped.

        Args:
            lines: the bad rows, as labels of `cells`. With none, nothing happens.
            column: the bad column, if there is one.
            problem: the cause and the fix. `{}` in it stands for the first bad cell.
        """
        if not len(lines):
            return
        place = f"{self.path}, {self.unit} {lines[0]}"
        if len(lines) > 1:
            place += f" (and {len(lines) - 1} more)"
        if column is not None:
            place += f", column {column!r}"
            problem = problem.replace("{}", listing([spelled(self.cells.at[lines[0], column])]), 1)
        if not self.lenient:
            raise InputError(f"{place}: {problem}.")
        text.note(f"{place}: skipped, because {problem}.")

    def use_first_row_as_header(self) -> None:
        """Name the columns after their first cells."""
        self.cells = named_cells(self.path, self.cells.iloc[1:], list(self.first_row()))
        self.named = True


def read_table(
    path: object, options: FileOptions, is_header: HeaderTest, lenient: bool = False, data: bytes | None = None
) -> Table:
    """Read delimited text, xlsx, Parquet or a GIS file, possibly compressed. The content, not the name, says which.

    Args:
        path: the file.
        options: what the user has said about it.
        is_header: recognises the header. If it recognises no row, the table is not `named`.
        lenient: see `Table`.
        data: the file's content, if it has been read already.

    Returns:
        The table, without blank rows and comments.
    """
    data = text.read_bytes(path) if data is None else data
    table = Table(path, pd.DataFrame(), options, lenient=lenient)
    kind = gis_format(data)
    if kind is not None:
        return _from_frame(read_shapes(data, path, kind, options), table, numbered=True)
    if is_parquet(data):
        frame, numbered = read_parquet(data, path)
        return _from_frame(frame, table, numbered)
    if data.startswith(OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file: save it as xlsx or CSV.")
    if data.startswith(ZIP):
        return _from_sheet(read_sheet(data, path), table, is_header)
    return _from_text(text.to_utf8(data, path, options.encoding, hints=options.hints), table, is_header)


def _from_frame(frame: pd.DataFrame, table: Table, numbered: bool) -> Table:
    """Fill an empty `table` from a format that has its own column names."""
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    if hasattr(type(frame), "active_geometry_name"):  # a GeoDataFrame
        table.geometry = frame.geometry
        frame = pd.DataFrame(frame.loc[:, [str(dtype) != "geometry" for dtype in frame.dtypes]])
    table.cells = named_cells(table.path, from_frame(frame), [spelled(name) for name in frame])
    table.numbered = numbered or table.geometry is not None
    table.unit = "row"
    return table


def _from_sheet(sheet: Sheet, table: Table, is_header: HeaderTest) -> Table:
    cells = pd.DataFrame(sheet, pd.RangeIndex(1, len(sheet) + 1), dtype=object)
    blank = pd.DataFrame({k: is_blank(column) for k, column in cells.items()}, cells.index)
    margin = int(blank.all().to_numpy().argmin())  # blank columns on the left
    cells = cells.iloc[:, margin:][~blank.all(axis=1)]
    alone_in_row = blank.iloc[:, margin + 1 :].all(axis=1)[cells.index]
    remark = as_text(cells.iloc[:, 0]).str.match(MARKER.pattern) & alone_in_row
    head = [
        Row(number, number, [spelled(cell) for cell in row], remark=bool(remark[number]))
        for number, *row in cells.iloc[:HEAD_ROWS].itertuples(name=None)
    ]
    start = find_header([row for row in head if not row.remark] or head, is_header) if head else None
    if start is None and head:
        start = find_first_row(head)
    if start is None:
        raise InputError(f"{table.path} has no table that can be recognised: give it a row of column names.")
    return _finished(table, cells[(cells.index >= start.first_line) & ~remark], start.names)


def _from_text(data: bytes, table: Table, is_header: HeaderTest) -> Table:
    head = delimited.head_of(data, table.path)
    dialect = delimited.find_dialect(head, table.path, table.options.delimiter, is_header)
    start = dialect.start
    if start.width > MOST_COLUMNS:
        raise InputError(f"{table.path} has more than the limit of {MOST_COLUMNS:,} columns: use a row per reading.")
    table.delimiter = dialect.delimiter
    body = delimited.from_line(data, start.first_line)
    cells = delimited.regular_cells(body, dialect.delimiter, start.width)
    if cells is None:
        text.check_size(table.path, start.width * body.count(b"\n"))  # short rows are filled with blanks
        rows = delimited.tokenize(body.decode(), dialect.delimiter, start.first_line)
        cells = cells_of_rows(rows, start.width, table)
    else:
        cells.index = pd.RangeIndex(start.first_line, start.first_line + len(cells))
        cells = _without_blank_rows(cells)
    return _finished(table, cells, start.names)


def _without_blank_rows(cells: pd.DataFrame) -> pd.DataFrame:
    blank = np.arange(len(cells))
    for _, column in cells.items():  # the first column usually rules out every row
        blank = blank[is_blank(column if len(blank) == len(cells) else column.iloc[blank])]
        if not len(blank):
            return cells
    return cells.drop(cells.index[blank])


def cells_of_rows(rows: Iterable[Row], width: int, table: Table) -> pd.DataFrame:
    """Records as `width` columns of text. Comments and blank rows are dropped, and `table` complains of bad ones."""
    kept = {}
    for row in rows:
        count = len(row.cells)
        if row.is_comment(width) or row.is_blank:
            continue
        if row.unclosed:
            problem = "a quotation mark is never closed; close or remove it"
        elif count > width and any(cell.strip() for cell in row.cells[width:]):
            problem = f"there are {count} cells for {width} columns; quote any that contain {table.delimiter!r}"
        elif count < width and width > 2 and table.delimiter == delimited.SPACES:
            problem = "a cell is missing, and spaces cannot show which; write NA in its place"
        else:
            kept[row.number] = row.cells if count == width else (row.cells + [""] * width)[:width]
            continue
        table.complain([row.number], None, problem)
    return pd.DataFrame(list(kept.values()), pd.Index(list(kept), dtype=int), range(width), dtype=str)


def _finished(table: Table, cells: pd.DataFrame, names: list[str] | None) -> Table:
    table.named = names is not None
    if names is None:  # a delimiter at the end of every line makes no column
        while cells.shape[1] > 2 and is_blank(cells.iloc[:, -1]).all():
            cells = cells.iloc[:, :-1]
    table.cells = named_cells(table.path, cells, names or [str(k + 1) for k in range(cells.shape[1])])
    return table


def named_cells(path: object, cells: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """`cells` under `names`. Columns with neither a name nor content are dropped."""
    names = [name.strip() for name in names]
    kept = [k for k, name in enumerate(names) if name or not is_blank(cells.iloc[:, k]).all()]
    labels = pd.Index([names[k] or f"column {k + 1}" for k in kept], dtype=str)
    if labels.has_duplicates:
        raise InputError(f"{path} has more than one column called {listing(labels[labels.duplicated()])}: rename one.")
    if len(kept) < cells.shape[1]:
        cells = cells.iloc[:, kept]
    return cells.set_axis(labels, axis=1)
