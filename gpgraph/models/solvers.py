"""Algebra with C = K + diag(noise) at the observed points. A model does the statistics; a solver does this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.evaluation import evaluate, has_exact_diagonal, low_rank_root, prior_samples
from gpgraph.linalg.dense import cholesky, gram_and_logdet, log_determinant, randn, shifted_cholesky, whiten
from gpgraph.linalg.spectral import PROBES, slices


class Solver(ABC):
    """`right` is always (observations, columns)."""

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor) -> None:
        self.kernel = kernel
        self.x = x
        self.noise = noise

    @abstractmethod
    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Rᵀ C⁻¹ R and log|C|, with gradients."""

    @abstractmethod
    def solve(self, right: Tensor) -> Tensor:
        """C⁻¹ R."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """The diagonal of C⁻¹."""

    @abstractmethod
    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        """K(x, ·) C⁻¹ R and, if asked, the diagonal of `covariance(x, x)`."""

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """K(x1, x2) - K(x1, ·) C⁻¹ K(·, x2)."""


def project(
    kernel: Kernel,
    anchors: Tensor,
    whitener: Callable[[Tensor], Tensor],
    noise: Tensor,
    x: Tensor,
    own: Tensor | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """In chunks of `x`: A = whitener(K(anchors, x)), and the variance that the anchors leave, K(x, x) - AᵀA.

    Where the kernel has no exact diagonal, subtracting from an estimate of it could go negative. The remaining
    variance is then measured directly, on prior draws less their projections. `own` is K(anchors, anchors), if known.
    """
    if torch.equal(x, anchors):
        own = evaluate(kernel, anchors) if own is None else own
        projected = whitener(own)
        yield projected, (own.diagonal(dim1=-2, dim2=-1) - projected.square().sum(-2)).clamp_min(0)
        return
    probes = None
    if not has_exact_diagonal(kernel) and len(x) > PROBES and not torch.is_grad_enabled():
        generator = torch.Generator().manual_seed(0)
        probes = prior_samples(kernel, torch.cat([anchors, x]), PROBES, generator)
        noisy = probes[: len(anchors)] + noise.sqrt().view(-1, 1) * randn(generator, len(anchors), PROBES)
        whitened = whitener(noisy)
        probes = probes[len(anchors) :]
    for part in slices(len(x), max(len(anchors), PROBES, 4_000_000 // len(anchors))):
        projected = whitener(evaluate(kernel, x[part], anchors).mT)
        if probes is not None:
            yield projected, (probes[part] - projected.mT @ whitened).square().mean(-1)
        else:
            yield projected, (evaluate(kernel, x[part], diag=True) - projected.square().sum(-2)).clamp_min(0)


class DenseSolver(Solver):
    """A Cholesky factor of C: any kernel, O(observations³)."""

    def _matrix(self) -> Tensor:
        count = len(self.x)
        _memory.require(6.0 * count**2, f"A dense model of {count:,} readings", "use the sparse or lowrank solver")
        return evaluate(self.kernel, self.x)

    @cached_property
    def _factor(self) -> Tensor:
        return shifted_cholesky(self._matrix(), self.noise)

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        return gram_and_logdet(self._matrix(), right, self.noise)

    def solve(self, right: Tensor) -> Tensor:
        return torch.cholesky_solve(right, self._factor)

    def inverse_diagonal(self) -> Tensor:
        return torch.cholesky_inverse(self._factor).diagonal()

    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        if not variance:
            solved = self.solve(right)
            rows = max(len(self.x), 4_000_000 // len(self.x))
            return torch.cat([evaluate(self.kernel, part, self.x) @ solved for part in x.split(rows)]), None
        whitener = partial(whiten, self._factor)
        whitened = whitener(right)
        chunks = [(a.mT @ whitened, left) for a, left in project(self.kernel, self.x, whitener, self.noise, x)]
        means, variances = zip(*chunks, strict=True)
        return torch.cat(means), torch.cat(variances)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        explained = self.predict(x1, evaluate(self.kernel, x2, self.x).mT)[0]
        return evaluate(self.kernel, x1, x2) - explained


class WoodburySolver(Solver):
    """For K = Φ Φᵀ with r features: O(observations · r²)."""

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor, root: Tensor) -> None:
        super().__init__(kernel, x, noise)
        self._root = root
        self._weighted = root / noise.unsqueeze(-1)
        self._factor = cholesky(root.mT @ self._weighted + torch.eye(root.shape[1]).to(root))

    def _features(self, x: Tensor) -> Tensor:
        root = low_rank_root(self.kernel, x, len(self.x))
        assert root is not None  # it had one at the observed points
        return root

    def _weights(self, right: Tensor) -> Tensor:
        return torch.cholesky_solve(self._weighted.mT @ right, self._factor)

    def gram(self, right: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._weights(right.detach()).detach()  # they minimise the sum below, so need no gradient
        residuals = right - self._root @ weights
        gram = residuals.mT @ (residuals / self.noise.unsqueeze(-1)) + weights.mT @ weights
        return gram, log_determinant(self._factor) + self.noise.log().sum()

    def solve(self, right: Tensor) -> Tensor:
        return (right - self._root @ self._weights(right)) / self.noise.unsqueeze(-1)

    def inverse_diagonal(self) -> Tensor:
        return 1 / self.noise - whiten(self._factor, self._weighted.mT).square().sum(0)

    def predict(self, x: Tensor, right: Tensor, variance: bool = False) -> tuple[Tensor, Tensor | None]:
        weights = self._weights(right)
        means = []
        variances = []
        for features in map(self._features, x.split(8192)):
            means.append(features @ weights)
            variances += [whiten(self._factor, features.mT).square().sum(0)] if variance else []
        return torch.cat(means), torch.cat(variances) if variance else None

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._features(x1) @ torch.cholesky_solve(self._features(x2).mT, self._factor)


def exact_solver(kernel: Kernel, x: Tensor, noise: Tensor) -> Solver:
    """Woodbury's identity if the kernel has fewer features than there are points, else a dense factor."""
    root = low_rank_root(kernel, x, len(x))
    return DenseSolver(kernel, x, noise) if root is None else WoodburySolver(kernel, x, noise, root)
