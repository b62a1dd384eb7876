"""Networks whose edges have lengths, from any graph file, and the places of readings along them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.errors import InputError, listing
from gpgraph.graphs import MetricGraph
from gpgraph.graphs.areas import LINES, holds
from gpgraph.graphs.lines import LONGITUDE_LATITUDE
from gpgraph.graphs.metric_places import MIDDLE, ROUNDING, warn_of_unused_distance
from gpgraph.graphs.sources import as_labels
from gpgraph.io import text, values
from gpgraph.io.coordinates import Positions, positions
from gpgraph.io.edges import EdgeList, edge_numbers, is_distance
from gpgraph.io.layout import simplified
from gpgraph.io.matching import Naming, column_naming
from gpgraph.io.readings import pairs_of_ends
from gpgraph.io.table import Table

_EDGE_WORDS = ("edge", "link", "pipe", "road", "street", "segment", "reach", "line", "branch")
_EDGE_NAMES = tuple(word + suffix for word in _EDGE_WORDS for suffix in ("", "id", "name"))
_ROW = "row of the file"  # an attribute that each edge keeps in the network, which may drop or merge rows
_MOST_NAMINGS = 50  # only this many first columns are tried as the edges' ids


def edge_column(table: Table, taken: Collection[str | None] = ()) -> str | None:
    """The column, if any, whose name says that it holds the ids of edges."""
    found = (table.find(name) for name in _EDGE_NAMES) if table.named else ()
    return next((column for column in found if column is not None and column not in taken), None)


def table_of(opened: EdgeList | Table) -> Table:
    """The row of attributes that each edge has."""
    return opened if isinstance(opened, Table) else opened.table


def is_drawn(opened: EdgeList | Table) -> bool:
    """Whether the file says where its edges run on the ground.

    Coordinates of nodes count only beside a CRS or lengths, since otherwise they may be those of a diagram.
    """
    table = table_of(opened)
    if isinstance(opened, Table) or table.geometry is not None or _text_lines(table) is not None:
        return True
    return opened.nodes is not None and (opened.crs is not None or opened.distances_in is not None)


def _text_lines(table: Table) -> str | None:
    """The column, if any, that holds lines as well-known text."""
    column = table.find("geometry", "wkt") if table.named else None
    return column if column and table.text(column).str.match(r"(?i)\s*(MULTI)?LINESTRING").any() else None


def edge_namings(opened: EdgeList | Table) -> list[Naming]:
    """The columns that tell a file's edges apart, those with a name such as `edge` or `id` first."""
    table = table_of(opened)
    ends = opened.ends if isinstance(opened, EdgeList) else ()
    usual = [*_EDGE_NAMES, "id", "name", "fid", "objectid"]
    columns = [name for name in table.cells.columns[:_MOST_NAMINGS] if name not in ends and not is_distance(name)]
    columns = [name for name in columns if table.named and values.could_be_ids(table, name)]
    columns.sort(key=lambda name: usual.index(simplified(name)) if simplified(name) in usual else len(usual))
    return [naming for naming in (column_naming(table, name) for name in columns) if naming.ids.is_unique]


def naming_with(opened: EdgeList | Table, column: str, ids: pd.Index) -> Naming | None:
    """The naming of the edges that has most of these ids, and preferably is called as their `column` is."""
    ids = ids.unique()
    namings = [each for each in edge_namings(opened) if 2 * ids.isin(each.ids).sum() > len(ids)]
    return max(
        namings,
        key=lambda each: (simplified(each.column) == simplified(column), ids.isin(each.ids).sum()),
        default=None,
    )


@dataclass(frozen=True)
class NetworkFile:
    """A network and the file that it came from.

    Attributes:
        network: the network.
        table: the file's row for each edge.
        labels: the label that each row was given.
    """

    network: MetricGraph
    table: Table
    labels: pd.Index

    @property
    def rows(self) -> np.ndarray:
        """(edges,) the position in `table` of each of the network's edges."""
        return self.network.attributes[_ROW].to_numpy()


def build_network(
    opened: EdgeList | Table, length: str | None, naming: Naming | None = None, junctions: pd.DataFrame | None = None
) -> NetworkFile:
    """The network of a graph file.

    Args:
        opened: from `open_graph`.
        length: the column of --distance. By default one with a name like `length`, or else the drawn lengths.
        naming: the edges' ids. By default a column with a name like `edge`; for a directed graph, (u, v, key); or
            else row numbers from 0.
        junctions: the nodes' coordinates, for a file that has none.

    Returns:
        The network.
    """
    table = table_of(opened)
    frame = _names_and_lines(table)
    crs = None if table.geometry is None else table.geometry.crs
    if naming is None:
        usual = (*_EDGE_NAMES, "id") if table.geometry is not None else _EDGE_NAMES
        naming = next((each for each in edge_namings(opened) if simplified(each.column) in usual), None)
    if naming is not None:
        frame["edge"] = values.typed(naming.ids)
        table.uses.append(f"edge ids from {naming}")
    if isinstance(opened, EdgeList):
        labels = values.typed(opened.namings[0].ids)
        frame = _with_ends(frame, opened, labels)
        drawn = None if opened.nodes is None else positions(opened.nodes, crs=opened.crs)
        if drawn is not None and junctions is None and np.isfinite(drawn.points).all():
            junctions = pd.DataFrame(drawn.points, labels, ["x", "y"])
            crs = drawn.crs
    column = _length_column(opened, length)
    if column is not None:
        table.use("lengths", column)
        frame["length"] = edge_numbers(table, column, required=False)
    elif "geometry" not in frame and junctions is None:
        text.note(f"{table.path} has no lengths, so all edges count as equally long; --distance can name a column.")
        frame["length"] = 1.0
    try:
        network = MetricGraph(frame, nodes=junctions, crs=crs)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    return NetworkFile(network, table, as_labels(frame.get("edge", frame.index)))


def _names_and_lines(table: Table) -> pd.DataFrame:
    """For each edge its row number, and its `name` and `geometry` if the file has them."""
    frame = pd.DataFrame({_ROW: np.arange(len(table.cells))})
    names = table.find("name") if table.named else None
    if names is not None:
        frame["name"] = table.text(names).to_numpy()
    if table.geometry is not None:
        if not holds(table.geometry, LINES):
            raise InputError(f"{table.path} holds shapes other than lines: keep only the lines.")
        return frame.assign(geometry=table.geometry.array)
    lines = _text_lines(table)
    if lines is not None:
        frame["geometry"] = pd.Series([line or None for line in table.text(lines)], dtype=object)
    return frame


def _with_ends(frame: pd.DataFrame, edges: EdgeList, labels: pd.Index) -> pd.DataFrame:
    """Add the ends, `u` and `v`.

    A directed graph, or a table from OSMnx, lists a two-way street twice. It gets OSMnx's index (u, v, key), under
    which `MetricGraph` merges the two directions.
    """
    frame = frame.assign(u=labels[edges.sources], v=labels[edges.targets])
    table = edges.table
    if not edges.is_directed(asked=table.named and table.find("osmid", "key") is not None):
        return frame
    keys = pd.Index(frame.groupby(["u", "v"]).cumcount())
    column = table.find("key", "id")
    if column is not None and table.text(column).str.fullmatch(r"[0-9]{1,3}").all():
        own = pd.Index(table.text(column).astype(int))
        keys = own if pd.MultiIndex.from_arrays([frame["u"], frame["v"], own]).is_unique else keys
    return frame.assign(key=keys).set_index(["u", "v", "key"])


def _length_column(opened: EdgeList | Table, named: str | None) -> str | None:
    """The column of --distance, or the format's own lengths, or the one column that is named like a length."""
    table = table_of(opened)
    if named is not None:
        return table.require(named, "--distance")
    if isinstance(opened, EdgeList) and opened.distances_in is not None:
        return opened.distances_in
    if not table.named:
        return None
    columns = [name for name in table.cells if is_distance(name) and values.looks_numeric(table, name)]
    exact = [name for name in columns if simplified(name) == "length"]
    if exact or table.geometry is not None:  # beside lines, a column such as Shape_Leng may be stale, or in degrees
        lengths = exact
    else:
        lengths = [name for name in columns if "len" in simplified(name)] or columns
    if len(lengths) > 1:
        raise InputError(f"{table.path} could have its lengths in {listing(lengths)}: name one with --distance.")
    return lengths[0] if lengths else None


def as_points(found: Positions, index: pd.Index, path: object) -> pd.DataFrame:
    """Positions as the table that `MetricGraph` takes for points or junctions."""
    if found.crs in (None, LONGITUDE_LATITUDE):
        return pd.DataFrame(found.points, index, ["longitude", "latitude"] if found.geographic else ["x", "y"])
    geopandas = text.optional("geopandas", path, "geo")
    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*found.points.T), index=index, crs=found.crs)


def _labels_in(table: Table, column: str, labels: pd.Index) -> pd.Index:
    """A column of ids as the `labels` that they spell. One that spells none stays text, to be refused by name."""
    (codes,), distinct = values.ids(table, column)
    ids = distinct[codes]
    places = pd.Index([str(label) for label in labels], dtype=str).get_indexer(ids)
    return pd.Index(np.where(places >= 0, labels.to_numpy(object)[places], ids.to_numpy(object)), tupleize_cols=False)


def places_on(
    network: MetricGraph, table: Table, edge: str | None, coordinates: str | None, taken: Collection[str | None]
) -> pd.DataFrame:
    """Where on a network a table's rows are.

    Args:
        network: the network.
        table: a row per reading, with an edge's id, or its two ends, and perhaps `fraction`; or with coordinates.
        edge: its column of edge ids, if it has one.
        coordinates: the columns of --coordinates. If they are given, they are used.
        taken: columns that have another use.

    Returns:
        `edge` and `fraction` for each row. A reading with no fraction is at the middle of its edge.
    """
    ends = pairs_of_ends(table, taken)
    fraction = table.find("fraction")
    given = pd.DataFrame(index=pd.RangeIndex(len(table.cells)))
    if coordinates is None and edge is not None:
        table.use("edges", edge)
        given["edge"] = _labels_in(table, edge, network.edges.append(network.opposites.index))
    elif coordinates is None and ends:
        table.use("edges", *ends)
        given["u"] = _labels_in(table, ends[0], network.nodes)
        given["v"] = _labels_in(table, ends[1], network.nodes)
        key = table.find("key")
        if key is not None and isinstance(network.edges[0], tuple):
            given["key"] = values.numbers(table, [key], required=True)[:, 0].astype(int)
    else:
        found = positions(table, coordinates, taken, required=True)
        if found is None:
            raise InputError(
                f"{table.path} does not say where its readings are: give it the columns edge and fraction, u and v, "
                "or longitude and latitude."
            )
        given = as_points(found, table.cells.index.rename(table.unit), table.path)
        table.uses.append("each moved to the nearest edge")
        fraction = None
    if fraction is not None:
        table.use("fractions", fraction)
        given["fraction"] = values.numbers(table, [fraction], required=True)[:, 0]
        outside = ~given["fraction"].between(-ROUNDING, 1 + ROUNDING).to_numpy()
        problem = "{} is no fraction; it runs from 0 at the edge's source to 1 at its target"
        table.complain(table.cells.index[outside], fraction, problem)
    elif "edge" in given or "u" in given:
        warn_of_unused_distance(table.cells.columns)
    try:
        places = network.locate(given)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    return pd.DataFrame({"edge": network.edges[places.edges].to_numpy(), "fraction": places.fractions})


def own_places(source: NetworkFile, table: Table) -> pd.DataFrame:
    """The middle of its own edge for each row of a `table` that is the network's file too."""
    network = source.network
    edges = np.full(len(table.cells), -1)
    edges[source.rows[::-1]] = np.arange(network.num_edges)[::-1]  # a row that makes several edges gets the first
    merged = source.labels.get_indexer(network.opposites.index)  # the other directions of two-way streets
    edges[merged[merged >= 0]] = network.opposites.to_numpy()[merged >= 0]
    table.complain(table.cells.index[edges < 0], None, "the row has no line; draw it or delete the row")
    return pd.DataFrame({"edge": network.edges[edges].to_numpy(), "fraction": MIDDLE})
