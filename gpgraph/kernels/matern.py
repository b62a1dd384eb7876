"""The Matérn kernel on a graph."""

import math

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError, NumericalError
from gpgraph.kernels.fields import MarkovField, resolvent_field
from gpgraph.kernels.fractional import fractional_fields, spectrum_ratio
from gpgraph.kernels.named import LengthscaleKernel
from gpgraph.linalg import rational


class _Unspecified(float):
    """A default that can be told from the same number given by the caller."""


_DEFAULT_NU = _Unspecified(1.5)
_WHOLE_TOLERANCE = 1e-6  # a little more than the rounding error of float32


class GraphMaternKernel(LengthscaleKernel):
    """s(λ) = (2ν/κ² + λ)^-ν with lengthscale κ (Borovitskiy et al., 2021). The default choice.

    ν sets the smoothness. With a whole ν the precision is sparse: `method="factor"` uses that, and holds ν fixed.
    `method="rational"` writes any ν as a sum of a few such fields, to within 0.3% of each variance, and can learn it.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        nu: the starting value of ν. If it is left out, an estimator's sparse solver chooses among 1, 2 and 3.
        laplacian: "combinatorial" or "normalized".
        normalize: scale K so that the mean prior variance is 1.
        num_eigenpairs: keep only this many of the smoothest eigenvectors.
        lengthscale: the starting value of κ. By default it reaches about five edges.
        learn_nu: False fixes ν, on every solver.
        nu_prior: a GPyTorch prior on ν.
        nu_constraint: a GPyTorch constraint on ν. By default it is positive.
        **kwargs: `method`, `scale_components`, `lengthscale_prior`, `lengthscale_constraint`, `batch_shape` and
            `active_dims`.

    Attributes:
        nu_given: whether `nu` was given.
        largest_nu: under `method="rational"`, a ν above this raises `NumericalError`, so that a fit tries a smaller
            one. Estimators set it to keep the sparse factor affordable.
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
        **kwargs: object,
    ) -> None:
        super().__init__(graph, laplacian, normalize, num_eigenpairs, lengthscale=lengthscale, hops=5.0, **kwargs)
        if not (torch.as_tensor(nu) > 0).all():
            raise InputError(f"nu must be above 0, not {nu}.")
        self.nu_given = not isinstance(nu, _Unspecified)
        self._learn("nu", nu if self.nu_given else float(nu), nu_prior, nu_constraint)
        self.raw_nu.requires_grad_(learn_nu)
        self.use(self.method, num_eigenpairs)

    def use(self, method: str, num_eigenpairs: int | None = None) -> None:
        super().use(method, num_eigenpairs)
        if method == "factor" and hasattr(self, "raw_nu"):  # the base class calls this once before ν exists
            self.whole_nu()  # raises if it is not whole
            self.raw_nu.requires_grad_(False)

    @property
    def has_whole_nu(self) -> bool:
        """Whether ν is one whole number, to within the rounding of float32."""
        whole = round(self.nu.flatten()[0].item())
        return whole >= 1 and bool((self.nu - whole).abs().max() <= _WHOLE_TOLERANCE)

    def whole_nu(self) -> int:
        """Read a ν that must be whole.

        Returns:
            ν as an integer.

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
        """2ν/κ², which s(λ) adds to each eigenvalue."""
        return 2 * self.nu.double() / self._squared_lengthscale

    def log_density(self, eigenvalues: Tensor) -> Tensor:
        nu = self.nu.double()
        shift = self._shift
        # Written so that a large nu, where the kernel nears diffusion, loses no digits.
        return -nu * torch.log1p(eigenvalues / shift) - (0 if self.normalize else nu * shift.log())

    @property
    def _log_peak(self) -> Tensor:
        """log s(0), after normalisation."""
        return self._log_normalised(torch.zeros(1, dtype=torch.float64))

    def resolvent(self) -> tuple[Tensor, int, Tensor]:
        """Write s(L) as scale · (shift I + L)^-power, for a whole ν.

        Returns:
            The (*batch, 1) shift, the power, and the (*batch, 1) scale.
        """
        power = self.whole_nu()
        shift = 2 * power / self._squared_lengthscale
        return shift, power, (self._log_peak + power * shift.log()).exp()

    @property
    def has_fields(self) -> bool:  # type: ignore[override]
        """True unless the spectrum is truncated, or a subclass has changed it."""
        return self.num_eigenpairs is None and type(self).log_density is GraphMaternKernel.log_density

    @property
    def _is_one_field(self) -> bool:
        """Whether ν is whole and will stay so. Otherwise the kernel is a sum of several fields."""
        return self.has_whole_nu and not (self.method == "rational" and self.raw_nu.requires_grad)

    def use_fields(self) -> None:
        """Switch to `method="factor"` if ν is whole, and otherwise to "rational". A kernel on "rational" stays."""
        self.use("factor" if self.has_whole_nu and self.method != "rational" else "rational")

    def poles_needed(self) -> int:
        """Size the rational approximation for the current lengthscale and ν.

        Returns:
            The fewest partial fractions that keep each prior variance within 0.3%.
        """
        ratio = spectrum_ratio(self.graph, self._normalized_laplacian, self._shift).item()
        return rational.poles_needed(min(ratio, rational.LARGEST_RATIO))

    def field_degrees(self) -> list[int]:
        if self._is_one_field:
            return [self.whole_nu()]
        degree = math.ceil(self.nu.item())
        return [degree - 1] + [degree] * self.poles_needed()

    def fields(self) -> list[MarkovField]:
        normalized = self._normalized_laplacian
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
