"""Spectral kernels made from bands of frequencies, and from graph filters."""

import math
from collections.abc import Callable, Sequence

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpgraph._hyperparameters import Hyperparameter
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.kernels.laplacian import safe_log
from gpgraph.kernels.named import NamedKernel
from gpgraph.linalg.eigen import Eigenbasis, largest_eigenvalue

_TIE = 1e-9  # eigenvalues this close, relative to a typical one, fall on the same side of a cut


class _BandKernel(NamedKernel):
    methods = ("eigen",)
    beta = Hyperparameter("beta")

    def _two_levels(self, high: Tensor) -> Tensor:
        """log β where the mask `high` holds, and log(1/β) elsewhere."""
        return self.beta.double().log() * (2.0 * high - 1)


class BandlimitedKernel(_BandKernel):
    """s(λ) = β for λ ≤ `lambda_max`, else 1/β. For signals made of the smoothest eigenvectors. β is learned.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        lambda_max: the edge of the band. By default half a typical eigenvalue.
        beta: the starting value of β.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        beta_prior: a GPyTorch prior on β.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = BandlimitedKernel(nx.path_graph(3), lambda_max=1.0, normalize=False).double()
        >>> kernel.density(torch.tensor([0, 3]).double()).detach().numpy().round(3).tolist()
        [10.0, 0.1]
    """

    def __init__(
        self,
        graph: GraphLike,
        lambda_max: float | None = None,
        beta: float | Tensor = 10.0,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        beta_prior: Prior | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self.lambda_max = self.unit / 2 if lambda_max is None else lambda_max
        check_range("lambda_max", self.lambda_max, closed=True)
        self._learn("beta", beta, beta_prior)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return self._two_levels(eigenvalues <= self.lambda_max + _TIE * self.unit)


class BandRejectKernel(_BandKernel):
    """s = 1/β for eigenvalue numbers `k` to N - `l` (counting from 1), else β. β is learned.

    For signals with a smooth and an alternating part. Copies of a repeated eigenvalue at the band's edge are rejected.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        k: the number of the first eigenvalue that is rejected.
        l: how many of the highest eigenvalues are kept.
        beta: the starting value of β.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        beta_prior: a GPyTorch prior on β.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = BandRejectKernel(nx.path_graph(3), k=2, normalize=False).double()
        >>> kernel.density(torch.tensor([0, 1, 3]).double()).detach().numpy().round(3).tolist()
        [10.0, 0.1, 10.0]
    """

    def __init__(
        self,
        graph: GraphLike,
        k: int = 3,
        l: int = 1,  # noqa: E741
        beta: float | Tensor = 10.0,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        *,
        beta_prior: Prior | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, None, **kwargs)
        check_count("k", k)
        check_count("l", l, 0)
        if k + l > self.num_nodes:
            raise InputError(f"k={k} and l={l} leave no band among {self.num_nodes} eigenvalues: lower them.")
        self.k = k
        self.l = l
        self._learn("beta", beta, beta_prior)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        values = Eigenbasis.of(self.graph, self._normalized_laplacian).values
        slack = _TIE * self.unit
        low = values[self.k - 1].item() - slack
        high = values[-self.l - 1].item() + slack
        return self._two_levels((eigenvalues < low) | (eigenvalues > high))


_CUBIC = (1.0, -3.0, 3.0, -1.0)  # (1 - λ/λ_max)³, where the polynomial filter starts

# log η as a function of βλ.
_LOG_FILTERS: dict[str, Callable[[Tensor], Tensor]] = {
    "inverse": lambda x: -torch.log1p(x),
    "exponential": lambda x: -x,
    "relu": lambda x: safe_log(1 - x),
    "sigmoid": lambda x: logsigmoid(-x) + math.log(2),
}


class GraphFilterKernel(NamedKernel):
    """s(λ) = η(λ)²: white noise passed through a graph filter (Antonian et al., 2021).

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        filter: η. One of "inverse" 1/(1+βλ), "exponential" exp(-βλ), "relu" max(1-βλ, 0), "sigmoid" 2/(1+exp(βλ)),
            "cosine" cos(πλ/2λ_max)^β, "cutoff" (1 if λ ≤ β, else 0), or "polynomial" Σ c_k (λ/λ_max)^k.
        beta: the starting value of β. It is learned, except for the cut-off, which has no gradient.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        coefficients: the starting values of the polynomial's c_k, which are learned.
        beta_prior: a GPyTorch prior on β.
        coefficients_prior: a GPyTorch prior on the coefficients.
        **kwargs: as for `LaplacianSpectralKernel`.

    Example:
        >>> import networkx as nx
        >>> kernel = GraphFilterKernel(nx.path_graph(3), "inverse", beta=1.0, normalize=False).double()
        >>> kernel.density(torch.tensor([0, 1]).double()).detach().numpy().round(3).tolist()
        [1.0, 0.25]
    """

    beta = Hyperparameter("beta")
    coefficients = Hyperparameter("coefficients")

    def __init__(
        self,
        graph: GraphLike,
        filter: str = "exponential",
        beta: float | Tensor | None = None,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        coefficients: Sequence[float] | Tensor | None = None,
        beta_prior: Prior | None = None,
        coefficients_prior: Prior | None = None,
        **kwargs: object,
    ) -> None:
        check_choice("filter", filter, (*_LOG_FILTERS, "cosine", "cutoff", "polynomial"))
        if filter not in ("inverse", "exponential", "sigmoid"):  # the others are not smooth, or need the exact λ_max
            self.methods = ("eigen",)
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self.filter = filter
        unused = (beta, beta_prior) if filter == "polynomial" else (coefficients, coefficients_prior)
        if any(value is not None for value in unused):
            raise InputError("filter='polynomial' takes coefficients, and the other filters take beta.")
        if filter == "polynomial":
            start = torch.as_tensor(_CUBIC if coefficients is None else coefficients, dtype=torch.float64)
            shape = (*self.batch_shape, start.shape[-1])
            self.add_hyperparameter("coefficients", start, shape, None, coefficients_prior)
            return
        default = {"cosine": 4.0, "cutoff": self.unit / 2}.get(filter, 1 / self.unit)
        self._learn("beta", default if beta is None else beta, beta_prior)
        self.raw_beta.requires_grad_(filter != "cutoff")

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        if self.filter in _LOG_FILTERS:
            return 2 * _LOG_FILTERS[self.filter](self.beta.double() * eigenvalues)
        if self.filter == "cutoff":
            return safe_log((eigenvalues <= self.beta.double() + _TIE * self.unit).double())
        share = eigenvalues / (largest_eigenvalue(self.graph, self._normalized_laplacian) or 1.0)
        if self.filter == "cosine":
            inside = share < 1 - _TIE
            logs = torch.cos(math.pi / 2 * share * inside).log()
            return torch.where(inside, 2 * self.beta.double() * logs, -torch.inf)
        powers = share ** torch.arange(self.coefficients.shape[-1], device=share.device).unsqueeze(-1)
        return 2 * safe_log((self.coefficients.double() @ powers).abs())
