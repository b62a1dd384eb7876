"""Every accepted description of a graph, turned into labels and a matrix of directed weights."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpgraph.errors import GPGraphWarning, InputError, listing

SOURCE_NAMES = ("source", "from", "src", "u", "origin", "start", "node1", "nodea", "id1", "tail")
TARGET_NAMES = ("target", "to", "dst", "v", "destination", "dest", "end", "node2", "nodeb", "id2", "head")


def to_numpy(values: Any) -> np.ndarray:
    """A masked entry becomes NaN."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return values.detach().cpu().numpy() if hasattr(values, "detach") else np.asarray(values)


def as_numbers(values: Any) -> np.ndarray:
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


def convert(source: Any, nodes: Any, weight: Any) -> tuple[pd.Index, sp.csr_array, bool]:
    """Labels, weights, and whether the source itself says that it is directed."""
    labels = None if nodes is None else as_labels(nodes).copy(deep=True)
    if labels is not None and (labels.has_duplicates or labels.hasnans):
        bad = labels[labels.duplicated() | labels.isna()]
        raise InputError(f"nodes has repeated or missing labels ({listing(bad)}): give each node one label.")
    networkx = sys.modules.get("networkx")
    if networkx is not None and isinstance(source, networkx.Graph):
        return *_from_networkx(source, labels, weight), source.is_directed()
    if isinstance(source, pd.DataFrame):
        if len(source) > 0 and source.index.equals(source.columns) and source.shape != (2, 2):
            raise InputError(
                "This DataFrame has the same labels on rows and columns, so it may be a matrix: pass "
                "Graph(frame.to_numpy(), nodes=frame.index), or name an edge table's columns source and target."
            )
        return *_from_table(source, labels, weight), False
    return *_from_matrix(source, labels, weight), False


def from_edges(labels: pd.Index, rows: np.ndarray, cols: np.ndarray, weights: Any) -> sp.csr_array:
    """Repeated pairs add their weights, or count once if `weights` is None. Self-loops are dropped."""
    values = np.ones(len(rows)) if weights is None else _checked_weights(labels, rows, cols, weights)
    keep = (rows != cols) & (values > 0)
    matrix = sp.csr_array((values[keep], (rows[keep], cols[keep])), shape=(len(labels), len(labels)))
    if weights is None:
        matrix.data[:] = 1.0
    return matrix


def _checked_weights(labels: pd.Index, rows: np.ndarray, cols: np.ndarray, weights: Any) -> np.ndarray:
    given = pd.Series(weights)
    if given.dtype.kind in "cmM":
        raise InputError(f"Edge weights must be real numbers, not {given.dtype}.")
    values = as_numbers(given)
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        k = bad[0]
        raise InputError(
            f"The edge ({listing([labels[rows[k]], labels[cols[k]]])}) has the weight {listing([given.iloc[k]])}: "
            "weights must be finite and not negative."
        )
    return values


def _locate(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    found = labels.get_indexer(wanted)
    if (found < 0).any():
        raise InputError(f"The graph has nodes that `nodes` lacks ({listing(wanted[found < 0].unique())}): add them.")
    return found


def _from_networkx(graph: Any, labels: pd.Index | None, weight: Any) -> tuple[pd.Index, sp.csr_array]:
    own = as_labels(graph.nodes)
    labels = own if labels is None else labels
    place = dict(zip(graph.nodes, _locate(labels, own), strict=True))
    edges = list(graph.edges(data=True))
    if weight not in (None, "weight") and edges and not any(weight in data for *_, data in edges):
        raise InputError(f"No edge has the attribute {weight!r}: name one that exists, or pass weight=None.")
    rows, cols = (np.array([place[edge[side]] for edge in edges], dtype=np.int64) for side in (0, 1))
    matrix = from_edges(labels, rows, cols, [data.get(weight, 1.0) for *_, data in edges])
    return labels, matrix if graph.is_directed() else matrix + matrix.T


def find_column(columns: Any, names: tuple[str, ...]) -> Any:
    """The column called by the earliest of `names`, in any case, or None."""
    spelled = {str(column).strip().lower(): column for column in reversed(list(columns))}
    return next((spelled[name] for name in names if name in spelled), None)


def _from_table(table: pd.DataFrame, labels: pd.Index | None, weight: Any) -> tuple[pd.Index, sp.csr_array]:
    column = weight if weight is None or weight in table else find_column(table, (str(weight).lower(),))
    if column is None and weight not in (None, "weight"):
        raise InputError(f"The edge table has no column {weight!r}: its columns are {listing(table.columns, 12)}.")
    ends = [find_column(table, SOURCE_NAMES), find_column(table, TARGET_NAMES)]
    if None in ends:
        ends = [name for name in table.columns if name != column][:2]
    if len(ends) < 2:
        raise InputError("An edge table needs two columns of nodes: name them source and target.")
    unused = [name for name in table.select_dtypes("number") if name not in ends]
    if column is None and weight is not None and unused:
        warnings.warn(
            f"The edge table has no column 'weight', so the graph is unweighted and {listing(unused)} is ignored: "
            "name the column with weight=, or pass weight=None.",
            GPGraphWarning,
            stacklevel=4,
        )
    sides = [table[name] for name in ends]
    if sides[0].dtype != sides[1].dtype:  # concatenating would round large integers to floats
        sides = [side.astype(object) for side in sides]
    codes, seen = pd.factorize(pd.concat(sides, ignore_index=True))
    if (codes < 0).any():
        row = table.index[np.argmax(codes < 0) % len(table)]
        raise InputError(f"Row {listing([row])} of the edge table lacks a node: fill it in or drop the row.")
    seen = as_labels(np.asarray(seen) if isinstance(seen, pd.CategoricalIndex) else seen).infer_objects()
    if labels is not None:
        codes = _locate(labels, seen)[codes]
    labels = seen if labels is None else labels
    weights = None if column is None else table[column]
    return labels, from_edges(labels, codes[: len(table)], codes[len(table) :], weights)


def _from_matrix(source: Any, labels: pd.Index | None, weight: Any) -> tuple[pd.Index, sp.csr_array]:
    if getattr(source, "layout", None) is not None and "sparse" in str(source.layout):
        coo = source.detach().cpu().to_sparse_coo().coalesce()
        source = sp.coo_array((coo.values().numpy(), tuple(coo.indices().numpy())), shape=tuple(coo.shape))
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        raise InputError(f"{str(source)!r} is a path, not a graph: read it with gpgraph.read_graph.")
    elif not sp.issparse(source):
        source = to_numpy(source)
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.dtype.kind not in "biuf":
        raise InputError(
            f"An adjacency matrix must be square and real, not {source.dtype} of shape {source.shape}: "
            "pass edges as a DataFrame, a networkx graph or through Graph.from_edge_index."
        )
    labels = pd.RangeIndex(source.shape[0]) if labels is None else labels
    if len(labels) != source.shape[0]:
        raise InputError(f"nodes has {len(labels)} labels for {source.shape[0]} rows: give one label per row.")
    coo = sp.coo_array(source.astype(float))
    matrix = from_edges(labels, coo.row, coo.col, coo.data)
    return labels, matrix.sign() if weight is None else matrix
