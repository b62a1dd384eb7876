"""Sparse LDLᵀ of a_0 I + a_1 L + ... + a_p L^p + diag(d): analysed once, refactorised often."""

import math
import operator
import os
import threading
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph.errors import InputError, NumericalError, TooLargeError, check_choice
from gpgraph.graphs import Graph
from gpgraph.linalg import _compiled
from gpgraph.linalg.fill import has_cholmod, local_order, pattern_of, predict_fill, reordered

_ILL_CONDITIONED = (
    "The sparse precision is too ill-conditioned for float64: use a smaller nu, a shorter lengthscale, "
    "edge weights that span fewer orders of magnitude, or the dense solver."
)
_LARGEST_ROUNDING_ERROR = 1e-4


class _Qdldl:
    solver: Any = None

    def __call__(self, upper: sp.csc_matrix) -> tuple[Any, np.ndarray, np.ndarray]:
        import qdldl

        try:
            if self.solver is None:
                self.solver = qdldl.Solver(upper, upper=True)
            else:
                self.solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            raise NumericalError(_ILL_CONDITIONED) from None
        return self.solver.factors()


class _Cholmod:
    solver: Any = None

    def __call__(self, upper: sp.csc_matrix) -> tuple[Any, np.ndarray, np.ndarray]:
        from sksparse import cholmod

        lower = upper.T.tocsc()
        if self.solver is None:
            self.solver = cholmod.analyze(lower, mode="supernodal", ordering_method="metis")
        try:
            self.solver.cholesky_inplace(lower)
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NumericalError(_ILL_CONDITIONED) from None
        both = self.solver.copy().LD()  # on a copy, because reading a factor undoes its supernodes
        heads = both.indptr[:-1]
        strict = (np.delete(both.data, heads), np.delete(both.indices, heads), both.indptr - np.arange(len(heads) + 1))
        return sp.csc_matrix(strict, shape=both.shape), both.data[heads], self.solver.P()


class Pencil:
    """The polynomials of one degree in a graph's Laplacian, plus any diagonal. They all share one pattern."""

    def __init__(self, graph: Graph, normalized: bool, degree: int, library: str) -> None:
        self.library, self.size = library, len(graph)
        self._decompose = _Cholmod() if library == "cholmod" else _Qdldl()
        self._lock = threading.Lock()
        self._last: tuple[np.ndarray, Any, Factor] | None = None
        self._order = local_order(graph)
        laplacian = reordered(graph, graph.laplacian(normalized))
        self._pattern = _upper(pattern_of(graph, degree))
        keys = _keys(self._pattern)
        self._diagonal = np.empty(self.size, dtype=np.int64)
        self._diagonal[self._order] = self._pattern.indptr[1:] - 1
        self.powers = np.zeros((degree, len(keys)))  # L, L², ... on the upper triangle of the pattern
        for k, power in enumerate(accumulate([laplacian] * degree, operator.matmul)):
            part = _upper(power)
            self.powers[k, np.searchsorted(keys, _keys(part))] = part.data

    @staticmethod
    def of(graph: Graph, normalized: bool, degree: int) -> "Pencil":
        """The graph's own pencil. `GPGRAPH_FACTORIZATION` overrides the choice of library."""
        fill = predict_fill(graph, degree)
        if math.isinf(fill.entries):
            raise TooLargeError(
                f"The sparse factor for nu={degree} on this graph would fill in past the memory limit "
                "(GPGRAPH_MEMORY_GB changes it): use a smaller nu, or the chebyshev or lowrank solver."
            )
        library = os.environ.get("GPGRAPH_FACTORIZATION") or fill.library
        check_choice("GPGRAPH_FACTORIZATION", library, ("qdldl", "cholmod"))
        if library == "cholmod" and not has_cholmod():
            raise InputError("GPGRAPH_FACTORIZATION asks for CHOLMOD: install gpgraph's cholmod extra, or unset it.")
        return graph.cached(("pencil", normalized, degree, library), lambda: Pencil(graph, normalized, degree, library))

    def factor(self, coefficients: Tensor, diagonal: Tensor | None = None) -> "Factor":
        """Factorise Σ coefficients[k] L^k + diag(diagonal)."""
        a = coefficients.detach().cpu().double().numpy()
        added = a[0] if diagonal is None else a[0] + diagonal.detach().cpu().numpy()
        if (last := self._last) and np.array_equal(last[0], a) and np.array_equal(last[1], added):
            return last[2]
        self._last = last = None
        data = np.einsum("k,kn->n", a[1:], self.powers)
        data[self._diagonal] += added
        if not np.isfinite(data).all():
            raise NumericalError(_ILL_CONDITIONED)
        upper = sp.csc_matrix((data, self._pattern.indices, self._pattern.indptr), shape=self._pattern.shape)
        with self._lock:
            lower, pivots, permutation = self._decompose(upper)
            if not hasattr(self, "nodes"):
                self.indptr, self.indices = lower.indptr.astype(np.int64), lower.indices
                self._permutation = np.array(permutation)
                self.nodes = self._order[permutation]  # the node behind each column of the factor
        entries = data[self._diagonal]
        if not (pivots * _LARGEST_ROUNDING_ERROR > entries[self.nodes] * np.finfo(float).eps).all():
            raise NumericalError(_ILL_CONDITIONED)
        factor = Factor(self, lower.data, np.array(pivots), entries)
        self._last = a.copy(), added, factor
        return factor

    def log_determinant(self, coefficients: Tensor, diagonal: Tensor | None = None) -> Tensor:
        """log|P|, with exact gradients from the selected inverse."""
        return _LogDeterminant.apply(self.factor(coefficients, diagonal), coefficients, diagonal)

    @cached_property
    def fronts(self) -> tuple[np.ndarray, np.ndarray, int, int]:
        return _compiled.plan_fronts(self.indptr, self.indices)

    def traces(self, inverse: np.ndarray) -> np.ndarray:
        """tr(P⁻¹ L^k) for k = 1..degree, from the selected inverse."""
        entries = inverse[self._places]
        entries[self._diagonal] /= 2
        return 2 * np.einsum("kn,n->k", self.powers, entries)

    @cached_property
    def _places(self) -> np.ndarray:
        column, pattern = np.argsort(self._permutation), self._pattern.tocoo()
        return _compiled.locate(self.indptr, self.indices, column[pattern.row], column[pattern.col])


def _upper(matrix: Any) -> sp.csc_matrix:
    return sp.csc_matrix(sp.tril(matrix, format="csr").sorted_indices().T)


def _keys(matrix: sp.csc_matrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64) << 32, np.diff(matrix.indptr)) + matrix.indices


class Factor:
    """One factorised member P of a pencil. It stays valid when the pencil is factorised again."""

    def __init__(self, pencil: Pencil, data: np.ndarray, pivots: np.ndarray, entries: np.ndarray) -> None:
        self._pencil, self._data, self._pivots, self._entries = pencil, data, pivots, entries

    def solve(self, right: np.ndarray) -> np.ndarray:
        """P⁻¹ right, for (n, k) `right`."""
        pencil = self._pencil
        x = np.ascontiguousarray(right[pencil.nodes], dtype=float)
        _compiled.forward_substitute(pencil.indptr, pencil.indices, self._data, x)
        return self._finish(x, self._pivots)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn (n, k) white noise into draws with covariance P⁻¹."""
        return self._finish(np.array(white, dtype=float, order="C"), np.sqrt(self._pivots))

    def _finish(self, x: np.ndarray, divisors: np.ndarray) -> np.ndarray:
        x /= divisors[:, None]
        _compiled.back_substitute(self._pencil.indptr, self._pencil.indices, self._data, x)
        result = np.empty_like(x)
        result[self._pencil.nodes] = x
        return result

    @cached_property
    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of P⁻¹, and tr(P⁻¹ L^k) for k = 0..degree."""
        pencil = self._pencil
        inverse = _compiled.selected_inverse(pencil.indptr, self._data, self._pivots, *pencil.fronts)
        diagonal = np.empty(pencil.size)
        diagonal[pencil.nodes] = inverse[len(self._data) :]
        # Rounding P's entries changes a variance by about this share of itself.
        if not (diagonal * self._entries).max() * np.finfo(float).eps < _LARGEST_ROUNDING_ERROR:
            raise NumericalError(_ILL_CONDITIONED)
        return diagonal, np.append(diagonal.sum(), pencil.traces(inverse))


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: Factor, coefficients: Tensor, diagonal: Tensor | None) -> Tensor:
        if any(ctx.needs_input_grad):
            variances, traces = (torch.tensor(part).to(coefficients) for part in factor.inverse)
            # The top trace is a sum of large terms that nearly cancel; tr(P⁻¹ P) = n gives it without them.
            rest = coefficients[:-1] @ traces[:-1] + (0 if diagonal is None else diagonal @ variances)
            if rest < 0.9 * len(variances):
                traces[-1] = (len(variances) - rest) / coefficients[-1]
            ctx.save_for_backward(traces, variances)
        return coefficients.new_tensor(np.log(factor._pivots).sum())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_result: Tensor) -> tuple[None, Tensor, Tensor | None]:
        traces, variances = ctx.saved_tensors
        return None, by_result * traces, by_result * variances if ctx.needs_input_grad[2] else None
