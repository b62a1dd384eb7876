"""Kernels for a table of times by nodes."""

from collections.abc import Sequence

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import KroneckerProductLinearOperator, LinearOperator, LowRankRootLinearOperator
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.linalg.dense import cholesky, whiten


class GraphMultitaskKernel(gpytorch.kernels.Kernel):
    """K(x, x′) ⊗ H: any GPyTorch kernel over times or features, and any graph kernel over nodes, as the tasks.

    Put amplitudes on the two factors, not around this kernel.

    Args:
        time_kernel: K, over times or features. It may be a graph kernel too, such as one on a path of time steps.
        graph_kernel: H, over the nodes.
        nodes: `graph.index(labels)` for the table's columns; by default, every node.

    Example:
        >>> import gpgraph, gpytorch, networkx as nx, torch
        >>> over_nodes = gpgraph.kernels.GraphMaternKernel(nx.path_graph(3))
        >>> tuple(GraphMultitaskKernel(gpytorch.kernels.RBFKernel(), over_nodes)(torch.arange(4.0)).shape)
        (12, 12)
    """

    def __init__(self, time_kernel: Kernel, graph_kernel: Kernel, nodes: Tensor | None = None) -> None:
        super().__init__()
        sizes = [part.num_nodes for part in graph_kernel.modules() if isinstance(part, NodeKernel)]
        if not sizes or time_kernel.batch_shape or graph_kernel.batch_shape:
            raise InputError("The second kernel must be a graph kernel, and neither may have a batch shape.")
        self.time_kernel = time_kernel
        self.graph_kernel = graph_kernel
        nodes = torch.arange(sizes[0]) if nodes is None else nodes
        self.register_buffer("nodes", nodes.long().view(-1, 1), persistent=False)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """How many tasks GPyTorch should expect.

        Args:
            x1: ignored.
            x2: ignored.

        Returns:
            The number of nodes.
        """
        return len(self.nodes)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor | LinearOperator:
        """The covariance of two tables, each flattened time by time.

        Args:
            x1: (n₁, d) inputs.
            x2: (n₂, d) inputs.
            diag: give only the diagonal.

        Returns:
            For N nodes, an (n₁ N, n₂ N) Kronecker product, or its (n₁ N,) diagonal.
        """
        time = evaluate(self.time_kernel, x1, x2, diag)
        nodes = evaluate(self.graph_kernel, self.nodes.to(x1), diag=diag)
        if diag:
            return (time.unsqueeze(-1) * nodes).flatten(-2)
        return KroneckerProductLinearOperator(time, nodes.expand(*time.shape[:-2], -1, -1))


class NystromKernel(gpytorch.kernels.Kernel):
    """k(x, Z) k(Z, Z)⁻¹ k(Z, x′): a rank-r approximation of k, from r fixed landmarks Z. T times cost O(T r²).

    Args:
        base_kernel: k, any GPyTorch kernel.
        landmarks: the (r, d) inputs Z.
        active_dims: the columns of the input to use, as in GPyTorch.

    Example:
        >>> import gpytorch, torch
        >>> kernel = NystromKernel(gpytorch.kernels.RBFKernel(), torch.tensor([0.0, 5.0]))
        >>> tuple(kernel.feature_map(torch.arange(6.0)[:, None]).shape)
        (6, 2)
    """

    def __init__(self, base_kernel: Kernel, landmarks: Tensor, active_dims: Sequence[int] | None = None) -> None:
        super().__init__(active_dims=active_dims)
        self.base_kernel = base_kernel
        self.register_buffer("landmarks", landmarks.clone().view(len(landmarks), -1))

    def feature_map(self, x: Tensor) -> Tensor:
        """Φ(x), with k(x, x′) = Φ(x) Φ(x′)ᵀ.

        Args:
            x: (n, d) inputs.

        Returns:
            An (n, r) matrix.
        """
        landmarks = self.landmarks.to(x)
        own = evaluate(self.base_kernel, landmarks)
        # Landmarks that are close together make `own` nearly singular.
        jitter = own.diagonal().mean() * (1e-8 if x.dtype == torch.float64 else 1e-4)
        factor = cholesky(own + jitter * torch.eye(len(own)).to(own))
        return whiten(factor, evaluate(self.base_kernel, landmarks, x)).mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor | LinearOperator:
        """The covariance of two sets of inputs.

        Args:
            x1: (n₁, d) inputs.
            x2: (n₂, d) inputs.
            diag: give only the diagonal.

        Returns:
            An (n₁, n₂) matrix of rank r at most, or its (n₁,) diagonal.
        """
        first = self.feature_map(x1)
        if not diag and torch.equal(x1, x2):
            return LowRankRootLinearOperator(first)
        second = self.feature_map(x2)
        return (first * second).sum(-1) if diag else first @ second.mT
