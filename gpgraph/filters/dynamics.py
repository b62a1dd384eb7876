"""State-space models made from graph kernels (Ioannidis et al., 2018, section 3).

Each turns a graph into `Dynamics`, in two stages: its kernels give `Covariance`s, which it then assembles.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import scipy.sparse as sp
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel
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


class Covariance(NamedTuple):
    """A kernel's matrix in the state's coordinates, and the (nodes,) variance that those coordinates leave out."""

    matrix: Tensor
    remainder: Tensor

    def among(self, nodes: Tensor) -> "Covariance":
        """The part of a full-rank covariance that concerns `nodes`."""
        return Covariance(self.matrix[nodes.unsqueeze(-1), nodes], self.remainder[nodes])


def in_basis(kernel: Kernel, x: Tensor, basis: Tensor | None) -> Covariance:
    """`kernel` at the nodes `x`, projected onto the (nodes, rank) orthonormal `basis` if there is one."""
    if basis is None:
        return Covariance(evaluate(kernel, x), x.new_zeros(len(x)))
    base, scale = unscaled(kernel)
    if isinstance(base, AdditiveKernel):
        parts = [in_basis(part, x, basis) for part in base.kernels]
        return Covariance(scale * sum(part.matrix for part in parts), scale * sum(part.remainder for part in parts))
    if isinstance(base, IdentityKernel):
        return Covariance(scale * torch.eye(basis.shape[1]).to(x), scale * (1 - basis.square().sum(1)))
    root = low_rank_root(kernel, x, len(x))
    if root is None:
        matrix = basis.mT @ evaluate(kernel, x) @ basis
    else:
        projected = basis.mT @ root
        matrix = projected @ projected.mT
    return Covariance(matrix, (evaluate(kernel, x, diag=True) - (basis @ matrix * basis).sum(1)).clamp_min(0))


def rebuilt_on(kernel: Kernel, graph: Graph) -> Kernel:
    """`kernel` on another graph with the same nodes. The result shares its parameters, and it is left as it was."""
    if all(getattr(part, "graph", graph) is graph for part in kernel.modules()):
        return kernel
    moved = copy.deepcopy(kernel, {id(parameter): parameter for parameter in kernel.parameters()})
    move_to(moved, graph)
    return moved


class StateSpaceModel(HyperparameterMixin, gpytorch.Module):
    """Graph kernels and the variance `noise` of a reading.

    With a `gain` g for each node, every kernel K that varies over time becomes diag(g) K diag(g).
    """

    noise = Hyperparameter("noise")
    gain = Hyperparameter("gain")

    def __init__(self) -> None:
        super().__init__()
        self.add_hyperparameter("noise", 0.02, (), positive(1e-8))

    @property
    def gains(self) -> Tensor | None:
        """The (nodes,) gains, or None if all nodes have one scale."""
        return self.gain if hasattr(self, "raw_gain") else None

    @property
    def has_levels(self) -> bool:
        """Whether the state's second block is a fixed level."""
        return False

    @property
    def divisible(self) -> bool:
        """Whether `dynamics_of_groups` is available: that is, whether only kernels tie the nodes together."""
        return True

    def kernels(self) -> list[Kernel]:
        """The kernels, in the order in which `assemble` takes their covariances."""
        raise NotImplementedError

    def assemble(
        self, covariances: Sequence[Covariance], gains: Tensor | None, graph: Graph, basis: Tensor | None
    ) -> Dynamics:
        """The dynamics, given the covariances of the kernels and the gains of the same nodes."""
        raise NotImplementedError

    def covariances(self, graph: Graph, basis: Tensor | None = None) -> list[Covariance]:
        """The covariance of each kernel on `graph`."""
        return [in_basis(rebuilt_on(kernel, graph), graph.index(), basis) for kernel in self.kernels()]

    def dynamics(self, graph: Graph, basis: Tensor | None = None) -> Dynamics:
        """The dynamics on `graph`; of reduced rank if `basis` gives orthonormal columns for the state."""
        return self.assemble(self.covariances(graph, basis), self.gains, graph, basis)

    def dynamics_of_groups(self, graph: Graph, groups: Sequence[Tensor]) -> list[Dynamics]:
        """For each tensor of node numbers, the dynamics that the kernels give those nodes alone."""
        covariances = self.covariances(graph)
        gains = self.gains
        return [
            self.assemble(
                [each.among(nodes) for each in covariances], None if gains is None else gains[nodes], graph, None
            )
            for nodes in groups
        ]


def _with_gains(matrix: Tensor, gains: Tensor | None) -> Tensor:
    return matrix if gains is None else matrix * torch.outer(gains, gains)


class KernelModel(StateSpaceModel):
    """The space-time prior Σ_t f_tᵀ K_t⁻¹ f_t + coupling · |f_t - f_(t-1)|², on a stream with no end.

    Algorithm 1 runs backwards from a horizon; this is its fixed point Σ⁻¹ = K⁻¹ + 2b I - b² Σ. The filter is thus exact
    for the graphs so far, with the present one taken to stay.
    """

    coupling = Hyperparameter("coupling")

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel
        self.add_hyperparameter("coupling", 10.0, (), positive())

    def kernels(self) -> list[Kernel]:
        return [self.kernel]

    def assemble(
        self, covariances: Sequence[Covariance], gains: Tensor | None, graph: Graph, basis: Tensor | None
    ) -> Dynamics:
        (own,) = covariances
        coupling = self.coupling
        matrix = coupling * _with_gains(own.matrix, gains)
        transition = matrix_function(matrix, lambda k: 2 * k / (1 + 2 * k + (1 + 4 * k).sqrt()))
        first = matrix_function(matrix, lambda k: 2 * k / (1 + (1 + 4 * k).sqrt())) / coupling
        remainder = own.remainder / (1 + 4 * coupling * own.remainder).sqrt()
        future = -coupling * transition
        return Dynamics(transition, transition / coupling, first, self.noise, remainder, None, basis, future)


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
        self,
        kernel: Kernel,
        state_kernel: Kernel,
        level_kernel: Kernel | None,
        transition: str | Tensor,
        instantaneous: Tensor | None,
    ) -> None:
        super().__init__()
        self.kernel = kernel
        self.state_kernel = state_kernel
        self.level_kernel = level_kernel
        self.transition = transition
        self.instantaneous = instantaneous
        if isinstance(transition, str):
            self.add_hyperparameter("decay", 0.9, (), Interval(0.0, 1.0))
            if transition == "diffusion":
                self.add_hyperparameter("mixing", 0.2, (), Interval(0.0, 1.0))

    @property
    def has_levels(self) -> bool:
        return self.level_kernel is not None

    @property
    def divisible(self) -> bool:
        return isinstance(self.transition, str) and self.transition == "random-walk" and self.instantaneous is None

    def kernels(self) -> list[Kernel]:
        return [kernel for kernel in (self.kernel, self.state_kernel, self.level_kernel) if kernel is not None]

    def _transition(self, graph: Graph, basis: Tensor | None, size: int) -> Tensor:
        if not isinstance(self.transition, str):
            return _projected(self.transition, basis)
        if self.transition == "random-walk":
            return self.decay.expand(size)
        out = graph.weights.sum(axis=1)
        walk = sp.diags_array(inverse_or_zero(out)) @ graph.weights + sp.diags_array(1.0 * (out == 0))
        walk = torch.from_numpy(walk.toarray()) if basis is None else basis.mT @ torch.from_numpy(walk @ basis.numpy())
        return self.decay * torch.lerp(torch.eye(size).to(walk), walk, self.mixing)

    def assemble(
        self, covariances: Sequence[Covariance], gains: Tensor | None, graph: Graph, basis: Tensor | None
    ) -> Dynamics:
        instant, change, *levels = covariances
        size = len(change.matrix)
        transition = self._transition(graph, basis, size)
        innovation = _with_gains(change.matrix, gains)
        if self.instantaneous is not None:
            mix, info = torch.linalg.inv_ex(torch.eye(size) - _projected(self.instantaneous, basis))
            if info.any():
                raise InputError("I - instantaneous is singular: scale the matrix down.")
            transition = mix @ _square(transition)
            innovation = mix @ innovation @ mix.mT
        # A decaying state starts in its stationary distribution; any other starts from zero, as in the paper.
        lasting = 1 / (1 - self.decay**2) if isinstance(self.transition, str) and self.decay < 1 else 1.0
        blocks = [(transition, innovation, lasting * innovation)]
        remainder = instant.remainder + lasting * change.remainder
        for level in levels:
            blocks.append((innovation.new_ones(size), torch.zeros_like(innovation), level.matrix))
            remainder = remainder + level.remainder
        if basis is not None:  # ν joins the state, which leaves the readings with independent errors
            blocks.append((innovation.new_zeros(size), instant.matrix, instant.matrix))
        moves, innovations, firsts = zip(*blocks, strict=True)
        return Dynamics(
            transition=torch.cat(moves) if transition.dim() == 1 else torch.block_diag(*map(_square, moves)),
            innovation=torch.block_diag(*innovations),
            first=torch.block_diag(*firsts),
            noise=self.noise,
            remainder=remainder,
            instant=_with_gains(instant.matrix, gains) if basis is None else None,
            basis=basis,
        )


def _square(transition: Tensor) -> Tensor:
    return torch.diag(transition) if transition.dim() == 1 else transition


def _projected(matrix: Tensor, basis: Tensor | None) -> Tensor:
    return matrix if basis is None else basis.mT @ matrix @ basis
