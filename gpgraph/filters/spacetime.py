"""Space-time kernels with a block-tridiagonal inverse, over a known horizon (Ioannidis et al., 2018, section 3.1)."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, check_range
from gpgraph.filters.kalman import Dynamics, Step, smooth
from gpgraph.graphs.builders import aligned
from gpgraph.graphs.graph import as_graph
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.laplacian import on_graph
from gpgraph.kernels.matrix import CovarianceKernel
from gpgraph.linalg.dense import cholesky


class SpaceTimePrior:
    """A Gaussian over T steps of N nodes whose precision has the (T, N, N) `diagonal` blocks and (T-1, N, N) `below`.

    Every method costs O(T N³), except `kernel`.

    Args:
        diagonal: the (T, N, N) blocks on the diagonal.
        below: the (T-1, N, N) blocks just below it.

    Example:
        >>> import gpgraph, networkx as nx, torch
        >>> graph = gpgraph.Graph(nx.path_graph(2))
        >>> prior = SpaceTimePrior.from_graphs(gpgraph.kernels.GraphMaternKernel(graph).double(), [graph] * 2)
        >>> mean, variance = prior.estimate(torch.tensor([[1.0, torch.nan], [torch.nan, 0.5]]), noise=0.1)
        >>> tuple(mean.shape)
        (2, 2)
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        if diagonal.dim() != 3 or below.shape != (len(diagonal) - 1, *diagonal.shape[1:]):
            raise InputError(f"Expected (T, N, N) and (T-1, N, N) blocks, not {diagonal.shape} and {below.shape}.")
        self.diagonal = diagonal.double()
        self.below = below.double()

    @classmethod
    @torch.no_grad()
    def from_graphs(cls, kernel: Kernel, graphs: Sequence[GraphLike], coupling: float = 1.0) -> "SpaceTimePrior":
        """Σ_t f_tᵀ K_t⁻¹ f_t + coupling · |f_t - f_(t-1)|², where K_t is `kernel` on the graph of step t.

        Args:
            kernel: a graph kernel.
            graphs: one for each step, all with the same nodes.
            coupling: the penalty on change from step to step.

        Returns:
            The prior with that penalty.
        """
        check_range("coupling", coupling, closed=True)
        first = as_graph(graphs[0])
        x = first.index()
        eye = torch.eye(len(first), dtype=torch.float64)
        blocks = [torch.cholesky_inverse(cholesky(evaluate(on_graph(kernel, aligned(g, first)), x))) for g in graphs]
        links = [(t > 0) + (t < len(graphs) - 1) for t in range(len(graphs))]
        diagonal = torch.stack([block + coupling * count * eye for block, count in zip(blocks, links, strict=True)])
        return cls(diagonal, (-coupling * eye).expand(len(graphs) - 1, -1, -1))

    def kernel(self) -> CovarianceKernel:
        """The dense kernel, on the nodes of `extended_graph` in their order. For small problems.

        Returns:
            A kernel on T N nodes.
        """
        steps, n = self.diagonal.shape[:2]
        _memory.require(5.0 * (steps * n) ** 2, "A dense space-time kernel", "use estimate")
        precision = torch.block_diag(*self.diagonal)
        if steps > 1:
            precision[n:, :-n] += torch.block_diag(*self.below)
        return CovarianceKernel(torch.cholesky_inverse(cholesky(precision)))

    def state_space(self) -> list[tuple[Tensor, Tensor]]:
        """Algorithm 1: each step's transition P_t and innovation covariance Σ_t.

        Returns:
            T pairs of (N, N) matrices.
        """
        steps = []
        precision = self.diagonal[-1]
        for t in range(len(self.diagonal) - 1, -1, -1):
            covariance = torch.cholesky_inverse(cholesky(precision))
            steps.append((-covariance @ self.below[t - 1] if t else torch.zeros_like(covariance), covariance))
            if t:
                precision = self.diagonal[t - 1] + self.below[t - 1].mT @ steps[-1][0]
        return steps[::-1]

    def estimate(self, y: Tensor, noise: float | Tensor, online: bool = False) -> tuple[Tensor, Tensor]:
        """The posterior of the signal.

        Args:
            y: (T, N) readings, with NaN gaps.
            noise: one variance, or one per step.
            online: False is the batch estimator. True is algorithm 2: each step uses only the readings up to it.

        Returns:
            The (T, N) means and the (T, N) variances.
        """
        if y.shape != self.diagonal.shape[:2] or y.isinf().any():
            raise InputError(
                f"y must be {tuple(self.diagonal.shape[:2])} finite readings or NaN, not {tuple(y.shape)}."
            )
        noises = torch.as_tensor(noise, dtype=torch.float64).expand(len(y))
        steps: list[Step] = []
        for (transition, covariance), row, variance in zip(self.state_space(), y.double(), noises, strict=True):
            dynamics = Dynamics(transition, covariance, covariance, variance, torch.zeros_like(row))
            rows = (~row.isnan()).nonzero()[:, 0]
            steps.append(Step(steps[-1].state if steps else None, dynamics, rows, row[rows]))
        estimates = [step.estimate() for step in steps] if online else list(smooth(reversed(steps)))[::-1]
        return torch.stack([each.mean for each in estimates]), torch.stack([each.variance for each in estimates])
