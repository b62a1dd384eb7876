"""Symmetric matrices that are sparse plus low rank, and their nearest positive semi-definite ones."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, eigsh

from gpgraph import _memory
from gpgraph.linalg.dense import eigh


@dataclass
class SparsePlusLowRank:
    """sparse + side · core · sideᵀ."""

    sparse: sp.csr_array
    side: sp.csr_array
    core: np.ndarray

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.sparse @ x + self.side @ (self.core @ (self.side.T @ x))


def clipped_root(matrix: np.ndarray | SparsePlusLowRank, rank: int | None) -> np.ndarray:
    """An (n, k) R such that R Rᵀ is the matrix with only its positive eigenvalues, and at most the `rank` largest."""
    if isinstance(matrix, np.ndarray):
        values, vectors = (part.numpy() for part in eigh(torch.from_numpy(matrix)))
        if rank is not None:
            values = values[-rank:]
            vectors = vectors[:, -rank:]
    else:
        n = matrix.sparse.shape[0]
        count = rank or 1
        _memory.require(5.0 * n * count, f"Rank {count:,} on {n:,} nodes", "lower the rank")
        operator = LinearOperator((n, n), matrix.__matmul__, dtype=float)
        start = np.random.RandomState(0).standard_normal(n)
        values, vectors = eigsh(operator, count, which="LA", v0=start, tol=1e-8, ncv=min(n, max(2 * count + 1, 32)))
    kept = values > 0
    return vectors[:, kept] * np.sqrt(values[kept]) if kept.any() else np.zeros((len(vectors), 1))
