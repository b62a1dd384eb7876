"""Every accepted description of a graph, turned into labels and a matrix of directed weights."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from gpgraph.errors import GPGraphWarning, InputError, counted, listing
from gpgraph.graphs.areas import POLYGONS, holds, neighbouring_areas
from gpgraph.graphs.ends import Pair, likely_ends, named_ends
from gpgraph.graphs.weights import count_components, from_distances, from_edges

if TYPE_CHECKING:
    import networkx as nx
    from geopandas import GeoSeries


def to_numpy(values: Any) -> np.ndarray:
    """A tensor, a pandas object or a sequence as an array, which may share its memory. A masked entry becomes NaN."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return values.detach().cpu().numpy() if hasattr(values, "detach") else np.asarray(values)


def as_numbers(values: object) -> np.ndarray:
    """A float64 copy of a vector, with NaN for whatever is no number."""
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan, copy=True)


def as_labels(labels: Any) -> pd.Index:
    """A flat Index of any hashable labels; tuples stay whole."""
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    if isinstance(labels, pd.Index | pd.Series):
        return pd.Index(labels, tupleize_cols=False)
    if hasattr(labels, "ndim"):
        array = np.atleast_1d(to_numpy(labels))
        if array.ndim == 1 or array.shape[1:] == (1,):
            return pd.Index(array.ravel(), tupleize_cols=False)
        labels = map(tuple, array.tolist())
    return pd.Index(list(labels), tupleize_cols=False)


@dataclass(frozen=True)
class _Edges:
    """A source's nodes, and for each edge the positions of its ends and its weight or distance, if it has one."""

    labels: pd.Index
    rows: np.ndarray
    cols: np.ndarray
    values: ArrayLike | None = None
    mutual: bool = False  # the source says that every edge runs both ways
    directed: bool = False  # the source says that it is directed


def convert(
    source: object, nodes: object, weight: Hashable, distance: Hashable, contiguity: str
) -> tuple[pd.Index, scipy.sparse.csr_array, bool]:
    """Whatever `Graph` takes, as a matrix. The arguments are those of `Graph`.

    Returns:
        The n labels, the (n, n) weights from row to column, and whether the source says that it is directed.
    """
    labels = None if nodes is None else _distinct(as_labels(nodes).copy(deep=True), "nodes")
    if distance is not None and weight not in (None, "weight"):
        raise InputError("Give weight= or distance=, not both.")
    edges = _edges_of(source, labels, weight, distance, contiguity)
    if distance is None:
        matrix = from_edges(edges.labels, edges.rows, edges.cols, edges.values)
        _warn_if_split(matrix, edges)
    elif edges.values is None:
        raise InputError(f"The source has no distances called {distance!r}: leave out distance=.")
    else:
        matrix = from_distances(edges.labels, edges.rows, edges.cols, edges.values)
    if edges.mutual:
        adding = distance is None and edges.values is not None
        matrix = matrix + matrix.T if adding else matrix.maximum(matrix.T)
    return edges.labels, matrix, edges.directed


def _edges_of(source: object, labels: pd.Index | None, weight: Hashable, distance: Hashable, contiguity: str) -> _Edges:
    has_numbers = weight is not None or distance is not None
    if _is_instance(source, "gpgraph.graphs.metric", "MetricGraph"):
        raise InputError("Only GraphGPRegressor takes a MetricGraph: give this a Graph of junctions or areas.")
    if _is_instance(source, "networkx", "Graph"):
        return _reordered(_from_networkx(source, weight, distance), labels)
    if _is_instance(source, "libpysal.weights", "W") or _is_instance(source, "libpysal.graph", "Graph"):
        return _reordered(_from_libpysal(source, has_numbers), labels)
    if _is_instance(source, "geopandas", "GeoSeries") or _is_instance(source, "geopandas", "GeoDataFrame"):
        shapes = getattr(source, "geometry", None)
        if shapes is not None and holds(shapes, POLYGONS):
            return _reordered(_from_polygons(shapes, labels, contiguity), labels)
        if shapes is not None and not named_ends([*shapes.index.names, *getattr(source, "columns", ())]):
            raise InputError(
                "These shapes are not polygons, and have no columns source and target: use MetricGraph for lines, "
                "or knn_graph for points."
            )
    if isinstance(source, pd.DataFrame):
        return _reordered(_from_table(source, labels, weight, distance), labels)
    return _from_matrix(source, labels, has_numbers)


def _is_instance(source: object, module: str, name: str) -> bool:
    """`isinstance` that imports nothing. If the module has not been imported, `source` cannot be of its class."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))


def _distinct(labels: pd.Index, subject: str) -> pd.Index:
    if len(labels.unique()) < len(labels) or labels.hasnans:
        bad = labels[labels.duplicated() | labels.isna()]
        raise InputError(f"{subject} has repeated or missing labels ({listing(bad)}): give each node one label.")
    return labels


def _warn_if_split(matrix: scipy.sparse.csr_array, edges: _Edges) -> None:
    zeros = 0 if edges.values is None else int((as_numbers(edges.values) == 0).sum())
    if not zeros:
        return
    pieces = count_components(len(edges.labels), *matrix.nonzero())
    otherwise = count_components(len(edges.labels), edges.rows, edges.cols)
    if pieces > otherwise:
        warnings.warn(
            f"A weight of 0 joins nothing, so {counted(zeros, 'such edge')} leave the graph in {pieces:,} components "
            f"instead of {otherwise:,}: if the numbers are lengths, pass them as distance=.",
            GPGraphWarning,
            stacklevel=4,
        )


def _reordered(edges: _Edges, labels: pd.Index | None) -> _Edges:
    """The same edges among the caller's `labels`, if there are any."""
    if labels is None:
        return edges
    found = labels.get_indexer(edges.labels)
    if (found < 0).any():
        lacking = edges.labels[found < 0].unique()
        raise InputError(f"The graph has nodes that `nodes` lacks ({listing(lacking)}): add them.")
    return replace(edges, labels=labels, rows=found[edges.rows], cols=found[edges.cols])


def _from_polygons(shapes: GeoSeries, labels: pd.Index | None, contiguity: str) -> _Edges:
    own = _distinct(as_labels(shapes.index), "The index of the polygons")
    if labels is not None and len(labels) == len(own) and not own.isin(labels).all():
        own = labels  # they name the rows, as they would a matrix's
    return _Edges(own, *neighbouring_areas(shapes, own, contiguity), mutual=True)


def _from_networkx(graph: nx.Graph, weight: Hashable, distance: Hashable) -> _Edges:
    place = {node: k for k, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data=True))
    name = weight if distance is None else distance
    if name not in (None, "weight") and edges and not any(name in data for _, _, data in edges):
        raise InputError(f"No edge has the attribute {name!r}: name one that exists, or pass weight=None.")
    rows = np.array([place[source] for source, _, _ in edges], dtype=np.int64)
    cols = np.array([place[target] for _, target, _ in edges], dtype=np.int64)
    default = 1.0 if distance is None else np.nan
    values = [data.get(name, default) for _, _, data in edges]
    directed = graph.is_directed()
    return _Edges(as_labels(graph.nodes), rows, cols, values, mutual=not directed, directed=directed)


def _from_libpysal(source: Any, weighted: bool) -> _Edges:
    own = as_labels(source.id_order if hasattr(source, "id_order") else source.unique_ids)
    entries = scipy.sparse.coo_array(source.sparse)
    return _Edges(own, entries.row, entries.col, entries.data if weighted else None)


def find_column(columns: Iterable[Hashable], names: tuple[str, ...]) -> Hashable:
    """The column called by the earliest of `names`, in any case, or None."""
    spelled = {str(column).strip().lower(): column for column in reversed(list(columns))}
    return next((spelled[name] for name in names if name in spelled), None)


def _table_ends(table: pd.DataFrame, labels: pd.Index | None, values: Hashable) -> Pair:
    """The two columns that hold the ends. `values` is the column of weights or distances, or None."""
    columns = [name for name in table.columns if name != values]
    if len(columns) < 2:
        raise InputError("An edge table needs two columns of nodes: name them source and target.")
    named = {name for pair in named_ends(columns) for name in pair}
    columns = [name for k, name in enumerate(columns) if k < 2 or name in named or _could_be_ids(table[name])]
    known = pd.Index([], dtype=object) if labels is None else labels
    pairs = likely_ends(columns, lambda name, rows: table[name].iloc[:rows].astype(object), known)
    if len(pairs) > 1:
        raise InputError(
            f"The edges could join the columns {listing(pairs[0])} or {listing(pairs[1])}: "
            "name the right two source and target."
        )
    return pairs[0]


def _could_be_ids(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        return bool((column == column.round()).all())
    return pd.api.types.infer_dtype(column) in ("integer", "string", "categorical")


def _from_table(table: pd.DataFrame, labels: pd.Index | None, weight: Hashable, distance: Hashable) -> _Edges:
    if len(table) > 0 and table.index.equals(table.columns) and table.shape != (2, 2):
        raise InputError(
            "This DataFrame has the same labels on rows and columns, so it may be a matrix: pass "
            "Graph(frame.to_numpy(), nodes=frame.index), or name an edge table's columns source and target."
        )
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise InputError(f"The edge table has more than one column called {listing(repeated)}: rename one.")
    in_index = named_ends(table.index.names)
    if in_index and not {*in_index[0]} & {*table.columns}:  # as OSMnx and libpysal keep them
        table = table.assign(**{str(name): table.index.get_level_values(name) for name in in_index[0]})
    name = weight if distance is None else distance
    column = name if name is None or name in table else find_column(table, (str(name).lower(),))
    if column is None and (distance is not None or name not in (None, "weight")):
        raise InputError(f"The edge table has no column {name!r}: its columns are {listing(table.columns, 12)}.")
    ends = _table_ends(table, labels, column)
    unused = [each for each in table.select_dtypes("number") if each not in ends]
    if column is None and weight is not None and unused:
        warnings.warn(
            f"The edge table has no column 'weight', so the graph is unweighted and {listing(unused)} is ignored: "
            "name the column with weight= or distance=, or pass weight=None.",
            GPGraphWarning,
            stacklevel=5,
        )
    sides = [table[each] for each in ends]
    if sides[0].dtype != sides[1].dtype:  # concatenating would round large integers to floats
        sides = [side.astype(object) for side in sides]
    codes, seen = pd.factorize(pd.concat(sides, ignore_index=True))
    if (codes < 0).any():
        row = table.index[np.argmax(codes < 0) % len(table)]
        raise InputError(f"Row {listing([row])} of the edge table lacks a node: fill it in or drop the row.")
    seen = as_labels(np.asarray(seen) if isinstance(seen, pd.CategoricalIndex) else seen).infer_objects()
    return _Edges(seen, codes[: len(table)], codes[len(table) :], None if column is None else table[column])


def _from_matrix(source: Any, labels: pd.Index | None, weighted: bool) -> _Edges:
    if getattr(source, "layout", None) is not None and "sparse" in str(source.layout):
        coo = source.detach().cpu().to_sparse_coo().coalesce()
        source = scipy.sparse.coo_array((coo.values().numpy(), tuple(coo.indices().numpy())), shape=tuple(coo.shape))
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        raise InputError(f"{str(source)!r} is a path, not a graph: read it with gpgraph.read_graph.")
    elif not scipy.sparse.issparse(source):
        source = to_numpy(source)
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.dtype.kind not in "biuf":
        raise InputError(
            f"An adjacency matrix must be square and real, not {source.dtype} of shape {source.shape}: "
            "pass edges as a DataFrame, a networkx graph or through Graph.from_edge_index."
        )
    labels = pd.RangeIndex(source.shape[0]) if labels is None else labels
    if len(labels) != source.shape[0]:
        raise InputError(f"nodes has {len(labels)} labels for {source.shape[0]} rows: give one label per row.")
    entries = scipy.sparse.coo_array(source.astype(float))
    if not weighted:
        entries = from_edges(labels, entries.row, entries.col, entries.data).sign().tocoo()
    entries.eliminate_zeros()
    return _Edges(labels, entries.row, entries.col, entries.data)
