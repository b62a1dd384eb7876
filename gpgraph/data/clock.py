"""Time labels as numbers of steps, and the labels of the steps to come."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.errors import GPGraphWarning, InputError, listing
from gpgraph.graphs.sources import as_labels

# For a typical step of about this many days, the calendars that it may follow.
_CALENDARS = {
    1: ("B", "D"),
    7: ("7D",),
    30: ("MS", "ME"),
    61: ("2MS", "2ME"),
    91: ("QS", "QE", "3MS", "3ME"),
    122: ("4MS", "4ME"),
    183: ("6MS", "6ME"),
    365: ("YS", "YE", "12MS", "12ME"),
}
_WORKING_DAYS_SPAN = pd.Timedelta(days=12)  # it takes two free weekends to show a calendar of working days
_DATE_AS_TEXT = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{2,4}\b")  # such as 31/01/2025 or 1.2.25
_BURST_RATIO = 30  # the gaps between bursts are at least this many times those within one
_BURST_JITTER = 1 / 20  # and a burst lasts at most this share of a gap between bursts
_ROUND_UNITS = tuple(map(pd.Timedelta, ("1s", "1min", "5min", "15min", "1h")))  # to which a burst's time is rounded
_MOST_STEPS = 2**40  # a longer gap between rows makes no further difference to a filter, and would overflow
_MOST_LABELS = 100_000  # the most steps that are counted out one by one, to find the label of a later time


@dataclass(frozen=True)
class Clock:
    """How times are counted in steps.

    Attributes:
        origin: the first time.
        step: the median gap between times.
        calendar: a pandas frequency, if the steps are even on the calendar though not in seconds.
    """

    origin: pd.Timestamp | pd.Timedelta | float
    step: pd.Timedelta | float
    calendar: str | None = None


def as_times(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers or dates, if they are such. Text counts only in ISO form, which is never ambiguous."""
    labels = labels.infer_objects()
    times = labels
    if isinstance(labels, pd.PeriodIndex):
        times = labels.to_timestamp()
    elif labels.dtype.kind not in "iufmM":
        try:
            times = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", utc=True))
        except (TypeError, ValueError):
            return None
        if len(times) and not times.hasnans:
            times = times.tz_convert(_zone(labels))
    if times.hasnans:
        raise InputError("A row has no time: give it one, or drop it.")
    return times


def _zone(labels: pd.Index) -> object:
    """The time zone of the last label, or None. Offsets may differ, as they do when the clocks change."""
    zones = [pd.Timestamp(label).tz for label in labels]
    naive = np.array([zone is None for zone in zones])
    if naive.any() and not naive.all():
        raise InputError(
            f"The time {labels[naive.argmin()]} has a UTC offset and {labels[naive.argmax()]} has none, so the gap "
            "between them is unknown: give all the times an offset, or none."
        )
    return zones[-1]


def learn_clock(labels: pd.Index) -> Clock | None:
    """The clock of these labels, in any order; None if they are names rather than times."""
    times = as_times(labels)
    repeated = (labels if times is None else times).duplicated()
    if repeated.any():
        raise InputError(f"The times {listing(labels[repeated].astype(str))} appear twice: merge those rows.")
    if times is None:
        return None
    ordered = times.sort_values()
    if len(ordered) == 1:
        if isinstance(labels, pd.PeriodIndex):
            return learn_clock(pd.period_range(labels[0], periods=2))
        return Clock(ordered[0], 1 if times.dtype.kind in "iuf" else pd.Timedelta(days=1))
    gaps = (ordered[1:] - ordered[:-1]).sort_values()
    step = gaps[(len(gaps) - 1) // 2]
    return Clock(ordered[0], step, _calendar(ordered, gaps, step) if isinstance(ordered, pd.DatetimeIndex) else None)


def _calendar(times: pd.DatetimeIndex, gaps: pd.TimedeltaIndex, step: pd.Timedelta) -> str | None:
    """The pandas frequency that increasing `times` follow, with or without some missing; None if there is none.

    Months, years, working days and local days are evenly spaced on the calendar, though not in seconds.
    """
    if len(gaps) > 1 and gaps[0] != gaps[-1]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*infer_freq")
            found = pd.infer_freq(times)
        if found:
            return getattr(found, "freqstr", found)
    local = times.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        return None
    days = step / pd.Timedelta(days=1)
    candidates = [name for length, names in _CALENDARS.items() if abs(days / length - 1) < 0.1 for name in names]
    for name in candidates:
        too_short = name == "B" and times[-1] - times[0] < _WORKING_DAYS_SPAN
        even_in_seconds = name.endswith("D") and times.tz is None
        if not (too_short or even_in_seconds) and local.isin(pd.date_range(local[0], local[-1], freq=name)).all():
            return name
    return None


def bursts(labels: pd.Index, seen: np.ndarray) -> pd.Index | None:
    """One label for each burst of nearly equal times, if the rows come in bursts in which no node is read twice.

    That is what loggers with slightly different clocks produce. `seen` is (rows, nodes).
    """
    times = as_times(labels)
    if times is None or len(times) < 4 or times.has_duplicates:
        return None
    order = times.argsort()
    ordered = times[order]
    gaps = ordered[1:] - ordered[:-1]
    ranked = gaps.sort_values()[:-1]  # one long break makes no bursts
    ratios = np.asarray(ranked[1:] / ranked[:-1])
    if ratios.max() < _BURST_RATIO:
        return None
    apart = ranked[int(np.argmax(ratios >= _BURST_RATIO)) + 1]  # the shortest gap between bursts
    starts = np.append(True, gaps >= apart)
    first = ordered[starts][np.cumsum(starts) - 1]  # for each row, the first time of its burst
    jitter = (ordered - first).max()
    readings_per_burst = np.add.reduceat(seen[order], starts.nonzero()[0], dtype=int)
    if jitter > apart * _BURST_JITTER or readings_per_burst.max() > 1:
        return None
    units = _ROUND_UNITS if isinstance(first, pd.DatetimeIndex) else ()
    unit = next((unit for unit in units if 2 * jitter < unit < apart / 2), None)
    if unit is not None:
        # This rounds to the unit. `first.round` would fail at the local times that a change of the clocks repeats.
        first += (pd.Timestamp(0, tz=first.tz) - first + unit / 2) % unit - unit / 2
    return first[np.argsort(order)]


def warn_of_misread_times(labels: pd.Index, table: np.ndarray) -> None:
    """Warn if the labels of a (times, nodes) table are dates that count as names, or if they come in `bursts`."""
    look_like_dates = all(isinstance(label, str) and _DATE_AS_TEXT.match(label) for label in labels)
    if look_like_dates and as_times(labels) is None:
        warnings.warn(
            f"Times such as {labels[0]!r} are text that is not in ISO form, so they count as names: each row is one "
            "step, in the order given, with no calendar. Convert them with pandas.to_datetime, giving their format.",
            GPGraphWarning,
            stacklevel=4,
        )
    elif bursts(labels, ~np.isnan(table)) is not None:
        warnings.warn(
            "The times come in bursts of nearly equal ones, each of which counts as a step of its own: round them, so "
            "that readings taken together share a row.",
            GPGraphWarning,
            stacklevel=4,
        )


def _marks(time: pd.Timestamp, freq: str, periods: int, side: str = "start") -> pd.DatetimeIndex:
    """So many `periods` of a calendar, which start or end at `time`.

    They are counted on the local clock. When the clocks change, a time that comes twice is taken the first time, and
    one that is skipped moves forward.
    """
    local = pd.date_range(**{side: time.tz_localize(None)}, periods=periods, freq=freq)
    return local.tz_localize(time.tz, ambiguous=np.ones(periods, bool), nonexistent="shift_forward")


def _on_calendar(clock: Clock, calendar: str, rough: np.ndarray) -> np.ndarray:
    """From multiples of the typical step to positions on the calendar."""
    back = int(1.2 * max(-rough.min(), 0)) + 3  # no calendar's steps are, on average, a fifth shorter than its median
    ahead = int(1.2 * max(rough.max(), 0)) + 3
    marks = _marks(clock.origin, calendar, back, "end")[:-1].append(_marks(clock.origin, calendar, ahead))
    return np.interp(rough, (marks - clock.origin) / clock.step, np.arange(1 - back, ahead))


def _same_kind(clock: Clock, times: pd.Index | None) -> bool:
    """Whether the times and the clock are both dates, both durations or both numbers."""
    if times is None:
        return False
    if isinstance(clock.origin, pd.Timestamp):
        return times.dtype.kind == "M"
    if isinstance(clock.step, pd.Timedelta):
        return times.dtype.kind == "m"
    return times.dtype.kind in "iuf"


def stamps(clock: Clock, labels: pd.Index) -> np.ndarray:
    """The (labels,) times in steps since the origin."""
    times = as_times(labels)
    if times is None or not _same_kind(clock, times):
        raise InputError(
            f"The times {listing(labels[:2].astype(str))} are not of the same kind as the fitted ones, such as "
            f"{clock.origin}: use the same kind."
        )
    if isinstance(clock.origin, pd.Timestamp) and (times.tz is None) != (clock.origin.tz is None):
        raise InputError(
            f"The times {listing(labels[:2].astype(str))} cannot be compared with the fitted ones, such as "
            f"{clock.origin}, since only some have a time zone: "
            + ("give these one too." if times.tz is None else "leave it off these, with tz_localize(None).")
        )
    if times.dtype.kind in "iu" and times.max() < 2**53:  # unsigned integers would wrap around
        times = times.astype(float)
    steps = np.asarray((times - clock.origin) / clock.step, dtype=float)
    return np.round(_on_calendar(clock, clock.calendar, steps) if clock.calendar and len(steps) else steps, 9)


def elapsed(clock: Clock | None, previous: Hashable, labels: pd.Index) -> tuple[list[int], Hashable]:
    """How many steps a stream advances at each of some rows.

    Labels that are not of the clock's kind count as one step each. If the rows start at or before `previous`, the first
    counts as the next step. In both cases the time reached is counted on from `previous`, where that is possible.

    Args:
        clock: None if labels are names rather than times.
        previous: the label of the stream's last row; None if it has had none.
        labels: those of the new rows, in order.

    Returns:
        The whole steps from the row before to each row, and the label of the time reached.
    """
    if not len(labels):
        return [], previous
    if clock is None:
        return [1] * len(labels), labels[-1]
    before = None if previous is None else as_labels([previous])
    if before is not None and not _same_kind(clock, as_times(before)):
        before = None
    if not _same_kind(clock, as_times(labels)):
        if before is None or not isinstance(clock.origin, pd.Timestamp):
            return [1] * len(labels), labels[-1]
        if labels.dtype.kind not in "iu":  # row numbers claim no time
            message = f"The time {labels[0]} is not of the same kind as {previous}; each row is taken as one step."
            warnings.warn(message, GPGraphWarning, stacklevel=5)
        return [1] * len(labels), following(previous, clock, len(labels))[-1]
    times = stamps(clock, labels)
    start = np.nan if before is None else stamps(clock, before)[0]
    backwards = np.diff(times) <= 0
    if backwards.any():
        raise InputError(f"The time {labels[backwards.argmax() + 1]} is not after the row before it: sort the rows.")
    steps = np.nan_to_num(np.diff(times, prepend=start)).round().clip(1, _MOST_STEPS).astype(int).tolist()
    if before is None or times[0] > start:
        return steps, labels[-1]
    if labels.dtype.kind not in "iu":  # row numbers often start afresh; dates do not
        message = f"The time {labels[0]} is not after {previous}; its readings are taken as the next step's."
        warnings.warn(message, GPGraphWarning, stacklevel=5)
    return steps, following(previous, clock, min(sum(steps), _MOST_LABELS))[-1]


def following(last: Hashable, clock: Clock | None, steps: int) -> pd.Index:
    """Labels for the `steps` times after `last`; 1, 2, ... if labels are names rather than times."""
    times = None if clock is None else as_times(as_labels([last]))
    if times is None or clock is None or not _same_kind(clock, times):
        return pd.RangeIndex(1, steps + 1, name="step")
    if clock.calendar:
        marks = _marks(times[0], clock.calendar, steps + 1)
        marks = marks[marks > times[0]][:steps]
        return marks.to_period(last.freq) if isinstance(last, pd.Period) else marks
    if isinstance(last, pd.Period):
        stride = max(1, round(clock.step / ((last + 1).start_time - last.start_time)))
        return pd.PeriodIndex([last + stride * k for k in range(1, steps + 1)])
    return pd.Index([times[0] + k * clock.step for k in range(1, steps + 1)])
