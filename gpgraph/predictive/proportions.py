"""Successes in a number of trials whose log odds are normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special

from gpgraph._typing import Values
from gpgraph.likelihoods.counts import BinomialLikelihood
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, Transformed
from gpgraph.transforms import Transform

# Trapezoid rules, in standard deviations. The threshold's tails are exponential, so its grid reaches further.
_NORMAL_GRID = np.arange(-6.0, 6.1, 0.4)
_THRESHOLD_GRID = np.arange(-12.0, 12.1, 0.4)


@dataclass(frozen=True, eq=False)
class LogOdds(Transform):
    """From an expected number of successes in `trials` to the log odds of one."""

    trials: Values = 1.0

    @property
    def floor(self) -> float:
        return 0.0

    def forward(self, readings: Values) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(np.equal(self.trials, 0), 1.0, readings / np.asarray(self.trials))
        return special.logit(share.clip(0.0, 1.0))

    def inverse(self, values: Values) -> np.ndarray:
        return self.trials * special.expit(values)

    def log_jacobian(self, readings: Values) -> np.ndarray:
        spread = readings * (1 - readings / np.asarray(self.trials))
        return -np.log(np.where(spread <= 0, np.inf, spread))


class Successes(Distribution):
    """Binomial counts out of `trials`, given the distribution of the log odds.

    The mean and variance follow that distribution. The probabilities take it for normal.
    """

    discrete = True

    def __init__(self, log_odds: Distribution, trials: Values) -> None:
        self._signal = Normal(log_odds.mean, log_odds.variance)
        self._chance = Transformed(log_odds, LogOdds())
        self._trials = np.broadcast_to(np.asarray(trials, float), self._signal.mean.shape)

    @property
    def mean(self) -> np.ndarray:
        return self._trials * self._chance.mean

    @cached_property
    def variance(self) -> np.ndarray:
        return self.mean * (1 - self._chance.mean) + self._trials * (self._trials - 1) * self._chance.variance

    def cdf(self, y: Values) -> np.ndarray:
        """P(count ≤ y) is the chance that the log odds stay below a random threshold, the logit of a beta variable.

        Integrating over the narrower of the two is accurate for any number of trials.
        """
        count, trials, centre, spread = np.broadcast_arrays(
            np.floor(y), self._trials, self._signal.mean, self._signal.std
        )
        result = np.where(np.isnan(count), np.nan, count >= 0)
        inside = (count >= 0) & (count < trials)
        first = count[inside] + 1
        second = trials[inside] - count[inside]
        width = np.sqrt(special.polygamma(1, first) + special.polygamma(1, second))
        columns = np.stack([first, second, centre[inside], spread[inside], width])
        is_sharp = width < spread[inside]
        shares = np.empty(len(width))
        shares[is_sharp] = _over_thresholds(*columns[:, is_sharp])
        shares[~is_sharp] = _over_log_odds(*columns[:4, ~is_sharp])
        result[inside] = shares
        return result.clip(0.0, 1.0)

    @torch.no_grad()
    def log_density(self, y: Values) -> np.ndarray:
        count, trials, centre, spread = np.broadcast_arrays(y, self._trials, self._signal.mean, self._signal.std)
        possible = (count >= 0) & (count <= trials) & (count == np.floor(count))
        signal = torch.distributions.Normal(torch.tensor(centre), torch.tensor(spread).clamp_min(1e-150))
        observed = torch.tensor(np.where(possible, count, 0.0))
        logs = BinomialLikelihood().log_marginal(observed, signal, exposure=torch.tensor(trials)).numpy()
        return np.where(possible, logs, np.where(np.isnan(count), np.nan, -np.inf))

    def quantile(self, level: Values) -> np.ndarray:
        return self._bisect(level, np.zeros(self._trials.shape), self._trials)


def _over_log_odds(first: np.ndarray, second: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    total = np.zeros(len(first))
    for score, weight in zip(_NORMAL_GRID, special.softmax(-(_NORMAL_GRID**2) / 2), strict=True):
        total += weight * special.betainc(second, first, special.expit(-centre - spread * score))
    return total


def _over_thresholds(
    first: np.ndarray, second: np.ndarray, centre: np.ndarray, spread: np.ndarray, width: np.ndarray
) -> np.ndarray:
    total = np.zeros(len(first))
    weights = np.zeros(len(first))
    for score in _THRESHOLD_GRID:
        threshold = np.log(first / second) + width * score
        log_weight = first * special.log_expit(threshold) + second * special.log_expit(-threshold)
        weight = np.exp(log_weight - special.betaln(first, second))
        total += weight * special.ndtr((threshold - centre) / spread)
        weights += weight
    return total / weights
