"""An offset and a scale for every node of a table of readings."""

import numpy as np

from gpgraph.estimators.base import location_and_scale
from gpgraph.estimators.regressor import GraphGPRegressor
from gpgraph.graphs import Graph


def node_levels(graph: Graph, table: np.ndarray, per_node: bool) -> dict[str, np.ndarray]:
    """`offset`, `scale` and `offset_variance` for each column of a (times, all nodes) table with NaN gaps."""
    seen, n = ~np.isnan(table), len(graph)
    centre, pooled = location_and_scale(table[seen])
    levels = {"offset": np.full(n, centre), "scale": np.full(n, pooled), "offset_variance": np.zeros(n)}
    if not per_node:
        return levels
    known = seen.any(axis=0)
    values, seen = table[:, known], seen[:, known]
    counts, offset = seen.sum(axis=0), np.nanmean(values, axis=0)
    squares = np.nansum((values - offset) ** 2, axis=0)
    varied = squares > (1e-13 * offset) ** 2 * counts
    typical = np.median(squares[varied] / (counts[varied] - 1)) if varied.any() else pooled**2
    # A node with few readings, or a stuck one, says little about its own spread.
    scale = np.sqrt(
        np.where(varied & (counts >= 10), squares, squares + 3 * typical)
        / np.where(varied & (counts >= 10), counts, counts + 2)
    )
    for _ in range(20):  # a node that was only read in summer is not thereby a warm one
        common = np.nansum((values - offset) / scale, axis=1) / (seen.sum(axis=1) + 1)
        offset = np.nanmean(values - np.outer(common - common[seen.any(axis=1)].mean(), scale), axis=0)
    levels["offset"][known], levels["scale"][known] = offset, scale
    if not known.all():
        old, new, regressor = graph.nodes[known], graph.nodes[~known], GraphGPRegressor(graph, progress=False)
        mean, std = regressor.fit(old, offset).predict(new, return_std=True)
        # With one or two nodes, or equal offsets, the regression has nothing to set its scale by.
        levels["offset"][~known] = mean
        levels["offset_variance"][~known] = typical if len(offset) < 3 else np.minimum(std**2, 4 * offset.var())
        levels["scale"][~known] = np.exp(regressor.fit(old, np.log(scale)).predict(new))
    return levels
