"""Missing cells of a Kronecker system, handled exactly.

Given the observed cells, the missing ones are normal with precision M = (C⁻¹)_mm. Completing the grid with their mean
makes the complete-grid solve exact, log|C_observed| = log|C| + log|M|, and any linear prediction gains the variance
that it has under N(0, M⁻¹).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from gpgraph import _memory
from gpgraph.errors import NumericalError
from gpgraph.linalg.dense import cholesky, log_determinant, randn
from gpgraph.linalg.kronecker import KroneckerSystem

MOST_FACTORED = 8000  # gaps; the factor of more would take over half a gigabyte
# The most steps of conjugate gradients: few if the factor can take over, and many if it cannot.
_STEPS_BEFORE_FACTORING = 300
_MOST_STEPS = 20_000
_FLOATS_AT_ONCE = 1_500_000  # a batch of grids that stays near the processor's cache


class Gaps:
    """The missing cells of a system, given as a (T, N) mask. Values at the gaps are (gaps, draws) matrices."""

    def __init__(self, system: KroneckerSystem, missing: Tensor) -> None:
        self.system = system
        self.nodes, self.times = missing.mT.nonzero().unbind(1)
        self.count = len(self.times)

    @property
    def can_factor(self) -> bool:
        return self.count <= MOST_FACTORED and _memory.fits(3.0 * self.count**2)

    @property
    def flops_to_enumerate(self) -> float:
        """The cost of passing one grid per gap through the system; the constant stands for the memory traffic."""
        times, nodes = self.system.shape
        return 4.0 * self.count * times * nodes * (self.system.V.shape[1] + nodes + 400)

    def scatter(self, values: Tensor) -> Tensor:
        """Grids that hold `values` at the gaps, and zero elsewhere."""
        grids = values.new_zeros(self.system.shape[0], values.shape[1], self.system.shape[1])
        grids[self.times, :, self.nodes] = values
        return grids

    def gather(self, grids: Tensor) -> Tensor:
        """The grids' values at the gaps."""
        return grids[self.times, :, self.nodes]

    def batches(self, values: Tensor) -> Iterator[Tensor]:
        """The columns of `values` as grids, a few at a time."""
        return map(self.scatter, values.split(self._width, dim=1) if values.numel() else ())

    @property
    def _width(self) -> int:
        return max(1, _FLOATS_AT_ONCE // math.prod(self.system.shape))

    @cached_property
    def factor(self) -> Tensor:
        """The lower Cholesky factor of M."""
        instead = "use gpgraph.inference.fit, which does without it"
        _memory.require(3.0 * self.count**2, f"The exact likelihood with {self.count:,} gaps", instead)
        return cholesky(self.system.precision_block(self.times, self.nodes))

    def log_determinant(self) -> Tensor:
        """log|M|."""
        return log_determinant(self.factor)

    def solve(self, right: Tensor, tolerance: float = 1e-10, start: Tensor | None = None) -> Tensor:
        """M⁻¹ right: by the factor if it is at hand, else by conjugate gradients."""
        if "factor" in self.__dict__ or not self.count:
            return torch.cholesky_solve(right, self.factor)
        # Each column has its own step sizes. The preconditioner is the diagonal of M.
        scale = 1 / self.system.precision_diagonal()[self.times, self.nodes].unsqueeze(-1)
        x = torch.zeros_like(right) if start is None else start.clone()
        residual = right.clone() if start is None else right - self._multiply(x)
        direction = residual * scale
        size = (residual.square() * scale).sum(0)
        goal = max(tolerance, 10 * torch.finfo(right.dtype).eps) ** 2 * (right.square() * scale).sum(0)
        for _ in range(_STEPS_BEFORE_FACTORING if self.can_factor else _MOST_STEPS):
            if (size <= goal).all():
                return x
            product = self._multiply(direction)
            step = (size / (direction * product).sum(0)).nan_to_num(0.0, 0.0, 0.0)
            x = x + step * direction
            residual = residual - step * product
            before = size
            size = (residual.square() * scale).sum(0)
            direction = residual * scale + (size / before).nan_to_num(0.0, 0.0, 0.0) * direction
        if self.can_factor:
            return torch.cholesky_solve(right, self.factor)
        raise NumericalError("The gaps' equations did not converge, because the noise is tiny beside the signal.")

    def _multiply(self, values: Tensor) -> Tensor:
        return torch.cat([self.gather(self.system.solve(grids)) for grids in self.batches(values)], dim=1)

    def right_side_of_mean(self, grids: Tensor) -> Tensor:
        """The right side whose solution is the mean of the gaps, for grids that are zero there."""
        return -self.gather(self.system.solve(grids))

    def complete(self, grids: Tensor) -> Tensor:
        """The grids with each gap set to its conditional mean. What the gaps held is ignored."""
        grids = grids.detach().clone()
        if self.count:
            grids[self.times, :, self.nodes] = 0.0
            grids[self.times, :, self.nodes] = self.solve(self.right_side_of_mean(grids))
        return grids

    def right_sides_of_draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Right sides whose solutions are draws from N(0, M⁻¹)."""
        sizes = [len(part) for part in torch.arange(count).split(self._width)]
        return torch.cat([self.gather(self.system.precision_draws(size, generator)) for size in sizes], dim=1)

    def root(self, draws: int | None, generator: torch.Generator | None = None) -> Tensor:
        """R with R Rᵀ = M⁻¹: exactly if `draws` is None, and otherwise on average."""
        if draws is not None and not self.can_factor:
            return self.solve(self.right_sides_of_draws(draws, generator), 1e-2) / math.sqrt(draws)
        factor = self.factor
        white = torch.eye(self.count) if draws is None else randn(generator, self.count, draws) / math.sqrt(draws)
        return torch.linalg.solve_triangular(factor.mT, white.to(factor), upper=True)
