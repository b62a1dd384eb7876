"""A vector autoregression whose innovations have a volatility that changes with time.

    z[t] = B[0] z[t-1] + ... + B[p-1] z[t-p] + s[t] e[t],    e[t] ~ N(0, covariance)

A history may consist of several spans, which are independent. The first row of a span is N(0, start). Where a lag
reaches back before the span, it takes that first row. A row's depth is the number of its lags that lie in the span.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

LARGEST_ROOT = 0.9995  # the largest modulus of a characteristic root: nearly a random walk, but never explosive
_POWER_STEPS = 300  # of the power method that finds it; the growth over the second half is its estimate
# To keep long forecasts cheap, the directions of the state whose variance has died out are dropped now and then.
_PRUNE_EVERY = 24  # steps
_NEGLIGIBLE = 1e-7  # a variance, over that of the smallest innovation


@dataclass(frozen=True)
class Autoregression:
    """The parameters of the process.

    Attributes:
        lags: (order, nodes, nodes); `lags[k][i, j]` is the effect on node i of node j, k + 1 steps earlier.
        covariance: (nodes, nodes), of the innovations at a volatility of 1.
        start: (nodes, nodes), the covariance of the first row of a span.
    """

    lags: np.ndarray
    covariance: np.ndarray
    start: np.ndarray

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.lags)

    def operator(self, depth: int) -> np.ndarray:
        """The map from a row and the `depth` rows before it, oldest first, to that row's innovation.

        Args:
            depth: how many earlier rows the span has, at most the order.

        Returns:
            ((depth + 1) * nodes, nodes), to multiply the flattened rows from the right.
        """
        blocks = [np.eye(len(self.start))] + [-lag.T for lag in self.lags[:depth]]
        if depth:
            blocks[-1] = -self.lags[depth - 1 :].sum(axis=0).T
        return np.concatenate(blocks[::-1])

    def whitener(self, depth: int) -> np.ndarray:
        """The lower triangular (nodes, nodes) W for which W e is white, at a row with `depth` rows before it."""
        root = cholesky(self.covariance if depth else self.start, lower=True)
        return solve_triangular(root, np.eye(len(root)), lower=True)

    def continued(self, state: np.ndarray) -> Iterator[np.ndarray]:
        """Run the dynamics without innovations, for as long as the caller asks.

        Args:
            state: (paths, order, nodes), the last rows of each path, oldest first.

        Yields:
            (paths, nodes), one step after another.
        """
        transition = self.transition()
        flat = state.reshape(len(state), -1)
        while True:
            row = flat @ transition
            flat = np.concatenate([flat[:, row.shape[1] :], row], axis=1)
            yield row

    def transition(self) -> np.ndarray:
        """The (order * nodes, nodes) map from the last rows, flattened and oldest first, to the next row's mean."""
        return -self.operator(self.order)[: -len(self.start)]

    def forecast_variance(self, steps: int, state_root: np.ndarray | None = None) -> np.ndarray:
        """The variance of each of the next rows, at a volatility of 1.

        Args:
            steps: how many rows.
            state_root: (rank, order, nodes), a root of the covariance of the last rows; None if they are known.

        Returns:
            (steps, nodes).
        """
        nodes = len(self.start)
        impulse = np.zeros((nodes, self.order, nodes))
        impulse[:, -1] = cholesky(self.covariance)
        variance = np.diag(self.covariance) + np.zeros((steps, nodes))
        variance[1:] += np.cumsum(self._squared_responses(impulse, steps - 1), axis=0)
        if state_root is not None:
            variance += self._squared_responses(state_root, steps)
        return variance

    def _squared_responses(self, root: np.ndarray, steps: int) -> np.ndarray:
        """(steps, nodes): the variance that a (rank, order, nodes) root of the last rows' covariance passes on."""
        nodes = len(self.start)
        transition = self.transition()
        state = root.reshape(len(root), len(transition))
        squares = np.zeros((steps, nodes))
        for step in range(steps):
            row = state @ transition
            state = np.concatenate([state[:, nodes:], row], axis=1)
            squares[step] = np.square(row).sum(axis=0)
            if step % _PRUNE_EVERY == _PRUNE_EVERY - 1 and len(state):
                energy, directions = np.linalg.eigh(state @ state.T)
                state = directions[:, energy > _NEGLIGIBLE * np.diag(self.covariance).min()].T @ state
        return squares

    def simulate(self, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Continue paths at a volatility of 1.

        Args:
            state: (paths, order, nodes), the last rows of each path, oldest first.
            noise: (paths, steps, nodes), standard normal.

        Returns:
            (paths, steps, nodes).
        """
        transition = self.transition()
        paths = np.concatenate([state, noise @ cholesky(self.covariance)], axis=1)
        for step in range(noise.shape[1]):
            before = paths[:, step : step + self.order]
            paths[:, step + self.order] += before.reshape(len(paths), -1) @ transition
        return paths[:, self.order :]


def stabilised(lags: np.ndarray) -> np.ndarray:
    """The (order, nodes, nodes) lags, with all roots scaled down if the largest exceeds `LARGEST_ROOT`."""
    order, nodes, _ = lags.shape
    transition = np.concatenate(lags[::-1], axis=1)
    state = np.random.default_rng(0).standard_normal(order * nodes)
    growth = np.empty(_POWER_STEPS)
    for step in range(_POWER_STEPS):
        state = np.concatenate([state[nodes:], transition @ state])
        growth[step] = np.linalg.norm(state)
        if growth[step] == 0:
            return lags
        state /= growth[step]
    root = np.exp(np.log(growth[_POWER_STEPS // 2 :]).mean())
    factor = min(1.0, LARGEST_ROOT / root)
    return lags * factor ** np.arange(1, order + 1)[:, None, None]


def depths(first: np.ndarray, order: int) -> np.ndarray:
    """How many earlier rows of its span each row depends on, given the (times,) mask of the spans' first rows."""
    rows = np.arange(len(first))
    return np.minimum(rows - np.maximum.accumulate(np.where(first, rows, 0)), order)
