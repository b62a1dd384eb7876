"""Semi-supervised smoothers as kriging (Xu, Dyer and Owen, 2010, table 2).

Each chooses the signal Z that minimises ZᵀMZ + λ |Z - Y*|², for a roughness penalty M. The second term runs over the
observed nodes, where Y* holds the readings, or over all nodes, with Y* = μX at the others. That is kriging with
covariance M⁺, noise 1/λ, and a trend that spans M's null space. Each function in `SMOOTHERS` builds one M.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from gpgraph.errors import InputError, check_count, check_range
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import laplacian_of
from gpgraph.graphs.walks import hub_walk, random_walk
from gpgraph.kernels.matrix import CovarianceKernel
from gpgraph.linalg.dense import eigh

_SEEN = 1e-10  # a direction of M's null space with less squared length than this at the readings is not determined
_LARGEST_EXPONENT = 100  # keeps the default spectral penalty finite


class Smoother(NamedTuple):
    """A roughness penalty M.

    Attributes:
        values: (nodes,) M's eigenvalues. Those of its null space are exactly zero.
        vectors: (nodes, nodes) its eigenvectors, as columns.
        trend: (nodes,) X, such that the prior mean is μX.
        everywhere: whether unobserved nodes are pulled towards μX too.
    """

    values: np.ndarray
    vectors: np.ndarray
    trend: np.ndarray
    everywhere: bool

    def as_kriging(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A root of M⁺; the part of M's null space that the readings at `rows` determine; and the rest of it."""
        flat = self.values == 0
        null = self.vectors[:, flat]
        strengths, directions = np.linalg.eigh(null[rows].T @ null[rows])
        seen = strengths > _SEEN
        root = self.vectors[:, ~flat] / np.sqrt(self.values[~flat])
        return root, null @ directions[:, seen], null @ directions[:, ~seen]


def _smoother(matrix: np.ndarray | sp.sparray, trend: np.ndarray | None = None, everywhere: bool = False) -> Smoother:
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    values, vectors = (part.numpy() for part in eigh(torch.from_numpy(dense)))
    rounding_error = 16 * len(values) * np.finfo(float).eps * values[-1]
    values[values <= rounding_error] = 0.0
    return Smoother(values, vectors, np.ones(len(values)) if trend is None else trend, everywhere)


def _both_ways(graph: Graph) -> sp.csr_array:
    """W + Wᵀ for a directed graph; an undirected one's W is that already."""
    return graph.weights + graph.weights.T if graph.directed else graph.adjacency


def tikhonov(graph: Graph, power: int = 1) -> Smoother:
    """M is a power of the Laplacian."""
    check_count("power", power)
    plain = _smoother(laplacian_of(_both_ways(graph)))
    return plain._replace(values=plain.values**power)


def walk(graph: Graph, teleport: float | None = None) -> Smoother:
    """M is the normalised Laplacian of a random walk's flows, which respects the directions of edges."""
    stationary, flows = random_walk(graph, teleport)
    return _smoother(laplacian_of(flows.toarray(), stationary), np.sqrt(stationary), everywhere=True)


def consistency(graph: Graph) -> Smoother:
    """M is the normalised Laplacian."""
    weights = _both_ways(graph)
    degrees = weights.sum(axis=1)
    return _smoother(laplacian_of(weights, degrees), np.sqrt(degrees), everywhere=True)


def hub_authority(graph: Graph, gamma: float = 0.5) -> Smoother:
    """M mixes the Laplacians of two walks: between hubs, with the weight `gamma`, and between authorities."""
    check_range("gamma", gamma, 0.0, 1.0, closed=True)
    mixed = gamma * _hub_laplacian(graph.weights) + (1 - gamma) * _hub_laplacian(graph.weights.T)
    return _smoother(mixed, everywhere=True)


def _hub_laplacian(weights: sp.sparray) -> np.ndarray | sp.sparray:
    stationary, flows = hub_walk(weights)
    return laplacian_of(flows, stationary)


def manifold(graph: Graph, ambient: np.ndarray | None = None, gamma: float = 1.0) -> Smoother:
    """M is the matrix `ambient` plus `gamma` times the Laplacian."""
    check_range("gamma", gamma)
    if ambient is None or np.shape(ambient) != (len(graph), len(graph)):
        raise InputError("The manifold smoother needs ambient=, a (nodes, nodes) positive semi-definite matrix.")
    checked = CovarianceKernel(ambient, graph).covariance.numpy()
    return _smoother(checked + gamma * laplacian_of(_both_ways(graph)).toarray())


def spectral(graph: Graph, function: Callable[[np.ndarray], np.ndarray] | None = None) -> Smoother:
    """M is a function of the Laplacian's eigenvalues; by default their exponential, relative to a typical one."""
    plain = tikhonov(graph)
    if function is None:
        values = np.exp(np.minimum(plain.values / graph.typical_eigenvalue(), _LARGEST_EXPONENT))
    else:
        values = np.asarray(function(plain.values.copy()), dtype=float)
    if values.shape != plain.values.shape or not (values >= 0).all():
        raise InputError("function must give one non-negative penalty for each eigenvalue.")
    return plain._replace(values=values)


SMOOTHERS: dict[str, Callable[..., Smoother]] = {
    "tikhonov": tikhonov,
    "interpolated": tikhonov,
    "random-walk": walk,
    "consistency": consistency,
    "hub-authority": hub_authority,
    "manifold": manifold,
    "spectral": spectral,
}
