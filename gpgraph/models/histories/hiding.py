"""Readings to hide, in the shape of a table's own gaps."""

import numpy as np

from gpgraph.models.histories.windows import runs

_LONGEST = 0.1  # share of the rows that one hidden outage may cover
_LEAST_SHARE = 0.03  # of the readings; a table with fewer gaps also loses single cells and short outages
_MOST_SHARE = 0.12  # of the readings, so that what is left is much like the table
_SHARED = 0.5  # of the nodes, beyond which the gaps of a row are taken as one outage of the network


def hide_like_gaps(missing: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Choose readings to hide, by moving some of the table's gaps to other times.

    Outages keep their lengths and their nodes, and outages of the whole network stay whole. No node loses all its
    readings.

    Args:
        missing: (times, nodes), True in the gaps.
        random: the source of chance.

    Returns:
        (times, nodes), True at the readings to hide.
    """
    times = len(missing)
    read = ~missing.all(axis=0)
    longest = max(int(_LONGEST * times), 1)
    moved = np.roll(missing & read, int(random.integers(times // 10, times - times // 10 + 1)), axis=0)
    readings = max(int((~missing).sum()), 1)
    chance = min(1.0, _MOST_SHARE * readings / max(int((moved & ~missing).sum()), 1))
    shared = moved.sum(axis=1) > _SHARED * read.sum()
    hidden = moved & _some_runs(shared, chance, longest, random)[:, None]
    for node in np.flatnonzero(read):
        kept = _some_runs(moved[:, node], chance, longest, random, ~shared)
        hidden[:, node] |= kept
    shortfall = _LEAST_SHARE - (hidden & ~missing).sum() / readings
    if shortfall > 0:
        hidden |= random.random(missing.shape) < shortfall / 2
        length = min(12, longest)
        for row, node in np.argwhere(random.random(missing.shape) < shortfall / (length + 1)):
            hidden[row : row + random.integers(1, length + 1), node] = True
    hidden &= ~missing
    return hidden & ~(hidden | missing).all(axis=0)


def _some_runs(
    mask: np.ndarray, chance: float, longest: int, random: np.random.Generator, own: np.ndarray | None = None
) -> np.ndarray:
    """Each run of a (times,) mask with the given chance, cut to `longest` rows; only those mostly in `own` rows."""
    starts, stops = runs(mask)
    chosen = random.random(len(starts)) < chance
    if own is not None:
        before = np.concatenate([[0], np.cumsum(own)])
        chosen &= 2 * (before[stops] - before[starts]) >= stops - starts
    spare = np.maximum(stops - starts - longest, 0)
    starts = starts + random.integers(0, spare + 1)
    changes = np.zeros(len(mask) + 1, int)
    changes[starts[chosen]] += 1
    changes[np.minimum(stops, starts + longest)[chosen]] -= 1
    return np.cumsum(changes[:-1]) > 0
