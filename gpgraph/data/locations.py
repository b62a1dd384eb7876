"""Where readings are taken and predictions are wanted."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpgraph._typing import GraphLike, Nodes
from gpgraph.errors import InputError, listing
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import as_labels

Domain: TypeAlias = Graph | MetricGraph


def as_domain(source: "GraphLike | MetricGraph") -> Domain:
    """A `MetricGraph` as it is, and anything else as a `Graph`."""
    return source if isinstance(source, MetricGraph) else as_graph(source)


@dataclass(frozen=True, eq=False)
class Points:
    """Places on a graph, as numbers.

    Attributes:
        graph: the graph or network that they are on.
        coordinates: (points, 1) node numbers, or on a `MetricGraph` (points, 2) edge numbers and fractions. They are a
            kernel's first input columns.
        covariates: (points, encoded columns).
    """

    graph: Domain
    coordinates: np.ndarray
    covariates: np.ndarray

    @classmethod
    def at_nodes(cls, graph: Graph, rows: np.ndarray) -> "Points":
        """The nodes with these numbers, without covariates."""
        return cls(graph, rows[:, None], np.empty((len(rows), 0)))

    @property
    def rows(self) -> np.ndarray:
        """The number of each point's node, or on a `MetricGraph` of its edge."""
        return self.coordinates[:, 0].astype(np.int64)

    @property
    def labels(self) -> pd.Index:
        """What the user calls each point. Equal labels mean the same place."""
        if isinstance(self.graph, Graph):
            return self.graph.nodes[self.rows]
        edges, edge_codes = np.unique(self.rows, return_inverse=True)
        fractions, fraction_codes = np.unique(self.coordinates[:, 1], return_inverse=True)
        levels = [self.graph.edges[edges], fractions]
        return pd.MultiIndex(levels, [edge_codes, fraction_codes], names=["edge", "fraction"], verify_integrity=False)

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, part: np.ndarray | slice) -> "Points":
        return replace(self, coordinates=self.coordinates[part], covariates=self.covariates[part])

    def followed_by(self, others: "Points") -> "Points":
        """These points and then the others, which have the same covariates."""
        coordinates = np.vstack([self.coordinates, others.coordinates])
        return replace(self, coordinates=coordinates, covariates=np.vstack([self.covariates, others.covariates]))


def locate(graph: Domain, X: Nodes) -> tuple[Points, pd.DataFrame]:
    """The points that `X` names, as yet without covariates, and the other columns of `X`."""
    if isinstance(X, pd.DataFrame) and X.columns.has_duplicates:
        raise InputError(f"X repeats the column {listing(X.columns[X.columns.duplicated()])}: keep one.")
    if isinstance(graph, MetricGraph):
        return _along_edges(graph, X)
    if isinstance(X, pd.DataFrame):
        table = X.reset_index() if "node" not in X and X.index.name == "node" else X
        if "node" not in table:
            raise InputError(
                f"X needs one column called 'node', and has {listing(table, 12)}: rename the column of labels, or if "
                "they are the index, pass X.rename_axis('node')."
            )
        rows = graph.positions(table["node"])
        others = table.drop(columns="node").reset_index(drop=True)
    else:
        is_kernel_input = hasattr(X, "is_floating_point") and X.is_floating_point()
        if is_kernel_input and not graph.nodes.equals(pd.RangeIndex(len(graph))):
            raise InputError("Estimators take node labels, not the tensor from graph.index: pass the labels.")
        rows = np.arange(len(graph)) if X is None else graph.positions(X)
        others = pd.DataFrame(index=range(len(rows)))
    if not len(rows):
        raise InputError("X has no rows: give at least one node.")
    return Points.at_nodes(graph, rows), others


def _along_edges(network: MetricGraph, X: Nodes) -> tuple[Points, pd.DataFrame]:
    if hasattr(X, "is_floating_point") and not network.edges.equals(pd.RangeIndex(len(network))):
        raise InputError("Estimators take places by label, not the tensor from network.index: pass the table.")
    edges, fractions, others = network.locate(X)
    if not len(edges):
        raise InputError("X has no rows: give at least one place.")
    points = Points(network, np.column_stack([edges, fractions]), np.empty((len(edges), 0)))
    return points, others.reset_index(drop=True)


def in_graph_order(graph: Domain, features: pd.DataFrame | np.ndarray) -> pd.DataFrame:
    """A copy of a table of covariates with a row for each node, or each edge of a `MetricGraph`, in their order."""
    labels = graph.nodes if isinstance(graph, Graph) else graph.edges
    noun = labels.name
    if not isinstance(features, pd.DataFrame):
        if np.ndim(features) != 2 or len(features) != len(graph):
            raise InputError(f"features needs a row for each of the {len(graph):,} {noun}s: use a DataFrame by label.")
        return pd.DataFrame(np.array(features))
    table = features.set_index(noun) if noun in features else features
    if table.index.has_duplicates or table.columns.has_duplicates:
        repeated = [*table.index[table.index.duplicated()], *table.columns[table.columns.duplicated()]]
        raise InputError(f"features repeats {listing(repeated)}: give one row per {noun} and one column per covariate.")
    found = as_labels(table.index).get_indexer(labels)
    if (found < 0).any():
        raise InputError(
            f"features has no row for {listing(labels[found < 0])}: index it by {noun} label, and give every {noun} "
            "a row, with NaN where a value is unknown."
        )
    return table.iloc[found].reset_index(drop=True)


def with_features(table: pd.DataFrame, features: pd.DataFrame | None, points: Points) -> pd.DataFrame:
    """The covariates that came with the points, followed by those of their nodes."""
    if features is None:
        return table
    repeated = table.columns.intersection(features.columns)
    if len(repeated):
        raise InputError(f"X and features both have the covariates {listing(repeated)}: pass only node labels as X.")
    return table.join(features.iloc[points.rows].reset_index(drop=True))
