"""The marginal likelihood of the hyperparameters, for a likelihood that is not Gaussian.

Each reading is replaced by a Gaussian pseudo-reading, its site. Once the sites have settled, the approximate marginal
likelihood is stationary in them, so its gradient in the hyperparameters can be taken with the sites held fixed. These
modules settle the sites whenever they are asked for it, and so look like a Gaussian model to an optimiser.
"""

from abc import ABC, abstractmethod

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.errors import NumericalError
from gpgraph.inference.sites import (
    Marginals,
    PerReading,
    expected_site_density,
    least_precision,
    marginals_of,
    move_sites,
    next_rate,
    slopes,
    step_sites,
)
from gpgraph.models.distributions import LOG_2PI
from gpgraph.models.exact import ExactGraphGP

_MOST_SWEEPS = 100
_WIDEST_CAVITY = 1e4  # stands in for an infinite variance, where the trend rests on one reading
_LEAST_CURVATURE = 1e-6  # a reading far below its limit says nothing, but a site's variance must be finite


class SiteModel(torch.nn.Module, ABC):
    """A regression on sites together with the likelihood that they stand for.

    Args:
        model: its `train_y` and `known_noise` are the sites, which are changed in place.
        likelihood: the module that holds the likelihood's hyperparameters.
        per_reading: each reading's term of the approximation, given normal distributions of the signal.

    Attributes:
        tolerance: the sites have settled when a step would move the posterior by fewer nats than this.
    """

    def __init__(self, model: ExactGraphGP, likelihood: Likelihood, per_reading: PerReading) -> None:
        super().__init__()
        self.covar_module = model.covar_module
        self.likelihood = likelihood
        self.per_reading = per_reading
        self.tolerance = 1e-4 * max(1.0, len(model.train_y) / 1000)
        self._models = (model,)  # in a tuple, so that hyperparameters get the names that they have in the model

    @property
    def model(self) -> ExactGraphGP:
        """The regression on the sites."""
        return self._models[0]

    @abstractmethod
    def _signal(self) -> Marginals:
        """The distributions that `per_reading` takes."""

    @abstractmethod
    def _site_terms(self, signal: Marginals) -> float:
        """What `per_reading` would sum to if the sites were the likelihood."""

    @abstractmethod
    def _step(self, signal: Marginals, rate: float) -> None:
        """Move the sites a share `rate` of the way to their next values."""

    @torch.no_grad()
    def settle(self) -> Marginals:
        """Iterate the sites to their fixed point at the current hyperparameters, and return the signal there."""
        model = self.model
        start = (model.train_y, model.known_noise)
        rate = 1.0
        last = torch.inf
        try:
            for _ in range(_MOST_SWEEPS):
                signal = self._signal()
                before = (model.train_y, model.known_noise)
                self._step(signal, rate)
                change = self._change(signal, *before) / rate**2
                if change < self.tolerance:
                    model.train_y, model.known_noise = before
                    return signal
                if not change < torch.inf:
                    raise NumericalError("The pseudo-readings are not finite at these hyperparameters.")
                rate = next_rate(rate, got_worse=change > last)
                last = change
            return self._signal()
        except NumericalError:
            model.train_y, model.known_noise = start
            raise

    def _posterior(self, signal: Marginals, targets: Tensor, noise: Tensor) -> Marginals:
        """The posterior of the signal, given what `_signal` returned for these sites."""
        return signal

    def _change(self, signal: Marginals, targets: Tensor, noise: Tensor) -> float:
        """Roughly the Kullback-Leibler divergence between the posteriors from the given sites and the current ones."""
        model = self.model
        mean, variance = self._posterior(signal, targets, noise)
        pull = (model.train_y - mean) / model.known_noise - (targets - mean) / noise
        tightening = 1 / model.known_noise - 1 / noise
        return (pull.square() * variance / 2 + (tightening * variance).square() / 4).sum().item()

    def log_marginal_likelihood(self) -> Tensor:
        """Its approximation, with gradients in the hyperparameters of both the kernel and the likelihood."""
        signal = self.settle()
        return self.model.log_marginal_likelihood() + self.per_reading(signal).sum() - self._site_terms(signal)


class VariationalSites(SiteModel):
    """The evidence lower bound at its best normal posterior. `per_reading` is the expected log likelihood."""

    def __init__(self, model: ExactGraphGP, likelihood: Likelihood, per_reading: PerReading) -> None:
        super().__init__(model, likelihood, per_reading)
        self._floor = least_precision(model)

    def _signal(self) -> Marginals:
        return marginals_of(self.model)

    def _site_terms(self, signal: Marginals) -> float:
        return expected_site_density(self.model, signal)

    def _step(self, signal: Marginals, rate: float) -> None:
        step_sites(self.model, self.per_reading, signal, rate, self._floor, hasattr(self.likelihood, "deg_free"))


class PropagatedSites(SiteModel):
    """Expectation propagation (Minka, 2001). `per_reading` is the log marginal likelihood, and must be concave.

    It suits a likelihood with a sharp edge, such as a detection limit, where the variational posterior is too narrow.
    """

    def _signal(self) -> Marginals:
        return cavities(self.model)

    def _posterior(self, signal: Marginals, targets: Tensor, noise: Tensor) -> Marginals:
        variance = 1 / (1 / signal.variance + 1 / noise)
        return Marginals(variance * (signal.mean / signal.variance + targets / noise), variance)

    def _site_terms(self, signal: Marginals) -> float:
        spread = signal.variance + self.model.known_noise
        return -((self.model.train_y - signal.mean).square() / spread + spread.log() + LOG_2PI).sum().item() / 2

    def _step(self, signal: Marginals, rate: float) -> None:
        by_mean, by_variance = slopes(self.per_reading, signal)
        curvature = (by_mean.square() - 2 * by_variance).clamp_min(_LEAST_CURVATURE)
        wanted = 1 / (1 / curvature - signal.variance).clamp_min(1e-12)
        move_sites(self.model, signal.mean + by_mean / curvature, wanted, rate)


@torch.no_grad()
def cavities(model: ExactGraphGP) -> Marginals:
    """The distribution of the signal at each reading, given all the sites but its own."""
    mean, variance = model.posterior().leave_one_out()
    variance = (variance - model.known_noise).clamp(1e-12, _WIDEST_CAVITY)
    return Marginals(mean.where(mean.isfinite(), model.train_y), variance)
