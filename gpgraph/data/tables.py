"""Tables of times by nodes, as numbers."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from gpgraph._typing import Numbers
from gpgraph.errors import LARGEST, InputError, listing
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_labels, as_numbers, to_numpy


def readings(graph: Graph, Y: Numbers) -> tuple[pd.Index, np.ndarray]:
    """The time labels, and a (times, all nodes) copy of the readings with NaN where there is none."""
    if Y is None:
        raise InputError("The readings Y are None: check the order of the arguments.")
    if not isinstance(Y, pd.DataFrame):
        values = to_numpy(Y)
        if values.ndim != 2 or values.shape[1] != len(graph):
            raise InputError(
                f"An array of readings needs a column for each of the {len(graph)} nodes, not the shape "
                f"{values.shape}: use a DataFrame whose columns are node labels."
            )
        Y = pd.DataFrame(values, columns=graph.nodes)
    if Y.columns.has_duplicates:
        raise InputError(f"The readings repeat the nodes {listing(Y.columns[Y.columns.duplicated()])}: merge them.")
    try:
        columns = graph.positions(Y.columns)
    except InputError as error:
        raise InputError(f"{error}{_advice_on_layout(graph, Y)}") from None
    given = Y.to_numpy()
    if given.dtype.kind in "biuf":
        values = given.astype(float)
    else:
        values = as_numbers(given.astype(object).ravel()).reshape(given.shape)
    bad = ~(np.abs(values) < LARGEST) & pd.notna(given)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"The reading of node {listing([Y.columns[column]])} at time {Y.index[row]} is "
            f"{listing([Y.iat[row, column]])}: give a number below {LARGEST:g}, or NaN if it is missing."
        )
    table = np.full((len(Y), len(graph)), np.nan)
    table[:, columns] = values
    return as_labels(Y.index), table


def _advice_on_layout(graph: Graph, Y: pd.DataFrame) -> str:
    """For a table with columns that are not nodes: how to rearrange it, if it has one of the usual other layouts."""
    strays = Y.columns[graph.nodes.get_indexer(as_labels(Y.columns)) < 0]
    if len(strays) == len(Y.columns):
        of_nodes = [name for name, column in Y.items() if len(Y) and column.isin(graph.nodes).all()]
        if of_nodes and Y[of_nodes[-1]].duplicated().any():
            return f" If Y has a row per reading, pass Y.pivot(index=..., columns={of_nodes[-1]!r}, values=...)."
        if of_nodes:
            return f" If Y has a row per node, pass Y.set_index({of_nodes[-1]!r}).T."
        if len(Y) and Y.index.isin(graph.nodes).all():
            return " If Y has a row per node, pass Y.T."
    elif len(strays) == 1 and len(Y) > 1 and isinstance(Y.index, pd.RangeIndex):
        return f" If that column holds the times, pass Y.set_index({listing(strays)})."
    return ""


def one_row(graph: Graph, row: "Mapping[Hashable, float] | Numbers", time: Hashable) -> np.ndarray:
    """The (all nodes,) readings of a Series, a dict by node, or an array."""
    if isinstance(row, Mapping):
        row = pd.Series(list(row.values()), as_labels(row), dtype=None if row else float)
    if isinstance(row, pd.Series):
        return readings(graph, pd.DataFrame(row.to_numpy()[None], as_labels([time]), row.index))[1][0]
    return readings(graph, to_numpy(row)[None])[1][0]
