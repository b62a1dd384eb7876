"""What `gpgraph track` needs beyond a filter's public methods: to undo steps, and to save its own state too."""

import copy
from dataclasses import replace

import pandas as pd

from gpgraph.estimators.time.stream_fit import Backlog, FilterFit
from gpgraph.estimators.time.streaming import KalmanFilter
from gpgraph.predictive import Predictive


def backlog_of(stream: KalmanFilter) -> Backlog:
    """What `with_backlog` left on a filter. Fitting clears it."""
    return Backlog() if stream._fit is None else stream._fit.backlog


def with_backlog(stream: KalmanFilter, backlog: Backlog) -> KalmanFilter:
    """A copy of a fitted filter that carries `backlog`, and saves it."""
    return restored(stream, replace(stream._fitted, backlog=backlog))


def snapshot(stream: KalmanFilter) -> FilterFit | None:
    """The filter as it stands, for `restored`. Later steps do not change it. None if it is not fitted."""
    return stream._fit


def restored(stream: KalmanFilter, fit: FilterFit | None) -> KalmanFilter:
    """A copy of a filter, put back to a `snapshot`."""
    duplicate = copy.copy(stream)
    duplicate._fit = fit
    return duplicate


def last_estimate(stream: KalmanFilter, history: pd.DataFrame) -> Predictive:
    """The distribution at the last row of the `history` to which a filter has just been fitted."""
    fit = stream._fitted
    duplicate = restored(stream, replace(fit, state=fit.tracker.start(fit.graph), time=None))
    duplicate.filter_distribution(history.iloc[:-1])
    return duplicate.filter_distribution(history.iloc[-1:])
