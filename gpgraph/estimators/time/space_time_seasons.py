"""The seasons that a history may have: those of the calendar, on the local clock, and periods in steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.data.timeline import Timeline
from gpgraph.errors import InputError, check_range
from gpgraph.estimators.time import cycles
from gpgraph.models.histories.seasons import Cycle
from gpgraph.models.histories.windows import mean_of_readings

CALENDAR = ("yearly", "daily", "weekly")

_DAY = pd.Timedelta(days=1)
_DAYS_PER_YEAR = 365.25
_MOST_SLOTS = 288  # the most parts into which a cycle is divided: five minutes each, for a day
_LEAST_YEARS = 1.5  # a shorter history cannot tell a yearly season from a trend
_TRIAL_NODES = 50  # about this many nodes' periodograms are searched
_HARMONIC_TOLERANCE = 0.04  # a period this close, relatively, to a harmonic of the calendar is left to the calendar


@dataclass(frozen=True)
class Seasons:
    """The cycles to try. Those that do not help to predict are dropped in the fit.

    Attributes:
        calendar: some of `CALENDAR`.
        periods: other cycles, in steps.
    """

    calendar: tuple[str, ...] = ()
    periods: tuple[float, ...] = ()

    @classmethod
    def choose(cls, seasons: str | Sequence[str | float] | None, timeline: Timeline, readings: np.ndarray) -> "Seasons":
        """From the argument `seasons`, for (rows, nodes) readings at the timeline's rows."""
        step = timeline.step_length()
        if seasons is None:
            return cls()
        if isinstance(seasons, str) and seasons == "auto":
            found = _periods(timeline, readings)
            if step is None:
                return cls((), found)
            years = timeline.steps[-1] * (step / _DAY) / _DAYS_PER_YEAR
            calendar = tuple(name for name in CALENDAR if name != "yearly" or years >= _LEAST_YEARS)
            return cls(calendar, tuple(period for period in found if not _on_calendar(period * (step / _DAY))))
        given = [seasons] if isinstance(seasons, str) or not np.iterable(seasons) else list(seasons)
        names = [each for each in given if isinstance(each, str)]
        for name in names:
            if name not in CALENDAR:
                raise InputError(
                    f"The season {name!r} is not known: use 'daily', 'weekly', 'yearly' or a period in steps."
                )
            if step is None:
                raise InputError(f"A {name} season needs dates as the index of Y: give dates, or a period in steps.")
        periods = [each for each in given if not isinstance(each, str)]
        for period in periods:
            check_range("A season's period", period, 2, closed=True)
        return cls(tuple(name for name in CALENDAR if name in names), tuple(sorted(set(map(float, periods)))))

    def at(self, timeline: Timeline, steps: np.ndarray) -> tuple[list[Cycle], int, np.ndarray]:
        """The cycles at increasing steps, the steps in the main cycle or else 0, and the (steps,) phase in it."""
        length = timeline.step_length()
        found = []
        if self.calendar and length is not None:
            found = _calendar_cycles(self.calendar, timeline.local_times(steps), length / _DAY)
        for period in self.periods:
            number, phase = np.divmod((steps + 0.5) / period, 1)
            slots = min(round(period) if period.is_integer() else round(2 * period), _MOST_SLOTS)
            found.append(_cycle(f"every {period:g} steps", phase, number, slots, round(period)))
        if not found:
            return [], 0, np.zeros(len(steps))
        main = min(found, key=lambda cycle: cycle.span)
        return found, main.span, main.slot / main.slots


def _cycle(
    name: str,
    phase: np.ndarray,
    number: np.ndarray,
    slots: int,
    span: int,
    kind: np.ndarray | None = None,
    kinds: int = 1,
) -> Cycle:
    slot = np.minimum(np.asarray(phase) * slots + 1e-6, slots - 1).astype(int)
    kind = np.zeros(len(slot), int) if kind is None else kind.astype(int)
    return Cycle(name, slots, slot, np.asarray(number).astype(int), kinds, kind, span)


def _calendar_cycles(names: Sequence[str], times: pd.DatetimeIndex, days: float) -> list[Cycle]:
    """The named cycles at local `times`, whose step is so many `days`. A cycle needs about two steps or more."""
    found = []
    day = np.asarray((times.normalize() - pd.Timestamp("2001-01-01")).days)  # counted from a Monday
    time_of_day = np.asarray((times - times.normalize()) / _DAY)
    per_day = round(1 / days)
    slots = min(per_day, _MOST_SLOTS)
    if "yearly" in names and days < 200:
        monthly = days > 27
        phase = (times.month - 1) / 12 if monthly else (times.day_of_year - 1) / (365 + times.is_leap_year)
        per_year = round(_DAYS_PER_YEAR / days)
        found.append(_cycle("yearly", phase, times.year, 12 if monthly else min(per_year, 365), per_year))
    if "daily" in names and per_day > 1:
        found.append(_cycle("daily", time_of_day, day, slots, per_day))
    if "weekly" in names and per_day > 1:
        found.append(_cycle("weekend", time_of_day, day, slots, 7 * per_day, kind=day % 7 >= 5, kinds=2))
        found.append(_cycle("weekly", time_of_day, day, slots, 7 * per_day, kind=day % 7, kinds=7))
    elif "weekly" in names and days < 3.5:
        found.append(_cycle("weekly", day % 7 / 7, day // 7, 7, round(7 / days)))
    return found


def _periods(timeline: Timeline, readings: np.ndarray) -> tuple[float, ...]:
    """The periods, in steps, that the readings show. Ranks are used, so that wild readings do not matter."""
    read = np.flatnonzero(~np.isnan(readings).all(axis=0))
    ranks = pd.DataFrame(readings[:, read[:: len(read) // _TRIAL_NODES + 1]]).rank(pct=True).to_numpy()
    found = cycles.periods(timeline.steps.astype(float), ranks - mean_of_readings(ranks, 0))
    return tuple(sorted(float(period) for period in found if period >= 2))


def _on_calendar(days: float) -> bool:
    """Whether a period of so many days is a harmonic of the day, the week or the year."""
    harmonics = ((1.0, 12), (7.0, 10), (_DAYS_PER_YEAR, 4))  # each length in days, and how many of its harmonics count
    return any(abs(whole / days / k - 1) < _HARMONIC_TOLERANCE for whole, most in harmonics for k in range(1, most + 1))
