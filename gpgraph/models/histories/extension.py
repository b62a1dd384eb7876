"""From the read nodes to the rest of the graph: trends in covariates, kriging, its non-linear term, and draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.signal import lfilter

from gpgraph.graphs import Graph
from gpgraph.models.histories import prior
from gpgraph.models.histories.examples import examples
from gpgraph.models.histories.folds import FOLDS
from gpgraph.models.histories.network import MIDDLE, SCORES, Refinement, learn_refinement
from gpgraph.models.histories.unread import Interpolation, fit_interpolation
from gpgraph.models.histories.windows import mean_of_readings
from gpgraph.transforms import Affine, Transform, standardisation

_TRIAL_CELLS = 40_000  # the covariance is chosen, and the non-linear term learned, on about this many cells
_FEWEST_NODES = 24  # with fewer read nodes, there is no non-linear term
_WIDTH = 32  # hidden units per layer of its networks
_STEPS = 300  # the most steps of their training
_CHUNK = 100_000  # cells predicted at a time


@dataclass(frozen=True, eq=False)
class Extension:
    """Predicts unread nodes from transformed readings at the read ones.

    Attributes:
        read: the positions in the graph of the read nodes.
        unread: those of the others.
        trend: (all nodes,), the part of each level that the nodes' covariates explain.
        slopes: (covariates per cell,), their typical effect on transformed readings.
        scaling: standardises what is left.
        interpolation: of the standardised values.
        refinement: its non-linear term.
        coherence: (unread nodes,), the standard deviation of the neighbours' weighted sum, over what it would be if
            they were perfectly correlated.
        lasting: the share of the error's variance at a node that is constant over time.
        persistence: the autocorrelation of the rest of that error.
    """

    read: np.ndarray
    unread: np.ndarray
    trend: np.ndarray
    slopes: np.ndarray
    scaling: Affine
    interpolation: Interpolation
    refinement: Refinement
    coherence: np.ndarray
    lasting: float
    persistence: float

    def quantiles(self, median: np.ndarray, std: np.ndarray, per_cell: np.ndarray) -> np.ndarray:
        """The unread nodes' quantiles.

        Args:
            median: (times, read nodes), transformed.
            std: the same shape; 0 at readings.
            per_cell: (times, all nodes, covariates).

        Returns:
            (times, unread nodes, len(SCORES)), transformed.
        """
        offset = self.trend + per_cell @ self.slopes
        table = self.scaling.forward(median - offset[:, self.read])
        found = np.empty((len(table), len(self.unread), len(SCORES)))
        height = max(_CHUNK // len(self.unread), 1)
        for start in range(0, len(table), height):
            part = table[start : start + height]
            row, column = np.divmod(np.arange(len(part) * len(self.unread)), len(self.unread))
            own = self.refinement.quantiles(self.interpolation.describe(part, row, self.unread[column]))
            found[start : start + height] = self.scaling.inverse(own).reshape(len(part), -1, len(SCORES))
        middle = found[..., [MIDDLE]]
        distance = np.hypot(found - middle, self._inherited_std(std)[..., None] * SCORES)
        return middle + offset[:, self.unread, None] + np.sign(SCORES) * distance

    def scores(self, scores: np.ndarray, std: np.ndarray, graph: Graph, random: np.random.Generator) -> np.ndarray:
        """Joint draws of the unread nodes, each cell standardised.

        Args:
            scores: (draws, times, read nodes), standardised draws of the read nodes.
            std: (times, read nodes), as in `quantiles`.
            graph: the graph.
            random: the source of the nodes' own errors.

        Returns:
            (draws, times, unread nodes).
        """
        draws, times, _ = scores.shape
        root = self.interpolation.error_root(prior.graph_correlation(graph), self.read, self.unread)
        noise = random.standard_normal((draws, times + 1, len(self.unread))) @ root.T
        noise[:, 2:] *= np.sqrt(1 - self.persistence**2)
        changing = lfilter([1.0], [1.0, -self.persistence], noise[:, 1:], axis=1)
        own = np.sqrt(self.lasting) * noise[:, :1] + np.sqrt(1 - self.lasting) * changing
        own_std = self.interpolation.std[self.unread] * self.scaling.scale
        total = own_std * own + self.interpolation.linear_prediction(scores * std, self.unread)
        return total / np.hypot(own_std, self._inherited_std(std))

    def _inherited_std(self, std: np.ndarray) -> np.ndarray:
        """What the uncertainty of the read nodes adds at the unread ones."""
        return self.coherence * np.abs(self.interpolation.linear_prediction(std, self.unread))


@dataclass(frozen=True)
class Completed:
    """Some rows of a history with their gaps filled.

    Attributes:
        values: (times, read nodes), transformed.
        seen: the same shape, True at the readings.
        per_cell: (times, all nodes, covariates).
    """

    values: np.ndarray
    seen: np.ndarray
    per_cell: np.ndarray


def fit_extension(
    completed: Completed,
    graph: Graph,
    correlation: np.ndarray,
    read: np.ndarray,
    per_node: np.ndarray,
    slopes: np.ndarray,
    transform: Transform,
    nonlinear: bool,
    random: np.random.Generator,
) -> Extension:
    """Learn to predict unread nodes, by leaving out each read node in turn.

    Args:
        completed: the history.
        graph: the graph.
        correlation: (all nodes, all nodes), from the graph.
        read: the position in the graph of each column.
        per_node: (all nodes, covariates), standardised.
        slopes: as in `Extension`.
        transform: from readings to the scale of `completed`.
        nonlinear: whether to learn the non-linear term.
        random: the source of the trial cells.

    Returns:
        The extension.
    """
    count = len(read)
    offset = completed.per_cell[:, read] @ slopes
    trend = _trend(per_node, read, np.mean(completed.values - offset, axis=0))
    offset += trend[read]
    scaling = standardisation(completed.values - offset)
    table = scaling.forward(completed.values - offset)
    rows = np.flatnonzero(completed.seen.any(axis=1))
    rows = np.sort(random.permutation(rows)[: max(_TRIAL_CELLS // count, 20)])
    interpolation = fit_interpolation(table[rows], correlation, graph.adjacency, read)
    refinement = Refinement.none()
    lasting = 0.5
    persistence = 0.5
    if count > 2:
        row, column = np.nonzero(completed.seen[rows])
        row = rows[row]

        def as_readings(values: np.ndarray) -> np.ndarray:
            return transform.inverse(scaling.inverse(values) + offset[row, column])

        cells = interpolation.describe(table, row, read[column], column)
        fold = random.permutation(count)[column] % FOLDS
        left_out = examples(cells, table[row, column], fold, as_readings, transform.floor, random)
        steps = _STEPS if nonlinear and count >= _FEWEST_NODES else 0
        refinement = learn_refinement(left_out, _WIDTH, steps, 1, int(random.integers(2**32)))
        refinement = replace(refinement, widths=refinement.widths * _for_few_nodes(count - 1))
        errors = np.where(completed.seen, table - interpolation.linear_prediction(table, read), np.nan)
        lasting, persistence = _error_persistence(errors)
    unread = np.setdiff1d(np.arange(len(graph)), read)
    changes = table[rows] - table[rows].mean(axis=0)
    largest = np.abs(interpolation.linear_prediction(changes.std(axis=0), unread))
    coherence = np.minimum(
        (interpolation.linear_prediction(changes, unread).std(axis=0) + 1e-9) / (largest + 1e-9), 1.0
    )
    return Extension(read, unread, trend, slopes, scaling, interpolation, refinement, coherence, lasting, persistence)


def _for_few_nodes(freedom: int) -> np.ndarray:
    """The factors from normal quantiles to those of a Student-t prediction interval.

    A node's errors are much the same at all times, so the sample size is the number of nodes, not of cells.
    """
    scores = np.where(SCORES == 0, 1.0, np.abs(SCORES))
    return special.stdtrit(max(freedom, 4), special.ndtr(scores)) / scores * np.sqrt(1 + 1 / freedom)


def _error_persistence(errors: np.ndarray) -> tuple[float, float]:
    """The share of a table's mean square that is its columns' means, and the autocorrelation of the rest."""
    levels = mean_of_readings(errors, 0)
    rest = errors - levels
    variance = float(mean_of_readings(rest.ravel() ** 2, 0)) + 1e-12
    product = float(mean_of_readings((rest[1:] * rest[:-1]).ravel(), 0))
    lasting = float(np.mean(levels**2))
    return lasting / (lasting + variance), float(np.clip(product / variance, 0.0, 0.999))


def _trend(per_node: np.ndarray, read: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The ridge regression of the read nodes' levels on their covariates, at all nodes, less the mean level."""
    if not per_node.shape[1] or len(read) < 4:
        return np.zeros(len(per_node))
    from sklearn.linear_model import RidgeCV

    return RidgeCV(alphas=np.logspace(-2, 6, 17)).fit(per_node[read], levels).predict(per_node) - levels.mean()
