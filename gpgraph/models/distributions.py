"""GPyTorch distributions whose variances, densities and draws do not depend on its global settings."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from gpgraph import _memory
from gpgraph.linalg.dense import gram_and_logdet, psd_root
from gpgraph.linalg.lazy import LazyCovariance

LOG_2PI = math.log(2 * math.pi)


class _Exact:
    """Overrides for a distribution whose covariance is a `LazyCovariance`. `draw(count)` gives (count, *event)."""

    draw: Callable[[int], Tensor] | None = None

    def _dense(self: Any) -> Tensor:
        size = self.event_shape.numel()
        _memory.require(4.0 * size**2, f"The joint covariance of {size:,} values", "use .mean, .variance or .sample")
        return self.lazy_covariance_matrix._matmul(torch.eye(size).to(self.loc))

    @property
    def covariance_matrix(self) -> Tensor:
        return self._dense()

    @property
    def variance(self: Any) -> Tensor:
        return self.lazy_covariance_matrix._diagonal().view(self.event_shape)

    def log_prob(self: Any, value: Tensor) -> Tensor:
        residuals = (value - self.mean).reshape(-1, self.event_shape.numel()).mT
        gram, logdet = gram_and_logdet(self._dense(), residuals)
        densities = -(gram.diagonal() + logdet + len(residuals) * LOG_2PI) / 2
        return densities.view(value.shape[: value.dim() - len(self.event_shape)]).clone()

    def rsample(self: Any, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        if base_samples is None and self.draw is not None:
            return self.draw(math.prod(sample_shape)).reshape(*sample_shape, *self.event_shape)
        white = torch.randn(*sample_shape, *self.event_shape).to(self.loc) if base_samples is None else base_samples
        return self.mean + (white.reshape(-1, len(self.loc)) @ psd_root(self._dense()).mT).view(white.shape)


class ExactNormal(_Exact, MultivariateNormal):
    pass


class ExactMultitaskNormal(_Exact, MultitaskMultivariateNormal):
    pass


def lazy_normal(
    mean: Tensor, variance: Callable[[], Tensor], multiply: Callable[[Tensor], Tensor], draw: Callable[[int], Tensor]
) -> Any:
    """A normal over a vector, or over a (times, nodes) grid. The covariance is computed only if asked for."""
    result = (ExactNormal if mean.dim() == 1 else ExactMultitaskNormal)(mean, LazyCovariance(mean, variance, multiply))
    result.draw = draw
    return result


def score_with(distribution: ExactNormal, log_prob: Callable[[Tensor], Tensor]) -> None:
    """Replace `log_prob`, here and in what a Gaussian likelihood makes of this, which it builds from the same class."""
    distribution.__class__ = type("ExactNormal", (ExactNormal,), {"log_prob": staticmethod(log_prob)})
