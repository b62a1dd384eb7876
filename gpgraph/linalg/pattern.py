"""Sparse positive definite matrices that share a pattern: analysed once, factorised often, with exact gradients."""

import math
import os
import threading
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.autograd.function import FunctionCtx, once_differentiable

from gpgraph.errors import InputError, TooLargeError, check_choice
from gpgraph.linalg import _compiled
from gpgraph.linalg.analysis import Analysis, Decomposition, ill_conditioned, inverse_permutation
from gpgraph.linalg.columnwise import CholmodAnalysis, QdldlAnalysis
from gpgraph.linalg.fill import Fill, count_fill, has_cholmod, improved
from gpgraph.linalg.ordering import Elimination

if TYPE_CHECKING:
    from gpgraph.linalg.latent import Layout

LARGEST_ROUNDING_ERROR = 1e-4
"""A factor is refused if rounding its matrix could change a variance by more than this share."""

_SMALL_SIZE = 500  # even a full matrix of this size factorises in milliseconds, so its fill is not worth predicting
_EPSILON = np.finfo(float).eps


def requested_library() -> str | None:
    """The library that `GPGRAPH_FACTORIZATION` names, if it is set."""
    library = os.environ.get("GPGRAPH_FACTORIZATION") or None
    check_choice("GPGRAPH_FACTORIZATION", library, (None, "qdldl", "supernodal", "cholmod"))
    if library == "cholmod" and not has_cholmod():
        raise InputError("GPGRAPH_FACTORIZATION asks for CHOLMOD: install gpgraph's cholmod extra, or unset it.")
    return library


def _lower_triangle(matrix: sp.sparray) -> sp.csr_array:
    """The stored entries on and below the diagonal. SciPy's own `tril` takes several times as long."""
    matrix = sp.csr_array(matrix)
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    kept = np.flatnonzero(matrix.indices <= rows)
    indptr = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], indptr), shape=matrix.shape)


class Pattern:
    """The places where a symmetric matrix may be non-zero.

    A matrix with this pattern is given as a vector of `entries`: its values at those places in one triangle.

    Args:
        matrix: (size, size) with a stored entry at each place in its lower triangle, and on its whole diagonal.
        order: (size,) the variable behind each row of `matrix`, if that was reordered to keep neighbours close in
            memory. All methods take and return variables in their own order.
        library: "qdldl", "supernodal" or "cholmod". By default it follows from the fill.
        fill: the size and cost of the factor, if they have been predicted already.

    Attributes:
        size: the number of variables.
        count: the number of entries.
        diagonal: (size,) the entry that holds each variable's diagonal.
        single_use: set this before the first factorisation if it is to be the only one.
        layouts: a cache for `Layout.of`. It is kept here so that it is freed together with the pattern.
    """

    def __init__(
        self, matrix: sp.sparray, order: np.ndarray | None = None, library: str | None = None, fill: Fill | None = None
    ) -> None:
        self.upper = sp.csc_array(_lower_triangle(matrix).astype(bool, copy=False).T)
        self.upper.sort_indices()
        self.size = matrix.shape[0]
        self.count = self.upper.nnz
        self.order = np.arange(self.size) if order is None else np.asarray(order, dtype=np.int64)
        self.position = inverse_permutation(self.order)
        self.diagonal = self.upper.indptr[1:][self.position].astype(np.int64) - 1
        self.layouts: list[Layout] = []
        self.single_use = False
        self._library = library
        self._fill = fill
        self._lock = threading.Lock()
        self._last: Factor | None = None

    @staticmethod
    def of_entries(rows: np.ndarray, cols: np.ndarray, order: np.ndarray) -> "Pattern":
        """The pattern with the diagonal and the places (rows, cols), which may repeat and lie in either triangle."""
        position = inverse_permutation(order)
        first = np.concatenate([position[rows], position])
        second = np.concatenate([position[cols], position])
        places = (np.maximum(first, second), np.minimum(first, second))
        return Pattern(sp.csr_array((np.ones(len(first), dtype=bool), places), shape=(len(order),) * 2), order)

    def __reduce__(self) -> tuple[Callable[..., "Pattern"], tuple[object, ...]]:
        return Pattern, (self.upper.T, self.order, self._library)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The two variables of each entry, (count,) each."""
        return self.order[self.upper.indices], np.repeat(self.order, np.diff(self.upper.indptr))

    def find(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The entry for each pair of variables, or -1 where the pattern has none."""
        return _compiled.find_entries(*self._arrays, self.position[rows], self.position[cols])

    def entries_of(self, matrix: sp.csr_array) -> np.ndarray:
        """The (count,) entries of a symmetric matrix that lies within the pattern, with its rows already in `order`."""
        part = _lower_triangle(matrix).tocoo()
        entries = np.zeros(self.count)
        entries[_compiled.find_entries(*self._arrays, part.row.astype(np.int64), part.col.astype(np.int64))] = part.data
        return entries

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.upper.indptr.astype(np.int64), self.upper.indices.astype(np.int32, copy=False)

    @cached_property
    def components(self) -> np.ndarray:
        """(size,) labels of the groups of variables that no entry joins. The inverse is zero between them."""
        return connected_components(self.upper.T, directed=False)[1][self.position]

    def multiply(self, entries: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix times (size, columns) `right`."""
        upper = sp.csc_array((entries, self.upper.indices, self.upper.indptr), shape=self.upper.shape)
        local = right[self.order]
        return (upper @ local + upper.T @ local)[self.position] - entries[self.diagonal, None] * right

    def slopes(self, left: np.ndarray, right: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The derivative of tr(leftᵀ P right) in each entry of P.

        Args:
            left: (size, columns).
            right: (size, columns).
            rows: (size,) each variable's row in both, if they are in another order or have further rows.
        """
        order = self.order if rows is None else rows[self.order]
        same = left is right
        left = np.ascontiguousarray(left, dtype=float)
        right = left if same else np.ascontiguousarray(right, dtype=float)
        slopes = _compiled.entry_products(*self._arrays, order, left, right)
        # An entry off the diagonal stands for two cells of P, so its mirror image counts too.
        slopes += slopes if same else _compiled.entry_products(*self._arrays, order, right, left)
        slopes[self.diagonal] /= 2
        return slopes

    @cached_property
    def _analysis(self) -> Analysis:
        library = self._library or requested_library()
        if self.size <= _SMALL_SIZE and library is None:
            return QdldlAnalysis(self.upper)
        fill = self._fill or count_fill(self._both_triangles(), math.inf)
        if math.isinf(fill.entries):
            raise TooLargeError(
                "The sparse factor of this model would fill in past the memory limit (GPGRAPH_MEMORY_GB changes it): "
                "use fewer terms, a smaller or a whole nu, or the chebyshev or lowrank solver."
            )
        library = library or fill.library
        if library != "supernodal":
            return CholmodAnalysis(self.upper) if library == "cholmod" else QdldlAnalysis(self.upper)
        from gpgraph.linalg.supernodal.factor import SupernodalAnalysis  # only large jobs need SciPy's BLAS linked

        both = self._both_triangles()
        order = improved(fill, both, self.single_use).order
        assert order is not None
        return SupernodalAnalysis(self.upper, Elimination.of(both, order))

    def _both_triangles(self) -> sp.csr_array:
        return sp.csr_array(self.upper.T + self.upper)

    @cached_property
    def eliminated(self) -> np.ndarray:
        """(size,) the variable that is eliminated at each step. Known once something has been factorised."""
        return self.order[self._analysis.permutation]

    @cached_property
    def steps(self) -> np.ndarray:
        """(size,) the step at which each variable is eliminated."""
        return inverse_permutation(self.eliminated)

    def factor(self, entries: Tensor) -> "Factor":
        """Factorise the matrix with these (count,) entries. The latest factor is kept, and reused for equal entries.

        Raises:
            NumericalError: if it is not positive definite to working precision.
            TooLargeError: if the factor would not fit in memory.
        """
        values = entries.detach().cpu().double().numpy()
        with self._lock:
            if self._last is None or not np.array_equal(self._last.entries, values):
                self._last = None  # frees its memory for the next factor
                if not np.isfinite(values).all():
                    raise ill_conditioned()
                values = values.copy()
                self._last = Factor(self, values, self._analysis.decompose(values))
            return self._last

    def log_determinant(self, entries: Tensor) -> Tensor:
        """log|P|, with its exact gradient from the selected inverse."""
        return _LogDeterminant.apply(entries, self.factor(entries))

    def solve(self, entries: Tensor, right: Tensor) -> Tensor:
        """P⁻¹ right for (size, columns) `right`, differentiable in both."""
        return _Solve.apply(entries, right, self.factor(entries))

    def quadratic(self, entries: Tensor, columns: np.ndarray) -> Tensor:
        """Uᵀ P U for fixed (size, k) `columns` U, differentiable in the entries."""
        return _Quadratic.apply(entries, self, columns)


class Factor:
    """One factorised matrix P. It stays valid when its pattern is factorised again, and threads may share it."""

    def __init__(self, pattern: Pattern, entries: np.ndarray, decomposition: Decomposition) -> None:
        self.pattern = pattern
        self.entries = entries
        self._decomposition = decomposition
        # A pivot is what subtractions leave of a diagonal entry. If they leave too little, it is rounding error.
        diagonal = entries[pattern.diagonal[pattern.eliminated]]
        if not (decomposition.pivots * LARGEST_ROUNDING_ERROR > np.abs(diagonal) * _EPSILON).all():
            raise ill_conditioned()

    @property
    def log_determinant(self) -> float:
        """log|P|."""
        return float(np.log(self._decomposition.pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """P⁻¹ right, for (size, columns) `right`."""
        x = np.ascontiguousarray(np.take(right, self.pattern.eliminated, axis=0), dtype=float)
        self._decomposition.solve(x)
        return self._restored(x)

    def solve_in_place(self, x: np.ndarray) -> None:
        """As `solve`, for a C-contiguous float64 `x` whose rows are in the order of `pattern.eliminated`."""
        self._decomposition.solve(x)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn (size, columns) white noise into draws with covariance P⁻¹."""
        x = np.array(white, dtype=float, order="C")
        self._decomposition.colour(x)
        return self._restored(x)

    def _restored(self, x: np.ndarray) -> np.ndarray:
        return np.take(x, self.pattern.steps, axis=0)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The selected inverse: P⁻¹ at the pattern's entries, (count,)."""
        inverse = self._decomposition.selected_inverse()
        diagonal = self.pattern.diagonal
        # Rounding P's entries changes a variance by about this share of itself.
        if not (inverse[diagonal] * self.entries[diagonal]).max() * _EPSILON < LARGEST_ROUNDING_ERROR:
            raise ill_conditioned()
        return inverse

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of P⁻¹, (size,)."""
        return self.inverse[self.pattern.diagonal]


class _Context(FunctionCtx):
    """What the functions below keep for their backward pass."""

    needs_input_grad: tuple[bool, ...]
    factor: Factor
    pattern: Pattern
    array: np.ndarray


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, entries: Tensor, factor: Factor) -> Tensor:
        if ctx.needs_input_grad[0]:  # now, so that an ill-conditioned matrix raises here and the factor can be freed
            ctx.array = 2 * factor.inverse
            ctx.array[factor.pattern.diagonal] /= 2
        return entries.new_tensor(factor.log_determinant)

    @staticmethod
    @once_differentiable
    def backward(ctx: _Context, by_result: Tensor) -> tuple[Tensor, None]:
        return by_result * torch.from_numpy(ctx.array), None


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, entries: Tensor, right: Tensor, factor: Factor) -> Tensor:
        ctx.factor = factor
        ctx.array = factor.solve(right.detach().numpy())
        return torch.tensor(ctx.array)

    @staticmethod
    @once_differentiable
    def backward(ctx: _Context, by_result: Tensor) -> tuple[Tensor, Tensor, None]:
        by_right = ctx.factor.solve(by_result.numpy())
        return torch.from_numpy(-ctx.factor.pattern.slopes(by_right, ctx.array)), torch.from_numpy(by_right), None


class _Quadratic(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, entries: Tensor, pattern: Pattern, columns: np.ndarray) -> Tensor:
        ctx.pattern = pattern
        ctx.array = columns
        return torch.from_numpy(columns).mT @ torch.from_numpy(pattern.multiply(entries.detach().numpy(), columns))

    @staticmethod
    @once_differentiable
    def backward(ctx: _Context, by_result: Tensor) -> tuple[Tensor, None, None]:
        weighted = (torch.from_numpy(ctx.array) @ by_result).numpy()
        return torch.from_numpy(ctx.pattern.slopes(weighted, ctx.array)), None, None
