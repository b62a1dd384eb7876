"""Tables of nodes, of features, and of readings over time, wide or long."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.graphs.ends import named_ends
from gpgraph.io import text, values
from gpgraph.io.coordinates import COORDINATE_NAMES
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, Standing, column_naming, match_ids, row_numbers, table_namings
from gpgraph.io.placeholders import note_placeholders
from gpgraph.io.table import NODE_NAMES, TIME_NAMES, UNNAMED, Table, read_table
from gpgraph.io.text import FileOptions
from gpgraph.io.times import STREAM, Times, read_times, time_column
from gpgraph.io.units import drop_units
from gpgraph.io.zones import ADVICE

MOST_CELLS = 200_000_000
_VALUE_NAMES = ("value", "reading", "y", "measurement")
_FEATURE_NAMES = ("feature", "word", "term")
_MOST_LONG_COLUMNS = 12  # a table with more, and no column called node, is wide
_MOST_EDGE_COLUMNS = 200  # a table with more has a column per node, so its names are not searched for ends
_MOST_UNNAMED_LONG_COLUMNS = 4  # besides the time, for repeated times to suggest a long table with no column `node`


def _read_named(
    path: object, options: FileOptions, names: Collection[str], lenient: bool = False, nodes: Collection[str] = ()
) -> Table:
    """A table whose header is the first row with one of `names`.

    Failing that, the first full row is the header, unless it starts with one of `nodes`: then the table has none.
    """
    wanted = set(map(simplified, names)) - {""}
    table = read_table(path, options, lambda found: bool(found & wanted), lenient)
    if not table.named and table.cells.size and values.clean_ids(table.first_row().iloc[:1])[0] not in nodes:
        table.use_first_row_as_header()
    if not len(table.cells) or not (table.cells.size or table.geometry is not None):
        raise InputError(f"{path} has column names but no rows: add the data.")
    return table


def read_node_table(
    path: object, options: FileOptions, column: str | None, expected: Collection[str] = (), nodes: Collection[str] = ()
) -> Table:
    """A table with a row per node.

    Args:
        path: the file.
        options: what the user has said about it.
        column: the column of --node.
        expected: other columns that it should have. They help to find the header.
        nodes: the graph's ids, if they are known. The table then needs no header.

    Returns:
        The table, without any row of units.
    """
    options = replace(options, layer=options.layer or "nodes")  # as OSMnx calls it
    ids = [column] if column else [name for name in NODE_NAMES if name != "name"]  # title rows often have "Name:"
    table = _read_named(path, options, [*expected, *ids], nodes=nodes)
    if table.cells.size:
        drop_units(table, [table.find(column, *NODE_NAMES) or table.cells.columns[0]])
    return table


def node_namings(table: Table, column: str | None, others: Collection[str] = ()) -> list[Naming]:
    """The ways to name a table's rows, the likeliest first.

    Args:
        table: a row per node.
        column: the column of --node, which then has no rivals.
        others: the names of columns that have another use.

    Returns:
        At least one naming. Row numbers come first if the table starts with a reading or a coordinate.
    """
    if column:
        return [column_naming(table, table.require(column, "--node"))]
    coordinates = [name for name in table.cells if simplified(name) in COORDINATE_NAMES]
    namings = table_namings(table, [*map(table.find, others), *coordinates])
    if table.geometry is not None:
        return namings
    if any(each.standing >= Standing.FIRST or each.column == table.cells.columns[0] for each in namings):
        return namings
    return [row_numbers(len(table.cells), Standing.COUNTER)[0], *(each for each in namings if each.column)]


def chosen_ids(table: Table, naming: Naming) -> pd.Index:
    """Each row's id under the naming that was chosen. A blank one is refused."""
    if naming.column is None:
        text.note(f"{table.path} has no column of node ids, so they are its {naming}; --node can name one.")
        table.uses.append(f"nodes by {naming}")
    else:
        table.use("nodes", naming.column)
        values.refuse_blank_ids(table, naming.column, naming.ids == "")
    return naming.ids


def read_nodes(
    path: object, options: FileOptions, column: str | None, expected: Collection[str] = (), nodes: Collection[str] = ()
) -> tuple[Table, pd.Index]:
    """The table of `read_node_table`, and each row's id, from the column that agrees with `nodes` if they are given."""
    table = read_node_table(path, options, column, expected, nodes)
    namings = node_namings(table, column, expected)
    known = [Naming(None, pd.Index(nodes, dtype=str))]
    return table, chosen_ids(table, match_ids(namings, known, path, "the graph")[0])


def pairs_of_ends(table: Table, taken: Collection[str | None] = ()) -> list[str]:
    """The two columns, if any, whose names say that a table's rows are edges and not nodes."""
    if not table.named or table.find("node") or table.cells.shape[1] > _MOST_EDGE_COLUMNS:
        return []
    for pair in named_ends(name for name in table.cells if name not in taken):
        columns = [str(name) for name in pair]
        if all(values.could_be_ids(table, column) for column in columns):
            return columns
    return []


def read_node_features(path: object, options: FileOptions, nodes: pd.Index) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Rows of node, feature and perhaps value.

    Args:
        path: the file.
        options: what the user has said about it.
        nodes: the graph's ids.

    Returns:
        (rows,) each of: the node, the number of the feature, and the value, which is 1 if there is no such column.
    """
    table = read_node_table(path, options, None, _FEATURE_NAMES, nodes)
    namings = node_namings(table, None, (*_FEATURE_NAMES, *_VALUE_NAMES))
    naming = namings[0]
    # Features are often numbered as nodes are, and could agree better by chance. So any agreement is enough.
    if naming.column is None or not naming.ids.isin(nodes).any():
        naming = match_ids(namings, [Naming(None, nodes)], path, "the graph")[0]
    ids = chosen_ids(table, naming)
    others = [name for name in table.cells if name not in (naming.column, UNNAMED)]
    feature = table.find(*_FEATURE_NAMES)
    value = table.find(*_VALUE_NAMES, "count", "weight")
    if not (feature and value):
        if len(others) not in (1, 2):
            raise InputError(
                f"{path} needs the columns node,feature and optionally value: use --covariates for a wide table."
            )
        feature = feature or next((name for name in others if name != value), others[0])
        value = next((name for name in others if name != feature), None)
    amounts = values.numbers(table, [value], required=True)[:, 0] if value else np.ones(len(ids))
    (features,), _ = values.ids(table, feature)
    return ids, features, amounts


def read_timed_table(path: object, options: FileOptions, time: str | None, lenient: bool = False) -> Table:
    """A table with a column of times, which `time` may name, and without any row of units."""
    table = _read_named(path, options, [time] if time else TIME_NAMES, lenient)
    if not table.cells.size:
        raise InputError(f"{path} has no columns besides its shapes: it needs times and readings.")
    drop_units(table, [table.find(time, *TIME_NAMES) or table.cells.columns[0]])
    return table


def features_by_time(table: Table, time: str | None) -> pd.DataFrame:
    """The table's numbers, indexed by its times. `time` names their column, if the table has it."""
    times = read_times(table, table.find(time))
    names = _without_words(table, [name for name in table.cells if name not in (*times.columns, UNNAMED)])
    if not names:
        raise InputError(f"{table.path} has times but no features: add a column of numbers, or leave out --features.")
    _first_of_each(table, times, times.index, times.index.notna(), "the time {}")
    table.use("features", *names)
    return pd.DataFrame(values.numbers(table, names, required=True), times.index, names)


def _without_words(table: Table, columns: list[str]) -> list[str]:
    """The columns, less those that hold only words. A single row cannot tell a remark from a bad reading."""
    words = values.wordy(table, columns) if len(table.cells) > 1 else []
    if words:
        text.note(f"{table.path} has no numbers under {listing(words)}, so that is left out.")
    return [name for name in columns if name not in words]


def node_column(table: Table, named: str | None) -> str | None:
    """The column that --node names, or one with a usual name for nodes. A table of readings is long if it has one."""
    if named and not table.options.node_elsewhere:
        return table.require(named, "--node")
    return table.find(named, *NODE_NAMES)


def reading_namings(table: Table, time: str | None, node: str | None, value: str | None) -> list[Naming]:
    """The ways in which a table of readings could name its nodes: by its header if wide, or in a column if long."""
    where = node_column(table, node)
    if node and where is not None and where == table.find(node):
        return [column_naming(table, where)]
    when = time_column(table, time)
    timed = {when, *(name for name in table.cells if simplified(name) in TIME_NAMES)}
    may_be_long = where is not None or 2 * table.text(when).nunique() <= len(table.cells)  # its times repeat
    ends = pairs_of_ends(table, timed)
    if ends and may_be_long and table.text(ends[0]).isin(table.text(ends[1])).any():
        raise InputError(
            f"{table.path} has readings on edges ({listing(ends)}), which only regress takes: give a row per node, "
            "or name the column of nodes with --node."
        )
    taken = {*timed, UNNAMED, table.find(value, *_VALUE_NAMES)}
    if where is not None:
        return [each for each in table_namings(table, taken) if each.column] or [column_naming(table, where)]
    header = Naming(None, values.clean_ids([name for name in table.cells if name not in (*timed, UNNAMED)]))
    if not may_be_long or table.cells.shape[1] > _MOST_LONG_COLUMNS:
        return [header]
    return [header, *(each for each in table_namings(table, taken) if each.column)]


def times_of(table: Table, time: str | None, where: str | None) -> Times:
    """The times of a table of readings, whose column of nodes, if it is long, is `where`."""
    if where is not None and where == time_column(table, time):
        raise InputError(
            f"{table.path} has a row per node but no column of times: name it with --time, "
            "or transpose the table so that each row is a time."
        )
    return read_times(table, time, where)


def to_wide(table: Table, times: Times, where: str | None, value: str | None) -> pd.DataFrame:
    """Readings as times by text ids, in the file's order of times.

    Args:
        table: wide or long.
        times: its times.
        where: its column of nodes, if it is long.
        value: the column of --value.

    Returns:
        The readings. The index is named after the column of times.
    """
    others = [name for name in table.cells if name not in (*times.columns, where, UNNAMED)]
    if where is not None:
        wide = _from_long(table, times, where, _value_column(table, others, value))
    elif value or _looks_long(table, times, others):
        raise InputError(
            f"{table.path} has no column called node: if it has a row per reading, give --node one of "
            f"{listing(others)}{', and otherwise leave out --value' if value else ''}."
        )
    else:
        wide = _from_wide(table, times, _without_words(table, others))
    if table.path != STREAM:  # a stream looks among all its recent rows instead
        note_placeholders(wide.to_numpy(), table.path, readings=True)
    return wide.rename_axis(times.columns[0])


def _looks_long(table: Table, times: Times, others: list[str]) -> bool:
    """Whether times repeat beside a few other columns, one of which has words that could be ids."""
    is_narrow = len(others) <= _MOST_UNNAMED_LONG_COLUMNS
    return is_narrow and times.index.dropna().has_duplicates and bool(values.wordy(table, others))


def _value_column(table: Table, others: list[str], named: str | None) -> str:
    """The column of --value; or the only one of the `others`; or one with a usual name."""
    if named:
        return table.require(named, "--value")
    if not others:
        raise InputError(f"{table.path} has times and nodes but no readings: add a column called value.")
    found = others[0] if len(others) == 1 else table.find(*_VALUE_NAMES)
    if found is None:
        raise InputError(f"{table.path} could have its readings in {listing(others, 12)}: name one with --value.")
    return found


def _first_of_each(table: Table, times: Times, keys: pd.Index, usable: np.ndarray, subject: str) -> np.ndarray:
    """(rows,) which of the `usable` rows to keep. A row that repeats an earlier one's key gets a complaint."""
    repeated = keys.duplicated() & usable
    if repeated.any():
        by_the_clock = isinstance(times.index, pd.DatetimeIndex) and times.index.tz is None and not times.whole_days
        advice = f", or if the clocks went back, {ADVICE}" if by_the_clock else ""
        table.complain(
            table.cells.index[repeated], times.columns[0], f"{subject} appears twice; keep one row for it{advice}"
        )
    return usable & ~repeated


def _from_wide(table: Table, times: Times, columns: list[str]) -> pd.DataFrame:
    if not columns:
        raise InputError(f"{table.path} has no readings: it needs a column of times, then one for each node.")
    ids = values.clean_ids(columns)
    if ids.has_duplicates:
        raise InputError(f"{table.path} has two columns for the node {ids[ids.duplicated()][0]!r}: merge them.")
    table.uses.append("a column for each node")
    readings = values.bare_numbers(table, columns)
    keep = _first_of_each(table, times, times.index, times.index.notna(), "the time {}")
    return pd.DataFrame(readings[keep], times.index[keep], ids)


def _from_long(table: Table, times: Times, where: str, what: str) -> pd.DataFrame:
    table.use("nodes", where)
    table.use("readings", what)
    (cols,), ids = values.ids(table, where)
    readings = values.bare_numbers(table, [what])[:, 0]
    keys = pd.MultiIndex.from_arrays([times.index, cols])
    keep = _first_of_each(table, times, keys, times.index.notna() & (cols >= 0), "this node's reading at {}")
    rows, distinct = pd.factorize(times.index[keep])
    if len(distinct) * len(ids) > MOST_CELLS:
        raise InputError(
            f"{table.path} spans {len(distinct):,} times by {len(ids):,} nodes, "
            f"over the limit of {MOST_CELLS:,} cells: round the times."
        )
    wide = np.full((len(distinct), len(ids)), np.nan)
    wide[rows, cols[keep]] = readings[keep]
    return pd.DataFrame(wide, distinct, ids)
