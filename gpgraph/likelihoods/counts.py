"""Likelihoods for counts. Pass `exposure=` wherever GPyTorch forwards keyword arguments."""

from abc import abstractmethod

import torch
from gpytorch.distributions import base_distributions as distributions
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError
from gpgraph.likelihoods.quadrature import Moments, log_normal_expectation, normal_expectation

Exposure = Tensor | float | None

_BRACKET = 40.0  # the search for the mode of f goes this far beyond the prior mean and the count's own estimate
_LARGEST_LOG = 80.0  # keeps exp finite in float32


def _log_exposure(exposure: Exposure) -> Tensor | float:
    if exposure is None:
        return 0.0
    exposure = torch.as_tensor(exposure)
    if not (exposure > 0).all():
        raise InputError("exposure must be above zero: leave out nodes where nothing was at risk.")
    return exposure.log()


class _CountLikelihood(HyperparameterMixin, _OneDimensionalLikelihood):
    @abstractmethod
    def forward(self, function_samples: Tensor, *args: object, exposure: Exposure = None, **_: object) -> Distribution:
        """The distribution of a count, given the signal.

        Args:
            function_samples: (..., n) values of f.
            *args: ignored.
            exposure: one number, or (n,). By default 1.

        Returns:
            A torch distribution of that shape.
        """

    def log_prob(self, observations: Tensor, f: Tensor, exposure: Exposure = None) -> Tensor:
        """The log likelihood at given values of the signal.

        Args:
            observations: (n,) counts.
            f: (..., n) values.
            exposure: one number, or (n,). By default 1.

        Returns:
            (..., n) log p(y | f).
        """
        return self.forward(f, exposure=exposure).log_prob(observations)

    def expected_log_prob(
        self, observations: Tensor, function_dist: Moments, exposure: Exposure = None, **_: object
    ) -> Tensor:
        """The expected log likelihood of each count, which is its term in the evidence lower bound.

        Args:
            observations: (n,) counts.
            function_dist: the normal distribution of f at each count. Only its mean and variance are used.
            exposure: one number, or (n,). By default 1.

        Returns:
            (n,) E log p(y | f).
        """
        return normal_expectation(lambda f: self.log_prob(observations, f, exposure), function_dist)

    def log_marginal(
        self, observations: Tensor, function_dist: Moments, exposure: Exposure = None, **_: object
    ) -> Tensor:
        """The log predictive probability of each count.

        Args:
            observations: (n,) counts.
            function_dist: the normal distribution of f at each count. Only its mean and variance are used.
            exposure: one number, or (n,). By default 1.

        Returns:
            (n,) log E p(y | f).
        """
        mean = function_dist.mean + _log_exposure(exposure)
        y = observations.to(mean)
        dispersion = getattr(self, "dispersion", 0.0)

        def derivatives(f: Tensor) -> tuple[Tensor, Tensor]:
            """The slope of the log likelihood in f, and minus its curvature."""
            rate = f.exp()
            damping = 1 + dispersion * rate
            return (y - rate) / damping, rate * (1 + dispersion * y) / damping**2

        def log_prob(f: Tensor) -> Tensor:
            return self.log_prob(y, f.clamp(-_LARGEST_LOG, _LARGEST_LOG), None)

        observed = (y + 0.5).log()
        bracket = (torch.minimum(mean, observed) - _BRACKET, torch.maximum(mean, observed))
        return log_normal_expectation(log_prob, derivatives, mean, function_dist.variance, bracket)


class PoissonLikelihood(_CountLikelihood):
    """y ~ Poisson(exposure · exp f).

    Example:
        >>> PoissonLikelihood()(torch.zeros(1), exposure=torch.tensor(4.0)).mean.item()
        4.0
    """

    def forward(self, function_samples: Tensor, *args: object, exposure: Exposure = None, **_: object) -> Distribution:
        return distributions.Poisson((function_samples + _log_exposure(exposure)).exp(), validate_args=False)

    def expected_log_prob(
        self, observations: Tensor, function_dist: Moments, exposure: Exposure = None, **_: object
    ) -> Tensor:
        log_rate = function_dist.mean + _log_exposure(exposure)
        return observations * log_rate - (log_rate + function_dist.variance / 2).exp() - torch.lgamma(observations + 1)


class NegativeBinomialLikelihood(_CountLikelihood):
    """Overdispersed counts, with the mean μ = exposure · exp f and the variance μ + `dispersion` · μ².

    Args:
        dispersion: its starting value.
        dispersion_prior: a GPyTorch prior.

    Example:
        >>> round(NegativeBinomialLikelihood(0.5)(torch.zeros(1), exposure=4.0).variance.item())
        12
    """

    dispersion = Hyperparameter("dispersion")

    def __init__(self, dispersion: float = 0.2, dispersion_prior: Prior | None = None) -> None:
        super().__init__()
        self.add_hyperparameter("dispersion", dispersion, (1,), positive(1e-6), dispersion_prior)

    def forward(self, function_samples: Tensor, *args: object, exposure: Exposure = None, **_: object) -> Distribution:
        logits = function_samples + _log_exposure(exposure) + self.dispersion.log()
        return distributions.NegativeBinomial(1 / self.dispersion, logits=logits, validate_args=False)


class BinomialLikelihood(_CountLikelihood):
    """y successes in `exposure` trials (by default one), each with the log odds f.

    Example:
        >>> BinomialLikelihood()(torch.zeros(1), exposure=10.0).mean.item()
        5.0
    """

    def forward(self, function_samples: Tensor, *args: object, exposure: Exposure = None, **_: object) -> Distribution:
        trials = _trials(exposure, function_samples)
        return distributions.Binomial(trials, logits=function_samples, validate_args=False)

    def log_prob(self, observations: Tensor, f: Tensor, exposure: Exposure = None) -> Tensor:
        trials = _trials(exposure, f)
        failures = trials - observations
        ways = torch.lgamma(trials + 1) - torch.lgamma(observations + 1) - torch.lgamma(failures + 1)
        log_sigmoid = torch.nn.functional.logsigmoid
        return ways + observations * log_sigmoid(f) + failures * log_sigmoid(-f)

    def log_marginal(
        self, observations: Tensor, function_dist: Moments, exposure: Exposure = None, **_: object
    ) -> Tensor:
        mean = function_dist.mean
        y = observations.to(mean)
        trials = _trials(exposure, mean)

        def derivatives(f: Tensor) -> tuple[Tensor, Tensor]:
            return y - trials * f.sigmoid(), trials * f.sigmoid() * (-f).sigmoid()

        observed = ((y + 0.5) / (trials - y + 0.5)).log()
        bracket = (torch.minimum(mean, observed) - _BRACKET, torch.maximum(mean, observed) + _BRACKET)
        variance = function_dist.variance
        return log_normal_expectation(lambda f: self.log_prob(y, f, trials), derivatives, mean, variance, bracket)


def _trials(exposure: Exposure, like: Tensor) -> Tensor:
    return torch.as_tensor(1.0 if exposure is None else exposure, dtype=like.dtype, device=like.device)
