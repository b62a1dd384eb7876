"""Feeding a Kalman filter one row of readings at a time."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.cli.loading import as_text
from gpgraph.errors import listing
from gpgraph.estimators.clock import elapsed
from gpgraph.graphs import Graph
from gpgraph.io.text import note

_SURPRISE = 5.0
_LEAP_STEPS = 100
_SETTLING_STEPS = 16  # until then the hyperparameters are too rough to call a reading surprising


class Follower:
    """Feeds a filter row by row. Early on it relearns from the rows so far, which it keeps on the saved model.

    After a leap in time it also keeps the state from before, in case the next row shows the leap to be a typing error.
    """

    def __init__(self, model: Any, graph: Graph, learn: int) -> None:
        self.model, self.graph, self.learn = model, graph, learn
        self._ids = as_text(graph)
        self._strangers: set[str] = set()
        self.undone: list[Any] = []
        self.steps = self.readings = self.stale = 0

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
            note(f"{source}: skipped the time {time!r}, which is not of the same kind as {last}.")
            return None
        if late and not self._undo_leap(time, source):
            self.stale += 1
            if self.stale <= 3:
                note(f"{source}: skipped the time {time}, which is not after {last}.")
            return None
        values = np.full((1, len(self._ids)), np.nan)
        values[0, places[places >= 0]] = row.to_numpy()[0, places >= 0]
        return pd.DataFrame(values, row.index.rename(None), self.graph.nodes)

    def _undo_leap(self, time: Any, source: Any) -> bool:
        before, last = getattr(self.model, "_job", {}).get("before"), self.model.time_
        if (
            before is None
            or isinstance(time, str)
            or not time < last
            or ("time_" in before and time <= before["time_"])
        ):
            return False
        note(f"{source}: the time {last} is followed by {time}, so its row is taken for a mistake and forgotten.")
        self.model = copy.copy(self.model)
        self.model.__dict__ = dict(before)
        self.undone.append(last)
        return True

    def _state_if_leaping(self, times: pd.Index) -> dict[str, Any] | None:
        model = self.model
        if not hasattr(model, "graph_"):  # nothing shows a first row to be no leap
            return model.get_params(deep=False) | {"graph": self.graph}
        if elapsed(model._clock, model.time_, times)[0][0] <= _LEAP_STEPS:
            return None
        return model.__getstate__() | {"_job": {"history": getattr(model, "_job", {}).get("history")}}

    def step(self, row: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model is replaced only once the step is complete, so an interruption finds a whole state."""
        model, fitted = copy.copy(self.model), hasattr(self.model, "graph_")
        if not fitted and row.isna().all(axis=None):
            note("Times before the first reading have no estimate, and are left blank.")
            return row, row
        history = getattr(model, "_job", {}).get("history") if fitted else row.iloc[:0]
        history = None if history is None else pd.concat([history, row]) if len(history) else row
        if history is not None and (len(history) >= self.learn or len(history).bit_count() == 1):
            result = model.fit(history)._latest
        else:
            result = model.filter(row, return_std=True)
        if history is not None and history.min(axis=None) == history.max(axis=None):
            history = history.dropna(how="all").iloc[-1:]  # a flat start teaches nothing, so it is not counted
        elif history is not None and len(history) >= self.learn:
            history = None
        model._job = {"history": history, "before": self._state_if_leaping(row.index)}
        self.model, self.steps, self.readings = model, self.steps + 1, self.readings + int(row.count().sum())
        return result

    def surprise(self) -> tuple[float, str] | None:
        """The size of the latest step's largest surprise and where it was, if it is worth telling."""
        if self.steps <= _SETTLING_STEPS:
            return None
        scores = self.model.surprise_.iloc[-1].abs()
        if not scores.max() > _SURPRISE:
            return None
        return scores.max(), f"{scores.idxmax()} at {self.model.time_} ({scores.max():.1f} standard deviations)"
