"""Readings that an instrument reports only as lying below its detection limit (Tobin, 1958)."""

import math

import torch
from gpytorch.distributions import base_distributions as distributions
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.likelihoods.quadrature import Moments, normal_expectation

_LEAST_NOISE = 1e-6  # as a share of the variance of the readings, which are standardised


class CensoredLikelihood(HyperparameterMixin, _OneDimensionalLikelihood):
    """y = f + normal noise. Where the mask `below_limit=` holds, y is a limit, and the reading was somewhere below it.

    Args:
        noise: the starting value of the noise variance.
        noise_prior: a GPyTorch prior.

    Example:
        >>> signal = torch.distributions.Normal(torch.zeros(1), torch.ones(1))
        >>> below = torch.tensor([True])
        >>> CensoredLikelihood().log_marginal(torch.zeros(1), signal, below_limit=below).exp().item()
        0.5
    """

    noise = Hyperparameter("noise")

    def __init__(self, noise: float = 0.2, noise_prior: Prior | None = None) -> None:
        super().__init__()
        self.add_hyperparameter("noise", noise, (1,), positive(_LEAST_NOISE), noise_prior)

    def forward(self, function_samples: Tensor, *args: object, **_: object) -> Distribution:
        """The distribution of a reading, before any limit hides it.

        Args:
            function_samples: (..., n) values of f.
            *args: ignored.

        Returns:
            A normal distribution of that shape.
        """
        return distributions.Normal(function_samples, self.noise.sqrt())

    def expected_log_prob(
        self, observations: Tensor, function_dist: Moments, below_limit: Tensor | None = None, **_: object
    ) -> Tensor:
        """The term of the evidence lower bound for each reading.

        Args:
            observations: (n,) readings or limits.
            function_dist: the normal distribution of f at each, of which the mean and variance are read.
            below_limit: (n,) which of them are limits. By default none.

        Returns:
            (n,) E log p(y | f).
        """
        return normal_expectation(lambda f: _log_prob(observations, f, self.noise, below_limit), function_dist)

    def log_marginal(
        self, observations: Tensor, function_dist: Moments, below_limit: Tensor | None = None, **_: object
    ) -> Tensor:
        """The log predictive density of each reading, or the log probability below each limit.

        Args:
            observations: (n,) readings or limits.
            function_dist: the normal distribution of f at each, of which the mean and variance are read.
            below_limit: (n,) which of them are limits. By default none.

        Returns:
            (n,) log E p(y | f), in closed form.
        """
        return _log_prob(observations, function_dist.mean, function_dist.variance + self.noise, below_limit)


def _log_prob(y: Tensor, mean: Tensor, variance: Tensor, below_limit: Tensor | None) -> Tensor:
    score = (y - mean) / variance.sqrt()
    density = -(score.square() + (2 * math.pi * variance).log()) / 2
    return density if below_limit is None else torch.where(below_limit.bool(), torch.special.log_ndtr(score), density)
