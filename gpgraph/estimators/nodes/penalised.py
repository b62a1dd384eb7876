"""Error bars for estimators that minimise a penalised loss.

Their mean is a kriging mean whose "noise" is the penalty. A penalty that predicts well can be far below the true noise,
so it cannot set the error bars. Those come from a companion GP with the same kernel, whose amplitude and noise are
fitted by likelihood: the expected squared error of our mean under it is its variance plus the squared gap between
means.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpgraph.estimators.nodes.base import KrigingEstimator, gaussian_noise
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.linalg.dense import randn
from gpgraph.models import ExactGraphGP
from gpgraph.models.kriging import Kriging


class _Recentred:
    """A `Kriging` with the mean of `own` and the expected errors of that mean under `companion`."""

    def __init__(self, own: Kriging, companion: Kriging, shares_trend: bool) -> None:
        self.mean, self.coefficients = own.mean, own.coefficients
        self.coefficient_covariance = companion.coefficient_covariance
        self.companion, self._shares_trend = companion, shares_trend

    def _trend(self, basis: Tensor) -> Tensor:
        return basis if self._shares_trend else basis.new_ones(len(basis), 1)

    def _gap(self, x: Tensor, basis: Tensor) -> Tensor:
        return self.mean(x, basis) - self.companion.mean(x, self._trend(basis))

    def marginals(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        mean, (other, variance) = self.mean(x, basis), self.companion.marginals(x, self._trend(basis))
        return mean, variance + (mean - other).square()

    def covariance(self, x1: Tensor, basis1: Tensor, x2: Tensor, basis2: Tensor) -> Tensor:
        covariance = self.companion.covariance(x1, self._trend(basis1), x2, self._trend(basis2))
        return covariance.addr(self._gap(x1, basis1), self._gap(x2, basis2))

    def sample(self, x: Tensor, basis: Tensor, count: int, generator: torch.Generator) -> Tensor:
        draws = self.companion.sample(x, self._trend(basis), count, generator)
        return draws + (1 + randn(generator, count, 1)) * self._gap(x, basis)


class PenalisedEstimator(KrigingEstimator):
    """A subclass's `fit` sets up `model_` for the mean, and then calls `_fit_companion`."""

    _has_trend = False

    def _fit_companion(self, kernel: Any) -> None:
        """Only the amplitudes at the top of `kernel` are learned."""
        self._companion_parts = copy.deepcopy(kernel), gaussian_noise(0.2)
        for part in getattr(self._companion_parts[0], "kernels", self._companion_parts[:1]):
            part.base_kernel.requires_grad_(False)
        set_default_priors(model := self._companion())
        LBFGS().run(Objective(model), 1e-3)

    def _companion(self) -> ExactGraphGP:
        x, basis = self._points(self._rows, self._features)
        y = torch.from_numpy((self._y - self._prior_mean(self._rows)) / self._scale)
        return ExactGraphGP(x, y, *self._companion_parts, trend=basis if self._has_trend else "constant")

    @cached_property
    def _posterior(self) -> Any:
        return _Recentred(self.model_.posterior(), self._companion().posterior(), self._has_trend)

    def _new_noise(self) -> float:
        return self._companion_parts[1].noise.item()

    def _own_residuals(self) -> np.ndarray:
        """Standardised leave-one-out residuals of the penalised mean."""
        left_out = self.model_.posterior().leave_one_out()[0].numpy()
        return (self._y - self._prior_mean(self._rows)) / self._scale - left_out

    @torch.no_grad()
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        residuals, (mean, variance) = self._own_residuals(), self._posterior.companion.leave_one_out()
        return residuals, variance.numpy() + (residuals - (self._companion().train_y - mean).numpy()) ** 2
