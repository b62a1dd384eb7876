"""Graph GPs as pieces of a user's own Pyro program."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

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
    """f ~ N(0, K(x, x)) as a Pyro distribution.

    Build it inside `sampled_priors(kernel)` to make the hyperparameters random too. For NUTS and SVI, draw it with
    `noncentred`, which avoids the funnel between f and its hyperparameters.

    Args:
        kernel: any GPyTorch kernel with no batch shape.
        x: (points, d) inputs. For a graph kernel, every node by default.

    Example:
        >>> import gpgraph, networkx as nx, pyro, torch
        >>> kernel = gpgraph.kernels.GraphMaternKernel(nx.path_graph(4)).double()
        >>> gpgraph.inference.GraphGPPrior(kernel).noncentred("f").shape
        torch.Size([4])
    """

    arg_constraints: dict[str, object] = {}
    support = torch.distributions.constraints.real_vector
    has_rsample = True

    def __init__(self, kernel: gpytorch.kernels.Kernel, x: Tensor | None = None) -> None:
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
        """(points,) zeros."""
        return torch.zeros_like(self.root[:, 0])

    @property
    def variance(self) -> Tensor:
        """The (points,) diagonal of K."""
        return self.root.square().sum(-1)

    def _white(self) -> TorchDistribution:
        return Normal(torch.zeros_like(self.root[0]), 1.0).to_event(1)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of f that carry gradients.

        Args:
            sample_shape: the shape of the batch of draws.

        Returns:
            A (*sample_shape, points) tensor.
        """
        return self._white().rsample(sample_shape) @ self.root.mT

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density. The kernel must have full rank.

        Args:
            value: (..., points) values of f.

        Returns:
            One log density for each.
        """
        if self.root.shape[1] < len(self.root):
            raise InputError("A kernel of low rank has no density over the nodes: draw it with noncentred(name).")
        gram, logdet = gram_and_logdet(self.root @ self.root.mT, value.reshape(-1, len(self.root)).mT)
        return -(gram.diagonal() + logdet + len(self.root) * LOG_2PI).view(value.shape[:-1]) / 2

    def noncentred(self, name: str) -> Tensor:
        """Sample the white noise `<name>_white`, and record the f that it gives as `name`.

        Args:
            name: of the Pyro site.

        Returns:
            The (points,) values of f.
        """
        return pyro.deterministic(name, pyro.sample(f"{name}_white", self._white()) @ self.root.mT, event_dim=1)


class PyroVariationalGraphGP(gpytorch.models.PyroGP):
    """A `VariationalGraphGP` for `pyro.infer.SVI(self.model, self.guide, ...)`, called with `(x, y)` or a minibatch.

    Each hyperparameter with a prior gets a normal guide on its unconstrained scale. The latent function is integrated
    out by quadrature, so robust-max works too. Predict inside `with self.drawn():`, and average over several draws.

    Args:
        gp: the model, whose kernel may have priors.
        likelihood: any likelihood with an `expected_log_prob`.
        num_data: the number of training points, by which a minibatch is scaled up.
        name_prefix: goes before the name of each Pyro site.

    Example:
        >>> import gpgraph, networkx as nx, pyro, torch
        >>> kernel = gpgraph.kernels.GraphMaternKernel(nx.path_graph(4)).double()
        >>> x, y = kernel.graph.index(), torch.tensor([0, 0, 1, 1])
        >>> latent = gpgraph.models.VariationalGraphGP(kernel, x, num_classes=2)
        >>> gp = gpgraph.inference.PyroVariationalGraphGP(latent, gpgraph.likelihoods.RobustMaxLikelihood(2), 4)
        >>> with pyro.get_param_store().scope():
        ...     loss = pyro.infer.SVI(gp.model, gp.guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step(x, y)
    """

    def __init__(
        self, gp: VariationalGraphGP, likelihood: gpytorch.likelihoods.Likelihood, num_data: int, name_prefix: str = ""
    ) -> None:
        super().__init__(gp.variational_strategy, likelihood, num_data, name_prefix)
        self.covar_module = gp.covar_module
        self.mean_module = gp.mean_module
        start = Objective(self, sites_only=True).start()
        self.guide_mean = torch.nn.Parameter(start)
        self.guide_log_std = torch.nn.Parameter(torch.full_like(start, -2.0))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior. Call the model itself for the posterior.

        Args:
            x: (points, d) inputs.

        Returns:
            The prior of the latent functions there.
        """
        return self.variational_strategy.model.forward(x)

    def model(self, input: Tensor, target: Tensor, *, exposure: Tensor | None = None, **extra: Tensor) -> None:
        """The Pyro model.

        Args:
            input: (points, d) inputs.
            target: their (points,) readings or class numbers.
            exposure: for a likelihood of counts, the (points,) exposures or numbers of trials.
            **extra: any further arguments of a likelihood of your own.
        """
        if exposure is not None:
            extra["exposure"] = exposure
        pyro.module(f"{self.name_prefix}gp", self)
        priors: AbstractContextManager[None] = (
            sampled_priors(self, self.name_prefix) if len(self.guide_mean) else nullcontext()
        )
        with priors:
            pyro.factor(f"{self.name_prefix}elbo", elbo(self, self.likelihood, input, target, self.num_data, **extra))

    def guide(self, *_: Tensor, **__: Tensor) -> list[Tensor]:
        """The Pyro guide. It ignores its arguments, which are the model's.

        Returns:
            A draw of each hyperparameter that has a prior.
        """
        pyro.module(f"{self.name_prefix}gp", self)
        return self._draw()

    def _draw(self) -> list[Tensor]:
        objective = Objective(self, sites_only=True)
        values = []
        parts = zip(objective.sites, objective.split(self.guide_mean), objective.split(self.guide_log_std), strict=True)
        for site, mean, log_std in parts:
            guide = TransformedDistribution(Normal(mean, log_std.exp()), site.transform).to_event(mean.dim())
            values.append(pyro.sample(self.name_prefix + site.name, guide))
        return values

    @contextmanager
    def drawn(self) -> Iterator[None]:
        """Compute with one draw of the hyperparameters from their guide.

        Returns:
            A context manager.
        """
        with Objective(self, sites_only=True).holding(self._draw()):
            yield
