"""Every accepted description of a network of roads, pipes or rivers, turned into one table of edges."""

import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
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
from gpgraph.graphs.sources import as_labels, as_numbers, find_column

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
LENGTH_NAMES = ("length", "length_m", "length_km", "length_ft", "length_mi", "len", "distance")
JOIN_TOLERANCE = 1e-4  # of the median edge: a centimetre on city streets, which covers rounded coordinates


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
    """

    attributes: pd.DataFrame
    nodes: pd.Index
    ends: np.ndarray
    joints: Joints
    lines: Lines | None
    directed: bool


def note(message: str) -> None:
    """Warn the caller of something assumed about their network."""
    warnings.warn(message, GPGraphWarning, stacklevel=4)


def read_network(source: object, nodes: object, crs: object, tolerance: float | None) -> EdgeTable:
    """The edges of any source that `MetricGraph` takes, with its arguments of the same names."""
    networkx = sys.modules.get("networkx")
    directed = False
    if isinstance(source, tuple | list) and len(source) == 2 and all(isinstance(t, pd.DataFrame) for t in source):
        nodes, source = source if _end_columns(_with_index_columns(source[1])) else source[::-1]
    if networkx is not None and isinstance(source, networkx.Graph):
        directed = source.is_directed()
        crs = source.graph.get("crs") if crs is None else crs
        source, own_nodes = _from_networkx(source)
        nodes = own_nodes if nodes is None else nodes
    elif hasattr(source, "link_name_list"):
        source, nodes = _from_water_network(source)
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


def edge_lengths(table: EdgeTable, length: Hashable | None) -> np.ndarray:
    """(edges,) lengths from the column `length`, a number for all, a column with a usual name, or the shapes."""
    attributes = table.attributes
    if isinstance(length, Real) and length not in attributes.columns:
        given = pd.Series(float(length), attributes.index)
    else:
        column = find_column(attributes.columns, LENGTH_NAMES) if length is None else length
        if column is None and table.lines is not None:
            return table.lines.lengths
        if column not in attributes.columns:
            raise InputError(
                f"The edges have no {'lengths' if length is None else repr(length)}: name the column or attribute "
                f"with length= (there are: {listing(attributes.columns, 12) or 'none'}), or pass length=1."
            )
        given = attributes[column]
    lengths = as_numbers(given)
    blank = given.isna().to_numpy()
    bad = ~blank & ~(np.isfinite(lengths) & (lengths >= 0))
    if bad.any():
        raise InputError(
            f"The edge {listing(attributes.index[bad][:1])} has the length {listing(given[bad][:1])}: "
            "lengths must be finite numbers, and not negative."
        )
    if not (lengths > 0).any():
        raise InputError("No edge has a length above zero: name the right column with length=.")
    if blank.any():
        drawn = np.zeros(len(lengths)) if table.lines is None else table.lines.lengths
        both = (lengths > 0) & (drawn > 0)
        if both.any():
            lengths[blank] = drawn[blank] * np.median(lengths[both] / drawn[both])
        else:
            lengths[blank] = np.median(lengths[lengths > 0])
        note(
            f"No length is given for {counted(blank.sum(), 'edge')} ({listing(attributes.index[blank], 3)}), "
            f"so the {'drawn' if both.any() else 'median'} length is used."
        )
    return lengths


def _from_networkx(graph: "nx.Graph") -> tuple[pd.DataFrame, pd.DataFrame | None]:
    rows = list(graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True))
    edges = pd.DataFrame([row[-1] for row in rows], index=pd.RangeIndex(len(rows)))
    for place, name in enumerate(("u", "v", "key")[: 2 + graph.is_multigraph()]):
        edges[name] = as_labels([row[place] for row in rows])
    if find_column(edges.columns, EDGE_NAMES) is None:
        edges.index = as_labels([row[:-1] for row in rows])
    nodes = pd.DataFrame([data for _, data in graph.nodes(data=True)], index=as_labels(list(graph.nodes)))
    if "pos" in nodes and nodes["pos"].notna().all():
        nodes = pd.DataFrame([place[:2] for place in nodes["pos"]], nodes.index, ["x", "y"])
    columns = find_pair(nodes, PLANE_NAMES if graph.graph.get("crs") else ()) or find_pair(
        nodes, DEGREE_NAMES + PLANE_NAMES
    )
    return edges, nodes[columns] if columns and nodes[columns].notna().all(axis=None) else None


def _from_water_network(model: "WaterNetworkModel") -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Pumps and valves have no length, so they join their two nodes tightly."""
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
    """OSMnx keeps u, v and key in the index."""
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    if table.index.nlevels == 1:
        return table
    return table.assign(**{str(name): table.index.get_level_values(name) for name in levels})


def _end_columns(table: pd.DataFrame) -> list[Hashable]:
    """Beside shapes, only a few names are trusted: `from` and `to` are as often house numbers or mileposts."""
    if geometry_column(table) is None:
        return find_pair(table, END_NAMES)
    return find_pair(table, tuple(pair for pair in END_NAMES if pair[0] not in ("from", "start", "origin")))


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


def _single_lines(table: pd.DataFrame, shapes: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Merge the parts of each MultiLineString. Parts that do not meet become edges of their own."""
    shapely = geo_module("shapely")
    kinds = shapely.GeometryType
    wrong = ~np.isin(shapely.get_type_id(shapes), [kinds.MISSING, kinds.LINESTRING, kinds.MULTILINESTRING])
    if wrong.any():
        raise InputError(
            f"The edge {listing(table.index[wrong][:1])} is a {shapes[wrong][0].geom_type}, not a line: "
            "keep only lines, or use Graph for polygons and points."
        )
    for directed in (True, False):
        several = shapely.get_type_id(shapes) == kinds.MULTILINESTRING
        shapes[several] = shapely.line_merge(shapes[several], directed=directed)
    counts = np.maximum(shapely.get_num_geometries(shapes), 1)
    if counts.max() == 1:
        return table, shapes
    rows = np.repeat(np.arange(len(table)), counts)
    part = np.arange(len(rows)) - np.searchsorted(rows, rows)
    labels = [label if k == 0 else f"{label}/{k + 1}" for label, k in zip(table.index[rows], part, strict=True)]
    note(
        f"{counted((counts > 1).sum(), 'line')} in separate pieces ({listing(table.index[counts > 1], 3)}) became "
        f"an edge for each piece. Pieces after the first have labels like {labels[int(part.argmax())]!r}."
    )
    pieces = table.iloc[rows].set_axis(as_labels(labels))
    pieces = pieces.drop(columns=[name for name in pieces if str(name).lower() in LENGTH_NAMES])
    return pieces, shapely.get_geometry(shapes[rows], part)


def _junction_places(nodes: pd.DataFrame, labels: pd.Index, crs: str | None) -> tuple[np.ndarray, str | None]:
    """(junctions, 2) coordinates in `crs`, or in their own CRS if that is None; and the CRS."""
    column = find_column(nodes.columns, ("node", "id", "name") if nodes.index.name is None else ("node",))
    known = as_labels(nodes.index if column is None else nodes[column])
    points = read_points(nodes)
    if points is None or known.has_duplicates:
        raise InputError("nodes needs one row for each junction, with longitude and latitude, x and y, or geometry.")
    rows = known.get_indexer(labels)
    lacking = (rows < 0) | ~np.isfinite(points[0][rows]).all(axis=1)
    if lacking.any():
        raise InputError(f"nodes has no coordinates for the junctions {listing(labels[lacking])}: add them.")
    return reproject(points[0][rows], points[1], crs), crs or points[1]


def _from_table(given: pd.DataFrame, nodes: pd.DataFrame | None, crs: str | None, tolerance: float | None) -> EdgeTable:
    table = _with_index_columns(given)
    end_columns = _end_columns(table)
    is_osm = end_columns == ["u", "v"] and ("osmid" in table or given.index.names == ["u", "v", "key"])
    table = table.set_axis(_edge_labels(table, is_osm).rename("edge"))
    column = geometry_column(table)
    shapes = None if column is None else read_shapes(table[column])
    unwanted = [column, find_column(table.columns, EDGE_NAMES)]
    table = pd.DataFrame(table.drop(columns=[name for name in unwanted if name is not None]))
    if shapes is not None:
        count = len(table)
        table, shapes = _single_lines(table, shapes)
        end_columns = end_columns if len(table) == count else []
    if end_columns:
        return _with_named_ends(table, end_columns, shapes, nodes, crs, is_osm)
    if shapes is None:
        raise InputError(
            f"The edge table needs columns called source and target, or lines: it has {listing(table.columns, 12)}."
        )
    blank = pd.isna(shapes)
    if blank.all():
        raise InputError("No edge has a line: give their geometry, or columns called source and target.")
    if blank.any():
        note(f"Left out for having no geometry: {counted(blank.sum(), 'edge')} ({listing(table.index[blank], 3)}).")
    lines = Lines.from_shapely(shapes[~blank], crs)
    if tolerance is None:
        tolerance = JOIN_TOLERANCE * float(np.median(lines.lengths))
    ends, joints = find_junctions(lines, tolerance)
    count = max(ends.max(), joints.nodes.max(initial=0)) + 1
    return EdgeTable(table[~blank], pd.RangeIndex(count), ends, joints, lines, True)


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
        if blank.any() and lines is None:
            raise InputError(
                f"The edge {listing(table.index[blank][:1])} has no line: give it one, or the junctions' places as "
                "nodes=, or drop the geometry column."
            )
        if blank.any() and lines is not None:
            shapes[blank] = lines.take(np.flatnonzero(blank)).to_shapely()
        lines = oriented(Lines.from_shapely(shapes, crs), ends, places)
    return EdgeTable(table.drop(columns=columns), labels, ends, Joints.none(), lines, directed)
