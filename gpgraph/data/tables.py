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
    columns = graph.positions(Y.columns)
    given = Y.to_numpy()
    values = (
        given.astype(float)
        if given.dtype.kind in "biuf"
        else as_numbers(given.astype(object).ravel()).reshape(given.shape)
    )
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


def one_row(graph: Graph, row: "Mapping[Hashable, float] | Numbers", time: Hashable) -> np.ndarray:
    """The (all nodes,) readings of a Series, a dict by node, or an array."""
    if isinstance(row, Mapping):
        row = pd.Series(list(row.values()), as_labels(row), dtype=None if row else float)
    if isinstance(row, pd.Series):
        return readings(graph, pd.DataFrame(row.to_numpy()[None], as_labels([time]), row.index))[1][0]
    return readings(graph, to_numpy(row)[None])[1][0]
