"""GPyTorch distributions whose variances, densities and draws do not depend on its global settings."""

import math
from collections.abc import Callable, Sequence

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator, SumLinearOperator
from torch import Tensor

from gpgraph import _memory
from gpgraph.linalg.dense import gram_and_logdet, psd_root
from gpgraph.linalg.lazy import LazyCovariance

LOG_2PI = math.log(2 * math.pi)


class _Exact:
    """Overrides for a distribution whose covariance is a `LazyCovariance`. `draw(count)` gives (count, *event)."""

    draw: Callable[[int], Tensor] | None = None
    # From the GPyTorch class that this is mixed with.
    event_shape: torch.Size
    lazy_covariance_matrix: LinearOperator
    loc: Tensor
    mean: Tensor

    def _dense(self) -> Tensor:
        size = self.event_shape.numel()
        _memory.require(4.0 * size**2, f"The joint covariance of {size:,} values", "use .mean, .variance or .sample")
        return self.lazy_covariance_matrix._matmul(torch.eye(size).to(self.loc))

    @property
    def covariance_matrix(self) -> Tensor:
        return self._dense()

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix._diagonal().view(self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        residuals = (value - self.mean).reshape(-1, self.event_shape.numel()).mT
        gram, logdet = gram_and_logdet(self._dense(), residuals)
        densities = -(gram.diagonal() + logdet + len(residuals) * LOG_2PI) / 2
        return densities.view(value.shape[: value.dim() - len(self.event_shape)]).clone()

    def rsample(self, sample_shape: Sequence[int] = (), base_samples: Tensor | None = None) -> Tensor:
        if base_samples is None and self.draw is not None:
            return self.draw(math.prod(sample_shape)).reshape(*sample_shape, *self.event_shape)
        white = torch.randn(*sample_shape, *self.event_shape).to(self.loc) if base_samples is None else base_samples
        return self.mean + (white.reshape(-1, len(self.loc)) @ psd_root(self._dense()).mT).view(white.shape)


class ExactNormal(_Exact, MultivariateNormal):
    """A normal distribution over a vector."""


class ExactMultitaskNormal(_Exact, MultitaskMultivariateNormal):
    """A normal distribution over a (times, nodes) or (points, classes) table."""


def lazy_normal(
    mean: Tensor, variance: Callable[[], Tensor], multiply: Callable[[Tensor], Tensor], draw: Callable[[int], Tensor]
) -> ExactNormal | ExactMultitaskNormal:
    """A normal over a vector or a table, whose covariance is computed only if it is asked for.

    Args:
        mean: (points,) or (rows, columns).
        variance: gives the variances, shaped like the mean.
        multiply: gives the covariance times a (mean.numel(), k) matrix.
        draw: gives that many draws, stacked along a first dimension.
    """
    kind = ExactNormal if mean.dim() == 1 else ExactMultitaskNormal
    result = kind(mean, LazyCovariance(mean, variance, multiply))
    result.draw = draw
    return result


class Evidence(ExactNormal):
    """The prior of the noisy training readings, which GPyTorch's objectives expect of `likelihood(model(x))`.

    The density comes from the model's own solver. The matrix is formed, with gradients, only if it is asked for.
    """

    def __init__(self, mean: Tensor, covariance: Callable[[], Tensor], log_prob: Callable[[Tensor], Tensor]) -> None:
        lazy = LazyCovariance(mean, lambda: covariance().diagonal(), lambda right: covariance() @ right)
        super().__init__(mean, lazy)
        self._covariance = covariance
        self._log_prob = log_prob

    @property
    def lazy_covariance_matrix(self) -> LinearOperator:
        return DenseLinearOperator(self._covariance())

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob(value)


def train_through(posterior: MultivariateNormal, evidence: Callable[[], Evidence]) -> None:
    """Make a Gaussian likelihood turn `posterior` into `evidence()`.

    GPyTorch's objectives expect the prior from a model in training mode, where gpgraph's give the posterior. A
    likelihood adds its noise by calling its argument's class with the same mean, which is the one place to step in.
    """
    plain = type(posterior)

    def construct(_: type, mean: Tensor, covariance_matrix: LinearOperator, **options: bool) -> MultivariateNormal:
        adds_noise = isinstance(covariance_matrix, SumLinearOperator) and mean is posterior.mean
        return evidence() if adds_noise else plain(mean, covariance_matrix, **options)

    posterior.__class__ = type(plain.__name__, (plain,), {"__new__": construct})
