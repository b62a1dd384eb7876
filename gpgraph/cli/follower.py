"""Feeding a Kalman filter one row of readings at a time."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.cli.history import SURPRISE
from gpgraph.cli.joining import as_text
from gpgraph.data.clock import elapsed
from gpgraph.errors import InputError, listing
from gpgraph.estimators.time.backlog import backlog_of, last_estimate, restored, snapshot, with_backlog
from gpgraph.estimators.time.stream_fit import Backlog, FilterFit
from gpgraph.estimators.time.streaming import KalmanFilter
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_labels
from gpgraph.io.text import note
from gpgraph.predictive import Predictive

_LEAP_STEPS = 100  # a leap is a gap in time of more steps than this. It may be a typing error.
_DOUBTFUL_ROWS = 10  # once this many rows have followed a leap, it can no longer be undone
_SETTLING_STEPS = 16  # until then the hyperparameters are too rough to call a reading surprising
_MOST_REVERSALS = 2  # if more rows than this in succession each undo the one before, the file is in reverse order
_MOST_NOTES = 3  # about skipped times


@dataclass(frozen=True)
class FollowedRow:
    """The filter's answer for one time.

    Attributes:
        readings: one row, with a column for each node. Rejected readings are NaN.
        distribution: the estimate at every node. None before the first reading.
        surprises: each reading's error, in standard deviations of its prediction. None unless one of them is large.
        retracts: the times of earlier rows that this one has shown to be mistakes.
    """

    readings: pd.DataFrame
    distribution: Predictive | None
    surprises: pd.Series | None = None
    retracts: tuple[Hashable, ...] = ()

    @property
    def time(self) -> Hashable:
        """The row's time."""
        return self.readings.index[0]


def _steps_to(time: Hashable, fit: FilterFit) -> int:
    return elapsed(fit.clock, fit.time, as_labels([time]))[0][0]


def _is_before(first: Hashable, second: Hashable) -> bool:
    """Raises a TypeError for times of different kinds."""
    return bool(first < second)  # type: ignore[operator]


class Follower:
    """Feeds a filter row by row. Early on, it learns the hyperparameters again from the rows so far.

    After a leap in time it keeps the state from before, in case a later row shows the leap to be a typing error. That
    state and the early rows are the filter's `Backlog`, which is saved with it so that a resumed run goes on exactly.

    Args:
        model: a new filter, or one to resume.
        graph: its graph.
        learn: relearn after 1, 2, 4, ... rows, up to this many.
        reject: leave out readings that are more standard deviations off than this.

    Attributes:
        model: the filter after the last complete step.
        steps: how many times it has taken in this run.
        readings: how many readings they held.
        rejected: how many of those were left out.
        stale: how many times were skipped, as seen already or out of order.
        undone: how many times were taken, and later forgotten as mistakes.
    """

    def __init__(self, model: KalmanFilter, graph: Graph, learn: int, reject: float | None) -> None:
        self.model = model
        self.graph = graph
        self.reject = reject
        self.learn = max(learn, 2)  # it takes two rows to know the step
        self.undone = 0
        self.steps = 0
        self.readings = 0
        self.stale = 0
        self.rejected = 0
        self._ids = as_text(graph.nodes)
        self._unknown_nodes: set[str] = set()
        self._reversals = 0
        self._retracted: tuple[Hashable, ...] = ()

    def accept(self, row: pd.DataFrame, source: str | Path) -> pd.DataFrame | None:
        """The row on the graph's nodes, or None if it must be skipped."""
        places = self._ids.get_indexer(row.columns)
        new = set(row.columns[places < 0]) - self._unknown_nodes
        if new:
            self._unknown_nodes |= new
            note(f"{source}: the nodes {listing(sorted(new))} are not in the graph, so their readings are left out.")
        time = row.index[0]
        last = getattr(self.model, "time_", None)
        try:
            are_names = isinstance(time, str) and isinstance(last, str)  # which have no order
            late = last is not None and (time == last if are_names else not _is_before(last, time))
        except TypeError:
            note(f"{source}: skipped the time {time}, which is not of the same kind as {last}.")
            return None
        if not late:
            self._reversals = 0
        elif not self._undo_leap(time, source):
            self.stale += 1
            if self.steps and self.stale <= _MOST_NOTES:  # before the first step, they are what a resumed file repeats
                repeated = time == last and isinstance(time, pd.Timestamp) and time.tz is None
                advice = "; if the clocks went back, give --timezone" if repeated else ""
                note(f"{source}: skipped the time {time}, which is not after {last}{advice}.")
            return None
        values = np.full((1, len(self._ids)), np.nan)
        values[0, places[places >= 0]] = row.to_numpy()[0, places >= 0]
        return pd.DataFrame(values, row.index.rename(None), self.graph.nodes)

    def _undo_leap(self, time: Hashable, source: str | Path) -> bool:
        """Go back to before a doubtful leap, if `time` falls within it."""
        backlog = backlog_of(self.model)
        if not backlog.doubtful or isinstance(time, str) or not _is_before(time, backlog.doubtful[0]):
            return False
        if backlog.before is not None:
            if not _is_before(backlog.before.time, time):
                return False
            if len(backlog.doubtful) > 1 and _steps_to(time, backlog.before) > _LEAP_STEPS:
                return False  # several rows agree on the leap, so this one row is more probably the mistake
        self._reversals += 1
        if self._reversals > _MOST_REVERSALS:
            raise InputError(f"{source} runs backwards in time, to {time}: send the oldest row first.")
        note(
            f"{source}: {time} follows the later {listing(backlog.doubtful)}, so what was read then is taken for a "
            "mistake and forgotten."
        )
        self.model = restored(self.model, backlog.before)
        self.undone += len(backlog.doubtful)
        self._retracted = tuple(backlog.doubtful)
        return True

    def _doubts(self, time: Hashable) -> Backlog:
        """The state to go back to, and the times since then, once `time` is added."""
        fit = snapshot(self.model)
        if fit is None:  # the first time could itself be mistyped
            return Backlog(doubtful=(time,))
        kept = fit.backlog
        steps = _steps_to(time, fit)
        if steps > _LEAP_STEPS:
            if kept.history is None or len(kept.history) > 1:  # one row has no step to count in
                note(f"The time {time} comes {steps:,} steps after {fit.time}: check that it is no typing error.")
            return Backlog(doubtful=(time,), before=replace(fit, backlog=Backlog(kept.history)))
        if kept.before is not None and len(kept.doubtful) < _DOUBTFUL_ROWS:
            return Backlog(doubtful=(*kept.doubtful, time), before=kept.before)
        return Backlog()

    def _relearn(self, model: KalmanFilter, history: pd.DataFrame) -> tuple[Predictive | None, pd.DataFrame | None]:
        """Fit `model` to the early rows again, if their number is a power of two or has reached `learn`.

        Returns:
            The estimate for the last row, if there was a fit; and the rows to keep, or None once learning is over.
        """
        estimate = None
        is_complete = len(history) >= self.learn
        if is_complete or len(history).bit_count() == 1:
            estimate = last_estimate(model.set_params(reject=None).fit(history), history)
        if history.min(axis=None) == history.max(axis=None):  # a flat start teaches nothing, so it is not counted
            return estimate, history.dropna(how="all").iloc[-1:]
        return estimate, None if is_complete else history

    def step(self, row: pd.DataFrame) -> FollowedRow:
        """Take a row from `accept`.

        The model is replaced only once the step is complete, so an interruption finds a whole state.
        """
        retracts = self._retracted
        self._retracted = ()
        model = copy.copy(self.model)
        count = int(row.count().sum())
        estimate = None
        surprises = None
        if snapshot(model) is None:
            if not count:
                note("Times before the first reading have no estimate, and are left blank.")
                return FollowedRow(row, None, retracts=retracts)
            history = row
        else:
            history = backlog_of(model).history
            limit = self.reject if history is None or len(history) >= _SETTLING_STEPS else None
            estimate = model.set_params(reject=limit).filter_distribution(row)
            if self.steps >= _SETTLING_STEPS and model.surprise_.abs().max(axis=None) > SURPRISE:
                surprises = model.surprise_.iloc[-1]  # taken now, since a new fit would widen the noise to suit them
            if limit:
                row = row.mask(model.surprise_.abs() > limit)
            if history is not None:
                history = pd.concat([history, row])
        if history is not None:
            relearned, history = self._relearn(model, history)
            estimate = estimate if relearned is None else relearned
        self.model = with_backlog(model, replace(self._doubts(row.index[0]), history=history))
        self.steps += 1
        self.readings += count
        self.rejected += count - int(row.count().sum())
        return FollowedRow(row, estimate, surprises, retracts)
