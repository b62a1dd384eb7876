"""Stochastic EM for an autoregression with gaps (Celeux and Diebolt, 1985): draw the gaps, then regress."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpgraph.models.histories import prior
from gpgraph.models.histories.autoregression import Autoregression
from gpgraph.models.histories.blocks import Patch, condition_in_blocks
from gpgraph.models.histories.folds import FOLDS, fold_of_rows
from gpgraph.models.histories.gaps import Series, row_costs
from gpgraph.models.histories.shrinkage import Regression, Shrinkage
from gpgraph.models.histories.windows import runs

_FEWEST_ROUNDS = 5
_MOST_ROUNDS = 14
_ROUNDS_PER_SHARE_MISSING = 18  # EM converges more slowly, the more is missing
_DRAWS = 2  # of the gaps, in each round
_LONGEST_EMPTY_RUN = 3  # a longer run of rows with no reading is left out: it teaches nothing and costs the most
# A history with more operations per round, or more cells, is represented by spans that are spread over it.
_MOST_OPERATIONS = 4e10
_MOST_CELLS = 1.5e6
_SPANS = 12
_FEWEST_PAIRS = 10  # of readings at some lag, to estimate the starting autocorrelation from that lag


@dataclass(frozen=True)
class Learned:
    """What stochastic EM found.

    Attributes:
        model: the estimate from all rows.
        fold_models: for each fold of `fold_spans`, the estimate without its rows.
    """

    model: Autoregression
    fold_models: tuple[Autoregression, ...]


def learn(
    series: Series, correlation: np.ndarray, order: int, seed: int, tick: Callable[[], None] | None = None
) -> Learned:
    """Estimate an autoregression.

    Args:
        series: the readings.
        correlation: (nodes, nodes), from the graph.
        order: the number of lags.
        seed: of the draws.
        tick: called after each round.

    Returns:
        The estimates.
    """
    random = np.random.default_rng(seed)
    folds = fold_of_rows(len(series.values))
    rows = _informative_rows(series, order)
    first = series.first[rows] | (np.diff(rows, prepend=-2) > 1)
    series = Series(series.values[rows], series.volatility[rows], first)
    nodes = np.arange(len(correlation))
    model = _separable(series, correlation, order)
    shrinkage = Shrinkage()
    share_missing = np.isnan(series.values).mean()
    rounds = int(np.clip(_ROUNDS_PER_SHARE_MISSING * share_missing + 1.5, _FEWEST_ROUNDS, _MOST_ROUNDS))
    for done in range(rounds):
        noise = random.standard_normal((_DRAWS, *series.values.shape))
        patch = Patch(nodes, np.ones(len(nodes), bool), model)
        drawn = condition_in_blocks([patch], series, noise, variances=False, n_jobs=1)
        regression = Regression(drawn.mean + drawn.deviations, series, folds[rows], correlation, order)
        if done in (1, rounds - 2):  # choosing is costly, so it is done once early and once late
            shrinkage = regression.select(shrinkage, model)
        model = regression.estimate(shrinkage, model)
        if tick:
            tick()
    return Learned(model, tuple(regression.estimate(shrinkage, model, fold) for fold in range(FOLDS)))


def _informative_rows(series: Series, order: int) -> np.ndarray:
    """The rows to learn from: not the long empty runs, and of a very long history only some spans."""
    missing = np.isnan(series.values)
    kept = np.ones(len(missing), bool)
    for start, stop in zip(*runs(missing.all(axis=1)), strict=True):
        if stop - start > _LONGEST_EMPTY_RUN:
            kept[start:stop] = False
    kept[0] |= not kept.any()
    rows = np.flatnonzero(kept)
    operations = row_costs(missing[rows], order).operations.sum()
    share = min(_MOST_OPERATIONS / (operations + 1), _MOST_CELLS / missing[rows].size)
    if share >= 1:
        return rows
    chosen = np.concatenate([span[-max(int(share * len(span)), 1) :] for span in np.array_split(rows, _SPANS)])
    # A node with no reading in those spans adds some of its own rows.
    overlooked = missing[chosen].all(axis=0) & ~missing.all(axis=0)
    extra = [np.flatnonzero(~column)[: len(chosen) // _SPANS] for column in missing.T[overlooked][:_SPANS]]
    return np.unique(np.concatenate([chosen, *extra]))


def _separable(series: Series, correlation: np.ndarray, order: int) -> Autoregression:
    """A starting point from moments: one autocorrelation for all nodes, and a graph correlation between them."""
    seen = (~np.isnan(series.values)).astype(float)
    values = np.nan_to_num(series.values)
    persistence = 0.5
    for lag in range(1, min(len(values), 25)):
        both = seen[lag:] * seen[:-lag]
        if both.sum() >= _FEWEST_PAIRS:
            squares = np.sum(both * (values[lag:] ** 2 + values[:-lag] ** 2)) / 2
            autocorrelation = np.sum(values[lag:] * values[:-lag]) / (squares + 1e-9)
            persistence = float(np.clip(autocorrelation, 0, 0.99)) ** (1 / lag)
            break
    counts = seen.T @ seen
    squares = (values**2).T @ seen
    empirical = values.T @ values / np.sqrt(squares * squares.T + 1e-12)
    pairs = np.triu_indices(len(correlation), 1)
    weights = prior.mixture_weights(correlation[pairs], empirical[pairs], (counts * (correlation + 0.02))[pairs])
    start = prior.mixture(correlation, 0.95 * weights)
    np.fill_diagonal(start, 1.0)
    lags = np.zeros((order, *start.shape))
    lags[0] = persistence * np.eye(len(start))
    return Autoregression(lags, (1 - persistence**2) * start, start)
