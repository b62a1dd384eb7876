"""Semi-supervised smoothers as kriging (Xu, Dyer and Owen, 2010, table 2).

Each minimises ZᵀMZ + λ |Z - Y*|², the second term over the observed nodes or over all. That is kriging with
covariance M⁺, noise 1/λ, and a trend that spans M's null space. A constructor here only builds M.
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


class Smoother(NamedTuple):
    """M's eigenpairs; X, the direction of the mean; and whether unobserved nodes are pulled towards μX too."""

    values: np.ndarray
    vectors: np.ndarray
    trend: np.ndarray
    everywhere: bool

    def as_kriging(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A root of M⁺; the part of M's null space that the readings at `rows` determine; and the rest of it."""
        flat = self.values == 0
        null = self.vectors[:, flat]
        strengths, directions = np.linalg.eigh(null[rows].T @ null[rows])
        seen = strengths > 1e-10
        return (
            self.vectors[:, ~flat] / np.sqrt(self.values[~flat]),
            null @ directions[:, seen],
            null @ directions[:, ~seen],
        )


def _smoother(matrix: np.ndarray | sp.sparray, trend: np.ndarray | None = None, everywhere: bool = False) -> Smoother:
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    values, vectors = (part.numpy() for part in eigh(torch.from_numpy(dense)))
    values[values <= 16 * len(values) * np.finfo(float).eps * values[-1]] = 0.0
    return Smoother(values, vectors, np.ones(len(values)) if trend is None else trend, everywhere)


def _both_ways(graph: Graph) -> sp.csr_array:
    """W + Wᵀ for a directed graph; an undirected one's W is that already."""
    return graph.weights + graph.weights.T if graph.directed else graph.adjacency


def tikhonov(graph: Graph, power: int = 1) -> Smoother:
    check_count("power", power)
    plain = _smoother(laplacian_of(_both_ways(graph)))
    return plain._replace(values=plain.values**power)


def walk(graph: Graph, teleport: float | None = None) -> Smoother:
    stationary, flows = random_walk(graph, teleport)
    return _smoother(laplacian_of(flows.toarray(), stationary), np.sqrt(stationary), everywhere=True)


def consistency(graph: Graph) -> Smoother:
    weights = _both_ways(graph)
    return _smoother(laplacian_of(weights, weights.sum(axis=1)), np.sqrt(weights.sum(axis=1)), everywhere=True)


def hub_authority(graph: Graph, gamma: float = 0.5) -> Smoother:
    check_range("gamma", gamma, 0.0, 1.0, closed=True)
    hubs, authorities = (laplacian_of(*hub_walk(weights)[::-1]) for weights in (graph.weights, graph.weights.T))
    return _smoother(gamma * hubs + (1 - gamma) * authorities, everywhere=True)


def manifold(graph: Graph, ambient: np.ndarray | None = None, gamma: float = 1.0) -> Smoother:
    check_range("gamma", gamma)
    if ambient is None or np.shape(ambient) != (len(graph), len(graph)):
        raise InputError("The manifold smoother needs ambient=, a (nodes, nodes) positive semi-definite matrix.")
    return _smoother(
        CovarianceKernel(ambient, graph).covariance.numpy() + gamma * laplacian_of(_both_ways(graph)).toarray()
    )


def spectral(graph: Graph, function: Callable[[np.ndarray], np.ndarray] | None = None) -> Smoother:
    plain = tikhonov(graph)
    values = (
        np.exp(np.minimum(plain.values / graph.typical_eigenvalue(), 100))
        if function is None
        else function(plain.values.copy())
    )
    values = np.asarray(values, dtype=float)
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
