"""What a program that feeds a filter needs beyond its public methods: going back, and saving its own notes."""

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
    twin = copy.copy(stream)
    twin._fit = fit
    return twin


def last_estimate(stream: KalmanFilter, history: pd.DataFrame) -> Predictive:
    """The distribution at the last row of the `history` to which a filter has just been fitted."""
    fit = stream._fitted
    twin = restored(stream, replace(fit, state=fit.tracker.start(fit.graph), time=None))
    twin.filter_distribution(history.iloc[:-1])
    return twin.filter_distribution(history.iloc[-1:])
