"""s(L) through the Laplacian's eigenvectors: all of them, or the smoothest few."""

import math
import warnings

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from gpgraph import _memory
from gpgraph.errors import GPGraphWarning
from gpgraph.graphs import Graph
from gpgraph.linalg.dense import eigh, randn, weighted_outer
from gpgraph.linalg.fill import is_affordable
from gpgraph.linalg.spectral import SpectralOperator, Spectrum, slices

FLOATS_PER_CELL = 4.5  # the matrix, its eigenvectors and LAPACK's workspace
_DENSE_NODES = 2000  # up to this size, finding all the eigenpairs is quicker than iterating for a few


class Eigenbasis(SpectralOperator):
    """Ascending eigenvalues, and eigenvectors in columns."""

    def __init__(self, values: Tensor, vectors: Tensor) -> None:
        self.values = values
        self.vectors = vectors.contiguous()  # kernels gather rows
        self._casts: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self._training: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def of(graph: Graph, normalized: bool, count: int | None = None) -> "Eigenbasis":
        """The graph's own basis, computed on first use."""
        count = None if count is None or count >= len(graph) else count
        return graph.cached(("eigenbasis", normalized, count), lambda: _decompose(graph, normalized, count))

    @property
    def measure(self) -> tuple[Tensor, Tensor]:
        return self.values, torch.full_like(self.values, 1 / len(self.vectors))

    def rows(self, rows: Tensor, like: Tensor) -> Tensor:
        """U[rows], which may be a view."""
        key = like.dtype, like.device
        if key not in self._casts:
            with torch.inference_mode(False):  # a later fit may need gradients through it
                self._casts[key] = self.vectors.to(like)
        if len(rows) and (rows.diff() == 1).all():
            return self._casts[key][int(rows[0]) : int(rows[-1]) + 1]
        return self._casts[key].index_select(0, rows.to(like.device))

    def _training_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        """U[rows]. A fit asks for the same rows at every step, so the last that needed gradients are kept."""
        held = self._training  # read once, as another thread may replace it
        if held is not None and held[1].dtype == like.dtype and torch.equal(held[0], rows):
            return held[1].to(like.device)
        vectors = self.rows(rows, like)
        if like.requires_grad:
            self._training = (rows.clone(), vectors)
        return vectors

    def block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor:
        density = kernel.density(self.values).unsqueeze(-2)
        if rows is cols and density.dim() == 2:
            return weighted_outer(self._training_rows(rows, density), density[0])
        left = self.rows(rows, density)
        right = left if rows is cols else self.rows(cols, density)
        return (left * density) @ right.mT if len(rows) < len(cols) else left @ (right * density).mT

    def diagonal(self, kernel: Spectrum, rows: Tensor) -> Tensor:
        density = kernel.density(self.values)
        return torch.cat([density @ self.rows(part, density).square().mT for part in rows.split(256)], dim=-1)

    def sample(self, kernel: Spectrum, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws by the symmetric root U s(Λ)^½ Uᵀ, which is the same for every choice of eigenvectors."""
        density = kernel.density(self.values)
        widths = [part.stop - part.start for part in slices(count, 64)] or [0]
        white = torch.cat([self.vectors.mT @ randn(generator, len(self.vectors), width) for width in widths], dim=1)
        weights = density.sqrt()[:, None] * white.to(density)
        return torch.cat([self.rows(rows[part], density) @ weights for part in slices(len(rows), 4096)])


def _decompose(graph: Graph, normalized: bool, count: int | None) -> Eigenbasis:
    n = len(graph)
    components = int(graph.components.max()) + 1
    if count is None:
        _memory.require(
            FLOATS_PER_CELL * n * n,
            f"The full eigenbasis of {n:,} nodes",
            "use the sparse, chebyshev or lowrank solver (on a kernel: method= or num_eigenpairs=)",
        )
        values, vectors = eigh(torch.from_numpy(graph.laplacian(normalized).toarray()))
    elif n <= _DENSE_NODES and count > components:
        full = Eigenbasis.of(graph, normalized)
        values = full.values[:count].clone()
        vectors = full.vectors[:, :count]
    else:
        _memory.require(5.0 * n * count, f"{count:,} eigenvectors of {n:,} nodes", "lower num_eigenpairs")
        values, vectors = map(torch.from_numpy, _smallest(graph, normalized, count))
    if count is not None and count < components:
        warnings.warn(
            f"{count} eigenpairs cannot cover {components} components, so the smaller components get no prior "
            "variance: raise num_eigenpairs.",
            GPGraphWarning,
            stacklevel=2,
        )
    values[:components] = 0.0
    return Eigenbasis(values.clamp(0.0, 2.0 if normalized else math.inf), vectors)


def _smallest(graph: Graph, normalized: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Component by component, because Lanczos iterations miss copies of a repeated eigenvalue."""
    null = graph.null_space(normalized).tocsc()
    laplacian = graph.laplacian(normalized)
    largest = np.argsort(-np.diff(null.indptr), kind="stable")[:count]
    vectors = np.zeros((len(graph), count))
    vectors[:, : len(largest)] = null[:, largest].toarray()
    found = []
    positive = count - len(largest)  # the eigenvalues that are wanted beyond the zeros
    for component in largest if positive else ():
        members = np.flatnonzero(graph.components == component)
        wanted = min(positive, len(members) - 1)
        block = laplacian[members][:, members]
        if len(members) <= max(_DENSE_NODES // 4, 3 * wanted):
            pairs = tuple(part.numpy()[..., 1 : wanted + 1] for part in eigh(torch.from_numpy(block.toarray())))
        else:
            piece = graph if len(members) == len(graph) else Graph(graph.adjacency[members][:, members])
            pairs = _lanczos(piece, normalized, block, wanted)
        found += [(value, members, vector) for value, vector in zip(pairs[0], pairs[1].T, strict=True)]
    values = np.zeros(count)
    found.sort(key=lambda pair: pair[0])
    for column, (value, members, vector) in enumerate(found[:positive], start=len(largest)):
        values[column] = value
        vectors[members, column] = vector
    return values, vectors


def _lanczos(graph: Graph, normalized: bool, laplacian: sp.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest positive eigenpairs of a connected graph.

    Graphs with tiny, crowded eigenvalues (paths, roads, weak bridges) factorise cheaply and get shift-and-invert.
    Graphs that fill in have a spectral gap, and plain Lanczos converges on them.
    """
    from gpgraph.linalg.sparse import Pencil

    null = graph.null_space(normalized).toarray()
    bound = 2 * laplacian.diagonal().max()
    factor = None
    if is_affordable(graph, 1, 2e10):
        factor = Pencil.of(graph, normalized, 1).factor(torch.tensor([1e-10 * bound, 1.0], dtype=torch.float64))

    def multiply(x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, 1) - null * (null * x.reshape(-1, 1)).sum()
        y = bound * x - laplacian @ x if factor is None else factor.solve(x)
        return y - null * (null * y).sum()

    start = np.random.RandomState(0).standard_normal(len(graph))
    operator = LinearOperator(laplacian.shape, multiply, dtype=float)
    vectors = eigsh(operator, count, which="LA", v0=start, tol=1e-12, ncv=min(len(graph), max(2 * count, 64)))[1]
    return (vectors * (laplacian @ vectors)).sum(axis=0), vectors


def largest_eigenvalue(graph: Graph, normalized: bool) -> float:
    """The Laplacian's largest eigenvalue, computed on first use."""

    def compute() -> float:
        if len(graph) <= _DENSE_NODES or not graph.num_edges:
            return Eigenbasis.of(graph, normalized).values[-1].item() if graph.num_edges else 0.0
        start = np.random.RandomState(0).standard_normal(len(graph))
        return float(eigsh(graph.laplacian(normalized), 1, which="LA", v0=start, ncv=64, tol=1e-10)[0][0])

    return graph.cached(("largest eigenvalue", normalized), compute)
