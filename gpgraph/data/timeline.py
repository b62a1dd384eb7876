"""A history's time labels on a regular grid of steps, and on the local clock."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpgraph.data import clock
from gpgraph.errors import InputError, listing

_JITTER = 0.2  # a time within this share of a step from the grid counts as on it
_FINEST = 20  # the grid's step is at least the median gap between rows divided by this


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a table's rows.

    Attributes:
        labels: as given, in increasing order.
        steps: (rows,), the whole number of steps from the first row to each.
        clock: None if the labels are names rather than times. They then count as consecutive steps.
        regular: whether every row falls on the grid.
    """

    labels: pd.Index
    steps: np.ndarray
    clock: clock.Clock | None
    regular: bool = True

    @classmethod
    def learn(cls, labels: pd.Index) -> tuple["Timeline", np.ndarray]:
        """The timeline of some labels, and the order that sorts them."""
        found = clock.learn_clock(labels)
        if found is None:
            return cls(labels, np.arange(len(labels)), None), np.arange(len(labels))
        order = np.argsort(clock.stamps(found, labels), kind="stable")
        labels = labels[order]
        gaps = np.diff(clock.stamps(found, labels))
        # Where most rows are absent, the median gap is several steps, and the shortest gap is the true step.
        if len(gaps) and 1 / _FINEST <= gaps.min() < 1 - _JITTER and _whole(gaps / gaps.min()):
            times = clock.as_times(labels)
            assert times is not None
            shortest = int(np.argmin(gaps))
            found = replace(found, step=times[shortest + 1] - times[shortest], calendar=None)
            gaps = np.diff(clock.stamps(found, labels))
        return cls(labels, np.append(0, _steps(gaps)), found, _whole(gaps)), order

    def following(self, count: int) -> pd.Index:
        """The labels of the next `count` steps."""
        labels = clock.following(self.labels[-1], self.clock, count)
        return labels.rename(self.labels.name or labels.name)

    def locate(self, labels: pd.Index) -> np.ndarray:
        """The step of each label. It is an error if one is not on the grid, or is before the first row."""
        if self.clock is None:
            rows = self.labels.get_indexer(labels)
            if (rows < 0).any():
                raise InputError(
                    f"The history has no row {listing(labels[rows < 0])}, and its labels are not times: "
                    "give a number of steps to forecast."
                )
            return self.steps[rows]
        known = clock.stamps(self.clock, self.labels)
        stamps = clock.stamps(self.clock, labels)
        steps = np.interp(stamps, known, self.steps) + np.maximum(stamps - known[-1], 0)
        wrong = (stamps < known[0]) | (np.abs(steps - steps.round()) > _JITTER)
        if wrong.any():
            raise InputError(
                f"The times {listing(labels[wrong].astype(str))} are before the history or between its steps: "
                f"ask for times from {self.labels[0]} on, in whole steps."
            )
        return steps.round().astype(int)

    def extended(self, labels: pd.Index) -> tuple["Timeline", np.ndarray]:
        """With later rows, and the order that sorts their labels."""
        if self.clock is None:
            order = np.arange(len(labels))
            gaps = np.ones(len(labels))
            late = labels.isin(self.labels) | labels.duplicated()
        else:
            stamps = clock.stamps(self.clock, labels)
            order = np.argsort(stamps, kind="stable")
            labels = labels[order]
            gaps = np.diff(stamps[order], prepend=clock.stamps(self.clock, self.labels[-1:]))
            late = gaps <= 0
        if late.any():
            raise InputError(
                f"The time {listing(labels[late].astype(str), 1)} is not after the rows before it, which end at "
                f"{self.labels[-1]}: give only new rows, each once, or fit again on the whole table."
            )
        if isinstance(labels, pd.DatetimeIndex) and isinstance(self.labels, pd.DatetimeIndex) and self.labels.tz:
            labels = labels.tz_convert(self.labels.tz)
        steps = np.concatenate([self.steps, self.steps[-1] + _steps(gaps)])
        joined = self.labels.append(labels).rename(self.labels.name)
        return Timeline(joined, steps, self.clock, self.regular and _whole(gaps)), order

    def step_length(self) -> pd.Timedelta | None:
        """The typical length of a step; None unless the labels are dates."""
        if self.clock is None or not isinstance(clock.as_times(self.labels[:1]), pd.DatetimeIndex):
            return None
        return pd.Timedelta(self.clock.step)

    def local_times(self, steps: np.ndarray) -> pd.DatetimeIndex:
        """What the local clock shows at increasing steps, within the history or after it. The labels must be dates."""
        ahead = max(int(steps[-1] - self.steps[-1]), 0)
        known = np.concatenate([self.steps, self.steps[-1] + 1 + np.arange(ahead)])
        past = _dates(self.labels)
        times = past.append(_dates(self.following(ahead))) if ahead else past
        times = pd.DatetimeIndex(times)
        # A step with no row of its own is placed between the rows on either side.
        row = np.searchsorted(known, steps, side="right") - 1
        following = np.minimum(row + 1, len(known) - 1)
        share = (steps - known[row]) / np.maximum(known[following] - known[row], 1)
        instants = times[row] + (times[following] - times[row]) * share
        if self.labels.dtype.kind == "M" or past.tz is None:
            return instants.tz_localize(None)
        # The labels are text or objects, whose UTC offsets may differ. Each one's offset says what its clock showed.
        own = self.labels[np.minimum(row, len(past) - 1)]
        offsets = pd.to_timedelta([pd.Timestamp(label).utcoffset() for label in own])
        return instants.tz_convert("UTC").tz_localize(None) + offsets


def _dates(labels: pd.Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(clock.as_times(labels))


def _whole(gaps: np.ndarray) -> bool:
    """Whether every gap is close to a whole number of steps, other than zero."""
    return bool(np.all((np.abs(gaps - gaps.round()) <= _JITTER) & (gaps > _JITTER)))


def _steps(gaps: np.ndarray) -> np.ndarray:
    """The running total of the gaps, each rounded to whole steps. A gap of under one step counts as one."""
    return np.cumsum(np.maximum(gaps.round(), 1)).astype(int)
