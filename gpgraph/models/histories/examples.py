"""Examples for the non-linear terms: readings that are hidden, then predicted by dynamics fitted without their fold."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpgraph.models.histories.blocks import Patch, condition_in_blocks
from gpgraph.models.histories.filling import Surroundings
from gpgraph.models.histories.folds import FOLDS, fold_of_rows, fold_spans
from gpgraph.models.histories.forecasting import Targets, describe_forecasts
from gpgraph.models.histories.gaps import Conditional, row_costs
from gpgraph.models.histories.hiding import hide_like_gaps
from gpgraph.models.histories.history import History
from gpgraph.models.histories.network import Cells, Examples
from gpgraph.models.histories.shifts import current_levels
from gpgraph.models.histories.windows import runs
from gpgraph.transforms import Transform

_MOST_CELLS = 1.5e6  # a larger table is represented by the end of each span of time,
_FEWEST_ROWS = 4800  # but by at least this many rows in all
_MARGIN = 12  # a span is conditioned on this many rows' worth of readings on each side

# Readings are hidden in rounds, until one of these limits is reached.
_GAP_EXAMPLES = 120_000
_GAP_OPERATIONS = 1.2e11
_MOST_ROUNDS = 6

_FORECAST_TRIALS = 120_000  # cells drawn at random; those that have a reading become examples
_FORECAST_OPERATIONS = 3e10  # sets the number of origins, between the next two
_FEWEST_ORIGINS = 100
_MOST_ORIGINS = 2000
# Forecasts are tested up to seven main cycles ahead, kept between these two, and up to a quarter of the history.
_SHORTEST_TESTED_HORIZON = 100
_LONGEST_TESTED_HORIZON = 400


def examples(
    cells: Cells,
    truth: np.ndarray,
    fold: np.ndarray,
    as_readings: Callable[[np.ndarray], np.ndarray],
    floor: float,
    random: np.random.Generator,
) -> Examples:
    """Weight the cells so that errors count in the readings' units.

    Args:
        cells: the predictions.
        truth: (cells,), on their scale.
        fold: (cells,).
        as_readings: maps one value per cell from that scale to a reading.
        floor: the smallest possible reading. A reading at the floor is censored, so its truth is moved below it by a
            random share of a standard deviation.
        random: the source of those values.

    Returns:
        The examples.
    """
    slope = (as_readings(cells.mean + cells.std) - as_readings(cells.mean - cells.std)) / (2 * cells.std)
    typical = (slope.mean() if len(slope) else 0.0) or 1.0
    censored = as_readings(truth - 1e-6) <= floor
    truth = truth - censored * cells.std * random.random(len(truth))
    return Examples(cells, truth, np.clip(slope / typical, 0.1, 10.0), fold)


def _rows_to_use(deviations: np.ndarray) -> np.ndarray:
    """The rows of a (times, nodes) table in which readings will be hidden."""
    times = len(deviations)
    share = max(_MOST_CELLS / deviations.size, _FEWEST_ROWS / times)
    used = np.full(times, share >= 1)
    for _, span in fold_spans(times):
        used[max(span.start, span.stop - int(share * (span.stop - span.start))) : span.stop] = True
    # The insides of long outages of the whole network cost the most, and hold no reading to hide.
    for start, stop in zip(*runs(np.isnan(deviations).all(axis=1)), strict=True):
        used[start + _MARGIN : max(stop - _MARGIN, 0)] = False
    return np.flatnonzero(used)


class Backtests:
    """Hides readings of one history, and predicts them.

    Args:
        history: the readings.
        transform: from the readings to the history's scale.
        patches: the process.
        fold_patches: for each fold, the process as estimated without it.
        random: chooses what is hidden.
        n_jobs: the number of joblib workers.

    Attributes:
        rows: the rows that are used.
        part: the history at those rows.
        completed: the process given `part`, with one draw and no variances.
    """

    def __init__(
        self,
        history: History,
        transform: Transform,
        patches: Sequence[Patch],
        fold_patches: Sequence[Sequence[Patch]],
        random: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self.history = history
        self.transform = transform
        self.patches = patches
        self.fold_patches = fold_patches
        self.random = random
        self.n_jobs = n_jobs
        self.rows = _rows_to_use(history.deviations)
        self.folds = fold_of_rows(len(history.deviations))[self.rows]
        self.part = history.rows(self.rows)
        noise = random.standard_normal((1, *self.part.deviations.shape))
        self.completed = condition_in_blocks(patches, self.part.series, noise, variances=False, n_jobs=n_jobs)

    def gaps(self, tick: Callable[[], None]) -> Examples | None:
        """Readings hidden in the shape of the table's own gaps; None if none can be hidden."""
        missing = np.isnan(self.part.deviations)
        parts: list[Examples] = []
        spent = 0.0
        for _ in range(_MOST_ROUNDS):
            hidden = hide_like_gaps(missing, self.random)
            reduced = self.part.without(hidden)
            surroundings = Surroundings(reduced, self._out_of_fold(reduced), self.patches, self.folds)
            wanted = hidden & (self.random.random(hidden.shape) * hidden.sum() < _GAP_EXAMPLES)
            for row, cells in surroundings.cells(wanted):
                parts.append(self._examples(cells, self.rows[row], self.folds[row]))
            tick()
            for patch in self.patches:
                spent += row_costs((missing | hidden)[:, patch.nodes], patch.model.order).operations.sum()
            if spent > _GAP_OPERATIONS or sum(len(part.truth) for part in parts) >= 0.9 * _GAP_EXAMPLES:
                break
        return Examples.joined(parts) if parts else None

    def forecasts(self) -> tuple[Examples, np.ndarray] | None:
        """Forecasts from many origins, and the (cells,) horizon of each; None if the history is too short."""
        history = self.history
        step = history.expected.step
        seven_cycles = np.clip(7 * history.period, _SHORTEST_TESTED_HORIZON, _LONGEST_TESTED_HORIZON)
        longest = int(min(seven_cycles, (step[-1] - step[0]) // 4))
        origins = self._possible_origins()
        if longest < 1 or not len(origins):
            return None
        cost = 2 * self.patches[0].model.order * longest * sum(len(patch.nodes) ** 2 for patch in self.patches)
        affordable = int(np.clip(_FORECAST_OPERATIONS / cost, _FEWEST_ORIGINS, _MOST_ORIGINS))
        origins = self.random.permutation(origins)[:affordable]

        count = min(_FORECAST_TRIALS, 3 * int(np.sum(~np.isnan(self.part.deviations))))
        origin = origins[self.random.integers(len(origins), size=count)]
        node = np.sort(self.random.integers(history.deviations.shape[1], size=count))
        log_horizon = self.random.uniform(-0.5, np.log(longest + 1), count)
        horizon = np.clip(np.exp(log_horizon).astype(int), 1, longest)
        row = history.row_at(self.part.expected.step[origin] + horizon)
        kept = (row >= 0) & ~np.isnan(history.deviations[row, node])
        origin, node, horizon, row = (each[kept] for each in (origin, node, horizon, row))
        if not len(row):
            return None
        mean, variance = self._run_forwards(origin, node, horizon)
        cells = describe_forecasts(history, Targets(self.rows[origin], node, row, history.expected, mean, variance))
        found = self._examples(cells, row, fold_of_rows(len(step))[row])
        octave = np.unique(np.log2(horizon).astype(int), return_inverse=True)[1]
        typical_std = np.bincount(octave, cells.std) / np.bincount(octave)
        return replace(found, weight=found.weight / typical_std[octave]), horizon  # all horizons count alike

    def _possible_origins(self) -> np.ndarray:
        """The rows of `part` that have at least the median number of readings, and all the lags before them."""
        share_read = np.mean(~np.isnan(self.part.deviations), axis=1)
        usable = share_read >= np.median(share_read[share_read > 0])
        step = self.part.expected.step
        earlier = self.patches[0].model.order - 1
        usable[:earlier] = False
        usable[earlier:] &= step[earlier:] - step[: max(len(step) - earlier, 0)] == earlier
        usable[: len(usable) // 20] = False  # moving averages need some rows to settle
        return np.flatnonzero(usable)

    def _run_forwards(self, origin: np.ndarray, node: np.ndarray, horizon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each forecast. Gaps at an origin hold a draw, so that their error counts."""
        table = self.completed.mean + self.completed.deviations[0]
        levels = current_levels(self.history.deviations, self.history.period)[self.rows]
        mean = np.empty(len(node))
        variance = np.empty(len(node))
        for number, patch in enumerate(self.patches):
            inside = np.isin(node, patch.nodes[patch.core])
            column = np.searchsorted(patch.nodes, node)
            variance[inside] = patch.model.forecast_variance(horizon.max())[horizon[inside] - 1, column[inside]]
            for fold in range(FOLDS):
                cells = np.flatnonzero(inside & (self.folds[origin] == fold))
                if not len(cells):
                    continue
                starts, path = np.unique(origin[cells], return_inverse=True)
                state = table[starts[:, None] + np.arange(1 - patch.model.order, 1)][..., patch.nodes]
                rows = self.fold_patches[fold][number].model.continued(state - levels[starts][:, None, patch.nodes])
                for ahead, values in zip(range(1, horizon[cells].max() + 1), rows, strict=False):
                    due = horizon[cells] == ahead
                    mean[cells[due]] = values[path[due], column[cells[due]]]
        return mean + levels[origin, node], variance

    def _out_of_fold(self, history: History) -> Conditional:
        """The process given a history, with each fold's rows under the parameters that were estimated without them."""
        mean = np.empty(history.deviations.shape)
        variance = np.empty(mean.shape)
        for fold, patches in enumerate(self.fold_patches):
            for start, stop in zip(*runs(self.folds == fold), strict=True):
                span = slice(start, stop)
                found = condition_in_blocks(patches, history.series, wanted=span, margin=_MARGIN, n_jobs=self.n_jobs)
                mean[span] = found.mean
                variance[span] = found.variance
        return replace(self.completed, mean=mean, variance=variance)

    def _examples(self, cells: Cells, row: np.ndarray, fold: np.ndarray) -> Examples:
        history = self.history
        scale = history.scale[cells.node]
        expected = history.centre[cells.node] + scale * history.expected.mean[row, cells.node]

        def as_readings(deviations: np.ndarray) -> np.ndarray:
            return self.transform.inverse(expected + scale * deviations)

        return examples(
            cells, history.deviations[row, cells.node], fold, as_readings, self.transform.floor, self.random
        )
