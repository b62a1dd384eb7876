"""Successes in a number of trials whose log odds are normal."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy import special

from gpgraph._typing import Values
from gpgraph.likelihoods.counts import BinomialLikelihood
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, Transformed
from gpgraph.predictive.mixed_counts import below_logit_beta, log_probability
from gpgraph.transforms import Transform


@dataclass(frozen=True, eq=False)
class LogOdds(Transform):
    """From an expected number of successes in `trials` to the log odds of a success."""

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

    The mean and variance use that distribution as it is. Probabilities use a normal one with the same two moments.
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
        count, trials, mean, std = np.broadcast_arrays(np.floor(y), self._trials, self._signal.mean, self._signal.std)
        result = np.where(np.isnan(count), np.nan, count >= 0)
        inside = (count >= 0) & (count < trials)
        result[inside] = below_logit_beta(mean[inside], std[inside], count[inside] + 1, (trials - count)[inside])
        return result

    def log_density(self, y: Values) -> np.ndarray:
        count, trials, mean, std = np.broadcast_arrays(y, self._trials, self._signal.mean, self._signal.std)
        log_marginal = partial(BinomialLikelihood().log_marginal, exposure=torch.tensor(trials))
        return log_probability(log_marginal, count, mean, std, largest=trials)

    def quantile(self, level: Values) -> np.ndarray:
        return self._bisect(level, np.zeros(self._trials.shape), self._trials)
