"""A table that describes a graph: a row per edge, a square matrix, or polygons."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.graphs.areas import LINES, POLYGONS, holds, neighbouring_areas
from gpgraph.graphs.ends import likely_ends, named_ends
from gpgraph.io import values
from gpgraph.io.edges import ENTRY, WEIGHT_NAMES, EdgeList, from_entries, is_distance
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, Standing, row_numbers, table_namings
from gpgraph.io.table import UNNAMED, Table, read_table
from gpgraph.io.text import FileOptions, note
from gpgraph.io.units import drop_units

_MOST_NAMES = 200  # a row of more cells than this is no header of an edge table
_CORNER = 20  # this many rows and columns show whether a square table holds numbers
_SHAPE = r"(?:MULTI)?(?:POLYGON|LINESTRING|POINT) ?Z? ?\("  # in well-known text
_NUMBER = r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?"


def read_edge_table(
    path: object, data: bytes, options: FileOptions, known: pd.Index, taken: tuple[str | None, ...]
) -> EdgeList | Table:
    """Read a table, and find the graph in it.

    Args:
        path: the file.
        data: its content.
        options: what the user has said about it.
        known: the distinct ids of the job's other file, or an empty Index.
        taken: the columns that the user has named as weights or distances.

    Returns:
        Its edges; or the table itself, if it holds lines whose junctions have no ids.
    """
    given = {simplified(name) for name in (options.ends or "").split(",") if not name.strip().isdecimal()} - {""}

    def is_header(names: set[str]) -> bool:
        usual = len(names) < _MOST_NAMES and bool(named_ends(names))
        return options.header is not False and (usual or bool(names & given))

    table = read_table(path, options, is_header, data=data)
    if table.geometry is not None and holds(table.geometry, POLYGONS):
        return _from_polygons(table)
    if table.geometry is not None and options.ends is None and not _has_junction_ids(table):
        if not holds(table.geometry, LINES):
            raise InputError(
                f"{path} holds neither polygons nor lines: for points, give knn:8 as EDGES and this file as NODES."
            )
        return table
    matrix = _from_square(table) if options.ends is None and len(table.cells) else None
    return matrix or _from_rows(table, known, taken)


def _from_rows(table: Table, known: pd.Index, taken: tuple[str | None, ...]) -> EdgeList:
    """The edges of a table that has a row for each."""
    path = table.path
    options = table.options
    if not table.named and len(table.cells) and _starts_with_header(table, known):
        table.use_first_row_as_header()
    if table.cells.shape[1] < 2 or not len(table.cells):
        raise InputError(f"{path} has no edges: it needs two columns, source and target, and a row per edge.")
    by_name = named_ends(table.cells) if table.named else []
    if not by_name and options.ends is None and table.first_row().str.match(_SHAPE).any():
        raise InputError(
            f"{path} has shapes written as text, and no columns source and target: save it as a GeoPackage or as "
            "GeoJSON, or name the columns with --ends."
        )
    drop_units(table, [str(name) for name in (by_name[0] if by_name else table.cells.columns[:2])], strict=True)
    ends = _ends(table, known, taken)
    if options.ends is None and "weight" in map(simplified, ends):
        raise InputError(f"{path} has only one column of nodes beside its weights: it needs both source and target.")
    table.use("edges", *ends)
    if not table.named and "1" not in ends and options.ends is None:  # it numbers the edges, and is no weight
        table.cells = table.cells.drop(columns="1")
    (sources, targets), labels = values.ids(table, *ends)
    return EdgeList([Naming(None, labels)], sources, targets, table, ends)


def _from_polygons(table: Table) -> EdgeList:
    namings = [each for each in table_namings(table) if each.tells_rows_apart]
    first, second = neighbouring_areas(table.geometry, namings[0].ids, table.options.contiguity, table.path)
    edges = from_entries(table.path, table.options, namings, first, second)
    edges.table.uses.append(f"edges by {table.options.contiguity} contiguity")
    return replace(edges, both_ways=np.ones(len(first), dtype=bool), nodes=table)


def _has_junction_ids(table: Table) -> bool:
    """Whether two columns of a file of lines are named like ends, and share values.

    Columns called just `from` or `start` do not count: beside lines, they are often house numbers or mileposts.
    """
    pairs = [[str(name) for name in pair] for pair in named_ends(table.cells)]
    pairs = [pair for pair in pairs if simplified(pair[0]) not in ("from", "start")]
    return any(
        all(values.could_be_ids(table, name) for name in pair) and table.text(pair[0]).isin(table.text(pair[1])).any()
        for pair in pairs
    )


def _ends(table: Table, known: pd.Index, taken: tuple[str | None, ...]) -> tuple[str, ...]:
    """The two columns that --ends names, or else that `likely_ends` finds."""
    if table.options.ends is not None:
        return tuple(table.require_pair(table.options.ends, "--ends"))
    columns = _end_candidates(table, taken)
    if not table.named and not len(known):  # with nothing to go by, a third column is the weight
        columns = columns[:2]

    def read(column: object, rows: int | None) -> pd.Series:
        return pd.Series(values.column_ids(table.cells[column].iloc[:rows]))

    pairs = likely_ends(columns, read, known, table.named)
    if len(pairs) > 1 and not table.named and len(table.cells.columns) == 3 and ("1", "2") in pairs:
        return "1", "2"  # source, target, weight is by far the commonest layout
    if len(pairs) > 1:
        choices = " or ".join(f"--ends {source},{target}" for source, target in pairs)
        raise InputError(f"{table.path} does not show which two columns an edge joins: settle it with {choices}.")
    return tuple(map(str, pairs[0]))


def _end_candidates(table: Table, taken: tuple[str | None, ...]) -> list[str]:
    """The columns that could be ends: the first two that have no other use, and any others that look like ids."""
    columns = list(table.cells.columns[:_MOST_NAMES])
    named = {name for pair in named_ends(columns) for name in pair} if table.named else set()
    used = {*WEIGHT_NAMES, *(simplified(name) for name in taken if name)}
    free = [name for name in columns if name in named or not (simplified(name) in used or is_distance(name))]
    if len(free) > 2 and UNNAMED in free:
        free.remove(UNNAMED)
    if len(free) < 2:
        return columns[:2]
    return [name for k, name in enumerate(free) if k < 2 or name in named or values.could_be_ids(table, name)]


def _starts_with_header(table: Table, known: pd.Index) -> bool:
    """Whether a first row of unusual names is a header: no cell of it is a number, or an id found elsewhere."""
    if table.options.header is not None or table.cells.shape[1] < 2:
        return bool(table.options.header)
    first = values.clean_ids(table.first_row())
    rest = replace(table, cells=table.cells.iloc[1:])
    numeric = first.str.fullmatch(_NUMBER)
    if list(first) == [str(k) for k in range(len(first))] and len(rest.cells):  # as pandas names unnamed columns
        return not any(rest.text(name).str.fullmatch(_NUMBER).any() for name in rest.cells.columns[:2])
    if numeric[2:].any() or first[:2].isin(known).any():
        return False
    if numeric[:2].all() or any(rest.text(name).isin(first[:2]).any() for name in rest.cells.columns[:2]):
        return False
    if len(known) or (len(rest.cells) and any(values.looks_numeric(rest, column) for column in rest.cells)):
        return True
    raise InputError(
        f"{table.path}, line {table.cells.index[0]}: {listing(first)} could be column names or an edge; "
        "settle it with --header or --no-header."
    )


def _from_square(table: Table) -> EdgeList | None:
    """The edges of an adjacency matrix, with or without labels above and beside it; None if the table is not one."""
    height, width = table.cells.shape
    if abs(height - width) > 1 or width < 3:
        return None
    above, body = _split_off_labels(table)
    size = len(body.cells)
    if size < 2 or width - size not in (0, 1):
        return None
    columns = list(body.cells.columns[-size:])
    body = _truth_as_digits(body, columns)
    corner = pd.concat([body.text(column).iloc[:_CORNER] for column in columns[:_CORNER]]).str.strip()
    if not (corner.str.fullmatch(values.NUMERIC) | corner.str.casefold().isin(values.MISSING)).all():
        return None
    namings = _matrix_namings(body, None if above is None else above[-size:])
    if namings is None:
        return None
    # The same labels above and beside prove a matrix. Without them, its entries must look like one.
    if above is not None and width > size and set(above[-size:]) == set(namings[0].ids):
        if table.options.header is False:
            return None
        entries = _entries(body, [columns[k] for k in above[-size:].get_indexer(namings[0].ids)])
    else:
        if table.named and above is not None and named_ends(above[:_MOST_NAMES]):
            return None
        entries = _entries(body, columns)
        if not _is_adjacency(entries):
            return None
    rows, cols = np.nonzero(entries)
    edges = from_entries(table.path, table.options, namings, rows, cols, entries[rows, cols])
    if len(rows) == size * (size - 1) and len(np.unique(entries)) > 2 and not entries.diagonal().any():
        note(
            f"{table.path} links every pair of nodes, as a matrix of distances would. Its entries count as weights, "
            f"where larger means more alike, unless --distance {ENTRY} is given."
        )
    edges.table.uses.append(f"a {size} by {size} matrix")
    return edges


def _split_off_labels(table: Table) -> tuple[pd.Index | None, Table]:
    """The row of labels above a matrix, or None if it has none; and the rest of the table."""
    if table.named:
        return values.clean_ids(table.cells.columns), table
    height, width = table.cells.shape
    first = table.first_row()
    has_labels = height > width or first.iloc[0] == ""
    if not has_labels and height == width and not re.fullmatch(_NUMBER, first.iloc[0]):  # as in id,a,b
        has_labels = values.clean_ids(first.iloc[1:]).equals(values.clean_ids(table.text("1").iloc[1:]))
    if not has_labels:
        return None, table
    return values.clean_ids(first), replace(table, cells=table.cells.iloc[1:])


def _truth_as_digits(body: Table, columns: list[str]) -> Table:
    """A matrix of TRUE and FALSE as one of 1 and 0. Any other stays as it is."""
    if not body.text(columns[0]).str.upper().isin(("TRUE", "FALSE")).all():
        return body
    digits = {name: body.text(name).str.upper().replace({"TRUE": "1", "FALSE": "0"}) for name in columns}
    return replace(body, cells=body.cells.assign(**digits))


def _entries(body: Table, columns: list[str]) -> np.ndarray:
    return np.nan_to_num(values.bare_numbers(body, columns), nan=0.0)


def _matrix_namings(body: Table, above: pd.Index | None) -> list[Naming] | None:
    """The labels beside the matrix, or those above it, or the rows' numbers. None if labels are blank or repeat."""
    size = len(body.cells)
    if body.cells.shape[1] > size:
        labels = values.clean_ids(body.text(body.cells.columns[0]))
    elif above is None:
        return row_numbers(size, Standing.NAMED)
    elif list(above) == [f"V{k + 1}" for k in range(size)]:  # as R names columns that have no names
        return row_numbers(size, Standing.NAMED, first=1)
    else:
        labels = above
    naming = Naming(None, labels, description="the matrix's labels")
    return [naming] if naming.tells_rows_apart else None


def _is_adjacency(entries: np.ndarray) -> bool:
    """Whether a square of numbers is a matrix, and not a list of edges that has as many rows as columns.

    Such a list is seldom symmetric, or all 0 and 1, or zero on its diagonal. Three rows need stronger evidence.
    """
    if len(entries) < 3:
        return False
    no_loops = not entries.diagonal().any()
    binary = bool(np.isin(entries, (0, 1)).all())
    symmetric = np.allclose(entries, entries.T)
    return (binary or symmetric or no_loops) if len(entries) > 3 else (binary or (symmetric and no_loops))
