"""The ways to name a place on a `MetricGraph`, all turned into an edge's number and a fraction."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.graphs.metric_sources import EDGE_NAMES, END_NAMES
from gpgraph.graphs.place_columns import DEGREE_NAMES, find_pair, geometry_column, read_points
from gpgraph.graphs.sources import as_labels, as_numbers, find_column

if TYPE_CHECKING:
    from gpgraph.graphs.metric import MetricGraph

MIDDLE = 0.5
ROUNDING = 1e-9  # a computed fraction may overshoot 0 or 1 by this much
_DISTANCE_NAMES = ("distance", "offset", "chainage", "milepost", "position")  # along an edge


class Places(NamedTuple):
    """Places on a network.

    Attributes:
        edges: (n,) edge numbers.
        fractions: (n,) how far each place is from its edge's source, from 0 to 1.
        others: (n, columns) what else the table of places held, such as covariates.
    """

    edges: np.ndarray
    fractions: np.ndarray
    others: pd.DataFrame


def locate(network: "MetricGraph", X: object) -> Places:
    """See `MetricGraph.locate`."""
    if X is None:
        count = network.num_edges
        return Places(np.arange(count), np.full(count, MIDDLE), pd.DataFrame(index=pd.RangeIndex(count)))
    table = _as_table(network, X)
    edge = find_column(table.columns, EDGE_NAMES)
    ends = find_pair(table, END_NAMES)
    node = find_column(table.columns, ("node", "junction"))
    fraction = find_column(table.columns, ("fraction",))
    key = find_column(table.columns, ("key",)) if ends else None
    # Columns that say where a row is are never covariates, even if another such column decides the place.
    used = [edge, *ends, key, node, fraction, geometry_column(table), *find_pair(table, DEGREE_NAMES)]
    if edge is not None:
        edges, backwards = _by_label(network, as_labels(table[edge]))
        fractions = _fractions(table, fraction, backwards)
        used.append(None if fraction is None else "distance")  # as `snap` returns it
    elif ends:
        edges, backwards = _by_ends(network, table[ends[0]], table[ends[1]], None if key is None else table[key])
        fractions = _fractions(table, fraction, backwards)
    elif node is not None:
        edges, fractions = _by_junction(network, as_labels(table[node]))
    else:
        points = read_points(table)
        if points is None or fraction is not None:
            raise InputError(
                "Places on a network need the columns edge and fraction, u and v, node, or coordinates: "
                f"the table has {listing(table.columns, 12) or 'none'}."
            )
        snapped = network.snap(table)
        edges = _by_label(network, as_labels(snapped["edge"]))[0]
        fractions = snapped["fraction"].to_numpy()
        used += points.columns
    return Places(edges, fractions, pd.DataFrame(table[[name for name in table.columns if name not in used]]))


def _as_table(network: "MetricGraph", X: object) -> pd.DataFrame:
    """Places in any accepted form, as a table whose columns name them."""
    if isinstance(X, pd.Series) and hasattr(X, "crs"):
        return X.to_frame("geometry")
    if isinstance(X, pd.MultiIndex) and "fraction" in X.names:
        return X.to_frame(index=False)
    if isinstance(X, pd.DataFrame):
        known = {*EDGE_NAMES, "fraction", "node", "u", "v", "key"}
        levels = [name for name in X.index.names if name in known and name not in X.columns]
        return X.reset_index(levels) if levels else X
    is_single = isinstance(X, str | bytes) or not np.iterable(X) or (isinstance(X, tuple) and X in network.edges)
    labels = as_labels([X] if is_single else X)
    are_pairs = len(labels) > 0 and all(isinstance(item, tuple | list) and len(item) == 2 for item in labels)
    # A pair is (edge, fraction), unless the edges' own labels are pairs such as (u, v).
    edges_are_pairs = isinstance(network.edges[0], tuple) and len(network.edges[0]) == 2
    if are_pairs and (not edges_are_pairs or isinstance(labels[0][0], tuple)):
        return pd.DataFrame({"edge": as_labels([item[0] for item in labels]), "fraction": [item[1] for item in labels]})
    return pd.DataFrame({"edge": labels})


def _fractions(table: pd.DataFrame, column: Hashable | None, backwards: np.ndarray) -> np.ndarray:
    """(rows,) fractions from each edge's source. The table measures from the target where `backwards` is True."""
    if column is None:
        warn_of_unused_distance(table.columns)
        return np.full(len(table), MIDDLE)
    fractions = as_numbers(table[column])
    bad = ~((fractions >= -ROUNDING) & (fractions <= 1 + ROUNDING))
    if bad.any():
        raise InputError(
            f"Row {listing(table.index[bad][:1])} has the fraction {listing(table[column][bad][:1])}: a fraction runs "
            "from 0 at the edge's source to 1 at its target, so divide a distance by the edge's length."
        )
    return np.where(backwards, 1 - fractions, fractions).clip(0, 1)


def warn_of_unused_distance(columns: pd.Index) -> None:
    """For a table of edges with no `fraction`. A distance cannot replace one, as its unit and origin are unknown."""
    distance = find_column(columns, _DISTANCE_NAMES)
    if distance is not None:
        warnings.warn(
            f"Every place is taken to be at the middle of its edge. If {distance!r} says how far along the edge it is, "
            "divide it by the edge's length and call it 'fraction'; otherwise add a 'fraction' of 0.5.",
            GPGraphWarning,
            stacklevel=4,
        )


def _all_labels(network: "MetricGraph") -> tuple[pd.Index, np.ndarray]:
    """The edges' labels, then those of the dropped directions of two-way streets; and the edge number of each."""
    labels = as_labels([*network.edges, *network.opposites.index]) if len(network.opposites) else network.edges
    return labels, np.append(np.arange(network.num_edges), network.opposites.to_numpy(dtype=np.int64))


def _by_label(network: "MetricGraph", wanted: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Edge numbers, and whether each label names its edge from the target to the source."""
    labels, numbers = _all_labels(network)
    found = labels.get_indexer(wanted)
    backwards = found >= network.num_edges
    unknown = np.flatnonzero(found < 0)
    if unknown.size and isinstance(labels[0], tuple):
        # An undirected graph may name the edge (u, v) as (v, u).
        turned = [(item[1], item[0], *item[2:]) if isinstance(item, tuple) else None for item in wanted[unknown]]
        found[unknown] = labels.get_indexer(as_labels(turned))
        backwards[unknown] = found[unknown] < network.num_edges
        # A CSV file holds a tuple as its text.
        unknown = np.flatnonzero(found < 0)
        found[unknown] = pd.Index([str(label) for label in labels]).get_indexer(wanted[unknown])
        backwards[unknown] = found[unknown] >= network.num_edges
    if (found < 0).any():
        raise InputError(
            f"Not an edge of the network: {listing(wanted[found < 0].unique())}. Its edges have labels like "
            f"{listing(network.edges, 3)}; junctions go in a column called node."
        )
    return numbers[found], backwards


def _junction_numbers(network: "MetricGraph", wanted: pd.Index) -> np.ndarray:
    found = network.nodes.get_indexer(wanted)
    if (found < 0).any():
        raise InputError(
            f"Not a junction of the network: {listing(wanted[found < 0].unique())}. "
            f"Its junctions have labels like {listing(network.nodes, 3)}."
        )
    return found


def _by_ends(
    network: "MetricGraph", u: pd.Series, v: pd.Series, key: pd.Series | None
) -> tuple[np.ndarray, np.ndarray]:
    """Edge numbers, and whether `u` is each edge's target. An edge listed from u to v is preferred to one from v."""
    first = _junction_numbers(network, as_labels(u))
    second = _junction_numbers(network, as_labels(v))
    if key is not None and isinstance(network.edges[0], tuple) and len(network.edges[0]) == 3:
        return _by_label(network, as_labels(list(zip(u.tolist(), v.tolist(), key.tolist(), strict=True))))
    numbers = _all_labels(network)[1]
    ends = network.ends[numbers]
    ends[network.num_edges :] = ends[network.num_edges :, ::-1]
    listed = pd.DataFrame({"u": ends[:, 0], "v": ends[:, 1], "edge": numbers}).drop_duplicates()
    by_pair = listed.groupby(["u", "v"]).edge.agg(["first", "size"])
    forward = by_pair.reindex(pd.MultiIndex.from_arrays([first, second]), fill_value=0)
    backward = by_pair.reindex(pd.MultiIndex.from_arrays([second, first]), fill_value=0)
    edges, counts = np.where(forward[["size"]] > 0, forward, backward).T
    if (counts != 1).any():
        row = int(np.argmax(counts != 1))
        pair = f"{listing([u.iloc[row]])} and {listing([v.iloc[row]])}"
        if counts[row] == 0:
            raise InputError(f"No edge joins {pair}: name the two ends of one edge.")
        raise InputError(f"Several edges join {pair}: say which, with a column called edge (or key, for OSMnx).")
    return edges, network.ends[edges, 0] != first


def _by_junction(network: "MetricGraph", wanted: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Each junction as a place on the first edge that meets it."""
    meetings = network.joints.with_ends(network.ends)
    junctions, first_meetings = np.unique(meetings.nodes, return_index=True)
    rows = first_meetings[np.searchsorted(junctions, _junction_numbers(network, wanted))]
    return meetings.edges[rows], meetings.fractions[rows]
