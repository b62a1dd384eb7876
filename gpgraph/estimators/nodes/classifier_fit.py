"""The fit of `GraphGPClassifier`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.locations import Points
from gpgraph.estimators.kernels import kernel_inputs
from gpgraph.estimators.nodes.base import NodeFit
from gpgraph.inference.calibration import Calibration
from gpgraph.inference.self_training import SelfTrained
from gpgraph.models import MarkovGraphGP, VariationalGraphGP

_PROBABILITIES_AT_ONCE = 50_000  # each takes a quadrature, so this bounds the memory


@dataclass(frozen=True, eq=False)
class Sites:
    """The posterior as a regression on (labels, classes) pseudo-readings, with one variance for each label."""

    targets: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Inducing:
    """The posterior through inducing variables.

    Attributes:
        inputs: the inducing points, or the number of eigenvectors that take their place.
        parameters: those of the variational distribution, in its own order. Empty before training.
    """

    inputs: Tensor | int
    parameters: tuple[Tensor, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class ClassifierFit(NodeFit):
    """One latent function for each of `classes`.

    Attributes:
        posterior: pseudo-readings on the sparse solver, and otherwise inducing variables.
        calibration: turns the latent functions into probabilities in place of the likelihood, or None.
        offsets: (components, classes) constants that are added to the latent functions, or None.
        self_trained: what the unlabelled nodes add to the calibrated probabilities, or None.
    """

    classes: np.ndarray
    posterior: Sites | Inducing
    calibration: Calibration | None = None
    offsets: np.ndarray | None = None
    self_trained: SelfTrained | None = None

    def inputs(self, points: Points) -> Tensor:
        """The kernel's (points, d) inputs."""
        return kernel_inputs(self.kernel, points.coordinates, points.covariates)

    @cached_property
    def model(self) -> MarkovGraphGP | VariationalGraphGP:
        """The GPyTorch model of the latent functions."""
        if isinstance(self.posterior, Sites):
            targets = torch.tensor(self.posterior.targets)
            variances = torch.tensor(self.posterior.variances)
            return MarkovGraphGP(self.inputs(self.observed), targets, self.kernel, None, None, variances)
        model = VariationalGraphGP(self.kernel, self.posterior.inputs, len(self.classes)).double()
        with torch.no_grad():
            for parameter, value in zip(variational_parameters(model), self.posterior.parameters, strict=False):
                parameter.copy_(value)
        return model.eval()

    @torch.no_grad()
    def latents(self, points: Points) -> tuple[Tensor, Tensor]:
        """The (points, classes) means and variances of the latent functions."""
        x = self.inputs(points)
        if isinstance(self.model, MarkovGraphGP):
            no_trend = x[:, :0]
            mean, shared_variance = self.model.posterior().marginals(x, no_trend)
            variance = shared_variance.unsqueeze(-1).expand_as(mean)
        else:
            mean, variance = self.model.marginals(x)
        if self.offsets is not None:
            mean = mean + torch.from_numpy(self.offsets[self.graph.components[points.rows]])
        return mean, variance

    @torch.no_grad()
    def probabilities(self, points: Points) -> np.ndarray:
        """The (points, classes) probabilities."""
        mean, variance = self.latents(points)
        if self.calibration is not None:
            logs = self.calibration(mean, variance).numpy()
            return np.exp(logs) if self.self_trained is None else self.self_trained.combine(logs, points.rows)
        std = variance.clamp_min(1e-12).sqrt()
        size = max(1, _PROBABILITIES_AT_ONCE // len(self.classes))
        parts = zip(mean.split(size), std.split(size), strict=True)
        return torch.cat([self.likelihood.probabilities(*part) for part in parts]).numpy()


def variational_parameters(model: VariationalGraphGP) -> list[Tensor]:
    """The parameters of the inducing variables' distribution, in its own order."""
    return list(model.variational_strategy._variational_distribution.parameters())
