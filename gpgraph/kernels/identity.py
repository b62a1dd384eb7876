"""Independent variation at each node."""

import torch
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph._typing import GraphLike
from gpgraph.graphs.graph import as_graph
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.fields import MarkovField, white_field
from gpgraph.linalg.dense import randn


class IdentityKernel(NodeKernel):
    """K = I. Added to a smooth kernel, it gives each node an independent effect of its own.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        **kwargs: GPyTorch's `batch_shape` and `active_dims`.

    Example:
        >>> import networkx as nx
        >>> IdentityKernel(nx.path_graph(3))(torch.tensor([0.0, 0.0, 2.0])).to_dense().tolist()
        [[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """

    has_fields = True

    def __init__(self, graph: GraphLike, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.graph = as_graph(graph)
        self.num_nodes = len(self.graph)

    def fields(self) -> list[MarkovField]:
        return [white_field(self.graph, self.node_numbers)]

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (rows.unsqueeze(-1) == cols).double().expand(*self.batch_shape, -1, -1)

    def variances(self, rows: Tensor) -> Tensor:
        return torch.ones(*self.batch_shape, len(rows), dtype=torch.float64)

    def sample(self, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        distinct, place = rows.unique(return_inverse=True)
        return randn(generator, len(distinct), count)[place]


class DiagonalKernel(NodeKernel):
    """K = diag(`variance`), with a learned variance for each node."""

    variance = Hyperparameter("variance")

    def __init__(self, num_nodes: int, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.num_nodes = num_nodes
        self.add_hyperparameter("variance", 1.0, (*self.batch_shape, num_nodes), positive())

    def block(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (rows.unsqueeze(-1) == cols) * self.variance[..., rows, None]
