"""Nodes that were never read: kriging over the graph from the completed table, one time after another.

The covariance is the power of the graph's correlation, and the nugget, under which the read nodes best predict one
another. Its errors include those of an unknown level and scale.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from gpgraph.models.histories import prior
from gpgraph.models.histories.network import Cells

_NEIGHBOURS = 12  # the nearest read nodes, from which each node is kriged
_NUGGETS = (0.003, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9)  # shares of the variance that no neighbour explains
_DESCRIBED = 3  # neighbours that the non-linear term sees one by one


@dataclass(frozen=True, eq=False)
class Interpolation:
    """How each node of the graph follows from read nodes other than itself.

    Attributes:
        neighbours: (all nodes, neighbours), columns of the history, the closest first.
        weights: the same shape, on the neighbours' differences from the mean of their row.
        edges: the same shape, the weights of the edges to them, which sum to 1, or to 0 if there is none.
        std: (all nodes,), of the error.
        power: of the graph's correlation.
        nugget: the share of the variance that is each node's own.
    """

    neighbours: np.ndarray
    weights: np.ndarray
    edges: np.ndarray
    std: np.ndarray
    power: int
    nugget: float

    def describe(self, table: np.ndarray, row: np.ndarray, node: np.ndarray, own: np.ndarray | None = None) -> Cells:
        """Predict cells from the rest of their rows.

        Args:
            table: (times, read nodes), complete, on a scale that all nodes share.
            row: (cells,).
            node: (cells,), positions in the graph.
            own: (cells,), the columns of those nodes, if they are read ones that are to be left out.

        Returns:
            The predictions, and their description.
        """
        count = table.shape[1]
        row_mean = table.mean(axis=1)[row]
        if own is not None:
            row_mean = (count * row_mean - table[row, own]) / (count - 1)
        around = table[row[:, None], self.neighbours[node]] - row_mean[:, None]
        weights = self.weights[node]
        mean = row_mean + np.sum(weights * around, axis=1)
        # Saved networks take these inputs by position, so none may be added, removed or reordered.
        near = around[:, : _NEIGHBOURS // 2]
        differences = [
            np.zeros(len(row)),
            np.sum(self.edges[node] * around, axis=1),
            np.median(near, axis=1),
            np.median(around, axis=1),
            near.min(axis=1),
            near.max(axis=1),
            *around.T[np.arange(_DESCRIBED) % around.shape[1]],
            np.median(table, axis=1)[row] - row_mean,
        ]
        features = [
            row_mean,
            mean,
            np.log(near.std(axis=1) + 0.02),
            np.log(table.std(axis=1)[row] + 0.02),
            np.log(self.std[node]),
            weights.sum(axis=1),
            weights[:, 0],
        ]
        alternatives = [row_mean + difference for difference in differences]
        return Cells.of(mean, self.std[node], features, alternatives, np.zeros(len(row), int))

    def linear_prediction(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The linear part of the prediction at `nodes`, from (..., read nodes) values: (..., len(nodes))."""
        row_mean = values.mean(axis=-1, keepdims=True)
        predicted = row_mean * (1 - self.weights[nodes].sum(axis=1))
        for neighbour, weight in zip(self.neighbours[nodes].T, self.weights[nodes].T, strict=True):
            predicted += weight * values[..., neighbour]
        return predicted

    def error_root(self, correlation: np.ndarray, read: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """A Cholesky factor of the correlation between the errors at unread `nodes`, given the graph's."""
        covariance = _covariance(correlation, self.power, self.nugget) + self.nugget * np.eye(len(correlation))
        rows = np.repeat(np.arange(len(nodes)), self.weights.shape[1] + 1)
        columns = np.column_stack([nodes, read[self.neighbours[nodes]]]).ravel()
        entries = np.column_stack([np.ones(len(nodes)), -self.weights[nodes]]).ravel()
        contrast = sp.csr_array((entries, (rows, columns)), shape=(len(nodes), len(correlation)))
        errors = contrast @ (contrast @ covariance).T
        scale = np.sqrt(np.diag(errors))
        return np.linalg.cholesky(errors / np.outer(scale, scale))


def _covariance(correlation: np.ndarray, power: int, nugget: float) -> np.ndarray:
    return (1 - nugget) * correlation**power


def fit_interpolation(
    table: np.ndarray, correlation: np.ndarray, adjacency: sp.csr_array, read: np.ndarray
) -> Interpolation:
    """Choose the covariance by leaving out each read node in turn.

    Args:
        table: (times, read nodes), complete, on a scale that all nodes share, of variance 1.
        correlation: (all nodes, all nodes), from the graph.
        adjacency: the graph's weights.
        read: the position in the graph of each column.

    Returns:
        The interpolation.
    """
    count = len(read)
    closeness = correlation[:, read]
    closeness[read, np.arange(count)] = -1.0
    neighbours = prior.nearest(closeness, max(min(_NEIGHBOURS, count - 1), 1))
    sources = read[neighbours]
    among = correlation[sources[:, :, None], sources[:, None, :]]
    cross = np.take_along_axis(correlation, sources, axis=1)
    edges = adjacency[np.arange(len(sources))[:, None], sources].toarray()
    edges = edges / np.maximum(edges.sum(axis=1, keepdims=True), 1e-300)

    def kriging(power: int, nugget: float, nodes: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        gram = _covariance(among[nodes], power, nugget) + nugget * np.eye(among.shape[1])
        covariance = _covariance(cross[nodes], power, nugget)
        weights = np.linalg.solve(gram, covariance[..., None])[..., 0]
        return weights, 1 - np.sum(weights * covariance, axis=1)

    def left_out_errors(power: int, nugget: float) -> tuple[float, float]:
        """Twice the mean negative log likelihood of the errors at read nodes, less a constant; and their scale."""
        weights, variance = kriging(power, nugget, read)
        squares = np.mean((table - row_mean - np.sum(weights * around, axis=2)) ** 2, axis=0) + 1e-12
        size = np.mean(squares / variance)
        return np.mean(np.log(size * variance)), size

    if count > 2:
        row_mean = (table.sum(axis=1, keepdims=True) - table) / (count - 1)
        around = table[:, neighbours[read]] - row_mean[..., None]
        power, nugget = min(product(prior.POWERS[1:], _NUGGETS), key=lambda pair: left_out_errors(*pair)[0])
        size = left_out_errors(power, nugget)[1]
    else:
        # One or two read nodes cannot show how nodes differ. Errors then get twice the readings' own spread.
        power = 1
        nugget = 0.5
        size = 4.0
    weights, variance = kriging(power, nugget, slice(None))
    return Interpolation(neighbours, weights, edges, np.sqrt(size * variance), power, nugget)
