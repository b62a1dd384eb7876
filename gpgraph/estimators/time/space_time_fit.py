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
from gpgraph.models.histories import fitting, prior, screening
from gpgraph.models.histories.baseline import Design
from gpgraph.models.histories.blocks import time_blocks
from gpgraph.models.histories.history import History
from gpgraph.models.histories.marginals import TableDistribution
from gpgraph.models.histories.model import HistoryModel

MOST_NODES = 10_000  # the graph's correlation is a dense matrix

_ABSENT_OPERATIONS = 1e11  # that the rows absent from a table may add to one pass over it
_SHORT_ABSENCE = 3  # steps, which are always modelled
_FLOATS_PER_CELL = 12  # that a fit and its predictions hold at once
_FLOATS_PER_GAP = 20  # likewise, for each cell without a reading
_SCREENED_ROWS = 2000  # earlier rows against which new ones are screened


@dataclass(frozen=True, kw_only=True, eq=False)
class SpaceTimeFit(Fit):
    """The model and the history. The history's rows are the table's, and those absent steps that are modelled.

    Attributes:
        timeline: of the table's rows.
        seasons: the cycles that were tried.
        covariates: as given so far.
        model: the parameters.
        history: of the read nodes, without flagged readings.
        readings: (history's rows, all nodes), as given, with NaN in the gaps.
        flags: (history's rows, read nodes), `WILD`, `STUCK` or 0.
        neighbours: (read nodes, neighbours), against which new rows are screened; None if they are not.
        per_cell: (history's rows, all nodes, covariates).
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
        check_size(len(labels), len(self.graph), len(labels) * len(self.graph))
        wanted = np.arange(len(labels)) if wanted is None else wanted
        steps = self.timeline.steps[-1] + 1 + np.arange(len(labels))
        known = self._with_covariates(covariates, labels[wanted])
        design = make_design(self.graph, self.timeline, self.seasons, known, steps, labels[wanted], wanted, True)
        expected = self.model.baseline.expect(replace(design, per_cell=design.per_cell[:, self.model.read]))
        return self.model.forecast(self.history, expected, design.per_cell)

    def extended(self, labels: pd.Index, table: np.ndarray, covariates: Covariates) -> "SpaceTimeFit":
        """With later (rows, all nodes) readings, and the same parameters."""
        model = self.model
        known = self._with_covariates(covariates, labels)
        timeline, order = self.timeline.extended(labels)
        table = table[order]
        given = timeline.steps[len(self.timeline.steps) - 1 :]
        steps = modelled_steps(given, len(model.read), model.patches[0].model.order)[1:]
        rows = np.searchsorted(steps, given[1:])
        readings = np.full((len(steps), len(self.graph)), np.nan)
        readings[rows] = table
        readings = np.concatenate([self.readings, readings])
        check_size(len(readings), len(self.graph), int(np.isnan(readings).sum()))
        design = make_design(self.graph, timeline, self.seasons, known, steps, labels[order], rows, True)
        expected = model.baseline.expect(replace(design, per_cell=design.per_cell[:, model.read]))
        own = readings[len(self.readings) :, model.read]
        deviations = (model.transform.forward(own) - self.history.centre) / self.history.scale - expected.mean
        history = replace(
            self.history,
            deviations=np.concatenate([self.history.deviations, deviations]),
            expected=self.history.expected.followed_by(expected),
        )
        flags = np.concatenate([self.flags, np.zeros(own.shape, np.int8)])
        if self.neighbours is not None:
            recent = slice(max(len(self.flags) - _SCREENED_ROWS, 0), None)
            found = fitting.flag_by_value(readings[recent, model.read], self.neighbours)
            found[screening.spikes(history.rows(recent).without(found > 0), self.neighbours)] = fitting.WILD
            flags[len(self.flags) :] = found[-len(own) :]
        self._warn_of_new_rows(table, own[flags[len(self.flags) :] == 0])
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
    per_row = nodes * (lags * min(nodes, prior.WHOLE_NETWORK) + 100) ** 2
    affordable = min(_ABSENT_OPERATIONS / per_row, 10 * len(steps) + 2000)
    lengths, counts = np.unique(absent, return_counts=True)
    longest = lengths[np.cumsum(lengths * counts) <= affordable].max(initial=_SHORT_ABSENCE)
    rows = np.append(np.where(absent <= longest, absent, 0), 0) + 1
    return np.repeat(steps - (np.cumsum(rows) - rows), rows) + np.arange(rows.sum())


def make_design(
    graph: Graph,
    timeline: Timeline,
    seasons: Seasons,
    covariates: HistoryCovariates,
    steps: np.ndarray,
    labels: pd.Index,
    rows: np.ndarray,
    required: bool,
) -> Design:
    """The design at `steps`, of which the given `rows` have the `labels`. Elsewhere, covariates count as usual."""
    cycles, period, phase = seasons.at(timeline, steps)
    encoded = covariates.encode(graph, labels, required)
    per_time, per_cell = (np.zeros((len(steps), *part.shape[1:])) for part in encoded)
    per_time[rows], per_cell[rows] = encoded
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
