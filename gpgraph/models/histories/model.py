"""The whole model of a history, and its predictions on the transformed scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpgraph.graphs import Graph
from gpgraph.models.histories import estimation_error, forecasting
from gpgraph.models.histories.baseline import Baseline
from gpgraph.models.histories.blocks import Patch, condition_in_blocks
from gpgraph.models.histories.extension import Extension
from gpgraph.models.histories.filling import Surroundings
from gpgraph.models.histories.folds import fold_of_rows
from gpgraph.models.histories.history import Expectation, History
from gpgraph.models.histories.marginals import TableDistribution
from gpgraph.models.histories.network import MIDDLE, SCORES, Refinement, gaussian_quantiles, widen
from gpgraph.models.histories.windows import cell_numbers
from gpgraph.transforms import Transform

_FORECAST_CHUNK = 500_000  # cells described at a time


@dataclass(frozen=True, eq=False)
class HistoryModel:
    """Everything that was learned from a history.

    Attributes:
        transform: from readings to the scale of the Gaussian process.
        read: the positions in the graph of the nodes that have readings.
        baseline: the effects of seasons and covariates at those nodes.
        patches: the autoregression of their deviations from the baseline.
        fitted_rows: how many rows the model was fitted on.
        filling: the non-linear term for gaps.
        forecasting: the non-linear term for forecasts.
        tested_horizon: the longest horizon, in steps, of the forecasts that it learned from.
        growth: beyond that, error bars are widened by (horizon / tested_horizon) to this power.
        extension: predicts the nodes that were never read; None if there are none.
    """

    transform: Transform
    read: np.ndarray
    baseline: Baseline
    patches: tuple[Patch, ...]
    fitted_rows: int
    filling: Refinement
    forecasting: Refinement
    tested_horizon: int
    growth: float
    extension: Extension | None

    def fill(
        self, history: History, readings: np.ndarray, per_cell: np.ndarray, n_jobs: int | None, tick: Callable[[], None]
    ) -> TableDistribution:
        """The distribution of every cell of a history.

        Args:
            history: at the read nodes.
            readings: (times, all nodes), with NaN wherever the history has a gap.
            per_cell: (times, all nodes, covariates).
            n_jobs: the number of joblib workers.
            tick: called now and then.

        Returns:
            (times, all nodes) distributions.
        """
        conditional = condition_in_blocks(self.patches, history.series, n_jobs=n_jobs, tick=tick)
        missing = np.isnan(history.deviations)
        folds = fold_of_rows(self.fitted_rows)
        folds = np.pad(folds, (0, len(missing) - len(folds)), mode="edge")  # rows added since join the last fold
        number = cell_numbers(missing)
        quantiles = np.empty((int(missing.sum()), len(SCORES)))
        if self.filling.is_gaussian:
            quantiles[:] = gaussian_quantiles(conditional.mean[missing], np.sqrt(conditional.variance[missing]))
        else:
            for row, cells in Surroundings(history, conditional, self.patches, folds).cells(missing):
                quantiles[number[row, cells.node]] = self.filling.quantiles(cells)
                tick()
            widen(quantiles, estimation_error.gap_stretch(history)[:, None])
        del conditional, number
        return self._table(history, history.expected, missing, quantiles, readings, per_cell)

    def forecast(self, history: History, expected: Expectation, per_cell: np.ndarray) -> TableDistribution:
        """The (steps, all nodes) distributions at the consecutive steps of `expected`, which follow the history."""
        mean, variance = forecasting.forecast(history, self.patches, len(expected.step))
        steps, nodes = mean.shape
        quantiles = np.empty((steps, nodes, len(SCORES)))
        for rows in np.array_split(np.arange(steps), min(mean.size // _FORECAST_CHUNK + 1, steps)):
            node = np.repeat(np.arange(nodes), len(rows))
            row = np.tile(rows, nodes)
            origin = np.full(len(row), len(history.deviations) - 1)
            targets = forecasting.Targets(origin, node, row, expected, mean[row, node], variance[row, node])
            if self.forecasting.is_gaussian:
                quantiles[row, node] = gaussian_quantiles(targets.mean, np.sqrt(targets.variance))
            else:
                quantiles[row, node] = self.forecasting.quantiles(forecasting.describe_forecasts(history, targets))
        if not self.forecasting.is_gaussian:
            horizon = np.arange(1, steps + 1)[:, None]
            untested = np.maximum(horizon / self.tested_horizon, 1.0) ** self.growth
            factor = untested * estimation_error.stretch(history, np.arange(nodes), horizon)
            widen(quantiles, factor[..., None])
        unknown = np.full(per_cell.shape[:2], np.nan)
        everywhere = np.ones(mean.shape, bool)
        return self._table(history, expected, everywhere, quantiles.reshape(-1, len(SCORES)), unknown, per_cell)

    def gap_scores(self, history: History, draws: int, random: np.random.Generator, n_jobs: int | None) -> np.ndarray:
        """Joint draws of the read nodes, each cell standardised and 0 at the readings: (draws, times, read nodes)."""
        noise = random.standard_normal((draws, *history.deviations.shape))
        conditional = condition_in_blocks(self.patches, history.series, noise, n_jobs=n_jobs)
        return np.divide(conditional.deviations, np.sqrt(np.maximum(conditional.variance, 1e-300)), out=noise)

    def draws(
        self, table: TableDistribution, scores: np.ndarray, graph: Graph, random: np.random.Generator
    ) -> np.ndarray:
        """Readings with the marginals of `table` and the dependence of the Gaussian process.

        Args:
            table: (times, all nodes) distributions.
            scores: (draws, times, read nodes), from `gap_scores` or `forecast_scores`.
            graph: the graph.
            random: the source of the unread nodes' own errors.

        Returns:
            (draws, times, all nodes).
        """
        found = np.empty((len(scores), *table.known.shape))
        found[..., self.read] = scores
        if self.extension is not None:
            std = np.zeros(table.known.shape)
            std[table.unknown] = _std(table.knots)
            found[..., self.extension.unread] = self.extension.scores(scores, std[:, self.read], graph, random)
        for draw in found:
            draw[:] = table.at_score(draw)
        return found

    def _table(
        self,
        history: History,
        expected: Expectation,
        missing: np.ndarray,
        quantiles: np.ndarray,
        readings: np.ndarray,
        per_cell: np.ndarray,
    ) -> TableDistribution:
        """The distributions at all nodes, from the deviations' `quantiles` at the `missing` cells of the read nodes.

        The quantiles are in row order, and are overwritten.
        """
        row, node = np.nonzero(missing)
        quantiles += expected.mean[row, node, None]
        quantiles *= history.scale[node, None]
        quantiles += history.centre[node, None]
        if self.extension is None:
            return TableDistribution(readings, quantiles, self.transform)
        median = self.transform.forward(readings[:, self.read])
        median[missing] = quantiles[:, MIDDLE]
        std = np.zeros(missing.shape)
        std[missing] = _std(quantiles)
        unknown = np.isnan(readings)
        number = cell_numbers(unknown)
        knots = np.empty((int(unknown.sum()), len(SCORES)))
        knots[number[row, self.read[node]]] = quantiles
        elsewhere = self.extension.quantiles(median, std, per_cell)
        wanted = unknown[:, self.extension.unread]
        knots[number[:, self.extension.unread][wanted]] = elsewhere[wanted]
        return TableDistribution(readings, knots, self.transform)


def _std(quantiles: np.ndarray) -> np.ndarray:
    """For each cell, the standard deviation of the normal distribution whose 95% interval is as wide."""
    return (quantiles[:, -2] - quantiles[:, 1]) / (SCORES[-2] - SCORES[1])
