"""What a `SpaceTimeRegressor` has learned, with the rows that it has seen."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gpgraph import _memory
from gpgraph.data.history_covariates import Covariates, CovariateTables, HistoryCovariates
from gpgraph.data.timeline import Timeline
from gpgraph.errors import GPGraphWarning, TooLargeError, counted, listing
from gpgraph.estimators.estimator import Fit
from gpgraph.estimators.time.space_time_seasons import Seasons
from gpgraph.graphs import Graph
from gpgraph.models.histories import prior, screening
from gpgraph.models.histories.baseline import Design
from gpgraph.models.histories.blocks import time_blocks
from gpgraph.models.histories.history import History
from gpgraph.models.histories.marginals import TableDistribution
from gpgraph.models.histories.model import HistoryModel

MOST_NODES = 10_000  # the graph's correlation is a dense matrix

# Steps for which the table has no row are modelled as empty rows, which are costly. These limit their number.
_ABSENT_OPERATIONS = 1e11  # the most that they may add to one pass over the table
_ABSENT_PER_ROW = 10  # the most for each row of the table,
_ABSENT_ALLOWANCE = 2000  # with this many more
_SHORT_ABSENCE = 3  # runs of up to this many steps are always modelled

_FLOATS_PER_CELL = 12  # the numbers that a fit and its predictions hold at once, for each cell
_FLOATS_PER_GAP = 20  # and in addition, for each cell without a reading
_SCREENED_ROWS = 2000  # new rows are screened together with this many earlier ones


@dataclass(frozen=True, kw_only=True, eq=False)
class SpaceTimeFit(Fit):
    """The model and the history. The history has the table's rows, and an empty row for most steps that it lacks.

    Attributes:
        timeline: of the table's rows.
        seasons: the cycles that were tried.
        covariates: as given so far.
        model: the parameters.
        history: of the read nodes, without flagged readings.
        readings: (history's rows, all nodes), as given, with NaN in the gaps.
        flags: (history's rows, read nodes), `WILD`, `STUCK` or 0.
        neighbours: (read nodes, neighbours), against which new rows are screened; None if they are not.
        per_cell: (history's rows, all nodes, covariates), the standardised covariates per cell.
    """

    timeline: Timeline
    seasons: Seasons
    covariates: HistoryCovariates
    model: HistoryModel
    history: History
    readings: np.ndarray
    flags: np.ndarray
    neighbours: np.ndarray | None
    per_cell: np.ndarray

    @property
    def table_rows(self) -> np.ndarray:
        """The history's row for each of the table's."""
        return self.history.row_at(self.timeline.steps)

    def filled(self, n_jobs: int | None, tick: Callable[[], None]) -> TableDistribution:
        """The distribution of every cell of the history. It is computed once."""
        if not self._filled:
            trusted = self.readings.copy()
            row, column = np.nonzero(self.flags)
            trusted[row, self.model.read[column]] = np.nan
            self._filled.append(self.model.fill(self.history, trusted, self.per_cell, n_jobs, tick))
        return self._filled[0]

    @cached_property
    def _filled(self) -> list[TableDistribution]:
        return []

    def forecast(self, labels: pd.Index, covariates: Covariates, wanted: np.ndarray | None = None) -> TableDistribution:
        """The distributions at the `labels` of the next steps. Covariates are needed only at the `wanted` rows."""
        wanted = np.arange(len(labels)) if wanted is None else wanted
        steps = self.timeline.steps[-1] + 1 + np.arange(len(labels))
        known = self._with_covariates(covariates, labels[wanted])
        design = make_design(self.graph, self.timeline, self.seasons, known, steps, labels[wanted], wanted)
        expected = self.model.baseline.expect(design.at_nodes(self.model.read))
        return self.model.forecast(self.history, expected, design.per_cell)

    def extended(self, labels: pd.Index, table: np.ndarray, covariates: Covariates) -> "SpaceTimeFit":
        """The same parameters, with a (rows, all nodes) `table` of later readings added to the history."""
        model = self.model
        known = self._with_covariates(covariates, labels)
        timeline, order = self.timeline.extended(labels)
        given = timeline.steps[len(self.timeline.steps) - 1 :]  # the last old row's step, and the new rows'
        steps = modelled_steps(given, len(model.read), model.patches[0].model.order)[1:]
        rows = np.searchsorted(steps, given[1:])
        added = np.full((len(steps), len(self.graph)), np.nan)
        added[rows] = table[order]
        readings = np.concatenate([self.readings, added])
        check_size(len(readings), len(self.graph), int(np.isnan(readings).sum()))

        design = make_design(self.graph, timeline, self.seasons, known, steps, labels[order], rows)
        expected = self.history.expected.followed_by(model.baseline.expect(design.at_nodes(model.read)))
        at_read_nodes = readings[:, model.read]
        start = max(len(self.readings) - _SCREENED_ROWS, 0)
        recent = (model.transform.forward(at_read_nodes[start:]) - self.history.centre) / self.history.scale
        deviations = np.concatenate([self.history.deviations[:start], recent - expected.mean[start:]])
        history = replace(self.history, deviations=deviations, expected=expected)

        flags = np.concatenate([self.flags, np.zeros((len(added), len(model.read)), np.int8)])
        if self.neighbours is not None:
            found = screening.flag_by_value(at_read_nodes[start:], self.neighbours)
            spikes = screening.spikes(history.rows(slice(start, None)).without(found > 0), self.neighbours)
            found[spikes] = screening.WILD
            # A node's last few readings were judged without what follows, which tells a spike from a lasting change.
            seen = ~np.isnan(at_read_nodes[start : len(self.readings)])
            settled = np.cumsum(seen[::-1], axis=0)[::-1] > screening.LONGEST_SPIKE
            found[: len(seen)][settled] = self.flags[start:][settled]
            flags[start:] = found
        self._warn_of_new_rows(table, added[:, model.read][flags[len(self.flags) :] == 0])
        history = history.without(flags > 0)
        return replace(
            self,
            timeline=timeline,
            covariates=known,
            history=history,
            readings=readings,
            flags=flags,
            per_cell=np.concatenate([self.per_cell, design.per_cell]),
            approximations=approximations(model, history, timeline),
        )

    def _warn_of_new_rows(self, table: np.ndarray, trusted: np.ndarray) -> None:
        new = np.setdiff1d(np.flatnonzero(~np.isnan(table).all(axis=0)), self.model.read)
        if len(new):
            message = (
                f"The nodes {listing(self.graph.nodes[new])} had no reading in the fit. Their new readings are kept, "
                "but inform no other cell: fit again to learn from them."
            )
            warnings.warn(message, GPGraphWarning, stacklevel=4)
        if (trusted < self.model.transform.floor).any():
            message = (
                f"A new reading is {np.nanmin(trusted):g}, but none was negative in the fit, so the model takes it for "
                "the lowest possible one: fit again."
            )
            warnings.warn(message, GPGraphWarning, stacklevel=4)

    def _with_covariates(self, covariates: Covariates, labels: pd.Index) -> HistoryCovariates:
        newer = CovariateTables.sort(covariates, self.graph, labels)
        return replace(self.covariates, tables=self.covariates.tables.updated(newer))


def check_size(times: int, nodes: int, gaps: int) -> None:
    """Refuse a job that is beyond the model's limits, before any work is done."""
    if nodes > MOST_NODES:
        raise TooLargeError(
            f"The graph has {nodes:,} nodes, and a history may have {MOST_NODES:,}: keep the part of the graph around "
            "the sensors, or fit one region at a time."
        )
    floats = _FLOATS_PER_CELL * times * nodes + _FLOATS_PER_GAP * gaps + 3 * nodes**2
    _memory.require(floats, f"A table of {times:,} times by {nodes:,} nodes", "use fewer times or fewer nodes")


def modelled_steps(steps: np.ndarray, nodes: int, lags: int) -> np.ndarray:
    """The increasing `steps` of a table's rows, and as many runs of absent ones as are affordable, shortest first.

    The rows on either side of a run that is left out are independent, given their seasons.
    """
    absent = np.diff(steps) - 1
    operations_per_row = nodes * (lags * min(nodes, prior.WHOLE_NETWORK) + 100) ** 2
    affordable = min(_ABSENT_OPERATIONS / operations_per_row, _ABSENT_PER_ROW * len(steps) + _ABSENT_ALLOWANCE)
    lengths, counts = np.unique(absent, return_counts=True)
    longest = lengths[np.cumsum(lengths * counts) <= affordable].max(initial=_SHORT_ABSENCE)
    rows = 1 + np.append(np.where(absent <= longest, absent, 0), 0)  # each row, and the empty ones after it
    first_row = np.cumsum(rows) - rows
    return np.repeat(steps - first_row, rows) + np.arange(rows.sum())


def make_design(
    graph: Graph,
    timeline: Timeline,
    seasons: Seasons,
    covariates: HistoryCovariates,
    steps: np.ndarray,
    labels: pd.Index,
    rows: np.ndarray,
    required: bool = True,
) -> Design:
    """The seasons and covariates at some `steps`.

    The covariates are looked up by `labels`, for the positions `rows` among the steps. At the other steps they take
    their mean. So they do at a label for which they have no row, unless they are `required`.
    """
    cycles, period, phase = seasons.at(timeline, steps)
    by_time, by_cell = covariates.encode(graph, labels, required)
    per_time = np.zeros((len(steps), *by_time.shape[1:]))
    per_time[rows] = by_time
    per_cell = np.zeros((len(steps), *by_cell.shape[1:]))
    per_cell[rows] = by_cell
    return Design(steps, cycles, period, phase, per_time, per_cell)


def approximations(model: HistoryModel, history: History, timeline: Timeline) -> tuple[str, ...]:
    """A sentence for each thing that is not exact."""
    notes = []
    if not timeline.regular:
        notes.append(
            "The times are not evenly spaced: each gap between rows counts as the nearest whole number of steps."
        )
    breaks = int(history.series.first.sum()) - 1
    if breaks:
        notes.append(f"Only the seasons carry across {counted(breaks, 'long run')} of absent rows.")
    if len(model.patches) > 1:
        notes.append(f"The nodes are modelled in {len(model.patches)} overlapping patches.")
    patch = model.patches[0]
    blocks = len(time_blocks(np.isnan(history.deviations[:, patch.nodes]), patch.model.order))
    if blocks > 1:
        notes.append(f"The times are solved in {blocks} overlapping blocks.")
    return tuple(notes)
