"""What the named spectral kernels share."""

import math

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph._typing import GraphLike
from gpgraph.errors import InputError
from gpgraph.kernels.laplacian import LaplacianSpectralKernel


class NamedKernel(LaplacianSpectralKernel):
    """A kernel whose density is its own `log_density`, and not a function that the user gives."""

    def __init__(
        self, graph: GraphLike, laplacian: str, normalize: bool, num_eigenpairs: int | None, **kwargs: object
    ) -> None:
        super().__init__(graph, None, laplacian, normalize, num_eigenpairs, **kwargs)  # type: ignore[arg-type]

    def _learn(self, name: str, value: float | Tensor, prior: Prior | None, constraint: Interval | None = None) -> None:
        self.add_hyperparameter(name, value, (*self.batch_shape, 1), constraint or positive(), prior)

    def _require_normalized(self) -> None:
        if self.laplacian != "normalized":
            raise InputError(f"{type(self).__name__} needs eigenvalues in [0, 2]: use laplacian='normalized'.")


class LengthscaleKernel(NamedKernel):
    """A named kernel with GPyTorch's `lengthscale`, which by default starts at `hops` typical edges."""

    has_lengthscale = True
    lengthscale = Hyperparameter("lengthscale")

    def __init__(
        self,
        graph: GraphLike,
        laplacian: str,
        normalize: bool,
        num_eigenpairs: int | None,
        lengthscale: float | Tensor | None,
        hops: float,
        **kwargs: object,
    ) -> None:
        kwargs["lengthscale_constraint"] = kwargs.get("lengthscale_constraint") or positive()
        super().__init__(graph, laplacian, normalize, num_eigenpairs, **kwargs)
        if lengthscale is None:
            lengthscale = hops / math.sqrt(self.unit)
            bounds = self.raw_lengthscale_constraint
            if not bounds.check(torch.tensor(lengthscale)):
                return
        self.lengthscale = lengthscale

    def _set_lengthscale(self, value: float | Tensor) -> None:
        self.lengthscale = value

    @property
    def _squared(self) -> Tensor:
        return self.lengthscale.squeeze(-1).double().square()
