"""Kernel graph regression (Antonian et al., 2021): a table of times by nodes with covariance K ⊗ H + Σ_T ⊗ Σ_N."""

import copy
import warnings
from collections.abc import Sequence
from typing import Self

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

EXACT_GRADIENT_FLOPS = 5e10  # the most operations, about a second's worth, for an exact gradient through the gaps
_GRADIENT_DRAWS = 16  # beyond that, the gradient is estimated from this many draws of the gaps


class KroneckerGraphGP(gpytorch.models.GP):
    """A zero-mean GP over a (times, nodes) table in O(T³ + N³), or O(T r²) for a time kernel of rank r.

    Train it with `gpgraph.inference.fit`, or in an ordinary loop with `ExactMarginalLogLikelihood`. In eval mode,
    `model(x)` is the signal's posterior and `likelihood(model(x))` that of new readings. There, `nodes=` asks for other
    nodes (a tensor from `graph.index`), and `times=` gives increasing stamps for `x`, so that readings near the
    training times inherit their residuals.

    Args:
        train_x: (T, d) inputs of the time kernel.
        train_y: (T, N) readings, NaN where missing. Gaps are handled exactly; leave `observation_nan_policy` alone.
        kernel: K ⊗ H, for the N columns.
        likelihood: Σ_T ⊗ Σ_N, for the same columns.
        times: (T,) increasing stamps in units of one AR(1) step; 0, 1, 2, ... by default.

    Example:
        >>> import gpgraph, gpytorch, networkx as nx, torch
        >>> over_nodes = gpgraph.kernels.GraphMaternKernel(nx.path_graph(3))
        >>> kernel = gpgraph.kernels.GraphMultitaskKernel(gpytorch.kernels.RBFKernel(), over_nodes)
        >>> x = torch.arange(4.0).double()
        >>> noise = gpgraph.likelihoods.MatrixNormalLikelihood(3)
        >>> model = KroneckerGraphGP(x, x.outer(x[:3]).sin(), kernel, noise).eval()
        >>> tuple(model(x + 0.5).mean.shape)
        (4, 3)
    """

    train_x: Tensor
    train_y: Tensor
    times: Tensor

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
        self.covar_module = kernel
        self.likelihood = likelihood
        self._store(train_x, train_y, torch.arange(len(train_x)) if times is None else times)
        self.to(train_y.dtype)

    def _store(self, x: Tensor, y: Tensor, times: Tensor) -> None:
        nodes = len(self.covar_module.nodes)
        if not (y.shape == (len(x), nodes) == (len(times), self.likelihood.num_nodes)):
            raise InputError(
                f"train_y is {tuple(y.shape)}, but there are {len(x)} inputs, {len(times)} times, "
                f"{nodes} nodes in the kernel and {self.likelihood.num_nodes} in the likelihood."
            )
        if y.isinf().any() or y.isnan().all():
            raise InputError("train_y must hold finite readings, with NaN for the missing ones.")
        self.register_buffer("train_x", x.reshape(len(x), -1).to(y), persistent=False)
        self.register_buffer("train_y", y, persistent=False)
        self.register_buffer("times", times.to(y), persistent=False)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """`(train_x,)`, under GPyTorch's name."""
        return (self.train_x,)

    @property
    def train_targets(self) -> Tensor:
        """`train_y`, under GPyTorch's name."""
        return self.train_y

    def set_train_data(
        self,
        inputs: Tensor | Sequence[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
        times: Tensor | None = None,
    ) -> None:
        """Replace the training data, keeping the hyperparameters.

        Args:
            inputs: (T, d) inputs of the time kernel; None keeps them.
            targets: (T, N) readings with NaN gaps; None keeps them.
            strict: as in GPyTorch, refuse a change of shape, dtype or device.
            times: (T,) stamps. By default they are kept, or become 0, 1, 2, ... if T changes.
        """
        x = self.train_x if inputs is None else _single(inputs)
        y = self.train_y if targets is None else targets
        if strict:
            _require_same_form("inputs", self.train_x, x)
            _require_same_form("targets", self.train_y, y)
        if times is None:
            times = self.times if len(x) == len(self.times) else torch.arange(len(x))
        self._store(x, y.to(self.train_y), times)

    def get_fantasy_model(
        self, inputs: Tensor | Sequence[Tensor], targets: Tensor, times: Tensor | None = None
    ) -> Self:
        """A copy of the model that has also seen these rows. This one is left as it is.

        Args:
            inputs: (m, d) inputs of the time kernel.
            targets: (m, N) readings with NaN gaps. There can be no batch of fantasies.
            times: (m,) stamps, other than the training ones. By default, the steps that follow the last.

        Returns:
            A model with the same hyperparameters, in the same mode.
        """
        x = _single(inputs).to(self.train_x)
        times = self.times[-1] + torch.arange(1, len(x) + 1).to(x) if times is None else times.to(x)
        if targets.shape != (len(x), self.train_y.shape[1]) or x.shape[1] != self.train_x.shape[1]:
            raise InputError(
                f"Expected (m, {self.train_x.shape[1]}) inputs and (m, {self.train_y.shape[1]}) targets, not "
                f"{tuple(x.shape)} and {tuple(targets.shape)}: for a batch of fantasies, make a model for each."
            )
        if times.shape != (len(x),) or torch.isin(times, self.times).any():
            raise InputError("Each new row needs a time of its own: to fill a training row, use set_train_data.")
        stamps, order = torch.cat([self.times, times]).sort()
        fantasy = copy.deepcopy(self)
        fantasy._store(torch.cat([self.train_x, x])[order], torch.cat([self.train_y, targets.to(x)])[order], stamps)
        return fantasy

    def prior(self) -> GridPrior:
        """The prior at the current hyperparameters.

        Returns:
            Its means, variances and draws, over any grid of times by nodes.
        """
        cells = Cells(self.train_x, self.covar_module.nodes.to(self.train_x), self.times)
        return GridPrior(self.covar_module, self.likelihood, cells)

    @property
    def has_exact_gradient(self) -> bool:
        """Whether the gaps are few enough to differentiate one by one."""
        with torch.no_grad():
            return Gaps(self.prior().system(), self.train_y.isnan()).flops_to_enumerate <= EXACT_GRADIENT_FLOPS

    def log_marginal_likelihood(self, y: Tensor | None = None) -> Tensor:
        """The log density of the observed cells, not divided by their number.

        Args:
            y: (T, N) readings with NaN gaps; by default, `train_y`.

        Returns:
            A scalar, differentiable by the hyperparameters.
        """
        y = self.train_y if y is None else y
        system = self.prior().system()
        missing = y.isnan()
        constant = y.new_tensor((y.numel() - int(missing.sum())) * LOG_2PI)
        if not missing.any():
            return -(system.deviance(y.unsqueeze(1)) + constant) / 2
        gaps = Gaps(system, missing)
        constant = constant + gaps.log_determinant()
        grids = gaps.complete(y.unsqueeze(1))
        if torch.is_grad_enabled():
            exact = gaps.flops_to_enumerate <= EXACT_GRADIENT_FLOPS
            if not exact:
                message = f"With {gaps.count:,} gaps the likelihood is exact but its gradient is sampled, without bias."
                warnings.warn(message, GPGraphWarning, stacklevel=2)
            # With R Rᵀ = M⁻¹ held fixed, tr(Rᵀ M R) has the gradient of log|M|; its value is taken off again.
            spread = gaps.scatter(gaps.root(None if exact else _GRADIENT_DRAWS))
            constant = constant - (spread * system.solve(spread)).sum()
            grids = torch.cat([grids, spread], dim=1)
        return -(system.deviance(grids) + constant) / 2

    @torch.no_grad()
    def posterior(self, seed: int = 0) -> GridPosterior:
        """The posterior at the current hyperparameters. Ask again after changing them.

        Args:
            seed: of the draws that estimate the variance added by many gaps.

        Returns:
            Its means, variances and draws, over any grid of times by nodes.
        """
        return GridPosterior(self.prior(), self.train_y, seed)

    def forward(
        self, x: Tensor, nodes: Tensor | None = None, times: Tensor | None = None
    ) -> MultitaskMultivariateNormal:
        """The signal's prior in training mode or under `prior_mode`, and otherwise its posterior.

        Args:
            x: (m, d) inputs of the time kernel.
            nodes: (n, 1) node numbers from `graph.index`; by default, the training columns.
            times: (m,) increasing stamps; by default, times unrelated to the training ones.

        Returns:
            A distribution over (m, n) tables.
        """
        x = x.reshape(len(x), -1).to(self.train_x)
        if self.training:
            if nodes is not None or not torch.equal(x, self.train_x):
                raise InputError("In training mode the model takes its training inputs: call model.eval() to predict.")
            if gpytorch.settings.observation_nan_policy.value() != "ignore":
                raise InputError(
                    "KroneckerGraphGP handles NaN readings itself: leave observation_nan_policy at 'ignore'."
                )
            prior = self.prior()
            return self._distribution(prior, prior.cells, noisy=False)
        nodes = self.covar_module.nodes if nodes is None else nodes.view(-1, 1)
        cells = Cells(x, nodes.to(x), None if times is None else times.to(x))
        source = self.prior() if gpytorch.settings.prior_mode.on() else self.posterior()
        return self._distribution(source, cells, noisy=False)

    def _distribution(
        self, source: GridPrior | GridPosterior, cells: Cells, noisy: bool
    ) -> MultitaskMultivariateNormal:
        fixed = unchanged_since(self)  # the moments are lazy, so each checks that the model has not changed meanwhile
        result = lazy_normal(
            fixed(source.mean)(cells, noisy),
            fixed(lambda: source.variance(cells, noisy)),
            fixed(lambda right: source.multiply(cells, noisy, right)),
            fixed(lambda count: source.sample(cells, noisy, count, None)),
        )

        def with_noise(likelihood: MatrixNormalLikelihood) -> MultitaskMultivariateNormal:
            if likelihood is not self.likelihood or noisy:
                raise InputError("Apply the model's own likelihood, once.")
            return self._distribution(source, cells, noisy=True)

        result.with_noise = with_noise
        if noisy and isinstance(source, GridPrior) and cells is source.cells:
            result.log_prob = self.log_marginal_likelihood  # type: ignore[method-assign,assignment]
        return result


class _StrictError(InputError, RuntimeError):
    """GPyTorch raises a RuntimeError here."""


def _require_same_form(name: str, old: Tensor, new: Tensor) -> None:
    for attribute in ("shape", "dtype", "device"):
        if getattr(new, attribute) != getattr(old, attribute):
            raise _StrictError(
                f"Cannot modify {attribute} of {name} (expected {getattr(old, attribute)}, found "
                f"{getattr(new, attribute)}): pass strict=False."
            )


def _single(inputs: Tensor | Sequence[Tensor]) -> Tensor:
    """(rows, d) inputs, from a tensor or from GPyTorch's tuple of one."""
    (x,) = (inputs,) if isinstance(inputs, Tensor) else inputs
    return x.reshape(len(x), -1)
