"""Independent variation at each node."""

from typing import Any

import torch
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph.graphs.graph import as_graph
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.fields import MarkovField, white_field
from gpgraph.linalg.dense import randn


class IdentityKernel(NodeKernel):
    """K = I. Added to a smooth kernel, it lets each node keep a character of its own."""

    has_fields = True

    def __init__(self, graph: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.graph = as_graph(graph)
        self.num_nodes = len(self.graph)

    def fields(self) -> list[MarkovField]:
        """One field, whose precision is the identity."""
        return [white_field(self.graph, self.node_numbers)]

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (rows.unsqueeze(-1) == cols).double().expand(*self.batch_shape, -1, -1)

    def variances(self, rows: Tensor) -> Tensor:
        return torch.ones(*self.batch_shape, len(rows), dtype=torch.float64)

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        return randn(generator, len(rows), count)


class DiagonalKernel(NodeKernel):
    """K = diag(`variance`), with a learned variance for each node."""

    variance = Hyperparameter("variance")

    def __init__(self, num_nodes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_nodes = num_nodes
        self.add_hyperparameter("variance", 1.0, (*self.batch_shape, num_nodes), positive())

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (rows.unsqueeze(-1) == cols) * self.variance[..., rows, None]
