"""The skew that a normal posterior misses at a place with a small count, or with a reading below its limit.

The normal posterior of the signal there is the product of two factors: one from all the other readings, and one from
the place's own pseudo-readings (sites). Replacing the second with the true likelihood gives the more accurate tilted
distribution (Cseke and Heskes, 2011).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.integrate import cumulative_trapezoid

from gpgraph.linalg.spectral import slices
from gpgraph.predictive.continuous import Normal
from gpgraph.predictive.skewed import MATCHED_SCORE, Skewed

# In standard deviations of the normal posterior. It reaches 16, as the true one may have a long tail on one side.
_GRID = np.sinh(np.linspace(-3.5, 3.5, 141))
_CELLS = 50_000  # evaluated at once, to stay in the processor's cache
_SCORES = np.array([-MATCHED_SCORE, 0.0, MATCHED_SCORE])


def tilted(
    signal: Normal,
    places: np.ndarray,
    read_places: np.ndarray,
    sites: Normal,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
) -> Skewed:
    """The posterior of the signal, corrected wherever there are readings.

    Args:
        signal: (points,) the normal posterior.
        places: (points,) a number for each point's place.
        read_places: (readings,) the same for the readings.
        sites: (readings,) their pseudo-readings and variances.
        log_likelihood: from (..., readings) values of the signal to each reading's log likelihood at them.

    Returns:
        (points,) distributions with the tilted median and 95% interval. Away from readings they are the normal ones.
    """
    quantiles = signal.mean + signal.std * _SCORES[:, None]
    shared, first, _ = np.intersect1d(places, read_places, return_indices=True)
    if len(shared):
        # Only the readings at these places matter. `by_place` sums their terms for each place.
        relevant = np.flatnonzero(np.isin(read_places, shared))
        owner = np.searchsorted(shared, read_places[relevant])
        by_place = sp.csr_array((np.ones(len(owner)), (owner, relevant)), shape=(len(shared), len(read_places)))
        values = signal.mean[first] + signal.std[first] * _GRID[:, None]
        logs = np.empty_like(values)
        for rows in slices(len(_GRID), max(1, _CELLS // len(read_places))):
            at_readings = np.tile(sites.mean, (len(_GRID[rows]), 1))
            at_readings[:, relevant] = values[rows, owner]
            log_ratios = log_likelihood(at_readings) - sites.log_density(at_readings)
            logs[rows] = (by_place @ log_ratios.T).T - _GRID[rows, None] ** 2 / 2
        is_read = np.isin(places, shared)
        quantiles[:, is_read] = _quantiles(values, logs)[:, np.searchsorted(shared, places[is_read])]
    return Skewed.through(*quantiles)


def _quantiles(values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """(3, places) quantiles at `_SCORES`, from log densities at (grid, places) values."""
    spacing = np.hypot(1, _GRID)[:, None]  # proportional to the grid's
    below = cumulative_trapezoid(np.exp(logs - logs.max(axis=0)) * spacing, axis=0, initial=0)
    shares = (below / below[-1]).clip(1e-15, 1 - 1e-15)
    columns = np.arange(values.shape[1])
    quantiles = []
    for score in _SCORES:  # interpolating in normal scores is exact for a normal density
        after = (shares < special.ndtr(score)).sum(axis=0)
        low, high = special.ndtri(shares[[after - 1, after], columns])
        share = (score - low) / (high - low)
        quantiles.append((1 - share) * values[after - 1, columns] + share * values[after, columns])
    return np.array(quantiles)
