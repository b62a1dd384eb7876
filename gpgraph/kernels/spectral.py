"""The named spectral densities. Other arguments are those of `LaplacianSpectralKernel`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, NumericalError, check_choice, check_count, check_range
from gpgraph.kernels.fields import MarkovField, resolvent_field
from gpgraph.kernels.laplacian import LaplacianSpectralKernel, safe_log
from gpgraph.kernels.matern import fractional_fields, spectrum_ratio
from gpgraph.linalg import rational
from gpgraph.linalg.eigen import Eigenbasis, largest_eigenvalue

_TIE = 1e-9  # eigenvalues this close, relative to a typical one, fall on the same side of a cut


class _NamedKernel(LaplacianSpectralKernel):
    def __init__(self, graph: Any, laplacian: str, normalize: bool, num_eigenpairs: int | None, **kwargs: Any) -> None:
        super().__init__(graph, None, laplacian, normalize, num_eigenpairs, **kwargs)

    def _learn(self, name: str, value: Any, prior: Prior | None, constraint: Interval | None = None) -> None:
        self.add_hyperparameter(name, value, (*self.batch_shape, 1), constraint or positive(), prior)

    def _require_normalized(self) -> None:
        if self.laplacian != "normalized":
            raise InputError(f"{type(self).__name__} needs eigenvalues in [0, 2]: use laplacian='normalized'.")


class _LengthscaleKernel(_NamedKernel):
    has_lengthscale = True
    lengthscale = Hyperparameter("lengthscale")

    def __init__(self, graph: Any, *args: Any, lengthscale: Any, hops: float, **kwargs: Any) -> None:
        kwargs["lengthscale_constraint"] = kwargs.get("lengthscale_constraint") or positive()
        super().__init__(graph, *args, **kwargs)
        if lengthscale is None:
            lengthscale, bounds = hops / math.sqrt(self.unit), self.raw_lengthscale_constraint
            if not bounds.check(torch.tensor(lengthscale)):
                return
        self.lengthscale = lengthscale

    def _set_lengthscale(self, value: Any) -> None:
        self.lengthscale = value

    @property
    def _squared(self) -> Tensor:
        return self.lengthscale.squeeze(-1).double().square()


class _Unspecified(float):
    """A default that can be told from the same number given by the caller."""


_DEFAULT_NU = _Unspecified(1.5)


class GraphMaternKernel(_LengthscaleKernel):
    """s(λ) = (2ν/κ² + λ)^-ν with lengthscale κ (Borovitskiy et al., 2021). The default choice.

    ν sets the smoothness. With a whole ν the precision is sparse: `method="factor"` uses that, and holds ν fixed.
    `method="rational"` writes any ν as a sum of a few such fields, to within 0.3% of each variance, and can learn it.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        nu: the starting value of ν. If it is left out, an estimator's sparse solver chooses among 1, 2 and 3.
        laplacian, normalize, num_eigenpairs: as for `LaplacianSpectralKernel`.
        lengthscale: the starting value of κ. By default it reaches about five edges.
        learn_nu: False fixes ν, on every solver.
        nu_prior, nu_constraint: GPyTorch's usual companions of a hyperparameter.
        **kwargs: `method`, `scale_components`, `lengthscale_prior`, `lengthscale_constraint`, `batch_shape` and
            `active_dims`.

    Attributes:
        nu_given: whether `nu` was given.
        largest_nu: a ν above this raises `NumericalError` under `method="rational"`, so that a fit steps back from
            a factor that it cannot afford.
        poles: the number of partial fractions under `method="rational"`. None means as many as the accuracy needs.

    Example:
        >>> import networkx as nx
        >>> kernel = GraphMaternKernel(nx.path_graph(2), nu=1, lengthscale=2.0, learn_nu=False).double()
        >>> kernel(kernel.graph.index()).to_dense().detach().numpy().round(2).tolist()
        [[1.0, 0.67], [0.67, 1.0]]
    """

    methods = ("eigen", "chebyshev", "factor", "rational")
    nu = Hyperparameter("nu")
    nu_given = False
    largest_nu = math.inf
    poles: int | None = None

    def __init__(
        self,
        graph: GraphLike,
        nu: float | Tensor = _DEFAULT_NU,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: float | Tensor | None = None,
        learn_nu: bool = True,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=5.0, **kwargs)
        if not (torch.as_tensor(nu) > 0).all():
            raise InputError(f"nu must be above 0, not {nu}.")
        self.nu_given = not isinstance(nu, _Unspecified)
        self._learn("nu", nu if self.nu_given else float(nu), nu_prior, nu_constraint)
        self.raw_nu.requires_grad_(learn_nu)
        self.use(self.method, num_eigenpairs)

    def use(self, method: str, num_eigenpairs: int | None = None) -> None:
        """Change how s(L) is applied. "factor" needs a whole ν, and fixes it."""
        if method == "rational" and self.batch_shape:
            raise InputError("A kernel with a batch shape needs method='eigen' or 'chebyshev'.")
        super().use(method, num_eigenpairs)
        if method == "factor" and hasattr(self, "raw_nu"):
            self.whole_nu()
            self.raw_nu.requires_grad_(False)

    @property
    def has_whole_nu(self) -> bool:
        """Whether ν is one whole number, to within the rounding of float32."""
        whole = round(self.nu.flatten()[0].item())
        return whole >= 1 and bool((self.nu - whole).abs().max() <= 1e-6)

    def whole_nu(self) -> int:
        """ν as an integer.

        Raises:
            InputError: if it is not whole.
        """
        nu = self.nu.flatten()[0].item()
        if not self.has_whole_nu:
            raise InputError(
                f"A single sparse factor needs a whole nu, not {nu:g}: use 1, 2 or 3, or else method='rational' or "
                "the sparse solver."
            )
        return round(nu)

    @property
    def _shift(self) -> Tensor:
        return 2 * self.nu.double() / self._squared

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        """log s(λ) before normalisation, shaped (*batch, eigenvalues)."""
        nu = self.nu.double()
        shift = self._shift
        # Written so that a large nu, where the kernel nears diffusion, loses no digits.
        return -nu * torch.log1p(eigenvalues / shift) - (0 if self.normalize else nu * shift.log())

    @property
    def _log_peak(self) -> Tensor:
        return self._log_normalised(torch.zeros(1, dtype=torch.float64))

    def resolvent(self) -> tuple[Tensor, int, Tensor]:
        """(shift, power, scale) such that s(L) = scale · (shift I + L)^-power, for a whole ν."""
        power = self.whole_nu()
        shift = 2 * power / self._squared
        return shift, power, (self._log_peak + power * shift.log()).exp()

    @property
    def has_fields(self) -> bool:  # type: ignore[override]
        """True unless the spectrum is truncated, or a subclass has changed it."""
        return self.num_eigenpairs is None and type(self).log_density is GraphMaternKernel.log_density

    @property
    def _is_one_field(self) -> bool:
        return self.has_whole_nu and not (self.method == "rational" and self.raw_nu.requires_grad)

    def use_fields(self) -> None:
        """Switch to `method="factor"` if ν is whole, and otherwise to "rational". A kernel on "rational" stays."""
        self.use("factor" if self.has_whole_nu and self.method != "rational" else "rational")

    def poles_needed(self) -> int:
        """The number of partial fractions that the current lengthscale and ν need."""
        ratio = spectrum_ratio(self.graph, self.laplacian == "normalized", self._shift).item()
        return rational.poles_needed(min(ratio, rational.LARGEST_RATIO))

    def field_degrees(self) -> list[int]:
        """The degree in L of each field's precision."""
        if self._is_one_field:
            return [self.whole_nu()]
        degree = math.ceil(self.nu.item())
        return [degree - 1] + [degree] * self.poles_needed()

    def fields(self) -> list[MarkovField]:
        """One field for a whole ν that is fixed, and otherwise one more than there are poles."""
        normalized = self.laplacian == "normalized"
        if self._is_one_field:
            shift, power, scale = self.resolvent()
            field = resolvent_field(self.graph, normalized, [(shift, power)], self.node_numbers, self.node_scales)
            return [field.scaled(scale.reshape(()).sqrt())]
        if self.nu > self.largest_nu:
            raise NumericalError(f"A nu above {self.largest_nu:g} needs too large a factor: raise largest_nu.")
        fields = fractional_fields(
            self.graph, normalized, self._shift, self.nu, self.poles, self.node_numbers, self.node_scales
        )
        std = (self._log_peak.reshape(()) / 2).exp()
        return [field.scaled(std) for field in fields]


class DiffusionKernel(_LengthscaleKernel):
    """s(λ) = exp(-κ²λ/2): the heat kernel, and the Matérn's limit for large ν. For very smooth signals."""

    def __init__(
        self,
        graph: Any,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=3.0, **kwargs)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return -self._squared * eigenvalues / 2


class RegularizedLaplacianKernel(_LengthscaleKernel):
    """s(λ) = 1 / (1 + σ²λ), where σ is the `lengthscale`. Rough: a Matérn with ν = 1."""

    def __init__(
        self,
        graph: Any,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        lengthscale: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=3.0, **kwargs)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return -torch.log1p(self._squared * eigenvalues)


class RandomWalkKernel(_NamedKernel):
    """s(λ) = (1 - (1-α)λ)^p: `p` steps of a walk that stays put with the learned probability α.

    Nodes more than `p` edges apart are independent. α is at least ½, below which an odd `p` is indefinite.
    """

    alpha = Hyperparameter("alpha")

    def __init__(
        self,
        graph: Any,
        p: int = 10,
        alpha: Any = 0.6,
        laplacian: str = "normalized",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        alpha_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self._require_normalized()
        check_count("p", p)
        self.p = p
        self._learn("alpha", alpha, alpha_prior, Interval(0.5, 1.0))

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return self.p * safe_log(1 - (1 - self.alpha.double()) * eigenvalues)


class InverseCosineKernel(_NamedKernel):
    """s(λ) = cos(πλ/4) on the normalised Laplacian. Very local, with nothing to learn."""

    def __init__(
        self,
        graph: Any,
        laplacian: str = "normalized",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self._require_normalized()

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        return safe_log(torch.cos(math.pi / 4 * eigenvalues))


class _BandKernel(_NamedKernel):
    methods = ("eigen",)
    beta = Hyperparameter("beta")

    def _two_levels(self, high: Tensor) -> Tensor:
        return self.beta.double().log() * (2.0 * high - 1)


class BandlimitedKernel(_BandKernel):
    """s(λ) = β for λ ≤ `lambda_max`, else 1/β. For signals made of the smoothest eigenvectors. β is learned.

    `lambda_max` defaults to half a typical eigenvalue.
    """

    def __init__(
        self,
        graph: Any,
        lambda_max: float | None = None,
        beta: Any = 10.0,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        beta_prior: Prior | None = None,
        **kwargs: Any,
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
    """

    def __init__(
        self,
        graph: Any,
        k: int = 3,
        l: int = 1,  # noqa: E741
        beta: Any = 10.0,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        *,
        beta_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(graph, laplacian, normalize, None, **kwargs)
        check_count("k", k)
        check_count("l", l, 0)
        if k + l > self.num_nodes:
            raise InputError(f"k={k} and l={l} leave no band among {self.num_nodes} eigenvalues: lower them.")
        self.k, self.l = k, l
        self._learn("beta", beta, beta_prior)

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        values, slack = Eigenbasis.of(self.graph, self.laplacian == "normalized").values, _TIE * self.unit
        low, high = values[self.k - 1].item() - slack, values[-self.l - 1].item() + slack
        return self._two_levels((eigenvalues < low) | (eigenvalues > high))


_LOG_FILTERS: dict[str, Callable[[Tensor], Tensor]] = {
    "inverse": lambda x: -torch.log1p(x),
    "exponential": lambda x: -x,
    "relu": lambda x: safe_log(1 - x),
    "sigmoid": lambda x: logsigmoid(-x) + math.log(2),
}


class GraphFilterKernel(_NamedKernel):
    """s(λ) = η(λ)²: white noise passed through a graph filter (Antonian et al., 2021).

    `filter` is "inverse" 1/(1+βλ), "exponential" exp(-βλ), "relu" max(1-βλ, 0), "sigmoid" 2/(1+exp(βλ)),
    "cosine" cos(πλ/2λ_max)^β, "cutoff" (1 if λ ≤ β, else 0), or "polynomial" Σ c_k (λ/λ_max)^k.
    β is learned, except for the cut-off, which has no gradient. The polynomial learns its `coefficients`.
    """

    beta = Hyperparameter("beta")
    coefficients = Hyperparameter("coefficients")

    def __init__(
        self,
        graph: Any,
        filter: str = "exponential",
        beta: Any = None,
        laplacian: str = "combinatorial",
        normalize: bool = True,
        num_eigenpairs: int | None = None,
        *,
        coefficients: Any = None,
        beta_prior: Prior | None = None,
        coefficients_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        check_choice("filter", filter, (*_LOG_FILTERS, "cosine", "cutoff", "polynomial"))
        if filter not in ("inverse", "exponential", "sigmoid"):  # a kink, or the exact λ_max
            self.methods = ("eigen",)
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        self.filter = filter
        unused = (beta, beta_prior) if filter == "polynomial" else (coefficients, coefficients_prior)
        if any(value is not None for value in unused):
            raise InputError("filter='polynomial' takes coefficients, and the other filters take beta.")
        if filter == "polynomial":
            start = torch.as_tensor(
                (1.0, -3.0, 3.0, -1.0) if coefficients is None else coefficients, dtype=torch.float64
            )
            self.add_hyperparameter(
                "coefficients", start, (*self.batch_shape, start.shape[-1]), None, coefficients_prior
            )
            return
        default = {"cosine": 4.0, "cutoff": self.unit / 2}.get(filter, 1 / self.unit)
        self._learn("beta", default if beta is None else beta, beta_prior)
        self.raw_beta.requires_grad_(filter != "cutoff")

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        if self.filter in _LOG_FILTERS:
            return 2 * _LOG_FILTERS[self.filter](self.beta.double() * eigenvalues)
        if self.filter == "cutoff":
            return safe_log((eigenvalues <= self.beta.double() + _TIE * self.unit).double())
        normalized = self.laplacian == "normalized"
        share = eigenvalues / (largest_eigenvalue(self.graph, normalized) or 1.0)
        if self.filter == "cosine":
            inside = share < 1 - _TIE
            logs = torch.cos(math.pi / 2 * share * inside).log()
            return torch.where(inside, 2 * self.beta.double() * logs, -torch.inf)
        powers = share ** torch.arange(self.coefficients.shape[-1], device=share.device).unsqueeze(-1)
        return 2 * safe_log((self.coefficients.double() @ powers).abs())
