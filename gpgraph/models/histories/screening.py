"""Readings that cannot be right: stuck sensors, values far from all others, and spikes.

The rules need no fitted dynamics, so a bad reading is set aside before it can shape them. They are cautious: a change
that lasts, or that the neighbours share, is taken as real.
"""

import numpy as np
from scipy.ndimage import median_filter

from gpgraph.models.histories import prior
from gpgraph.models.histories.history import History
from gpgraph.models.histories.windows import column_groups, decayed_mean, runs

# The flags of a reading. One that is trusted has the flag 0.
WILD = 1
STUCK = 2

LONGEST_SPIKE = 3  # readings; a change that lasts longer is taken as real

_NEIGHBOURS = 4  # the nearest sensors, with which each is compared
_FEWEST_READINGS = 20  # a sensor with fewer is not screened, because nothing shows what is usual for it
_SHORTEST_STUCK = 6  # equal readings in a row
_STUCK_NATS = 12.0  # a run is stuck if its probability is below exp(-12) divided by the sensor's number of readings
# A reading is far if the empty space between it and the other readings is this many times their range.
_FAR = 4.0
_VERY_FAR = 30.0  # then it is wild even if it lasts, or if the neighbours share it
_MOST_FAR = 0.2  # the largest share of a sensor's readings that can be far
_LASTING_SHARE = 0.05  # a run of far readings inside the history is real if it is this share of the sensor's readings
_SPIKE = 7.0  # the least size of a spike, in standard deviations
_SPIKE_WINDOW = 2 * LONGEST_SPIKE + 1  # a spike does not move the median of this many readings
_SUDDEN_SHARE = 0.75  # of a spike's size, which must come in one step and go in one step


def nearest_others(correlation: np.ndarray) -> np.ndarray:
    """(nodes, neighbours): the other nodes nearest to each, by the graph's (nodes, nodes) correlation."""
    count = min(_NEIGHBOURS, len(correlation) - 1)
    return prior.nearest(correlation - 2 * np.eye(len(correlation), dtype=np.int8), count)


def flag_by_value(readings: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """(times, nodes) flags of the readings that are `STUCK`, or `WILD` by their size alone; 0 elsewhere."""
    flags = np.zeros(readings.shape, np.int8)
    flags[stuck_readings(readings, neighbours)] = STUCK
    flags[far_readings(np.where(flags, np.nan, readings), neighbours)] = WILD
    return flags


def stuck_readings(values: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Runs of equal readings that are too long for chance, given how often that sensor repeats that value.

    Args:
        values: (times, nodes), with NaN in the gaps.
        neighbours: (nodes, neighbours), other columns near each.

    Returns:
        (times, nodes), True in each such run. Its first reading is trusted, unless the value is the sensor's highest
        or lowest, as a placeholder would be.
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
            usual_chance = (repeats[~same].sum() + 0.5) / (np.sum(~same) + 1)  # that any other value is repeated
            apart = _stands_apart(value, others)
            extreme = value <= others.min() or value >= others.max()
            these = long & (readings[starts] == value)
            for start, stop in zip(starts[these], stops[these], strict=True):
                length = stop - start
                # The chance that this value is repeated outside this run, shrunk towards the usual chance.
                elsewhere = (repeats[same].sum() - length + 2 * usual_chance) / (max(same.sum() - length - 1, 0) + 2)
                chance = usual_chance if apart else max(usual_chance, min(elsewhere, 1.0))
                span = rows[start : stop + 1]
                if extreme and not apart:
                    # At a floor or a ceiling, such as no rain, only the rows in which no neighbour is there count.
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
    distance = _distance_from_the_rest(values)
    far = distance > 0
    for node in np.flatnonzero(far.any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(values[:, node]))
        others = neighbours[node]
        for start, stop in zip(*runs(far[rows, node]), strict=True):
            span = rows[start:stop]
            at_an_end = start == 0 or stop == len(rows)
            lasts = len(span) > (LONGEST_SPIKE if at_an_end else _LASTING_SHARE * len(rows))
            shared = len(others) > 0 and (distance[span][:, others] > 0).mean() > 0.5
            if lasts or shared:
                far[span, node] = distance[span, node] >= _VERY_FAR
    return far


def _distance_from_the_rest(values: np.ndarray) -> np.ndarray:
    """(times, nodes): `_VERY_FAR` or `_FAR` at the readings beyond an empty space of that size, and 0 elsewhere."""
    ordered = [np.sort(column[~np.isnan(column)]) for column in values.T]
    typical_range = float(np.median([np.ptp(np.quantile(own, [0.1, 0.9])) for own in ordered if len(own)]))
    distance = np.zeros(values.shape, np.float32)
    for node, own in enumerate(ordered):
        if len(own) < _FEWEST_READINGS:
            continue
        kept = len(own) - int(_MOST_FAR * len(own))
        for sign, side in ((1, own), (-1, -own[::-1])):  # the highest readings, and then the lowest
            range_below = np.maximum(side[kept - 1 : -1] - side[len(own) - kept], typical_range)
            spaces = np.diff(side[kept - 1 :]) / np.where(range_below > 0, range_below, np.inf)
            for limit in (_FAR, _VERY_FAR):
                if (spaces > limit).any():
                    first_beyond = side[kept + np.argmax(spaces > limit)]
                    distance[sign * values[:, node] >= first_beyond, node] = limit
    return distance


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
        std = _excess_std(own, history.usual_step[columns], history.expected.spread[:, columns])
        for row, column in np.argwhere(size > _SPIKE * std).tolist():
            node = column + columns.start
            others = neighbours[node]
            around = np.nan_to_num(excess[max(row - 1, 0) : row + 2, others] * np.sign(own[row, column]))
            # The second largest jump among the neighbours: one of them alone may be faulty too.
            shared = np.sort(around.max(axis=0))[-2:].min() if len(others) else 0.0
            found[row, node] = shared < size[row, column] / 3 and _is_sudden(deviations[:, node], row, own[row, column])
    return found


def _excess_std(excess: np.ndarray, usual_step: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """(times, nodes): the standard deviation of the excess over the running median, larger in rough spells."""
    sizes = np.abs(excess)
    read = [column[~np.isnan(column)] for column in sizes.T]
    # The 97th percentile of |z| is 2.17. Unlike the median, it is large for a sensor whose real changes are sudden.
    usual = np.array([np.quantile(column, 0.97) if column.size else 1.0 for column in read]) / 2.17
    usual = np.maximum(usual, usual_step / 2)
    nearby = 1.5 * decayed_mean(np.minimum(sizes, 4 * usual), memory=6.0)
    return np.maximum(usual * np.sqrt(np.maximum(spread, 1.0)), nearby)


def _is_sudden(column: np.ndarray, row: int, excess: float) -> bool:
    """Whether most of the excess comes in one step and goes in one step, rather than building up."""
    reach = 20 * _SPIKE_WINDOW  # rows that are searched for readings on each side
    for side in (column[row : row + reach], column[max(row - reach, 0) : row + 1][::-1]):
        readings = side[~np.isnan(side)][: LONGEST_SPIKE + 1]
        if len(readings) > 1 and np.max(-np.diff(readings) / excess) < _SUDDEN_SHARE:
            return False
    return True
