"""How a history's features and time labels become the time kernel's inputs and AR(1) stamps."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel

from gpgraph.data import clock
from gpgraph.errors import InputError, check_count
from gpgraph.estimators import inputs
from gpgraph.estimators.base import Estimator
from gpgraph.graphs.sources import as_labels, to_numpy


class TimeInputs(Estimator):
    """The part of `KernelGraphRegressor` that knows about rows."""

    time_kernel: Any

    def _learn_times(self, X: Any, labels: pd.Index) -> np.ndarray:
        """Record the training times in increasing order, and return that order."""
        features = pd.DataFrame(index=labels) if X is None else _as_frame(X)
        if len(features) != len(labels):
            raise InputError(f"X has {len(features)} rows and Y has {len(labels)}: give one per time.")
        if _are_row_numbers(labels) and not features.index.sort_values().equals(labels):
            labels = as_labels(features.index)
        elif not (_are_row_numbers(features.index) or features.index.equals(labels)):
            if features.index.has_duplicates or not labels.isin(features.index).all():
                raise InputError("X and Y must have the same times in their indices, each once.")
            features = features.loc[labels]
        self._clock = clock.learn_clock(labels)
        stamps = np.arange(len(labels), dtype=float) if self._clock is None else clock.stamps(self._clock, labels)
        order = np.argsort(stamps)
        self._labels, self._stamps = labels[order], stamps[order]
        self._encoding = inputs.learn_encoding(features, labels)
        parts = self.time_kernel.modules() if isinstance(self.time_kernel, Kernel) else ()
        self._time_graph = next((part.graph for part in parts if hasattr(part, "graph")), None)
        if self._time_graph is not None and self._encoding:
            raise InputError("A graph over times replaces the features: pass X=None.")
        self._x = self._kernel_inputs(features.iloc[order], self._labels, self._stamps).numpy()
        return order

    def _kernel_inputs(self, features: pd.DataFrame, labels: pd.Index, stamps: np.ndarray) -> torch.Tensor:
        encoded = torch.from_numpy(inputs.encode(self._encoding, features, labels))
        if self._time_graph is not None:
            return self._time_graph.index(labels)
        middle = (self._stamps[0] + self._stamps[-1]) / 2 if isinstance(self.time_kernel, str) else 0.0
        return encoded if encoded.shape[1] else torch.tensor(stamps - middle).unsqueeze(-1)

    def _times(self, X: Any) -> tuple[pd.Index, torch.Tensor, np.ndarray]:
        """Labels, kernel inputs and stamps of the times that `X` asks for."""
        self._check_fitted()
        if X is None:
            return self._labels, torch.tensor(self._x), self._stamps
        features, follows = self._request(X)
        labels = as_labels(features.index)
        if not len(labels):
            raise InputError("X has no rows: ask for at least one time.")
        if follows:
            stamps = self._stamps[-1] + np.arange(1.0, len(labels) + 1)
        elif self._clock is None:
            found = self._labels.get_indexer(labels)
            stamps = np.where(found >= 0, found, self._stamps[-1] + np.cumsum(found < 0))
        else:
            stamps = clock.stamps(self._clock, labels)
        x = self._kernel_inputs(features, labels, stamps)
        if follows and self._encoding and self._starts_with_history(x.numpy()):
            stamps = np.concatenate([self._stamps, stamps])[: len(x)]
        return labels, x, stamps

    def _starts_with_history(self, x: np.ndarray) -> bool:
        """Whether rows with no times of their own are the training rows again. Features that recur prove nothing."""
        shared = min(len(x), len(self._x))
        if not np.array_equal(x[:shared], self._x[:shared]):
            return False
        return len(x) == len(self._x) or not pd.DataFrame(self._x.round(9)).duplicated().any()

    def _request(self, X: Any) -> tuple[pd.DataFrame, bool]:
        """Features by time, and whether the rows simply follow the history, having no times of their own."""
        if self._encoding:
            features = _as_frame(X)
            if not isinstance(X, pd.DataFrame | pd.Series) and features.shape[1] == len(self._encoding):
                features.columns = list(self._encoding)
            numbered = features.index.dtype.kind == "i" and self._labels.dtype.kind not in "iuf"
            return features, numbered or _are_row_numbers(features.index)
        if isinstance(X, int | np.integer):
            check_count("The number of steps", X)
            return pd.DataFrame(index=clock.following(self._labels[-1], self._clock, int(X))), True
        return X if isinstance(X, pd.DataFrame) else pd.DataFrame(index=as_labels([X] if np.ndim(X) == 0 else X)), False


def _as_frame(X: Any) -> pd.DataFrame:
    if np.ndim(X) not in (1, 2):
        raise InputError("X must be a table of times by features.")
    return pd.DataFrame(X if isinstance(X, pd.DataFrame | pd.Series) else to_numpy(X))


def _are_row_numbers(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))
