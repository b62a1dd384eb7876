"""Algebra with C = K ⊗ H + Σ_T ⊗ Σ_N on a complete grid, in O(T³ + N³), or O(T r²) if K has rank r.

Whitening the noise leaves K̃ ⊗ H̃ + I, which the eigenvectors V of K̃ and U of H̃ diagonalise. Grids are shaped
(times, draws, nodes), so that either side is one matrix product. V may be thin: outside its span, C̃ is the identity.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph._typing import Context
from gpgraph.linalg.autoregressive import AutoRegressive
from gpgraph.linalg.dense import cholesky, eigh, log_determinant, randn, weighted_outer, whiten


def over_time(matrix: Tensor, grids: Tensor) -> Tensor:
    """A (new times, times) matrix applied to the first dimension of (times, draws, nodes) grids."""
    return (matrix @ grids.flatten(1)).view(len(matrix), *grids.shape[1:])


class KroneckerSystem:
    """The factorisation of C.

    Args:
        time: (T, T), K; or if `low_rank`, a (T, r) root of K.
        low_rank: which of those `time` is.
        nodes: (N, N), H.
        time_noise: Σ_T, whose whitening matrix is W.
        node_noise: (N, N), Σ_N.

    Attributes:
        a: the eigenvalues of K̃ = W K Wᵀ.
        V: its eigenvectors, as columns.
        b: the eigenvalues of H̃, which is H whitened by Σ_N.
        B: (N, N), with Bᵀ Σ_N B = I and Bᵀ H B = diag(b).
        J: 1 / (a bᵀ + 1), the eigenvalues of the whitened C⁻¹.
    """

    def __init__(
        self, time: Tensor, low_rank: bool, nodes: Tensor, time_noise: AutoRegressive, node_noise: Tensor
    ) -> None:
        self.low_rank = low_rank
        self.time_noise = time_noise
        self.node_noise = node_noise
        self.shape = len(time), len(nodes)
        self._node_factor = cholesky(node_noise)
        self._node_whitener = whiten(self._node_factor, torch.eye(len(nodes)).to(nodes))
        self._nodes = self._node_whitener @ nodes @ self._node_whitener.mT
        self.whitened_time = time_noise.whiten(time) if low_rank else time_noise.whiten(time_noise.whiten(time).mT)
        if low_rank:
            self.V, singular, _ = torch.linalg.svd(self.whitened_time.detach(), full_matrices=False)
            a = singular.square()
        else:
            a, self.V = eigh(self.whitened_time)
        b, self._U = eigh(self._nodes)
        self.a = a.clamp_min(0)
        self.b = b.clamp_min(0)
        self.J = 1 / (torch.outer(self.a, self.b) + 1)
        self.B = self._node_whitener.detach().mT @ self._U

    def _scale(self, rotated: Tensor, factors: Tensor) -> Tensor:
        """Multiply grids by `factors` in the eigenbasis of time. Their nodes are in the eigenbasis already."""
        spectrum = over_time(self.V.mT, rotated)
        if not self.low_rank:
            return over_time(self.V, spectrum * factors.unsqueeze(1))
        return rotated + over_time(self.V, spectrum * (factors - 1).unsqueeze(1))

    @torch.no_grad()
    def weights(self, grids: Tensor) -> Tensor:
        """C⁻¹ Y in whitened time and rotated nodes: C⁻¹ Y = Wᵀ (this) Bᵀ."""
        return self._scale(self.time_noise.whiten(grids @ self.B), self.J)

    @torch.no_grad()
    def unrotate(self, weights: Tensor) -> Tensor:
        """Wᵀ weights Bᵀ, which takes `weights` back to the original times and nodes."""
        return self.time_noise.whiten_transposed(weights) @ self.B.mT

    def solve(self, grids: Tensor) -> Tensor:
        """C⁻¹ Y for each of the grids Y."""
        return self.unrotate(self.weights(grids))

    def precision_draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Grids with covariance C⁻¹."""
        white = randn(generator, self.shape[0], count, self.shape[1], like=self.J)
        rotated = white @ self._U  # still white; `unrotate` then cancels the eigenvectors' arbitrary signs
        return self.unrotate(self._scale(rotated, self.J.sqrt()))

    @cached_property
    @torch.no_grad()
    def A(self) -> Tensor:
        """Aᵀ Σ_T A = I and Aᵀ K A = diag(a)."""
        return self.time_noise.whiten_transposed(self.V)

    @torch.no_grad()
    def noise_precision_diagonal(self) -> Tensor:
        """The diagonal of (Σ_T ⊗ Σ_N)⁻¹, as a (T, N) grid."""
        every = torch.arange(self.shape[0])
        return torch.outer(self.time_noise.precision(every, every), self.B.square().sum(1))

    def precision_diagonal(self) -> Tensor:
        """The diagonal of C⁻¹, as a (T, N) grid."""
        if not self.low_rank:
            return self.A.square() @ self.J @ self.B.square().mT
        return self.noise_precision_diagonal() + self.A.square() @ (self.J - 1) @ self.B.square().mT

    @torch.no_grad()
    def precision_block(self, times: Tensor, nodes: Tensor) -> Tensor:
        """The lower triangle of C⁻¹ between cells that are sorted by node, in O(cells² · rank)."""
        rows = self.A[times]
        block = self.J.new_zeros(len(times), len(times))
        factors = self.J - 1 if self.low_rank else self.J
        end = 0
        for node, count in zip(*nodes.unique_consecutive(return_counts=True), strict=True):
            own = slice(end, end + int(count))
            end = own.stop
            coupling = (self.B * self.B[node]) @ factors.mT
            block[own, :end] = rows[own] @ coupling[nodes[:end]].mul_(rows[:end]).mT
            if self.low_rank:
                block[own, :end] += (
                    self.time_noise.precision(times[own, None], times[:end]) * (self.B @ self.B[node])[nodes[:end]]
                )
        return block

    def deviance(self, grids: Tensor) -> Tensor:
        """log|C| plus the sum of yᵀ C⁻¹ y over the grids. For one grid, that is -2 log p(y) less a constant."""
        whitened = self.time_noise.whiten(grids @ self._node_whitener.mT)
        noise = self.shape[1] * self.time_noise.log_determinant() + self.shape[0] * log_determinant(self._node_factor)
        return _Deviance.apply(self, self.whitened_time, self._nodes, whitened) + noise


class _Deviance(torch.autograd.Function):
    """The deviance of whitened grids, with closed-form gradients, so that none passes through an eigendecomposition."""

    @staticmethod
    def forward(ctx: Context, system: KroneckerSystem, time: Tensor, nodes: Tensor, grids: Tensor) -> Tensor:
        rotated = grids @ system._U
        weights = system._scale(rotated, system.J)
        ctx.low_rank = system.low_rank
        ctx.save_for_backward(time, weights, system.V, system._U, system.a, system.b, system.J)
        return (rotated * weights).sum() - system.J.log().sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_result: Tensor) -> tuple[None, Tensor, Tensor, Tensor]:
        time, weights, V, U, a, b, J = ctx.saved_tensors
        across = (weights * b.sqrt()).flatten(1)  # α H αᵀ is this times its transpose
        if ctx.low_rank:
            by_time = 2 * (V @ ((J @ b).unsqueeze(-1) * (V.mT @ time)) - across @ (across.mT @ time))
            along = over_time(time.mT, weights).flatten(0, 1)
            fitted = along.mT @ along
        else:
            by_time = weighted_outer(V, J @ b).addmm_(across, across.mT, alpha=-1)
            fitted = weights.flatten(0, 1).mT @ over_time(time, weights).flatten(0, 1)
        by_nodes = U @ (torch.diag(a @ J) - fitted) @ U.mT
        return None, by_time.mul_(by_result), by_result * by_nodes, 2 * by_result * weights @ U.mT
