"""Counts whose expected value is log-normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special

from gpgraph._typing import Values
from gpgraph.likelihoods.counts import NegativeBinomialLikelihood, PoissonLikelihood
from gpgraph.predictive.base import Distribution
from gpgraph.predictive.continuous import Normal, Transformed
from gpgraph.transforms import Power, Transform

# Trapezoid rules, in standard deviations. The threshold's tails are exponential, so its grid reaches further.
_NORMAL_GRID = np.arange(-6.0, 6.1, 0.4)[:, None]
_THRESHOLD_GRID = np.arange(-12.0, 12.1, 0.4)[:, None]
_CHUNK = 20_000
_LOG_OF_NOTHING = -700.0  # stands in for the log of an expected count of 0


@dataclass(frozen=True, eq=False)
class LogRate(Transform):
    """From an expected count to the logarithm of its rate per unit of `exposure`."""

    exposure: Values

    @property
    def floor(self) -> float:
        return 0.0

    def forward(self, readings: Values) -> np.ndarray:
        """With no exposure the count is 0 whatever the rate, so every count lies above them all."""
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
    """Poisson counts, or negative binomial ones if `dispersion` is above 0, with a normal log of the expected count."""

    discrete = True

    def __init__(self, log_mean: Values, variance: Values, dispersion: float = 0.0) -> None:
        self._signal = Normal(np.maximum(log_mean, _LOG_OF_NOTHING), variance)
        self._expected = log_normal(log_mean, variance)
        self._dispersion = dispersion

    @property
    def mean(self) -> np.ndarray:
        return self._expected.mean

    @cached_property
    def variance(self) -> np.ndarray:
        square = self._expected.variance + self.mean**2
        return self.mean + self._expected.variance + self._dispersion * square

    def cdf(self, y: Values) -> np.ndarray:
        """P(count ≤ y) is the chance that the log rate stays below a random threshold: a log gamma or a logit beta.

        Integrating over the narrower of the two is accurate for counts of any size.
        """
        count, centre, spread = np.broadcast_arrays(np.floor(y), self._signal.mean, self._signal.std)
        result = np.where(np.isnan(count), np.nan, count > 0)
        shape = np.where(count >= 0, count + 1, np.nan)
        width = np.sqrt(
            special.polygamma(1, shape) + (special.polygamma(1, 1 / self._dispersion) if self._dispersion else 0)
        )
        usable = np.isfinite(shape)
        for rows in _chunks(usable & (width >= spread)):
            result[rows] = self._over_rates(shape[rows], centre[rows], spread[rows])
        for rows in _chunks(usable & (width < spread)):
            result[rows] = self._over_thresholds(shape[rows], centre[rows], spread[rows], width[rows])
        return result.clip(0.0, 1.0)

    def _over_rates(self, shape: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        rates = np.exp(centre + spread * _NORMAL_GRID)
        if self._dispersion:
            shares = special.betainc(1 / self._dispersion, shape, 1 / (1 + self._dispersion * rates))
        else:
            shares = special.gammaincc(shape, rates)
        return (special.softmax(-(_NORMAL_GRID**2) / 2) * shares).sum(axis=0)

    def _over_thresholds(
        self, shape: np.ndarray, centre: np.ndarray, spread: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        thresholds = np.log(shape) + width * _THRESHOLD_GRID
        if self._dispersion:
            decay = (shape + 1 / self._dispersion) * np.log1p(self._dispersion * np.exp(thresholds))
        else:
            decay = np.exp(thresholds)
        weights = special.softmax(shape * thresholds - decay, axis=0)
        return (weights * special.ndtr((thresholds - centre) / spread)).sum(axis=0)

    @torch.no_grad()
    def log_density(self, y: Values) -> np.ndarray:
        count, centre, spread = np.broadcast_arrays(np.asarray(y, float), self._signal.mean, self._signal.std)
        possible = np.isfinite(count) & (count >= 0) & (count == np.floor(count))
        likelihood = NegativeBinomialLikelihood(self._dispersion) if self._dispersion else PoissonLikelihood()
        signal = torch.distributions.Normal(torch.tensor(centre), torch.tensor(spread).clamp_min(1e-150))
        logs = likelihood.double().log_marginal(torch.tensor(np.where(possible, count, 0.0)), signal).numpy()
        return np.where(possible, logs, np.where(np.isnan(count), np.nan, -np.inf))

    def quantile(self, level: Values) -> np.ndarray:
        # Cantelli's inequality brackets the quantile.
        low = np.floor(self.mean - self.std * np.sqrt((1 - level) / level)).clip(0.0)
        high = np.ceil(self.mean + self.std * np.sqrt(level / (1 - level)))
        return self._bisect(level, low, high)


def _chunks(mask: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The places where `mask` holds, a few at a time, so that a grid for each never fills the memory."""
    places = np.nonzero(mask)
    return [tuple(axis[start : start + _CHUNK] for axis in places) for start in range(0, mask.sum(), _CHUNK)]
