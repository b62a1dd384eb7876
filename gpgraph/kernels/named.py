"""What the named spectral kernels share."""

import math

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, positive
from gpgraph._typing import GraphLike
from gpgraph.kernels.laplacian import LaplacianSpectralKernel


class NamedKernel(LaplacianSpectralKernel):
    """A kernel whose density is its own `log_density`, and not a function that the user gives."""

    def __init__(
        self, graph: GraphLike, laplacian: str, normalize: bool, num_eigenpairs: int | None, **kwargs: object
    ) -> None:
        super().__init__(graph, None, laplacian, normalize, num_eigenpairs, **kwargs)  # type: ignore[arg-type]

    def _learn(self, name: str, value: float | Tensor, prior: Prior | None, constraint: Interval | None = None) -> None:
        """Add a hyperparameter with one value for each member of the batch. It is positive unless constrained."""
        self.add_hyperparameter(name, value, (*self.batch_shape, 1), constraint or positive(), prior)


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
            if not self.raw_lengthscale_constraint.check(torch.tensor(lengthscale)):
                return  # the user's constraint rules the default out, so GPyTorch's starting value stays
        self.lengthscale = lengthscale

    def _set_lengthscale(self, value: float | Tensor) -> None:
        self.lengthscale = value  # GPyTorch sets a lengthscale through this method when it samples from the prior

    @property
    def _squared_lengthscale(self) -> Tensor:
        return self.lengthscale.squeeze(-1).double().square()
