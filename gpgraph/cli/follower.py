"""Feeding a Kalman filter one row of readings at a time."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.cli.loading import as_text
from gpgraph.data.clock import elapsed
from gpgraph.errors import InputError, listing
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_labels
from gpgraph.io.text import note

_SURPRISE = 5.0
_LEAP_STEPS = 100
_DOUBTFUL_ROWS = 10  # after a leap, until it is believed
_SETTLING_STEPS = 16  # until then the hyperparameters are too rough to call a reading surprising


def _steps_to(time: Any, state: dict[str, Any]) -> int:
    return elapsed(state["_clock"], state["time_"], as_labels([time]))[0][0]


class Follower:
    """Feeds a filter row by row. Early on it relearns from the rows so far, which it keeps on the saved model.

    After a leap in time it also keeps the state from before, in case a later row shows the leap to be a typing error.
    """

    def __init__(self, model: Any, graph: Graph, learn: int, reject: float | None) -> None:
        self.model, self.graph, self.reject = model, graph, reject
        self.learn = max(learn, 2)  # it takes two rows to know the step
        self._ids = as_text(graph)
        self._strangers: set[str] = set()
        self.undone: list[Any] = []
        self.steps = self.readings = self.stale = self.rejected = self._reversals = 0

    @property
    def _kept(self) -> dict[str, Any]:
        return getattr(self.model, "_job", {})

    def accept(self, row: pd.DataFrame, source: Any) -> pd.DataFrame | None:
        """The row on the graph's nodes, or None if it must be skipped."""
        places = self._ids.get_indexer(row.columns)
        if new := set(row.columns[places < 0]) - self._strangers:
            self._strangers |= new
            note(f"{source}: the nodes {listing(sorted(new))} are not in the graph, so their readings are left out.")
        time, last = row.index[0], getattr(self.model, "time_", None)
        try:
            late = last is not None and (
                time == last if isinstance(time, str) and isinstance(last, str) else time <= last
            )
        except TypeError:
            note(f"{source}: skipped the time {time}, which is not of the same kind as {last}.")
            return None
        if not late:
            self._reversals = 0
        elif not self._undo_leap(time, source):
            self.stale += 1
            if self.steps and self.stale <= 3:  # before the first step, they are what a resumed file repeats
                repeated = time == last and isinstance(time, pd.Timestamp) and time.tz is None
                advice = "; if the clocks went back, give --timezone" if repeated else ""
                note(f"{source}: skipped the time {time}, which is not after {last}{advice}.")
            return None
        values = np.full((1, len(self._ids)), np.nan)
        values[0, places[places >= 0]] = row.to_numpy()[0, places >= 0]
        return pd.DataFrame(values, row.index.rename(None), self.graph.nodes)

    def _undo_leap(self, time: Any, source: Any) -> bool:
        before, doubtful = self._kept.get("before"), self._kept.get("doubtful", [])
        if before is None or isinstance(time, str) or not time < doubtful[0]:
            return False
        if "time_" in before and time <= before["time_"]:
            return False
        if len(doubtful) > 1 and _steps_to(time, before) > _LEAP_STEPS:
            return False  # a stray from within a real outage does not outweigh several rows
        self._reversals += 1
        if self._reversals > 2:
            raise InputError(f"{source} runs backwards in time, to {time}: send the oldest row first.")
        note(
            f"{source}: {time} follows the later {listing(doubtful)}, so what was read then is taken for a mistake "
            "and forgotten."
        )
        self.model = copy.copy(self.model)
        self.model.__dict__ = dict(before)
        self.undone += doubtful
        return True

    def _doubts(self, time: Any) -> dict[str, Any]:
        """The state to go back to, and the times since then, once `time` is added."""
        model, kept = self.model, self._kept
        if not hasattr(model, "graph_"):  # nothing shows a first row to be no leap
            return {"before": model.get_params(deep=False) | {"graph": self.graph}, "doubtful": [time]}
        if (steps := _steps_to(time, vars(model))) > _LEAP_STEPS:
            if kept.get("history") is None or len(kept["history"]) > 1:  # one row has no step to count in
                note(f"The time {time} comes {steps:,} steps after {model.time_}: check that it is no typing error.")
            return {"before": model.__getstate__() | {"_job": {"history": kept.get("history")}}, "doubtful": [time]}
        if "time_" in kept.get("before", ()) and len(kept["doubtful"]) < _DOUBTFUL_ROWS:
            return {"before": kept["before"], "doubtful": [*kept["doubtful"], time]}
        return {}

    def step(self, row: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The mean, the standard deviation, and the row without its rejected readings.

        The model is replaced only once the step is complete, so an interruption finds a whole state.
        """
        model, fitted = copy.copy(self.model), hasattr(self.model, "graph_")
        if not fitted and row.isna().all(axis=None):
            note("Times before the first reading have no estimate, and are left blank.")
            return row, row, row
        history, count = self._kept.get("history") if fitted else row.iloc[:0], int(row.count().sum())
        if fitted:
            limit = self.reject if history is None or len(history) >= _SETTLING_STEPS else None
            result, surprises = model.set_params(reject=limit).filter(row, return_std=True), model.surprise_
            row = row.mask(surprises.abs() > limit) if limit else row
        history = None if history is None else pd.concat([history, row]) if len(history) else row
        if history is not None and (len(history) >= self.learn or len(history).bit_count() == 1):
            result = model.set_params(reject=None).fit(history)._latest
            model.surprise_ = surprises if fitted else model.surprise_  # a refit has made room for a wild reading
        if history is not None and history.min(axis=None) == history.max(axis=None):
            history = history.dropna(how="all").iloc[-1:]  # a flat start teaches nothing, so it is not counted
        elif history is not None and len(history) >= self.learn:
            history = None
        model._job = {"history": history, **self._doubts(row.index[0])}
        self.model, self.steps, self.readings = model, self.steps + 1, self.readings + count
        self.rejected += count - int(row.count().sum())
        return *result, row

    def surprise(self) -> tuple[float, str] | None:
        """The size of the latest step's largest surprise and where it was, if it is worth telling."""
        if self.steps <= _SETTLING_STEPS:
            return None
        scores = self.model.surprise_.iloc[-1].abs()
        if not scores.max() > _SURPRISE:
            return None
        return scores.max(), f"{scores.idxmax()} at {self.model.time_} ({scores.max():.1f} standard deviations)"
