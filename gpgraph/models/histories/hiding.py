"""Readings to hide, in the shape of a table's own gaps."""

import numpy as np

from gpgraph.models.histories.windows import runs

_LONGEST = 0.1  # the largest share of the rows that one hidden outage may cover
_MOST_SHARE = 0.12  # of the readings are hidden, so that what is left is much like the table
_LEAST_SHARE = 0.03  # if the moved gaps hide less, single cells and short outages make up the rest, half each
_SHORT_OUTAGE = 12  # the most rows in one of those
_SHARED = 0.5  # a row in which more than this share of the nodes have a gap is an outage of the whole network


def hide_like_gaps(missing: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Choose readings to hide, by moving some of the table's gaps to other times.

    Outages keep their lengths and their nodes, and outages of the whole network stay whole. No node loses all its
    readings.

    Args:
        missing: (times, nodes), True in the gaps.
        random: the random number generator.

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
        hidden[:, node] |= _some_runs(moved[:, node], chance, longest, random, ~shared)
    shortfall = _LEAST_SHARE - (hidden & ~missing).sum() / readings
    if shortfall > 0:
        hidden |= random.random(missing.shape) < shortfall / 2
        length = min(_SHORT_OUTAGE, longest)
        for row, node in np.argwhere(random.random(missing.shape) < shortfall / (length + 1)):
            hidden[row : row + random.integers(1, length + 1), node] = True
    hidden &= ~missing
    return hidden & ~(hidden | missing).all(axis=0)


def _some_runs(
    mask: np.ndarray, chance: float, longest: int, random: np.random.Generator, own: np.ndarray | None = None
) -> np.ndarray:
    """A (times,) mask of some of the runs in `mask`, each chosen with the given `chance` and cut to `longest` rows.

    If the (times,) mask `own` is given, only runs with at least half their rows in it can be chosen.
    """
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
