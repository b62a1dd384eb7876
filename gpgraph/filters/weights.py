"""Online weights for a dictionary of kernels (Ioannidis et al., 2018, eq. 50)."""

from typing import Any

import torch
from torch import Tensor

from gpgraph.filters.dynamics import in_basis
from gpgraph.filters.kalman import Step
from gpgraph.kernels import IdentityKernel, LaplacianSpectralKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.linalg.eigen import Eigenbasis

_SWEEPS = 10
_SMALLEST_SHARE = 1e-4  # multiplicative steps could never revive a weight of zero


class Dictionary:
    """Kernels K_m, and the weights θ for which Σ θ_m K_m suits a running second moment S.

    If all are functions of one Laplacian, S is a vector of squared Fourier coefficients and a sweep costs O(NM).
    Otherwise it is a matrix, and a sweep costs O(N³).
    """

    def __init__(self, kernels: list[Any], x: Tensor, basis: Tensor | None) -> None:
        matrices, remainders = zip(*(in_basis(kernel, x, basis) for kernel in kernels), strict=True)
        self.matrices, self._remainders, self._basis = torch.stack(matrices), torch.stack(remainders), basis
        bases = [base for kernel in kernels if not isinstance(base := unscaled(kernel)[0], IdentityKernel)]
        self._vectors: Tensor | None = None
        self._shapes = self.matrices
        if bases and all(isinstance(k, LaplacianSpectralKernel) and k.laplacian == bases[0].laplacian for k in bases):
            vectors = (
                Eigenbasis.of(bases[0].graph, bases[0].laplacian == "normalized").vectors if basis is None else None
            )
            self._vectors = torch.eye(len(matrices[0])).to(x) if vectors is None else vectors
            self._shapes = (self.matrices @ self._vectors * self._vectors).sum(1).clamp_min(0)

    def combined(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return torch.tensordot(weights, self.matrices, 1), weights @ self._remainders

    def moment(self, weights: Tensor) -> Tensor:
        """The S that these weights expect."""
        return torch.tensordot(weights, self._shapes, 1)

    def squared(self, value: Tensor) -> Tensor:
        """The S of one vector in the state's coordinates."""
        return torch.outer(value, value) if self._vectors is None else (value @ self._vectors).square()

    def posterior(self, weights: Tensor, step: Step, gains: Tensor | None) -> tuple[Tensor, Tensor]:
        """For a term with this covariance that entered at `step`: the S of its posterior mean, and of its spread."""
        axes = torch.eye(self.matrices.shape[1]).to(weights) if self._vectors is None else self._vectors
        axes = axes if gains is None else gains.unsqueeze(-1) * axes
        seen = step.whiten(axes[step.rows] if self._basis is None else self._basis[step.rows] @ axes)
        prior = self.moment(weights)
        gain = seen @ prior if self._vectors is None else seen * prior
        mean = step.innovations @ gain
        if self._vectors is None:
            return torch.outer(mean, mean), prior - gain.mT @ gain
        return mean.square(), prior - gain.square().sum(0)

    def reweigh(self, weights: Tensor, moment: Tensor, penalty: float | None, sweeps: int = _SWEEPS) -> Tensor:
        """Majorise-minimise steps on tr(K⁻¹S) + penalty · |θ|², or with no penalty on tr(K⁻¹S) + log|K|."""
        shapes = self._shapes.flatten(1)
        for _ in range(sweeps):
            total = self.moment(weights)
            if self._vectors is None:
                inverse = torch.linalg.inv(total + 1e-10 * total.diagonal().max() * torch.eye(len(total)).to(total))
                excess = inverse @ moment @ inverse
            else:
                inverse = 1 / (total + 1e-10 * total.max())
                excess = moment * inverse.square()
            pull = (shapes @ excess.flatten()).clamp_min(0)
            ratio = (
                (pull / (shapes @ inverse.flatten())).sqrt()
                if penalty is None
                else (pull / (2 * penalty * weights)) ** (1 / 3)
            )
            weights = weights * ratio
            weights = weights.clamp_min(_SMALLEST_SHARE * weights.max()).clamp_min(1e-12)
        return weights
