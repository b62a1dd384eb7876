"""Graph files: edge tables, GraphML, GML, Matrix Market and GAL."""

import io
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from gpgraph.errors import InputError, check_choice, listing
from gpgraph.graphs import Graph
from gpgraph.graphs.ends import SOURCE_NAMES, TARGET_NAMES
from gpgraph.graphs.weights import from_edges
from gpgraph.io import text, values
from gpgraph.io.layout import simplified
from gpgraph.io.table import Table, read_table
from gpgraph.io.text import FileOptions

MOST_NODES = 50_000_000
_WEIGHT_NAMES = ("weight", "weights", "edgeweight", "w", "wt", "strength", "similarity")
_DISTANCE = re.compile(r"dist|length|^len$|cost|duration|traveltime|^(km|m|miles|meters|metres)$")
_EDGE_IDS = ("id", "edge", "edgeid", "link", "linkid", "fid", "objectid", "index", "row", "no")
_SUFFIXES = ("", "id", "node", "nodeid", "station")
_SOURCES, _TARGETS = (
    tuple(name + end for name in names for end in _SUFFIXES) for names in (SOURCE_NAMES, TARGET_NAMES)
)


def read_graph(
    path: str | os.PathLike[str],
    weight: str | None = "auto",
    directed: bool = False,
    *,
    distance: str | None = None,
    ends: tuple[str, str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Graph:
    """Read an edge table (delimited text, xlsx or Parquet), or a GraphML, GML, Matrix Market or GAL file; gzip is fine.

    Labels are integers if every id is plainly one, and text otherwise. Matrix Market rows are numbered from 0.

    Args:
        weight: the column of weights; "auto" finds it by its name, and None makes the graph unweighted.
        distance: a column of distances instead, which become the weights 1 / distance. Of repeated rows the
            shortest counts.
        ends: the two columns that an edge joins, if their names are unusual and they are not the first two.
        directed: keep an edge table's or a matrix's directions.
        encoding, delimiter, decimal, header: for files that leave these in doubt.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    options = FileOptions(
        encoding, delimiter, decimal, header=header, ends=None if ends is None else ",".join(map(str, ends))
    )
    graph = read_edges(path, options, weight, distance, directed)
    return Graph(graph[1], values.typed(graph[0]), directed=graph[2])


def read_edges(
    path: Any,
    options: FileOptions,
    weight: str | None,
    distance: str | None,
    directed: bool,
    nodes: Collection[str] = (),
) -> tuple[pd.Index, sp.csr_array, bool]:
    """Text ids, directed weights, and whether to keep their directions. `nodes` helps to tell a header from an edge."""
    if distance is not None and weight not in ("auto", None):
        raise InputError("Give a column of weights or one of distances, not both.")
    data, kind = text.read_bytes(path), Path(str(path).lower().removesuffix(".gz")).suffix
    if data.startswith(b"%%MatrixMarket") or kind in (".mtx", ".graphml", ".gml", ".gal"):
        try:
            if kind in (".graphml", ".gml"):
                return _from_markup(path, data, kind, options, weight, distance)
            data = text.to_utf8(data, path, options.encoding)
            return (*(_from_gal(data) if kind == ".gal" else _from_matrix(data, weight, distance)), directed)
        except InputError as error:
            raise error if str(error).startswith(str(path)) else InputError(f"{path}: {error}") from None
        except Exception as error:  # the libraries raise whatever their parsers do
            raise InputError(
                f"{path} is not a valid {kind[1:] or 'mtx'} file ({str(error)[:80]}): export it again."
            ) from None
    given = {simplified(name) for name in (options.ends or "").split(",") if not name.strip().isdecimal()} - {""}

    def is_header(names: set[str]) -> bool:
        return options.header is not False and bool(names & given or (names & {*_SOURCES} and names & {*_TARGETS}))

    table = read_table(path, options, is_header, data=data)
    if not table.named and len(table.cells) and _starts_with_header(table, nodes):
        table.use_first_row_as_header()
    if table.cells.shape[1] < 2 or not len(table.cells):
        raise InputError(f"{path} has no edges: it needs two columns, source and target, and a row per edge.")
    usable = [name for name in table.cells if name != "column 1" or table.cells.shape[1] == 2]  # not a row counter
    ends = _ends(table, usable)
    codes, labels = values.ids(table, *ends)
    column = _table_weights(table, [name for name in usable if name not in ends], weight, distance)
    weights = None if column is None else values.numbers(table, [column], required=True)[:, 0]
    if weights is not None and (weights < 0).any():
        table.complain(table.cells.index[weights < 0], column, "{} is negative; weights and distances must not be")
    if distance:
        nearest = pd.Series(_inverse(weights)).groupby(codes[0] * len(labels) + codes[1]).max()
        codes, weights = np.array(np.divmod(nearest.index.to_numpy(), len(labels))), nearest.to_numpy()
    return labels, from_edges(labels, codes[0], codes[1], weights), directed


def _ends(table: Table, columns: list[str]) -> list[str]:
    if table.options.ends is not None:
        ends = [table.require(name.strip(), "--ends") for name in table.options.ends.split(",")]
        if len(set(ends)) != 2 or len(ends) != 2:
            raise InputError(f"--ends takes two columns of {table.path}, as in A,B, not {table.options.ends!r}.")
        return ends
    if (source := table.find(*_SOURCES)) and (target := table.find(*_TARGETS)):
        return [source, target]
    if len(columns) > 2 and simplified(columns[0]) in _EDGE_IDS and table.cells[columns[0]].is_unique:
        third = simplified(columns[2])
        if third not in _WEIGHT_NAMES and not _DISTANCE.search(third):
            raise InputError(
                f"{table.path}, column {columns[0]!r} could number the edges or hold one of their ends; "
                f"settle it with --ends {columns[1]},{columns[2]} or --ends {columns[0]},{columns[1]}."
            )
    return columns[:2]


def _table_weights(table: Table, others: list[str], weight: str | None, distance: str | None) -> str | None:
    if distance is not None:
        return table.require(distance, "--distance")
    if weight != "auto":
        return weight and table.require(weight, "--weight")
    if table.named:
        return _weight_column(table.path, others, weight)
    if len(others) > 1:
        raise InputError(f"{table.path} has {len(others) + 2} columns and no header: give --weight a number, or none.")
    return others[0] if others else None


def _starts_with_header(table: Table, nodes: Collection[str]) -> bool:
    if table.options.header is not None or table.cells.shape[1] < 2:
        return bool(table.options.header)
    first, rest = values.clean_ids(table.cells.iloc[0]), table.cells.iloc[1:]
    numeric = first.str.fullmatch(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?")
    below = [len(rest) and values.looks_numeric(Table(table.path, rest, table.options), column) for column in rest]
    if numeric[:2].all() or numeric[2:].any() or any(name in nodes for name in first[:2]):
        return False
    if any(rest.iloc[:, k].isin(table.cells.iloc[0, :2]).any() for k in (0, 1)):
        return False
    if any(below) or len(nodes):
        return True
    raise InputError(
        f"{table.path}, line {table.cells.index[0]}: {listing(first)} could be column names or an edge; "
        "settle it with --header or --no-header."
    )


def _weight_column(path: Any, columns: list[str], named: str | None) -> str | None:
    if named != "auto":
        return named
    if found := [column for name in _WEIGHT_NAMES for column in columns if simplified(column) == name]:
        return found[0]
    if far := [column for column in columns if _DISTANCE.search(simplified(column))]:
        raise InputError(
            f"{path}, column {far[0]!r}: a distance is no weight, since a larger weight means more alike; "
            f"give --distance {far[0]} to use 1/distance, --weight {far[0]} to use it as it is, or --weight none."
        )
    if columns:
        text.note(
            f"{path} has no weight column, so all edges count alike; --weight can name one of {listing(columns)}."
        )
    return None


def _inverse(distances: Any) -> np.ndarray:
    """Coinciding nodes count as a thousandth of the median distance apart."""
    if not (np.isfinite(distances) & (distances >= 0)).all():
        raise InputError("Distances must be finite and not negative.")
    return 1 / np.maximum(distances, np.median(distances[distances > 0]) / 1000 if distances.any() else 1.0)


def _from_markup(
    path: Any, data: bytes, kind: str, options: FileOptions, weight: str | None, distance: str | None
) -> tuple[pd.Index, sp.csr_array, bool]:
    import networkx as nx

    if kind == ".gml":
        graph = nx.parse_gml(text.to_utf8(data, path, options.encoding).decode(), label=None)
        names = [attributes.get("label", node) for node, attributes in graph.nodes(data=True)]
    elif b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError("It declares XML entities, which are not read: export it again without them.")
    else:
        names = list(graph := nx.read_graphml(io.BytesIO(data)))
    labels, edges = (
        values.clean_ids([str(name) for name in names]),
        [attributes for *_, attributes in graph.edges(data=True)],
    )
    column = _weight_column(
        path, sorted({key for attributes in edges for key in attributes} - {"id", "label"}), distance or weight
    )
    if distance is not None:
        for attributes, value in zip(
            edges, _inverse(np.array([each.get(distance, np.nan) for each in edges], float)), strict=True
        ):
            attributes[distance] = value
    plain = Graph(graph, weight=column)
    place = plain.positions(list(graph))
    return labels, Graph(plain.weights[place][:, place], labels, directed=True).weights, plain.directed


def _from_matrix(data: bytes, weight: str | None, distance: str | None) -> tuple[pd.Index, sp.csr_array]:
    rows, cols, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
    if max(rows, cols) > MOST_NODES or entries > len(data):
        raise InputError(
            f"It declares {rows:,} nodes and {entries:,} entries; the limit is {MOST_NODES:,} nodes, "
            "all entries present."
        )
    matrix = sp.coo_array(scipy.io.mmread(io.BytesIO(data)))
    matrix.data = _inverse(matrix.data) if distance else matrix.data
    return pd.RangeIndex(rows).astype(str), Graph(matrix, weight=weight, directed=True).weights


def _from_gal(data: bytes) -> tuple[pd.Index, sp.csr_array]:
    """A header with the number of nodes, then for each node its id, its number of neighbours, and their ids."""
    header, _, body = data.decode().lstrip().partition("\n")
    words, names, neighbours = iter(body.split()), [], []
    for name in words:
        names.append(name)
        neighbours.append([next(words) for _ in range(int(next(words)))])
    if len(names) != int(header.split()[len(header.split()) > 1]):
        raise ValueError(f"it lists {len(names)} nodes, not as many as its header says")
    table = pd.DataFrame(
        {"source": np.repeat(names, list(map(len, neighbours))), "target": [n for each in neighbours for n in each]}
    )
    return values.clean_ids(names), Graph(table.astype(str), names, directed=True).weights
