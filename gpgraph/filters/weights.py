"""Online weights for a dictionary of kernels (Ioannidis et al., 2018, eq. 50)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.filters.dynamics import Covariance, in_basis
from gpgraph.filters.kalman import Step
from gpgraph.kernels import IdentityKernel, LaplacianSpectralKernel
from gpgraph.kernels.evaluation import unscaled
from gpgraph.linalg.eigen import Eigenbasis

_SWEEPS = 10  # the weights move little in one step, so a few sweeps from the previous ones suffice
_SMALLEST_SHARE = 1e-4  # multiplicative steps could never revive a weight of zero


@dataclass(frozen=True)
class KernelWeights:
    """The present (kernels,) `weights` of one dictionary, and the running second `moment` of `count` steps.

    A `moment` of None stands for the one that the weights expect. `silence` counts the steps since the last evidence.
    """

    weights: Tensor
    moment: Tensor | None
    count: float
    silence: int = 0


class Dictionary:
    """Kernels K_m, and the weights θ for which Σ θ_m K_m suits a running second moment S.

    If all are functions of one Laplacian, S is a vector of squared Fourier coefficients and a sweep costs O(NM).
    Otherwise it is a matrix, and a sweep costs O(N³).

    Args:
        kernels: the K_m.
        x: the (nodes, 1) node numbers.
        basis: the (nodes, rank) basis of the state, or None at full rank.
    """

    def __init__(self, kernels: Sequence[Kernel], x: Tensor, basis: Tensor | None) -> None:
        covariances = [in_basis(kernel, x, basis) for kernel in kernels]
        self.matrices = torch.stack([each.matrix for each in covariances])
        self._remainders = torch.stack([each.remainder for each in covariances])
        self._basis = basis
        self._identity = torch.eye(self.matrices.shape[1]).to(x)
        self._vectors: Tensor | None = None
        self._shapes = self.matrices
        bases = [unscaled(kernel)[0] for kernel in kernels]
        bases = [base for base in bases if not isinstance(base, IdentityKernel)]
        if bases and all(isinstance(k, LaplacianSpectralKernel) and k.laplacian == bases[0].laplacian for k in bases):
            normalized = bases[0].laplacian == "normalized"
            self._vectors = Eigenbasis.of(bases[0].graph, normalized).vectors if basis is None else self._identity
            self._shapes = (self.matrices @ self._vectors * self._vectors).sum(1).clamp_min(0)

    def combined(self, weights: Tensor) -> Covariance:
        """Σ θ_m K_m."""
        return Covariance(torch.tensordot(weights, self.matrices, 1), weights @ self._remainders)

    def moment(self, weights: Tensor) -> Tensor:
        """The S that these weights expect."""
        return (weights @ self._shapes.flatten(1)).view(self._shapes.shape[1:])

    def squared(self, value: Tensor) -> Tensor:
        """The S of one vector in the state's coordinates."""
        return torch.outer(value, value) if self._vectors is None else (value @ self._vectors).square()

    def posterior(self, weights: Tensor, step: Step, gains: Tensor | None) -> tuple[Tensor, Tensor]:
        """For a term with this covariance that entered at `step`: the S of its posterior mean, and of its spread."""
        axes = self._identity if self._vectors is None else self._vectors
        at_rows = axes[step.rows] if self._basis is None else self._basis[step.rows] @ axes
        seen = step.whiten(at_rows if gains is None else gains[step.rows].unsqueeze(-1) * at_rows)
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
                inverse = torch.linalg.inv(total + 1e-10 * total.diagonal().max() * self._identity)
                excess = inverse @ moment @ inverse
            else:
                inverse = 1 / (total + 1e-10 * total.max())
                excess = moment * inverse.square()
            pull = (shapes @ excess.flatten()).clamp_min(0)
            if penalty is None:
                weights = weights * (pull / (shapes @ inverse.flatten())).sqrt()
            else:
                weights = weights * (pull / (2 * penalty * weights)) ** (1 / 3)
            weights = weights.clamp_min(_SMALLEST_SHARE * weights.max()).clamp_min(1e-12)
        return weights
