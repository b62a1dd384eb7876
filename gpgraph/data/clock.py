"""Time labels as numbers of steps, and the labels of the steps to come."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.graphs.sources import as_labels

# For a typical step of about this many days, the calendars that it may follow.
_CALENDARS = {1: ("B", "D"), 30: ("MS", "ME"), 91: ("QS", "QE"), 365: ("YS", "YE")}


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
    step = gaps[(len(gaps) - 1) // 2] if len(gaps) else fallback
    dated = isinstance(ordered, pd.DatetimeIndex) and len(gaps)
    return {"origin": ordered[0], "step": step, "calendar": _calendar(ordered, gaps, step) if dated else None}


def bursts(labels: pd.Index, seen: np.ndarray) -> pd.Index | None:
    """One label for each burst of nearly equal times, if the rows come in bursts in which no node is read twice.

    That is what loggers with slightly different clocks produce. `seen` is (rows, nodes).
    """
    times: Any = as_times(labels)
    if times is None or len(times) < 4 or times.has_duplicates:
        return None
    order = times.argsort()
    ordered = times[order]
    gaps = ordered[1:] - ordered[:-1]
    ranked = gaps.sort_values()[:-1]  # one long break makes no bursts
    jumps = np.asarray(ranked[1:] / ranked[:-1])
    if jumps.max() < 30:
        return None
    apart = ranked[int(np.argmax(jumps >= 30)) + 1]
    starts = np.append(True, gaps >= apart)
    first = ordered[starts][np.cumsum(starts) - 1]
    jitter = (ordered - first).max()
    if jitter > apart / 20 or np.add.reduceat(seen[order], starts.nonzero()[0], dtype=int).max() > 1:
        return None
    units = map(pd.Timedelta, ("1s", "1min", "5min", "15min", "1h")) if isinstance(first, pd.DatetimeIndex) else ()
    if unit := next((unit for unit in units if 2 * jitter < unit < apart / 2), None):
        first += (pd.Timestamp(0, tz=first.tz) - first + unit / 2) % unit - unit / 2  # rounds, even as clocks change
    return first[np.argsort(order)]


def warn_of_bursts(labels: pd.Index, table: np.ndarray) -> None:
    if bursts(labels, ~np.isnan(table)) is not None:
        warnings.warn(
            "The times come in bursts of nearly equal ones, each of which counts as a step of its own: round them, so "
            "that readings taken together share a row.",
            GPGraphWarning,
            stacklevel=4,
        )


def _marks(time: pd.Timestamp, freq: Any, periods: int, side: str = "start") -> pd.DatetimeIndex:
    """Times on the calendar, counted on the local clock, where some come twice and some not at all."""
    local = pd.date_range(**{side: time.tz_localize(None)}, periods=periods, freq=freq)
    return local.tz_localize(time.tz, ambiguous=np.ones(periods, bool), nonexistent="shift_forward")


def _on_calendar(clock: dict[str, Any], rough: np.ndarray) -> np.ndarray:
    """From multiples of the typical step to positions on the calendar."""
    back, ahead = (int(1.2 * max(sign * rough.min(), sign * rough.max(), 0)) + 3 for sign in (-1, 1))
    origin, freq = clock["origin"], clock["calendar"]
    marks = _marks(origin, freq, back, "end")[:-1].append(_marks(origin, freq, ahead))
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
        marks = _marks(times[0], clock["calendar"], steps + 1)
        return marks[marks > times[0]][:steps]
    return pd.Index([times[0] + k * clock["step"] for k in range(1, steps + 1)])


def _calendar(times: Any, gaps: Any, step: Any) -> str | None:
    """Months, years, working days and local days are even on the calendar, though not in seconds. Gaps are fine."""
    if len(gaps) > 1 and gaps[0] != gaps[-1]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*infer_freq")
            if found := pd.infer_freq(times):
                return getattr(found, "freqstr", found)
    local = times.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return None
    days = step / pd.Timedelta(days=1)
    for name in (name for length, names in _CALENDARS.items() if abs(days / length - 1) < 0.1 for name in names):
        if name == "B" and times[-1] - times[0] < pd.Timedelta(days=12):  # one free weekend proves little
            continue
        if (name != "D" or times.tz) and local.isin(pd.date_range(local[0], local[-1], freq=name)).all():
            return name
    return None
