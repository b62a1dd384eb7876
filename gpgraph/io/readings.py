"""Tables of nodes, of features, and of readings over time, wide or long."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.io import text, values
from gpgraph.io.layout import simplified
from gpgraph.io.table import NODE_NAMES, TIME_NAMES, Table, read_table
from gpgraph.io.text import FileOptions
from gpgraph.io.times import read_times

MOST_CELLS = 200_000_000
_VALUE_NAMES = ("value", "reading", "y", "measurement")
_FEATURE_NAMES = ("feature", "word", "term")
_COORDINATES = {
    "haversine": (("longitude", "lon", "lng", "long"), ("latitude", "lat")),
    "euclidean": (("x", "easting", "xcoord"), ("y", "northing", "ycoord")),
}


def read_named(
    path: Any, options: FileOptions, names: Collection[str], lenient: bool = False, nodes: Collection[str] = ()
) -> Table:
    """The header is the first row with one of `names`, or else the first full one, unless it starts with a node."""
    wanted = set(map(simplified, names))
    table = read_table(path, options, lambda found: bool(found & wanted), lenient)
    if not table.named and len(table.cells) and values.clean_ids(table.cells.iloc[:1, 0])[0] not in nodes:
        table.use_first_row_as_header()
    if not len(table.cells):
        raise InputError(f"{path} has column names but no rows: add the data.")
    if _starts_with_units(table):
        text.note(f"{path}, line {table.cells.index[0]} is taken for a row of units, and left out.")
        table.cells = table.cells.iloc[1:]
    return table


def _starts_with_units(table: Table) -> bool:
    """Words above columns of numbers, in a row that has no number, and no id or time like the other rows'."""
    first, rest = table.cells.iloc[0].astype(str).str.strip(), replace(table, cells=table.cells.iloc[1:1000])
    if not (table.named and len(rest.cells)) or first.str.match(r"[+\-−.]?\d").any():
        return False
    if first.iloc[0] and not rest.cells.iloc[:, 0].str.match(r"\s*\d").all():
        return False
    worded = first.index[1:][~first.iloc[1:].str.casefold().isin(values.MISSING)]
    return len(worded) > 0 and all(values.looks_numeric(rest, column) for column in worded[:20])


def read_nodes(
    path: Any, options: FileOptions, column: str | None, expected: Collection[str] = (), nodes: Collection[str] = ()
) -> tuple[Table, pd.Index]:
    """The table and each row's id, from `column`, a column with a usual name, or the first.

    If the graph's `nodes` are given, the table needs no header.
    """
    table = read_named(path, options, [*expected, column] if column else [*expected, *NODE_NAMES[:-1]], nodes=nodes)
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


def read_node_features(path: Any, options: FileOptions, nodes: pd.Index) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Each row's node, the number of its feature, and its value, which is 1 if there is no such column."""
    table, ids = read_nodes(path, options, None, _FEATURE_NAMES, nodes)
    node = table.find(*NODE_NAMES) or table.cells.columns[0]
    others = [name for name in table.cells if name not in (node, "column 1")]
    feature, value = table.find(*_FEATURE_NAMES), table.find(*_VALUE_NAMES, "count", "weight")
    if not (feature and value):
        if len(others) not in (1, 2):
            raise InputError(
                f"{path} needs the columns node,feature and optionally value: use --covariates for a wide table."
            )
        feature = feature or next((name for name in others if name != value), others[0])
        value = next((name for name in others if name != feature), None)
    amounts = values.numbers(table, [value], required=True)[:, 0] if value else np.ones(len(ids))
    return ids, values.ids(table, feature)[0][0], amounts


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


def read_features(path: Any, options: FileOptions, time: str | None) -> pd.DataFrame:
    """Numbers by time."""
    table = read_named(path, options, [time] if time else TIME_NAMES)
    index, when = read_times(table, time if time and table.find(time) else None)
    names = _without_words(table, [name for name in table.cells if name not in (*when, "column 1")])
    if not names:
        raise InputError(f"{path} has times but no features: add a column of numbers, or leave out --features.")
    if index.has_duplicates:
        table.complain(table.cells.index[index.duplicated()], when[0], "the time {} appears twice; keep one row for it")
    return pd.DataFrame(values.numbers(table, names, required=True), index, names)


def _without_words(table: Table, columns: list[str]) -> list[str]:
    """Remarks and the like are left out. One row of a stream is too little to tell them from a bad reading."""
    if len(table.cells) < 2 or not (words := values.wordy(table, columns)):
        return columns
    text.note(f"{table.path} has no numbers under {listing(words)}, so that is left out.")
    return [name for name in columns if name not in words]


def node_column(table: Table, named: str | None) -> str | None:
    """A table of readings is long if it has one."""
    if named and not table.options.node_elsewhere:
        return table.require(named, "--node")
    return table.find(*filter(None, [named]), *NODE_NAMES)


def to_wide(table: Table, time: str | None, node: str | None, value: str | None) -> pd.DataFrame:
    """Times by text ids, in the file's order of times. The index is named after the column of times."""
    where = node_column(table, node)
    if where == table.cells.columns[0] and not time and not table.find(*TIME_NAMES):
        raise InputError(
            f"{table.path} has a row per node but no column of times: name it with --time, "
            "or transpose the table so that each row is a time."
        )
    index, when = read_times(table, time)
    others = [name for name in table.cells if name not in (*when, where, "column 1")]
    if where is not None:
        return _from_long(table, index, when[0], where, _value_column(table, others, value)).rename_axis(when[0])
    if value or (index.dropna().has_duplicates and len(others) < 5 and values.wordy(table, others)):
        raise InputError(
            f"{table.path} has no column called node: if it has a row per reading, give --node one of "
            f"{listing(others)}{', and otherwise leave out --value' if value else ''}."
        )
    return _from_wide(table, index, when[0], _without_words(table, others)).rename_axis(when[0])


def _value_column(table: Table, others: list[str], named: str | None) -> str:
    found = table.require(named, "--value") if named else others[0] if len(others) == 1 else table.find(*_VALUE_NAMES)
    if found is None:
        raise InputError(
            f"{table.path} has {len(others)} columns besides the time and the node: name the readings with --value."
        )
    return found


def _first_of_each(table: Table, keys: pd.Index, usable: np.ndarray, when: str, subject: str) -> np.ndarray:
    if (repeated := keys.duplicated() & usable).any():
        table.complain(table.cells.index[repeated], when, f"{subject} appears twice; keep one row for it")
    return usable & ~repeated


def _from_wide(table: Table, index: pd.Index, when: str, columns: list[str]) -> pd.DataFrame:
    if not columns:
        raise InputError(f"{table.path} has no readings: it needs a column of times, then one for each node.")
    if (ids := values.clean_ids(columns)).has_duplicates:
        raise InputError(f"{table.path} has two columns for the node {ids[ids.duplicated()][0]!r}: merge them.")
    readings, keep = values.numbers(table, columns), _first_of_each(table, index, index.notna(), when, "the time {}")
    return pd.DataFrame(readings[keep], index[keep], ids)


def _from_long(table: Table, index: pd.Index, when: str, where: str, what: str) -> pd.DataFrame:
    (cols,), ids = values.ids(table, where)
    readings, keys = values.numbers(table, [what])[:, 0], pd.MultiIndex.from_arrays([index, cols])
    keep = _first_of_each(table, keys, index.notna() & (cols >= 0), when, "this node's reading at {}")
    rows, distinct = pd.factorize(index[keep])
    if len(distinct) * len(ids) > MOST_CELLS:
        raise InputError(
            f"{table.path} spans {len(distinct):,} times by {len(ids):,} nodes, "
            f"over the limit of {MOST_CELLS:,} cells: round the times."
        )
    wide = np.full((len(distinct), len(ids)), np.nan)
    wide[rows, cols[keep]] = readings[keep]
    return pd.DataFrame(wide, distinct, ids)


def read_readings(
    path: Any, options: FileOptions, time: str | None, node: str | None, value: str | None, lenient: bool = False
) -> pd.DataFrame:
    return to_wide(read_named(path, options, [time] if time else TIME_NAMES, lenient), time, node, value)
