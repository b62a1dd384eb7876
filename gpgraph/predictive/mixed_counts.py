"""Probabilities of counts whose signal f (a log rate or log odds) is normal.

Given f, the chance of a count of at most y equals the chance that a random threshold T lies above f:

    Poisson              T = log G,    G ~ Gamma(y + 1)
    binomial, n trials   T = logit B,  B ~ Beta(y + 1, n - y)
    negative binomial    T = logit B - log d,  B ~ Beta(y + 1, 1 / d), for the dispersion d

So the distribution function is P(f < T), an integral over either f or T. The one over whichever is narrower has a
smooth integrand, and so a fixed grid is accurate for counts of any size.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import special

from gpgraph.predictive.base import LEAST_STD

# Trapezoid rules, in standard deviations. The threshold's tails are exponential, so its grid reaches further.
_SIGNAL_GRID = np.arange(-6.0, 6.1, 0.4)[:, None]
_THRESHOLD_GRID = np.arange(-12.0, 12.1, 0.4)[:, None]
_ROWS_AT_ONCE = 20_000  # so that a grid for each row never fills the memory

# From (grid, rows) values, and the numbers of those rows, to (grid, rows) results.
_OnGrid = Callable[[np.ndarray, np.ndarray], np.ndarray]


def below_log_gamma(mean: np.ndarray, std: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """P(f < log G), for f ~ N(mean, std²) and G ~ Gamma(shape). All arrays have the shape (n,)."""

    def survival(f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return special.gammaincc(shape[rows], np.exp(f))

    def log_density(threshold: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return shape[rows] * threshold - np.exp(threshold)

    return _below_threshold(mean, std, np.log(shape), np.sqrt(special.polygamma(1, shape)), survival, log_density)


def below_logit_beta(mean: np.ndarray, std: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """P(f < logit B), for f ~ N(mean, std²) and B ~ Beta(a, b). All arrays have the shape (n,)."""

    def survival(f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return special.betainc(b[rows], a[rows], special.expit(-f))

    def log_density(threshold: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return a[rows] * threshold + (a + b)[rows] * special.log_expit(-threshold)

    threshold_std = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
    return _below_threshold(mean, std, np.log(a / b), threshold_std, survival, log_density)


def _below_threshold(
    mean: np.ndarray,
    std: np.ndarray,
    threshold_mode: np.ndarray,
    threshold_std: np.ndarray,
    survival: _OnGrid,
    log_density: _OnGrid,
) -> np.ndarray:
    """P(f < T), given T's survival function and its log density up to a constant."""
    result = np.full(len(mean), np.nan)
    for rows in _in_chunks(std <= threshold_std):
        weights = special.softmax(-(_SIGNAL_GRID**2) / 2)
        result[rows] = (weights * survival(mean[rows] + std[rows] * _SIGNAL_GRID, rows)).sum(axis=0)
    for rows in _in_chunks(std > threshold_std):
        thresholds = threshold_mode[rows] + threshold_std[rows] * _THRESHOLD_GRID
        weights = special.softmax(log_density(thresholds, rows), axis=0)
        result[rows] = (weights * special.ndtr((thresholds - mean[rows]) / std[rows])).sum(axis=0)
    return result.clip(0.0, 1.0)


def _in_chunks(mask: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(mask)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        yield rows[start : start + _ROWS_AT_ONCE]


@torch.no_grad()
def log_probability(
    log_marginal: Callable[..., torch.Tensor],
    count: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    largest: np.ndarray | float = np.inf,
) -> np.ndarray:
    """The log probability of each count: -inf where it is impossible, and NaN where it is unknown.

    Args:
        log_marginal: the likelihood's method of that name.
        count: any numbers.
        mean, std: of the signal, in the shape of `count`.
        largest: the largest possible count.
    """
    possible = np.isfinite(count) & (count >= 0) & (count <= largest) & (count == np.floor(count))
    signal = torch.distributions.Normal(torch.tensor(mean), torch.tensor(std).clamp_min(LEAST_STD))
    logs = log_marginal(torch.tensor(np.where(possible, count, 0.0)), signal).numpy()
    return np.where(possible, logs, np.where(np.isnan(count), np.nan, -np.inf))
