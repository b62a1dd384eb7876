"""The volatility of the network and of each sensor, from the sizes of the steps between successive readings."""

import numpy as np

from gpgraph.models.histories.windows import Side, decayed_mean, decayed_sums, mean_of_readings

_NETWORK_MEMORIES = (16.0, 3.0)  # in rows: the average over the second is shrunk towards that over the first
_NETWORK_WORTH = 20.0  # the weight of that shrinkage, as a number of observed steps
_WORTH = 3.0  # the same, for shrinking one sensor's average towards the network's
_LARGEST_STEP = 10.0  # steps are capped at this many usual ones, so that one sensor cannot decide the volatility
_LEAST = 0.2  # the least volatility of the network: readings that repeat must not make a gap certain


def step_sizes(values: np.ndarray) -> np.ndarray:
    """The absolute change into each cell of a (times, nodes) table from the row before; NaN if either is a gap."""
    return np.abs(np.diff(values, axis=0, prepend=np.nan))


def usual_steps(values: np.ndarray) -> np.ndarray:
    """The (nodes,) mean size of a step in a standardised table, shrunk towards that of all nodes."""
    steps = step_sizes(values)
    pooled = mean_of_readings(steps.ravel(), 0, prior=1.0, worth=1.0)
    return mean_of_readings(steps, 0, prior=pooled, worth=_WORTH)


def network_volatility(values: np.ndarray, usual: np.ndarray, seasonal: np.ndarray) -> np.ndarray:
    """The size of the whole network's steps around each time, relative to their usual size.

    Args:
        values: (times, nodes), standardised, with NaN in the gaps.
        usual: (nodes,), from `usual_steps`.
        seasonal: (times, nodes), the spread that the season leads one to expect, about 1 on average.

    Returns:
        (times,), positive. Where there are few readings, it follows the season.
    """
    expected = np.sqrt(seasonal.mean(axis=1))  # steps follow the season less closely than deviations do
    steps = np.minimum(step_sizes(values) / usual, _LARGEST_STEP) / expected[:, None]
    totals = np.column_stack([np.nansum(steps, axis=1), np.sum(~np.isnan(steps), axis=1)])
    relative = np.ones(len(values))
    for memory in _NETWORK_MEMORIES:
        sums, counts = decayed_sums(totals, memory)[0].T
        relative = (sums + _NETWORK_WORTH * relative) / (counts + _NETWORK_WORTH)
    return np.maximum(expected * relative, _LEAST)


def local_volatility(steps: np.ndarray, memory: float, expected: np.ndarray, side: Side = "both") -> np.ndarray:
    """The size of each sensor's own steps around each time.

    Args:
        steps: (times, nodes), the sizes of the steps relative to the usual ones.
        memory: the rows over which they are averaged.
        expected: what they are shrunk towards, broadcast against `steps`.
        side: which rows count.

    Returns:
        (times, nodes), positive.
    """
    return np.maximum(decayed_mean(steps, memory, side, expected, min(_WORTH, memory / 2)), _LEAST / 4)
