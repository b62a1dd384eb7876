"""A fitted `KernelGraphRegressor`, as plain data, and its predictions."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.estimators.estimator import Fit
from gpgraph.estimators.time.axis import TimeAxis, Times
from gpgraph.estimators.time.scales import NodeScales
from gpgraph.estimators.time.time_kernels import beyond_landmarks
from gpgraph.inference.draws import MIXTURE_COMPONENTS, Draws
from gpgraph.kernels import GraphMultitaskKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.linalg.dense import randn
from gpgraph.models import KroneckerGraphGP
from gpgraph.models.grids import Cells, GridPosterior, signal_draws
from gpgraph.predictive import Predictive
from gpgraph.predictive.continuous import as_readings, mixture
from gpgraph.transforms import Affine, Transform


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelFit(Fit):
    """Readings pass through `transform` and `scales` to become `y`, whose covariance is `kernel` plus `likelihood`.

    Attributes:
        axis: the training times and their features.
        columns: the numbers of the nodes that have readings.
        y: (times, columns), with NaN gaps.
        modelled: (times,) whether a row is in the model. An empty one is otherwise just a time to predict.
        named_time_kernel: whether the estimator built the time kernel, and so chose any landmarks in it.
        draws: of the hyperparameters, after a Bayesian fit.
        working_independence: whether means far from the training times come from the model with θ = 0.
    """

    axis: TimeAxis
    transform: Transform
    scales: NodeScales
    columns: np.ndarray
    y: np.ndarray
    modelled: np.ndarray
    kernel: GraphMultitaskKernel
    likelihood: MatrixNormalLikelihood
    named_time_kernel: bool
    draws: Draws | None = None
    working_independence: bool = False

    def _model(self, likelihood: MatrixNormalLikelihood) -> KroneckerGraphGP:
        times = self.axis.history.part(self.modelled)
        y = torch.tensor(self.y[self.modelled])
        return KroneckerGraphGP(torch.tensor(times.x), y, self.kernel, likelihood, torch.tensor(times.stamps)).eval()

    @cached_property
    def model(self) -> KroneckerGraphGP:
        with torch.inference_mode(False):  # it outlives the call that first needs it, and may be trained further
            return self._model(self.likelihood)

    @cached_property
    def posterior(self) -> GridPosterior:
        return self.model.posterior(self.seed)

    @cached_property
    def independent_model(self) -> KroneckerGraphGP:
        """The model with noise that is independent over time."""
        likelihood = copy.deepcopy(self.likelihood)
        likelihood.theta = 0.0
        return self._model(likelihood)

    @cached_property
    def _independent_posterior(self) -> GridPosterior:
        return self.independent_model.posterior()

    @property
    def theta(self) -> float:
        return self.likelihood.theta.item() if self.likelihood.time_noise == "ar1" else 0.0

    @property
    def components(self) -> int:
        """How many sets of hyperparameters a prediction mixes."""
        return 1 if self.draws is None else len(self.draws.thinned(MIXTURE_COMPONENTS))

    def _posteriors(self) -> Iterator[GridPosterior]:
        if self.draws is None:
            yield self.posterior
            return
        for model in self.draws.models(self.model):
            yield model.posterior()

    def _cells(self, times: Times) -> Cells:
        return Cells(torch.tensor(times.x), self.graph.index(), torch.tensor(times.stamps))

    def _towards_independence(self, cells: Cells, latent: bool) -> Tensor | float:
        """The shift towards the mean of `independent_model`: none next to a known residual, and all far from one."""
        if latent or not self.working_independence:
            return 0.0
        assert cells.times is not None
        carried = self.posterior.system.time_noise.bridge(cells.times).explained / self.theta**2
        difference = self._independent_posterior.mean(cells, False) - self.posterior.mean(cells, False)
        return (1 - carried).clamp_min(0).unsqueeze(-1) * difference

    def _beyond_landmarks(self, cells: Cells) -> list[tuple[Kernel, Tensor]]:
        return beyond_landmarks(self.kernel.time_kernel, cells.x, self.model.train_x) if self.named_time_kernel else []

    @torch.no_grad()
    def distribution(self, times: Times, latent: bool, only_mean: bool = False) -> Predictive:
        """The distribution of a new reading, or of the `latent` signal, at every node.

        With `only_mean`, variances are skipped where the mean does not depend on them, so only the mean may be used.
        """
        cells = self._cells(times)
        with_variance = not (only_mean and isinstance(self.transform, Affine))
        shift = self._towards_independence(cells, latent)
        by_node = evaluate(self.kernel.graph_kernel, cells.nodes, diag=True)
        missed = sum(torch.outer(by_time, by_node) for _, by_time in self._beyond_landmarks(cells))
        parts = []
        for posterior in self._posteriors():
            mean, variance = posterior.marginals(cells, not latent, with_variance)
            parts.append(self.scales.unstandardised((mean + shift).numpy(), (variance + missed).numpy()))
        return Predictive(as_readings(mixture(parts), self.transform), times.labels, self.graph.nodes)

    @torch.no_grad()
    def sample(self, times: Times, count: int, latent: bool, generator: torch.Generator) -> np.ndarray:
        """(count, times, nodes) joint draws in the readings' units."""
        cells = self._cells(times)
        component = torch.randint(self.components, (count,), generator=generator)
        counts = torch.bincount(component, minlength=self.components).tolist()
        pairs = zip(self._posteriors(), counts, strict=True)
        z = torch.cat([posterior.sample(cells, not latent, size, generator) for posterior, size in pairs if size])
        z = z[torch.randperm(count, generator=generator)] + self._towards_independence(cells, latent)
        for kernel, missed in self._beyond_landmarks(cells):
            rows = missed > 0
            extra = signal_draws(kernel, self.kernel.graph_kernel, cells.x[rows], cells.nodes, count, generator)
            z[:, rows] += extra.transpose(0, 1) * missed[rows].sqrt().unsqueeze(-1)
        white = randn(generator, 2, count, 1, len(self.graph)).numpy()
        uncertain = ~self.posterior.observed(cells).numpy() | latent  # a known reading needs no offset or scale
        return self.transform.inverse(self.scales.draws(z.numpy(), white, uncertain))
