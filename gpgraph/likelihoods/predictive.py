"""The distribution of a new reading, as a mixture, given a normal latent value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import StudentTLikelihood
from scipy import special, stats
from torch.distributions import Normal

from gpgraph.likelihoods.counts import NegativeBinomialLikelihood, PoissonLikelihood

_NORMAL_GRID = 0.14 * np.arange(-43.0, 44.0)[:, None]  # out to 6, and through 1.96


@dataclass
class Predictive:
    """`mean` and `variance` are (points,). `family(*arguments)` is a SciPy distribution of (components, points).

    `weights` is (components, 1), or None for equal ones. `density` replaces the mixture's own log density.
    """

    mean: np.ndarray
    variance: np.ndarray
    family: Any
    arguments: tuple[Any, ...]
    weights: np.ndarray | None = None
    density: Callable[[np.ndarray], np.ndarray] | None = None

    def log_density(self, y: np.ndarray) -> np.ndarray:
        if self.density is not None:
            return self.density(y)
        logs = self.family.logpdf(y, *self.arguments)
        return special.logsumexp(logs, axis=0, b=1 / len(logs) if self.weights is None else self.weights)

    @property
    def _discrete(self) -> bool:
        return isinstance(self.family, stats.rv_discrete)

    def quantile(self, level: float) -> np.ndarray:
        """By bisection."""
        if self._discrete:  # Cantelli's inequality gives a bracket more cheaply than the components' quantiles
            low, high = np.full(len(self.mean), -1.0), np.ceil(self.mean + np.sqrt(self.variance * level / (1 - level)))
        else:
            ends = self.family.ppf(level, *self.arguments)
            low, high = ends.min(axis=0), ends.max(axis=0)
        while (high - low > (np.maximum(1, 1e-9 * high) if self._discrete else 1e-6 * np.sqrt(self.variance))).any():
            middle = np.ceil((low + high) / 2) if self._discrete else (low + high) / 2
            if ((middle == low) | (middle == high)).all():
                break
            shares = self.family.cdf(middle, *self.arguments)
            above = (shares.mean(axis=0) if self.weights is None else (self.weights * shares).sum(axis=0)) >= level
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return high + 0.0  # never -0.0


def normal_mixture(means: np.ndarray, variances: np.ndarray) -> Predictive:
    """From (components, points) means and variances."""
    spread = np.sqrt(np.maximum(variances, 1e-300))
    return Predictive(means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0), stats.norm, (means, spread))


def heavy_tailed(likelihood: StudentTLikelihood, mean: np.ndarray, variance: np.ndarray, unit: float) -> Predictive:
    """Student-t noise, in units of `unit`, is normal noise whose precision has a gamma distribution."""
    noise, freedom = likelihood.noise.item() * unit**2, likelihood.deg_free.item()
    logs = 0.6 * (2 / freedom) ** 0.5 * np.arange(-80.0, 10.0)[:, None]  # of the precision; outliers need small ones
    weights, spread = special.softmax(freedom / 2 * (logs - np.exp(logs))), np.sqrt(variance + noise / np.exp(logs))
    return Predictive(mean, variance + noise * freedom / (freedom - 2), stats.norm, (mean, spread), weights)


def counts(
    likelihood: PoissonLikelihood | NegativeBinomialLikelihood, log_mean: np.ndarray, variance: np.ndarray, latent: bool
) -> Predictive:
    """A count whose expected value is log-normal or, if `latent`, that expected value."""
    mean, spread = np.exp(log_mean + variance / 2), np.sqrt(np.maximum(variance, 1e-300))
    if latent:
        return Predictive(mean, mean**2 * np.expm1(variance), stats.lognorm, (spread[None], 0.0, np.exp(log_mean)))
    dispersion = likelihood.dispersion.item() if isinstance(likelihood, NegativeBinomialLikelihood) else 0.0
    total = mean + mean**2 * (np.expm1(variance) + dispersion * np.exp(variance))
    rates, weights = np.exp(log_mean + spread * _NORMAL_GRID), special.softmax(-(_NORMAL_GRID**2) / 2)

    @torch.no_grad()
    def density(y: np.ndarray) -> np.ndarray:
        """Large counts make the components far narrower than their spacing, which only quantiles can bear."""
        valid, signal = (y >= 0) & (y % 1 == 0), Normal(torch.tensor(log_mean), torch.tensor(spread))
        return np.where(valid, likelihood.log_marginal(torch.tensor(y * valid), signal).numpy(), -np.inf)

    if dispersion:
        return Predictive(mean, total, stats.nbinom, (1 / dispersion, 1 / (1 + dispersion * rates)), weights, density)
    return Predictive(mean, total, stats.poisson, (rates,), weights, density)
