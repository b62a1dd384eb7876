"""Tables of nodes, and of readings over time: wide or long, from a file or a live stream."""

import io
from collections.abc import Collection, Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import InputError
from gpgraph.io import text, values
from gpgraph.io.layout import find_layout, simplified
from gpgraph.io.table import NODE_NAMES, TIME_NAMES, Table, read_table, table_of_line
from gpgraph.io.text import FileOptions

MOST_CELLS = 200_000_000
_VALUE_NAMES = ("value", "reading", "y", "measurement")
_COORDINATES = {
    "haversine": (("longitude", "lon", "lng", "long"), ("latitude", "lat")),
    "euclidean": (("x", "easting", "xcoord"), ("y", "northing", "ycoord")),
}


def read_named(path: Any, options: FileOptions, names: Collection[str], lenient: bool = False) -> Table:
    """A table that must have a header, which is the first row with one of `names`, or else the first full one."""
    wanted = set(map(simplified, names))
    table = read_table(path, options, lambda found: bool(found & wanted), lenient)
    if not table.named and len(table.cells):
        table.use_first_row_as_header()
    if not len(table.cells):
        raise InputError(f"{path} has column names but no rows: add the data.")
    return table


def read_nodes(
    path: Any, options: FileOptions, column: str | None, expected: Collection[str] = ()
) -> tuple[Table, pd.Index]:
    """The table and each row's id, from `column`, a column with a usual name, or the first."""
    table = read_named(path, options, [*expected, column] if column else [*expected, *NODE_NAMES[:-1]])
    taken = {table.find(name) for name in expected}
    usual = [found for name in NODE_NAMES if (found := table.find(name)) and found not in taken]
    found = table.require(column, "--node") if column else [*usual, table.cells.columns[0]][0]
    if (
        not column
        and not usual
        and (found in taken or any(simplified(found) in names for pair in _COORDINATES.values() for names in pair))
    ):
        text.note(f"{path} has no column of node ids, so its rows are numbered from 0; --node can name one.")
        return table, pd.RangeIndex(len(table.cells)).astype(str)
    codes, distinct = values.ids(table, found)
    return table, distinct[codes[0]]


def coordinates(
    table: Table, named: str | None, taken: Collection[str], required: bool
) -> tuple[np.ndarray, str] | None:
    """(rows, 2) positions, east then north, and their metric; None if the table has no such columns."""
    if named is not None:
        columns: list[Any] = [table.require(name.strip(), "--coordinates") for name in named.split(",")]
        if len(columns) != 2:
            raise InputError(f"--coordinates takes two columns, as in x,y, not {named!r}.")
        columns = columns[::-1] if simplified(columns[0]) in _COORDINATES["haversine"][1] else columns
        metric = "haversine" if simplified(columns[1]) in _COORDINATES["haversine"][1] else "euclidean"
    else:
        pairs: Any = {metric: [table.find(*names) for names in pair] for metric, pair in _COORDINATES.items()}
        usable = [metric for metric, pair in pairs.items() if None not in pair and not set(pair) & set(taken)]
        if not usable:
            return None
        metric, columns = usable[0], pairs[usable[0]]
    points = values.numbers(table, columns, required)
    if metric == "haversine" and (outside := np.abs(points[:, 1]) > 90).any():
        table.complain(
            table.cells.index[outside], columns[1], "{} is no latitude; check that the columns are not swapped"
        )
    return points, metric


def _time_column(table: Table, named: str | None) -> str:
    return table.require(named, "--time") if named else table.find(*TIME_NAMES) or table.cells.columns[0]


def read_features(path: Any, options: FileOptions, time: str | None) -> pd.DataFrame:
    """Numbers by time."""
    table = read_named(path, options, [time] if time else TIME_NAMES)
    column = _time_column(table, time if time and table.find(time) else None)
    index, names = values.times(table, column), [name for name in table.cells if name != column]
    if not names:
        raise InputError(f"{path} has times but no features: add a column of numbers, or leave out --features.")
    if index.has_duplicates:
        table.complain(table.cells.index[index.duplicated()], column, "the time {} appears twice; keep one row for it")
    return pd.DataFrame(values.numbers(table, names, required=True), index, names)


def to_wide(table: Table, time: str | None, node: str | None, value: str | None) -> pd.DataFrame:
    """Times by text ids, in the file's order of times. A table is long if it has a column of node ids."""
    when = _time_column(table, time)
    where = table.require(node, "--node") if node else table.find(*NODE_NAMES)
    index, others = values.times(table, when), [name for name in table.cells if name not in (when, where)]
    if where is None:
        others = [name for name in others if name != "column 1"]
        if not others:
            raise InputError(f"{table.path} has no readings: it needs a column of times, then one for each node.")
        rows, cols, ids = index, None, values.clean_ids(others)
        if ids.has_duplicates:
            raise InputError(f"{table.path} has two columns for the node {ids[ids.duplicated()][0]!r}: merge them.")
    else:
        what = (
            table.require(value, "--value") if value else others[0] if len(others) == 1 else table.find(*_VALUE_NAMES)
        )
        if what is None:
            raise InputError(
                f"{table.path} has {len(others)} columns besides the time and the node: name the readings with --value."
            )
        codes, ids = values.ids(table, where)
        others, cols = [what], codes[0]
        rows = pd.MultiIndex.from_arrays([index, cols])
    readings, keep = values.numbers(table, others), index.notna() if cols is None else index.notna() & (cols >= 0)
    if (repeated := rows.duplicated() & keep).any():
        subject = "the time {}" if cols is None else "this node's reading at {}"
        table.complain(table.cells.index[repeated], when, f"{subject} appears twice; keep one row for it")
    keep &= ~repeated
    if cols is None:
        return pd.DataFrame(readings[keep], index[keep], ids)
    which, distinct = pd.factorize(index[keep])
    if len(distinct) * len(ids) > MOST_CELLS:
        raise InputError(
            f"{table.path} spans {len(distinct):,} times by {len(ids):,} nodes, "
            f"over the limit of {MOST_CELLS:,} cells: round the times."
        )
    wide = np.full((len(distinct), len(ids)), np.nan)
    wide[which, cols[keep]] = readings[keep, 0]
    return pd.DataFrame(wide, distinct, ids)


def read_readings(
    path: Any, options: FileOptions, time: str | None, node: str | None, value: str | None, lenient: bool = False
) -> pd.DataFrame:
    return to_wide(read_named(path, options, [time] if time else TIME_NAMES, lenient), time, node, value)


def stream_readings(
    source: io.BufferedReader, options: FileOptions, time: str | None, node: str | None, value: str | None
) -> Iterator[pd.DataFrame]:
    """One time's readings as soon as they are complete: at once if wide, and when the next time begins if long."""
    path, wanted = "standard input", {simplified(name) for name in ([time] if time else TIME_NAMES)}
    lines = enumerate(_lines(source, options.encoding), 1)
    for _, line in islice(lines, 100):
        try:
            layout = find_layout([line], path, options.delimiter, lambda found: bool(found & wanted))
        except InputError:
            continue
        if layout.named or (layout.delimiter != " " and len(layout.first) > 1):
            break
    else:
        raise InputError(f"{path} has no header: start it with a line such as time,A,B or time,node,value.")
    like = Table(path, pd.DataFrame(), options, layout.delimiter, lenient=True)
    rows = (table for number, line in lines if len((table := table_of_line(line, number, layout, like)).cells))
    header = table_of_line("", 0, layout, like)
    if not (node or header.find(*NODE_NAMES)):
        yield from (to_wide(table, time, node, value) for table in rows)
        return
    when = _time_column(header, time)
    timed = ((stamp, table) for table in rows if pd.notna(stamp := values.times(table, when)[0]))
    for _, group in groupby(timed, lambda pair: pair[0]):
        cells = pd.concat([table.cells for _, table in group])
        yield to_wide(Table(path, cells, options, layout.delimiter, lenient=True), time, node, value)


def _lines(source: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    if encoding is not None:
        text.check_encoding(encoding)
    stream = io.TextIOWrapper(source, text.wide_encoding(source.peek(4)) or encoding or "utf-8", errors="replace")
    while line := stream.readline(text.MOST_LINE_BYTES):
        yield line.strip("\n\ufeff").replace("\0", "\ufffd")
