"""The classical spectral kernels. Every named kernel can be imported from here, which is where old pickles look."""

import math

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter
from gpgraph._typing import GraphLike
from gpgraph.errors import check_count
from gpgraph.kernels.bands import BandlimitedKernel, BandRejectKernel, GraphFilterKernel
from gpgraph.kernels.laplacian import safe_log
from gpgraph.kernels.matern import GraphMaternKernel
from gpgraph.kernels.named import LengthscaleKernel, NamedKernel

__all__ = [
    "BandRejectKernel",
    "BandlimitedKernel",
    "DiffusionKernel",
    "GraphFilterKernel",
    "GraphMaternKernel",
    "InverseCosineKernel",
    "RandomWalkKernel",
    "RegularizedLaplacianKernel",
]


class DiffusionKernel(LengthscaleKernel):
    """s(λ) = exp(-κ²λ/2): the heat kernel, and the Matérn's limit for large ν. For very smooth signals.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        lengthscale: its starting value. By default it reaches about three edges.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = DiffusionKernel(nx.path_graph(3), normalize=False, lengthscale=1.0).double()
        >>> kernel.density(torch.tensor([0, 2]).double()).detach().numpy().round(3).tolist()
        [1.0, 0.368]
    """

    def __init__(
        self,
        graph: GraphLike,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: float | Tensor | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=3.0, **kwargs)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return -self._squared_lengthscale * eigenvalues / 2


class RegularizedLaplacianKernel(LengthscaleKernel):
    """s(λ) = 1 / (1 + σ²λ), where σ is the `lengthscale`. Rough: a Matérn with ν = 1.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        lengthscale: its starting value. By default it reaches about three edges.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = RegularizedLaplacianKernel(nx.path_graph(3), normalize=False, lengthscale=1.0).double()
        >>> kernel.density(torch.tensor([0, 3]).double()).detach().numpy().round(3).tolist()
        [1.0, 0.25]
    """

    def __init__(
        self,
        graph: GraphLike,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: float | Tensor | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=3.0, **kwargs)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return -torch.log1p(self._squared_lengthscale * eigenvalues)


class RandomWalkKernel(NamedKernel):
    """s(λ) = (1 - (1-α)λ)^p: `p` steps of a walk that stays put with the learned probability α.

    Nodes more than `p` edges apart are independent.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        p: the number of steps.
        alpha: the starting value of α. It is at least ½, as a lower one could give negative variances.
        laplacian: must be "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        alpha_prior: a GPyTorch prior on α.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = RandomWalkKernel(nx.path_graph(3), p=2, alpha=0.75, normalize=False).double()
        >>> kernel.density(torch.tensor([0, 2]).double()).detach().numpy().round(3).tolist()
        [1.0, 0.25]
    """

    alpha = Hyperparameter("alpha")

    def __init__(
        self,
        graph: GraphLike,
        p: int = 10,
        alpha: float | Tensor = 0.6,
        laplacian: str = "normalized",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        alpha_prior: Prior | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self._require_normalized()
        check_count("p", p)
        self.p = p
        self._learn("alpha", alpha, alpha_prior, Interval(0.5, 1.0))

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return self.p * safe_log(1 - (1 - self.alpha.double()) * eigenvalues)


class InverseCosineKernel(NamedKernel):
    """s(λ) = cos(πλ/4) on the normalised Laplacian. Very local, with nothing to learn.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        laplacian: must be "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = InverseCosineKernel(nx.path_graph(3), normalize=False).double()
        >>> kernel.density(torch.tensor([0, 1]).double()).detach().numpy().round(3).tolist()
        [1.0, 0.707]
    """

    def __init__(
        self,
        graph: GraphLike,
        laplacian: str = "normalized",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self._require_normalized()

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return safe_log(torch.cos(math.pi / 4 * eigenvalues))
