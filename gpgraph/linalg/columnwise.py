"""Sparse factors that are held and used column by column: the fastest kind where columns are short, as on roads."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from gpgraph.linalg import _compiled
from gpgraph.linalg.analysis import Analysis, Decomposition, ill_conditioned

if TYPE_CHECKING:
    import qdldl
    from sksparse import cholmod


class ColumnAnalysis(Analysis):
    """Gets P = (I + L) D (I + L)ᵀ from a library, which chooses the order when it first sees the matrix.

    Attributes:
        indptr: with `indices`, the pattern of the strictly lower triangular L, in SciPy's CSC form.
        indices: the row of each entry of L.
    """

    indptr: np.ndarray
    indices: np.ndarray

    @abstractmethod
    def _library_factors(self, upper: sp.csc_matrix) -> tuple[sp.csc_matrix, np.ndarray, np.ndarray]:
        """L, the diagonal of D, and the row of the matrix behind each column of L."""

    def decompose(self, entries: np.ndarray) -> Decomposition:
        upper = sp.csc_matrix((entries, self.upper.indices, self.upper.indptr), shape=self.upper.shape)
        lower, pivots, permutation = self._library_factors(upper)
        if not hasattr(self, "indptr"):  # the first factorisation settles the order and the pattern
            self.permutation = np.array(permutation, dtype=np.int64)
            self.indices = lower.indices
            self.indptr = lower.indptr.astype(np.int64)
        return _ColumnDecomposition(self, lower.data, np.array(pivots))

    @cached_property
    def fronts(self) -> tuple[np.ndarray, np.ndarray, int, int]:
        """The order of work of the selected inverse."""
        return _compiled.plan_fronts(self.indptr, self.indices)

    @cached_property
    def places(self) -> np.ndarray:
        """Where each entry of the matrix sits in L's data followed by the diagonal."""
        return _compiled.locate(self.indptr, self.indices, *self.permuted_entries())


class QdldlAnalysis(ColumnAnalysis):
    """qdldl, with approximate minimum degree."""

    _solver: "qdldl.Solver | None" = None

    def _library_factors(self, upper: sp.csc_matrix) -> tuple[sp.csc_matrix, np.ndarray, np.ndarray]:
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            raise ill_conditioned() from None
        return self._solver.factors()


class CholmodAnalysis(ColumnAnalysis):
    """CHOLMOD, with METIS. Used only on request."""

    _solver: "cholmod.Factor | None" = None

    def _library_factors(self, upper: sp.csc_matrix) -> tuple[sp.csc_matrix, np.ndarray, np.ndarray]:
        from sksparse import cholmod

        lower = upper.T.tocsc()
        if self._solver is None:
            self._solver = cholmod.analyze(lower, mode="supernodal", ordering_method="metis")
        try:
            self._solver.cholesky_inplace(lower)
        except cholmod.CholmodNotPositiveDefiniteError:
            raise ill_conditioned() from None
        both = self._solver.copy().LD()  # on a copy, because reading a factor undoes its supernodes
        diagonal = both.indptr[:-1]  # each column starts with its entry of D
        data = np.delete(both.data, diagonal)
        indices = np.delete(both.indices, diagonal)
        indptr = both.indptr - np.arange(len(both.indptr))
        return sp.csc_matrix((data, indices, indptr), shape=both.shape), both.data[diagonal], self._solver.P()


class _ColumnDecomposition(Decomposition):
    def __init__(self, analysis: ColumnAnalysis, data: np.ndarray, pivots: np.ndarray) -> None:
        self._analysis = analysis
        self._data = data
        self.pivots = pivots

    def solve(self, x: np.ndarray) -> None:
        _compiled.forward_substitute(self._analysis.indptr, self._analysis.indices, self._data, x)
        _compiled.back_substitute(self._analysis.indptr, self._analysis.indices, self._data, self.pivots, x)

    def colour(self, x: np.ndarray) -> None:
        _compiled.back_substitute(self._analysis.indptr, self._analysis.indices, self._data, np.sqrt(self.pivots), x)

    def selected_inverse(self) -> np.ndarray:
        analysis = self._analysis
        return _compiled.selected_inverse(analysis.indptr, self._data, self.pivots, *analysis.fronts)[analysis.places]
