"""Where readings are taken and predictions are wanted."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph._typing import Nodes
from gpgraph.errors import InputError, listing
from gpgraph.graphs import Graph


@dataclass(frozen=True, eq=False)
class Points:
    """Places on a graph, as numbers.

    Attributes:
        coordinates: (points, 1) node numbers, which are a kernel's first input column.
        covariates: (points, encoded columns).
    """

    graph: Graph
    coordinates: np.ndarray
    covariates: np.ndarray

    @classmethod
    def at_nodes(cls, graph: Graph, rows: np.ndarray) -> "Points":
        """The nodes with these numbers, without covariates."""
        return cls(graph, rows[:, None], np.empty((len(rows), 0)))

    @property
    def rows(self) -> np.ndarray:
        """The number of each point's node."""
        return self.coordinates[:, 0].astype(np.int64)

    @property
    def labels(self) -> pd.Index:
        """What the user calls each point. Equal labels mean the same place."""
        return self.graph.nodes[self.rows]

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, part: np.ndarray | slice) -> "Points":
        return replace(self, coordinates=self.coordinates[part], covariates=self.covariates[part])

    def followed_by(self, others: "Points") -> "Points":
        coordinates = np.vstack([self.coordinates, others.coordinates])
        return replace(self, coordinates=coordinates, covariates=np.vstack([self.covariates, others.covariates]))


def locate(graph: Graph, X: Nodes) -> tuple[Points, pd.DataFrame]:
    """The points that `X` names, as yet without covariates, and the other columns of `X`."""
    if isinstance(X, pd.DataFrame):
        table = X.reset_index() if "node" not in X and X.index.name == "node" else X
        if table.columns.has_duplicates or "node" not in table:
            raise InputError(f"X needs one column called 'node', and no repeated columns; it has {listing(table, 12)}.")
        rows = graph.positions(table["node"])
        others = table.drop(columns="node").reset_index(drop=True)
    else:
        is_kernel_input = hasattr(X, "is_floating_point") and X.is_floating_point()  # type: ignore[union-attr]
        if is_kernel_input and not graph.nodes.equals(pd.RangeIndex(len(graph))):
            raise InputError("Estimators take node labels, not the tensor from graph.index: pass the labels.")
        rows = np.arange(len(graph)) if X is None else graph.positions(X)
        others = pd.DataFrame(index=range(len(rows)))
    if not len(rows):
        raise InputError("X has no rows: give at least one node.")
    return Points.at_nodes(graph, rows), others


def in_graph_order(graph: Graph, features: pd.DataFrame | np.ndarray) -> pd.DataFrame:
    """A copy of a table of covariates with a row for each node, in the order of `graph.nodes`."""
    if not isinstance(features, pd.DataFrame):
        if np.ndim(features) != 2 or len(features) != len(graph):
            raise InputError(f"features needs a row for each of the {len(graph):,} nodes: use a DataFrame by label.")
        return pd.DataFrame(np.array(features))
    table = features.set_index("node") if "node" in features else features
    if table.index.has_duplicates or table.columns.has_duplicates:
        repeated = [*table.index[table.index.duplicated()], *table.columns[table.columns.duplicated()]]
        raise InputError(f"features repeats {listing(repeated)}: give one row per node and one column per covariate.")
    found = table.index.get_indexer(graph.nodes)
    if (found < 0).any():
        raise InputError(
            f"features has no row for {listing(graph.nodes[found < 0])}: index it by node label, and give every node "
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
