"""Likelihoods for counts, with a log link. Pass `exposure=` wherever GPyTorch forwards keyword arguments."""

from typing import Any

import torch
from gpytorch.distributions import base_distributions as distributions
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError
from gpgraph.likelihoods.quadrature import normal_expectation, widening_grid


def _log_exposure(exposure: Any) -> Any:
    if exposure is None:
        return 0.0
    if not ((exposure := torch.as_tensor(exposure)) > 0).all():
        raise InputError("exposure must be above zero: leave out nodes where nothing was at risk.")
    return exposure.log()


class _CountLikelihood(HyperparameterMixin, _OneDimensionalLikelihood):
    def _log_prob(self, observations: Tensor, f: Tensor, exposure: Any) -> Tensor:
        return self.forward(f, exposure=exposure).log_prob(observations)

    def expected_log_prob(self, observations: Tensor, function_dist: Any, exposure: Any = None, **_: Any) -> Tensor:
        return normal_expectation(lambda f: self._log_prob(observations, f, exposure), function_dist)

    def log_marginal(self, observations: Tensor, function_dist: Any, exposure: Any = None, **_: Any) -> Tensor:
        """Integrated around the integrand's own mode, since a large count makes it far narrower than the latent."""
        mean, variance = function_dist.mean + _log_exposure(exposure), function_dist.variance
        with torch.no_grad():
            y, dispersion = observations.to(mean), getattr(self, "dispersion", 0.0)
            low, high = torch.minimum(mean, (y + 0.5).log()) - 40, torch.maximum(mean, (y + 0.5).log())
            for _halving in range(50):
                rate = (mode := (low + high) / 2).exp()
                rising = (y - rate) / (1 + dispersion * rate) > (mode - mean) / variance
                low, high = mode.where(rising, low), high.where(rising, mode)
            width = (rate * (1 + dispersion * y) / (1 + dispersion * rate) ** 2 + 1 / variance).rsqrt()
        offsets, weights = (part.to(mode).view(-1, *(1,) * mode.dim()) for part in widening_grid())
        prior = distributions.Normal(mean, variance.sqrt()).log_prob(f := mode + width * offsets)
        return torch.logsumexp(self._log_prob(y, f.clamp(-80, 80), None) + prior + (width * weights).log(), dim=0)


class PoissonLikelihood(_CountLikelihood):
    """y ~ Poisson(exposure · exp f). The expected log likelihood has a closed form."""

    def forward(self, function_samples: Tensor, *args: Any, exposure: Any = None, **_: Any) -> Any:
        return distributions.Poisson((function_samples + _log_exposure(exposure)).exp())

    def expected_log_prob(self, observations: Tensor, function_dist: Any, exposure: Any = None, **_: Any) -> Tensor:
        log_rate = function_dist.mean + _log_exposure(exposure)
        return observations * log_rate - (log_rate + function_dist.variance / 2).exp() - torch.lgamma(observations + 1)


class NegativeBinomialLikelihood(_CountLikelihood):
    """Counts with mean μ = exposure · exp f and variance μ + `dispersion` · μ². For counts too spread for Poisson."""

    dispersion = Hyperparameter("dispersion")

    def __init__(self, dispersion: float = 0.2, dispersion_prior: Prior | None = None) -> None:
        super().__init__()
        self.add_hyperparameter("dispersion", dispersion, (1,), positive(1e-6), dispersion_prior)

    def forward(self, function_samples: Tensor, *args: Any, exposure: Any = None, **_: Any) -> Any:
        logits = function_samples + _log_exposure(exposure) + self.dispersion.log()
        return distributions.NegativeBinomial(1 / self.dispersion, logits=logits, validate_args=False)
