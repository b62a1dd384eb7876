"""Kernels for a table of times by nodes."""

from typing import Any

import gpytorch
import torch
from linear_operator.operators import KroneckerProductLinearOperator, LowRankRootLinearOperator
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.linalg.dense import cholesky, whiten


class GraphMultitaskKernel(gpytorch.kernels.Kernel):
    """K(x, x′) ⊗ H: any GPyTorch kernel over times or features, and any graph kernel over nodes, as the tasks.

    `nodes` is `graph.index(labels)` for the table's columns; by default, every node. Put amplitudes on the two
    factors, not around this kernel. For the product-graph variant, let `time_kernel` be a graph kernel too.
    """

    def __init__(self, time_kernel: Any, graph_kernel: Any, nodes: Tensor | None = None) -> None:
        super().__init__()
        sizes = [part.num_nodes for part in graph_kernel.modules() if isinstance(part, NodeKernel)]
        if not sizes or time_kernel.batch_shape or graph_kernel.batch_shape:
            raise InputError("The second kernel must be a graph kernel, and neither may have a batch shape.")
        self.time_kernel, self.graph_kernel = time_kernel, graph_kernel
        self.register_buffer("nodes", (torch.arange(sizes[0]) if nodes is None else nodes).long().view(-1, 1), False)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return len(self.nodes)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Any:
        time, nodes = (
            evaluate(self.time_kernel, x1, x2, diag),
            evaluate(self.graph_kernel, self.nodes.to(x1), diag=diag),
        )
        if diag:
            return (time.unsqueeze(-1) * nodes).flatten(-2)
        return KroneckerProductLinearOperator(time, nodes.expand(*time.shape[:-2], -1, -1))


class NystromKernel(gpytorch.kernels.Kernel):
    """k(x, Z) k(Z, Z)⁻¹ k(Z, x′): `base_kernel` seen through r fixed `landmarks` Z. A history then costs O(T r²)."""

    def __init__(self, base_kernel: Any, landmarks: Tensor, active_dims: Any = None) -> None:
        super().__init__(active_dims=active_dims)
        self.base_kernel = base_kernel
        self.register_buffer("landmarks", landmarks.clone().view(len(landmarks), -1))

    def feature_map(self, x: Tensor) -> Tensor:
        own = evaluate(self.base_kernel, self.landmarks.to(x))
        jitter = own.diagonal().mean() * (1e-8 if x.dtype == torch.float64 else 1e-4)
        factor = cholesky(own + jitter * torch.eye(len(own)).to(own))
        return whiten(factor, evaluate(self.base_kernel, self.landmarks.to(x), x)).mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Any:
        first = self.feature_map(x1)
        if not diag and torch.equal(x1, x2):
            return LowRankRootLinearOperator(first)
        second = self.feature_map(x2)
        return (first * second).sum(-1) if diag else first @ second.mT
