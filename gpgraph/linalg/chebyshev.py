"""s(L) as a Chebyshev polynomial in L: no factor and no eigenvectors, for graphs whose factor would fill in."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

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
_ROOT_TOLERANCE = 100 * TOLERANCE  # the root serves only for random draws, whose own error is far larger
_SPARE_FLOATS = 100_000_000  # the most memory for terms that the present hyperparameters do not need


class _Moments(NamedTuple):
    """The (terms, rows, cols) `values` of T_k(L)[rows, cols], for the Chebyshev polynomials T_0, T_1, ..."""

    rows: Tensor
    cols: Tensor
    values: np.ndarray

    def serves(self, rows: Tensor, cols: Tensor, count: int) -> bool:
        return len(self.values) >= count and torch.equal(self.rows, rows) and torch.equal(self.cols, cols)


class ChebyshevOperator(MatrixFreeOperator):
    """Keeps T_k(L)[rows, cols] for the training nodes, so a change of hyperparameters costs no pass over the graph."""

    _moments: _Moments | None = None

    @cached_property
    def bound(self) -> float:
        """The upper end of the interval on which the polynomial follows s."""
        return eigenvalue_bound(self.graph, self.normalized)

    @cached_property
    def _doubled(self) -> sp.csr_array:
        """Twice the Laplacian, after mapping its spectrum onto [-1, 1]."""
        laplacian = self.graph.laplacian(self.normalized)
        return sp.csr_array(laplacian * (4 / self.bound) - 2 * sp.eye_array(len(self.graph)))

    def coefficients(self, kernel: Spectrum, root: bool = False) -> Tensor:
        """The (*batch, terms) Chebyshev coefficients of s, or of its square root.

        The sum of the absolute coefficients that are dropped bounds the error of every entry of the kernel. The series
        is cut where that sum meets the tolerance.
        """
        points = 2 * MAX_DEGREE
        angles = torch.arange(points + 1, dtype=torch.float64) * (math.pi / points)
        values = kernel._log_normalised((1 + angles.cos()) * (self.bound / 2)).exp().cpu()  # never rounded to float32
        eigenvalues, weights = kernel._measure
        variance = kernel.density(eigenvalues).detach().double().cpu() @ weights
        if root:
            values = values.sqrt()
            variance = variance.sqrt()
        # A cosine transform of the values at Chebyshev's points, as the FFT of their mirrored sequence.
        series = torch.fft.rfft(torch.cat([values, values[..., 1:-1].flip(-1)], dim=-1)).real / points
        series = torch.cat([series[..., :1] / 2, series[..., 1:]], dim=-1)
        dropped = series.detach().abs().flip(-1).cumsum(-1).flip(-1) / variance.unsqueeze(-1)
        terms = int((~(dropped <= (_ROOT_TOLERANCE if root else TOLERANCE))).sum(-1).max())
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
        held = self._moments  # read once, as another thread may replace it
        if held is None or not held.serves(rows, cols, count):
            held = None  # with the next line, this frees the old terms' memory for the new
            self._moments = None
            held = self._new_moments(rows, cols, count, series.requires_grad)
            self._moments = held
        return torch.tensordot(series, torch.from_numpy(held.values[:count]), dims=1)

    def _new_moments(self, rows: Tensor, cols: Tensor, count: int, fitting: bool) -> _Moments:
        cells = len(rows) * len(cols)
        _memory.require(count * cells, f"A polynomial kernel between {len(rows):,} nodes", "use the lowrank solver")
        if fitting:  # lengthscales tend to grow during a fit, and starting again costs as much as spare terms do
            count = max(count, min(2 * count, MAX_DEGREE, _SPARE_FLOATS // cells))
        values = np.empty((count, len(rows), len(cols)))

        def gather(part: slice, units: np.ndarray) -> None:
            for k, term in enumerate(self._terms(units, count)):
                values[k, :, part] = term[rows.numpy()]

        self._by_units(cols, gather)
        return _Moments(rows.clone(), cols.clone(), values)
