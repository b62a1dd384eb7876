"""Readings that cannot be right: stuck sensors, values far from all others, and spikes.

The rules need no fitted dynamics, so a bad reading is set aside before it can shape them. They are cautious: a change
that lasts, or that the neighbours share, is taken as real.
"""

import numpy as np
from scipy.ndimage import median_filter

from gpgraph.models.histories.history import History
from gpgraph.models.histories.windows import column_groups, decayed_mean, runs

_SHORTEST_STUCK = 6  # equal readings in a row
_STUCK_NATS = 12.0  # beyond the logarithm of a sensor's number of readings: how unlikely such a run must be
_FAR = 4.0  # ranges of the other readings, of empty space before a value is far from them
_ABSURD = 30.0  # likewise, before it is wild even if it lasts or the neighbours share it
_MOST_FAR = 0.2  # share of a sensor's readings that can be far
_FEWEST_READINGS = 20  # to tell what is usual
_SPIKE = 7.0  # standard deviations
_SPIKE_WINDOW = 7  # readings, whose median a spike of up to three does not move


def stuck_readings(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Runs of equal readings that are too long for chance, given how often that sensor repeats that value.

    Args:
        values: (times, nodes), with NaN in the gaps.
        neighbours: (nodes, neighbours), other columns near each.

    Returns:
        (times, nodes), True at each such run but for its first reading, unless that is a jump to the value.
    """
    stuck = np.zeros(values.shape, bool)
    for node, column in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(column))
        readings = column[rows]
        repeats = readings[1:] == readings[:-1]
        starts, stops = runs(repeats)
        long = stops - starts + 1 >= _SHORTEST_STUCK
        for value in np.unique(readings[starts[long]]):
            same = readings[:-1] == value
            others = readings[readings != value]
            if len(others) < _FEWEST_READINGS:
                continue
            usual = (repeats[~same].sum() + 0.5) / (np.sum(~same) + 1)
            apart = _stands_apart(value, others)
            extreme = value <= others.min() or value >= others.max()
            these = long & (readings[starts] == value)
            for start, stop in zip(starts[these], stops[these], strict=True):
                length = stop - start
                elsewhere = (repeats[same].sum() - length + 2 * usual) / (max(same.sum() - length - 1, 0) + 2)
                chance = usual if apart else max(usual, min(elsewhere, 1.0))
                span = rows[start : stop + 1]
                if extreme and not apart:  # a floor or a ceiling, such as no rain, which neighbours reach together
                    length *= np.mean(~(values[span][:, neighbours[node]] == value).any(axis=1))
                if -length * np.log(chance) > _STUCK_NATS + np.log(len(readings)):
                    stuck[span if apart or extreme else span[1:], node] = True
    return stuck


def _stands_apart(value: float, others: np.ndarray) -> bool:
    """Whether a value is not on the scale of the others, as a placeholder of 0 is among speeds."""
    low, high = np.quantile(others, [0.01, 0.99])
    distinct = np.unique(others)
    resolution = np.diff(distinct).min() if len(distinct) > 1 else np.inf
    return bool(max(low - value, value - high) > max((high - low) / 4, 2 * resolution))


def far_readings(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Readings with a wide empty space between them and the rest of their sensor's.

    Args:
        values: (times, nodes), with NaN in the gaps.
        neighbours: (nodes, neighbours), other columns near each.

    Returns:
        (times, nodes), True at those readings.
    """
    ordered = [np.sort(column[~np.isnan(column)]) for column in values.T]
    ranges = [np.ptp(np.quantile(own, [0.1, 0.9])) for own in ordered if len(own)]
    typical = float(np.median(ranges))
    distance = np.zeros(values.shape, np.float32)
    for node, own in enumerate(ordered):
        if len(own) < _FEWEST_READINGS:
            continue
        kept = len(own) - int(_MOST_FAR * len(own))
        for sign, side in ((1, own), (-1, -own[::-1])):
            reach = np.maximum(side[kept - 1 : -1] - side[len(own) - kept], typical)
            spaces = np.diff(side[kept - 1 :]) / np.where(reach > 0, reach, np.inf)
            for limit in (_FAR, _ABSURD):
                if (spaces > limit).any():
                    distance[sign * values[:, node] >= side[kept + np.argmax(spaces > limit)], node] = limit
    far = distance > 0
    for node in np.flatnonzero(far.any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(values[:, node]))
        for start, stop in zip(*runs(far[rows, node]), strict=True):
            span = rows[start:stop]
            lasts = len(span) > (_SPIKE_WINDOW // 2 if start == 0 or stop == len(rows) else 0.05 * len(rows))
            others = neighbours[node][neighbours[node] != node]
            shared = len(others) > 0 and (distance[span][:, others] > 0).mean() > 0.5
            if lasts or shared:
                far[span, node] = distance[span, node] >= _ABSURD
    return far


def spikes(history: History, neighbours: np.ndarray) -> np.ndarray:
    """Readings that jump away from their sensor's level and back, while its neighbours do not.

    Args:
        history: the readings.
        neighbours: (nodes, neighbours), other columns near each.

    Returns:
        (times, nodes), True at those readings.
    """
    deviations = history.deviations
    excess = np.full(deviations.shape, np.nan, np.float32)
    for node, column in enumerate(deviations.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= _FEWEST_READINGS:
            excess[rows, node] = column[rows] - median_filter(column[rows], _SPIKE_WINDOW, mode="mirror")
    found = np.zeros(deviations.shape, bool)
    for columns in column_groups(excess.shape):
        own = excess[:, columns]
        size = np.nan_to_num(np.abs(own))
        # The 97th percentile, unlike the median, is large for a sensor whose real readings are often sudden.
        usual = np.array(
            [np.quantile(each[~np.isnan(each)], 0.97) if each[~np.isnan(each)].size else 1.0 for each in np.abs(own).T]
        )
        usual = np.maximum(usual / 2.17, history.usual_step[columns] / 2)
        local = 1.5 * decayed_mean(np.minimum(np.abs(own), 4 * usual), 6.0)
        scale = np.maximum(usual * np.sqrt(np.maximum(history.expected.spread[:, columns], 1.0)), local)
        for row, column in np.argwhere(size > _SPIKE * scale).tolist():
            node = column + columns.start
            others = neighbours[node][neighbours[node] != node]
            around = np.nan_to_num(excess[max(row - 1, 0) : row + 2, others] * np.sign(own[row, column]))
            shared = np.sort(around.max(axis=0))[-2:].min() if len(others) else 0.0
            found[row, node] = shared < size[row, column] / 3 and _is_sudden(deviations[:, node], row, own[row, column])
    return found


def _is_sudden(column: np.ndarray, row: int, excess: float) -> bool:
    """Whether most of the excess comes in one step and goes in one step, rather than building up."""
    reach = 20 * _SPIKE_WINDOW
    for side in (column[row : row + reach], column[max(row - reach, 0) : row + 1][::-1]):
        readings = side[~np.isnan(side)][: _SPIKE_WINDOW // 2 + 1]
        if len(readings) > 1 and np.max(-np.diff(readings) / excess) < 0.75:
            return False
    return True
