"""Kernel graph regression (Antonian et al., 2021): a table of times by nodes with covariance K ⊗ H + Σ_T ⊗ Σ_N."""

import warnings
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.kernels.multitask import GraphMultitaskKernel
from gpgraph.likelihoods.matrix_normal import MatrixNormalLikelihood
from gpgraph.linalg.gaps import Gaps
from gpgraph.models.distributions import LOG_2PI, lazy_normal
from gpgraph.models.exact import unchanged_since
from gpgraph.models.grids import Cells, GridPosterior, GridPrior

EXACT_GRADIENT_FLOPS = 5e10


class KroneckerGraphGP(gpytorch.models.GP):
    """A zero-mean GP over a (times, nodes) table in O(T³ + N³), or O(T r²) for a time kernel of rank r.

    Train it with `gpgraph.inference.fit`, or in an ordinary loop with `ExactMarginalLogLikelihood`. In eval mode,
    `model(x)` is the signal's posterior and `likelihood(model(x))` that of new readings. There, `nodes=` asks for other
    nodes (a tensor from `graph.index`), and `times=` gives increasing stamps for `x`, so that readings near the
    training times inherit their residuals.

    Args:
        train_x: (T, d) inputs of the time kernel.
        train_y: (T, N) readings, NaN where missing. Gaps are handled exactly; leave `observation_nan_policy` alone.
        kernel, likelihood: a `GraphMultitaskKernel` and a `MatrixNormalLikelihood` for the N columns.
        times: (T,) increasing stamps in units of one AR(1) step; 0, 1, 2, ... by default.
    """

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        kernel: GraphMultitaskKernel,
        likelihood: MatrixNormalLikelihood,
        times: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(kernel, GraphMultitaskKernel) and isinstance(likelihood, MatrixNormalLikelihood)):
            raise InputError("KroneckerGraphGP takes a GraphMultitaskKernel and a MatrixNormalLikelihood.")
        times = torch.arange(len(train_x)) if times is None else times
        if not (train_y.shape == (len(train_x), len(kernel.nodes)) == (len(times), likelihood.num_nodes)):
            raise InputError(
                f"train_y is {tuple(train_y.shape)}, but there are {len(train_x)} inputs, {len(times)} times, "
                f"{len(kernel.nodes)} nodes in the kernel and {likelihood.num_nodes} in the likelihood."
            )
        if train_y.isinf().any() or train_y.isnan().all():
            raise InputError("train_y must hold finite readings, with NaN for the missing ones.")
        self.covar_module, self.likelihood = kernel, likelihood
        for name, value in {"train_x": train_x.reshape(len(train_x), -1), "train_y": train_y, "times": times}.items():
            self.register_buffer(name, value.to(train_y), persistent=False)
        self.to(train_y.dtype)

    def prior(self) -> GridPrior:
        cells = Cells(self.train_x, self.covar_module.nodes.to(self.train_x), self.times)
        return GridPrior(self.covar_module, self.likelihood, cells)

    @property
    def has_exact_gradient(self) -> bool:
        """Whether the gaps are few enough to differentiate one by one."""
        with torch.no_grad():
            return Gaps(self.prior().system(), self.train_y.isnan()).flops_to_enumerate <= EXACT_GRADIENT_FLOPS

    def log_marginal_likelihood(self, y: Tensor | None = None) -> Tensor:
        """The log density of the observed cells, not divided by their number."""
        y = self.train_y if y is None else y
        system, missing = self.prior().system(), y.isnan()
        constant = (y.numel() - int(missing.sum())) * LOG_2PI
        if not missing.any():
            return -(system.energy(y.unsqueeze(1)) + constant) / 2
        gaps = Gaps(system, missing)
        constant = constant + gaps.log_determinant()
        grids = gaps.complete(y.unsqueeze(1))
        if torch.is_grad_enabled():
            exact = gaps.flops_to_enumerate <= EXACT_GRADIENT_FLOPS
            if not exact:
                message = f"With {gaps.count:,} gaps the likelihood is exact but its gradient is sampled, without bias."
                warnings.warn(message, GPGraphWarning, stacklevel=2)
            # With R Rᵀ = M⁻¹ held fixed, tr(Rᵀ M R) has the gradient of log|M|; its value is taken off again.
            spread = gaps.scatter(gaps.root(None if exact else 16))
            constant = constant - (spread * system.solve(spread)).sum()
            grids = torch.cat([grids, spread], dim=1)
        return -(system.energy(grids) + constant) / 2

    @torch.no_grad()
    def posterior(self, seed: int = 0) -> GridPosterior:
        """The posterior at the current hyperparameters. Ask again after changing them."""
        return GridPosterior(self.prior(), self.train_y, seed)

    def forward(
        self, x: Tensor, nodes: Tensor | None = None, times: Tensor | None = None
    ) -> MultitaskMultivariateNormal:
        x = x.reshape(len(x), -1).to(self.train_x)
        if self.training:
            if nodes is not None or not torch.equal(x, self.train_x):
                raise InputError("In training mode the model takes its training inputs: call model.eval() to predict.")
            if gpytorch.settings.observation_nan_policy.value() != "ignore":
                raise InputError(
                    "KroneckerGraphGP handles NaN readings itself: leave observation_nan_policy at 'ignore'."
                )
            return self._distribution(self.prior(), self.prior().cells, False)
        nodes = self.covar_module.nodes if nodes is None else nodes.view(-1, 1)
        return self._distribution(
            self.posterior(), Cells(x, nodes.to(x), None if times is None else times.to(x)), False
        )

    def _distribution(self, source: GridPrior | GridPosterior, cells: Cells, noisy: bool) -> Any:
        fixed = unchanged_since(self)
        result = lazy_normal(
            fixed(source.mean)(cells, noisy),
            fixed(lambda: source.variance(cells, noisy)),
            fixed(lambda right: source.multiply(cells, noisy, right)),
            fixed(lambda count: source.sample(cells, noisy, count, None)),
        )

        def with_noise(likelihood: Any) -> Any:
            if likelihood is not self.likelihood or noisy:
                raise InputError("Apply the model's own likelihood, once.")
            return self._distribution(source, cells, True)

        result.with_noise = with_noise
        if noisy and isinstance(source, GridPrior):
            result.log_prob = self.log_marginal_likelihood
        return result
