"""Every accepted description of a network of roads, pipes or rivers, turned into one table of edges."""

import os
import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, counted, listing
from gpgraph.graphs.junctions import Joints, find_junctions, oriented
from gpgraph.graphs.lines import Lines, geo_module, reproject
from gpgraph.graphs.place_columns import (
    DEGREE_NAMES,
    PLANE_NAMES,
    crs_text,
    find_pair,
    geometry_column,
    read_points,
    read_shapes,
    table_crs,
)
from gpgraph.graphs.sources import as_labels, find_column

if TYPE_CHECKING:
    import networkx as nx
    from wntr.network import WaterNetworkModel

END_NAMES = (
    ("u", "v"),
    ("source", "target"),
    ("from", "to"),
    ("from_node", "to_node"),
    ("start_node_name", "end_node_name"),
    ("node_start", "node_end"),
    ("src", "dst"),
    ("node1", "node2"),
    ("start", "end"),
    ("origin", "destination"),
)
EDGE_NAMES = ("edge", "edge_id")
_AMBIGUOUS_NAMES = ("from", "start", "origin")  # in a GIS layer, these are as often house numbers or mileposts
_JOIN_TOLERANCE = 1e-4  # of the median edge: a centimetre on city streets, which covers rounded coordinates


@dataclass(frozen=True)
class EdgeTable:
    """A network as it was given, before the two directions of a street are made one.

    Attributes:
        attributes: a row for each edge, indexed by its label.
        nodes: the junctions' labels.
        ends: (edges, 2) junction numbers.
        joints: junctions between the ends of edges.
        lines: the edges' shapes, if known.
        directed: whether a two-way road is expected to be listed once in each direction.
        shares: (edges,) each edge's share of its row's length. It is 1 unless the row's line was in separate pieces.
    """

    attributes: pd.DataFrame
    nodes: pd.Index
    ends: np.ndarray
    joints: Joints
    lines: Lines | None
    directed: bool
    shares: np.ndarray | float = 1.0


def note(message: str) -> None:
    """Warn the caller of something assumed about their network."""
    warnings.warn(message, GPGraphWarning, stacklevel=4)


def read_network(source: object, nodes: object, crs: object, tolerance: float | None) -> EdgeTable:
    """The edges of any source that `MetricGraph` takes, with its arguments of the same names."""
    networkx = sys.modules.get("networkx")
    directed = False
    if isinstance(source, tuple | list) and len(source) == 2 and all(isinstance(t, pd.DataFrame) for t in source):
        nodes, source = _nodes_then_edges(*source)
    if networkx is not None and isinstance(source, networkx.Graph):
        directed = source.is_directed()
        crs = source.graph.get("crs") if crs is None else crs
        source, own_nodes = _from_networkx(source)
        nodes = own_nodes if nodes is None else nodes
    elif hasattr(source, "link_name_list"):
        source, own_nodes = _from_water_network(source)
        nodes = nodes if own_nodes is None else own_nodes
    if isinstance(source, str | os.PathLike):
        raise InputError(
            "MetricGraph takes data, not the name of a file: read the file first, with osmnx.load_graphml, "
            "geopandas.read_file or pandas.read_csv."
        )
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"A MetricGraph cannot be made from a {type(source).__name__}: give a table of edges with their lengths, "
            "a GeoDataFrame of lines, a networkx or OSMnx graph, or a wntr network."
        )
    if source.empty:
        raise InputError("The network has no edges: give at least one.")
    if source.columns.has_duplicates:
        raise InputError(f"The edge table repeats the column {listing(source.columns[source.columns.duplicated()])}.")
    if isinstance(nodes, Mapping):
        nodes = pd.DataFrame([place[:2] for place in nodes.values()], as_labels(list(nodes)), ["x", "y"])
    if nodes is not None and not isinstance(nodes, pd.DataFrame):
        raise InputError("nodes must be a table of the junctions' coordinates, or a dict from label to (x, y).")
    table = _from_table(source, nodes, crs_text(crs) or table_crs(source), tolerance)
    return replace(table, directed=table.directed or directed)


def _nodes_then_edges(first: pd.DataFrame, second: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A pair of frames, which may come in either order."""
    return (first, second) if _end_columns(_with_index_columns(second)) else (second, first)


def _from_networkx(graph: "nx.Graph") -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table of edges, and that of the junctions' coordinates if every junction has them."""
    rows = list(graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True))
    edges = pd.DataFrame([row[-1] for row in rows], index=pd.RangeIndex(len(rows)))
    for position, name in enumerate(("u", "v", "key") if graph.is_multigraph() else ("u", "v")):
        edges[name] = as_labels([row[position] for row in rows])
    if find_column(edges.columns, EDGE_NAMES) is None:
        edges.index = as_labels([row[:-1] for row in rows])
    nodes = pd.DataFrame([data for _, data in graph.nodes(data=True)], index=as_labels(list(graph.nodes)))
    if "pos" in nodes and nodes["pos"].notna().all():
        nodes = pd.DataFrame([place[:2] for place in nodes["pos"]], nodes.index, ["x", "y"])
    # Where the graph has a CRS, x and y are in it. A projected OSMnx graph keeps its longitudes beside them.
    columns = find_pair(nodes, PLANE_NAMES + DEGREE_NAMES if graph.graph.get("crs") else DEGREE_NAMES + PLANE_NAMES)
    if columns and nodes[columns].notna().all(axis=None):
        return edges, nodes[columns]
    return edges, None


def _from_water_network(model: "WaterNetworkModel") -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """As `_from_networkx`. Pumps and valves get a length of zero, so their two nodes act as one."""
    places = {name: tuple(node.coordinates) for name, node in model.nodes()}
    rows = [
        {
            "edge": name,
            "source": link.start_node_name,
            "target": link.end_node_name,
            "length": getattr(link, "length", 0.0),
            "link_type": link.link_type,
            "diameter": getattr(link, "diameter", np.nan),
            "roughness": getattr(link, "roughness", np.nan),
        }
        for name, link in model.links()
    ]
    edges = pd.DataFrame(rows)
    if len(set(places.values())) < 2:  # wntr puts nodes with no coordinates at the origin
        return edges, None
    if any(link.vertices for _, link in model.links()):
        line = geo_module("shapely").LineString
        edges["geometry"] = [
            line([places[link.start_node_name], *link.vertices, places[link.end_node_name]])
            for _, link in model.links()
        ]
    return edges, pd.DataFrame(list(places.values()), list(places), ["x", "y"])


def _with_index_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the levels of a MultiIndex as columns too, since OSMnx keeps u, v and key there."""
    if table.index.nlevels == 1:
        return table
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def _end_columns(table: pd.DataFrame) -> list[Hashable]:
    """The two columns that name each edge's junctions, or an empty list."""
    if geometry_column(table) is None:
        return find_pair(table, END_NAMES)
    return find_pair(table, tuple(pair for pair in END_NAMES if pair[0] not in _AMBIGUOUS_NAMES))


def _edge_labels(table: pd.DataFrame, is_osm: bool) -> pd.Index:
    column = find_column(table.columns, EDGE_NAMES)
    if column is not None:
        labels = as_labels(table[column])
    elif is_osm and "key" in table and table.index.nlevels == 1:
        labels = as_labels(list(zip(table["u"].tolist(), table["v"].tolist(), table["key"].tolist(), strict=True)))
    else:
        labels = as_labels(table.index)
    if labels.has_duplicates or labels.hasnans:
        raise InputError(
            f"Edge labels are repeated or missing ({listing(labels[labels.duplicated() | labels.isna()])}): "
            "give each edge its own, in a column called edge or in the index."
        )
    return labels


def _merged_lines(shapes: np.ndarray, labels: pd.Index) -> np.ndarray:
    """The shapes, with the parts of each MultiLineString joined where they meet. Anything but lines is refused."""
    shapely = geo_module("shapely")
    kinds = shapely.GeometryType
    wrong = ~np.isin(shapely.get_type_id(shapes), [kinds.MISSING, kinds.LINESTRING, kinds.MULTILINESTRING])
    if wrong.any():
        raise InputError(
            f"The edge {listing(labels[wrong][:1])} is a {shapes[wrong][0].geom_type}, not a line: "
            "keep only lines, or use Graph for polygons and points."
        )
    for directed in (True, False):
        several = shapely.get_type_id(shapes) == kinds.MULTILINESTRING
        shapes[several] = shapely.line_merge(shapes[several], directed=directed)
    shapes[shapely.is_empty(shapes)] = None  # parts of no length merge to nothing
    return shapes


def _in_pieces(table: pd.DataFrame, shapes: np.ndarray, crs: str | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A row for each separate piece of each line, the pieces, and each piece's share of its line's length."""
    shapely = geo_module("shapely")
    counts = shapely.get_num_geometries(shapes)
    pieces, rows = shapely.get_parts(shapes, return_index=True)
    if counts.max() == 1:
        return table, pieces, np.ones(len(table))
    part = np.arange(len(rows)) - np.searchsorted(rows, rows)
    labels = [label if k == 0 else f"{label}/{k + 1}" for label, k in zip(table.index[rows], part, strict=True)]
    note(
        f"{counted((counts > 1).sum(), 'line')} in separate pieces ({listing(table.index[counts > 1], 3)}) became "
        f"an edge for each piece. Pieces after the first have labels like {labels[int(part.argmax())]!r}. "
        "All junctions are found from the lines and numbered from 0, so any names that they had no longer apply."
    )
    drawn = np.maximum(Lines.from_shapely(pieces, crs).lengths, np.finfo(float).tiny)
    return table.iloc[rows].set_axis(as_labels(labels)), pieces, drawn / np.bincount(rows, drawn)[rows]


def _junction_places(nodes: pd.DataFrame, labels: pd.Index, crs: str | None) -> tuple[np.ndarray, str | None]:
    """(junctions, 2) coordinates in `crs`, or in their own CRS if that is None; and the CRS."""
    column = find_column(nodes.columns, ("node", "id", "name") if nodes.index.name is None else ("node",))
    known = as_labels(nodes.index if column is None else nodes[column])
    points = read_points(nodes)
    if points is None or known.has_duplicates:
        raise InputError("nodes needs one row for each junction, with longitude and latitude, x and y, or geometry.")
    rows = known.get_indexer(labels)
    lacking = (rows < 0) | ~np.isfinite(points.coordinates[rows]).all(axis=1)
    if lacking.any():
        raise InputError(f"nodes has no coordinates for the junctions {listing(labels[lacking])}: add them.")
    return reproject(points.coordinates[rows], points.crs, crs), crs or points.crs


def _from_table(given: pd.DataFrame, nodes: pd.DataFrame | None, crs: str | None, tolerance: float | None) -> EdgeTable:
    """Edges meet as the columns of their ends say. With no such columns, they meet where their lines do."""
    table = _with_index_columns(given)
    end_columns = _end_columns(table)
    is_osm = end_columns == ["u", "v"] and ("osmid" in table or given.index.names == ["u", "v", "key"])
    table = table.set_axis(_edge_labels(table, is_osm).rename("edge"))
    column = geometry_column(table)
    shapes = None if column is None else _merged_lines(read_shapes(table[column]), table.index)
    unwanted = [column, find_column(table.columns, EDGE_NAMES)]
    table = pd.DataFrame(table.drop(columns=[name for name in unwanted if name is not None]))
    has_pieces = shapes is not None and geo_module("shapely").get_num_geometries(shapes).max() > 1
    if end_columns and not has_pieces:
        return _with_named_ends(table, end_columns, shapes, nodes, crs, is_osm)
    if shapes is None:
        raise InputError(
            f"The edge table needs columns called source and target, or lines: it has {listing(table.columns, 12)}."
        )
    return _with_found_ends(table, shapes, crs, tolerance)


def _with_found_ends(table: pd.DataFrame, shapes: np.ndarray, crs: str | None, tolerance: float | None) -> EdgeTable:
    blank = pd.isna(shapes)
    if blank.all():
        raise InputError("No edge has a line: give their geometry, or columns called source and target.")
    if blank.any():
        note(f"Left out for having no geometry: {counted(blank.sum(), 'edge')} ({listing(table.index[blank], 3)}).")
    table, pieces, shares = _in_pieces(table[~blank], shapes[~blank], crs)
    lines = Lines.from_shapely(pieces, crs)
    if tolerance is None:
        tolerance = _JOIN_TOLERANCE * float(np.median(lines.lengths))
    ends, joints = find_junctions(lines, tolerance)
    count = max(ends.max(), joints.nodes.max(initial=0)) + 1
    return EdgeTable(table, pd.RangeIndex(count), ends, joints, lines, directed=True, shares=shares)


def _with_named_ends(
    table: pd.DataFrame,
    columns: list[Hashable],
    shapes: np.ndarray | None,
    nodes: pd.DataFrame | None,
    crs: str | None,
    directed: bool,
) -> EdgeTable:
    codes, seen = pd.factorize(np.column_stack([table[name].to_numpy(dtype=object) for name in columns]).ravel())
    ends = codes.reshape(-1, 2).astype(np.int64)
    if (ends < 0).any():
        lacking = table.index[(ends < 0).any(axis=1)]
        raise InputError(f"The edge {listing(lacking[:1])} lacks a junction at one end: fill it in or drop the row.")
    labels = as_labels(seen).infer_objects()
    places = None
    lines = None
    if nodes is not None:
        places, crs = _junction_places(nodes, labels, crs)
        lines = Lines.straight(places[ends[:, 0]], places[ends[:, 1]], crs)
    if shapes is not None:
        blank = pd.isna(shapes)
        if blank.any():
            if lines is None:
                raise InputError(
                    f"The edge {listing(table.index[blank][:1])} has no line: give it one, or the junctions' places as "
                    "nodes=, or drop the geometry column."
                )
            shapes[blank] = lines.take(np.flatnonzero(blank)).to_shapely()
        lines = oriented(Lines.from_shapely(shapes, crs), ends, places)
    return EdgeTable(table.drop(columns=columns), labels, ends, Joints.none(), lines, directed)
