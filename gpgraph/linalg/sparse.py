"""Families of sparse symmetric matrices: linear combinations of fixed ones, with coefficients that are learned."""

import math
import operator
from itertools import accumulate

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from gpgraph.errors import InputError, TooLargeError
from gpgraph.graphs import Graph
from gpgraph.linalg.fill import local_laplacian, local_order, pattern_of, predict_fill
from gpgraph.linalg.pattern import Factor, Pattern, requested_library


class SparseFamily:
    """The matrices Σ coefficients[k] M_k, which are called its members.

    Build a family once and keep it, as it holds the analysis of the pattern that its members share.

    Args:
        matrices: the symmetric (size, size) M_k.

    Attributes:
        pattern: the places where a member may be non-zero.

    Example:
        >>> family = SparseFamily([sp.eye_array(2), sp.csr_array([[1.0, -1.0], [-1.0, 1.0]])])
        >>> round(family.log_determinant(torch.tensor([1.0, 2.0])).exp().item(), 6)
        5.0
    """

    def __init__(self, matrices: list[sp.sparray]) -> None:
        if len({matrix.shape for matrix in matrices} | {matrices[0].shape[::-1]}) > 1:
            raise InputError("The matrices of a sparse precision must be square, and all of one size.")
        parts = [sp.coo_array(sp.tril(matrix)) for matrix in matrices]
        rows = np.concatenate([part.row for part in parts])
        cols = np.concatenate([part.col for part in parts])
        self.pattern = _pattern_of_entries(rows, cols, matrices[0].shape[0])
        self._values = np.zeros((len(parts), self.pattern.count))
        for values, part in zip(self._values, parts, strict=True):
            np.add.at(values, self.pattern.find(part.row, part.col), part.data)

    @staticmethod
    def of_entries(rows: np.ndarray, cols: np.ndarray, size: int) -> "SparseFamily":
        """The family whose coefficients are the entries themselves.

        Args:
            rows: coefficient k goes at (rows[k], cols[k]) and at its mirror image. Repeats add up.
            cols: as long as `rows`.
            size: the number of variables.
        """
        return _EntryFamily(np.asarray(rows), np.asarray(cols), size)

    def __deepcopy__(self, memo: dict[int, object]) -> "SparseFamily":
        return self

    def entries(self, coefficients: Tensor) -> Tensor:
        """A member's values on the pattern, (pattern.count,)."""
        return coefficients.cpu().double() @ torch.from_numpy(self._values)

    def factor(self, coefficients: Tensor) -> Factor:
        """Factorise a member, with no gradient."""
        return self.pattern.factor(self.entries(coefficients.detach()))

    def log_determinant(self, coefficients: Tensor) -> Tensor:
        """A member's log determinant, differentiable."""
        return self.pattern.log_determinant(self.entries(coefficients))

    def quadratic(self, coefficients: Tensor, columns: np.ndarray) -> Tensor:
        """Uᵀ M U for a member M and fixed (size, k) `columns` U, differentiable in the coefficients."""
        return self.pattern.quadratic(self.entries(coefficients), columns)


def _pattern_of_entries(rows: np.ndarray, cols: np.ndarray, size: int) -> Pattern:
    links = sp.csr_matrix((np.ones(len(rows), dtype=bool), (rows, cols)), shape=(size, size))
    return Pattern.of_entries(rows, cols, reverse_cuthill_mckee(links + links.T, symmetric_mode=True))


class _EntryFamily(SparseFamily):
    def __init__(self, rows: np.ndarray, cols: np.ndarray, size: int) -> None:
        self.pattern = _pattern_of_entries(rows, cols, size)
        self._places = self.pattern.find(rows, cols)

    def entries(self, coefficients: Tensor) -> Tensor:
        zeros = torch.zeros(self.pattern.count, dtype=torch.float64)
        return zeros.index_add(0, torch.from_numpy(self._places), coefficients.cpu().double())


class Pencil(SparseFamily):
    """The polynomials a_0 I + a_1 L + ... + a_p L^p in a graph's Laplacian. `Pencil.of` gives the graph's own.

    Args:
        graph: the graph.
        normalized: whether L is its normalised Laplacian.
        degree: p.
        library: what factorises them: "qdldl", "supernodal" or "cholmod".
    """

    def __init__(self, graph: Graph, normalized: bool, degree: int, library: str) -> None:
        self._laplacian = local_laplacian(graph, normalized)
        self.pattern = Pattern(pattern_of(graph, degree), local_order(graph), library, predict_fill(graph, degree))
        self._values = np.zeros((degree + 1, self.pattern.count))
        self._values[0, self.pattern.diagonal] = 1.0
        for k, power in enumerate(accumulate([self._laplacian] * degree, operator.matmul), start=1):
            self._values[k] = self.pattern.entries_of(power)

    @staticmethod
    def of(graph: Graph, normalized: bool, degree: int) -> "Pencil":
        """The pencil that all kernels on this graph share.

        Raises:
            TooLargeError: if its factor would not fit in memory.
        """
        fill = predict_fill(graph, degree)
        if math.isinf(fill.entries):
            raise TooLargeError(
                f"The sparse factor for nu={degree} on this graph would fill in past the memory limit "
                "(GPGRAPH_MEMORY_GB changes it): use a smaller nu, or the chebyshev or lowrank solver."
            )
        library = requested_library() or fill.library
        return graph.cached(("pencil", normalized, degree, library), lambda: Pencil(graph, normalized, degree, library))

    def factor(self, coefficients: Tensor, diagonal: Tensor | None = None) -> Factor:
        """Factorise the polynomial with these (degree + 1,) coefficients, plus any (nodes,) diagonal."""
        entries = self.entries(coefficients.detach())
        if diagonal is not None:
            entries = entries.index_add(0, torch.from_numpy(self.pattern.diagonal), diagonal)
        return self.pattern.factor(entries)

    def quadratic(self, coefficients: Tensor, columns: np.ndarray) -> Tensor:
        """Uᵀ M U as a sum of (L^i U)ᵀ (L^j U), which keeps the digits that forming M would lose when U is smooth."""
        powers = [torch.from_numpy(np.take(columns, self.pattern.order, axis=0))]
        total = torch.zeros((), dtype=torch.float64)
        for k, coefficient in enumerate(coefficients):
            if k % 2:  # L^k is split as evenly as it can be between the two sides
                powers.append(torch.from_numpy(self._laplacian @ powers[-1].numpy()))
            total = total + coefficient * (powers[k // 2].mT @ powers[-1])
        return total
