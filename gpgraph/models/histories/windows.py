"""Averages and neighbours in time, for (times, nodes) tables with NaN in their gaps."""

from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

Side = Literal["past", "both"]


def decayed_sums(values: np.ndarray, memory: float, side: Side = "both") -> tuple[np.ndarray, np.ndarray]:
    """Sums and counts of the readings, with weights that fall by a factor e every `memory` rows.

    Args:
        values: (times, ...), with NaN in the gaps.
        memory: in rows.
        side: whether only earlier rows count, or later ones too. A row itself always counts, once.

    Returns:
        The sums and the counts, each shaped like `values`.
    """
    seen = ~np.isnan(values)
    return _decayed(np.where(seen, values, 0), memory, side), _decayed(seen.astype(values.dtype), memory, side)


def _decayed(values: np.ndarray, memory: float, side: Side) -> np.ndarray:
    recursion = [1.0, -np.exp(-1 / memory)]
    past = lfilter([1.0], recursion, values, axis=0)
    if side == "past":
        return past
    past += lfilter([1.0], recursion, values[::-1], axis=0)[::-1]
    return past - values


def decayed_mean(
    values: np.ndarray, memory: float, side: Side = "both", prior: float | np.ndarray = 0.0, worth: float = 0.01
) -> np.ndarray:
    """The mean under the weights of `decayed_sums`, shrunk towards a `prior` that is `worth` so many readings."""
    sums, counts = decayed_sums(values, memory, side)
    return (sums + worth * prior) / (counts + worth)


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of the readings in a centred window of `width` rows, which stops at the table's ends; 0 if none."""
    seen = ~np.isnan(values)
    width = max(min(width, len(values)), 1)
    sums = uniform_filter1d(np.where(seen, values, 0.0), width, axis=0, mode="constant")
    counts = uniform_filter1d(seen.astype(float), width, axis=0, mode="constant")
    rows = np.clip(np.arange(len(values)), width // 2, len(values) - 1 - (width - 1) // 2)
    return (sums / np.maximum(counts, 0.5 / width))[rows]


def mean_of_readings(
    values: np.ndarray, axis: int, prior: float | np.ndarray = 0.0, worth: float = 1e-12
) -> np.ndarray:
    """The mean along an axis, ignoring NaN, shrunk towards a `prior` that is `worth` so many readings."""
    seen = ~np.isnan(values)
    return (np.sum(values, axis=axis, where=seen) + worth * prior) / (seen.sum(axis=axis) + worth)


def row_means(values: np.ndarray) -> np.ndarray:
    """The (times,) mean of each row's readings; NaN for a row that has none."""
    return np.where(np.isnan(values).all(axis=1), np.nan, mean_of_readings(values, 1))


def previous_reading(seen: np.ndarray) -> np.ndarray:
    """For each cell of a (times, nodes) mask, the row of its node's last reading at or before it; -1 if none."""
    rows = np.arange(len(seen), dtype=np.int32)[:, None]
    return np.maximum.accumulate(np.where(seen, rows, np.int32(-1)), axis=0)


def next_reading(seen: np.ndarray) -> np.ndarray:
    """For each cell of a (times, nodes) mask, the row of its node's next reading at or after it; `times` if none."""
    return len(seen) - 1 - previous_reading(seen[::-1])[::-1]


def interpolated(values: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Each column with its gaps filled linearly in `times`, or in rows. A column without a reading stays NaN."""
    times = np.arange(len(values)) if times is None else times
    filled = values.copy()
    for column in filled.T:
        seen = ~np.isnan(column)
        if seen.any():
            column[~seen] = np.interp(times[~seen], times[seen], column[seen])
    return filled


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of the runs of True in a (times,) mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def cell_numbers(mask: np.ndarray) -> np.ndarray:
    """For each True cell of a (times, nodes) mask, its position in `table[mask]`."""
    return np.cumsum(mask).reshape(mask.shape) - 1


def column_groups(shape: tuple[int, ...], cells: int = 500_000) -> list[slice]:
    """Slices that tile the columns of a table, each of about so many `cells`, to keep temporary arrays small."""
    width = max(cells // max(shape[0], 1), 1)
    return [slice(start, min(start + width, shape[1])) for start in range(0, shape[1], width)]
