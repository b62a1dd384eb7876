"""Sparse variational Gaussian processes (SVGP).

The function is written f = Aᵀu + remainder, where the few inducing variables u have the prior N(0, I). A normal q(u)
is fitted in place of their posterior, and the remainder keeps its prior.
"""

from collections.abc import Iterator

import gpytorch
import torch
from gpytorch import variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpgraph import _memory
from gpgraph.errors import InputError, check_choice, check_count
from gpgraph.kernels.evaluation import evaluate, unscaled
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.linalg.dense import matrix_function, psd_root
from gpgraph.models.distributions import lazy_normal
from gpgraph.models.solvers import project

_DISTRIBUTIONS = {
    "diagonal": variational.MeanFieldVariationalDistribution,
    "full": variational.CholeskyVariationalDistribution,
    "natural": variational.NaturalVariationalDistribution,
}
_POINTS_AT_ONCE = 4096


class GraphVariationalStrategy(variational._VariationalStrategy):
    """Turns q(u) into q(f), for the kernel and the mean of `model`. The arguments are those of `VariationalGraphGP`.

    Attributes:
        interdomain: whether u holds the weights of eigenvectors, and not values at inducing points.
    """

    def __init__(
        self, model: gpytorch.models.ApproximateGP, inducing: Tensor | int, num_classes: int | None, covariance: str
    ) -> None:
        check_choice("covariance", covariance, _DISTRIBUTIONS)
        if not torch.is_tensor(inducing):
            check_count("inducing", inducing)
        points = inducing if torch.is_tensor(inducing) else torch.arange(inducing)
        batch = torch.Size([] if num_classes is None else [num_classes])
        super().__init__(model, points, _DISTRIBUTIONS[covariance](len(points), batch), learn_inducing_locations=False)
        self.interdomain = not torch.is_tensor(inducing)

    @property
    def variational_distribution(self) -> MultivariateNormal:
        return self._variational_distribution()

    @property
    def prior_distribution(self) -> MultivariateNormal:
        zeros = torch.zeros(self._variational_distribution.shape()).to(next(self.parameters()))
        return MultivariateNormal(zeros, DiagLinearOperator(zeros + 1))

    def _moments(self) -> tuple[Tensor, Tensor]:
        """The mean of q(u) and its spread: variances shaped like the mean, or a triangular root of the covariance."""
        q = self.variational_distribution
        covariance = q.lazy_covariance_matrix
        if isinstance(covariance, DiagLinearOperator):
            return q.mean, covariance.diagonal()
        return q.mean, covariance.root.to_dense()

    def kl_divergence(self) -> Tensor:
        """The Kullback-Leibler divergence of q(u) from the prior, summed over the classes."""
        mean, spread = self._moments()
        if spread.dim() == mean.dim():
            trace = spread.sum()
            logdet = spread.log().sum()
        else:
            trace = spread.square().sum()
            logdet = spread.diagonal(dim1=-2, dim2=-1).square().log().sum()
        return (mean.square().sum() + trace - logdet - mean.numel()) / 2

    def projections(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For a few of the points at a time: the (inducing, points) A, and the variances of the remainder."""
        return self._on_eigenvectors(x) if self.interdomain else self._on_points(x)

    def _on_eigenvectors(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The weights of eigenvectors are independent, so A is just the scaled eigenvectors."""
        kernel = self.model.covar_module
        base, scale = unscaled(kernel)
        for part in x.split(_POINTS_AT_ONCE):
            rows = base.node_numbers(part if kernel.active_dims is None else part[:, kernel.active_dims])
            projected = (base.features(rows, len(self.inducing_points)).mT * scale.sqrt()[..., None, None]).to(x)
            remainder = evaluate(kernel, part, diag=True) - projected.square().sum(-2)
            yield projected, remainder.clamp_min(0)

    def _on_points(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        kernel = self.model.covar_module
        points = self.inducing_points.to(x)
        own = evaluate(kernel, points)
        jitter = own.diagonal(dim1=-2, dim2=-1).mean().item() * (1e-10 if x.dtype == torch.float64 else 1e-5)
        # The symmetric root, unlike a Cholesky factor, makes a diagonal q(u) independent of the order of the points.
        inverse_root = matrix_function(own, lambda values: (values + jitter).rsqrt())
        yield from project(kernel, points, inverse_root.matmul, own.new_zeros(len(points)), x, own)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances of q(f), shaped (points,) or (points, classes)."""
        x = x.to(next(self.parameters()))
        mean, spread = self._moments()
        means = []
        variances = []
        for projected, remainder in self.projections(x):
            means.append(_times(mean, projected))
            if spread.dim() == mean.dim():
                variances.append(remainder + _times(spread, projected.square()))
            else:
                variances.append(remainder + (spread.mT @ projected).square().sum(-2))
        mean = torch.cat(means, -1) + self.model.mean_module(x)
        return mean.movedim(-1, 0), torch.cat(variances, -1).movedim(-1, 0)

    def _covariance(self, x: Tensor) -> Tensor:
        """The (points, points) covariance of q(f), or with classes one such for each."""
        mean, spread = self._moments()
        _memory.require(4.0 * mean[..., 0].numel() * len(x) ** 2, "The joint covariance", "use .mean and .variance")
        projected = torch.cat([projected for projected, _ in self.projections(x)], dim=-1)
        coloured = spread.sqrt().unsqueeze(-1) * projected if spread.dim() == mean.dim() else spread.mT @ projected
        return evaluate(self.model.covar_module, x) - projected.mT @ projected + coloured.mT @ coloured

    def __call__(self, x: Tensor, prior: bool = False) -> MultivariateNormal:
        x = x.to(next(self.parameters()))
        batch = self._variational_distribution.batch_shape
        if x.dim() != 2:
            raise InputError(f"This model takes (points, d) inputs, not a batch of shape {tuple(x.shape)}.")
        if prior:
            result = self.model.forward(x)
            return MultitaskMultivariateNormal.from_batch_mvn(result.expand(batch)) if batch else result
        mean, variance = self.marginals(x)
        if self.training:
            kind = MultitaskMultivariateNormal if batch else MultivariateNormal
            return kind(mean, DiagLinearOperator(variance.flatten()))

        def multiply(right: Tensor) -> Tensor:
            by_class = right.reshape(*mean.shape, -1).movedim(0, -2)
            return (self._covariance(x) @ by_class).movedim(-2, 0).reshape(right.shape)

        def draw(count: int) -> Tensor:
            white = torch.randn(*batch, len(x), count).to(x)
            return mean + (psd_root(self._covariance(x)) @ white).movedim((-1, -2), (0, 1))

        return lazy_normal(mean, lambda: variance, multiply, draw)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each class's vector times one shared matrix, or times that class's own."""
    return vectors @ matrices if matrices.dim() == 2 else (vectors.unsqueeze(-2) @ matrices).squeeze(-2)


class VariationalGraphGP(gpytorch.models.ApproximateGP):
    """A sparse variational Gaussian process, for any likelihood. Train it with GPyTorch's `VariationalELBO`.

    In training mode it gives each point's mean and variance, and leaves out the covariances between points.

    Args:
        kernel: shared by all classes, or with `batch_shape=[num_classes]` one for each.
        inducing: an (m, d) tensor of fixed points, such as the labelled nodes or `greedy_inducing_points`; or a number
            m, for the projections onto the m smoothest eigenvectors, which need no factorisation.
        num_classes: the number of latent functions, or None for a single one.
        covariance: the form of the inducing variables' covariance: "diagonal", "full", or "natural" (full, for
            `gpytorch.optim.NGD`).
        mean_module: a GPyTorch mean; zero by default.

    Example:
        >>> import networkx as nx
        >>> from gpgraph.kernels import DiffusionKernel
        >>> kernel = DiffusionKernel(nx.path_graph(5))
        >>> VariationalGraphGP(kernel, 3, num_classes=2)(kernel.graph.index()).mean.shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        inducing: Tensor | int,
        num_classes: int | None = None,
        covariance: str = "diagonal",
        mean_module: gpytorch.means.Mean | None = None,
    ) -> None:
        if tuple(kernel.batch_shape) not in ((), (num_classes,)):
            raise InputError(
                f"The kernel's batch shape must be empty or [num_classes], not {list(kernel.batch_shape)}."
            )
        base = unscaled(kernel)[0]
        if not torch.is_tensor(inducing) and not (
            isinstance(base, LaplacianSpectralKernel) and base.exact_diagonal and inducing <= base.num_features
        ):
            raise InputError(f"inducing={inducing} needs a lone spectral kernel with at least that many eigenvectors.")
        super().__init__(GraphVariationalStrategy(self, inducing, num_classes, covariance))
        self.covar_module = kernel
        self.mean_module = mean_module or gpytorch.means.ZeroMean()
        if kernel.dtype == torch.float64 or (torch.is_tensor(inducing) and inducing.dtype == torch.float64):
            self.double()

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior. Call the model itself for the posterior.

        Args:
            x: (points, d) inputs.

        Returns:
            The normal distribution of one latent function.
        """
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior as plain tensors.

        Args:
            x: (points, d) inputs.

        Returns:
            The means and the variances, each (points,) or (points, classes).
        """
        return self.variational_strategy.marginals(x)
