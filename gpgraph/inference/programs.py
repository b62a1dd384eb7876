"""Graph GPs as pieces of a user's own Pyro program."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import gpytorch
import pyro
import torch
from pyro.distributions import Normal, TorchDistribution, TransformedDistribution
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.inference.bridge import sampled_priors
from gpgraph.inference.objective import Objective
from gpgraph.inference.variational import elbo
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.evaluation import evaluate, low_rank_root
from gpgraph.linalg.dense import cholesky, gram_and_logdet
from gpgraph.models.distributions import LOG_2PI
from gpgraph.models.variational import VariationalGraphGP


class GraphGPPrior(TorchDistribution):
    """f ~ N(0, K(x, x)) as a Pyro distribution; `x` defaults to every node.

    Build it inside `sampled_priors(kernel)` to make the hyperparameters random too. For NUTS and SVI, draw it with
    `noncentred`, which avoids the funnel between f and its hyperparameters.
    """

    arg_constraints: dict[str, Any] = {}
    support = torch.distributions.constraints.real_vector
    has_rsample = True

    def __init__(self, kernel: Any, x: Tensor | None = None) -> None:
        sizes = [part.num_nodes for part in kernel.modules() if isinstance(part, NodeKernel)]
        if kernel.batch_shape or (x is None and not sizes):
            raise InputError("GraphGPPrior takes a kernel with no batch shape, and x unless it is a graph kernel.")
        x = torch.arange(sizes[0]) if x is None else x
        x = (x if x.is_floating_point() else x.double()).reshape(len(x), -1)
        # Scaled eigenvectors need no factorisation, and their coefficients keep their meaning as the kernel changes.
        root = low_rank_root(kernel, x, len(x) + 1)
        if root is None:
            covariance = evaluate(kernel, x)
            jitter = covariance.diagonal().mean() * (1e-10 if x.dtype == torch.float64 else 1e-5)
            root = cholesky(covariance + jitter * torch.eye(len(x)).to(covariance))
        self.root = root
        super().__init__(event_shape=torch.Size([len(x)]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.zeros_like(self.root[:, 0])

    @property
    def variance(self) -> Tensor:
        return self.root.square().sum(-1)

    def _white(self) -> Any:
        return Normal(torch.zeros_like(self.root[0]), 1.0).to_event(1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._white().rsample(sample_shape) @ self.root.mT

    def log_prob(self, value: Tensor) -> Tensor:
        if self.root.shape[1] < len(self.root):
            raise InputError("A kernel of low rank has no density over the nodes: draw it with noncentred(name).")
        gram, logdet = gram_and_logdet(self.root @ self.root.mT, value.reshape(-1, len(self.root)).mT)
        return -(gram.diagonal() + logdet + len(self.root) * LOG_2PI).view(value.shape[:-1]) / 2

    def noncentred(self, name: str) -> Tensor:
        """Sample the white noise `<name>_white`, and record the f that it gives as `name`."""
        return pyro.deterministic(name, pyro.sample(f"{name}_white", self._white()) @ self.root.mT, event_dim=1)


class PyroVariationalGraphGP(gpytorch.models.PyroGP):
    """A `VariationalGraphGP` for `pyro.infer.SVI(self.model, self.guide, ...)`, called with `(x, y)` or a minibatch.

    Each hyperparameter with a prior gets a normal guide on its unconstrained scale. The latent function is integrated
    out by quadrature, so robust-max works too. Predict inside `with self.drawn():`, and average over several draws.
    """

    def __init__(self, gp: VariationalGraphGP, likelihood: Any, num_data: int, name_prefix: str = "") -> None:
        super().__init__(gp.variational_strategy, likelihood, num_data, name_prefix)
        self.covar_module, self.mean_module = gp.covar_module, gp.mean_module
        start = Objective(self, sites_only=True).start()
        self.guide_mean = torch.nn.Parameter(start)
        self.guide_log_std = torch.nn.Parameter(torch.full_like(start, -2.0))

    def forward(self, x: Tensor) -> Any:
        return self.variational_strategy.model.forward(x)

    def model(self, input: Tensor, target: Tensor, **extra: Any) -> None:
        pyro.module(f"{self.name_prefix}gp", self)
        priors: AbstractContextManager[None] = (
            sampled_priors(self, self.name_prefix) if len(self.guide_mean) else nullcontext()
        )
        with priors:
            pyro.factor(f"{self.name_prefix}elbo", elbo(self, self.likelihood, input, target, self.num_data, **extra))

    def guide(self, *_: Any, **__: Any) -> list[Tensor]:
        pyro.module(f"{self.name_prefix}gp", self)
        return self._draw()

    def _draw(self) -> list[Tensor]:
        objective, values = Objective(self, sites_only=True), []
        parts = zip(objective.sites, objective.split(self.guide_mean), objective.split(self.guide_log_std), strict=True)
        for site, mean, log_std in parts:
            guide = TransformedDistribution(Normal(mean, log_std.exp()), site.transform).to_event(mean.dim())
            values.append(pyro.sample(self.name_prefix + site.name, guide))
        return values

    @contextmanager
    def drawn(self) -> Iterator[None]:
        """Compute with one draw of the hyperparameters from their guide."""
        with Objective(self, sites_only=True).holding(self._draw()):
            yield
