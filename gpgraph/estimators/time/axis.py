"""How a panel's features and time labels become the time kernel's inputs, and time stamps for its AR(1) noise."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from gpytorch.kernels import Kernel

from gpgraph._typing import Numbers
from gpgraph.data import clock
from gpgraph.data.covariates import CovariateEncoder
from gpgraph.errors import GPGraphWarning, InputError, check_count
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_labels, to_numpy


class Times(NamedTuple):
    """Some times: their labels, the (times, inputs) inputs of the time kernel, and their (times,) stamps in steps."""

    labels: pd.Index
    x: np.ndarray
    stamps: np.ndarray

    def part(self, rows: slice | np.ndarray) -> "Times":
        return Times(self.labels[rows], self.x[rows], self.stamps[rows])


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The training times, in increasing order, and how to place others among them.

    Attributes:
        history: the training times.
        clock: None if the labels are names rather than times.
        features: encodes the features. It is empty, and so false, if the kernel sees time alone.
        graph: the graph whose nodes are the times, in the product-graph variant.
        centre: the stamp at which a kernel over time alone has the input 0.
    """

    history: Times
    clock: clock.Clock | None
    features: CovariateEncoder
    graph: Graph | None
    centre: float

    @classmethod
    def learn(cls, X: "Numbers | None", labels: pd.Index, kernel: str | Kernel) -> tuple[Self, np.ndarray]:
        """The axis of features `X` and readings at `labels`, and the order that sorts those rows."""
        table, labels = _matched(X, labels)
        found = clock.learn_clock(labels)
        stamps = np.arange(len(labels), dtype=float) if found is None else clock.stamps(found, labels)
        order = np.argsort(stamps)
        features = CovariateEncoder.learn(table, labels.rename("time"))
        parts = kernel.modules() if isinstance(kernel, Kernel) else ()
        graph = next((part.graph for part in parts if hasattr(part, "graph")), None)
        if graph is not None and features:
            raise InputError("A graph over times replaces the features: pass X=None.")
        centre = (stamps.min() + stamps.max()) / 2 if isinstance(kernel, str) else 0.0
        axis = cls(Times(labels[:0], np.empty((0, 0)), stamps[:0]), found, features, graph, float(centre))
        return replace(axis, history=axis._times(table, labels, stamps).part(order)), order

    def _times(self, table: pd.DataFrame, labels: pd.Index, stamps: np.ndarray) -> Times:
        x = self.features.encode(table, labels.rename("time"))
        if self.graph is not None:
            x = self.graph.index(labels).numpy()
        elif not x.shape[1]:
            x = (stamps - self.centre)[:, None]
        return Times(labels, x, stamps)

    def requested(self, X: "Numbers | None") -> Times:
        """The times that `predict(X)` asks for."""
        history = self.history
        if X is None:
            return history
        table, follows = self._as_table(X)
        labels = as_labels(table.index)
        if not len(labels):
            raise InputError("X has no rows: ask for at least one time.")
        if follows:
            stamps = history.stamps[-1] + np.arange(1.0, len(labels) + 1)
        elif self.clock is None:
            found = history.labels.get_indexer(labels)
            stamps = np.where(found >= 0, found, history.stamps[-1] + np.cumsum(found < 0))
        else:
            stamps = clock.stamps(self.clock, labels)
        times = self._times(table, labels, stamps)
        if follows and self.features:
            return self._placed(times, isinstance(X, pd.DataFrame | pd.Series))
        return times

    def _placed(self, times: Times, has_index: bool) -> Times:
        """Decide the times of feature rows that have none of their own.

        They follow the history, unless they begin with the training features. There is a warning if their index
        suggests the opposite. Row numbers like the training rows' suggest those times, and anything else a forecast.
        """
        history = self.history
        shared = min(len(times.x), len(history.x))
        repeats = np.array_equal(times.x[:shared], history.x[:shared])
        if repeats and len(times.x) != len(history.x):  # features that recur, such as the hour, prove nothing
            repeats = not pd.DataFrame(history.x.round(9)).duplicated().any()
        numbered_alike = has_index and history.labels.equals(pd.RangeIndex(len(history.labels)))
        if repeats and not numbered_alike:
            warnings.warn(
                "X has no times of its own and repeats the training features, so it is taken for the training times, "
                "not for a forecast. To say which you mean, index X by time, or call reconstruct().",
                GPGraphWarning,
                stacklevel=5,
            )
        elif numbered_alike and not repeats:
            warnings.warn(
                "X is numbered from 0 like the training rows, but is taken for the times that follow them. To say "
                f"which you mean, number it from {len(history.labels)}, or call reconstruct().",
                GPGraphWarning,
                stacklevel=5,
            )
        if not repeats:
            return times
        return times._replace(stamps=np.concatenate([history.stamps, times.stamps])[: len(times.x)])

    def _as_table(self, X: Numbers) -> tuple[pd.DataFrame, bool]:
        """Features by time, and whether the rows have no times of their own."""
        if self.features:
            table = _as_frame(X)
            if not isinstance(X, pd.DataFrame | pd.Series) and table.shape[1] == len(self.features):
                table.columns = self.features.names
            numbered = table.index.dtype.kind == "i" and self.history.labels.dtype.kind not in "iuf"
            return table, numbered or _are_row_numbers(table.index)
        if isinstance(X, int | np.integer):
            check_count("The number of steps", X)
            return pd.DataFrame(index=clock.following(self.history.labels[-1], self.clock, int(X))), True
        if isinstance(X, pd.DataFrame):
            return X, False
        return pd.DataFrame(index=as_labels([X] if pd.api.types.is_scalar(X) else X)), False


def _as_frame(X: Numbers) -> pd.DataFrame:
    values = X if isinstance(X, pd.DataFrame | pd.Series) else to_numpy(X)
    if values.ndim not in (1, 2):
        raise InputError("X must be a table of times by features.")
    return pd.DataFrame(values)


def _matched(X: "Numbers | None", labels: pd.Index) -> tuple[pd.DataFrame, pd.Index]:
    """The features in the order of the readings' rows, and the rows' times: those of `X` if only it has any."""
    table = pd.DataFrame(index=labels) if X is None else _as_frame(X)
    if len(table) != len(labels):
        raise InputError(f"X has {len(table)} rows and Y has {len(labels)}: give one per time.")
    if _are_row_numbers(labels) and not table.index.sort_values().equals(labels):
        return table, as_labels(table.index)
    if _are_row_numbers(table.index) or table.index.equals(labels):
        return table, labels
    if table.index.has_duplicates or not labels.isin(table.index).all():
        raise InputError("X and Y must have the same times in their indices, each once.")
    return table.loc[labels], labels


def _are_row_numbers(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))
