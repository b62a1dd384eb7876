"""Error bars for estimators that minimise a penalised loss.

Their mean is a kriging mean whose "noise" is the penalty. A penalty that predicts well can be far below the true noise,
so it cannot set the error bars. Those come from a companion: a Gaussian process with the same kernel, whose amplitude
and noise are fitted by likelihood.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood

from gpgraph.data.locations import Points
from gpgraph.data.readings import Measurements
from gpgraph.estimators.nodes.kriging_fit import Component, KrigingFit
from gpgraph.likelihoods.gaussian import STARTING_NOISE, gaussian_noise
from gpgraph.models import ExactGraphGP
from gpgraph.models.posterior import Recentred


@dataclass(frozen=True, eq=False)
class Companion:
    """The kernel and the noise that set the error bars."""

    kernel: Kernel
    likelihood: GaussianLikelihood

    @classmethod
    def start(cls, kernel: Kernel) -> "Companion":
        """A companion for a scaled kernel or a sum of them. Only the outer amplitudes and the noise will be learned."""
        kernel = copy.deepcopy(kernel)
        for part in kernel.kernels if isinstance(kernel, AdditiveKernel) else [kernel]:
            part.base_kernel.requires_grad_(False)
        return cls(kernel, gaussian_noise(STARTING_NOISE))


@dataclass(frozen=True, kw_only=True, eq=False)
class PenalisedFit(KrigingFit):
    """`kernel`, `likelihood` and `targets` give the mean, and `companion` its errors."""

    companion: Companion

    @property
    def shares_trend(self) -> bool:
        """Whether the companion has this fit's trend. If there is none, the companion fits a constant."""
        return bool(len(self.trend_columns))

    @cached_property
    def companion_model(self) -> ExactGraphGP:
        """The companion's GPyTorch model of the readings."""
        x, basis = self.inputs(self.observed)
        y = torch.from_numpy(self.scaled_y)
        trend = basis if self.shares_trend else "constant"
        return ExactGraphGP(x, y, self.companion.kernel, self.companion.likelihood, trend)

    @cached_property
    def posterior(self) -> Recentred:
        return Recentred(self.model.posterior(), self.companion_model.posterior(), self.shares_trend)

    def noise(self, component: Component, points: Points, mean: np.ndarray, given: Measurements) -> np.ndarray:
        return super().noise(component._replace(likelihood=self.companion.likelihood), points, mean, given)
