"""The BYM2 prior for disease mapping."""

from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Beta

from gpgraph._hyperparameters import Hyperparameter
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.fields import MarkovField, intrinsic_field, intrinsic_variances, white_field


class BetaPrior(Prior, Beta):
    """A beta distribution as a GPyTorch prior, for a share such as BYM2's ρ.

    Args:
        concentration1, concentration0: the shapes a and b of Beta(a, b), whose mean is a / (a + b).

    Example:
        >>> BetaPrior(1.0, 3.0).mean.item()
        0.25
    """

    def __init__(self, concentration1: float | Tensor, concentration0: float | Tensor) -> None:
        torch.nn.Module.__init__(self)
        first = torch.as_tensor(concentration1, dtype=torch.float64)
        second = torch.as_tensor(concentration0, dtype=torch.float64)
        Beta.__init__(self, first, second, validate_args=False)
        self._transform = None

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "BetaPrior":
        """The same prior for a batch of hyperparameters."""
        return BetaPrior(self.concentration1.expand(batch_shape), self.concentration0.expand(batch_shape))


class BYM2Kernel(NodeKernel):
    """K = (1 - ρ) I + ρ S: independent variation, plus an intrinsic autoregression (Riebler et al., 2016).

    S is the pseudo-inverse of the Laplacian, so the spatial part sums to zero in each component. It is scaled in each
    component so that the geometric mean of its variances is 1, and an island is standard normal (Freni-Sterrantino,
    Ventrucci and Rue, 2018). The `outputscale` of a `ScaleKernel` around it is therefore those papers' σ².

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        rho: the share of the variance that is spatial, between 0 and 1.
        rho_prior: a GPyTorch prior. The estimators use Beta(½, ½) if there is none.
        active_dims: the column that holds node numbers.

    Example:
        >>> import networkx as nx
        >>> kernel = BYM2Kernel(nx.path_graph(2), rho=0.8)
        >>> kernel(kernel.graph.index()).to_dense().detach().numpy().round(2)
        array([[ 1. , -0.8],
               [-0.8,  1. ]])
    """

    has_fields = True
    normalize = True
    rho = Hyperparameter("rho")

    def __init__(
        self,
        graph: object,
        rho: float = 0.5,
        rho_prior: Prior | None = None,
        active_dims: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims)
        self.graph = as_graph(graph)
        self.num_nodes = len(self.graph)
        self.add_hyperparameter("rho", rho, (), Interval(0.0, 1.0), rho_prior)

    @property
    def _factors(self) -> np.ndarray:
        return self.graph.cached("bym2 factors", lambda: _scaling_factors(self.graph))

    def fields(self) -> list[MarkovField]:
        graph = self.graph
        rho = self.rho.cpu().double()
        factors = torch.from_numpy(self._factors)
        is_island = factors == 0

        def spatial(rows: Tensor) -> Tensor:
            return rho.sqrt() * factors[rows]

        def independent(rows: Tensor) -> Tensor:
            return torch.where(is_island[rows], 1.0, (1 - rho).sqrt())

        return [intrinsic_field(graph, self.node_numbers, spatial), white_field(graph, self.node_numbers, independent)]

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.field_block(rows, cols)

    def variances(self, rows: Tensor) -> Tensor:
        rho = self.rho.cpu().double()
        spatial = torch.from_numpy(intrinsic_variances(self.graph) * self._factors**2)[rows]
        return torch.where(spatial > 0, 1 - rho + rho * spatial, 1.0)  # an island has no spatial part

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        return self.field_sample(rows, count, generator)


def _scaling_factors(graph: Graph) -> np.ndarray:
    """(nodes,) one over the geometric mean of the intrinsic standard deviations in each component; 0 on islands."""
    variances = intrinsic_variances(graph)
    is_linked = variances > 0
    logs = np.log(variances, out=np.zeros(len(graph)), where=is_linked)
    means = np.bincount(graph.components, logs) / np.bincount(graph.components)
    return is_linked * np.exp(-means[graph.components] / 2)
