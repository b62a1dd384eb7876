"""s(L) = scale · (shift I + L)^-power through the sparse factor of shift I + L alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.linalg.pattern import Factor
from gpgraph.linalg.sparse import Pencil
from gpgraph.linalg.spectral import MatrixFreeOperator, Spectrum


class ResolventOperator(MatrixFreeOperator):
    """For kernels with a `resolvent()` method, which returns (shift, power, scale) with a whole power."""

    def _parts(self, kernel: Spectrum) -> tuple[Factor, Tensor, int, Tensor]:
        shift, power, scale = kernel.resolvent()  # type: ignore[attr-defined]
        if shift.numel() > 1:
            raise InputError("A kernel with a batch shape needs method='eigen' or 'chebyshev'.")
        shift = shift.reshape(()).cpu()
        scale = scale.reshape(()).cpu()
        factor = Pencil.of(self.graph, self.normalized, 1).factor(torch.stack([shift, torch.ones_like(shift)]))
        return factor, shift, power, scale

    def _multiplier(self, kernel: Spectrum, root: bool) -> Callable[[np.ndarray], np.ndarray]:
        factor, _, power, scale = self._parts(kernel)

        def multiply(block: np.ndarray) -> np.ndarray:
            if root and power % 2:  # half of an odd power leaves a root of the inverse
                block = factor.colour(block)
            for _ in range(power // 2 if root else power):
                block = factor.solve(block)
            return block * (scale.item() ** 0.5 if root else scale.item())

        return multiply

    def _differentiable_block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor:
        factor, shift, power, scale = self._parts(kernel)
        powers = np.zeros((2, len(rows), len(cols)))  # of B = shift I + L: B^-p, and for the gradient B^-(p+1)
        solves = power + 1 if shift.requires_grad else power

        def gather(part: slice, block: np.ndarray) -> None:
            for k in range(1, solves + 1):
                block = factor.solve(block)
                if k >= power:
                    powers[k - power, :, part] = block[rows.numpy()]

        self._by_units(cols, gather)
        value, following = torch.from_numpy(powers)
        # The bracket is zero, and carries the derivative of B^-p in the shift, which is -p B^-(p+1).
        return scale * (value - (shift - shift.detach()) * power * following)
