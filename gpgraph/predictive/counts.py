"""Counts whose expected value is log-normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpgraph._typing import Values
from gpgraph.likelihoods.counts import NegativeBinomialLikelihood, PoissonLikelihood
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, Transformed
from gpgraph.predictive.mixed_counts import below_log_gamma, below_logit_beta, log_probability
from gpgraph.transforms import Power, Transform

_LOG_OF_ZERO = -700.0  # stands in for the log of an expected count of 0


@dataclass(frozen=True, eq=False)
class LogRate(Transform):
    """From an expected count to the logarithm of its rate per unit of `exposure`."""

    exposure: Values

    @property
    def floor(self) -> float:
        return 0.0

    def forward(self, readings: Values) -> np.ndarray:
        """With no exposure the count is 0 at any rate. Infinity then gives every count a cumulative chance of 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.equal(self.exposure, 0), np.inf, np.log(np.maximum(readings, 0.0) / self.exposure))

    def inverse(self, values: Values) -> np.ndarray:
        return self.exposure * np.exp(values)

    def log_jacobian(self, readings: Values) -> np.ndarray:
        return -np.log(readings)


def log_normal(log_mean: Values, variance: Values) -> Distribution:
    """The distribution of exp(f), where f is normal."""
    return Transformed(Normal(log_mean, variance), Power(0.0))


class Counts(Distribution):
    """Poisson or negative binomial counts whose expected value μ is log-normal.

    Args:
        log_mean: the mean of log μ.
        variance: the variance of log μ.
        dispersion: given μ, a count has the variance μ + dispersion · μ². At 0 it is Poisson.
    """

    discrete = True

    def __init__(self, log_mean: Values, variance: Values, dispersion: float = 0.0) -> None:
        self._signal = Normal(np.maximum(log_mean, _LOG_OF_ZERO), variance)
        self._expected = log_normal(log_mean, variance)
        self._dispersion = dispersion

    @property
    def mean(self) -> np.ndarray:
        return self._expected.mean

    @cached_property
    def variance(self) -> np.ndarray:
        mean_square = self._expected.variance + self.mean**2
        return self.mean + self._expected.variance + self._dispersion * mean_square

    def cdf(self, y: Values) -> np.ndarray:
        count, mean, std = np.broadcast_arrays(np.floor(y), self._signal.mean, self._signal.std)
        result = np.where(np.isnan(count), np.nan, count >= 0)
        inside = np.isfinite(count) & (count >= 0)
        shape = count[inside] + 1
        if self._dispersion:
            size = np.full(len(shape), 1 / self._dispersion)
            result[inside] = below_logit_beta(mean[inside] + np.log(self._dispersion), std[inside], shape, size)
        else:
            result[inside] = below_log_gamma(mean[inside], std[inside], shape)
        return result

    def log_density(self, y: Values) -> np.ndarray:
        count, mean, std = np.broadcast_arrays(y, self._signal.mean, self._signal.std)
        likelihood = NegativeBinomialLikelihood(self._dispersion) if self._dispersion else PoissonLikelihood()
        return log_probability(likelihood.double().log_marginal, count, mean, std)

    def quantile(self, level: Values) -> np.ndarray:
        # Cantelli's inequality brackets the quantile.
        low = np.floor(self.mean - self.std * np.sqrt((1 - level) / level)).clip(0.0)
        high = np.ceil(self.mean + self.std * np.sqrt(level / (1 - level)))
        return self._bisect(level, low, high)
