"""What every way of applying a function s(L) of the Laplacian has in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph import _memory
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import inverse_or_zero
from gpgraph.linalg.dense import eigh, randn
from gpgraph.linalg.fill import local_laplacian, local_order

PROBES = 256
"""Draws behind an estimated variance. Its relative standard error is at most sqrt(2 / PROBES), or 9%."""

EXACT_SPECTRUM_NODES = 1500
"""Up to this size all the eigenvalues take well under a second, so they are not estimated."""

_MOST_THREADS = 8  # each holds its own group of columns

T = TypeVar("T")


class Spectrum(Protocol):
    """What an operator reads of a `LaplacianSpectralKernel`."""

    def density(self, eigenvalues: Tensor) -> Tensor:
        """s(λ), shaped (*batch, eigenvalues)."""

    def _log_normalised(self, eigenvalues: Tensor) -> Tensor: ...

    @property
    def _measure(self) -> tuple[Tensor, Tensor]: ...


class _Columns(NamedTuple):
    """K[:, cols] for the kernel with this spectrum. Predictions ask for the same columns in many chunks of rows."""

    signature: Tensor
    cols: Tensor
    values: np.ndarray


class SpectralOperator(ABC):
    """Entries of K = s(L), where s is `kernel.density`. `rows` and `cols` are 1-D tensors of node numbers."""

    exact_diagonal = True

    @property
    @abstractmethod
    def measure(self) -> tuple[Tensor, Tensor]:
        """Points and weights such that Σ weight · s(point) is the mean of K's diagonal."""

    @abstractmethod
    def block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor:
        """K[rows, cols], shaped (*batch, rows, cols)."""

    @abstractmethod
    def diagonal(self, kernel: Spectrum, rows: Tensor) -> Tensor:
        """K[i, i] for i in rows."""

    @abstractmethod
    def sample(self, kernel: Spectrum, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        """(rows, count) draws from N(0, K)."""


class MatrixFreeOperator(SpectralOperator):
    """An operator that can only multiply by K and by a root of K, a few columns at a time."""

    exact_diagonal = False

    def __init__(self, graph: Graph, normalized: bool) -> None:
        self.graph = graph
        self.normalized = normalized
        self._columns: _Columns | None = None

    @property
    def measure(self) -> tuple[Tensor, Tensor]:
        return spectral_measure(self.graph, self.normalized)

    @abstractmethod
    def _multiplier(self, kernel: Spectrum, root: bool) -> Callable[[np.ndarray], np.ndarray]:
        """The map X -> K X, or X -> R X with R Rᵀ = K."""

    @abstractmethod
    def _differentiable_block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor: ...

    def block(self, kernel: Spectrum, rows: Tensor, cols: Tensor) -> Tensor:
        signature = kernel.density(kernel._measure[0])
        held = self._columns  # read once, as another thread may replace it
        if held is not None and not (torch.equal(held.cols, cols) and torch.equal(held.signature, signature)):
            held = None
        if held is None and len(rows) < len(cols):
            return self.block(kernel, cols, rows).mT
        if signature.requires_grad or signature.dim() > 1 or torch.equal(rows, cols):
            return self._differentiable_block(kernel, rows, cols)
        if held is None:
            self._columns = None
            _memory.require(len(self.graph) * len(cols), f"{len(cols):,} kernel columns", "use fewer nodes at a time")
            columns = np.empty((len(self.graph), len(cols)))
            multiply = self._multiplier(kernel, False)
            self._by_units(cols, lambda part, units: np.copyto(columns[:, part], multiply(units)))
            self._columns = held = _Columns(signature, cols.clone(), columns)
        return torch.from_numpy(held.values[rows.numpy()])

    def diagonal(self, kernel: Spectrum, rows: Tensor) -> Tensor:
        signature = kernel.density(kernel._measure[0])
        if signature.requires_grad or signature.dim() > 1 or len(rows) <= PROBES:
            return self._differentiable_block(kernel, rows, rows).diagonal(dim1=-2, dim2=-1)
        return self.sample(kernel, rows, PROBES, torch.Generator().manual_seed(0)).square().mean(-1)

    def sample(self, kernel: Spectrum, rows: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
        multiply = self._multiplier(kernel, True)
        draws = np.empty((len(rows), count))
        seeds = torch.randint(2**62, (count,), generator=generator).tolist()

        def draw(part: slice) -> None:
            white = randn(torch.Generator().manual_seed(seeds[part.start]), len(self.graph), part.stop - part.start)
            draws[:, part] = multiply(white.numpy())[rows.numpy()]

        list(in_parallel(draw, count))
        return torch.from_numpy(draws)

    def _by_units(self, cols: Tensor, work: Callable[[slice, np.ndarray], None]) -> None:
        """Call `work` on each group of columns of the identity."""

        def run(part: slice) -> None:
            units = np.zeros((len(self.graph), part.stop - part.start))
            units[cols[part].numpy(), np.arange(units.shape[1])] = 1.0
            work(part, units)

        list(in_parallel(run, len(cols)))


def slices(total: int, width: int) -> Iterator[slice]:
    """Consecutive slices of at most `width` that cover range(total)."""
    return (slice(start, min(start + width, total)) for start in range(0, total, max(width, 1)))


def column_groups(columns: int) -> list[slice]:
    """Groups of right sides for one pass over a sparse matrix each. Wider ones would not fit the processor's cache."""
    return list(slices(columns, 32 if columns > 128 else 16))


def in_parallel(work: Callable[[slice], T], columns: int) -> Iterator[T]:
    """`work` for each of the `column_groups` in turn, on as many threads as torch uses. It should use no autograd."""
    groups = column_groups(columns)
    threads = min(torch.get_num_threads(), os.cpu_count() or 1, _MOST_THREADS, len(groups))
    if threads <= 1:
        yield from map(work, groups)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, groups)


def spectral_measure(graph: Graph, normalized: bool, probes: int | None = None) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a small graph; otherwise stochastic Lanczos quadrature, with the null space exact.

    Saved amplitudes are relative to this estimate, so its seed and sizes are part of the file format. A graph keeps its
    first measure, so `probes` is only for one that is never saved.
    """

    def compute() -> tuple[Tensor, Tensor]:
        n = len(graph)
        if n <= EXACT_SPECTRUM_NODES:
            values = eigh(torch.from_numpy(graph.laplacian(normalized).toarray()))[0]
            return values.clamp_min(0), torch.full((n,), 1 / n, dtype=torch.float64)
        laplacian = local_laplacian(graph, normalized)
        null = graph.null_space(normalized)
        points, weights = estimated_measure(laplacian, null, probes or probes_for(n), local_order(graph))
        return torch.from_numpy(points), torch.from_numpy(weights)

    return graph.cached(("measure", normalized), compute)


def probes_for(nodes: int) -> int:
    """How many probes estimate a mean variance over this many nodes. A large graph averages by itself."""
    return int(np.clip(200_000 // nodes, 1, 32))


def estimated_measure(
    laplacian: sp.csr_array, null: sp.csr_array, probes: int, order: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that stand for the eigenvalues, given the (nodes, components) basis of the null space.

    `order` gives the node behind each row of `laplacian`, if that has been reordered.
    """
    n, components = null.shape
    points = [np.zeros(1)]
    weights = [np.array([components / n])]
    random = np.random.RandomState(0)
    for _ in range(probes if components < n else 0):
        current = np.sign(random.random_sample(n) - 0.5)
        current -= null @ (null.T @ current)
        current = current if order is None else current[order]
        nodes, shares = _lanczos_quadrature(laplacian, current / np.linalg.norm(current))
        points.append(nodes)
        weights.append(shares * (1 - components / n) / probes)
    return np.concatenate(points).clip(0), np.concatenate(weights)


def eigenvalue_bound(graph: Graph, normalized: bool) -> float:
    """No eigenvalue exceeds a node's degree plus the mean degree of its neighbours (Merris, 1998)."""
    degrees = graph.degrees
    if normalized or not graph.num_edges:
        return 2.0
    return graph.cached("bound", lambda: float((degrees + graph.adjacency @ degrees * inverse_or_zero(degrees)).max()))


def _lanczos_quadrature(matrix: sp.csr_array, current: np.ndarray, steps: int = 80) -> tuple[np.ndarray, np.ndarray]:
    previous = np.zeros_like(current)
    diagonal = []
    beside = [0.0]
    for _ in range(steps):
        following = matrix @ current - beside[-1] * previous
        diagonal.append(np.einsum("i,i", following, current))
        following -= diagonal[-1] * current
        beside.append(np.sqrt(np.einsum("i,i", following, following)))
        if beside[-1] <= 1e-10 * diagonal[0]:
            break
        previous = current
        current = following / beside[-1]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return nodes, vectors[0] ** 2
