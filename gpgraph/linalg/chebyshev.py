"""s(L) as a Chebyshev polynomial in L: no factor and no eigenvectors, for graphs whose factor would fill in."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph import _memory
from gpgraph.errors import NumericalError
from gpgraph.linalg._compiled import add_scaled, chebyshev_step
from gpgraph.linalg.spectral import MatrixFreeOperator, Spectrum, eigenvalue_bound

TOLERANCE = 1e-6
"""Every entry of the kernel is within this share of the mean prior variance."""

MAX_DEGREE = 2048
_SPARE_FLOATS = 100_000_000


class ChebyshevOperator(MatrixFreeOperator):
    """Keeps T_k(L)[rows, cols] for the training nodes, so a change of hyperparameters costs no pass over the graph."""

    _moments: tuple[Tensor, Tensor, np.ndarray] | None = None

    @cached_property
    def bound(self) -> float:
        """The upper end of the interval on which the polynomial follows s."""
        return eigenvalue_bound(self.graph, self.normalized)

    @cached_property
    def _doubled(self) -> sp.csr_array:
        """Twice the Laplacian, after mapping its spectrum onto [-1, 1]."""
        return sp.csr_array(
            self.graph.laplacian(self.normalized) * (4 / self.bound) - 2 * sp.eye_array(len(self.graph))
        )

    def coefficients(self, kernel: Spectrum, root: bool = False) -> Tensor:
        """The shortest series whose dropped terms, which bound the error of every entry, meet the tolerance."""
        points = 2 * MAX_DEGREE
        angles = torch.arange(points + 1, dtype=torch.float64) * (math.pi / points)
        values = kernel._log_normalised((1 + angles.cos()) * (self.bound / 2)).exp().cpu()  # never rounded to float32
        eigenvalues, weights = kernel._measure
        variance = kernel.density(eigenvalues).detach().double().cpu() @ weights
        if root:
            values = values.sqrt()
            variance = variance.sqrt()
        series = torch.fft.rfft(torch.cat([values, values[..., 1:-1].flip(-1)], dim=-1)).real / points
        series = torch.cat([series[..., :1] / 2, series[..., 1:]], dim=-1)
        dropped = series.detach().abs().flip(-1).cumsum(-1).flip(-1) / variance.unsqueeze(-1)
        terms = int((~(dropped <= TOLERANCE * (100 if root else 1))).sum(-1).max())
        if terms > MAX_DEGREE:
            raise NumericalError(
                f"No polynomial of degree {MAX_DEGREE} follows this kernel's spectrum to {TOLERANCE:g}: "
                "use a shorter lengthscale, the normalized Laplacian, a smooth kernel, or another solver."
            )
        return series[..., : max(terms, 2)]

    def _terms(self, block: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """T_0 X, T_1 X, ...; each array is overwritten two steps later."""
        matrix = self._doubled
        previous = np.zeros_like(block)
        current = block.copy()
        for k in range(count):
            if k:
                chebyshev_step(matrix.indptr, matrix.indices, matrix.data, current, previous)
                following = previous / 2 if k == 1 else previous
                previous = current
                current = following
            yield current

    def _multiplier(self, kernel: Spectrum, root: bool) -> Callable[[np.ndarray], np.ndarray]:
        series = self.coefficients(kernel, root).detach().numpy()

        def multiply(block: np.ndarray) -> np.ndarray:
            total = np.zeros_like(block)
            for weight, term in zip(series, self._terms(block, len(series)), strict=True):
                add_scaled(total.ravel(), weight, term.ravel())
            return total

        return multiply

    def _differentiable_block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor:
        series = self.coefficients(kernel)
        count = series.shape[-1]
        held = self._moments
        if held is None or len(held[2]) < count or not (torch.equal(held[0], rows) and torch.equal(held[1], cols)):
            held = self._moments = None
            cells = len(rows) * len(cols)
            _memory.require(count * cells, f"A polynomial kernel between {len(rows):,} nodes", "use the lowrank solver")
            # Lengthscales tend to grow during a fit, and starting again costs as much as the spare terms.
            spare = max(count, min(2 * count, MAX_DEGREE, _SPARE_FLOATS // cells)) if series.requires_grad else count
            moments = np.empty((spare, len(rows), len(cols)))

            def gather(part: slice, units: np.ndarray) -> None:
                for k, term in enumerate(self._terms(units, spare)):
                    moments[k, :, part] = term[rows.numpy()]

            self._by_units(cols, gather)
            held = self._moments = rows.clone(), cols.clone(), moments
        return torch.tensordot(series, torch.from_numpy(held[2][:count]), dims=1)
