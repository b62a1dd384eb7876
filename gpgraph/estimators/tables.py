"""Tables of times by nodes, and their time stamps, as numbers."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.graphs import Graph
from gpgraph.graphs.sources import as_labels, as_numbers, to_numpy


def readings(graph: Graph, Y: Any) -> tuple[pd.Index, np.ndarray]:
    """The time labels, and a (times, all nodes) copy of the readings with NaN where there is none."""
    if not isinstance(Y, pd.DataFrame):
        values = to_numpy(Y)
        if values.ndim != 2 or values.shape[1] != len(graph):
            raise InputError(
                f"An array of readings needs a column for each of the {len(graph)} nodes, not the shape "
                f"{values.shape}: use a DataFrame whose columns are node labels."
            )
        Y = pd.DataFrame(values, columns=graph.nodes)
    if Y.columns.has_duplicates:
        raise InputError(f"The readings repeat the nodes {listing(Y.columns[Y.columns.duplicated()])}: merge them.")
    columns = graph.positions(Y.columns)
    given = Y.to_numpy()
    values = (
        given.astype(float)
        if given.dtype.kind in "biuf"
        else as_numbers(given.astype(object).ravel()).reshape(given.shape)
    )
    if (bad := ~np.isfinite(values) & pd.notna(given)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"The reading of node {listing([Y.columns[column]])} at time {Y.index[row]} is "
            f"{listing([Y.iat[row, column]])}: give a finite number, or NaN if it is missing."
        )
    table = np.full((len(Y), len(graph)), np.nan)
    table[:, columns] = values
    return as_labels(Y.index), table


def one_row(graph: Graph, row: Any, time: Any) -> np.ndarray:
    """The (all nodes,) readings of a Series, a dict by node, or an array."""
    if isinstance(row, dict):
        row = pd.Series(list(row.values()), as_labels(row), dtype=None if row else float)
    if isinstance(row, pd.Series):
        return readings(graph, pd.DataFrame(row.to_numpy()[None], as_labels([time]), row.index))[1][0]
    return readings(graph, to_numpy(row)[None])[1][0]


def as_times(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers or dates, if they are such. Text counts only in ISO form, which is never ambiguous."""
    labels = labels.infer_objects()
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif labels.dtype.kind not in "iufmM":
        try:
            labels = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"))
        except (TypeError, ValueError):
            return None
    if labels.hasnans:
        raise InputError("A row has no time: give it one, or drop it.")
    return labels


def learn_clock(labels: pd.Index) -> dict[str, Any] | None:
    """The first time and the typical step between increasing labels; None if they are mere names."""
    times = as_times(labels)
    if labels.has_duplicates:
        raise InputError(
            f"The times {listing(labels[labels.duplicated()].astype(str))} appear twice: merge those rows."
        )
    if times is None:
        return None
    ordered = times.sort_values()
    gaps = (ordered[1:] - ordered[:-1]).sort_values()
    fallback = 1 if times.dtype.kind in "iuf" else pd.Timedelta(days=1)
    # Months, years and working days are even on the calendar, though not in seconds.
    uneven = isinstance(ordered, pd.DatetimeIndex) and len(gaps) > 1 and gaps[0] != gaps[-1]
    step = gaps[(len(gaps) - 1) // 2] if len(gaps) else fallback
    return {"origin": ordered[0], "step": step, "calendar": _calendar(ordered) if uneven else None}


def _on_calendar(clock: dict[str, Any], rough: np.ndarray) -> np.ndarray:
    """From multiples of the typical step to positions on the calendar."""
    back, ahead = (int(1.2 * max(sign * rough.min(), sign * rough.max(), 0)) + 3 for sign in (-1, 1))
    origin, freq = clock["origin"], clock["calendar"]
    marks = pd.date_range(end=origin, periods=back, freq=freq)[:-1].append(
        pd.date_range(origin, periods=ahead, freq=freq)
    )
    return np.interp(rough, (marks - origin) / clock["step"], np.arange(1 - back, ahead))


def stamps(clock: dict[str, Any], labels: pd.Index) -> np.ndarray:
    """Times in steps since the origin."""
    times: Any = as_times(labels)
    try:
        times = times.astype(float) if times.dtype.kind in "iu" and times.max() < 2**53 else times
        steps = np.asarray((times - clock["origin"]) / clock["step"], dtype=float)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"The times {listing(labels[:2].astype(str))} are not of the same kind as the fitted ones, such as "
            f"{clock['origin']}: use the same kind, and the same time zone."
        ) from None
    return np.round(_on_calendar(clock, steps) if clock["calendar"] and len(steps) else steps, 9)


def elapsed(clock: dict[str, Any] | None, previous: Any, labels: pd.Index) -> tuple[list[int], Any]:
    """The whole steps from each time to the one before it, and the time reached.

    Labels that are no times count as one step each. Rows that start at or before `previous` are taken to follow it.
    """
    try:
        times = None if clock is None else stamps(clock, labels)
        start = np.nan if clock is None or previous is None else stamps(clock, as_labels([previous]))[0]
    except InputError:
        times = None
    if times is None or not len(times):
        return [1] * len(labels), labels[-1] if len(labels) else previous
    if (np.diff(times) <= 0).any():
        late = labels[np.argmax(np.diff(times) <= 0) + 1]
        raise InputError(f"The time {late} is not after the row before it: sort the rows.")
    steps = np.nan_to_num(np.diff(times, prepend=start)).round().clip(1, 2**40).astype(int).tolist()
    if not times[0] <= start:
        return steps, labels[-1]
    if labels.dtype.kind not in "iu":  # row numbers often start afresh; dates do not
        message = f"The time {labels[0]} is not after {previous}; its readings are taken as the next step's."
        warnings.warn(message, GPGraphWarning, stacklevel=5)
    return steps, following(previous, clock, min(sum(steps), 100_000))[-1]


def following(last: Any, clock: dict[str, Any] | None, steps: int) -> pd.Index:
    """Labels for the `steps` times after `last`; 1, 2, ... if times are mere names."""
    times = None if clock is None else as_times(as_labels([last]))
    if times is None or clock is None or (times.dtype.kind in "iuf") == isinstance(clock["step"], pd.Timedelta):
        return pd.RangeIndex(1, steps + 1, name="step")
    if isinstance(last, pd.Period):
        return pd.period_range(last + 1, periods=steps)
    if clock["calendar"] and isinstance(times, pd.DatetimeIndex):
        return pd.date_range(
            times[0] + pd.tseries.frequencies.to_offset(clock["calendar"]), periods=steps, freq=clock["calendar"]
        )
    return pd.Index([times[0] + k * clock["step"] for k in range(1, steps + 1)])


def _calendar(times: Any) -> str | None:
    """The frequency's name, whether pandas infers a name or an offset."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_freq")
        found = pd.infer_freq(times)
    return getattr(found, "freqstr", found)
