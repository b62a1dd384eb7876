"""Independent variation at each node."""

from typing import Any

import torch
from torch import Tensor

from gpgraph.graphs.graph import as_graph
from gpgraph.kernels.base import NodeKernel
from gpgraph.linalg.dense import randn


class IdentityKernel(NodeKernel):
    """K = I. Added to a smooth kernel, it lets each node keep a character of its own."""

    def __init__(self, graph: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.graph = as_graph(graph)
        self.num_nodes = len(self.graph)

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (rows.unsqueeze(-1) == cols).double().expand(*self.batch_shape, -1, -1)

    def variances(self, rows: Tensor) -> Tensor:
        return torch.ones(*self.batch_shape, len(rows), dtype=torch.float64)

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        return randn(generator, len(rows), count)
