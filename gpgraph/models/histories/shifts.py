"""Lasting shifts in a sensor's level, found by binary segmentation. Forecasts return to the latest level."""

import math

import numpy as np

from gpgraph.models.histories.windows import row_means

# The history is cut into blocks of whole cycles. Their means show how much the level varies without a shift.
_FEWEST_BLOCKS = 6
_SHORTEST_BLOCK = 12  # rows
_LEAST_SIZE = 2.5  # a shift must be this many standard deviations of a block's mean,
_LEAST_SCORE = 5.0  # and this many of its own standard errors


def current_levels(deviations: np.ndarray, period: int) -> np.ndarray:
    """The mean of each sensor's deviations since its last shift, up to each row.

    Args:
        deviations: (times, nodes), with NaN in the gaps.
        period: the rows in a cycle. A shift must last for one.

    Returns:
        (times, nodes); 0 for a sensor that never shifts.
    """
    block = period * math.ceil(_SHORTEST_BLOCK / period)
    levels = np.zeros(deviations.shape, np.float32)
    for node, column in enumerate(deviations.T):
        means = row_means(column[len(column) % block :].reshape(-1, block))
        means = means[~np.isnan(means)]
        if len(means) < _FEWEST_BLOCKS:
            continue
        # The standard deviation of a block's mean is 1.05 times the median absolute difference of two of them. A
        # median ignores the shifts themselves. Blocks two apart are compared, since adjacent ones are correlated.
        noise = 1.05 * np.median(np.abs(means[2:] - means[:-2])) + 1e-9
        seen = ~np.isnan(column)
        sums = np.concatenate([[0.0], np.cumsum(np.nan_to_num(column))])
        counts = np.concatenate([[0], np.cumsum(seen)])
        starts = np.array(_segments(sums, counts, 0, len(column), seen.sum() / len(means), noise))
        if len(starts) > 1:
            start = starts[np.searchsorted(starts, np.arange(len(column)), side="right") - 1]
            levels[:, node] = (sums[1:] - sums[start]) / np.maximum(counts[1:] - counts[start], 1)
    return levels


def _segments(sums: np.ndarray, counts: np.ndarray, start: int, stop: int, per_block: float, noise: float) -> list[int]:
    """The first rows of the segments between two rows, given running sums and counts of the readings."""
    cuts = np.arange(start + 1, stop)
    cuts = cuts[np.minimum(counts[cuts] - counts[start], counts[stop] - counts[cuts]) >= per_block]
    if not len(cuts):
        return [start]
    before = counts[cuts] - counts[start]
    after = counts[stop] - counts[cuts]
    size = np.abs((sums[stop] - sums[cuts]) / after - (sums[cuts] - sums[start]) / before) / noise
    score = np.where(size > _LEAST_SIZE, size / np.sqrt(per_block / before + per_block / after), 0.0)
    if score.max() < _LEAST_SCORE:
        return [start]
    cut = int(cuts[np.argmax(score)])
    return _segments(sums, counts, start, cut, per_block, noise) + _segments(sums, counts, cut, stop, per_block, noise)
