"""The parameters of an autoregression from completed tables, shrunk towards the graph.

Lags have a Minnesota prior (Litterman, 1986). A node's own lags are nearly free. Those of other nodes shrink towards
zero, and more so for long lags and distant nodes. The innovations' correlation is tapered by the graph, then shrunk
towards a graph correlation. The strength of each is chosen on held-out spans of time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from gpgraph.models.histories import prior
from gpgraph.models.histories.autoregression import Autoregression, depths, stabilised
from gpgraph.models.histories.folds import FOLDS
from gpgraph.models.histories.gaps import Series

_ONE_FOLD_CELLS = 12_000  # with so many cells, one held-out fold is enough to choose the shrinkage
_SOURCES = 24  # the nodes whose past may enter a node's equation, in a network of more than twice as many
_OWN_PENALTY = 20.0  # a prior worth this many rows shrinks a node's own first lag towards the network's common one
_ITERATIONS = 6  # of conjugate gradients, which start from the equation-by-equation solution
_LEAST_VARIANCE = 1e-6  # of an innovation, for sensors that never change
_LEAST_START_SHARE = 0.05  # the least weight of the graph's correlation in the covariance of a first row
# The values that are tried for each attribute of `Shrinkage`.
_PENALTIES = tuple(10.0 ** (k / 2) for k in range(13))
_SHARES = (0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
_TAPERS = (0.0, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Shrinkage:
    """How strongly the prior holds.

    Attributes:
        penalty: the prior precision of a near node's first lag, in rows.
        share: the weight of the graph's correlation against the data's.
        taper: the part of the data's correlation that fades with distance on the graph.
    """

    penalty: float = 100.0
    share: float = 0.1
    taper: float = 0.25


class Regression:
    """The regression of each row of some completed tables on the rows before it.

    Args:
        tables: (draws, times, nodes), the series with its gaps drawn.
        series: the readings.
        folds: (times,), the fold of each row.
        correlation: (nodes, nodes), from the graph.
        order: the number of lags.
    """

    def __init__(
        self, tables: np.ndarray, series: Series, folds: np.ndarray, correlation: np.ndarray, order: int
    ) -> None:
        depth = depths(series.first, order)
        rows = np.flatnonzero(depth > 0)
        nodes = tables.shape[2]
        earlier = rows[:, None] - np.minimum(np.arange(1, order + 1), depth[rows, None])
        self.order = order
        self.draws = len(tables)
        self.correlation = correlation
        self.levels = tables.reshape(-1, nodes)
        self.level_folds = np.tile(folds, self.draws)
        self.folds = np.tile(folds[rows], self.draws)
        volatility = np.tile(series.volatility[rows], self.draws)[:, None]
        self.inputs = tables[:, earlier].reshape(len(volatility), order * nodes) / volatility
        self.outputs = tables[:, rows].reshape(-1, nodes) / volatility
        self.grams = []
        self.crosses = []
        for fold in range(FOLDS):
            inputs = self.inputs[self.folds == fold]
            self.grams.append(inputs.T @ inputs / self.draws)
            self.crosses.append(inputs.T @ self.outputs[self.folds == fold] / self.draws)

    def estimate(self, shrinkage: Shrinkage, previous: Autoregression, without: int | None = None) -> Autoregression:
        """The parameters that the tables suggest.

        Args:
            shrinkage: the strength of the prior.
            previous: an earlier estimate, whose covariance weights the equations.
            without: a fold to leave out.

        Returns:
            A stable autoregression.
        """
        nodes = len(self.correlation)
        coefficients = self._coefficients(shrinkage.penalty, previous.covariance, without)
        lags = stabilised(coefficients.reshape(self.order, nodes, nodes).transpose(0, 2, 1))
        innovations = self._innovations(lags.transpose(0, 2, 1).reshape(-1, nodes), self.folds != without)
        covariance = Scatter(innovations, self.draws, self.correlation).shrunk(shrinkage)
        return Autoregression(np.ascontiguousarray(lags), covariance, self._start(shrinkage, without))

    def select(self, shrinkage: Shrinkage, previous: Autoregression) -> Shrinkage:
        """Move the shrinkage, one setting at a time, for as long as held-out folds become more likely."""
        few_cells = self.outputs.size < _ONE_FOLD_CELLS * self.draws
        held_out = [fold for fold in (range(FOLDS) if few_cells else [1]) if 0 < np.mean(self.folds == fold) < 1]
        if not held_out:
            return Shrinkage(_PENALTIES[-1], 1.0, 1.0)
        splits: dict[float, list[tuple[Scatter, Scatter]]] = {}

        def split(penalty: float, fold: int) -> tuple[Scatter, Scatter]:
            coefficients = self._coefficients(penalty, previous.covariance, fold)
            innovations = self._innovations(coefficients, slice(None))
            inside = self.folds == fold
            return (
                Scatter(innovations[~inside], self.draws, self.correlation),
                Scatter(innovations[inside], self.draws, self.correlation),
            )

        def loss(trial: Shrinkage) -> float:
            if trial.penalty not in splits:
                splits[trial.penalty] = [split(trial.penalty, fold) for fold in held_out]
            return sum(test.loss(train.shrunk(trial)) for train, test in splits[trial.penalty])

        share = _descend(_SHARES, shrinkage.share, lambda value: loss(replace(shrinkage, share=value)))
        taper = _descend(_TAPERS, shrinkage.taper, lambda value: loss(Shrinkage(shrinkage.penalty, share, value)))
        penalty = _descend(_PENALTIES, shrinkage.penalty, lambda value: loss(Shrinkage(value, share, taper)))
        return Shrinkage(penalty, share, taper)

    def _start(self, shrinkage: Shrinkage, without: int | None) -> np.ndarray:
        """The (nodes, nodes) covariance of a span's first row, from all the rows outside the fold `without`."""
        scatter = self._level_scatter
        if without is not None:
            scatter = Scatter(self.levels[self.level_folds != without], self.draws, self.correlation)
        return scatter.shrunk(replace(shrinkage, share=max(shrinkage.share, _LEAST_START_SHARE)))

    @cached_property
    def _level_scatter(self) -> "Scatter":
        return Scatter(self.levels, self.draws, self.correlation)

    def _innovations(self, coefficients: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return (self.outputs - self.inputs @ coefficients)[rows]

    @cached_property
    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the nodes that may drive it, itself first, and their closeness: (nodes, sources) each."""
        scatter = self._level_scatter
        partial = np.linalg.inv(scatter.shrunk(Shrinkage(share=0.2, taper=0.0)))
        partial = np.abs(partial) / np.sqrt(np.outer(np.diag(partial), np.diag(partial)))
        closeness = np.zeros(partial.shape)
        for evidence in (self.correlation**2, partial**2):
            others = evidence - np.diag(np.diag(evidence))
            closeness += others / np.maximum(others.max(axis=1, keepdims=True), 1e-12) / 2
        np.fill_diagonal(closeness, 2.0)
        sources = prior.nearest(closeness, _SOURCES if len(closeness) > 2 * _SOURCES else len(closeness))
        return sources, np.take_along_axis(closeness, sources, axis=1)

    def _coefficients(self, penalty: float, covariance: np.ndarray, without: int | None) -> np.ndarray:
        """(order * nodes, nodes), by penalised generalised least squares on each node's sources."""
        nodes = len(covariance)
        gram = sum(part for fold, part in enumerate(self.grams) if fold != without)
        cross = sum(part for fold, part in enumerate(self.crosses) if fold != without)
        assert isinstance(gram, np.ndarray) and isinstance(cross, np.ndarray)
        # Only the coefficients `[entries, equations]` are free. They are held as a (nodes, order * sources) array.
        sources, closeness = self._sources
        lag = np.repeat(np.arange(self.order), sources.shape[1])
        entries = np.tile(sources, self.order) + nodes * lag
        own = np.arange(self.order) * sources.shape[1]
        equations = np.arange(nodes)[:, None]
        blocks = gram[entries[:, :, None], entries[:, None, :]]

        # The prior's mean is zero, except that a node's own lags have those of the pooled autoregression.
        pooled_gram = blocks[:, own][:, :, own].sum(axis=0) + np.eye(self.order)
        centre = np.zeros(entries.shape)
        centre[:, own] = np.linalg.solve(pooled_gram, cross[entries[:, own], equations].sum(axis=0))
        ridge = penalty * (1 + lag) ** 2 / (np.tile(closeness, self.order) + 0.05)
        ridge[:, own] = _OWN_PENALTY * (1 + np.arange(self.order))

        # Solving each equation by itself gives both the start and the preconditioner.
        precision = cho_solve(cho_factor(covariance), np.eye(nodes))
        weight = np.diag(precision)[:, None]
        inverses = np.linalg.inv(blocks + (ridge / weight)[:, :, None] * np.eye(len(lag)))

        def as_matrix(values: np.ndarray) -> np.ndarray:
            full = np.zeros(cross.shape)
            full[entries, equations] = values
            return full

        def multiply(values: np.ndarray) -> np.ndarray:
            return (gram @ as_matrix(values) @ precision)[entries, equations] + ridge * values

        def precondition(values: np.ndarray) -> np.ndarray:
            return (inverses @ (values / weight)[..., None])[..., 0]

        separately = precondition(weight * cross[entries, equations] + ridge * centre)
        right_side = (cross @ precision)[entries, equations] + ridge * centre
        return as_matrix(_conjugate_gradients(multiply, precondition, right_side, separately))


class Scatter:
    """The second moments of some rows.

    Args:
        rows: (draws * count, nodes).
        draws: how many times each row was drawn.
        correlation: (nodes, nodes), from the graph.
    """

    def __init__(self, rows: np.ndarray, draws: int, correlation: np.ndarray) -> None:
        self.count = len(rows) / draws
        self.sums = rows.T @ rows / draws
        self.graph = correlation
        squares = np.diag(self.sums)
        pooled = (squares.mean() + 1e-3) / (self.count + 1e-3)
        self.scale = np.sqrt(np.maximum((squares + 2 * pooled) / (self.count + 2), _LEAST_VARIANCE))
        size = np.sqrt(np.maximum(squares, 1e-300))
        self.correlation = self.sums / np.outer(size, size)
        np.fill_diagonal(self.correlation, 1.0)

    @cached_property
    def target(self) -> np.ndarray:
        """The (nodes, nodes) graph correlation that is closest to the rows' own."""
        pairs = np.triu_indices(len(self.graph), 1)
        weights = prior.mixture_weights(self.graph[pairs], self.correlation[pairs], self.graph[pairs] + 0.02)
        target = prior.mixture(self.graph, weights * self.count / (self.count + 1))
        np.fill_diagonal(target, 1.0)
        return target

    @cached_property
    def common_factor(self) -> np.ndarray:
        """The (nodes, nodes) part of the correlation that the mean of all nodes explains. It is never tapered."""
        loadings = self.correlation.sum(axis=1)
        return np.outer(loadings, loadings) / max(loadings.sum(), 1e-6)

    def shrunk(self, shrinkage: Shrinkage) -> np.ndarray:
        """The (nodes, nodes) covariance."""
        kept = (1 - shrinkage.share) * (1 - shrinkage.taper * (1 - self.graph))
        common = self.common_factor
        correlation = kept * (self.correlation - common) + (1 - shrinkage.share) * common
        correlation += shrinkage.share * self.target
        return correlation * np.outer(self.scale, self.scale)

    def loss(self, covariance: np.ndarray) -> float:
        """Twice the negative log likelihood of the rows, up to a constant."""
        factor = cho_factor(covariance)
        return float(2 * self.count * np.log(np.diag(factor[0])).sum() + np.trace(cho_solve(factor, self.sums)))


def _descend(grid: tuple[float, ...], start: float, loss: Callable[[float], float]) -> float:
    """Walk along a grid from the point nearest to `start`, to a local minimum of the loss."""
    position = int(np.argmin(np.abs(np.array(grid) - start)))
    best = loss(grid[position])
    for direction in (1, -1):
        origin = position
        while 0 <= position + direction < len(grid):
            trial = loss(grid[position + direction])
            if trial >= best:
                break
            best = trial
            position += direction
        if position != origin:
            break
    return grid[position]


def _conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    right_side: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    size = start.size

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator((size, size), lambda flat: function(flat.reshape(start.shape)).ravel(), dtype=float)

    found = cg(operator(multiply), right_side.ravel(), start.ravel(), maxiter=_ITERATIONS, M=operator(precondition))[0]
    return found.reshape(start.shape)
