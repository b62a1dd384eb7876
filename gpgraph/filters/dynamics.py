"""State-space models made from graph kernels (Ioannidis et al., 2018, section 3).

Each turns a graph into `Dynamics`.
"""

from dataclasses import replace
from typing import Any

import gpytorch
import scipy.sparse as sp
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError
from gpgraph.filters.kalman import Dynamics
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import inverse_or_zero
from gpgraph.kernels import IdentityKernel
from gpgraph.kernels.evaluation import evaluate, low_rank_root, unscaled
from gpgraph.kernels.laplacian import move_to
from gpgraph.linalg.dense import matrix_function


def in_basis(kernel: Any, x: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor]:
    """The kernel's matrix in the state's coordinates, and the variance at each node that those leave out."""
    if basis is None:
        return evaluate(kernel, x), x.new_zeros(len(x))
    base, scale = unscaled(kernel)
    if isinstance(base, AdditiveKernel):
        matrices, remainders = zip(*(in_basis(part, x, basis) for part in base.kernels), strict=True)
        return scale * sum(matrices), scale * sum(remainders)
    if isinstance(base, IdentityKernel):
        return scale * torch.eye(basis.shape[1]).to(x), scale * (1 - basis.square().sum(1))
    root = low_rank_root(kernel, x, len(x))
    matrix = basis.mT @ evaluate(kernel, x) @ basis if root is None else (projected := basis.mT @ root) @ projected.mT
    return matrix, (evaluate(kernel, x, diag=True) - (basis @ matrix * basis).sum(1)).clamp_min(0)


class StateSpaceModel(HyperparameterMixin, gpytorch.Module):
    """With a `gain` g for each node, every kernel that varies over time becomes diag(g) K diag(g)."""

    noise = Hyperparameter("noise")
    gain = Hyperparameter("gain")

    def __init__(self) -> None:
        super().__init__()
        self.add_hyperparameter("noise", 0.02, (), positive(1e-8))

    @property
    def gains(self) -> Tensor | None:
        return self.gain if hasattr(self, "raw_gain") else None

    def _gained(self, matrix: Tensor) -> Tensor:
        return matrix if (gains := self.gains) is None else matrix * torch.outer(gains, gains)

    def dynamics(self, graph: Graph, basis: Tensor | None = None) -> Dynamics:
        """The dynamics on `graph`; of reduced rank if `basis` gives orthonormal columns for the state."""
        move_to(self, graph)
        return self._dynamics(graph, graph.index(), basis)

    def _dynamics(self, graph: Graph, x: Tensor, basis: Tensor | None) -> Dynamics:
        raise NotImplementedError

    def freed(self, dynamics: Dynamics, jumps: Tensor) -> Dynamics:
        """With each node's level, which must be its own, moved at this step by the (means, variances) `jumps`."""
        shift, variances = torch.cat([torch.zeros_like(jumps), jumps], dim=1)
        extra = torch.diag(variances)
        return replace(dynamics, innovation=dynamics.innovation + extra, first=dynamics.first + extra, shift=shift)


class KernelModel(StateSpaceModel):
    """The space-time prior Σ_t f_tᵀ K_t⁻¹ f_t + coupling · |f_t - f_(t-1)|², on a stream with no end.

    Algorithm 1 runs backwards from a horizon; this is its fixed point Σ⁻¹ = K⁻¹ + 2b I - b² Σ. The filter is thus exact
    for the graphs so far, with the present one taken to stay.
    """

    coupling = Hyperparameter("coupling")

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = kernel
        self.add_hyperparameter("coupling", 10.0, (), positive())

    def _dynamics(self, graph: Graph, x: Tensor, basis: Tensor | None) -> Dynamics:
        (matrix, remainder), b = in_basis(self.kernel, x, basis), self.coupling
        matrix = self._gained(matrix)
        transition = matrix_function(b * matrix, lambda k: 2 * k / (1 + 2 * k + (1 + 4 * k).sqrt()))
        first = matrix_function(b * matrix, lambda k: 2 * k / (1 + (1 + 4 * k).sqrt())) / b
        remainder = remainder / (1 + 4 * b * remainder).sqrt()
        return Dynamics(transition, transition / b, first, self.noise, remainder, None, basis, -b * transition)


class KrigedModel(StateSpaceModel):
    """f_t = χ_t + ν_t + level, with χ_t = A₀ χ_t + A χ_(t-1) + η_t.

    Args:
        kernel, state_kernel, level_kernel: the covariances of ν, of η, and of the fixed level, which may be None.
        transition: "random-walk" for A = decay · I; "diffusion" for A = decay · ((1 - mixing) I + mixing · D⁻¹W); or A.
        instantaneous: A₀ of a structural VAR, or None.
    """

    decay = Hyperparameter("decay")
    mixing = Hyperparameter("mixing")

    def __init__(
        self, kernel: Any, state_kernel: Any, level_kernel: Any, transition: str | Tensor, instantaneous: Tensor | None
    ) -> None:
        super().__init__()
        self.kernel, self.state_kernel, self.level_kernel = kernel, state_kernel, level_kernel
        self.transition, self.instantaneous = transition, instantaneous
        if isinstance(transition, str):
            self.add_hyperparameter("decay", 0.9, (), Interval(0.0, 1.0))
            if transition == "diffusion":
                self.add_hyperparameter("mixing", 0.2, (), Interval(0.0, 1.0))

    def _transition(self, graph: Graph, basis: Tensor | None) -> Tensor:
        if not isinstance(self.transition, str):
            return _projected(self.transition, basis)
        size = len(graph) if basis is None else basis.shape[1]
        if self.transition == "random-walk":
            return self.decay.expand(size)
        out = graph.weights.sum(axis=1)
        walk = sp.diags_array(inverse_or_zero(out)) @ graph.weights + sp.diags_array(1.0 * (out == 0))
        walk = torch.from_numpy(walk.toarray()) if basis is None else basis.mT @ torch.from_numpy(walk @ basis.numpy())
        return self.decay * torch.lerp(torch.eye(size).to(walk), walk, self.mixing)

    def _dynamics(self, graph: Graph, x: Tensor, basis: Tensor | None) -> Dynamics:
        return self.assemble(graph, basis, in_basis(self.kernel, x, basis), in_basis(self.state_kernel, x, basis))

    def assemble(self, graph: Graph, basis: Tensor | None, instant: Any, innovation: Any) -> Dynamics:
        """From `in_basis` of the kernels of ν and η."""
        transition, covariance = self._transition(graph, basis), self._gained(innovation[0])
        if self.instantaneous is not None:
            mix, info = torch.linalg.inv_ex(torch.eye(len(covariance)) - _projected(self.instantaneous, basis))
            if info.any():
                raise InputError("I - instantaneous is singular: scale the matrix down.")
            transition, covariance = mix @ _square(transition), mix @ covariance @ mix.mT
        # A decaying state starts in its stationary distribution; any other starts from zero, as in the paper.
        lasting = 1 / (1 - self.decay**2) if isinstance(self.transition, str) and self.decay < 1 else 1.0
        blocks, remainder = [(transition, covariance, lasting * covariance)], instant[1] + lasting * innovation[1]
        if self.level_kernel is not None:
            level, rest = in_basis(self.level_kernel, graph.index(), basis)
            blocks, remainder = (
                [*blocks, (level.new_ones(len(level)), torch.zeros_like(level), level)],
                remainder + rest,
            )
        if basis is not None:  # ν joins the state, which leaves the readings with independent errors
            blocks.append((covariance.new_zeros(len(covariance)), instant[0], instant[0]))
        moves, innovations, firsts = zip(*blocks, strict=True)
        transition = torch.cat(moves) if transition.dim() == 1 else torch.block_diag(*map(_square, moves))
        covariances = torch.block_diag(*innovations), torch.block_diag(*firsts)
        passing = self._gained(instant[0]) if basis is None else None
        return Dynamics(transition, *covariances, self.noise, remainder, passing, basis)


def _square(transition: Tensor) -> Tensor:
    return torch.diag(transition) if transition.dim() == 1 else transition


def _projected(matrix: Tensor, basis: Tensor | None) -> Tensor:
    return matrix if basis is None else basis.mT @ matrix @ basis
