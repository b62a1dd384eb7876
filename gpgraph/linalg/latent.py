"""The posterior precision P = Q + Aᵀ N⁻¹ A of independent sparse fields that are read through a sparse matrix A."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.linalg.pattern import Factor, Pattern
from gpgraph.linalg.spectral import column_groups

_MOST_SOLVES = 256  # beyond this many, a second factor with a wider pattern is the cheaper way to variances
_KEPT_LAYOUTS = 3  # a fit may alternate between a few models, but each layout holds a factor in memory


@dataclass(frozen=True)
class Design:
    """A sparse (points, variables) matrix A with a fixed pattern and differentiable values, in SciPy's CSR form.

    Attributes:
        indptr: (points + 1,) where each row's values begin.
        cols: the column of each value.
        values: the non-zero values, row by row.
        size: the number of variables.
    """

    indptr: np.ndarray
    cols: np.ndarray
    values: Tensor
    size: int

    @staticmethod
    def side_by_side(matrices: list[sp.csr_array], scales: list[Tensor | None]) -> "Design":
        """[S_1 A_1, S_2 A_2, ...] for fixed matrices A_i, and row scales S_i that are None, 0-d or (points,)."""
        joined = sp.csr_array(sp.hstack(matrices, format="csr"), dtype=float)
        joined.sum_duplicates()
        count = joined.shape[0]
        ones = torch.ones(count, dtype=torch.float64)
        all_scales = torch.cat([ones if scale is None else ones * scale.cpu() for scale in scales])
        ends = np.cumsum([matrix.shape[1] for matrix in matrices])
        from_matrix = np.searchsorted(ends, joined.indices, side="right")
        rows = np.repeat(np.arange(count), np.diff(joined.indptr))
        values = torch.from_numpy(joined.data) * all_scales[from_matrix * count + rows]
        return Design(joined.indptr.astype(np.int64), joined.indices.astype(np.int64), values, joined.shape[1])

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    @cached_property
    def matrix(self) -> sp.csr_array:
        """A itself, with no gradient."""
        return sp.csr_array((self.values.detach().numpy(), self.cols, self.indptr), shape=(len(self), self.size))

    def times(self, columns: Tensor) -> Tensor:
        """A U for (variables, k) `columns` U, differentiable in both."""
        products = self.values.unsqueeze(-1) * columns[self.cols]
        return products.new_zeros(len(self), columns.shape[1]).index_add(0, torch.from_numpy(self.rows), products)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions i and j in `values` of all pairs i ≤ j that share a row."""
        own = np.arange(len(self.cols))
        partners = self.indptr[self.rows + 1] - own  # itself, and those after it in its row
        first = np.repeat(own, partners)
        first_pair = np.cumsum(partners) - partners
        offset = np.arange(len(first)) - np.repeat(first_pair, partners)
        return first, first + offset


class Layout:
    """Where the entries of each field's Q, and those of Aᵀ N⁻¹ A, sit in the pattern of P. Get one from `Layout.of`."""

    _lock = threading.Lock()

    def __init__(self, priors: list[Pattern], design: Design) -> None:
        self._others = priors[1:]
        self._indptr = design.indptr
        self._cols = design.cols
        self._first, self._second = design.pairs()
        rows = design.cols[self._first]
        cols = design.cols[self._second]
        self.pattern = priors[0]  # enough for one field, if the readings join no further variables
        self._prior_places: Tensor | None = None
        if len(priors) > 1 or (priors[0].find(rows, cols) < 0).any():
            starts = np.cumsum([0] + [prior.size for prior in priors[:-1]])
            own = np.hstack([np.stack(prior.coordinates()) + k for prior, k in zip(priors, starts, strict=True)])
            order = np.concatenate([prior.order + k for prior, k in zip(priors, starts, strict=True)])
            self.pattern = Pattern.of_entries(np.append(own[0], rows), np.append(own[1], cols), order)
            self._prior_places = torch.from_numpy(self.pattern.find(*own))
        self._pair_places = torch.from_numpy(self.pattern.find(rows, cols))

    @classmethod
    def of(cls, priors: list[Pattern], design: Design) -> "Layout":
        """The layout for these fields and readings, reused from an earlier step of the fit if possible."""
        # Layouts outlive the call, so their tensors must be usable under autograd later.
        with cls._lock, torch.inference_mode(False):
            kept = priors[0].layouts
            for layout in kept:
                if layout._others == priors[1:] and layout._has_pattern_of(design):
                    return layout
            kept.insert(0, cls(priors, design))
            del kept[_KEPT_LAYOUTS:]
            return kept[0]

    def _has_pattern_of(self, design: Design) -> bool:
        return np.array_equal(self._cols, design.cols) and np.array_equal(self._indptr, design.indptr)

    def entries(self, prior_entries: list[Tensor], design: Design, noise: Tensor) -> Tensor:
        """The entries of P, from those of each Q and the (points,) noise variances. Differentiable in all."""
        entries = prior_entries[0]
        if self._prior_places is not None:
            entries = entries.new_zeros(self.pattern.count).index_add(0, self._prior_places, torch.cat(prior_entries))
        weighted = design.values / noise[design.rows]
        return entries.index_add(0, self._pair_places, weighted[self._first] * design.values[self._second])


class RowVariances:
    """The diagonal of A P⁻¹ Aᵀ for any sparse A.

    A row of A needs P⁻¹ at each pair of its variables. The selected inverse has the pairs in P's pattern. A few rows
    with other pairs take a solve each; for many, P is factorised again with those pairs added to its pattern.
    """

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._widest = factor

    def __call__(self, design: Design) -> np.ndarray:
        """(points,) variances."""
        factor = self._widest
        first, second = design.pairs()
        places = factor.pattern.find(design.cols[first], design.cols[second])
        if (places < 0).any():  # P⁻¹ is zero between components, so those pairs are not needed
            components = factor.pattern.components
            joined = components[design.cols[first]] == components[design.cols[second]]
            first = first[joined]
            second = second[joined]
            places = places[joined]
        missing = places < 0
        rows = design.rows[first]
        solved_rows = np.unique(rows[missing])
        if len(solved_rows) > _MOST_SOLVES:
            factor = self._widened(design.cols[first], design.cols[second])
            self._widest = factor
            places = factor.pattern.find(design.cols[first], design.cols[second])
            solved_rows = solved_rows[:0]
        values = design.values.detach().numpy()
        products = values[first] * values[second] * factor.inverse[places] * np.where(first == second, 1, 2)
        variances = np.bincount(rows, products, len(design)).astype(float)
        for part in column_groups(len(solved_rows)):
            right = design.matrix[solved_rows[part]].T.toarray()
            variances[solved_rows[part]] = np.einsum("ij,ij->j", right, self._factor.solve(right))
        return variances.clip(0)

    def _widened(self, rows: np.ndarray, cols: np.ndarray) -> Factor:
        """The same matrix, factorised with explicit zeros at (rows, cols)."""
        own = self._factor.pattern.coordinates()
        pattern = Pattern.of_entries(np.append(own[0], rows), np.append(own[1], cols), self._factor.pattern.order)
        pattern.single_use = True
        entries = np.zeros(pattern.count)
        entries[pattern.find(*own)] = self._factor.entries
        return pattern.factor(torch.from_numpy(entries))
